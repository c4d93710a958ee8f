"""From a network's formulas to values, and to the propensity of each one-way reaction."""

import dataclasses
import graphlib
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

from safem_fenicsx._errors import ModelError
from safem_fenicsx.model._burst_sizes import sizes_and_chances
from safem_fenicsx.model._conservation import ConservationLaw, conservation_laws
from safem_fenicsx.model._names import listed, quoted, suggestion
from safem_fenicsx.model._reaction import (
    MAX_STOICHIOMETRY,
    Reaction,
    Side,
    Value,
    burst_mean,
    format_equation,
    fractional,
    labelled,
    laws_of,
    parse_equation,
)
from safem_fenicsx.model.formulas import _expression
from safem_fenicsx.model.formulas._evaluation import evaluate
from safem_fenicsx.model.formulas._expression import TIME_LEAF, ZERO, Tree, number, product, total
from safem_fenicsx.model.formulas._parser import parse_formula

MAX_ORDER = 100

# No user's name can have this spelling, so a model may call something else "volume".
VOLUME: Tree = ("name", "(volume)")
_BUILT_IN = {"t": TIME_LEAF, "time": TIME_LEAF, "volume": VOLUME, "pi": number(math.pi)}


@dataclass(frozen=True, eq=False)
class Geometric:
    """The burst of one reaction: its species, the count as it was written, and its mean."""

    species: str
    written: str
    mean: float


@dataclass(frozen=True)
class StandIn:
    """A fixed size that stands in for a burst in a share of its events."""

    burst: Geometric
    size: int
    chance: float


@dataclass(frozen=True)
class Channel:
    """A one-way reaction, or one of the stand-ins for a reaction with a burst.

    Attributes:
        label: The reaction, for messages.
        change: The net change of each species that is not fixed; none is zero.
        orders: The reactants if the law is mass action, else None.
        law: The propensity, with rules written out.
        text: The propensity as it is printed; for a stand-in, that of the whole reaction.
        stand_in: Its part in a burst, if it has one.
    """

    label: str
    change: Side
    orders: Side | None
    law: Tree
    text: str
    stand_in: StandIn | None = None


class Scope:
    """The meaning of every name in a network.

    Attributes:
        values: The value of each leaf at the start: parameters, counts, volume and time.
        rules: Each rule, with the rules that it uses written out.
        reads_volume: Whether any formula so far has used the volume.
    """

    def __init__(
        self,
        parameters: Mapping[str, Value],
        initial: Mapping[str, Value],
        rules: Mapping[str, Value],
        volume: float,
    ) -> None:
        self._known = {**parameters, **initial, **rules}
        self._species = set(initial)
        self.reads_volume = False
        self._budget = _expression.Budget()
        self.rules: dict[str, Tree] = {}
        self.values: dict[Tree, float] = {VOLUME: volume, TIME_LEAF: 0.0}
        what = {name: f"parameter {name}" for name in parameters}
        what |= {name: f"the initial count of {name}" for name in initial}
        what |= {name: f"the rule for {name}" for name in rules}
        trees = {name: self._read(formula, what[name]) for name, formula in self._known.items()}
        for name in dependency_order(trees):
            tree = self._written_out(trees[name], what[name])
            if name in rules:
                self.rules[name] = tree
            else:
                self.require_constant(tree, what[name])
            value = float(evaluate(tree, self.values))
            if name not in rules and not math.isfinite(value):
                raise ModelError(
                    f"The formula {quoted(self._known[name])} makes {what[name]} {value}. Check "
                    "the values that it uses."
                )
            self.values["name", name] = self.values["initial", name] = value

    def tree(self, formula: Value, what: str) -> Tree:
        """A formula in terms of species, parameters and time alone."""
        return self._written_out(self._read(formula, what), what)

    def require_constant(self, tree: Tree, what: str) -> None:
        """Refuse a formula that would have to change as the process runs."""
        for leaf in _expression.leaves(tree):
            if leaf == TIME_LEAF:
                raise ModelError(f"Time appears in {what}, which is constant. Put it in rules=.")
            if leaf[0] == "name" and leaf[1] in self._species:
                raise ModelError(
                    f"The species {leaf[1]} appears in {what}, which is constant. Write "
                    f"initial({leaf[1]}) for its starting count, or put the formula in rules=."
                )

    def what_varies(self, tree: Tree) -> str | None:
        """Time, or a species, if the formula reads one."""
        if TIME_LEAF in _expression.leaves(tree):
            return "Time"
        read = (name for name in _expression.names(tree) if name in self._species)
        return next((f"The species {name}" for name in read), None)

    def _read(self, formula: Value, what: str) -> Tree:
        def resolve(leaf: Tree) -> Tree:
            if leaf[0] not in ("name", "initial") or leaf[1] in self._known:
                return leaf
            if leaf[0] == "name" and leaf[1] in _BUILT_IN:
                self.reads_volume |= leaf[1] == "volume"
                return _BUILT_IN[leaf[1]]
            raise ModelError(
                f"Unknown name {quoted(leaf[1])} in {what}. {suggestion(leaf[1], self._known)} "
                "A new parameter needs its value in parameters=."
            )

        return _expression.substitute(parse_formula(formula), resolve)

    def _written_out(self, tree: Tree, what: str) -> Tree:
        return self._budget.spend(
            _expression.with_names(tree, self.rules), f"The formula in {what}"
        )


