"""Ways to an exit against the drift, guessed as the straight lines of least action.

They only place the first mesh. Where the true way bends, the mesh grows towards it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.optimize
import scipy.spatial

from safem_fenicsx.meanfield._noise_units import noise_units
from safem_fenicsx.meanfield._targets import entries, reached, towards
from safem_fenicsx.model import Condition, System

_PROBES = 400
HOPELESS_ACTION = 2500.0  # an action whose time overflows, even if the true way is far cheaper
_ALONG = np.linspace(0.0, 1.0, 33)


@dataclass(frozen=True, eq=False)
class ActionPath:
    """A line of points (k, d), in counts.

    ``action`` is about minus the logarithm of the chance to take it.
    """

    points: np.ndarray
    action: float


def exit_paths(system: System, origins: np.ndarray, region: Condition) -> list[ActionPath]:
    """The best way from any of the origins (n, d) in each direction, best first."""
    random, ways = np.random.default_rng(0), []
    centres, reach = origins, (0.1, 1e5)
    for _ in range(3):
        ways += _ways_to(system, origins, region, _probes(system, region, centres, reach, random))
        ways = _distinct(ways, region)
        if not ways:
            continue
        length = (
            np.linalg.norm(noise_units(ways[0].points[-1]) - noise_units(ways[0].points[0])) + 0.1
        )
        centres, reach = np.array([way.points[-1] for way in ways]), (0.02 * length, length)
    return ways


def likely_paths(ways: Sequence[ActionPath], tol: float) -> list[ActionPath]:
    """The ways that may matter. A straight line's action can be well above the true one."""
    least = min((way.action for way in ways), default=0.0)
    return [way for way in ways if way.action <= 1.6 * least + np.log(10 / tol)]


def line_between(origin: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Points (..., k, d) from origins to ends (..., d)."""
    return origin[..., None, :] + _ALONG[:, None] * (end - origin)[..., None, :]


def _probes(
    system: System,
    region: Condition,
    centres: np.ndarray,
    reach: tuple[float, float],
    random: np.random.Generator,
) -> np.ndarray:
    """Points in the region: scattered at every distance, then led to its surfaces."""
    points = centres[random.integers(len(centres), size=_PROBES)]
    distances = np.geomspace(*reach, _PROBES)[:, None] * random.normal(size=points.shape)
    points = np.maximum(np.sqrt(points + 1) + distances, 1.0) ** 2 - 1
    for _ in range(6):
        for level in region.levels:
            points = np.clip(points, system.lower, np.minimum(system.upper, 1e14))
            chosen = ~reached([region], points) & (random.random(_PROBES) < 0.7)
            points[chosen] += (1 + 1e-6) * towards(level, points[chosen])
        for normal, offset in zip(system.wall_normals, system.wall_offsets, strict=True):
            points -= np.outer(np.minimum(points @ normal + offset, 0), normal / (normal @ normal))
    points = np.clip(points, system.lower, system.upper)
    return points[system.allows(points) & reached([region], points)]


def _ways_to(
    system: System, origins: np.ndarray, region: Condition, ends: np.ndarray
) -> list[ActionPath]:
    if not len(ends):
        return []
    origins = origins[scipy.spatial.KDTree(noise_units(origins)).query(noise_units(ends))[1]]
    before = origins
    for _ in range(4):  # to where each line first enters
        lines = line_between(before, ends)
        first, rows = np.clip(entries([region], lines), 1, len(_ALONG) - 1), np.arange(len(ends))
        before, ends = lines[rows, first - 1], lines[rows, first]
    lines = line_between(origins, ends)
    actions = _actions(system, lines)
    ways = [ActionPath(lines[i], float(actions[i])) for i in np.argsort(actions, kind="stable")]
    # Noise can undo a reaction in the Fokker-Planck equation, but not in the network.
    jumps = system.jumps.T.astype(float)
    if scipy.optimize.nnls(jumps, -jumps.sum(axis=1))[1] > 1e-9:
        ways = [
            way
            for way in ways
            if scipy.optimize.nnls(jumps, way.points[-1] - way.points[0])[1] < 0.5
        ]
    return ways


def _actions(system: System, lines: np.ndarray) -> np.ndarray:
    """(n,) the Freidlin-Wentzell action of lines (n, k, d), each taken at its best speed."""
    middles, steps = (lines[:, 1:] + lines[:, :-1]) / 2, np.diff(lines, axis=1)
    noise = np.nan_to_num(2 * system.diffusion(middles))
    floor = 1e-9 * np.diagonal(noise, axis1=2, axis2=3) + 1e-100
    metric = np.linalg.inv(noise + floor[..., None] * np.eye(system.dimension))
    drift = np.nan_to_num(system.drift(middles))

    def product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.einsum("nki,nkij,nkj->nk", a, metric, b)

    along = np.sqrt(np.abs(product(steps, steps) * product(drift, drift)))
    return np.nan_to_num((along - product(steps, drift)).sum(axis=1), nan=np.inf)


def _distinct(ways: list[ActionPath], region: Condition) -> list[ActionPath]:
    """The ways by rising action, less those that end near a better one, or on the same face."""
    if not ways:
        return ways
    ways = sorted(ways, key=lambda way: way.action)
    ends, origins = (noise_units(np.array([w.points[n] for w in ways])) for n in (-1, 0))
    kept: list[ActionPath] = []
    left = np.ones(len(ways), dtype=bool)
    while left.any() and len(kept) < 8:
        best = int(left.argmax())
        kept.append(ways[best])
        gaps = np.linalg.norm(ends - ends[best], axis=1)
        left &= gaps > 0.8 * np.linalg.norm(ends - origins, axis=1)
        between = line_between(ways[best].points[-1], np.array([way.points[-1] for way in ways]))[
            :, 4:-1:8
        ]
        left &= ~region.contains(between.reshape(-1, ends.shape[1])).reshape(len(ways), -1).all(1)
        left[best] = False
    return kept
