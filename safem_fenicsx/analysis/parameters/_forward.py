"""A density and its derivatives by parameters, stepped through an experiment in one space.

With fixed cells the result is a smooth function of the parameters. Only matrices are differenced,
never a solve. An event that a parameter moves in time stretches the clock on either side of it.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from safem_fenicsx.analysis.evolution import breakpoints
from safem_fenicsx.analysis.parameters._timeline import Nearby, Piece, first_counts, no_derivative
from safem_fenicsx.discretisation import Lasting, Space
from safem_fenicsx.fields import as_masses, shared_out
from safem_fenicsx.linalg import (
    Pattern,
    advanced_with_slopes,
    pinned,
    projected,
    stationary,
    stationary_slope,
)
from safem_fenicsx.model import System, held_at

_CHECKS = 8  # evenly spaced times in each piece, at which the ends of the cells are looked at
_NEVER = 1e-9  # reactions in a piece; fewer leave exact counts as they are
_LOOSER = 100  # for rates that vary, whose every step assembles many matrices
_OPENED = 1e-9  # of a derivative, in the states that the stationary start never reaches


@dataclass(frozen=True, eq=False)
class Experiment:
    """What is to be followed.

    Attributes:
        pieces: Its time, at the parameters' own values.
        nearby: The same beside each of P parameters.
        wanted: Increasing times.
        wells: (w, d) those of a stationary start; None for the initial counts.
        tol: The L1 error of the steps in each piece.
    """

    pieces: Sequence[Piece]
    nearby: Sequence[Nearby]
    wanted: np.ndarray
    wells: np.ndarray | None
    tol: float

    def times_in(self, number: int) -> np.ndarray:
        """The wanted ones of a piece. That of an event belongs to the piece after it."""
        piece, last = self.pieces[number], number == len(self.pieces) - 1
        return self.wanted[(self.wanted >= piece.since) & ((self.wanted < piece.until) | last)]


@dataclass(frozen=True, eq=False)
class Look:
    """The state at one time.

    Attributes:
        piece: The number of the piece.
        time: The time.
        unknowns: (1 + P, size) those of the density, and of its change for a ``Nearby.unit`` of
            each parameter; or None while the counts are exact.
        point: (d,) those counts.
    """

    piece: int
    time: float
    unknowns: np.ndarray | None
    point: np.ndarray


class Forward:
    """One run through an experiment, on one rank."""

    def __init__(self, cells: Lasting, space: Space, experiment: Experiment) -> None:
        self._cells, self._space, self._experiment = cells, space, experiment
        self._pieces, self._nearby = experiment.pieces, experiment.nearby
        self._M = cells.mass(space)
        *rows, self._mass = self._M.getValuesCSR()
        self._pattern = Pattern(space, *rows)

    def looks(self) -> Iterator[Look]:
        """At the beginning and the end of each piece, the wanted times, and some between."""
        point, state = self._pieces[0].system.initial, None
        if self._experiment.wells is not None:
            state = self._settled(self._experiment.wells)
        elif self._moves(0, first_counts):
            state = self._from_point(0, point, first_counts)
        for number, piece in enumerate(self._pieces):
            if piece.change and piece.change.formulas:
                point, state = self._across(number, point, state)
            yield Look(number, piece.since, state, point)
            if state is None and not self._rests(number, point):
                state = self._from_point(number, point)
            for time, found in self._through(number, state):
                yield Look(number, time, found, point)
                state = found

    def on(self, system: System) -> Lasting:
        """The same cells for another system."""
        return self._cells.for_problem(dataclasses.replace(self._cells.problem, system=system))

    def _through(
        self, number: int, state: np.ndarray | None
    ) -> Iterator[tuple[float, np.ndarray | None]]:
        piece, wanted = self._pieces[number], self._experiment.times_in(number)
        moved = self._require_order(number, wanted)
        knots = np.union1d(wanted, [piece.since, piece.until])
        checks = np.union1d(knots, np.linspace(piece.since, piece.until, _CHECKS + 1))
        # Only the first stretch and the last change their lengths with the parameters.
        cuts = np.unique(knots[[0, min(1, len(knots) - 1), max(len(knots) - 2, 0), -1]])
        cuts = cuts if moved else knots[[0, -1]]
        for begin, end in itertools.pairwise(cuts):
            times = checks[(checks >= begin) & (checks <= end)]
            if state is None or end == begin:
                yield from ((time, state) for time in times[1:])
                continue
            operator, steady = self._operator(number, begin, end), piece.steady
            found = advanced_with_slopes(
                self._pattern,
                self._space.nodes(),
                self._mass,
                operator((begin + end) / 2) if steady else operator,
                self._cells.method(self._space, many_solves=True),
                state,
                times,
                self._experiment.tol * (1 if steady else _LOOSER),
                np.empty(0) if steady else breakpoints(piece.system, end),
            )
            yield from zip(times[1:], found, strict=True)
            state = found[-1]

    def _operator(
        self, number: int, begin: float, end: float
    ) -> Callable[[float], tuple[np.ndarray, list[np.ndarray | None]]]:
        """The entries of A and of its derivatives at a time, in one stretch of a piece."""
        piece = self._pieces[number]
        generators = functools.cache(
            lambda system: self.on(system).generator_over_time(self._space)
        )

        def entries(other: Piece, time: float) -> np.ndarray:
            first = other.since if begin == piece.since else begin
            pace = ((other.until if end == piece.until else end) - first) / (end - begin)
            system = piece.system if _alike(other.system, piece.system) else other.system
            return pace * generators(system)(first + (time - begin) * pace).getValuesCSR()[2]

        def at(time: float) -> tuple[np.ndarray, list[np.ndarray | None]]:
            own = entries(piece, time)
            return own, self._slopes(number, own, lambda other: entries(other, time))

        return at

    def _slopes(
        self, number: int, own: np.ndarray, entries: Callable[[Piece], np.ndarray]
    ) -> list[np.ndarray | None]:
        """Differences on the diagonal would keep the rounding of the fastest rates."""
        piece, slopes = self._pieces[number], list[np.ndarray | None]()
        for near in self._nearby:
            others = [(weight, pieces[number]) for weight, pieces in near.others(number)]
            if all(_same(other, piece) for _, other in others):
                slopes.append(None)
            else:
                changes = (weight * (entries(other) - own) for weight, other in others)
                slopes.append(self._pattern.lossless(sum(changes, np.zeros_like(own))))
        return slopes

    def _settled(self, wells: np.ndarray) -> np.ndarray:
        """The unknowns of the stationary law under the rates of time 0."""
        space, pattern = self._space, self._pattern

        def entries(piece: Piece) -> np.ndarray:
            return self.on(held_at(piece.system, 0.0)).generator(space).getValuesCSR()[2]

        own, pins = entries(self._pieces[0]), self._cells.pins(space, wells)
        slopes, apart = self._slopes(0, own, entries), pattern.closed_classes(own, pins)
        drains = np.abs(own).max() * (apart[pattern.rows] & (pattern.rows == pattern.columns))
        method, integrals = self._cells.method(space, many_solves=True), space.cell_loads()
        with pinned(pattern.matrix(own + drains), space, pins, method) as K:
            mixture = stationary(K, integrals)
            state = np.zeros((1 + len(slopes), space.size))
            state[0] = mixture.unknowns
            for row, slope, near in zip(state[1:], slopes, self._nearby, strict=True):
                if slope is not None:
                    loads = np.array([pattern.times(slope, part) for part in mixture.parts])
                    row[:] = stationary_slope(K, mixture, loads, integrals, 0 * integrals)
                    if not near.value and np.abs(row[apart]).sum() > _OPENED * np.abs(row).sum():
                        raise no_derivative(near.name, 0, "it frees a species that is constant")
        return state

    def _from_point(
        self,
        number: int,
        point: np.ndarray,
        beside: Callable[[Sequence[Piece]], np.ndarray] | None = None,
    ) -> np.ndarray:
        """The unknowns of exact counts, which lie ``beside`` these in another timeline."""

        def loads(pieces: Sequence[Piece]) -> np.ndarray:
            own = point if beside is None else beside(pieces)
            return self._loads(own[None], np.ones((1, 1)))[0]

        return self._projected(np.vstack([loads(self._pieces), *self._differences(number, loads)]))

    def _across(
        self, number: int, point: np.ndarray, state: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The exact counts or the unknowns, after the event that begins a piece."""
        if state is None:

            def image(pieces: Sequence[Piece]) -> np.ndarray:
                return _images(pieces, number, point[None])[0]

            after = image(self._pieces)
            if not self._moves(number, image) and np.array_equal(after, np.rint(after)):
                return after, None
            return after, self._from_point(number, after, image)
        points, masses = as_masses([self._space.field(row) for row in state])

        def loads(pieces: Sequence[Piece]) -> np.ndarray:
            return self._loads(_images(pieces, number, points), masses[:1])[0]

        found = self._loads(_images(self._pieces, number, points), masses)
        found[1:] += np.reshape(self._differences(number, loads), found[1:].shape)
        return point, self._projected(found)

    def _differences(
        self, number: int, quantity: Callable[[Sequence[Piece]], np.ndarray]
    ) -> list[np.ndarray]:
        own = quantity(self._pieces) if self._nearby else np.empty(0)
        return [
            sum((w * (quantity(pieces) - own) for w, pieces in near.others(number)), 0 * own)
            for near in self._nearby
        ]

    def _moves(self, number: int, place: Callable[[Sequence[Piece]], np.ndarray]) -> bool:
        return bool(np.any(self._differences(number, place)))

    def _loads(self, points: np.ndarray, masses: np.ndarray) -> np.ndarray:
        known = np.isfinite(points).all(axis=1)
        rows, shared, shares = shared_out(points[known], self._cells.problem.counted)
        return self._space.mass_loads(shared, masses[:, known][:, rows] * shares)

    def _projected(self, loads: np.ndarray) -> np.ndarray:
        if not self._space.degree:
            return loads
        return np.array([projected(self._space, self._M, x) if x.any() else x for x in loads])

    def _rests(self, number: int, point: np.ndarray) -> bool:
        """Whether nothing happens to exact counts in a piece, at any nearby values."""
        piece = self._pieces[number]
        times = np.linspace(piece.since, piece.until, 2 * _CHECKS + 1)[1:-1]
        others = (pieces[number] for near in self._nearby for _, pieces in near.others(number))
        rates = [
            p.system.propensities(np.tile(point, (len(times), 1)), times) for p in (piece, *others)
        ]
        steady = piece.since == piece.until or piece.steady
        return steady and np.nansum(rates) * (piece.until - piece.since) < _NEVER

    def _require_order(self, number: int, wanted: np.ndarray) -> bool:
        """Whether a parameter moves an end of the piece. It may not move one past anything."""
        piece, moved = self._pieces[number], False
        for near in self._nearby:
            for other in (pieces[number] for _, pieces in near.others(number)):
                passes = other.since != piece.since and piece.since in wanted
                if passes or (piece.since == piece.until and other.since != other.until):
                    cause = f"it moves an event that coincides with another time, {piece.since:g}"
                    raise no_derivative(near.name, near.value, cause)
                moved |= (other.since, other.until) != (piece.since, piece.until)
        return moved


def _images(pieces: Sequence[Piece], number: int, points: np.ndarray) -> np.ndarray:
    """The coordinates (n, d) to which the event that begins a piece takes some (n, d)."""
    before, change = pieces[number - 1].system, pieces[number].change
    assert change is not None
    counts = change.applied(dict(zip(before.species, before.counts(points).T, strict=True)))
    return np.column_stack([counts[name] for name in before.coordinates])


def _alike(one: System, other: System) -> bool:
    same = one.laws == other.laws and np.array_equal(one.constants, other.constants)
    return same and [b.mean for b in one.bursts] == [b.mean for b in other.bursts]


def _same(one: Piece, other: Piece) -> bool:
    return (one.since, one.until) == (other.since, other.until) and _alike(one.system, other.system)
