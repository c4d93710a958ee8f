"""A preconditioner for several ranks: each factorises its own part of the mesh, alone.

This is the restricted additive Schwarz method. Unlike one shared factorisation, it leaves no work
to a single rank. It suits a flow along a cycle, which crosses each border between parts one way.
"""

from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from safem_fenicsx.fem._blocks import block_starts, order_by_blocks
from safem_fenicsx.fem._linear import configured, factorisation_options
from safem_fenicsx.fem._space import Space

_LAYERS = 2  # of cells around each part; with one, the iterations double


class Schwarz:
    """A context for PETSc's Python PC. ``kind`` is that of the factors, "mixed" or "direct"."""

    def __init__(self, space: Space, kind: str) -> None:
        self._space, self.kind = space, kind
        self._made = ExitStack()

    def setUp(self, pc: PETSc.PC) -> None:
        space, part = self._space, _overlapping_part(self._space)
        self._own = slice(*np.searchsorted(part, [space.owned.start, space.owned.stop]))
        rows = PETSc.IS().createGeneral(part, comm=PETSc.COMM_SELF)
        whole = pc.getOperators()[0]
        whole.setOption(PETSc.Mat.Option.SUBMAT_SINGLEIS, True)  # halves the time of extraction
        matrix = whole.createSubMatrices(rows)[0]
        self._work = matrix.createVecs()
        self._fetch = PETSc.Scatter().create(space.vector(), rows, self._work[0], None)
        self._factors = PETSc.PC().create(PETSc.COMM_SELF)
        for made in (matrix, self._fetch, self._factors):
            self._made.callback(made.destroy)
        self._factors.setOperators(matrix)
        starts = np.flatnonzero(np.isin(part, block_starts(space)))
        # Factors that fail give infinities, at which all ranks leave the iteration together.
        with configured(self._factors, factorisation_options(self.kind, matrix), {}):
            order_by_blocks(self._factors, starts)
            self._factors.setUp()

    def apply(self, _: PETSc.PC, rhs: PETSc.Vec, x: PETSc.Vec) -> None:
        part_rhs, part_x = self._work
        self._fetch.scatter(rhs, part_rhs)
        self._factors.apply(part_rhs, part_x)
        x.array[:] = part_x.array_r[self._own]

    def destroy(self, _: PETSc.PC) -> None:
        self._made.close()


def _overlapping_part(space: Space) -> np.ndarray:
    """This rank's unknowns and those of the cells around them, in order."""
    inside = np.zeros(space.size, dtype=bool)
    inside[space.owned] = True
    for _ in range(_LAYERS):
        inside[space.dofs[inside[space.dofs].any(axis=1)]] = True
    return np.flatnonzero(inside).astype(PETSc.IntType)
