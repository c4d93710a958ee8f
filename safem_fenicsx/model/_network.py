"""A reaction network, as its author wrote it."""

import math
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from safem_fenicsx._errors import ModelError
from safem_fenicsx.model import _display
from safem_fenicsx.model._channels import Expanded, Scope, burst_of, channels, net_change, sides
from safem_fenicsx.model._conservation import ConservationLaw
from safem_fenicsx.model._events import Change, Event, checked_events, timed_events
from safem_fenicsx.model._names import checked_name, checked_number, listed, quoted, suggestion
from safem_fenicsx.model._reaction import Reaction, Value, formulas_of, parse_equation
from safem_fenicsx.model.formulas import _expression
from safem_fenicsx.model.formulas._parser import parse_formula

Wall = float | tuple[float | None, float | None]

MAX_REACTIONS = 2000
MAX_SPECIES = 2000
# Beyond this a double cannot tell one molecule from the next.
MAX_COUNT = 2.0**53


class Network(Expanded):
    """An immutable reaction network. Print it to see the exact propensity of each reaction.

    Args:
        reactions: The reactions.
        parameters: Numbers, or formulas in other parameters.
        initial: Starting counts in molecules, as numbers or formulas in parameters. Species
            left out start at 0.
        volume: Scales mass action of order n by volume^(1-n). Formulas may use it by name.
        combinatorial: Divide mass action by the factorial of each reactant's count.
        walls: For a species, a reflecting lower wall or a (lower, upper) pair, in molecules.
        fixed: Species that stay at their initial count, whatever the equations say.
        rules: Named formulas in species, parameters and time, for use in other formulas.
        observables: Rules to report as if they were species, where they are linear in the counts.
        species: The order in which to list species; by default, that of the equations.
        name: A title for plots and summaries.
        events: New values at set times. Those at the same time happen in this order.
    """

    def __init__(
        self,
        reactions: Iterable[Reaction],
        parameters: Mapping[str, Value] | None = None,
        initial: Mapping[str, Value] | None = None,
        volume: float = 1.0,
        *,
        combinatorial: bool = False,
        walls: Mapping[str, Wall] | None = None,
        fixed: str | Iterable[str] = (),
        rules: Mapping[str, Value] | None = None,
        observables: str | Iterable[str] = (),
        species: Iterable[str] = (),
        name: str | None = None,
        events: Event | Iterable[Event] = (),
    ) -> None:
        reactions, events = _checked_reactions(reactions), checked_events(events)
        equations = [parse_equation(reaction.equation) for reaction in reactions]
        written = [name for left, right, _ in equations for name, _ in (*left, *right)]
        species = tuple(dict.fromkeys([*_names(species, "species"), *written]))
        if len(species) > MAX_SPECIES:
            raise ModelError(f"The model has {len(species)} species; the limit is {MAX_SPECIES}.")
        parameters, rules = checked_values(parameters, "parameter"), checked_values(rules, "rule")
        initial, fixed = checked_values(initial, "initial count"), _names(fixed, "fixed")
        observables = _names(observables, "observables")
        # A species outside every equation is a modifier if a formula reads it, else a typo.
        given = parameters, rules, initial, *(event.set for event in events)
        read = _names_read(reactions, [value for values in given for value in values.values()])
        modifiers = (n for n in initial if n in read and n not in parameters and n not in rules)
        species = tuple(dict.fromkeys([*species, *modifiers]))
        _require_distinct(species, parameters, rules)
        walls = _mapping(walls, "walls")
        for names, where in ((initial, "initial"), (fixed, "fixed"), (walls, "walls")):
            _require_known(names, species, "species", where)
        _require_known(observables, rules, "rule", "observables")
        volume = checked_number(volume, "The volume")
        if volume <= 0:
            raise ModelError(f"The volume is {volume:g}. Give a positive one.")
        if combinatorial not in (True, False) or not isinstance(name, str | None):
            raise ModelError("combinatorial= takes True or False, and name= a text.")

        initial = {name: initial.get(name, 0.0) for name in species}
        scope = Scope(parameters, initial, rules, volume)
        held = set(fixed)
        changes = (net_change(*sides(reaction, scope), held) for reaction in reactions)
        varying = {name for change in changes for name, _ in change}
        varying |= {burst.species for r in reactions if (burst := burst_of(r, scope))} - held
        vars(self).update(
            _definition={
                "reactions": reactions,
                "parameters": parameters,
                "initial": initial,
                "volume": volume,
                "combinatorial": bool(combinatorial),
                "walls": {name: _checked_wall(name, wall) for name, wall in walls.items()},
                "fixed": fixed,
                "rules": rules,
                "observables": observables,
                "species": species,
                "name": name,
                "events": events,
            },
            _scope=scope,
            _channels=tuple(
                channel
                for reaction in reactions
                for channel in channels(reaction, scope, varying, held, combinatorial)
            ),
            _varying=tuple(name for name in species if name in varying),
        )
        self._require_allowed_start()
        timed_events(self)

    def _require_allowed_start(self) -> None:
        walls = self.walls
        for name, count in self.initial.items():
            where = f"The initial count of {name} is {count:g}"
            if count < 0:
                raise ModelError(f"{where}, which is negative. Give a count of zero or more.")
            if count > MAX_COUNT and name in self._varying:
                raise ModelError(
                    f"{where}, too many to count one by one (the limit is {MAX_COUNT:.0e}). "
                    "Model a smaller system, or hold the species fixed."
                )
            lower, upper = walls.get(name, (0.0, math.inf))
            if not lower <= count <= upper:
                raise ModelError(
                    f"{where}, outside its walls at {lower:g} and {upper:g}. Start it between them."
                )

    @property
    def name(self) -> str | None:
        """The title, if there is one."""
        return self._definition["name"]

    @property
    def reactions(self) -> tuple[Reaction, ...]:
        """The reactions."""
        return self._definition["reactions"]

    @property
    def species(self) -> tuple[str, ...]:
        """All species, fixed ones too."""
        return self._definition["species"]

    @property
    def parameters(self) -> Mapping[str, float]:
        """The value of each parameter."""
        return self._evaluated("parameters")

    @property
    def initial(self) -> Mapping[str, float]:
        """The starting count of each species, in molecules."""
        return self._evaluated("initial")

    @property
    def volume(self) -> float:
        """The volume that scales mass action."""
        return self._definition["volume"]

    @property
    def fixed(self) -> tuple[str, ...]:
        """The species held at their initial counts."""
        return self._definition["fixed"]

    @property
    def walls(self) -> Mapping[str, tuple[float, float]]:
        """The lower and upper wall of each species that was given one; ``inf`` for none above."""
        walls = self._definition["walls"].items()
        return MappingProxyType({name: (low, high or math.inf) for name, (low, high) in walls})

    @property
    def events(self) -> tuple[Event, ...]:
        """The events, as they were given."""
        return self._definition["events"]

    @property
    def conservation_laws(self) -> tuple[ConservationLaw, ...]:
        """Independent sums of varying species that no reaction changes."""
        return self._conserved_by(self._channels)

    def replace(
        self,
        *,
        parameters: Mapping[str, Value] | None = None,
        initial: Mapping[str, Value] | None = None,
        walls: Mapping[str, Wall] | None = None,
        volume: float | None = None,
        fixed: str | Iterable[str] | None = None,
        name: str | None = None,
        events: Event | Iterable[Event] | None = None,
    ) -> "Network":
        """A copy with some values changed, and everything that depends on them worked out anew.

        ``parameters``, ``initial``, ``walls`` and ``fixed`` add to what the network has. A value
        for a name that had a formula or a rule takes its place, as ``events`` take that of the old.
        """
        new = merged(self._definition, parameters, initial, walls, fixed)
        new["name"] = self.name if name is None else name
        new["events"] = self.events if events is None else events
        if volume is not None and volume != self.volume:
            self._require_volume_matters()
            new["volume"] = volume
        return Network(**new)

    def before_events(self) -> "Network":
        """The network without its events, as for the stationary law that they start from."""
        plain = object.__new__(Network)
        vars(plain).update(vars(self), _definition={**self._definition, "events": ()})
        return plain

    def after_events(self) -> "Network":
        """The network without events that they leave, as for the stationary law that they end in.

        The events that set species are applied to the initial counts, and so to conserved totals.
        """
        current = self.before_events()
        for time, event in timed_events(self):
            change = Change.of(self, current, time, event)
            _require_certain_totals(change, current)
            current = network_after(change, current)
        return current

    def _require_volume_matters(self) -> None:
        mass_action = any(channel.orders is not None for channel in self._channels)
        if not mass_action and not self._scope.reads_volume:
            raise ModelError(
                "The volume would change nothing: no reaction is mass action and no formula uses "
                "it. For a model from a file, set the parameter system_size or a compartment."
            )

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A Network is immutable. Use network.replace(...) for a changed copy.")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Network) and self._definition == other._definition

    def __hash__(self) -> int:
        return hash((self.reactions, self.volume, frozenset(self._scope.values.keys())))

    def __getstate__(self) -> dict[str, Any]:
        return self._definition

    def __setstate__(self, definition: dict[str, Any]) -> None:
        vars(self).update(vars(Network(**definition)))

    def __str__(self) -> str:
        return _display.as_text(self)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return _display.as_html(self)


