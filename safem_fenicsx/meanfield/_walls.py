"""The region within a system's walls: its extent, its middle, and points moved into it.

Nothing here lists the region's corners, of which there are 2^d or more.
"""

import functools

import numpy as np

from safem_fenicsx.model import System

ROUNDING = 1e-9  # molecules by which a state may lie beyond a wall
_PASSES = 20  # to narrow the box; only walls that meet at a sharp angle need more than a few
_SMALL_TOTAL = 30  # molecules
_LEAST_ROOM = 0.01  # molecules from the walls; a point is left where it is if there is less


@functools.lru_cache(maxsize=4)
def planes(system: System) -> tuple[np.ndarray, np.ndarray]:
    """``System.walls``, kept for the searches that ask at every step."""
    return system.walls


@functools.lru_cache(maxsize=4)
def has_switch(system: System) -> bool:
    """Whether a small conserved total, as of a promoter or an enzyme, has company."""
    confined = system.upper - system.lower < _SMALL_TOTAL
    confined &= ~np.isin(system.coordinates, system.walled)
    return bool(confined.any() and not confined.all())


def slack(system: System, points: np.ndarray) -> np.ndarray:
    """How far points (..., d) are inside each wall, (..., w)."""
    normals, offsets = planes(system)
    return points @ normals.T + offsets


@functools.lru_cache(maxsize=4)
def bounding_box(system: System) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest counts (d,) within the walls, or a little more room than that."""
    low, high = system.lower.astype(float), system.upper.astype(float)
    for _ in range(_PASSES):
        least, most = _implied_bounds(system, low, high)
        if (least <= low).all() and (most >= high).all():
            break
        low, high = np.maximum(low, least), np.minimum(high, most)
    return low, high


@functools.lru_cache(maxsize=4)
def needed_walls(system: System) -> frozenset[int]:
    """The numbers of the walls, less the bounds on one count that an oblique wall implies."""
    least, most = _implied_bounds(system, system.lower, system.upper)
    upper = (system.upper < most - ROUNDING)[np.isfinite(system.upper)]
    needed = [*(system.lower > least + ROUNDING), *upper, *[True] * len(system.wall_offsets)]
    return frozenset(np.flatnonzero(needed).tolist())


def _implied_bounds(
    system: System, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What the oblique walls leave to each count (d,), if the others keep to these bounds."""
    least, most = np.full(len(low), -np.inf), np.full(len(low), np.inf)
    for normal, offset in zip(system.wall_normals, system.wall_offsets, strict=True):
        (axes,) = np.nonzero(normal)
        terms = normal[axes] * np.where(normal > 0, high, low)[axes]
        others = np.where(np.eye(len(axes), dtype=bool), 0.0, terms).sum(axis=1)
        limits, rising = -(offset + others) / normal[axes], normal[axes] > 0
        least[axes[rising]] = np.maximum(least[axes], limits)[rising]
        most[axes[~rising]] = np.minimum(most[axes], limits)[~rising]
    return least, most


@functools.lru_cache(maxsize=4)
def middle(system: System) -> np.ndarray:
    """A point (d,) well inside, found by halving chords. An open chord gives no middle."""
    point = inward(system, system.initial.astype(float), 1.0)
    # In a sharp corner every axis may be blocked, but the reactions lead out of it.
    directions = np.vstack([np.unique(system.jumps, axis=0), np.eye(system.dimension)])
    for direction in np.tile(directions, (3, 1)):
        slopes, gaps = planes(system)[0] @ direction, np.maximum(slack(system, point), 0.0)
        ahead, behind = slopes < -ROUNDING, slopes > ROUNDING
        if ahead.any() and behind.any():
            ends = [(gaps[side] / np.abs(slopes[side])).min() for side in (ahead, behind)]
            point = point + (ends[0] - ends[1]) / 2 * direction
    return inward(system, point, 1.0)


def inward(system: System, point: np.ndarray, distance: float) -> np.ndarray:
    """A point nearby that is ``distance`` molecules from every wall, if there is room."""
    normals, offsets = (part[sorted(needed_walls(system))] for part in planes(system))
    moved, held = point.copy(), np.zeros(len(offsets), dtype=bool)
    for _ in range(len(offsets) + 1):
        lacks = distance - (normals @ moved + offsets)
        if lacks.max() < 0.01 * distance:
            return moved
        # The walls that were too near stay at the distance, or a sharp corner would take for ever.
        held[lacks.argmax()] = True
        moved += np.linalg.lstsq(normals[held], lacks[held], rcond=None)[0]
    return inward(system, point, distance / 4) if distance > _LEAST_ROOM else point


def whole_states(system: System, points: np.ndarray) -> np.ndarray:
    """The nearest whole numbers of molecules within the walls, for points (n, d)."""
    states = np.round(points) + 0.0
    for i in np.flatnonzero((slack(system, states) < -ROUNDING).any(axis=1)):
        states[i] = _stepped_inside(system, states[i], points[i])
    return states


def _stepped_inside(system: System, state: np.ndarray, point: np.ndarray) -> np.ndarray:
    """Change one count or two at a time, to pass the walls least and then to stay nearest."""
    unit = np.eye(system.dimension)
    steps = np.vstack([0 * unit[0], unit, -unit])
    for _ in range(2 * system.dimension):  # rounding errs by under a molecule on each axis
        passed = planes(system)[0][slack(system, state) < -ROUNDING]
        back = steps[(steps @ passed.T > 0).any(axis=1)]
        if not len(back):
            break
        near = state + (back[:, None] + steps).reshape(-1, system.dimension)
        excess = np.maximum(-slack(system, near) - ROUNDING, 0.0).sum(axis=1)
        state = near[np.lexsort([np.linalg.norm(near - point, axis=1), excess])[0]]
    return state
