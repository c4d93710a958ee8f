"""Reactions, formulas, conservation laws and model files."""

from safem_fenicsx.model._events import Change, Event, timed_events
from safem_fenicsx.model._idle import acting_channels, invaders, laws_from_idleness
from safem_fenicsx.model._names import checked_number, listed, quoted, suggestion
from safem_fenicsx.model._network import MAX_COUNT, Network, network_after, random_total
from safem_fenicsx.model._parameters import value_of, varied, with_values
from safem_fenicsx.model._phases import in_force, phases, require_counts
from safem_fenicsx.model._reaction import Reaction, has_burst
from safem_fenicsx.model._serial import from_dict, to_dict
from safem_fenicsx.model.formulas._expression import (
    CONDITIONS,
    LEAVES,
    Tree,
    contains,
    literal,
    polynomial_degree,
    substitute,
    subtrees,
)
from safem_fenicsx.model.reduction._bursts import Burst
from safem_fenicsx.model.reduction._conditions import Condition, condition_of, constants_of
from safem_fenicsx.model.reduction._discontinuities import crossed, switches
from safem_fenicsx.model.reduction._frame import Frame
from safem_fenicsx.model.reduction._law_checks import check_laws, require_autonomous
from safem_fenicsx.model.reduction._reduce import reduce
from safem_fenicsx.model.reduction._residues import class_count, fading_rates, in_class, remainders
from safem_fenicsx.model.reduction._species import (
    any_coordinates,
    independent_species,
    names_a_product,
)
from safem_fenicsx.model.reduction._system import System, describe
from safem_fenicsx.model.reduction._time import (
    held_at,
    is_steady,
    rate_jumps,
    signals,
    starting_at,
)
from safem_fenicsx.model.sbml._load import load_model

__all__ = ["Event", "Network", "Reaction", "load_model"]
