"""The empty matrix that DOLFINx assembles into, made in place.

DOLFINx's own pattern lists every pair of unknowns of every cell before it sorts them. At degree 4
that takes a third of the assembly, mostly in asking the system for memory, which more ranks do no
faster than one. Each rank knows the whole mesh, so it can write its rows in place.
"""

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from safem_fenicsx._errors import MeshTooLargeError
from safem_fenicsx.fem._space import LagrangeSpace
from safem_fenicsx.kernels import kernel
from safem_fenicsx.linalg import owned


def empty_matrix(space: LagrangeSpace) -> PETSc.Mat:
    """A matrix with a zero for each two unknowns that share a cell. Collective."""
    own, others = _pattern(space)
    sizes = (space.owned.stop - space.owned.start, space.size)
    arrays = own if space.comm.size == 1 else (own, others)
    matrix = owned(PETSc.Mat().createAIJWithArrays((sizes, sizes), arrays, comm=space.petsc_comm))
    numbering = PETSc.LGMap().create(space.local.astype(PETSc.IntType), comm=space.petsc_comm)
    matrix.setLGMap(numbering, numbering)
    numbering.destroy()
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, True)
    matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    return matrix


def _pattern(space: LagrangeSpace) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """This rank's rows in CSR form: first its own columns, counted from 0, then the others."""
    first, stop = space.owned.start, space.owned.stop
    dofs = space.dofs[((space.dofs >= first) & (space.dofs < stop)).any(axis=1)]
    incidence = (np.ones(dofs.size, bool), dofs.ravel(), np.arange(len(dofs) + 1) * dofs.shape[1])
    around = scipy.sparse.csr_array(incidence, (len(dofs), space.size)).tocsc()
    mesh = dofs, around.indptr.astype(np.int64), around.indices.astype(np.int64), first, stop

    counts = np.zeros((2, stop - first), dtype=np.int64)
    _visit_entries(*mesh, counts, np.empty(0, dtype=PETSc.IntType))
    if space.comm.allreduce(bool(counts.sum() > np.iinfo(PETSc.IntType).max)):
        raise MeshTooLargeError(
            f"The matrix of {space.size:,} unknowns has more entries on one rank than this PETSc "
            "can count. Use more ranks, or ask for a looser tol or a lower H."
        )
    starts = np.append(0, np.cumsum(counts))
    columns = np.empty(starts[-1], dtype=PETSc.IntType)
    _visit_entries(*mesh, starts[:-1].reshape(counts.shape).copy(), columns)
    return [
        (
            (rows - rows[0]).astype(PETSc.IntType),
            columns[rows[0] : rows[-1]],
            np.zeros(np.ptp(rows)),
        )
        for rows in (starts[: stop - first + 1], starts[stop - first :])
    ]


@kernel("the pattern of the matrix", allocates=True)
def _visit_entries(
    dofs: np.ndarray,
    starts: np.ndarray,
    cells: np.ndarray,
    first: int,
    stop: int,
    places: np.ndarray,
    columns: np.ndarray,
) -> None:
    """Advance a row's place (2, rows) at each entry, and write its column there if there is room.

    The columns are taken in order, so no row needs sorting.
    """
    latest = np.full(stop - first, -1, dtype=np.int64)
    for column in range(len(starts) - 1):
        part, label = (0, column - first) if first <= column < stop else (1, column)
        for around in range(starts[column], starts[column + 1]):
            for node in range(dofs.shape[1]):
                row = dofs[cells[around], node] - first
                if 0 <= row < stop - first and latest[row] != column:
                    latest[row] = column
                    if len(columns):
                        columns[places[part, row]] = label
                    places[part, row] += 1