class Expanded:
    """A network's definition with its formulas worked out: what lies beneath a ``Network``.

    Attributes:
        _definition: The checked arguments of the network.
        _scope: The meaning of its names.
        _channels: Its one-way reactions, with stand-ins for those that have a burst.
        _varying: The species that some reaction changes.
    """

    _definition: dict[str, Any]
    _scope: Scope
    _channels: tuple[Channel, ...]
    _varying: tuple[str, ...]

    def _evaluated(self, key: str) -> Mapping[str, float]:
        """The values of the "parameters" or of the "initial" counts."""
        values = self._scope.values
        return MappingProxyType({name: values["name", name] for name in self._definition[key]})

    def _as_written(self) -> list[Channel]:
        """A channel for each one-way reaction, to show its label and its text."""
        return [c for c in self._channels if c.stand_in is None or c.stand_in.size == 0]

    def _conserved_by(self, channels: Iterable[Channel]) -> tuple[ConservationLaw, ...]:
        changes = (channel.change for channel in channels)
        return conservation_laws(self._varying, changes, self._evaluated("initial"))


def dependency_order(trees: Mapping[str, Tree]) -> Iterable[str]:
    """The names, each after those that its formula uses."""
    uses = {
        name: [
            leaf[1]
            for leaf in _expression.leaves(tree)
            if leaf[0] in ("name", "initial") and leaf[1] in trees
        ]
        for name, tree in trees.items()
    }
    try:
        return list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        raise ModelError(
            f"The definition of {listed(error.args[1][1:])} goes round in a circle. Give one of "
            "them a value of its own."
        ) from None


def channels(
    reaction: Reaction, scope: Scope, varying: set[str], fixed: set[str], combinatorial: bool
) -> list[Channel]:
    """The one or two directions of a reaction, or the stand-ins for its burst."""
    (reactants, products), burst = sides(reaction, scope), burst_of(reaction, scope)
    drawn = ((burst.species, burst.written),) if burst else ()
    directions = ((reactants, products), (products, reactants))
    result = []
    for (taken, made), formula in zip(directions, laws_of(reaction), strict=False):
        label = labelled(reaction.name, format_equation(taken, (*made, *drawn)))
        kind = "propensity" if reaction.rate is None else "rate"
        what = f"the {kind} of {quoted(label)}"
        law, shown = scope.tree(formula, what), parse_formula(formula)
        species = [name for name in _expression.names(law) if name in varying]
        if not species and TIME_LEAF not in _expression.leaves(law):
            _require_rate(float(evaluate(law, scope.values)), formula, what)
        if kind == "rate":
            if species:
                raise ModelError(
                    f"The species {species[0]} appears in {what}, but rate= is a constant that "
                    "mass action multiplies by the reactants. Give the whole law as propensity=."
                )
            law = product(law, *_mass_action(taken, VOLUME, varying, combinatorial, label))
            volume = VOLUME if ("name", "volume") in scope.values else ("name", "volume")
            shown = product(shown, *_mass_action(taken, volume, varying, combinatorial, label))
        orders = taken if kind == "rate" else None
        change = net_change(taken, made, fixed)
        result.append(Channel(label, change, orders, law, _expression.to_text(shown)))
    return _stand_ins(result[0], burst) if burst and burst.species not in fixed else result


