"""The passage between whole arrays, which every rank holds, and PETSc's distributed vectors."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from safem_fenicsx._parallel import concatenate
from safem_fenicsx.linalg._lifetimes import destroy, owned


@dataclass(frozen=True, eq=False)
class Unknowns:
    """How some unknowns are shared among the ranks. The methods are collective.

    Attributes:
        size: Their number on all ranks together.
        owned: This rank's part of them.
        comm: The ranks.
        petsc_comm: A copy of ``comm``, which keeps our PETSc objects apart from all others.
    """

    size: int
    owned: slice
    comm: MPI.Intracomm
    petsc_comm: MPI.Intracomm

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
