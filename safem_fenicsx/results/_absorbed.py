"""Where a density's absorbed probability lies, and what can be read from it.

It has no joint density: it is at one count of the species that was lost, and may be spread out in
the others. To be read beside a density, an exact count is given the width of one molecule, so that
the value at it is its probability.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from safem_fenicsx.fields import Field, draw, marginal_at, probability, restricted, weighted_points
from safem_fenicsx.meshing import Level
from safem_fenicsx.model import Condition, Frame

_POINTS = 2000  # that stand for a sheet
_ZERO = 1e-9  # an entry of a matrix of small fractions that is only rounding
_ON_WALL = 1e-6  # molecules, as counts are given
_ON_SURFACE = 1e-12  # of the counts: the rounding of a condition's level
_HAIR = 1e-7  # of a box, so that a state on the border of two is in one


@dataclass(frozen=True, eq=False)
class Sheet:
    """Probability spread over a wall, or an edge, of e dimensions.

    Attributes:
        origin: (d,). The states are ``origin + axes @ u``.
        axes: (d, e).
        field: The density of u, whose integral is the probability.
    """

    origin: np.ndarray
    axes: np.ndarray
    field: Field

    @functools.cached_property
    def mass(self) -> float:
        return float(self.field.integrals().sum())

    def states(self, places: np.ndarray) -> np.ndarray:
        """The states (n, d) at values (n, e) of u."""
        return self.origin + places @ self.axes.T

    def weighted(self) -> tuple[np.ndarray, np.ndarray]:
        """States (n, d) and masses (n,) that stand for it."""
        places, weights = weighted_points(self.field, _POINTS)
        return self.states(places), self.mass * weights


@dataclass(frozen=True, eq=False)
class Absorbed:
    """The absorbed probability, as weighted states and sheets.

    Attributes:
        traps: (t, d + 1). A state x is on a trap's walls where that row times (x, 1) is 0.
        states: (n, d).
        masses: (n,) their probabilities.
        drawn: (n,) which of them are the ends of runs, and so have a sampling error.
        sheets: The rest.
        error: About the most L1 error that the meshes can have left in all of it.
    """

    traps: np.ndarray
    states: np.ndarray
    masses: np.ndarray
    drawn: np.ndarray
    sheets: tuple[Sheet, ...] = ()
    error: float = 0.0

    @classmethod
    def at(cls, states: np.ndarray, masses: np.ndarray, *, drawn: bool = False) -> "Absorbed":
        """Masses (n,) at states (n, d)."""
        no_traps = np.empty((0, states.shape[1] + 1))
        return cls(no_traps, states, masses, np.full(len(masses), drawn))

    @classmethod
    def nowhere(cls, dimension: int) -> "Absorbed":
        """No probability at all."""
        return cls.at(np.empty((0, dimension)), np.empty(0))

    @property
    def mass(self) -> float:
        return float(self.masses.sum()) + sum(sheet.mass for sheet in self.sheets)

    def weighted(self) -> tuple[np.ndarray, np.ndarray]:
        """States (n, d) and masses (n,) that stand for all of it."""
        pairs = [(self.states, self.masses), *(sheet.weighted() for sheet in self.sheets)]
        states, masses = map(np.concatenate, zip(*pairs, strict=True))
        return states, masses

    def probability(self, region: Condition) -> tuple[float, float, float]:
        """That of a region, the doubt from its curved boundary, and the sampling error."""
        whole = np.zeros(self.states.shape[1]), np.eye(self.states.shape[1])
        inside = _seen_from(region, *whole).contains(self.states)
        parts = [probability(s.field, _seen_from(region, s.origin, s.axes)) for s in self.sheets]
        value, doubt = np.sum([(self.masses[inside].sum(), 0.0), *parts], axis=0).tolist()
        return value, doubt, float(self._sampling_errors(inside.astype(int)).max(initial=0.0))

    def within(self, region: Condition) -> tuple["Absorbed", float]:
        """The part in a region, and the probability that its curved boundary misplaces."""
        whole = np.zeros(self.states.shape[1]), np.eye(self.states.shape[1])
        inside = _seen_from(region, *whole).contains(self.states)
        kept = {name: getattr(self, name)[inside] for name in ("states", "masses", "drawn")}
        parts = [
            (s, *restricted(s.field, _seen_from(region, s.origin, s.axes))) for s in self.sheets
        ]
        sheets = tuple(dataclasses.replace(s, field=part) for s, part, _ in parts if part)
        return dataclasses.replace(self, **kept, sheets=sheets), sum(missed for *_, missed in parts)

    def scaled(self, factor: float) -> "Absorbed":
        """A multiple of it, and of its error."""
        fields = ((s, s.field.with_values(factor * s.field.values)) for s in self.sheets)
        sheets = tuple(dataclasses.replace(s, field=field) for s, field in fields)
        masses, error = factor * self.masses, factor * self.error
        return dataclasses.replace(self, masses=masses, sheets=sheets, error=error)

    def draw(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Independent draws (count, d), in no random order."""
        masses = np.append([sheet.mass for sheet in self.sheets], self.masses)
        times = generator.multinomial(count, masses / masses.sum())
        spread = [
            sheet.states(draw(sheet.field, n, generator))
            for sheet, n in zip(self.sheets, times, strict=False)
        ]
        return np.vstack([*spread, np.repeat(self.states, times[len(spread) :], axis=0)])

    def pdf(
        self, frame: Frame, names: Sequence[str], points: np.ndarray, *, per_state: bool = False
    ) -> np.ndarray:
        """The density (n,) of independent species at their counts (n, k).

        ``per_state`` spreads an exact count over the counts that the reactions skip, too. A
        likelihood needs that, to weigh it fairly against a density, which is spread so.
        """
        matrix, offset = frame.map_to(names)
        widths = _widths(frame, matrix) if per_state else np.ones(len(names))
        values = _in_boxes(self.states @ matrix.T + offset, self.masses, points, widths)
        for sheet in self.sheets:
            values += _sheet_pdf(sheet, frame, names, points, per_state)
        return values

    def pdf_error(self, frame: Frame, names: Sequence[str]) -> float:
        """The expected L1 sampling error of ``pdf``."""
        matrix, offset = frame.map_to(names)
        boxes = np.rint((self.states @ matrix.T + offset) / _widths(frame, matrix))
        groups = np.unique(boxes, axis=0, return_inverse=True)[1].ravel()
        return math.sqrt(2 / math.pi) * float(self._sampling_errors(groups).sum())

    def exact_counts(self, frame: Frame, name: str) -> np.ndarray:
        """The counts of a species that hold probability by themselves."""
        (row,), (offset,) = frame.map_to([name])
        level = [s.origin for s in self.sheets if np.abs(row @ s.axes).max() < _ZERO]
        return np.vstack([self.states, *level]) @ row + offset

    def off_traps(
        self, frame: Frame, names: Sequence[str], points: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Where to read the living density for counts (n, k), and with what weight (n,).

        A count on a trap's wall stands for the half molecule beside it, and is read in its middle.
        """
        matrix, offset = frame.map_to(names)
        points, weights = points.copy(), np.ones(len(points))
        for *normal, shift in self.traps:
            slope = normal @ np.linalg.pinv(matrix)
            if np.abs(slope @ matrix - normal).max() < _ZERO:  # these species tell the height
                with np.errstate(invalid="ignore"):
                    on = np.abs((points - offset) @ slope + shift) < _ON_WALL
                points[on] += slope / (4 * slope @ slope)
                weights[on] /= 2
        return points, weights

    def _sampling_errors(self, groups: np.ndarray) -> np.ndarray:
        """The standard error of the mass in each group, given each state's group (n,)."""
        masses, groups = self.masses[self.drawn], groups[self.drawn]
        shares = np.bincount(groups, masses) / max(masses.sum(), 1e-300)
        own = np.bincount(groups, masses**2)
        return np.sqrt(own * (1 - shares) ** 2 + (own.sum() - own) * shares**2)


def joined(parts: Sequence[Absorbed]) -> Absorbed:
    """The probability of one or more parts together."""
    arrays = {
        name: np.concatenate([getattr(part, name) for part in parts])
        for name in ("traps", "states", "masses", "drawn")
    }
    sheets = tuple(sheet for part in parts for sheet in part.sheets)
    return Absorbed(**arrays, sheets=sheets, error=sum(part.error for part in parts))


def _seen_from(region: Condition, origin: np.ndarray, axes: np.ndarray) -> Condition:
    """The region in the u of ``origin + axes @ u``. Rounding moves no state off its surfaces."""

    def moved(level: Level, places: np.ndarray) -> np.ndarray:
        states = origin + places @ axes.T
        values = level(states)
        return np.where(
            np.abs(values) < _ON_SURFACE * (1 + np.abs(states).sum(axis=1)), 0.0, values
        )

    levels = tuple(functools.partial(moved, level) for level in region.levels)
    return dataclasses.replace(region, levels=levels, reads=None, equated=())


def _sheet_pdf(
    sheet: Sheet, frame: Frame, names: Sequence[str], points: np.ndarray, per_state: bool
) -> np.ndarray:
    matrix, offset = frame.map_to(names)
    slopes, start = matrix @ sheet.axes, matrix @ sheet.origin + offset
    along = dataclasses.replace(frame, matrix=frame.matrix @ sheet.axes)
    free = np.isin(names, along.independent(names))
    # On the sheet, the counts of the other species follow from those of the free ones.
    ties = np.eye(len(names))[~free]
    if free.any():
        ties[:, free] = -slopes[~free] @ np.linalg.pinv(slopes[free])
    widths = _widths(frame, ties @ matrix) if per_state else np.ones(len(ties))
    with np.errstate(invalid="ignore"):
        gaps = (points - start) @ ties.T
    on = ((gaps >= -widths / 2) & (gaps < widths / 2)).all(axis=1)
    values = np.zeros(len(points))
    values[on] = (
        marginal_at(sheet.field, slopes[free], start[free], points[on][:, free])
        if free.any()
        else sheet.mass
    )
    return np.maximum(values, 0.0) / widths.prod()


def _widths(frame: Frame, rows: np.ndarray) -> np.ndarray:
    """The sides (k,) of a box, in ``rows @ x``, that holds just one reachable value."""
    names = tuple(map(str, range(len(rows))))
    own = dataclasses.replace(frame, species=names, matrix=rows, offset=np.zeros(len(rows)))
    volumes = np.array([1.0, *(own.state_volume(names[: k + 1]) for k in range(len(rows)))])
    return volumes[1:] / volumes[:-1]


def _in_boxes(
    counts: np.ndarray, masses: np.ndarray, points: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """The mass at counts (m, k), per unit volume, in the box about each of the points (n, k)."""
    from scipy.spatial import KDTree

    values, finite = np.zeros(len(points)), np.isfinite(points).all(axis=1)
    if len(masses) and finite.any():
        distinct, back = np.unique(points[finite], axis=0, return_inverse=True)
        near = KDTree(counts / widths - _HAIR).query_ball_point(distinct / widths, 0.5, p=np.inf)
        values[finite] = np.array([masses[found].sum() for found in near])[back.ravel()]
    return values / widths.prod()
