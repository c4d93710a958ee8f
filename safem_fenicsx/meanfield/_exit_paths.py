"""Paths to an exit against the drift, guessed as the straight lines of least action.

They only place the first mesh. Where the true path lies elsewhere, the mesh grows towards it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from safem_fenicsx.meanfield._action import action, minimum_action_path, resampled
from safem_fenicsx.meanfield._flow import follow
from safem_fenicsx.meanfield._noise_units import distances, from_noise_units, noise_units
from safem_fenicsx.meanfield._targets import entries, reached, towards
from safem_fenicsx.model import Condition, System

HOPELESS_ACTION = 2500.0  # its time overflows, even if the true path is far cheaper
_DETOUR = 1.6  # by this factor a straight line's action can lie above the least
_WORTH_BENDING = 5.0  # of action; less is found within the cover of the line
_STEPS_BACK, _STRIDE = 400, 0.5
_NODES = 33  # of a line
_PROBES = 400  # ends tried in each round
_ROUNDS = 3  # the first at every distance, the others near the best ends so far
_EVERY_DISTANCE = 0.1, 1e5  # in ``noise_units``: from under a molecule to 1e10
_CLOSEST = 0.02  # of the best path's length, in the later rounds
_NEWTON_STEPS = 6  # towards each surface of the region
_NEWTON_SHARE = 0.7  # of the probes take each, so that all surfaces and corners get some
_FARTHEST = 1e14  # molecules; beyond it the differences in Newton's step lose their digits
_ZOOMS = 4  # on where a line enters the region, each by the number of its steps
_MOST_PATHS = 8
_SAME_DIRECTION = 0.8  # of a path's length: the distance from a better end, within which it goes


@dataclass(frozen=True, eq=False)
class ActionPath:
    """Points (k, d), and their ``action``: about minus the logarithm of the chance to pass them."""

    points: np.ndarray
    action: float


def exit_paths(system: System, origins: np.ndarray, region: Condition) -> list[ActionPath]:
    """The best path in each direction from the origins (n, d) into the region, best first."""
    random, centres, reach = np.random.default_rng(0), origins, _EVERY_DISTANCE
    paths: list[ActionPath] = []
    for _ in range(_ROUNDS):
        paths += _paths_to(system, origins, region, _probes(system, region, centres, reach, random))
        if paths:
            paths = _best_by_direction(paths, region)
            length = distances(paths[0].points[:1], paths[0].points[-1:]).item()
            length += _EVERY_DISTANCE[0]
            centres = np.array([path.points[-1] for path in paths])
            reach = _CLOSEST * length, length
    return paths


def likely_paths(paths: Sequence[ActionPath], tol: float) -> list[ActionPath]:
    """Those that may be taken more often than a tenth of ``tol`` times the best."""
    least = min((path.action for path in paths), default=0.0)
    return [path for path in paths if path.action <= _DETOUR * least + np.log(10 / tol)]


def bent(system: System, path: ActionPath) -> ActionPath:
    """The path of least action with the same ends, if that is much cheaper, as a spiral is."""
    points = minimum_action_path(system, resampled(path.points, 2 * _NODES - 1))
    least = float(action(system, points))
    return ActionPath(points, least) if least < path.action - _WORTH_BENDING else path


def ways_back(system: System, path: ActionPath) -> list[np.ndarray]:
    """The lines (k, d) along which the drift carries the runs that give a path up.

    A boundary across those would lead the runs along itself instead, perhaps to the exit.
    """
    starts = path.points[1:-1]
    return [follow(system, start, _STEPS_BACK, stride=_STRIDE).points for start in starts]


def _lines(origins: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Points (n, k, d) from origins to ends (n, d)."""
    return np.linspace(origins, ends, _NODES, axis=1)


def _probes(
    system: System,
    region: Condition,
    centres: np.ndarray,
    reach: tuple[float, float],
    random: np.random.Generator,
) -> np.ndarray:
    """Points in the region: scattered at every distance, then led to its surfaces."""
    points = centres[random.integers(len(centres), size=_PROBES)]
    shifts = np.geomspace(*reach, _PROBES)[:, None] * random.normal(size=points.shape)
    points = np.maximum(from_noise_units(noise_units(points) + shifts), 0.0)
    for _ in range(_NEWTON_STEPS):
        for level in region.levels:
            points = np.clip(points, system.lower, np.minimum(system.upper, _FARTHEST))
            chosen = ~reached([region], points) & (random.random(_PROBES) < _NEWTON_SHARE)
            points[chosen] += (1 + 1e-6) * towards(level, points[chosen])  # just past the surface
        for normal, offset in zip(system.wall_normals, system.wall_offsets, strict=True):
            points -= np.outer(np.minimum(points @ normal + offset, 0), normal / (normal @ normal))
    points = np.clip(points, system.lower, system.upper)
    return points[system.allows(points) & reached([region], points)]


def _paths_to(
    system: System, origins: np.ndarray, region: Condition, ends: np.ndarray
) -> list[ActionPath]:
    """The lines from the nearest origin towards each end (n, d), up to where they first enter."""
    if not len(ends):
        return []
    before = origins = origins[distances(ends, origins).argmin(axis=1)]
    for _ in range(_ZOOMS):
        lines = _lines(before, ends)
        first, rows = np.clip(entries([region], lines), 1, _NODES - 1), np.arange(len(ends))
        before, ends = lines[rows, first - 1], lines[rows, first]
    lines = _lines(origins, ends)[_attainable(system, ends - origins)]
    return list(map(ActionPath, lines, action(system, lines).tolist()))


def _attainable(system: System, moves: np.ndarray) -> np.ndarray:
    """Which moves (n, d) the reactions add up to, within half a molecule.

    Noise can undo a reaction in the Fokker-Planck equation, but not in the network.
    """
    everything, jumps = np.ones(len(moves), dtype=bool), system.jumps.astype(float)
    if {*map(tuple, jumps)} == {*map(tuple, -jumps)}:
        return everything
    from scipy.optimize import nnls

    if nnls(jumps.T, -jumps.sum(axis=0))[1] <= 1e-9:  # each reaction is undone by the others
        return everything
    return np.array([nnls(jumps.T, move)[1] < 0.5 for move in moves])


def _best_by_direction(paths: list[ActionPath], region: Condition) -> list[ActionPath]:
    """The paths by rising action, less those that end near a better one, or on the same face."""
    paths = sorted(paths, key=lambda path: path.action)
    origins, ends = (np.array([path.points[i] for path in paths]) for i in (0, -1))
    lengths = np.linalg.norm(noise_units(ends) - noise_units(origins), axis=1)
    kept: list[ActionPath] = []
    left = np.ones(len(paths), dtype=bool)
    while left.any() and len(kept) < _MOST_PATHS:
        best = int(left.argmax())
        kept.append(paths[best])
        left &= distances(ends, ends[best, None])[:, 0] > _SAME_DIRECTION * lengths
        between = _lines(ends[best], ends)[:, 4:-1:8]  # the middles of the four quarters
        left &= ~region.contains(between.reshape(-1, ends.shape[1])).reshape(len(paths), -1).all(1)
        left[best] = False
    return kept
