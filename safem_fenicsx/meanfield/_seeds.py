"""Points spread over every scale of copy number within the walls, to start searches from."""

import numpy as np

from safem_fenicsx.meanfield._walls import bounding_box, middle, slack
from safem_fenicsx.model import System

_FARTHEST = 1e9  # molecules along an open axis, or 100 times the largest count known
_NEAREST = 0.3  # molecules from a wall, below which scales are not told apart
_SHALLOWEST = 1e-4  # of the way to the middle: how close to an oblique wall seeds come
# The roots of x^(d + 1) = x + 1. Multiples of their powers leave no large gaps in d dimensions.
_GOLDEN_RATIOS = (1.6180339887498949, 1.3247179572447460, 1.2207440846057595)


def wide_seeds(system: System, known: np.ndarray, count: int) -> np.ndarray:
    """Seeds evenly spread in the logarithm of the distance from the walls, to far beyond the known.

    Args:
        system: The network.
        known: Points (..., d) that the search must reach in any case.
        count: How many seeds (count, d) to give.
    """
    low, high = bounding_box(system)
    bounded = high < _FARTHEST
    high = np.minimum(high, max(_FARTHEST, 100 * known.max(), 100 * low.max()))
    u = _unit_cube(count, system.dimension)
    distances = _NEAREST * ((1 + (high - low) / _NEAREST) ** u - 1)
    # Between two walls, the far one and the middle need as close a look as the near one.
    turn = bounded * (np.arange(count)[:, None] // 3 ** (np.arange(system.dimension) % 3) % 3)
    seeds = np.choose(turn, [low + distances, high - distances, low + u * (high - low)])
    return _within_walls(system, seeds)


def seeds_around(system: System, points: np.ndarray, count: int) -> np.ndarray:
    """Seeds (count, d): half up to ten times beyond the points (n, d), and half among them."""
    low, high = points.min(axis=0) + 1, points.max(axis=0) + 1
    u = _unit_cube(count // 2, system.dimension)
    beyond = low / 10 * (100 * high / low) ** u
    among = 0.7 * low + u * (1.4 * high - 0.7 * low)  # a margin gives a lone point some width
    return _within_walls(system, np.vstack([beyond, among]) - 1)


def askew(dimension: int) -> np.ndarray:
    """A direction (d,) that no symmetry between species preserves."""
    return 1 / (1 + np.arange(dimension) / 4)


def _unit_cube(count: int, dimension: int) -> np.ndarray:
    """Points (count, d) that fill it evenly, and are the same in every call."""
    if dimension > len(_GOLDEN_RATIOS):  # a regular sequence this short would lie on a few lines
        return np.random.default_rng(0).random((count, dimension))
    steps = _GOLDEN_RATIOS[dimension - 1] ** -np.arange(1.0, dimension + 1)
    return (0.5 + np.arange(count)[:, None] * steps) % 1


def _within_walls(system: System, seeds: np.ndarray) -> np.ndarray:
    """Draw each seed that is outside towards the middle, to some depth within the walls."""
    seeds = np.clip(seeds, *bounding_box(system))
    if not len(system.wall_offsets):
        return seeds
    # An axis that no oblique wall involves keeps its scale.
    aims = np.where(system.wall_normals.any(axis=0), middle(system), seeds)
    gaps, room = slack(system, seeds), slack(system, aims)
    with np.errstate(divide="ignore", invalid="ignore"):
        reach = np.where(gaps < 0, np.maximum(room, 0) / (np.maximum(room, 0) - gaps), 1.0)
    depth = _SHALLOWEST ** (np.arange(len(seeds)) * 2**0.5 % 1) / 2
    pulled = aims + (reach.min(axis=1) * (1 - depth))[:, None] * (seeds - aims)
    return np.where((gaps < 0).any(axis=1, keepdims=True), pulled, seeds)
