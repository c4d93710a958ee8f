"""The square-root coordinate, in which Poisson noise has the width ½ at every count."""

import numpy as np

_OFFSET = 2.0  # keeps a step near zero from being much finer than one molecule


def noise_units(counts: np.ndarray) -> np.ndarray:
    """Counts in that coordinate."""
    return np.sqrt(np.maximum(counts + _OFFSET, 0.0))


def from_noise_units(places: np.ndarray) -> np.ndarray:
    """The inverse of ``noise_units``."""
    return np.maximum(places, 0.0) ** 2 - _OFFSET


def distances(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """(n, k) in ``noise_units``, between counts (n, d) and counts (k, d)."""
    squares = np.zeros((len(points), len(others)))
    for ours, theirs in zip(noise_units(points).T, noise_units(others).T, strict=True):
        squares += np.square(ours[:, None] - theirs)
    return np.sqrt(squares)
