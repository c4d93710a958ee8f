"""Functions of whole and continuous counts: one layer of a shared mesh for each discrete state."""

import functools
from dataclasses import dataclass

import numpy as np

from safem_fenicsx._pickling import Picklable
from safem_fenicsx.fields._counts import CountField, States
from safem_fenicsx.fields._field import Field, basis, basis_means, blocks
from safem_fenicsx.meshing import Simplices


@dataclass(frozen=True, eq=False)
class LayeredField(Picklable):
    """A Lagrange function of the continuous coordinates for each state of the discrete ones.

    Attributes:
        discrete: (d,) which coordinates are counted. Points have all d, in the system's order.
        states: The S states of those.
        mesh: The c simplices of the others.
        degree: The polynomial degree.
        values: (S × c, nodes). Cell ``s * c + k`` is simplex k in the layer of state s.
    """

    discrete: np.ndarray
    states: States
    mesh: Simplices
    degree: int
    values: np.ndarray

    @property
    def by_layer(self) -> np.ndarray:
        """(S, c, nodes) a view of the values."""
        return self.values.reshape(len(self.states), len(self.mesh.cells), -1)

    def layer(self, state: int) -> Field:
        """The function in one state."""
        return Field(self.mesh, self.degree, self.by_layer[state])

    def summed(self, weights: np.ndarray | None = None) -> Field:
        """The sum of the layers, each times its weight (S,): the continuous marginal by default."""
        layers = self.by_layer
        values = layers.sum(axis=0) if weights is None else np.tensordot(weights, layers, 1)
        return Field(self.mesh, self.degree, values)

    def sums(self, groups: np.ndarray) -> np.ndarray:
        """(g, c, nodes) the sums of the layers by group (S,). The groups are 0 to g - 1."""
        order = np.argsort(groups, kind="stable")
        starts = np.flatnonzero(np.diff(groups[order], prepend=-1))
        return np.add.reduceat(self.by_layer[order], starts, axis=0)

    def counted(self) -> CountField:
        """The integral of each layer: the marginal of the discrete coordinates."""
        masses = self.integrals().reshape(len(self.states), -1).sum(axis=1, keepdims=True)
        return CountField(self.states, masses)

    @functools.cached_property
    def stacked(self) -> Field:
        """All the cells, which overlap. It serves for integrals, but not for finding points."""
        cells = np.tile(self.mesh.cells, (len(self.states), 1))
        return Field(Simplices(self.mesh.vertices, cells), self.degree, self.values)

    def points(self, cells: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The points (n, d) in the layers of cells (n,), at the continuous counts (n, e)."""
        points = np.empty((len(cells), len(self.discrete)))
        points[:, self.discrete] = self.states.counts[cells // len(self.mesh.cells)]
        points[:, ~self.discrete] = places
        return points

    def in_mesh(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The simplex (n,) of continuous counts (n, e), or -1, and the reference point there."""
        return self._first.locate(places)

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cell (n,) of each point (n, d), or -1, and its reference point there."""
        layers = self.states.find(points[:, self.discrete])
        simplices, reference = self.in_mesh(points[:, ~self.discrete])
        inside = (layers >= 0) & (simplices >= 0)
        return np.where(inside, layers * len(self.mesh.cells) + simplices, -1), reference

    def __call__(self, points: np.ndarray, outside: float = 0.0) -> np.ndarray:
        """Values (n,) at points (n, d), whose discrete counts are rounded."""
        cells, reference = self.locate(points)
        values = np.full(len(points), outside, dtype=self.values.dtype)
        inside = np.flatnonzero(cells >= 0)
        for part in blocks(len(inside), 16):
            shapes = basis(self.mesh.dimension, self.degree, reference[inside[part]])
            values[inside[part]] = np.einsum("nk,nk->n", shapes, self.values[cells[inside[part]]])
        return values

    def with_values(self, values: np.ndarray) -> "LayeredField":
        """Another function of the same space."""
        return LayeredField(self.discrete, self.states, self.mesh, self.degree, values)

    def integrals(self) -> np.ndarray:
        """(S × c,) the integral over each cell."""
        means = self.by_layer @ basis_means(self.mesh.dimension, self.degree)
        return (means * self.mesh.volumes).ravel()

    def absolute_integrals(self) -> np.ndarray:
        """(S × c,) the same of the absolute value, to a few per cent."""
        return np.concatenate([self.layer(s).absolute_integrals() for s in range(len(self.states))])

    def normalised(self) -> "LayeredField":
        """The multiple whose integral is 1."""
        return self.with_values(self.values / self.integrals().sum())

    def cut_off(self) -> "LayeredField":
        """The density that is left when negative nodal values are set to zero."""
        return self.with_values(np.maximum(self.values, 0.0)).normalised()

    def mapped(self, matrix: np.ndarray, offset: np.ndarray) -> "LayeredField":
        """The density of ``matrix @ x + offset``, a map that keeps the two kinds of count apart."""
        if np.array_equal(matrix, np.eye(len(matrix))) and not offset.any():
            return self
        whole, real = self.discrete, ~self.discrete
        assert not (matrix[np.ix_(whole, real)].any() or matrix[np.ix_(real, whole)].any())
        counts = self.states.counts @ matrix[np.ix_(whole, whole)].T + offset[whole]
        layers = [
            self.layer(s).mapped(matrix[np.ix_(real, real)], offset[real])
            for s in range(len(self.states))
        ]
        values = np.concatenate([layer.values for layer in layers])
        states = States(np.rint(counts).astype(np.int64))
        return LayeredField(whole, states, layers[0].mesh, self.degree, values)

    @functools.cached_property
    def _first(self) -> Field:
        return self.layer(0)
