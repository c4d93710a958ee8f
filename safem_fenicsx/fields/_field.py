"""A piecewise polynomial as plain arrays, whole on every rank, so that reading it never waits."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import basix
import numpy as np

from safem_fenicsx._pickling import Picklable
from safem_fenicsx.meshing import Simplices, locator

CELL_TYPES = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}
BLOCK = 1 << 19  # points handled at once, which bounds the memory of temporary arrays


@functools.cache
def lagrange(dimension: int, degree: int) -> basix.finite_element.FiniteElement:
    """The reference element. Its ``points`` are the nodes."""
    return basix.create_element(
        basix.ElementFamily.P, CELL_TYPES[dimension], degree, basix.LagrangeVariant.gll_warped
    )


def basis(dimension: int, degree: int, reference: np.ndarray) -> np.ndarray:
    """Values (q, nodes) of the basis functions at points (q, d) of the reference simplex."""
    if not len(reference):  # Basix 0.9 would end the process
        return np.empty((0, lagrange(dimension, degree).dim))
    return lagrange(dimension, degree).tabulate(0, np.ascontiguousarray(reference))[0, :, :, 0]


@functools.cache
def quadrature(dimension: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Reference points (q, d), and positive weights (q,) of sum 1, exact to the given degree."""
    points, weights = basix.make_quadrature(CELL_TYPES[dimension], degree)
    if np.min(weights) < 0:  # some rules on tetrahedra, which would spoil the integral of |f|
        return quadrature(dimension, degree + 1)
    return np.asarray(points), np.asarray(weights) * math.factorial(dimension)


@functools.cache
def basis_means(dimension: int, degree: int) -> np.ndarray:
    """(nodes,) the mean of each basis function over its cell."""
    points, weights = quadrature(dimension, degree)
    return weights @ basis(dimension, degree, points)


def blocks(count: int, points_each: int) -> Iterator[slice]:
    """Slices of ``count`` cells, small enough to evaluate at once."""
    step = max(1, BLOCK // points_each)
    return (slice(start, start + step) for start in range(0, count, step))


@dataclass(frozen=True, eq=False)
class Field(Picklable):
    """A Lagrange finite-element function.

    Attributes:
        mesh: Its cells.
        degree: Its polynomial degree.
        values: (cells, nodes), at the nodes of ``lagrange`` in each cell.
    """

    mesh: Simplices
    degree: int
    values: np.ndarray

    @functools.cached_property
    def locate(self) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
        """The mesh's ``locator``."""
        return locator(self.mesh)

    def __call__(self, points: np.ndarray, outside: float = 0.0) -> np.ndarray:
        """Values (n,) at points (n, d)."""
        cells, reference = self.locate(points)
        values = np.full(len(points), outside, dtype=self.values.dtype)
        inside = cells >= 0
        values[inside] = self.in_cells(cells[inside], reference[inside])
        return values

    def in_cells(self, cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """Values (n,), each in its own cell (n,) at its own reference point (n, d)."""
        values = np.empty(len(cells), dtype=self.values.dtype)
        for part in blocks(len(cells), 16):
            shapes = basis(self.mesh.dimension, self.degree, reference[part])
            values[part] = np.einsum("nk,nk->n", shapes, self.values[cells[part]])
        return values

    def at(self, reference: np.ndarray, cells: slice | np.ndarray = slice(None)) -> np.ndarray:
        """Values (cells, q) at the same reference points (q, d) of every cell."""
        return self.values[cells] @ basis(self.mesh.dimension, self.degree, reference).T

    def part(self, cells: slice | np.ndarray) -> "Field":
        """The function on these cells alone."""
        mesh = Simplices(self.mesh.vertices, self.mesh.cells[cells])
        whole = len(mesh.cells) == len(self.values)  # then its volumes and locator are at hand
        return self if whole else Field(mesh, self.degree, self.values[cells])

    def with_values(self, values: np.ndarray) -> "Field":
        """Another function of the same space."""
        return Field(self.mesh, self.degree, values)

    def of_degree(self, degree: int) -> "Field":
        """The interpolant of another degree, which is the same function if that is no lower."""
        return Field(self.mesh, degree, self.at(lagrange(self.mesh.dimension, degree).points))

    def mapped(self, matrix: np.ndarray, offset: np.ndarray) -> "Field":
        """The density of ``matrix @ x + offset``, on cells that are still positively oriented."""
        dimension, scale = len(matrix), np.linalg.det(matrix)
        if np.array_equal(matrix, np.eye(dimension)) and not offset.any():
            return self
        cells, values = self.mesh.cells, self.values
        if scale < 0:  # swap each cell's first two vertices
            nodes = lagrange(dimension, self.degree).points
            cells = cells[:, [1, 0, *range(2, dimension + 1)]]
            values = self.at(np.column_stack([1 - nodes.sum(axis=1), nodes[:, 1:]]))
        mesh = Simplices(self.mesh.vertices @ matrix.T + offset, np.ascontiguousarray(cells))
        return Field(mesh, self.degree, values / abs(scale))

    def integrals(self) -> np.ndarray:
        """(cells,) the integral over each cell."""
        return (self.values @ basis_means(self.mesh.dimension, self.degree)) * self.mesh.volumes

    def absolute_integrals(self) -> np.ndarray:
        """(cells,) the integral of the absolute value over each cell, to a few per cent."""
        points, weights = quadrature(self.mesh.dimension, 2 * self.degree + 1)
        means = np.empty(len(self.values))
        for part in blocks(len(means), len(weights)):
            means[part] = np.abs(self.at(points, part)) @ weights
        return means * self.mesh.volumes

    def normalised(self) -> "Field":
        """The multiple whose integral is 1."""
        return self.with_values(self.values / self.integrals().sum())

    def cut_off(self) -> "Field":
        """The density that is left when negative nodal values are set to zero."""
        return self.with_values(np.maximum(self.values, 0.0)).normalised()
