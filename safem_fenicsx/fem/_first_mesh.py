"""The first finite elements of a problem, placed by what its short runs have shown."""

from collections.abc import Sequence

import numpy as np

from safem_fenicsx._arrays import thinned
from safem_fenicsx.discretisation import Exits, Problem, Routes
from safem_fenicsx.fem._elements import FiniteElements
from safem_fenicsx.fem._exits import cut_mesh, overlooked
from safem_fenicsx.meanfield import reached
from safem_fenicsx.meshing import Layout, Preview, build, ellipsoids, evenly, place, stretch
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
) -> FiniteElements:
    """Elements for the long run, with room round some lines (k, d) too.

    With ``density_alone`` nothing else is asked for, so the error may be told from a coarser mesh.
    """
    layout, settings = with_room(preview.layout, lines), problem.settings
    compares_meshes = density_alone and settings.degree == 1 and not settings.adapt
    return FiniteElements(problem, layout, preview.wells, compares_meshes=compares_meshes)


def elements_along(
    problem: Problem, routes: Routes, exits: Exits, attached_to: np.ndarray
) -> FiniteElements:
    """Elements for runs that end, in the parts of the mesh that hold points (n, d). Collective."""
    return FiniteElements(
        problem, _noticing(problem, cover_of(problem, routes), routes), attached_to, exits
    )


def with_room(layout: Layout, lines: Sequence[np.ndarray]) -> Layout:
    """The layout that covers some lines (k, d) too."""
    for line in lines:
        room = ellipsoids(line, 2 * layout.spacing, graded=layout.graded)
        layout = layout.replace(cover=layout.cover | room)
    return layout


def cover_of(problem: Problem, routes: Routes) -> Layout:
    """Small cells at the wells and along the paths. Along runs, backward solutions are smooth."""
    system, settings, runs = problem.system, problem.settings, routes.runs
    graded = settings.grading == "sqrt"
    pieces = tuple(piece for path in routes.paths for piece in outside(routes.stops, path))
    points = routes.settled[~reached(routes.stops, routes.settled)]
    if len(points) < _FEWEST_SAMPLES:
        points = np.vstack([points, *runs, *pieces])
    extremes = points.min(axis=0), points.max(axis=0)
    aim = problem.tol / (_WIDER if system.dimension == 1 else 1)
    layout = place(system, points, extremes, pieces, settings, aim)
    if not runs:
        return layout
    visited = np.vstack(runs)
    middle = visited.mean(axis=0)
    noise = np.full(len(middle), 0.5) if graded else np.sqrt(middle + 1)  # Poisson's, stretched
    if not (pieces or len(routes.settled)) and settings.H is None and system.dimension > 1:
        # Only the drift's own scale needs resolving, and a wide mesh keeps its boundary harmless.
        spacing = np.maximum(layout.spacing, np.ptp(stretch(visited, graded), axis=0) / _ACROSS)
        layout = layout.replace(spacing=spacing, demands=ellipsoids(visited[:0], spacing))
        noise = np.maximum(noise, spacing / 3)
    trail = np.vstack([evenly(run, 2 * noise, graded) for run in runs])
    trail = np.vstack([thinned(trail, _LONGEST_TRAIL), evenly(runs[0], noise, graded)])
    return layout.replace(cover=layout.cover | ellipsoids(trail, 2 * noise, graded=graded))


def _noticing(problem: Problem, layout: Layout, routes: Routes) -> Layout:
    """The layout, refined at those of the routes' ends whose exit would slip between vertices."""
    curved = [condition for condition in routes.stops if not condition.flat]
    ends = routes.ends[reached(curved, routes.ends)]
    for halvings in range(1, 1 + _MOST_HALVINGS if len(ends) else 0):
        ends = overlooked(cut_mesh(build(layout, problem.comm, ends), routes.stops), ends)
        if not len(ends):
            break
        spots = ellipsoids(ends, layout.spacing * 0.5**halvings, 0.5**halvings, layout.graded)
        layout = layout.replace(demands=layout.demands | spots)
    return layout


def outside(stops: Sequence[Condition], path: np.ndarray) -> list[np.ndarray]:
    """The stretches of a line that lie outside the stops, each with its first points within."""
    free = ~reached(stops, path)
    free |= np.append(free[1:], False) | np.append(False, free[:-1])
    pieces = np.split(np.arange(len(path)), np.flatnonzero(np.diff(free)) + 1)
    return [path[piece] for piece in pieces if free[piece[0]]]
