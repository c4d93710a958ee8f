"""Where runs go before they end: the wells, the way from the start, and the ways out."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np
import scipy.spatial

from safem_fenicsx._arrays import thinned
from safem_fenicsx._errors import UnboundedGrowthError
from safem_fenicsx._progress import stage
from safem_fenicsx.analysis._splits import Glimpse
from safem_fenicsx.discretisation import Problem, Routes
from safem_fenicsx.meanfield import (
    HOPELESS_ACTION,
    AbsorbingSet,
    ActionPath,
    Attractor,
    PhasePortrait,
    bent,
    entries,
    exit_paths,
    likely_paths,
    noise_units,
    reached,
    ways_back,
    without_rare_loops,
)
from safem_fenicsx.meshing import CHECKED_SAMPLES, height, sample
from safem_fenicsx.model import Condition, check_laws
from safem_fenicsx.sampling import ensemble

# The runs from the start: how many, the stops in each stage, and the stages, between which the
# interval is fitted to their pace.
_RUNS, _STOPS, _MOST_STAGES = 160, 8, 120
_JOINED = 0.3  # in noise units: a run this near to a sample of the wells has nothing more to show
_GENTLE = 12.0  # the action up to which a way is left to the error estimate to refine
_ORIGINS = 200  # points of a cycle from which ways out are tried


def as_condition(states: AbsorbingSet) -> Condition:
    """Absorbing states as an exit."""
    walls = zip(states.normals, states.offsets - states.depth, strict=True)
    levels = tuple(functools.partial(height, normal, offset) for normal, offset in walls)
    return Condition(levels, lambda signs: (signs <= 0).all(axis=1), flat=True)


def thickened(condition: Condition) -> Condition:
    """The condition, with an equality made to hold for half a molecule on either side."""
    if not condition.equated:
        return condition
    levels = tuple(functools.partial(_with_step, level) for level in condition.levels)
    return dataclasses.replace(condition, levels=levels, flat=False)


def _with_step(level: Callable[[np.ndarray], np.ndarray], points: np.ndarray) -> np.ndarray:
    return np.where(level(np.rint(points)) == 0, 0.0, level(points))


def glimpse_of(routes: Routes) -> Glimpse:
    """All that the routes visit, for choosing what to count."""
    return Glimpse(np.vstack([routes.settled, *routes.runs, *routes.paths]), routes.wells)


def plan_routes(
    problem: Problem,
    portrait: PhasePortrait,
    exits: Sequence[Condition],
    *,
    start: np.ndarray | None = None,
    settled: np.ndarray | None = None,
    wanted: ActionPath | None = None,
) -> Routes:
    """Sample the wells, and find the likely ways out of them. Collective.

    Args:
        problem: The problem.
        portrait: Its attractors.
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
        check_laws(system, thinned(visited, CHECKED_SAMPLES))
    with stage("placement"):
        ways = [] if wanted is None else [wanted]
        for attractor in living:
            origins = outside_points(exits, attractor)
            found = [way for condition in exits for way in exit_paths(system, origins, condition)]
            ways += likely_paths(found, problem.tol)
        paths: list[np.ndarray] = []
        gentle: list[np.ndarray] = []
        returns: list[np.ndarray] = []
        for way in ways:
            if system.dimension > 1 and _GENTLE < way.action < HOPELESS_ACTION:
                way, straight = bent(system, way), way
                returns += [] if way is straight else ways_back(system, way)
            if way.action < HOPELESS_ACTION:
                steep = way.action > _GENTLE or system.dimension == 1
                (paths if steep else gentle).append(way.points)
        if living:
            paths += without_rare_loops(system, portrait).paths
        if living and start is not None:
            # A few runs may fall back over a saddle, and then stay for very long.
            lines = np.linspace(start, portrait.steady_states[~portrait.stable], 33, axis=1)
            paths += list(lines[entries(exits, lines) == lines.shape[1]]) if len(lines) else []
    arrivals = [run[-1] for run in runs if reached(exits, run[-1:])[0]]
    ends = np.reshape([way.points[-1] for way in ways] + arrivals, (-1, system.dimension))
    return Routes(exits, wells, settled, runs + gentle + returns, paths, ends, returns)


def outside_points(exits: Sequence[Condition], attractor: Attractor) -> np.ndarray:
    """Some points (k, d) of an attractor that lie in no exit."""
    points = attractor.points[~reached(exits, attractor.points)]
    return thinned(points, _ORIGINS)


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
    states, sampler = np.tile(start, (_RUNS, 1)), "tau" if problem.counted.any() else "langevin"
    rates = np.abs(system.drift(start)) / np.sqrt(start + 1)
    interval = 0.02 / max((rates + np.diag(system.diffusion(start)) / (start + 1)).max(), 1e-200)
    for count in range(_MOST_STAGES):
        times = interval * np.arange(1, _STOPS + 1)
        seed = problem.seed + count
        later = ensemble(system, states, times, sampler=sampler, seed=seed, comm=problem.comm)
        steps = np.concatenate([states[:, None], later], axis=1)
        ends = entries(exits, steps)
        for run, line, end in zip(active, steps, ends, strict=True):
            lines[run] += list(line[1 : end + 1])
        going = (ends > _STOPS) & (wells.query(noise_units(steps[:, -1]))[0] > _JOINED)
        going &= system.propensities(steps[:, -1]).any(axis=1)  # or the intervals would run away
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
