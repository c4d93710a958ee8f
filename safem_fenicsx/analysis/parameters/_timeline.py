"""An experiment cut into pieces at its events, and the same at nearby values of a parameter."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from safem_fenicsx._errors import ModelError, SafemError
from safem_fenicsx.discretisation import Stencil
from safem_fenicsx.model import (
    Change,
    Network,
    System,
    is_steady,
    phases,
    rate_jumps,
    reduce,
    value_of,
    varied,
)

_STEP = 1e-5  # of a parameter's value, or of 1 if that is zero


@dataclass(frozen=True, eq=False)
class Piece:
    """A stretch of time in which no rate jumps. It may have no length.

    Attributes:
        since: Its beginning.
        until: Its end.
        network: That in force.
        system: Its reduction, on the user's clock.
        change: The event at its beginning, if there is one.
    """

    since: float
    until: float
    network: Network
    system: System
    change: Change | None = None

    @property
    def steady(self) -> bool:
        """Whether its rates are constant."""
        return not self.system.depends_on_time or is_steady(self.system, self.since, self.until)


@dataclass(frozen=True, eq=False)
class Cutting:
    """How any values of a network are cut into pieces, all with the same coordinates.

    Attributes:
        end: The last time.
        reduction: Keywords for ``reduce``.
        moved: For ``phases``: by event, how far the counts lie from the initial ones before it.
    """

    end: float
    reduction: Mapping[str, Any]
    moved: Mapping[int, Mapping[str, float]]

    def __call__(self, network: Network) -> list[Piece]:
        """The first is the network before any event."""
        due = itertools.takewhile(
            lambda each: each[0].time <= self.end, phases(network, self.moved)
        )
        stages: list[tuple[Change | None, Network]] = [(None, network.before_events()), *due]
        starts = [change.time if change else 0.0 for change, _ in stages]
        pieces = []
        for (change, own), since, until in zip(
            stages, starts, [*starts[1:], self.end], strict=True
        ):
            system = reduce(own, **self.reduction)
            jumps = rate_jumps(system, since, until) if system.depends_on_time else ()
            for k, (begin, end) in enumerate(itertools.pairwise([since, *jumps, until])):
                pieces.append(Piece(float(begin), float(end), own, system, None if k else change))
        return pieces


@dataclass(frozen=True, eq=False)
class Nearby:
    """An experiment at two values beside that of one parameter.

    Attributes:
        name: The parameter.
        value: Its own value.
        steps: (3,) how far it is from that in a difference formula, with a zero for itself.
        timelines: The pieces at each of those.
    """

    name: str
    value: float
    steps: np.ndarray
    timelines: Sequence[Sequence[Piece]]

    @property
    def unit(self) -> float:
        """The change by which derivatives are scaled, so that they are of the density's size."""
        return abs(self.value) or 1.0

    def stencil(self, number: int) -> Stencil:
        """That of one piece."""
        systems = tuple(pieces[number].system for pieces in self.timelines)
        own = systems[int(np.argmin(np.abs(self.steps)))]
        return Stencil(self.name, self.value, own, systems, self.steps)

    def others(self, number: int) -> list[tuple[float, Sequence[Piece]]]:
        """The other two timelines, each with the weight of its difference from the own one."""
        each = zip(self.stencil(number).weights, self.steps, self.timelines, strict=True)
        return [(self.unit * weight, pieces) for weight, step, pieces in each if step]


def nearby(cutting: Cutting, network: Network, own: Sequence[Piece], name: str) -> Nearby:
    """Central differences, or one-sided ones where the parameter cannot go lower or higher."""
    value = value_of(network, name, over_time=True)
    step = _STEP * (abs(value) or 1.0)
    for sides in [(-1, 0, 1), (0, 1, 2), (0, -1, -2)][0 if value else 1 :]:
        try:
            lines = [cutting(varied(network, name, value + k * step)) if k else own for k in sides]
        except ModelError as error:
            failure = str(error).rstrip(".")
            continue
        if all(_events_of(pieces) == _events_of(own) for pieces in lines):
            return Nearby(name, value, step * np.array(sides), lines)
        failure = "it changes the order of the events"
    raise no_derivative(name, value, failure)


def first_counts(pieces: Sequence[Piece]) -> np.ndarray:
    """(d,) the initial ones as they were given, and not rounded to a whole state."""
    return np.array([pieces[0].network.initial[name] for name in pieces[0].system.coordinates])


def no_derivative(name: str, value: float, cause: str) -> SafemError:
    """The refusal of a parameter at a value."""
    return SafemError(
        f"There is no derivative over time by {name} at {value:g}: {cause}. Name the other "
        "parameters, or give it another value."
    )


def _events_of(pieces: Sequence[Piece]) -> list[object]:
    return [piece.change and piece.change.event for piece in pieces]
