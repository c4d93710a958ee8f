"""The DOLFINx function space on our simplices, and the passage between vectors and fields."""

import functools
from dataclasses import dataclass

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
from petsc4py import PETSc

from safem_fenicsx._parallel import concatenate
from safem_fenicsx._progress import stage
from safem_fenicsx.fields import Field, basis_means
from safem_fenicsx.linalg._lifetimes import destroy, owned
from safem_fenicsx.meshing import Simplices, distribute


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The unknowns of a scalar space, as whole arrays or as vectors. Methods are collective.

    Attributes:
        V: The ``dolfinx.fem.FunctionSpace``.
        comm: The communicator that its mesh was made on.
    """

    V: dolfinx.fem.FunctionSpace
    comm: MPI.Intracomm

    @property
    def size(self) -> int:
        """The number of unknowns on all ranks together."""
        return int(self.V.dofmap.index_map.size_global)

    @property
    def owned(self) -> slice:
        """This rank's part of the unknowns."""
        return slice(*self.V.dofmap.index_map.local_range)

    @property
    def petsc_comm(self) -> MPI.Intracomm:
        """The mesh's own copy of ``comm``, which keeps our PETSc objects apart from all others."""
        return self.V.mesh.comm

    def vector(self, whole: np.ndarray | None = None) -> PETSc.Vec:
        """A distributed vector: zero, or with the given values (size,)."""
        sizes = (self.owned.stop - self.owned.start, self.size)
        vector = owned(PETSc.Vec().create(self.petsc_comm))
        vector.setSizes(sizes)
        vector.setUp()
        vector.array[:] = 0.0 if whole is None else whole[self.owned]
        return vector

    def gather(self, vector: PETSc.Vec) -> np.ndarray:
        """All values (size,) of a distributed vector."""
        return concatenate(self.comm, vector.array_r.copy())

    def product(
        self, matrix: PETSc.Mat, whole: np.ndarray, *, transposed: bool = False
    ) -> np.ndarray:
        """A matrix, or its transpose, times values (size,)."""
        factor, result = self.vector(whole), self.vector()
        (matrix.multTranspose if transposed else matrix.mult)(factor, result)
        values = self.gather(result)
        destroy(factor, result)
        return values

    def function(self, whole: np.ndarray) -> dolfinx.fem.Function:
        """The DOLFINx function whose unknowns are ``whole`` (size,)."""
        function = dolfinx.fem.Function(self.V)
        function.x.array[:] = np.append(whole[self.owned], whole[self.V.dofmap.index_map.ghosts])
        return function


@dataclass(frozen=True, eq=False)
class Space(Unknowns):
    """Lagrange elements of one degree on our own mesh, which ``simplices`` holds whole."""

    simplices: Simplices
    degree: int

    @functools.cached_property
    def dofs(self) -> np.ndarray:
        """(cells, nodes) the global unknown at each node of each of ``simplices``' cells."""
        local = self.V.dofmap.list
        numbers = self.V.dofmap.index_map.local_to_global(local.ravel()).reshape(local.shape)
        cells = np.asarray(self.V.mesh.topology.original_cell_index, dtype=np.int64)
        dofs = np.empty((len(self.simplices.cells), local.shape[1]), dtype=PETSc.IntType)
        dofs[concatenate(self.comm, cells)] = concatenate(self.comm, numbers.astype(PETSc.IntType))
        return dofs

    def of_degree(self, degree: int) -> "Space":
        """Another space on the same mesh."""
        return _space(self.simplices, self.V.mesh, degree, self.comm)

    def at_vertices(self, vertices: np.ndarray) -> np.ndarray:
        """The global unknowns at vertices of ``simplices``."""
        unknowns = np.empty(len(self.simplices.vertices), dtype=PETSc.IntType)
        unknowns[self.simplices.cells] = self.dofs[:, : self.simplices.dimension + 1]
        return unknowns[vertices]

    def cell_loads(self, values: np.ndarray | float = 1.0) -> np.ndarray:
        """(size,) the integral of each basis function times a constant (cells,) in each cell."""
        means = basis_means(self.simplices.dimension, self.degree)
        loads = np.outer(values * self.simplices.volumes, means)
        return np.bincount(self.dofs.ravel(), loads.ravel(), self.size)

    def field(self, whole: np.ndarray) -> Field:
        """The function whose unknowns are ``whole`` (size,)."""
        return Field(self.simplices, self.degree, whole[self.dofs])

    def unknowns(self, field: Field) -> np.ndarray:
        """The unknowns (size,) that interpolate a field on the same simplices."""
        whole = np.empty(self.size)
        same = field if field.degree == self.degree else field.of_degree(self.degree)
        whole[self.dofs] = same.values
        return whole


def make_space(simplices: Simplices, degree: int, comm: MPI.Intracomm) -> Space:
    """Distribute the mesh and number the unknowns. Collective."""
    return _space(simplices, distribute(simplices, comm), degree, comm)


def to_function(field: Field, comm: MPI.Intracomm) -> dolfinx.fem.Function:
    """A field as a DOLFINx function, on a mesh of its own. Collective."""
    space = make_space(field.mesh, field.degree, comm)
    return space.function(space.unknowns(field))


def _space(
    simplices: Simplices, mesh: dolfinx.mesh.Mesh, degree: int, comm: MPI.Intracomm
) -> Space:
    with stage("mesh"):
        V = dolfinx.fem.functionspace(mesh, _element(mesh.basix_cell(), degree))
    return Space(V, comm, simplices, degree)


@functools.cache
def _element(cell: basix.CellType, degree: int) -> object:
    return basix.ufl.element(
        "Lagrange", cell, degree, lagrange_variant=basix.LagrangeVariant.gll_warped
    )
