"""Where the runs of a passage go, if some species are counted.

The diffusion's paths are then a guide and no more. They miss a target such as ``M == 3``, and they
cannot say that one is out of reach. So the states are left to tell, unless it is far too rare.
"""

from collections.abc import Sequence

import numpy as np

from safem_fenicsx._errors import SafemError
from safem_fenicsx._parallel import on_root
from safem_fenicsx._progress import note, stage
from safem_fenicsx.analysis.passage._backward import TOO_RARE
from safem_fenicsx.analysis.passage._routes import outside_points, plan_routes, thickened
from safem_fenicsx.discretisation import Problem, Routes
from safem_fenicsx.meanfield import (
    HOPELESS_ACTION,
    AbsorbingSet,
    absorbing_sets,
    exit_paths,
    is_drift_alone,
    phase_portrait,
)
from safem_fenicsx.model import Condition


def counted_routes(
    problem: Problem, start: np.ndarray, named: Sequence[Condition]
) -> tuple[Routes, list[AbsorbingSet]]:
    """The routes from a start to the named conditions, and the absorbing states. Collective."""
    system, thick = problem.system, [thickened(condition) for condition in named]
    with stage("starts"):
        note("finding steady states and the way to the target")
        portrait = on_root(problem.comm, lambda: phase_portrait(system))
        absorbing = absorbing_sets(system, np.vstack([start, portrait.wells]), np.zeros(1))
        groups = [start[None], *(outside_points(thick, attractor) for attractor in portrait.living)]
        ways = [way for some in groups if len(some) for way in exit_paths(system, some, thick[0])]
    wanted = min(ways, key=lambda way: way.action, default=None)
    # Against single steps the diffusion climbs more easily than the network. Bursts are otherwise.
    is_bound = np.abs(system.jumps).max() <= 1 and not is_drift_alone(system)
    if wanted and wanted.action > HOPELESS_ACTION and is_bound and portrait.living:
        raise SafemError(TOO_RARE)
    return plan_routes(problem, portrait, thick, start=start, wanted=wanted), absorbing
