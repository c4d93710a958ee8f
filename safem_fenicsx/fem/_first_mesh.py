"""The first finite elements of a problem, placed by what its short runs have shown."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from safem_fenicsx._arrays import thinned
from safem_fenicsx._parallel import on_root
from safem_fenicsx.discretisation import Exits, Problem, Routes
from safem_fenicsx.fem._elements import FiniteElements, may_drain
from safem_fenicsx.fem._exits import cut_mesh, overlooked
from safem_fenicsx.meanfield import Attractor, reached
from safem_fenicsx.meshing import (
    ON_AXES,
    SPECIES,
    Charted,
    Choice,
    Layout,
    Preview,
    build,
    charts_for,
    ellipsoids,
    place,
    stretch,
    trail_of,
)
from safem_fenicsx.model import Condition

_ACROSS = 8  # root cuboids along a way that the drift alone takes
_FEWEST_SAMPLES = 200  # that show the shape of the wells; with fewer, the lines stand in for them
_WIDER = 300  # times under tol in one dimension: cells cost nothing, and answer for more starts
_LONGEST_TRAIL = 40_000  # points along the runs; more would only slow the searches
_MOST_HALVINGS = 12  # at an exit that slips between the vertices


def elements_around(
    problem: Problem,
    preview: Preview,
    lines: Sequence[np.ndarray] = (),
    *,
    density_alone: bool = False,
    aim: float | None = None,
    beyond: float | None = None,
) -> FiniteElements:
    """Elements for the long run, with room round some lines (k, d) too.

    With ``density_alone`` nothing else is asked for, so the error may be told from a coarser mesh.
    They are placed for a density whose error is ``aim``, if not ``tol``; and reach as far as for
    one whose error is ``beyond``, if not that.
    """
    system, settings, living = problem.system, problem.settings, preview.portrait.living

    def layout_in(choice: Choice) -> Layout:
        seen = preview.points, preview.extremes, preview.paths
        # A coarser tube would be a narrower one too.
        error = min(aim or problem.tol, problem.tol if choice.chart.period else np.inf)
        layout = place(system, *seen, settings, error, problem.comm, choice, beyond)
        return with_room(layout, lines)

    alone = len(living) == len(preview.wells) == 1 and not preview.portrait.paths
    cycle = living[0] if alone and living[0].period else None
    first, *others = _layouts(problem, preview.points, cycle, layout_in)
    compares_meshes = density_alone and settings.degree == 1 and not settings.adapt
    layout = first()
    # A cycle, or a flow that leans, runs into the boundary, where reflecting would trap it.
    swept = bool(preview.portrait.cycles) or layout.chart != SPECIES
    return FiniteElements(
        problem,
        layout,
        preview.wells,
        compares_meshes=compares_meshes,
        others=others,
        drained=swept and may_drain(problem, preview.wells),
    )


def elements_along(
    problem: Problem, routes: Routes, exits: Exits, attached_to: np.ndarray
) -> FiniteElements:
    """Elements for runs that end, in the parts of the mesh that hold points (n, d). Collective."""

    def layout_in(choice: Choice) -> Layout:
        return _noticing(problem, cover_of(problem, routes, choice), routes)

    first, *others = _layouts(problem, _outline(routes)[0], None, layout_in)
    return FiniteElements(problem, first(), attached_to, exits, others=others)


def _layouts(
    problem: Problem,
    points: np.ndarray,
    cycle: Attractor | None,
    layout_in: Callable[[Choice], Layout],
) -> list[Callable[[], Layout]]:
    """What places a layout in each of the ``charts_for`` some samples. Collective."""
    question = problem.system, points, cycle, problem.settings, problem.tol
    choices = on_root(problem.comm, lambda: charts_for(*question))
    return [functools.partial(layout_in, choice) for choice in choices]


def with_room(layout: Layout, lines: Sequence[np.ndarray]) -> Layout:
    """The layout that covers some lines (k, d) too."""
    for line in lines:
        trail = trail_of(layout, line, layout.spacing)
        room = ellipsoids(trail, 2 * layout.spacing, graded=layout.graded)
        layout = layout.replace(cover=layout.cover | room)
    return layout


def cover_of(problem: Problem, routes: Routes, choice: Choice = ON_AXES) -> Layout:
    """Small cells at the wells and along the paths. Along runs, backward solutions are smooth."""
    system, settings, runs = problem.system, problem.settings, routes.runs
    points, pieces = _outline(routes)
    extremes = points.min(axis=0), points.max(axis=0)
    aim = problem.tol / (_WIDER if system.dimension == 1 else 1)
    layout = place(system, points, extremes, pieces, settings, aim, choice=choice)
    if not runs:
        return layout
    visited, graded = layout.chart.places(np.vstack(runs)), layout.graded
    middle = visited.mean(axis=0, keepdims=True)
    slopes = Charted(system, layout.chart).gradients(middle)[0]
    variances = slopes * (layout.chart.counts(middle) + 1) @ slopes.T  # Poisson's
    noise = np.full(len(slopes), 0.5) if graded else np.diag(np.linalg.inv(variances)) ** -0.5
    if not (pieces or len(routes.settled)) and settings.H is None and system.dimension > 1:
        # Only the drift's own scale needs resolving, and a wide mesh keeps its boundary harmless.
        spacing = np.maximum(layout.spacing, np.ptp(stretch(visited, graded), axis=0) / _ACROSS)
        layout = layout.replace(spacing=spacing, demands=ellipsoids(visited[:0], spacing))
        noise = np.maximum(noise, spacing / 3)
    trail = np.vstack([trail_of(layout, run, 2 * noise) for run in runs])
    trail = np.vstack([thinned(trail, _LONGEST_TRAIL), trail_of(layout, runs[0], noise)])
    if routes.returns and settings.H is None:
        back = np.vstack([trail_of(layout, run, 2 * noise) for run in routes.returns])
        size = 2 * layout.demands.sizes.min(initial=1.0)
        wanted = ellipsoids(thinned(back, _LONGEST_TRAIL), 2 * noise, size, graded)
        layout = layout.replace(demands=layout.demands | wanted)
    return layout.replace(cover=layout.cover | ellipsoids(trail, 2 * noise, graded=graded))


def _outline(routes: Routes) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """The points (n, d) that stand for the density, and the stretches of the paths to cover."""
    pieces = tuple(piece for path in routes.paths for piece in outside(routes.stops, path))
    points = routes.settled[~reached(routes.stops, routes.settled)]
    if len(points) < _FEWEST_SAMPLES:
        points = np.vstack([points, *routes.runs, *pieces])
    return points, pieces


def _noticing(problem: Problem, layout: Layout, routes: Routes) -> Layout:
    """The layout, refined at those of the routes' ends whose exit would slip between vertices."""
    curved = [condition for condition in routes.stops if not condition.flat]
    ends = routes.ends[reached(curved, routes.ends)]
    for halvings in range(1, 1 + _MOST_HALVINGS if len(ends) else 0):
        ends = overlooked(cut_mesh(build(layout, problem.comm, ends), routes.stops), ends)
        if not len(ends):
            break
        spots = layout.around(ends, layout.spacing * 0.5**halvings, 0.5**halvings)
        layout = layout.replace(demands=layout.demands | spots)
    return layout


def outside(stops: Sequence[Condition], path: np.ndarray) -> list[np.ndarray]:
    """The stretches of a line that lie outside the stops, each with its first points within."""
    free = ~reached(stops, path)
    free |= np.append(free[1:], False) | np.append(False, free[:-1])
    pieces = np.split(np.arange(len(path)), np.flatnonzero(np.diff(free)) + 1)
    return [path[piece] for piece in pieces if free[piece[0]]]
