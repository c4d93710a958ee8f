"""The passage between two degrees on one mesh, which each rank prepares from its own cells."""

import dolfinx
import numpy as np
from petsc4py import PETSc

from safem_fenicsx.fem._space import LagrangeSpace
from safem_fenicsx.fields import basis, lagrange


class Prolongation:
    """The matrix P that writes a function of the lower degree in the higher degree's basis.

    Its columns are this rank's unknowns and their ghosts, in any order. A PETSc matrix would need
    them numbered globally, sorted and split by owner, which takes longer than finding them.
    """

    def __init__(self, coarse: LagrangeSpace, fine: LagrangeSpace) -> None:
        import scipy.sparse  # a solve too small for multigrid need not wait for it

        dimension, dofs = fine.simplices.dimension, fine.V.dofmap.list
        values = basis(dimension, coarse.degree, lagrange(dimension, fine.degree).points)
        values[np.abs(values) < 1e-12] = 0.0
        self._ghosted = dolfinx.la.vector(coarse.V.dofmap.index_map)
        self._owned = slice(coarse.owned.stop - coarse.owned.start)

        place = np.empty(dofs.max(initial=-1) + 1, dtype=np.int64)
        place[dofs.ravel()] = np.arange(dofs.size)
        cells, nodes = np.divmod(place[: fine.owned.stop - fine.owned.start], dofs.shape[1])
        local = scipy.sparse.csr_array(values)[nodes]
        columns = coarse.V.dofmap.list[cells][(values != 0)[nodes]]
        shape = len(cells), len(self._ghosted.array)
        self._rows = scipy.sparse.csr_array((local.data, columns, local.indptr), shape)

    def prolong(self, coarse: PETSc.Vec, fine: PETSc.Vec) -> None:
        """Set ``fine`` to P ``coarse``. Collective."""
        self._ghosted.array[self._owned] = coarse.array_r
        self._ghosted.scatter_forward()
        fine.array[:] = self._rows @ self._ghosted.array

    def restrict(self, fine: PETSc.Vec, coarse: PETSc.Vec) -> None:
        """Set ``coarse`` to Pᵀ ``fine``. Collective."""
        self._ghosted.array[:] = self._rows.T @ fine.array_r
        self._ghosted.scatter_reverse(dolfinx.la.InsertMode.add)
        coarse.array[:] = self._ghosted.array[self._owned]
