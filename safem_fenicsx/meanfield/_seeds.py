"""Points spread over every scale of copy number within the walls, to start searches from."""

import itertools

import numpy as np

from safem_fenicsx.model import System


def corners(system: System, known: np.ndarray) -> np.ndarray:
    """The vertices (n, d) of the allowed region, cut off far beyond the known points."""
    d, limit = system.dimension, max(1e9, 100 * known.max(), 100 * system.lower.max())
    normals = np.vstack([system.walls[0], -np.eye(d)])
    offsets = np.concatenate([system.walls[1], np.full(d, limit)])
    groups = np.array(list(itertools.combinations(range(len(normals)), d)))
    groups = groups[np.abs(np.linalg.det(normals[groups])) > 1e-9]
    points = np.linalg.solve(normals[groups], -offsets[groups, None])[..., 0]
    rounding = 1e-12 * (1 + np.abs(points).max(axis=1, keepdims=True))
    return points[(points @ normals.T + offsets >= -rounding).all(axis=1)]


def wide_seeds(system: System, known: np.ndarray, count: int) -> np.ndarray:
    """Seeds at all distances from the walls, evenly spread in the logarithm of the distance."""
    vertices = corners(system, known)
    low, high = vertices.min(axis=0), vertices.max(axis=0)
    u = _sequence(count, len(low))
    seeds = low + 0.3 * (1 + (high - low) / 0.3) ** u - 0.3
    # Between two walls, the far one and the middle need as close a look as the near one.
    bounded, turn = high < 1e9, np.arange(count)[:, None] // 3 ** np.arange(len(low)) % 3
    seeds = np.where(bounded & (turn == 1), high - (seeds - low), seeds)
    seeds = np.where(bounded & (turn == 2), low + u * (high - low), seeds)
    return _within_walls(system, seeds, vertices)


def seeds_around(system: System, points: np.ndarray, count: int) -> np.ndarray:
    """Seeds among the given points (n, d), and up to ten times beyond them."""
    low, high = points.min(axis=0) + 1, points.max(axis=0) + 1
    u = _sequence(count // 2, len(low))
    beyond = low / 10 * (100 * high / low) ** u
    among = 0.7 * low + u * (1.4 * high - 0.7 * low)
    return _within_walls(system, np.vstack([beyond, among]) - 1, corners(system, points))


def inward(system: System, point: np.ndarray, distance: float) -> np.ndarray:
    """A point nearby that is ``distance`` molecules from every wall, if there is room."""
    normals = system.walls[0]
    moved = point.copy()
    for _ in range(20):
        gaps = slack(system, moved)
        w = np.argmin(gaps)
        if gaps[w] > 0.99 * distance:
            return moved
        moved += (distance - gaps[w]) * normals[w] / (normals[w] @ normals[w])
    return inward(system, point, distance / 4) if distance > 0.01 else point


def _sequence(count: int, dimension: int) -> np.ndarray:
    """Points of the unit cube with no large gaps: multiples of the generalised golden ratio."""
    ratio = (1.6180339887498949, 1.3247179572447460, 1.2207440846057595)[dimension - 1]
    return (0.5 + np.arange(count)[:, None] * ratio ** -np.arange(1.0, dimension + 1)) % 1


def _within_walls(system: System, seeds: np.ndarray, vertices: np.ndarray) -> np.ndarray:
    """Draw each seed that is outside towards the middle, to some depth within the walls."""
    seeds = np.clip(seeds, vertices.min(axis=0), vertices.max(axis=0))
    # The middle of an open region is absurdly far out, so aim for that of its near corners.
    near = vertices[vertices.max(axis=1) < 1e9]
    middle = inward(system, (near if len(near) else vertices).mean(axis=0), 1.0)
    gaps, room = slack(system, seeds), slack(system, middle)
    with np.errstate(divide="ignore", invalid="ignore"):
        reach = np.where(gaps < 0, room / (room - gaps), 1.0).min(axis=1)
    depth = 1e-4 ** (np.arange(len(seeds)) * 2**0.5 % 1) / 2
    pulled = middle + (reach * (1 - depth))[:, None] * (seeds - middle)
    return np.where((gaps < 0).any(axis=1, keepdims=True), pulled, seeds)


def whole_states(system: System, points: np.ndarray) -> np.ndarray:
    """The nearest whole numbers of molecules within the walls, for points (n, d)."""
    states, d = np.round(points) + 0.0, points.shape[1]
    for i in np.flatnonzero((slack(system, states) < -1e-9).any(axis=1)):
        near = states[i] + np.indices((5,) * d).reshape(d, -1).T - 2
        outside = (slack(system, near) < -1e-9).any(axis=1)
        states[i] = near[np.argmin(np.linalg.norm(near - points[i], axis=1) + 1e3 * outside)]
    return states


def slack(system: System, points: np.ndarray) -> np.ndarray:
    """How far points (..., d) are inside each wall, (..., w)."""
    normals, offsets = system.walls
    return points @ normals.T + offsets