def _stand_ins(channel: Channel, burst: Geometric) -> list[Channel]:
    """Reactions of fixed size that share out the events of a channel whose burst is empty."""
    # A size that only replaces what was taken is no reaction, so it must not be in the tail.
    taken = max(-dict(channel.change).get(burst.species, 0), 0)
    if taken > MAX_ORDER:
        raise ModelError(
            f"{quoted(channel.label)} takes {taken} molecules of the species that it makes in a "
            f"burst, and the limit is {MAX_ORDER}. Give the burst a reaction of its own."
        )
    return [
        dataclasses.replace(
            channel,
            change=net_change((), (*channel.change, (burst.species, size)), set()),
            law=product(number(chance), channel.law),
            stand_in=StandIn(burst, size, chance),
        )
        for size, chance in sizes_and_chances(burst.mean, taken + 1)
    ]


def burst_of(reaction: Reaction, scope: Scope) -> Geometric | None:
    """The reaction's burst, if it has one, with the mean worked out."""
    for name, count in parse_equation(reaction.equation)[1]:
        if formula := burst_mean(count):
            what = f"the mean burst of {name} in {quoted(reaction.label)}"
            tree = scope.tree(formula, what)
            if varying := scope.what_varies(tree):
                raise ModelError(
                    f"{varying} appears in {what}, which must be constant. Give the mean as a "
                    "formula in parameters, and let the reaction's propensity vary instead."
                )
            return Geometric(name, str(count), _in_range(float(evaluate(tree, scope.values)), what))
    return None


def _in_range(count: float, what: str) -> float:
    if not 0 <= count <= MAX_STOICHIOMETRY:
        raise ModelError(
            f"{what[0].upper()}{what[1:]} is {count:g}. Give it a value from 0 to "
            f"{MAX_STOICHIOMETRY}."
        )
    return count


def sides(reaction: Reaction, scope: Scope) -> tuple[Side, Side]:
    """The reactants and the products, with any formula for a count worked out, and no burst."""

    def whole(name: str, count: int | str) -> int:
        if isinstance(count, int):
            return count
        if burst_mean(count):
            return 0
        what = f"the stoichiometry of {name} in {quoted(reaction.label)}"
        tree = scope.tree(count, what)
        scope.require_constant(tree, what)
        value = _in_range(float(evaluate(tree, scope.values)), what)
        if abs(value - round(value)) > 1e-12 * value:
            raise fractional(reaction.label, f"{value:.12g} {name}")
        return round(value)

    left, right = (
        tuple((name, n) for name, count in side if (n := whole(name, count)))
        for side in parse_equation(reaction.equation)[:2]
    )
    return left, right


def net_change(taken: Side, made: Side, fixed: set[str]) -> Side:
    """What one event adds to each species that it changes."""
    change = {name: -count for name, count in taken}
    for name, count in made:
        change[name] = change.get(name, 0) + count
    return tuple((name, count) for name, count in change.items() if count and name not in fixed)


def _require_rate(value: float, formula: Value, what: str) -> None:
    if not 0 <= value < math.inf:
        state = "negative" if value < 0 else "not finite"
        raise ModelError(
            f"{what[0].upper()}{what[1:]} is {state}: {quoted(formula)} gives {value:g}. Choose "
            "values that make it zero or more."
        )


def _mass_action(
    reactants: Side, volume: Tree, varying: set[str], combinatorial: bool, label: str
) -> list[Tree]:
    """The factors that multiply the rate constant."""
    order = sum(count for _, count in reactants)
    if order > MAX_ORDER:
        raise ModelError(
            f"{quoted(label)} is mass action of order {order}, and the limit is {MAX_ORDER}. "
            "Give its law as propensity=."
        )
    factors: list[Tree] = [volume] if order == 0 else []
    for name, count in reactants:
        factors.append(("name", name))
        for taken in range(1, count):
            left = total(("name", name), number(-taken))
            factors.append(left if name in varying else ("max", left, ZERO))
    ways = math.prod(math.factorial(count) for _, count in reactants)
    if combinatorial and ways > 1:
        factors.append(("inv", number(ways)))
    if order > 1:
        factors.append(("inv", volume if order == 2 else ("^", volume, number(order - 1))))
    return factors
