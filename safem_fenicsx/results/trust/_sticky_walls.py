"""Walls that the network leaves very seldom, as a lost population waits for an immigrant.

A diffusion hardly stays there longer for it, so its density can miss most of the probability.
"""

import functools
import itertools

import numpy as np

from safem_fenicsx.meanfield import exit_paths
from safem_fenicsx.meshing import MOST_AXES, height
from safem_fenicsx.model import Condition, System

_STICKY = 20.0  # the odds of a wall against the counts beside it, from which they are looked into
_BENT = 0.9  # of the action is counted in several species, where the best way may be missed
_ROUNDING = 1e-9  # molecules


def stuck_share(
    system: System, mean: np.ndarray, covariance: np.ndarray, among: np.ndarray | None = None
) -> tuple[float, int]:
    """About the most probability that such a wall or corner holds, and one of its walls.

    It looks at all the walls, or ``among`` some (w,).
    """
    walls = range(len(system.walls[1])) if among is None else np.flatnonzero(among).tolist()
    sizes = range(1, min(system.dimension, MOST_AXES) + 1)
    corners = (list(some) for size in sizes for some in itertools.combinations(walls, size))
    return max((_share(system, corner, mean, covariance), corner[0]) for corner in corners)


def _share(system: System, corner: list[int], mean: np.ndarray, covariance: np.ndarray) -> float:
    """From the action of the way to the counts beside it, and the flows between it and those."""
    normals, offsets = (part[corner] for part in system.walls)
    moves, gaps = system.jumps @ normals.T, normals @ mean + offsets
    steps = np.where(np.abs(moves) > _ROUNDING, np.abs(moves), np.inf).min(axis=0)
    if not (gaps > steps).all() or np.linalg.matrix_rank(normals) < len(corner):
        return 0.0
    inwards = np.linalg.pinv(normals).T
    on = np.round(mean - gaps @ inwards, 9)
    if not system.allows(on):
        return 0.0
    points = np.vstack([mean, on, on + steps[:, None] * inwards]).clip(0)
    rates = np.nan_to_num(system.propensities(points), posinf=0.0)
    leaving = rates[1, (moves > _ROUNDING).any(axis=1)].sum()
    arriving = rates[2:][moves.T < -_ROUNDING].sum()
    if not 0 < _STICKY * leaving < arriving:
        return 0.0
    planes = zip(normals, offsets - steps, strict=True)
    levels = tuple(functools.partial(height, normal, offset) for normal, offset in planes)
    ways = exit_paths(system, mean[None], Condition(levels, lambda s: (s <= 0).all(axis=1), True))
    # A density is higher where the noise is weaker, and the bulk spreads over many counts.
    noise, across = rates @ moves.sum(axis=1) ** 2, normals.sum(axis=0)
    width = np.sqrt(2 * np.pi * across @ covariance @ across + 1)
    factor = max(noise[0] / width / max(noise[2:].mean(), arriving), 1.0)
    action = ways[0].action * (_BENT if system.dimension > 1 else 1) if ways else np.inf
    logs = np.log(factor * arriving) - np.log(leaving) - action
    return float(np.exp(-np.logaddexp(0, -logs)))
