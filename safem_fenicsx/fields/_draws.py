"""Independent draws from a piecewise polynomial density."""

import functools
import itertools
import math

import numpy as np

from safem_fenicsx.fields._field import BLOCK, Field, lagrange
from safem_fenicsx.fields._moments import positions

_SPARE, _FEWEST = 1.1, 16  # tries beyond the expected need, so that one round mostly does


def draw(field: Field, count: int, generator: np.random.Generator) -> np.ndarray:
    """Points (count, d) from the positive part of the field."""
    return draw_with_cells(field, count, generator)[1]


def draw_with_cells(
    field: Field, count: int, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The cells (count,) of such points, and the points. They are exact, by rejection.

    A polynomial on a simplex never exceeds its largest Bernstein coefficient.
    """
    dimension = field.mesh.dimension
    bounds = np.maximum((field.values @ _to_bernstein(dimension, field.degree).T).max(axis=1), 0.0)
    cumulative = np.cumsum(bounds * field.mesh.volumes)
    tries_each = cumulative[-1] / field.integrals().sum()
    owners, found, missing = [np.empty(0, dtype=np.int64)], [np.empty((0, dimension))], count
    while missing > 0:
        tries = min(int(_SPARE * tries_each * missing) + _FEWEST, BLOCK)
        cells = np.searchsorted(cumulative, generator.random(tries) * cumulative[-1], side="right")
        reference = generator.dirichlet(np.ones(dimension + 1), tries)[:, 1:]
        kept = generator.random(tries) * bounds[cells] < field.in_cells(cells, reference)
        owners.append(cells[kept])
        found.append(positions(field, cells[kept], reference[kept]))
        missing -= len(found[-1])
    return np.concatenate(owners)[:count], np.concatenate(found)[:count]


@functools.cache
def _to_bernstein(dimension: int, degree: int) -> np.ndarray:
    """The matrix from nodal values to Bernstein coefficients."""
    rows = itertools.product(range(degree + 1), repeat=dimension + 1)
    powers = [row for row in rows if sum(row) == degree]
    factors = [math.factorial(degree) / math.prod(map(math.factorial, row)) for row in powers]
    nodes = lagrange(dimension, degree).points
    barycentric = np.column_stack([1 - nodes.sum(axis=1), nodes])
    return np.linalg.inv((barycentric[:, None, :] ** np.array(powers)).prod(axis=2) * factors)
