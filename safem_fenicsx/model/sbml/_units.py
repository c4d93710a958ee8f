"""What the units that an SBML model declares amount to."""

import math
from collections.abc import Iterable

import libsbml

from safem_fenicsx._errors import ModelError
from safem_fenicsx.model._names import quoted
from safem_fenicsx.model.formulas import _expression
from safem_fenicsx.model.formulas._expression import Tree

AVOGADRO = 6.02214076e23

# Each kind of unit as a multiple of a power of a base. Amounts are counted in plain numbers.
_KINDS = {
    "item": (1.0, "", 0),
    "dimensionless": (1.0, "", 0),
    "litre": (1e-3, "metre", 3),
    "kilogram": (1e3, "gram", 1),
    "hertz": (1.0, "second", -1),
}
# What Level 2's own names stand for, unless the model defines them.
_BUILT_IN = {
    "substance": ("mole", 1.0),
    "time": ("second", 1.0),
    "volume": ("litre", 1.0),
    "area": ("metre", 2.0),
    "length": ("metre", 1.0),
}
_SIZES = {1: "length", 2: "area", 3: "volume"}


def own_avogadro(formulas: Iterable[Tree]) -> float:
    """The value of Avogadro's number that a model's formulas use; if none does, that of the SI."""
    numbers = {
        leaf[1] for tree in formulas for leaf in _expression.leaves(tree) if leaf[0] == "number"
    }
    near = [value for value in numbers if abs(value / AVOGADRO - 1) < 1e-3]
    return near[0] if len(near) == 1 else AVOGADRO


def substance_unit(
    species: libsbml.Species, model: libsbml.Model, avogadro: float
) -> tuple[float | None, str]:
    """The molecules in one unit of the species' amount, and that unit's name."""
    name = _substance_name(species, model)
    # Antimony writes "unit substance = ..." as a definition alone, as Level 2 did.
    if not name and model.getUnitDefinition("substance") is None:
        return 1.0, "undeclared"
    name = name or "substance"
    factor, kinds = _definition(name, model)
    if not kinds or any(exponent != 1 for _, exponent in kinds) or math.isnan(factor):
        return None, name
    text = " ".join([f"{factor:g}"] * (factor != 1) + [kind for kind, _ in kinds])
    molecules, bases = _measure(name, model, avogadro)
    return (molecules if 0 < molecules < math.inf and not bases else None), text


def size_factor(species: libsbml.Species, model: libsbml.Model) -> float:
    """One unit of the compartment's size, in the unit that the species' concentration is per.

    Only Versions 1 and 2 of Level 2 let the two differ.
    """
    compartment = model.getCompartment(species.getCompartment())
    if not species.isSetSpatialSizeUnits() or compartment.getSpatialDimensions() not in _SIZES:
        return 1.0
    own = compartment.getUnits() or _SIZES[compartment.getSpatialDimensions()]
    what = f"The spatialSizeUnits of {species.getId()}"
    return _ratio(own, species.getSpatialSizeUnits(), model, what)


def rate_factor(reaction: libsbml.Reaction, model: libsbml.Model) -> float:
    """One unit of a kinetic law, in its species' amounts per unit of the model's time.

    Only Level 2 Version 1 lets a law have units of its own.
    """
    law, factor = reaction.getKineticLaw(), 1.0
    if law.isSetSubstanceUnits():
        terms = (
            model.getSpecies(r.getSpecies()) for r in (*reaction.reactants, *reaction.products)
        )
        units = [_substance_name(s, model) for s in terms if not s.getBoundaryCondition()]
        what = f"The substanceUnits of reaction {reaction.getId()}"
        ratios = [_ratio(law.getSubstanceUnits(), unit, model, what) for unit in units] or [1.0]
        if not math.isclose(min(ratios), max(ratios)):
            raise ModelError(f"{what} suit only some of its species. Give them all one unit.")
        factor = ratios[0]
    if law.isSetTimeUnits():
        what = f"The timeUnits of reaction {reaction.getId()}"
        factor /= _ratio(law.getTimeUnits(), "time", model, what)
    return factor


def _substance_name(species: libsbml.Species, model: libsbml.Model) -> str:
    default = "substance" if model.getLevel() == 2 else model.getSubstanceUnits()
    return species.getSubstanceUnits() or default or model.getExtentUnits()


def _ratio(first: str, second: str, model: libsbml.Model, what: str) -> float:
    """How many of the second unit make one of the first."""
    if first == second:
        return 1.0
    (size, bases), (other, other_bases) = (_measure(n, model, AVOGADRO) for n in (first, second))
    if bases != other_bases or not (0 < size < math.inf and 0 < other < math.inf):
        raise ModelError(
            f"{what} call for turning {quoted(first)} into {quoted(second)}, which are not "
            "multiples of each other. Correct the units."
        )
    return float(f"{size / other:.15g}")  # powers of ten leave rounding errors


def _measure(name: str, model: libsbml.Model, avogadro: float) -> tuple[float, dict[str, float]]:
    """A unit as a number times powers of base units."""
    table = _KINDS | dict.fromkeys(("mole", "avogadro"), (avogadro, "", 0))
    factor, kinds = _definition(name, model)
    powers: dict[str, float] = {}
    for kind, exponent in kinds:
        size, base, power = table.get(kind, (1.0, kind, 1))
        factor *= _power(size, exponent)
        powers[base] = powers.get(base, 0) + power * exponent
    return factor, {base: power for base, power in powers.items() if power}


def _definition(name: str, model: libsbml.Model) -> tuple[float, list[tuple[str, float]]]:
    """A unit's factor, NaN if it has none, and its kinds with their exponents."""
    definition = model.getUnitDefinition(name)
    if definition is None:
        return 1.0, [_BUILT_IN.get(name, (name, 1.0))]
    factor, kinds = 1.0, []
    for unit in definition.getListOfUnits():
        exponent = unit.getExponentAsDouble()
        size = math.nan if unit.getOffset() else unit.getMultiplier() * _power(10, unit.getScale())
        factor *= _power(size, exponent)
        kinds.append((libsbml.UnitKind_toString(unit.getKind()), exponent))
    return factor, kinds


def _power(base: float, exponent: float) -> float:
    try:
        return math.pow(base, exponent)
    except (OverflowError, ValueError):
        return math.nan
