"""Where points and lines meet the conditions that end a run."""

from collections.abc import Callable, Sequence

import numpy as np

from safem_fenicsx.meanfield._noise_units import noise_units
from safem_fenicsx.model import Condition

_NUDGE = 1e-4  # of the noise, for a slope: above rounding up to 1e14 molecules


def entries(exits: Sequence[Condition], lines: np.ndarray) -> np.ndarray:
    """(n,) the first of the k points of each line (n, k, d) that has reached an exit, or else k."""
    count, length, dimension = lines.shape
    inside = np.zeros((count, length + 1), dtype=bool)
    inside[:, -1] = True
    for region in exits:
        signs = region.signs(lines.reshape(-1, dimension)).reshape(count, length, -1)
        # A step may pass right through a thin exit.
        crossing = np.where(signs * np.concatenate([signs[:, :1], signs[:, :-1]], 1) < 0, 0, signs)
        for sides in (signs, crossing):
            inside[:, :-1] |= region.holds(sides.reshape(count * length, -1)).reshape(count, length)
    return inside.argmax(axis=1)


def reached(exits: Sequence[Condition], points: np.ndarray) -> np.ndarray:
    """Which of the points (n, d) lie in an exit."""
    return entries(exits, points[:, None]) == 0 if len(points) else np.zeros(0, dtype=bool)


def towards(level: Callable[[np.ndarray], np.ndarray], points: np.ndarray) -> np.ndarray:
    """Newton's step (n, d) from each point to the surface, shortest in units of the noise."""
    scale, values = noise_units(points), level(points)
    nudges = _NUDGE * scale[:, None] * np.eye(points.shape[1])[None]
    slopes = (
        np.column_stack([level(points + n) - values for n in nudges.transpose(1, 0, 2)]) / _NUDGE
    )
    with np.errstate(all="ignore"):
        steps = -(values / np.square(slopes).sum(axis=1))[:, None] * slopes * scale
    return np.nan_to_num(steps, posinf=0.0, neginf=0.0)
