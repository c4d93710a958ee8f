"""Classes of states, such as the even counts, that the reactions leave seldom or never.

A class is told by a wave exp(i θ·x) that some jumps leave unchanged. No density can show one.
"""

import functools
import math

import numpy as np

_MOST_WAVES = 5000  # that are tried for one period


def in_class(jumps: np.ndarray, differences: np.ndarray) -> np.ndarray:
    """Which of the differences (..., d) between whole states the jumps (m, d) can add up to."""
    return ~remainders(jumps, differences).any(axis=-1)


def remainders(jumps: np.ndarray, differences: np.ndarray) -> np.ndarray:
    """What is left (..., d) of whole differences (..., d) once all possible jumps are taken off."""
    basis, left = _triangular_basis(jumps), np.rint(differences).astype(np.int64)
    if (np.diag(basis) == 1).all():
        return np.zeros_like(left)
    for axis, row in enumerate(basis):
        if row[axis]:
            left = left - left[..., axis, None] // row[axis] * row
    return left


def class_count(jumps: np.ndarray) -> int:
    """The number of classes that no jump (m, d) leaves; 1 if the jumps do not span the space."""
    return math.prod(np.diag(_triangular_basis(jumps)).tolist()) or 1


def _triangular_basis(jumps: np.ndarray) -> np.ndarray:
    """(d, d) rows that add up to the same as the jumps, with zeros below the diagonal."""
    return _basis_of(np.rint(jumps).astype(np.int64).tobytes(), jumps.shape[1])


@functools.lru_cache(maxsize=8)
def _basis_of(jumps: bytes, dimension: int) -> np.ndarray:
    # Euclid's algorithm down each column. The shortest row is the pivot, which keeps the numbers
    # small, and Python's cannot overflow.
    rows = np.frombuffer(jumps, dtype=np.int64).reshape(-1, dimension).astype(object)
    basis = np.zeros((dimension, dimension), dtype=object)
    for axis in range(dimension):
        while len(moving := np.flatnonzero(rows[:, axis])) > 1:
            pivot = min(moving, key=lambda k: (abs(rows[k, axis]), np.abs(rows[k]).sum()))
            others = moving[moving != pivot]
            rows[others] -= rows[others, axis, None] // rows[pivot, axis] * rows[pivot]
        if len(moving):
            basis[axis] = rows[moving[0]] * np.sign(rows[moving[0], axis])
            rows = np.delete(rows, moving, axis=0)
    for axis in np.flatnonzero(np.diag(basis)):  # so that no entry outgrows its column's pivot
        basis[:axis] -= basis[:axis, axis, None] // basis[axis, axis] * basis[axis]
    return basis.astype(np.int64)


def fading_rates(
    jumps: np.ndarray, rates: np.ndarray, continuous: np.ndarray | bool = True
) -> np.ndarray:
    """(2, k) how fast each class is forgotten at these rates (m,), by jumps and by diffusion.

    Those are left out that can be told without the ``continuous`` coordinates (d,).
    """
    waves = _waves(jumps)
    phases, unseen = jumps @ waves.T, _unseen(jumps, waves)
    hidden = (unseen & (np.abs(phases) > 1)).any(axis=0) & ~unseen.all(axis=0)
    for counted in phases.T[~(waves * continuous).any(axis=1)]:
        hidden &= (np.cos(phases - counted[:, None]) < 1 - 1e-9).any(axis=0)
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
