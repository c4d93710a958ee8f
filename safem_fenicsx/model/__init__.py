"""Reactions, formulas, conservation laws and model files."""

from safem_fenicsx.model._checks import check_laws, require_autonomous
from safem_fenicsx.model._conditions import Condition, condition_of, constants_of
from safem_fenicsx.model._discontinuities import crossed, switches
from safem_fenicsx.model._formula import parse_condition
from safem_fenicsx.model._frame import Frame, listed
from safem_fenicsx.model._idle import acting_channels, invaders, laws_from_idleness
from safem_fenicsx.model._load import load_model
from safem_fenicsx.model._names import checked_number, listing, quoted
from safem_fenicsx.model._network import MAX_COUNT, Network
from safem_fenicsx.model._reaction import Reaction
from safem_fenicsx.model._reduce import names_a_product, reduce
from safem_fenicsx.model._residues import class_count, fading_rates, in_class
from safem_fenicsx.model._serial import from_dict, to_dict
from safem_fenicsx.model._system import (
    STATE,
    TIME,
    System,
    constant_symbols,
    describe,
    numpy_function,
)
from safem_fenicsx.model._varied import value_of, varied

__all__ = ["Network", "Reaction", "load_model"]
