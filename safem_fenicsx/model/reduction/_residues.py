"""Classes of states, such as the even counts, that the reactions leave seldom or never.

A class is told by a wave exp(i θ·x) that some jumps leave unchanged. No density can show one.
"""

import numpy as np

_MOST_WAVES = 5000  # that are tried for one period


def in_class(jumps: np.ndarray, differences: np.ndarray) -> np.ndarray:
    """Which of the differences (..., d) between whole states the jumps (m, d) can add up to."""
    waves = _waves(jumps)
    kept = waves[_unseen(jumps, waves).all(axis=0)]
    return _unseen(differences, kept).all(axis=-1)


def class_count(jumps: np.ndarray) -> int:
    """The number of classes that no jump (m, d) leaves."""
    # Euclid's algorithm down each column leaves a triangular basis of the jumps' lattice. The
    # shortest row is the pivot, which keeps the numbers small, and Python's cannot overflow.
    rows, count = np.rint(jumps).astype(np.int64).astype(object), 1
    for _ in range(jumps.shape[1]):
        while len(moving := np.flatnonzero(rows[:, 0])) > 1:
            pivot = min(moving, key=lambda k: (abs(rows[k, 0]), np.abs(rows[k]).sum()))
            others = moving[moving != pivot]
            rows[others] -= rows[others, :1] // rows[pivot, 0] * rows[pivot]
        if not len(moving):
            return 1
        count *= abs(rows[moving[0], 0])
        rows = np.delete(rows, moving, axis=0)[:, 1:]
    return count


def fading_rates(jumps: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """(2, k) how fast each class is forgotten at these rates (m,), by jumps and by diffusion."""
    waves = _waves(jumps)
    phases, unseen = jumps @ waves.T, _unseen(jumps, waves)
    hidden = (unseen & (np.abs(phases) > 1)).any(axis=0) & ~unseen.all(axis=0)
    return np.array([rates @ (1 - np.cos(phases)), rates @ phases**2 / 2])[:, hidden]


def _waves(jumps: np.ndarray) -> np.ndarray:
    """(k, d) the θ, between -π and π, of each period that the jumps suggest."""
    dimension, waves = jumps.shape[1], [np.empty((0, jumps.shape[1]))]
    for period in sorted({2, class_count(jumps), *np.abs(jumps).astype(int).ravel()} - {0, 1}):
        if int(period) ** dimension <= _MOST_WAVES:
            turns = np.indices((period,) * dimension).reshape(dimension, -1).T[1:] / period
            waves.append(2 * np.pi * (turns - np.rint(turns)))
    return np.vstack(waves)


def _unseen(steps: np.ndarray, waves: np.ndarray) -> np.ndarray:
    return np.cos(steps @ waves.T) > 1 - 1e-9
