"""What the rate equations say: attractors, barriers between them, and absorbing states."""

from safem_fenicsx.meanfield._absorbing import (
    AbsorbingSet,
    absorbing_sets,
    in_absorbing_set,
    lost_species,
)
from safem_fenicsx.meanfield._action import extra_decay
from safem_fenicsx.meanfield._attractors import Attractor, escape_axes
from safem_fenicsx.meanfield._barriers import barriers, without_rare_loops
from safem_fenicsx.meanfield._bottlenecks import bottlenecks
from safem_fenicsx.meanfield._diagram import BifurcationDiagram, bifurcation_diagram
from safem_fenicsx.meanfield._exit_paths import (
    HOPELESS_ACTION,
    ActionPath,
    bent,
    exit_paths,
    likely_paths,
    ways_back,
)
from safem_fenicsx.meanfield._flow import follow, is_drift_alone, jacobian
from safem_fenicsx.meanfield._integrate import AT_REST, ESCAPED, Trajectory
from safem_fenicsx.meanfield._noise_units import distances, from_noise_units, noise_units
from safem_fenicsx.meanfield._periodic_noise import NoisyCycle, noisy_cycle
from safem_fenicsx.meanfield._portrait import PhasePortrait, find_steady_states, phase_portrait
from safem_fenicsx.meanfield._ranking import Ranking, rank_wells
from safem_fenicsx.meanfield._seeds import askew, wide_seeds
from safem_fenicsx.meanfield._targets import entries, reached, towards
from safem_fenicsx.meanfield._walls import has_switch, inward, whole_states
