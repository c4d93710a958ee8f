"""The first finite elements of a window of time, as a ``WindowPlacer``."""

import bisect
import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from safem_fenicsx._arrays import thinned
from safem_fenicsx.discretisation import Exits, Problem, WindowPlacer
from safem_fenicsx.fem._elements import FiniteElements
from safem_fenicsx.fem._refinement import occupied
from safem_fenicsx.fields import Field
from safem_fenicsx.meanfield import AbsorbingSet
from safem_fenicsx.meshing import (
    ON_AXES,
    SPECIES,
    Choice,
    Footprint,
    Region,
    footprint_of,
    split_at,
    swept_cuboids,
    swept_layout,
)

# By dimension. Of the error that the window's truncation may make, what its first mesh leaves out.
# Below three dimensions cells are cheap, and the variance gains from long tails.
_TAIL = {1: 1e-5, 2: 3e-3, 3: 0.2}
# A mesh may always have this many cuboids, as a new one would cost more than a smaller one saves.
_CHEAP = {1: 100, 2: 500, 3: 500}

_SWEPT = 2.5  # and it may have this many times those that one moment needs
_LOOSEST = 0.1  # relative error, however little of the probability survives
# The least standard deviations, in molecules, that are resolved: on the way, and when first wanted.
_ON_THE_WAY, _NARROWEST = 0.8, 0.05
_AFTER_A_POINT = 0.88  # times the usual cell size, since the error at a point start still shows
_RIPPLES = 3  # times the negative probability of a start: what is left behind as its ripples
_REACH = 0.3  # of a start's cells, about their centres; the new grid is not aligned with them
_RUNS_HELD, _TIMES_HELD, _CELLS_HELD = 8, 6, 100  # whose islands of the mesh are kept


@dataclass(frozen=True, eq=False)
class WindowElements(WindowPlacer[Footprint]):
    """One mesh about a start and the way from it.

    Attributes:
        problem: What to discretise.
        start: The density at the window's beginning, or the point (d,) that holds it all.
        mass: Its probability.
        tol: The L1 error to aim at.
        truncation: The L1 error that the artificial boundary may make.
        choice: The chart.
    """

    problem: Problem
    start: Field | np.ndarray
    mass: float
    tol: float
    truncation: float
    choice: Choice = ON_AXES

    def footprint(self, time: float, points: np.ndarray, *, first_wanted: bool) -> Footprint:
        footprint = footprint_of(
            self.problem.system,
            time,
            points,
            self.problem.settings,
            tol=min(self.tol / self.mass, _LOOSEST),
            tail=min(self._tail / self.mass, _LOOSEST),
            narrowest=_NARROWEST if first_wanted else _ON_THE_WAY,
            choice=self.choice,
        )
        after_a_point = first_wanted and isinstance(self.start, np.ndarray)
        return footprint.narrowed(_AFTER_A_POINT) if after_a_point else footprint

    def fitting(
        self, passed: Sequence[Footprint], resolved: Sequence[Footprint], least: int
    ) -> int | None:
        base, also = resolved[0].layout, self._covered(passed)
        alone = swept_cuboids(base, resolved[-1:], [])
        most = max(_CHEAP[self.problem.system.dimension], _SWEPT * alone)
        if swept_cuboids(base, resolved, also) <= most:
            return None
        counts = range(least + 1, len(resolved))
        return least + bisect.bisect(
            counts, most, key=lambda count: swept_cuboids(base, resolved[:count], also)
        )

    def discretisation(
        self,
        passed: Sequence[Footprint],
        resolved: Sequence[Footprint],
        absorbing: Sequence[AbsorbingSet],
        *,
        passing: bool,
    ) -> FiniteElements:
        layout = swept_layout(resolved, self._covered(passed))
        visited = [each.points[:_RUNS_HELD] for each in thinned(resolved, _TIMES_HELD)]
        if isinstance(self.start, Field):
            visited.append(_in_every_part(self.start))
        else:
            visited.append(self.start[None])
            layout = split_at(layout, self.start) if self.problem.settings.H is None else layout
        exits = Exits((), absorbing)
        return FiniteElements(self.problem, layout, np.vstack(visited), exits, passing=passing)

    @property
    def _tail(self) -> float:
        return _TAIL[self.problem.system.dimension] * self.truncation

    @functools.cached_property
    def _held(self) -> list[Region]:
        """The cells that hold all of the start but its tail, and but its ripples."""
        if not isinstance(self.start, Field):
            return []
        masses, chart = self.start.integrals(), self.choice.chart
        graded = self.problem.settings.grading == "sqrt" and chart == SPECIES
        ripples = -_RIPPLES * masses[masses < 0].sum()
        left_out = min(max(self._tail, ripples), _LOOSEST * masses.sum())
        return [occupied(self.start.mesh, np.abs(masses), left_out, _REACH, graded, chart)]

    def _covered(self, passed: Sequence[Footprint]) -> list[Region]:
        return [*self._held, *(each.cover for each in passed)]


def _in_every_part(density: Field) -> np.ndarray:
    """Points (n, d) wherever there is some probability; by its root, so however little."""
    heights = np.cumsum(np.maximum(density.integrals(), 0.0) ** 0.5)
    levels = (np.arange(_CELLS_HELD) + 0.5) / _CELLS_HELD * heights[-1]
    cells = np.unique(np.searchsorted(heights, levels))
    return density.mesh.vertices[density.mesh.cells[cells]].mean(axis=1)
