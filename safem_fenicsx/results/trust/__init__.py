"""How far the Fokker-Planck equation's answers may be from the master equation's."""

from safem_fenicsx.results.trust._judge import (
    judge,
    stopped_by,
    wall_heights,
    wall_mass,
    with_measurement,
)
from safem_fenicsx.results.trust._master_equation import MOST_STATES, distance_on
from safem_fenicsx.results.trust._moment_gaps import MomentGaps, carry_gaps
from safem_fenicsx.results.trust._moment_rates import (
    POINTS,
    reaction_rates,
    reflection_rates,
    slow_modes,
)
from safem_fenicsx.results.trust._rare_events import trust_row, with_model_error
from safem_fenicsx.results.trust._sticky_walls import stuck_share
