"""Marginals of any kind of function: sums over whole counts, and integrals over the rest.

A whole count stands for the half molecule on either side, so the value there is its probability.
"""

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np

from safem_fenicsx.fields._counts import CountField, States, grouped, nearest_counts
from safem_fenicsx.fields._field import Field
from safem_fenicsx.fields._kinds import AnyField
from safem_fenicsx.fields._layers import LayeredField
from safem_fenicsx.fields._sections import marginal_at

_KEPT = 8  # marginals of one function whose sums are remembered
_ZERO = 1e-9  # an entry of a matrix of small fractions that is only rounding

Reader = Callable[[np.ndarray], np.ndarray]


class Marginals:
    """The marginals of a real function, which may be signed. They are linear in it."""

    def __init__(self, field: AnyField) -> None:
        self._field = field
        self._readers: dict[bytes, Reader] = {}

    def __call__(self, matrix: np.ndarray, offset: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The density (n,) of ``matrix @ x + offset`` at points (n, k). The matrix has rank k."""
        field, key = self._field, matrix.tobytes() + offset.tobytes()
        if isinstance(field, Field):
            return marginal_at(field, matrix, offset, points)
        if (reader := self._readers.get(key)) is None:
            if isinstance(field, CountField):
                reader = count_marginal(field, matrix, offset)
            else:
                reader = _layered_marginal(field, matrix, offset)
            self._readers = dict([*self._readers.items(), (key, reader)][-_KEPT:])
        return reader(points)


def count_marginal(field: CountField, matrix: np.ndarray, offset: np.ndarray) -> CountField:
    """The sums by the whole counts nearest to ``matrix @ x + offset``."""
    if np.array_equal(matrix, np.eye(matrix.shape[1])) and not offset.any():
        return field
    read = matrix.any(axis=0)
    states, group = grouped(nearest_counts(field.states.counts[:, read] @ matrix.T[read] + offset))
    return CountField(states, np.bincount(group, field.integrals())[:, None])


def parted_rows(matrix: np.ndarray, discrete: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Part ``y = matrix @ x`` into what has a density and what is counted.

    Returns:
        Which entries (k,) of y vary freely in one discrete state; and for each of the others a row
        (k,) whose product with y is the same throughout such a state. That is a unit row for a
        discrete species, and "total less free" for two species that differ by a discrete one.
    """
    real, free = matrix[:, ~discrete], np.zeros(len(matrix), dtype=bool)
    if not real.any():
        return free, np.eye(len(matrix))
    rank = int(np.linalg.matrix_rank(real, tol=_ZERO))
    choices = map(list, itertools.combinations(np.flatnonzero(real.any(axis=1)), rank))
    volumes = [(np.linalg.det(real[rows] @ real[rows].T), rows) for rows in choices]
    # The others are whole multiples of the rows of least volume, if of any.
    free[min(pair for pair in volumes if pair[0] > _ZERO**2)[1]] = True
    ties = np.eye(len(matrix))[~free]
    ties[:, free] = -np.round(real[~free] @ np.linalg.pinv(real[free]), 12)
    return free, ties


def _layered_marginal(field: LayeredField, matrix: np.ndarray, offset: np.ndarray) -> Reader:
    free, ties = parted_rows(matrix, field.discrete)
    if not free.any():
        return count_marginal(field.counted(), matrix[:, field.discrete], offset)
    origins = field.states.counts @ matrix[:, field.discrete].T + offset
    tied, tie = grouped(nearest_counts(origins @ ties.T))
    # Layers that these species cannot tell apart are summed once and for all.
    kinds, kind = np.unique(np.column_stack([tie, origins[:, free]]), axis=0, return_inverse=True)
    sums = field.sums(kind.ravel())
    slopes = np.ascontiguousarray(matrix[free][:, ~field.discrete])
    return functools.partial(_sum_of_layers, field, sums, kinds, slopes, free, ties, tied)


def _sum_of_layers(
    field: LayeredField,
    sums: np.ndarray,
    kinds: np.ndarray,
    slopes: np.ndarray,
    free: np.ndarray,
    ties: np.ndarray,
    tied: States,
    points: np.ndarray,
) -> np.ndarray:
    """Each row of ``kinds`` holds a sum's number among ``tied``, and its offsets."""
    values, finite = np.zeros(len(points)), np.flatnonzero(np.isfinite(points).all(axis=1))
    tie = tied.find(points[finite] @ ties.T)
    order = np.argsort(tie, kind="stable")
    starts = np.searchsorted(tie[order], np.arange(len(tied) + 1))
    for nodal, (number, *shift) in zip(sums, kinds, strict=True):
        own = finite[order[starts[int(number)] : starts[int(number) + 1]]]
        if not len(own):
            continue
        layer, counts = Field(field.mesh, field.degree, nodal), points[own][:, free]
        if len(slopes) < field.mesh.dimension:
            values[own] += marginal_at(layer, slopes, np.array(shift), counts)
            continue
        cells, reference = field.in_mesh((counts - shift) @ np.linalg.inv(slopes).T)
        inside, volume = cells >= 0, math.fabs(np.linalg.det(slopes))
        values[own[inside]] += layer.in_cells(cells[inside], reference[inside]) / volume
    return values
