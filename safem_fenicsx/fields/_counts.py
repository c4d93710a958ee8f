"""Functions of whole counts: a finite set of states, and a value at each."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from safem_fenicsx._pickling import Picklable
from safem_fenicsx.fields._field import blocks
from safem_fenicsx.model import Condition

_FARTHEST = 2.0**62  # a count beyond this is no state, and would overflow
_WHOLE = 1e-9  # molecules from a whole count that are only rounding
_DENSE = 4  # times as many places in a box as states: it is then quicker to mark than to sort


def keys_of(counts: np.ndarray) -> np.ndarray:
    """A 64-bit number (...) for each whole state (..., d).

    It is linear, so a jump adds the same to every key. Of n states, two share a key with a chance
    of about n / 2^60, however many species there are.
    """
    counts = np.asarray(counts, dtype=np.int64)
    return counts.view(np.uint64) @ _multipliers(counts.shape[-1])


def nearest_counts(points: np.ndarray) -> np.ndarray:
    """The nearest integers. A half goes up, so that all stand for like intervals."""
    return np.floor(points + 0.5).astype(np.int64)


def shared_out(
    points: np.ndarray, whole: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points (n, d) shared between the whole counts on either side, so that the mean is kept.

    That is done along some axes (d,), or along all. Returns the row (k,) that each new point
    (k, d) comes from, those points, and their shares (k,).
    """
    rows, points, shares = np.arange(len(points)), points.astype(float), np.ones(len(points))
    for axis in range(points.shape[1]) if whole is None else np.flatnonzero(whole):
        below = np.floor(points[:, axis] + _WHOLE)
        part = np.where(points[:, axis] - below > _WHOLE, points[:, axis] - below, 0.0)
        points[:, axis], split = below, np.flatnonzero(part)
        points = np.vstack([points, points[split] + np.eye(points.shape[1])[axis]])
        shares = np.append(shares * (1 - part), (shares * part)[split])
        rows = np.append(rows, rows[split])
    return rows, points, shares


@functools.cache
def _multipliers(dimension: int) -> np.ndarray:
    return np.random.default_rng(0).integers(2**64, size=dimension, dtype=np.uint64) | np.uint64(1)


@dataclass(frozen=True, eq=False)
class States(Picklable):
    """Distinct whole states.

    Attributes:
        counts: (n, d) integers.
    """

    counts: np.ndarray

    @classmethod
    def among(cls, points: np.ndarray) -> "States":
        """Those nearest to some points (k, d), in lexicographic order."""
        counts = points if points.dtype.kind == "i" else np.rint(points)
        counts = counts.astype(np.int64, copy=False)
        counts = counts[np.unique(keys_of(counts), return_index=True)[1]]
        return cls(counts[np.lexsort(counts.T[::-1])] if counts.shape[1] else counts)

    def __len__(self) -> int:
        return len(self.counts)

    def find(self, points: np.ndarray) -> np.ndarray:
        """(k,) the state at the whole counts nearest to each point (k, d), or -1."""
        if points.dtype.kind == "i":
            return self._with_keys(keys_of(points))
        finite = (np.abs(points) < _FARTHEST).all(axis=-1)
        nearest = nearest_counts(np.where(finite[..., None], points, 0.0))
        return np.where(finite, self._with_keys(keys_of(nearest)), -1)

    def after(self, jump: np.ndarray) -> np.ndarray:
        """(n,) the state to which a jump (d,) takes each, or -1."""
        keys, order = self._sorted
        targets = np.empty(len(order), dtype=np.int64)
        targets[order] = self._with_keys(keys + keys_of(np.rint(jump)[None]))  # in order, so quick
        return targets

    def within(self, region: Condition) -> np.ndarray:
        """(n,) which of them meet a condition."""
        parts = blocks(len(self), self.counts.shape[1])
        return np.concatenate([region.contains(self.counts[part].astype(float)) for part in parts])

    @functools.cached_property
    def _sorted(self) -> tuple[np.ndarray, np.ndarray]:
        keys = keys_of(self.counts)
        order = np.argsort(keys)
        return keys[order], order

    def _with_keys(self, wanted: np.ndarray) -> np.ndarray:
        keys, order = self._sorted
        if not len(keys):
            return np.full(wanted.shape, -1)
        places = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        return np.where(keys[places] == wanted, order[places], -1)


def grouped(counts: np.ndarray) -> tuple[States, np.ndarray]:
    """The distinct ones among whole states (n, d), and which of those each is (n,)."""
    lower = counts.min(axis=0)
    shape = (counts.max(axis=0) - lower + 1).tolist()
    if shape and math.prod(shape) <= _DENSE * len(counts):
        places = np.ravel_multi_index(tuple((counts - lower).T), shape)
        taken = np.bincount(places) > 0
        distinct = np.column_stack(np.unravel_index(np.flatnonzero(taken), shape)) + lower
        return States(distinct), (np.cumsum(taken) - 1)[places]
    _, first, group = np.unique(keys_of(counts), return_index=True, return_inverse=True)
    return States(counts[first]), group


@dataclass(frozen=True, eq=False)
class CountField(Picklable):
    """A function on a lattice, whose cells are its states.

    Attributes:
        states: The n states.
        values: (n, nodes). The first column is the function. Any others belong to the stages of
            bursts, which take no time and hold no probability.
    """

    states: States
    values: np.ndarray

    def __call__(self, points: np.ndarray, outside: float = 0.0) -> np.ndarray:
        """Values (k,) at the whole counts nearest to points (k, d)."""
        found = self.states.find(points)
        return np.where(found >= 0, self.values[found, 0], outside)

    def with_values(self, values: np.ndarray) -> "CountField":
        """Another function of the same states."""
        return CountField(self.states, values)

    def integrals(self) -> np.ndarray:
        """(n,) the value at each state."""
        return self.values[:, 0]

    def absolute_integrals(self) -> np.ndarray:
        """(n,) its absolute value."""
        return np.abs(self.values[:, 0])

    def normalised(self) -> "CountField":
        """The multiple whose sum is 1."""
        return self.with_values(self.values / self.integrals().sum())

    def cut_off(self) -> "CountField":
        """The distribution that is left without negative values, and without the stages."""
        return self.with_values(np.maximum(self.values[:, :1], 0.0)).normalised()

    def mapped(self, matrix: np.ndarray, offset: np.ndarray) -> "CountField":
        """The distribution of ``matrix @ x + offset``, which must take whole counts too."""
        if np.array_equal(matrix, np.eye(len(matrix))) and not offset.any():
            return self
        counts = np.rint(self.states.counts @ matrix.T + offset).astype(np.int64)
        return CountField(States(counts), self.values)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean (d,) and covariance (d, d) of the function, scaled to sum 1."""
        weights = self.integrals() / self.integrals().sum()
        origin = self.states.counts[weights.argmax()]  # so that a certain count stays exact
        centred = np.subtract(self.states.counts, origin, dtype=float)
        shift = weights @ centred
        centred -= shift
        return origin + shift, (centred.T * weights) @ centred
