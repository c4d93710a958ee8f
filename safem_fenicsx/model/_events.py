"""Events at set times, and what each does to a network and to its counts."""

import dataclasses
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from safem_fenicsx._errors import ModelError
from safem_fenicsx.model._channels import Expanded
from safem_fenicsx.model._names import (
    NAME,
    checked_name,
    checked_number,
    listed,
    quoted,
    suggestion,
)
from safem_fenicsx.model._reaction import Reaction, Value
from safem_fenicsx.model.formulas._evaluation import evaluate
from safem_fenicsx.model.formulas._expression import TIME_LEAF, Tree, format_number, names
from safem_fenicsx.model.formulas._parser import parse_formula

MAX_EVENTS = 1000
_INITIAL = re.compile(rf"(?<![\w.])initial\s*\(\s*({NAME.pattern})\s*\)")


@dataclass(frozen=True)
class Event:
    """New values for parameters or species at a set time, as when an inducer is added.

    Attributes:
        time: A number, or a formula in the parameters' starting values.
        set: By name, numbers or formulas. All are worked out from the values just before, so that
            ``{"k": "2 * k", "X": "X + 100"}`` doubles k and adds 100 molecules of X.
        name: What messages call the event.
    """

    time: Value
    set: Mapping[str, Value]
    _: KW_ONLY
    name: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str | None):
            raise ModelError(f"An event's name must be a text, not {quoted(self.name)}.")
        if not (isinstance(self.set, Mapping) and self.set):
            raise ModelError(
                f"An event needs new values by name, as in set={{'k': 12, 'X': 'X + 100'}}, not "
                f"{quoted(self.set)}."
            )
        values = {
            checked_name(name, "parameter or species"): _checked(value, f"The new value of {name}")
            for name, value in self.set.items()
        }
        object.__setattr__(self, "time", _checked(self.time, "An event's time"))
        object.__setattr__(self, "set", values)

    def __hash__(self) -> int:
        return hash((self.time, frozenset(self.set.items()), self.name))

    def __str__(self) -> str:
        values = ", ".join(f"{name} = {_shown(value)}" for name, value in self.set.items())
        return f"{self.name} " * bool(self.name) + f"at time {_shown(self.time)} ({values})"


def _checked(value: object, what: str) -> Value:
    if isinstance(value, str):
        parse_formula(value)
        return value
    return checked_number(value, what)


def _shown(value: Value) -> str:
    return value if isinstance(value, str) else format_number(value)


def checked_events(given: object) -> tuple[Event, ...]:
    """One event or several, as a tuple."""
    several = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
    events = () if given is None else tuple(given) if several else (given,)  # type: ignore[arg-type]
    for event in events:
        if not isinstance(event, Event):
            raise ModelError(
                f"{quoted(event)} is not an Event. Give a list such as "
                "[Event(time=5, set={'k': 12})]."
            )
    if len(events) > MAX_EVENTS:
        raise ModelError(f"The model has {len(events)} events; the limit is {MAX_EVENTS}.")
    return events  # type: ignore[return-value]


def timed_events(network: Expanded) -> list[tuple[float, Event]]:
    """The events with their times, in the order in which they happen. Unfit ones are refused."""
    definition, scope = network._definition, network._scope
    known, timed = dict.fromkeys([*definition["parameters"], *definition["species"]]), []
    for event in definition["events"]:
        tree = scope.tree(event.time, f"the time of the event {event}")
        if culprit := scope.what_varies(tree):
            raise ModelError(
                f"{culprit} appears in the time of the event {event}. Only events at set times can "
                "be followed: give a number, or a formula in parameters."
            )
        if not 0 <= (time := float(evaluate(tree, scope.values))) < math.inf:
            raise ModelError(f"The event {event} is at {time:g}. Give it a time from 0 on.")
        for name, value in event.set.items():
            if name not in known and (name != "volume" or name in scope.rules):
                advice = "A rule sets it." if name in scope.rules else suggestion(name, known)
                raise ModelError(
                    f"The event {event} sets {quoted(name)}, which is no parameter or species. "
                    + advice
                )
            read = names(scope.tree(value, f"the event {event}"))
            if name not in network._varying and (random := {*read} & {*network._varying}):
                raise ModelError(
                    f"The event {event} sets {name} from the count of {listed(sorted(random))}, "
                    f"which would make {name} differ from run to run. Give it a number, or a "
                    "formula in parameters."
                )
        timed.append((time, event))
    return sorted(timed, key=lambda pair: pair[0])


