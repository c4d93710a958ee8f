"""The method of Levenberg and Marquardt, from many starts at once, in ``noise_units``.

SciPy's takes one start at a time and a singular value decomposition for each step.
"""

from collections.abc import Callable

import numpy as np

_STEPS = 60
_BOLDER, _WARIER = 0.3, 4.0  # factors on the damping after a step that gains, and one that fails
_DAMPINGS = 1e-9, 1e9  # from Gauss and Newton's step, kept solvable, to none


def least_squares(
    residuals: Callable[[np.ndarray], np.ndarray],
    slopes: Callable[[np.ndarray, np.ndarray], np.ndarray],
    places: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    *,
    gain: float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """Local minima (n, p) of the sum of squares, and the length (n,) of the last step to each.

    Args:
        residuals: (n, r) at places (n, p).
        slopes: Their derivatives (n, r, p), from the places and the residuals there.
        places: (n, p) positive starts, within the bounds.
        bounds: The least and the greatest values (p,).
        gain: Stop once a step lowers every sum by a smaller share than this.
    """
    unit, damping = np.eye(places.shape[1]), np.ones(len(places))
    here, moved = residuals(places), np.zeros(len(places))
    J = slopes(places, here)
    for _ in range(_STEPS):
        descent = -(here[:, None] @ J)[:, 0]
        free = np.where(descent < 0, places > bounds[0], places < bounds[1])
        square = J.transpose(0, 2, 1) @ J * free[:, None] * free[:, :, None]
        square += (damping[:, None, None] * square + 1e-100) * unit
        step = np.linalg.solve(square, (descent * free)[..., None])[..., 0]
        trial = np.clip(places + step.clip(-places / 2, places), *bounds)
        there = residuals(trial)
        old, new = np.square(here).sum(axis=1), np.square(there).sum(axis=1)
        better = new < old
        moved = np.linalg.norm(trial - places, axis=1) * better
        places = np.where(better[:, None], trial, places)
        here = np.where(better[:, None], there, here)
        if (better & (new > (1 - gain) * old)).all():
            break
        damping = np.clip(damping * np.where(better, _BOLDER, _WARIER), *_DAMPINGS)
        J = slopes(places, here) if better.any() else J
    return places, moved
