"""The first hybrid discretisation of a window of time, as a ``WindowPlacer``."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from safem_fenicsx.discretisation import Exits, Problem, WindowPlacer
from safem_fenicsx.fem._window_mesh import WindowElements
from safem_fenicsx.fem.hybrid._elements import HybridElements
from safem_fenicsx.fem.hybrid._first import first_states
from safem_fenicsx.fem.hybrid._frozen import lifted, mesh_problem
from safem_fenicsx.fields import LayeredField, layered_moments
from safem_fenicsx.meanfield import AbsorbingSet
from safem_fenicsx.meshing import Footprint
from safem_fenicsx.model import rate_jumps

_LEFT_OUT = 1e-3  # of the error that the truncation may make: the start's layers that are dropped
_TIMES, _MOST_TIMES = 9, 64  # at which changing rates are looked at: evenly, and with their pulses


@dataclass(frozen=True, eq=False)
class LayeredFootprint:
    """Runs (n, d) at a time, and what their continuous counts ask of the mesh."""

    time: float
    points: np.ndarray
    on_mesh: Footprint


@dataclass(frozen=True, eq=False)
class HybridWindows(WindowPlacer[LayeredFootprint]):
    """Layers of one mesh about a start and the way from it. See ``WindowElements``."""

    problem: Problem
    start: LayeredField | np.ndarray
    mass: float
    tol: float
    truncation: float

    def footprint(self, time: float, points: np.ndarray, *, first_wanted: bool) -> LayeredFootprint:
        places = points[:, ~self.problem.counted]
        on_mesh = self._meshes.footprint(time, places, first_wanted=first_wanted)
        return LayeredFootprint(time, points, on_mesh)

    def fitting(
        self, passed: Sequence[LayeredFootprint], resolved: Sequence[LayeredFootprint], least: int
    ) -> int | None:
        return self._meshes.fitting(_on_mesh(passed), _on_mesh(resolved), least)

    def discretisation(
        self,
        passed: Sequence[LayeredFootprint],
        resolved: Sequence[LayeredFootprint],
        absorbing: Sequence[AbsorbingSet],
        *,
        passing: bool,
    ) -> HybridElements:
        """Its ends always reflect, since a layer's drift is no guide to that of the density."""
        problem, exits, times = self.problem, Exits((), absorbing), self._times(resolved[-1].time)
        mesh = self._meshes.discretisation(_on_mesh(passed), _on_mesh(resolved), (), passing=False)
        points, starts = np.vstack([each.points for each in (*passed, *resolved)]), self._starts
        known = {"exits": exits, "starts": starts, "times": times}
        states = first_states(problem, points, starts[:0], self.truncation, **known)
        attached_to = lifted(
            problem.counted, points[:, problem.counted].mean(axis=0), mesh.attached_to
        )
        return HybridElements(problem, mesh.layout, states, attached_to, exits, times)

    @functools.cached_property
    def _starts(self) -> np.ndarray:
        """A point (j, d) in each layer that holds some of the start, the heaviest first."""
        start = self.start
        if not isinstance(start, LayeredField):
            return start[None]
        masses = np.abs(start.counted().integrals())
        order = np.argsort(masses, kind="stable")
        kept = order[np.cumsum(masses[order]) >= min(_LEFT_OUT * self.truncation, masses.max())][
            ::-1
        ]
        return lifted(
            start.discrete, start.states.counts[kept], layered_moments(start)[0][~start.discrete]
        )

    @functools.cached_property
    def _meshes(self) -> WindowElements:
        start, counted = self.start, self.problem.counted
        marginal = start.summed() if isinstance(start, LayeredField) else start[~counted]
        problem = mesh_problem(self.problem, self._starts[0, counted])
        return WindowElements(problem, marginal, self.mass, self.tol, self.truncation)

    def _times(self, until: float) -> tuple[float, ...]:
        system = self.problem.system
        if not system.depends_on_time:
            return (0.0,)
        cuts = np.concatenate([[0.0], rate_jumps(system, 0.0, until), [until]])
        between = (cuts[1:] + cuts[:-1])[-_MOST_TIMES:] / 2
        return (*np.linspace(0.0, until, _TIMES).tolist(), *between.tolist())


def _on_mesh(footprints: Sequence[LayeredFootprint]) -> list[Footprint]:
    return [each.on_mesh for each in footprints]
