"""One Lagrange space in every layer."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from safem_fenicsx.discretisation import Space
from safem_fenicsx.fem._projection import FOR_KINKS
from safem_fenicsx.fem._space import LagrangeSpace
from safem_fenicsx.fem.hybrid._frozen import lifted
from safem_fenicsx.fields import LayeredField, States, basis, basis_means, lagrange, quadrature
from safem_fenicsx.meshing import Simplices, locator


@dataclass(frozen=True, eq=False)
class LayeredSpace(Space[LayeredField]):
    """The unknown of node i in layer s is ``i * S + s``, so the ranks share them as they do nodes.

    Attributes:
        plane: The space of one layer.
        counted: (d,) which coordinates are counted.
        states: The S states of those.
    """

    plane: LagrangeSpace
    counted: np.ndarray
    states: States

    @classmethod
    def of(cls, plane: LagrangeSpace, counted: np.ndarray, states: States) -> "LayeredSpace":
        """The space with these layers."""
        count = len(states)
        own = slice(count * plane.owned.start, count * plane.owned.stop)
        shared = count * plane.size, own, plane.comm, plane.petsc_comm
        return cls(*shared, plane.degree, plane, counted, states)

    @property
    def simplices(self) -> Simplices:
        """The mesh of every layer."""
        return self.plane.simplices

    @functools.cached_property
    def dofs(self) -> np.ndarray:
        """Collective on first use."""
        nodes, layers = self.plane.dofs, np.arange(len(self.states), dtype=self.plane.dofs.dtype)
        return (nodes * len(layers) + layers[:, None, None]).reshape(-1, nodes.shape[1])

    def nodes(self) -> np.ndarray:
        points = lifted(self.counted, self.states.counts, self.plane.nodes()[:, None])
        return points.reshape(self.size, -1)

    def field(self, whole: np.ndarray) -> LayeredField:
        mesh = self.simplices
        return LayeredField(self.counted, self.states, mesh, self.degree, whole[self.dofs])

    def unknowns(self, field: LayeredField) -> np.ndarray:
        whole, same = np.empty(self.size), field.degree == self.degree
        whole[self.dofs] = field.values if same else field.stacked.of_degree(self.degree).values
        return whole

    def cell_loads(self, values: np.ndarray | float = 1.0) -> np.ndarray:
        mesh = self.simplices
        volumes = np.tile(mesh.volumes, len(self.states))
        return self.summed(np.outer(values * volumes, basis_means(mesh.dimension, self.degree)))

    def point_load(self, point: np.ndarray) -> np.ndarray:
        layer = self.states.find(point[None, self.counted])[0]
        in_layer = np.arange(len(self.states)) == layer
        return np.outer(self.plane.point_load(point[~self.counted]), in_layer).ravel()

    def mass_loads(self, points: np.ndarray, masses: np.ndarray) -> np.ndarray:
        cells, reference = self.field(np.zeros(self.size)).locate(points)
        shapes, held = basis(reference.shape[1], self.degree, reference[cells >= 0]), cells >= 0
        return np.array([self.summed(shapes * row[held, None], cells[held]) for row in masses])

    def summed(self, loads: np.ndarray, cells: slice | np.ndarray = slice(None)) -> np.ndarray:
        """(size,) the loads (cells, nodes) of some cells, added up by unknown."""
        return np.bincount(self.dofs[cells].ravel(), loads.ravel(), self.size)


def layered_loads(
    source: LayeredField | np.ndarray, spaces: Sequence[LayeredSpace]
) -> list[np.ndarray]:
    """In each space, the load (size,) of a field on other cells, or of a point (d,).

    As on a single mesh, quadrature on the field's own cells takes what interpolation misses.
    """
    if not isinstance(source, LayeredField):
        return [space.point_load(source) for space in spaces]
    mesh, degree = spaces[0].simplices, max(space.degree for space in spaces)
    old, dimension = source.mesh, mesh.dimension
    nodes, layers = lagrange(dimension, degree).points, spaces[0].states.find(source.states.counts)
    values = source.by_layer[layers >= 0].reshape(np.count_nonzero(layers >= 0), -1)
    near = values @ _values_at(old, source.degree, mesh.points(nodes)).T

    reference, weights = quadrature(dimension, source.degree + degree + FOR_KINKS[dimension])
    points, volumes = old.points(reference), np.outer(old.volumes, weights).ravel()
    on_old = source.by_layer[layers >= 0] @ basis(dimension, source.degree, reference).T
    on_new = _values_at(mesh, degree, points)
    missed = ((on_old.reshape(len(values), -1) - near @ on_new.T) * volumes) @ on_new
    shape = len(values), len(mesh.cells), len(nodes)
    loads = np.zeros((len(spaces[0].states), *shape[1:]))
    loads[layers[layers >= 0]] = missed.reshape(shape) + integrated(
        mesh, degree, near.reshape(shape)
    )
    return [space.summed(loads @ basis(dimension, space.degree, nodes)) for space in spaces]


def integrated(mesh: Simplices, degree: int, values: np.ndarray) -> np.ndarray:
    """(..., c, nodes) the integrals against each cell's basis of a function with these values."""
    reference, weights = quadrature(mesh.dimension, 2 * degree)
    shapes = basis(mesh.dimension, degree, reference)
    return values @ ((shapes.T * weights) @ shapes) * mesh.volumes[:, None]


def _values_at(mesh: Simplices, degree: int, points: np.ndarray) -> np.ndarray:
    """The sparse matrix that takes values (c × nodes,) to those at points (..., e)."""
    import scipy.sparse

    cells, reference = locator(mesh)(points.reshape(-1, mesh.dimension))
    rows = np.flatnonzero(cells >= 0)
    shapes = basis(mesh.dimension, degree, reference[rows])
    nodes = shapes.shape[1]
    places = rows.repeat(nodes), (cells[rows, None] * nodes + np.arange(nodes)).ravel()
    return scipy.sparse.csr_array((shapes.ravel(), places), (len(cells), len(mesh.cells) * nodes))