def network_after(
    change: Change, before: Network, counts: Mapping[str, float] | None = None
) -> Network:
    """The one that an event leaves, which starts at some counts, or at the old ones as changed."""
    if counts is None:
        counts = change.of_counts({name: before.initial[name] for name in before._varying})
    own = {
        name: float(np.clip(np.nan_to_num(count), *before.walls.get(name, (0.0, MAX_COUNT))))
        for name, count in counts.items()
        if name in before._varying
    }
    try:
        return Network(**{**change.definition, "initial": change.definition["initial"] | own})
    except ModelError as error:
        raise ModelError(f"After the event {change.event}: {error}") from None


def _require_certain_totals(change: Change, before: Network) -> None:
    """Refuse an event after which a conserved total depends on the counts that it met."""
    start = {name: before.initial[name] for name in before._varying}
    moved = [
        start | {name: start[name] + steps * size for name, size in channel.change}
        for channel in before._channels
        for steps in (1, 7)
    ]
    for law in before.conservation_laws if change.formulas else ():
        ends = [change.of_counts(counts) for counts in (start, *moved)]
        totals = [sum(w * end[name] for name, w in law.coefficients.items()) for end in ends]
        if not np.allclose(totals, totals[0], rtol=1e-12, atol=1e-9):
            raise random_total(change, law.coefficients)
        if any(ends[0][name] < 0 for name in law.coefficients):
            raise ModelError(
                f"The event {change.event} takes more than the initial counts hold, so the totals "
                "after it cannot be told from those. Give initial counts like the ones it meets."
            )


