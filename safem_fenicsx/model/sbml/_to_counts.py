"""A file's model, in amounts and concentrations, rewritten in molecule counts."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from safem_fenicsx._errors import ModelError
from safem_fenicsx.model._channels import dependency_order
from safem_fenicsx.model._events import Event
from safem_fenicsx.model._names import listed
from safem_fenicsx.model._reaction import Reaction, Value, formulas_of
from safem_fenicsx.model.formulas import _expression
from safem_fenicsx.model.formulas._evaluation import evaluate
from safem_fenicsx.model.formulas._expression import ONE, TIME_LEAF, Tree, product
from safem_fenicsx.model.formulas._parser import parse_formula
from safem_fenicsx.model.sbml._document import Source, SourceReaction, SourceSpecies
from safem_fenicsx.model.sbml._net_rates import Context, directions
from safem_fenicsx.model.sbml._triggers import set_times


def size_parameter(source: Source) -> str:
    """The name of the parameter that holds the system size, clear of the model's own names."""
    name = "system_size"
    while name in source.starts or name in source.rules or name in source.unset:
        name += "_"
    return name


def in_one_unit(source: Source, overrides: Mapping[str, Value]) -> Source:
    """The model with one conversion factor, if its several ones only reconcile different units.

    Raises:
        ModelError: They do more than that.
    """
    varying = {name: source.species[name] for name in _varying(source)}
    factors = {species.conversion for species in varying.values()}
    for factor in sorted(filter(None, factors)):
        if factor not in (*source.starts, *source.rules, *source.unset):
            raise ModelError(f"The conversion factor {factor} is not defined. Define it.")
    if len(factors) < 2:
        return source
    values = _context(source, frozenset(varying), overrides).values
    common = min(varying.values(), key=lambda species: species.conversion is not None)
    alike = len({species.unit for species in varying.values()}) == 1
    moved = {
        name: float(evaluate(_conversion(species), values))
        * (1.0 if alike else species.molecules_per_unit or math.nan)
        for name, species in varying.items()
    }
    first = next(iter(moved))
    for name, molecules in moved.items():
        # Values of Avogadro's number differ in the seventh digit.
        if not math.isclose(molecules, moved[first], rel_tol=1e-5):
            raise ModelError(
                f"The conversion factors of {first} and {name} differ by more than their declared "
                "units account for, so a reaction would not move whole molecules of both. Put "
                "the ratio in the stoichiometry, or correct the units."
            )
    converted = {
        name: dataclasses.replace(
            species,
            molecules_per_unit=common.molecules_per_unit,
            unit=common.unit,
            conversion=common.conversion,
            scale=(*species.scale, _conversion(common), ("inv", _conversion(species))),
        )
        for name, species in varying.items()
        if species.conversion != common.conversion
    }
    return dataclasses.replace(source, species=source.species | converted)


def _reacting(source: Source) -> set[str]:
    return {name for r in source.reactions for name, _ in (*r.reactants, *r.products)}


def _varying(source: Source) -> list[str]:
    free = _reacting(source) - source.rules.keys()
    return [name for name, species in source.species.items() if name in free and not species.held]


