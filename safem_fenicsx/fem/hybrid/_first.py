"""The first hybrid discretisation of a problem: a mesh, and the states that get a layer of it."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from safem_fenicsx._arrays import thinned
from safem_fenicsx._parallel import on_root
from safem_fenicsx.discretisation import Exits, Problem, Routes
from safem_fenicsx.fem._first_mesh import cover_of, outside, with_room
from safem_fenicsx.fem.hybrid._elements import HybridElements
from safem_fenicsx.fem.hybrid._frozen import counted_box, mesh_problem
from safem_fenicsx.fem.hybrid._moves import Moves
from safem_fenicsx.fem.hybrid._rim import Rim
from safem_fenicsx.fem.hybrid._size import FEWEST_CELLS, Size
from safem_fenicsx.fem.solvers._policy import most_cuboids
from safem_fenicsx.fields import States
from safem_fenicsx.meanfield import distances, reached
from safem_fenicsx.meshing import (
    Layout,
    Preview,
    build,
    islands,
    nearest_vertices,
    with_layout,
)
from safem_fenicsx.model import in_class

_ISLANDERS = 64  # samples that show the islands of a first mesh
_RIM = 3e-3  # of the tolerance: the probability that the first layers aim to leave out
# By dimension, how far under the tolerance the first mesh aims. A layer is narrower than the sum
# of all, which the samples show, and a counted species makes long tails.
_FINER = {1: 100.0, 2: 3.0, 3: 1.0}


def hybrid_around(
    problem: Problem, preview: Preview, lines: Sequence[np.ndarray] = ()
) -> HybridElements:
    """Layers for the long run, with room round some lines (k, d) too. Collective."""
    counted, real = problem.counted, ~problem.counted
    on_mesh = mesh_problem(problem, preview.points[:, counted].mean(axis=0))
    seen = dataclasses.replace(
        preview,
        points=preview.points[:, real],
        extremes=(preview.extremes[0][real], preview.extremes[1][real]),
        paths=tuple(path[:, real] for path in preview.paths),
        wells=preview.wells[:, real],
    )
    aim = problem.tol / _FINER[on_mesh.system.dimension]
    layout = with_layout(seen, on_mesh.system, on_mesh.settings, aim, problem.comm).layout
    layout = with_room(layout, [line[:, real] for line in lines])
    layout = _in_one_piece(problem, layout, seen.points, seen.wells)
    ways = _along(problem, [*preview.paths, *lines, *preview.wells[:, None]])
    states = first_states(problem, preview.points, ways, problem.tol)
    return HybridElements(_solved_directly(problem), layout, states, preview.wells)


def hybrid_along(
    problem: Problem, routes: Routes, exits: Exits, attached_to: np.ndarray
) -> HybridElements:
    """Layers for runs that end, as far as they are joined to some points (n, d). Collective."""
    real, settled = ~problem.counted, routes.settled[~reached(routes.stops, routes.settled)]
    pieces = [piece for path in routes.paths for piece in outside(routes.stops, path)]
    ways = _along(problem, [*routes.runs, *pieces, *routes.ends[:, None], *attached_to[:, None]])
    points = settled if len(settled) else ways
    seen = Routes(
        (),
        routes.wells[:, real],
        settled[:, real],
        [run[:, real] for run in routes.runs],
        [piece[:, real] for piece in pieces],
        routes.ends[:, real],
    )
    layout = cover_of(mesh_problem(problem, points[:, ~real].mean(axis=0)), seen)
    if len(settled) and len(seen.wells):
        layout = _in_one_piece(problem, layout, seen.settled, seen.wells)
    start = routes.runs[0][:1] if len(routes.runs) else None
    states = first_states(problem, points, ways, problem.tol, exits=exits, starts=start)
    first = HybridElements(_solved_directly(problem), layout, states, attached_to, exits)
    return first.sharpened() if len(layout.spacing) == 1 and problem.settings.H is None else first


def first_states(
    problem: Problem,
    points: np.ndarray,
    ways: np.ndarray,
    tol: float,
    *,
    exits: Exits | None = None,
    starts: np.ndarray | None = None,
    times: Sequence[float] = (0.0,),
) -> States:
    """The states of samples (n, d) and of points (k, d) on the ways, and enough around them.

    Only those are kept that runs reach from the ``starts`` (j, d), or else go round in. Collective.
    """
    counted, moves = problem.counted, Moves.of(problem.system, problem.counted)
    origin = problem.system.initial if starts is None else starts[0]

    def choose() -> States:
        everywhere = np.vstack([points, ways, origin[None][:0] if starts is None else starts])
        counts = States.among(everywhere[:, counted]).counts
        counts = counts[
            moves.allows(counts) & in_class(moves.basis, counts - np.rint(origin[counted]))
        ]
        given = origin[None] if starts is None and not len(counts) else starts
        states = States.among(counts if given is None else np.vstack([counts, given[:, counted]]))
        Size.of(problem, moves, states).require_room(FEWEST_CELLS[moves.jumps.shape[1]])
        sampled, passed = (_shares(states, each[:, counted]) for each in (points, ways))
        masses = sampled + (passed > 0) / max(np.count_nonzero(passed), 1)
        places = _mean_places(states, everywhere[:, counted], everywhere[:, ~counted])
        rim = Rim.around(moves, states, everywhere[:, ~counted], exits, times)
        if starts is None:
            roots = rim.heaviest_class(sampled)
        else:
            roots = np.isin(np.arange(len(states)), states.find(starts[:, counted]))
        flows = rim.flows(masses, places)
        beyond = np.clip((flows * rim.stays(places)).sum(), tol, 1.0)
        return rim.grown(flows, places, _RIM * tol / beyond, counted_box(problem), roots)

    return on_root(problem.comm, choose)


def _solved_directly(problem: Problem) -> Problem:
    """The problem with the only solver that layers have, which its result then records."""
    return dataclasses.replace(problem, settings=problem.settings.replace(solver="direct"))


def _in_one_piece(
    problem: Problem, layout: Layout, points: np.ndarray, wells: np.ndarray
) -> Layout:
    """The layout, with a way to the nearest well (w, e) from each island of the samples (n, e).

    Under a slow promoter the runs stay at the levels of its states, with the mean field between.
    """
    points = thinned(points, _ISLANDERS)
    mesh = build(layout, problem.comm, points, most_cuboids(problem, 1, points.shape[1])).simplices
    labels, first = np.unique(islands(mesh)[nearest_vertices(mesh, points)], return_index=True)
    if len(labels) == 1:
        return layout
    nearest = wells[distances(points[first], wells).argmin(axis=1)]
    lines = np.stack([points[first], nearest], axis=1)
    return with_room(layout, list(lines))


def _along(problem: Problem, lines: Sequence[np.ndarray]) -> np.ndarray:
    """Points (n, d) along some lines (k, d), less than a molecule of any counted species apart."""
    found = []
    for line in lines:
        steps = np.abs(np.diff(line[:, problem.counted], axis=0)).max(axis=1, initial=0.0)
        ends = np.append(0.0, np.cumsum(np.floor(2 * steps) + 1))
        found.append(np.transpose([np.interp(np.arange(ends[-1] + 1), ends, x) for x in line.T]))
    return np.vstack(found)


def _shares(states: States, counts: np.ndarray) -> np.ndarray:
    """(S,) the share of some counts (n, k) that each state has."""
    return np.bincount(states.find(counts) + 1, minlength=len(states) + 1)[1:] / max(len(counts), 1)


def _mean_places(states: States, counts: np.ndarray, places: np.ndarray) -> np.ndarray:
    """(S, e) the mean of the places (n, e) whose counts (n, k) are each state's; or of all."""
    layers, size = states.find(counts) + 1, len(states) + 1
    sums = np.transpose([np.bincount(layers, x, size)[1:] for x in places.T])
    number = np.bincount(layers, minlength=size)[1:, None]
    return np.where(number > 0, sums / np.maximum(number, 1), places.mean(axis=0))
