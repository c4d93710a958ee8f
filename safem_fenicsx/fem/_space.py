"""The DOLFINx function space on our simplices, and the passage between vectors and fields."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from petsc4py import PETSc

from safem_fenicsx._parallel import concatenate
from safem_fenicsx._progress import stage
from safem_fenicsx.discretisation import Space
from safem_fenicsx.fields import Field, basis, basis_means, lagrange, ufl_element
from safem_fenicsx.meshing import Simplices, distribute, locator


@dataclass(frozen=True, eq=False)
class LagrangeSpace(Space[Field]):
    """Lagrange elements of one degree.

    Attributes:
        V: The ``dolfinx.fem.FunctionSpace``.
        simplices: Its mesh, whole.
    """

    V: dolfinx.fem.FunctionSpace
    simplices: Simplices

    @property
    def own_cells(self) -> np.ndarray:
        """Which of ``simplices``' cells this rank holds, in the order of DOLFINx."""
        return np.asarray(self.V.mesh.topology.original_cell_index, dtype=np.int64)

    @property
    def local(self) -> np.ndarray:
        """This rank's unknowns and then its ghosts, in the order of DOLFINx."""
        own = np.arange(self.owned.start, self.owned.stop)
        return np.append(own, self.V.dofmap.index_map.ghosts)

    @functools.cached_property
    def dofs(self) -> np.ndarray:
        """Collective on first use."""
        numbers = self.local.astype(PETSc.IntType)[self.V.dofmap.list]
        dofs = np.empty((len(self.simplices.cells), numbers.shape[1]), dtype=PETSc.IntType)
        dofs[concatenate(self.comm, self.own_cells)] = concatenate(self.comm, numbers)
        return dofs

    def nodes(self, vertices: np.ndarray | None = None) -> np.ndarray:
        """If other ``vertices`` (v, d) are given, the nodes move with them."""
        mesh = self.simplices if vertices is None else Simplices(vertices, self.simplices.cells)
        nodes = np.empty((self.size, mesh.dimension))
        nodes[self.dofs] = mesh.points(lagrange(mesh.dimension, self.degree).points)
        return nodes

    def field(self, whole: np.ndarray) -> Field:
        return Field(self.simplices, self.degree, whole[self.dofs])

    def unknowns(self, field: Field) -> np.ndarray:
        whole = np.empty(self.size)
        same = field if field.degree == self.degree else field.of_degree(self.degree)
        whole[self.dofs] = same.values
        return whole

    def cell_loads(self, values: np.ndarray | float = 1.0) -> np.ndarray:
        means = basis_means(self.simplices.dimension, self.degree)
        return self.summed(np.outer(values * self.simplices.volumes, means))

    def point_load(self, point: np.ndarray) -> np.ndarray:
        cells, reference = locator(self.simplices)(point[None])
        return self.summed(basis(len(point), self.degree, reference) * (cells >= 0), cells)

    def mass_loads(self, points: np.ndarray, masses: np.ndarray) -> np.ndarray:
        cells, reference = locator(self.simplices)(points)
        shapes, held = basis(points.shape[1], self.degree, reference[cells >= 0]), cells >= 0
        return np.array([self.summed(shapes * row[held, None], cells[held]) for row in masses])

    def summed(self, loads: np.ndarray, cells: slice | np.ndarray = slice(None)) -> np.ndarray:
        """(size,) the loads (cells, nodes) of some cells, added up by unknown."""
        return np.bincount(self.dofs[cells].ravel(), loads.ravel(), self.size)

    def at_vertices(self, vertices: np.ndarray) -> np.ndarray:
        """The unknowns at vertices of ``simplices``."""
        unknowns = np.empty(len(self.simplices.vertices), dtype=PETSc.IntType)
        unknowns[self.simplices.cells] = self.dofs[:, : self.simplices.dimension + 1]
        return unknowns[vertices]

    def of_degree(self, degree: int) -> "LagrangeSpace":
        """Another space on the same mesh. Collective."""
        return _space(self.simplices, self.V.mesh, degree, self.comm)


def lagrange_spaces(
    simplices: Simplices, degrees: Iterable[int], comm: MPI.Intracomm
) -> list[LagrangeSpace]:
    """Distribute the mesh, and number the unknowns of each degree. Collective."""
    mesh = distribute(simplices, comm)
    return [_space(simplices, mesh, degree, comm) for degree in degrees]


def sharing(V: dolfinx.fem.FunctionSpace, comm: MPI.Intracomm) -> tuple[int, slice, Any, Any]:
    """The fields of ``Unknowns`` for a scalar space, whose mesh was made on ``comm``."""
    numbering = V.dofmap.index_map
    return int(numbering.size_global), slice(*numbering.local_range), comm, V.mesh.comm


def _space(
    simplices: Simplices, mesh: dolfinx.mesh.Mesh, degree: int, comm: MPI.Intracomm
) -> LagrangeSpace:
    with stage("mesh"):
        V = dolfinx.fem.functionspace(mesh, ufl_element(simplices.dimension, degree))
    return LagrangeSpace(*sharing(V, comm), degree, V, simplices)
