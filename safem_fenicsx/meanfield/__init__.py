"""What the rate equations say: attractors, barriers between them, and absorbing states."""

from safem_fenicsx.meanfield._attractors import Attractor, escape_axes, noise_units
from safem_fenicsx.meanfield._barriers import Ranking, barriers, extra_action, rank_wells
from safem_fenicsx.meanfield._bottlenecks import bottlenecks
from safem_fenicsx.meanfield._branches import Branch, branches, swing
from safem_fenicsx.meanfield._exponents import extra_decay
from safem_fenicsx.meanfield._extinction import Trap, find_traps, trapped
from safem_fenicsx.meanfield._landscape import Landscape, require_constant_rates, survey
from safem_fenicsx.meanfield._mean_field import ESCAPED, Trajectory, follow, jacobian
from safem_fenicsx.meanfield._seeds import corners, inward, wide_seeds
from safem_fenicsx.meanfield._traps import Traps, whole_states