def random_total(change: Change, species: Iterable[str]) -> ModelError:
    """The refusal of an event that leaves a sum of some species uncertain."""
    return ModelError(
        f"After the event {change.event}, the conserved total of {listed(species)} would differ "
        "from run to run, and a network has one value for it. Set all of those species, or add to "
        "one a number that does not depend on their counts."
    )


def merged(
    definition: Mapping[str, Any], parameters: object, initial: object, walls: object, fixed: object
) -> dict[str, Any]:
    """A network's arguments with overrides, whose names must be known, laid over them."""
    new = dict(definition)
    species, rules = new["species"], new["rules"]
    parameters, initial = _mapping(parameters, "parameters"), _mapping(initial, "initial")
    for name in parameters:
        if name in species:
            raise ModelError(f"{name} is a species, not a parameter. Set it with initial=.")
    for name in initial:
        if name in rules or name in new["parameters"]:
            raise ModelError(f"{name} has no initial count of its own. Set it with parameters=.")
    _require_known(parameters, {**new["parameters"], **rules}, "parameter", "parameters")
    _require_known(initial, species, "species", "initial")
    new["parameters"] = {**new["parameters"], **parameters}
    new["rules"] = {name: rule for name, rule in rules.items() if name not in parameters}
    new["observables"] = [name for name in new["observables"] if name not in parameters]
    new["initial"] = {**new["initial"], **initial}
    new["walls"] = {**new["walls"], **_mapping(walls, "walls")}
    new["fixed"] = (*new["fixed"], *_names(fixed, "fixed"))
    return new