def definition(source: Source, size: float, overrides: Mapping[str, Value]) -> dict[str, Any]:
    """The arguments of the Network.

    Args:
        source: The model, ``in_one_unit``.
        size: Molecules per unit of amount.
        overrides: Parameters that the user sets, which the file may therefore leave unset.
    """
    reacting = _reacting(source)
    ruled = [name for name in source.species if name in source.rules]
    for name in ruled:
        if name in reacting and not source.species[name].held:
            raise ModelError(
                f"{name} is set by a rule and changed by reactions. Make it a boundary species, "
                "or remove the rule."
            )
    species = [name for name in source.species if name not in source.rules]
    varying = _varying(source)
    context = _context(source, frozenset(varying), overrides)
    units, size_name = _Units(source, context), size_parameter(source)
    conversion = _conversion(source.species[varying[0]]) if varying else ONE
    reactions = [
        reaction for r in source.reactions if (reaction := _reaction(r, conversion, units, context))
    ]
    if not reactions:
        raise ModelError(
            "No reaction in the model changes a species, so there is nothing to solve."
        )

    formulas = {
        name: units.in_counts(name, tree)
        for name, tree in {**source.starts, **source.rules}.items()
    }
    formulas |= {name: _expression.at_start(formulas[name]) for name in source.starts}
    written = {name: units.text(tree) for name, tree in formulas.items()}
    written |= {size_name: size} | {n: overrides[n] for n in source.unset if n in overrides}
    events = [
        Event(
            units.text(time),
            {name: units.text(units.in_counts(name, new)) for name, new in event.values.items()},
            name=event.name,
        )
        for time, event in set_times(context)
    ]
    texts = [text for reaction in reactions for text in formulas_of(reaction)]
    texts += [text for event in events for text in (event.time, *event.set, *event.set.values())]
    kept = _in_use({**written, **overrides}, texts, species, ruled, context)
    rules = {n: written[n] for n in written if n in kept and (n in context.rules or n in ruled)}
    return {
        "reactions": reactions,
        "parameters": {
            name: value
            for name, value in written.items()
            if name in kept and name not in rules and name not in source.species
        },
        "initial": {name: written[name] for name in species},
        "walls": {},
        "fixed": [name for name in species if source.species[name].held],
        "rules": rules,
        "observables": [name for name in ruled if name in rules],
        "species": species,
        "name": source.name,
        "events": events,
    }


def _in_use(
    formulas: Mapping[str, Value],
    texts: list[Value],
    species: list[str],
    ruled: list[str],
    context: Context,
) -> set[str]:
    """The names to keep. Files often carry outputs that nothing reads, some of them undefined."""
    uses = {name: _names_in(formula) for name, formula in formulas.items()}
    kept = _reached({*species, *(name for text in texts for name in _names_in(text))}, uses)
    unset = [name for name in context.source.unset if name not in formulas]
    if missing := [name for name in unset if name in kept]:
        raise ModelError(
            f"The model gives no finite value to {listed(missing)}. Set it in the file, or with "
            "parameters=."
        )
    undefined = {*unset} | {
        name
        for name in formulas
        if name not in context.rules and not math.isfinite(context.values.get(("name", name), 0))
    }
    for name in formulas:
        if name not in kept and (name not in context.rules or name in ruled):
            wanted = _reached({name}, uses)
            kept |= set() if wanted & undefined else wanted
    return kept


def _names_in(formula: Value) -> set[str]:
    leaves = _expression.leaves(parse_formula(formula))
    return {leaf[1] for leaf in leaves if leaf[0] in ("name", "initial")}


def _reached(names: set[str], uses: Mapping[str, set[str]]) -> set[str]:
    reached, waiting = set(names), list(names)
    while waiting:
        new = uses.get(waiting.pop(), set()) - reached
        reached |= new
        waiting += new
    return reached


def _context(source: Source, varying: frozenset[str], overrides: Mapping[str, Value]) -> Context:
    formulas = {**source.starts, **source.rules}
    values: dict[Tree, float] = {TIME_LEAF: 0.0}
    rules: dict[str, Tree] = {}
    context = Context(source, varying, rules, values)
    budget = _expression.Budget()
    for name in (*source.unset, *dependency_order(formulas)):
        given = overrides.get(name)
        if isinstance(given, float):
            value = given
        else:
            value = float(evaluate(formulas[name], values)) if name in formulas else math.nan
        values["name", name] = values["initial", name] = value
        if name in source.rules and name not in overrides:
            tree = budget.spend(context.written_out(source.rules[name]), f"The rule for {name}")
            # A species that is held now may still be given another count, so its rules stay rules.
            if context.varies(tree) or not source.species.keys().isdisjoint(
                _expression.names(tree)
            ):
                rules[name] = tree
    return context


