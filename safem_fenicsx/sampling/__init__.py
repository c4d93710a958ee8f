"""Starting points and short stochastic runs, which show where a density lives."""

from safem_fenicsx.sampling._automatic import explore
from safem_fenicsx.sampling._ensemble import _stops, ensemble
from safem_fenicsx.sampling._public import (
    SteadyState,
    simulate,
    start_points,
    starting_points,
    state_of,
    steady_states,
)
from safem_fenicsx.sampling._refusals import checked_starts, extinction, require_memory, unbounded
from safem_fenicsx.sampling._runs import Runs
from safem_fenicsx.sampling._samples import Samples

__all__ = ["Samples", "simulate", "starting_points", "steady_states"]
