"""The first mesh of a problem with exits: it covers the wells, the runs and the ways out."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.optimize
import scipy.spatial

from safem_fenicsx._errors import UnboundedGrowthError
from safem_fenicsx._progress import stage
from safem_fenicsx.discretisation._problem import Problem
from safem_fenicsx.fem._exits import cut_mesh, overlooked
from safem_fenicsx.meanfield import (
    HOPELESS_ACTION,
    ActionPath,
    Attractor,
    PhasePortrait,
    entries,
    exit_paths,
    likely_paths,
    noise_units,
    reached,
)
from safem_fenicsx.meshing import Layout, build, ellipsoids, evenly, place, sample, stretch
from safem_fenicsx.model import Condition, check_laws
from safem_fenicsx.sampling import ensemble

_RUNS, _STOPS, _MOST_STAGES = 160, 8, 120
_GENTLE = 12.0  # the action up to which a way is left to the error estimate to refine
_ACROSS = 8  # root cuboids along a way that the drift alone takes


@dataclass(frozen=True, eq=False)
class Routes:
    """What is known of a problem with exits before it is solved.

    Attributes:
        layout: The first mesh.
        wells: (w, d) those outside the exits.
    """

    layout: Layout
    wells: np.ndarray


def plan_routes(
    problem: Problem,
    portrait: PhasePortrait,
    exits: Sequence[Condition],
    *,
    start: np.ndarray | None = None,
    settled: np.ndarray | None = None,
    wanted: ActionPath | None = None,
) -> Routes:
    """Cover the wells and the likely ways out of them. Collective.

    Args:
        problem: The problem.
        portrait: Its survey.
        exits: Where runs end.
        start: (d,) a state whose runs are covered too.
        settled: (n, d) samples of the wells; by default they are taken here.
        wanted: A way to cover, however unlikely it is.
    """
    system = problem.system
    living = [a for a in portrait.living if not reached(exits, a.points).all()]
    wells = np.reshape(
        [a.points[reached(exits, a.points).argmin()] for a in living], (-1, system.dimension)
    )
    runs: list[np.ndarray] = []
    with stage("sampling"):
        if settled is None:
            settled = _settled_samples(problem, portrait) if living else wells
        if start is not None:
            runs = _approach(problem, start, exits, settled)
        visited = np.vstack([settled, *runs])
        check_laws(system, visited[:: 1 + len(visited) // 20_000])
    with stage("placement"):
        ways = [] if wanted is None else [wanted]
        for attractor in living:
            origins = outside_points(exits, attractor)
            found = [way for region in exits for way in exit_paths(system, origins, region)]
            ways += likely_paths(found, problem.tol)
        paths: list[np.ndarray] = []
        gentle: list[np.ndarray] = []
        for way in ways:
            if way.action < HOPELESS_ACTION:
                steep = way.action > _GENTLE or system.dimension == 1
                (paths if steep else gentle).append(way.points)
        if living:
            paths += portrait.paths
        if living and start is not None:
            # A few runs may fall back over a saddle, and then stay for very long.
            lines = np.linspace(start, portrait.steady_states[~portrait.stable], 33, axis=1)
            paths += list(lines[entries(exits, lines) == lines.shape[1]]) if len(lines) else []
        layout = _cover(problem, exits, settled, runs + gentle, paths)
    arrivals = [run[-1] for run in runs if reached(exits, run[-1:])[0]]
    ends = np.reshape([way.points[-1] for way in ways] + arrivals, (-1, system.dimension))
    with stage("placement"):
        return Routes(_noticing(problem, layout, exits, ends), wells)


def outside_points(exits: Sequence[Condition], attractor: Attractor) -> np.ndarray:
    """Some points (k, d) of an attractor that lie in no exit."""
    points = attractor.points[~reached(exits, attractor.points)]
    return points[:: 1 + len(points) // 200]


def _settled_samples(problem: Problem, portrait: PhasePortrait) -> np.ndarray:
    """Samples (n, d) of the wells, whether or not the runs can die out or escape. Collective."""
    calm = dataclasses.replace(portrait, unbounded=(), escapes=False)
    try:
        return sample(
            problem.system, calm, problem.settings, problem.seed, problem.comm, survive=True
        )[1]
    except UnboundedGrowthError:  # from a shallow well; the mesh's growth will find its width
        wells = np.repeat([attractor.well for attractor in portrait.living], 500, axis=0)
        points = wells + np.sqrt(wells + 1) * np.random.default_rng(0).normal(size=wells.shape)
        return points[problem.system.allows(points)]


def _approach(
    problem: Problem, start: np.ndarray, exits: Sequence[Condition], settled: np.ndarray
) -> list[np.ndarray]:
    """Runs (k, d) from the start, until they exit or join the settled samples. Collective."""
    system = problem.system
    wells = scipy.spatial.KDTree(noise_units(settled))
    lines, active = [[start] for _ in range(_RUNS)], np.arange(_RUNS)
    states = np.tile(start, (_RUNS, 1))
    rates = np.abs(system.drift(start)) / np.sqrt(start + 1)
    interval = 0.02 / max((rates + np.diag(system.diffusion(start)) / (start + 1)).max(), 1e-200)
    for count in range(_MOST_STAGES):
        times = interval * np.arange(1, _STOPS + 1)
        seed = problem.seed + count
        later = ensemble(system, states, times, sampler="langevin", seed=seed, comm=problem.comm)
        steps = np.concatenate([states[:, None], later], axis=1)
        ends = entries(exits, steps)
        for run, line, end in zip(active, steps, ends, strict=True):
            lines[run] += list(line[1 : end + 1])
        going = (ends > _STOPS) & (wells.query(noise_units(steps[:, -1]))[0] > 0.3)
        active, states, units = active[going], steps[going, -1], noise_units(steps[going])
        if not len(active) or states.max() > 1e13:
            break
        # Steps of about one standard deviation, or of a few per cent where that is longer.
        moves = np.linalg.norm(np.diff(units, axis=1) / (0.5 + 0.03 * units[:, 1:]), axis=2)
        interval *= np.clip(1 / max(np.quantile(moves, 0.9), 1e-9), 0.25, 2.5)
    if len(active) and states.max() > 1e3 * (start.max() + settled.max(initial=0) + 1e3):
        name = system.coordinates[states.max(axis=0).argmax()]
        raise UnboundedGrowthError(
            f"In some runs {name} grows without bound, and the target is never reached. End such "
            f"runs with before='{name} >= ...', or set an upper wall with walls=."
        )
    return [np.array(line) for line in lines]


def _cover(
    problem: Problem,
    exits: Sequence[Condition],
    settled: np.ndarray,
    runs: Sequence[np.ndarray],
    paths: Sequence[np.ndarray],
) -> Layout:
    """The first layout.

    Args:
        problem: The problem.
        exits: Nothing within them needs a mesh.
        settled: (n, d) samples of the wells.
        runs: Lines (k, d) that need cover but no small cells. Along the drift, backward solutions
            are smooth.
        paths: Lines (k, d) far against the drift.
    """
    system, graded = problem.system, problem.settings.grading == "sqrt"
    pieces = tuple(piece for path in paths for piece in _outside(exits, path))
    points = settled[~reached(exits, settled)]
    if len(points) < 200:
        points = np.vstack([points, *runs, *pieces])
    extremes = points.min(axis=0), points.max(axis=0)
    # In one dimension cells cost nothing, and a wide mesh answers for more starts.
    aim = problem.tol / (300 if system.dimension == 1 else 1)
    layout = place(system, points, extremes, pieces, problem.settings, aim)
    if not runs:
        return layout
    visited = np.vstack(runs)
    middle = visited.mean(axis=0)
    noise = np.full(len(middle), 0.5) if graded else np.sqrt(middle + 1)
    if not (pieces or len(settled)) and problem.settings.H is None and system.dimension > 1:
        # Only the drift's own scale needs resolving, and a wide mesh keeps its walls harmless.
        spacing = np.maximum(layout.spacing, np.ptp(stretch(visited, graded), axis=0) / _ACROSS)
        layout = layout.replace(spacing=spacing, demands=ellipsoids(visited[:0], spacing))
        noise = np.maximum(noise, spacing / 3)
    trail = np.vstack([evenly(run, 2 * noise, graded) for run in runs])
    trail = np.vstack([trail[:: 1 + len(trail) // 40_000], evenly(runs[0], noise, graded)])
    return layout.replace(cover=layout.cover | ellipsoids(trail, 2 * noise, graded=graded))


def _noticing(
    problem: Problem, layout: Layout, exits: Sequence[Condition], ends: np.ndarray
) -> Layout:
    """The layout, refined at those of the ends (n, d) whose exit would slip between vertices."""
    curved = [region for region in exits if not region.flat]
    ends = ends[reached(curved, ends)]
    for halvings in range(1, 13 if len(ends) else 0):
        ends = overlooked(cut_mesh(build(layout, problem.comm, ends), exits), ends)
        if not len(ends):
            break
        spots = ellipsoids(ends, layout.spacing * 0.5**halvings, 0.5**halvings, layout.graded)
        layout = layout.replace(demands=layout.demands | spots)
    return layout


def _outside(exits: Sequence[Condition], path: np.ndarray) -> list[np.ndarray]:
    """The stretches of a line that lie outside the exits, each with its first points within."""
    free = ~reached(exits, path)
    free |= np.append(free[1:], False) | np.append(False, free[:-1])
    pieces = np.split(np.arange(len(path)), np.flatnonzero(np.diff(free)) + 1)
    return [path[piece] for piece in pieces if free[piece[0]]]