class _Units:
    """Rewrites formulas so that a species' name means its count."""

    def __init__(self, source: Source, context: Context) -> None:
        self._species, self._rules = source.species, context.rules
        self._with_events = bool(source.events)
        self.size: Tree = ("name", size_parameter(source))

    def scale(self, species: str) -> list[Tree]:
        """The factors that turn the species' symbol into its count."""
        own = self._species[species]
        factors = [self.size, ("name", own.compartment) if own.compartment else ONE, *own.scale]
        return [factor for factor in factors if factor not in (ONE, ("inv", ONE))]

    def in_counts(self, name: str, value: Tree) -> Tree:
        """A value for a name, as a count if that is a species."""
        return product(value, *self.scale(name)) if name in self._species else value

    def text(self, tree: Tree) -> Value:
        """The formula in counts, or its number if it is no more than that."""
        tree = _cancelled(_expression.substitute(tree, self._leaf))
        if tree[0] == "number" or (tree[0] == "neg" and tree[1][0] == "number"):
            return float(evaluate(tree, {}))
        return _expression.to_text(tree)

    def _leaf(self, leaf: Tree) -> Tree:
        if leaf[0] not in ("name", "initial"):
            return leaf
        if leaf[1] not in self._species:
            return leaf if leaf[1] in self._rules or self._with_events else ("name", leaf[1])
        scale = self.scale(leaf[1])
        scale = (
            [_expression.at_start(factor) for factor in scale] if leaf[0] == "initial" else scale
        )
        factors = [_expression.substitute(factor, self._leaf) for factor in scale]
        return product(leaf, *(f[1] if f[0] == "inv" else ("inv", f) for f in factors))


def _cancelled(tree: Tree) -> Tree:
    """The tree without names that a product both multiplies and divides by."""
    if tree[0] in _expression.LEAVES:
        return tree
    parts = [_cancelled(part) for part in tree[1:]]
    if tree[0] != "*":
        return (tree[0], *parts)
    for divisor in [part for part in parts if part[0] == "inv" and part[1][0] == "name"]:
        if divisor[1] in parts:
            parts.remove(divisor)
            parts.remove(divisor[1])
    return product(*([part for part in parts if part != ONE] or [ONE]))


def _conversion(species: SourceSpecies) -> Tree:
    """The amount of the species that one unit of a reaction's extent stands for."""
    return ("name", species.conversion) if species.conversion else ONE


def _reaction(
    reaction: SourceReaction, conversion: Tree, units: _Units, context: Context
) -> Reaction | None:
    """The reaction in counts, with a propensity for each direction; None if it changes nothing."""
    change: dict[str, float] = {}
    sides: tuple[list[str], list[str]] = ([], [])
    for side, terms in enumerate((reaction.reactants, reaction.products)):
        for name, tree in terms:
            count = units.text(tree)
            whole = isinstance(count, float) and count.is_integer() and count > 0
            if name in context.varying:
                if context.varies(tree):
                    raise ModelError(
                        f"The stoichiometry of {name} in reaction {reaction.name} changes as the "
                        "model runs. Give it a constant value."
                    )
                value = float(evaluate(tree, context.values))
                change[name] = change.get(name, 0) + (value if side else -value)
            elif not whole or name in context.source.rules:
                continue
            if whole:
                sides[side].append(f"{count:.0f} {name}".removeprefix("1 "))
            else:
                sides[side].append(f"{{{count}}} {name}")
    if not change:
        return None
    forward, backward = directions(reaction, change, context)
    laws = [units.text(product(units.size, conversion, law)) for law in (forward, backward) if law]
    left, right = (" + ".join(side) or "0" for side in (sides if forward else sides[::-1]))
    if len(laws) == 1:
        return Reaction(f"{left} -> {right}", propensity=laws[0], name=reaction.name)
    return Reaction(f"{left} <-> {right}", propensity=(laws[0], laws[1]), name=reaction.name)