def _checked_reactions(reactions: object) -> tuple[Reaction, ...]:
    several = isinstance(reactions, Iterable) and not isinstance(reactions, str)
    given = tuple(reactions) if several else (reactions,)  # type: ignore[arg-type]
    example = "such as [Reaction('-> X', rate=10), Reaction('X ->', rate=0.1)]"
    if not given:
        raise ModelError(f"The network has no reactions. Give it a list {example}.")
    if len(given) > MAX_REACTIONS:
        raise ModelError(f"The model has {len(given)} reactions; the limit is {MAX_REACTIONS}.")
    for reaction in given:
        if not isinstance(reaction, Reaction):
            raise ModelError(f"{quoted(reaction)} is not a Reaction. Give a list {example}.")
    return given  # type: ignore[return-value]


def _mapping(given: object, keyword: str) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise ModelError(f"Give {keyword} as a dictionary by name, not as {quoted(given)}.")
    return dict(given or {})


def checked_values(given: object, kind: str) -> dict[str, Value]:
    """Numbers and formulas by name; ``kind`` says in messages what they are."""
    return {
        checked_name(name, kind.replace("initial count", "species")): (
            value if isinstance(value, str) else checked_number(value, f"The {kind} {name}")
        )
        for name, value in _mapping(given, f"the {kind}s").items()
    }


def _names(given: object, keyword: str) -> tuple[str, ...]:
    names = [given] if isinstance(given, str) else () if given is None else given
    if isinstance(names, Mapping) or not isinstance(names, Iterable):
        raise ModelError(f"{keyword}= takes a list of names, not {quoted(given)}.")
    checked = [checked_name(name, "species") for name in names]
    # A set's order differs from one MPI rank to the next.
    return tuple(dict.fromkeys(sorted(checked) if isinstance(names, set | frozenset) else checked))


def _names_read(reactions: Iterable[Reaction], formulas: list[Any]) -> set[str]:
    formulas = formulas + [formula for reaction in reactions for formula in formulas_of(reaction)]
    return {name for formula in formulas for name in _expression.names(parse_formula(formula))}


def _require_known(names: Iterable[str], known: Iterable[str], kind: str, keyword: str) -> None:
    known = dict.fromkeys(known)
    for name in names:
        if name not in known:
            raise ModelError(
                f"Unknown {kind} {quoted(name)} in {keyword}. {suggestion(name, known)}"
            )


def _require_distinct(*groups: Iterable[str]) -> None:
    kinds: dict[str, str] = {}
    for kind, names in zip(("species", "parameter", "rule"), groups, strict=True):
        for name in names:
            if kinds.setdefault(name, kind) != kind:
                raise ModelError(f"{name} is both a {kinds[name]} and a {kind}. Rename one.")


def _checked_wall(name: str, wall: object) -> tuple[float, float | None]:
    pair = tuple(wall) if isinstance(wall, tuple | list) else (wall, None)
    if len(pair) != 2:
        raise ModelError(f"The wall of {name} must be a lower count or a (lower, upper) pair.")
    lower = 0.0 if pair[0] is None else checked_number(pair[0], f"The lower wall of {name}")
    unbounded = pair[1] is None or pair[1] == math.inf
    upper = math.inf if unbounded else checked_number(pair[1], f"The upper wall of {name}")
    if not 0 <= lower < upper:
        raise ModelError(
            f"The walls of {name} are at {lower:g} and {upper:g}. They need 0 <= lower < upper."
        )
    return lower, None if unbounded else upper