def events_refusal(network: Expanded) -> ModelError:
    """That of any analysis which does not follow time."""
    events = listed(map(str, network._definition["events"]))
    return ModelError(
        f"The network has events: {events}. Only evolve, fit with time=, and sensitivity with "
        "times= follow them. For the network as it is before or after them, pass "
        "network.before_events() or network.after_events(); with the command, --events before or "
        "--events after."
    )


@dataclass(frozen=True, eq=False)
class Change:
    """An event as it acts on the network that is in force just before it.

    Attributes:
        time: When it does.
        event: The event.
        formulas: The new count of each varying species that it sets.
        values: Those of all the leaves but the varying species, just before.
        definition: The arguments of the network that follows, which has no events.
    """

    time: float
    event: Event
    formulas: Mapping[str, Tree]
    values: Mapping[Tree, float]
    definition: Mapping[str, Any]

    @classmethod
    def of(cls, first: Expanded, before: Expanded, time: float, event: Event) -> "Change":
        """Given the network at the very start too, to which ``initial(...)`` refers."""
        scope, starts = before._scope, first._scope.values
        values = {**scope.values, TIME_LEAF: time}
        trees = {
            name: scope.tree(_frozen(value, starts), f"the event {event}")
            for name, value in event.set.items()
        }
        new = {
            name: checked_number(float(evaluate(tree, values)), f"After the event {event}, {name}")
            for name, tree in trees.items()
            if name not in before._varying
        }
        definition = _frozen_definition(before, starts)
        for name, value in new.items():
            if name in definition["parameters"] or name in definition["initial"]:
                definition["initial" if name in definition["initial"] else "parameters"][name] = (
                    value
                )
            else:
                definition["volume"] = value
        formulas = {name: tree for name, tree in trees.items() if name not in new}
        constants = {
            k: v for k, v in values.items() if k[0] != "name" or k[1] not in before._varying
        }
        return cls(time, event, formulas, constants, definition)

    @property
    def reads(self) -> set[str]:
        """The varying species on which the new counts depend."""
        read = {name for tree in self.formulas.values() for name in names(tree)}
        return {name for name in read if ("name", name) not in self.values}

    def applied(self, counts: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The counts after it, of the same species, given arrays of one shape before it."""
        if missing := self.reads - counts.keys():
            raise ModelError(
                f"The event {self.event} reads {listed(sorted(missing))}, which only accumulates "
                "and was set aside. Count it with discrete=, or start from a dict of counts."
            )
        values = {**self.values, **{("name", name): at for name, at in counts.items()}}
        return {
            name: np.broadcast_to(evaluate(self.formulas[name], values), np.shape(at)).astype(float)
            if name in self.formulas
            else at
            for name, at in counts.items()
        }

    def of_counts(self, counts: Mapping[str, float]) -> dict[str, float]:
        """The same for one state."""
        after = self.applied({name: np.array(count) for name, count in counts.items()})
        return {name: float(count) for name, count in after.items()}


def _frozen_definition(network: Expanded, starts: Mapping[Tree, float]) -> dict[str, Any]:
    """Its arguments without events, and with numbers for all that refers to the start."""
    old = network._definition

    def reaction(one: Reaction) -> Reaction:
        parts = {name: getattr(one, name) for name in ("equation", "rate", "propensity")}
        frozen = {name: _frozen(part, starts) for name, part in parts.items()}
        return one if frozen == parts else dataclasses.replace(one, **frozen)

    formulas = {
        key: {name: _frozen(value, starts) for name, value in old[key].items()}
        for key in ("parameters", "rules")
    }
    own = {"reactions": tuple(map(reaction, old["reactions"])), "events": ()}
    return {**old, **formulas, **own, "initial": dict(network._evaluated("initial"))}


def _frozen(value: Any, starts: Mapping[Tree, float]) -> Any:
    if isinstance(value, tuple):
        return tuple(_frozen(part, starts) for part in value)
    if not isinstance(value, str):
        return value
    return _INITIAL.sub(lambda found: f"({starts['initial', found[1]]!r})", value)
