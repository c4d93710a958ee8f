"""p-multigrid: a preconditioner from the lower degrees, which the error estimate needs anyway.

It converges in 10 to 40 iterations where diffusion dominates within a cell, and not at all where
drift does, as along a limit cycle. The first few iterations tell which.
"""

from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from safem_fenicsx.fem._space import LagrangeSpace
from safem_fenicsx.fem.solvers._prolongation import Prolongation
from safem_fenicsx.linalg import owned

_SWEEP = PETSc.Mat.SORType.LOCAL_SYMMETRIC_SWEEP
_INNER_RTOL, _INNER_STEPS = 3e-2, 5  # on a rough level: about what one sweep above it leaves
_DAMPING = 2 / 3  # Jacobi's usual weight: both sides of a seam correct at once, and would overshoot


class Multigrid:
    """A correction from the degree below, then Gauss-Seidel: a context for PETSc's Python PC.

    ``below`` preconditions the lower degree: its factorisation, or another one of these. If it is
    only ``rough``, it is iterated a few times. This handle to it is destroyed with the context.
    """

    def __init__(
        self, coarse: LagrangeSpace, fine: LagrangeSpace, below: PETSc.PC, *, rough: bool
    ) -> None:
        self._coarse, self._fine, self._below, self._rough = coarse, fine, owned(below), rough
        self._seam: _Seam | None = None
        self._made = ExitStack()

    def setUp(self, pc: PETSc.PC) -> None:
        self._matrix = pc.getOperators()[0]
        self._prolongation = Prolongation(self._coarse, self._fine)
        self._work = self._coarse.vector(), self._coarse.vector()
        # The lower levels make room as soon as this one is done with.
        for held in (self._below, self._matrix, *self._work):
            self._made.callback(held.destroy)
        # This context outlives its use when it gives way to a factorisation, which needs the room.
        self._made.callback(delattr, self, "_prolongation")
        self._coarse_solve = self._below.apply
        if self._rough:
            inner = PETSc.KSP().create(self._coarse.petsc_comm)
            self._made.callback(inner.destroy)
            inner.setPC(self._below)
            inner.setType("fgmres")
            inner.setTolerances(rtol=_INNER_RTOL, max_it=_INNER_STEPS)
            self._coarse_solve = inner.solve
        if self._fine.comm.size > 1:
            self._seam = _Seam(self._matrix, self._fine)
            self._made.callback(self._seam.destroy)

    def apply(self, _: PETSc.PC, rhs: PETSc.Vec, x: PETSc.Vec) -> None:
        coarse_rhs, coarse_x = self._work
        self._prolongation.restrict(rhs, coarse_rhs)
        self._coarse_solve(coarse_rhs, coarse_x)
        self._prolongation.prolong(coarse_x, x)
        self._matrix.SOR(rhs, x, sortype=_SWEEP)
        if self._seam is not None:
            self._seam.smooth(rhs, x)

    def destroy(self, _: PETSc.PC) -> None:
        self._made.close()


class _Seam:
    """A second sweep over the cells whose unknowns belong to several ranks. Collective.

    Each rank sweeps with its neighbours' old values. Left at that, two ranks need half as many
    iterations again as one. With this sweep, several ranks need about as many as one, provided
    that it is damped: undamped, it stalls the iteration on four.
    """

    def __init__(self, matrix: PETSc.Mat, space: LagrangeSpace) -> None:
        own = (space.dofs >= space.owned.start) & (space.dofs < space.owned.stop)
        shared = own & ~own.all(axis=1, keepdims=True)
        unknowns = np.unique(space.dofs[shared])
        rows = PETSc.IS().createGeneral(unknowns, comm=space.petsc_comm)
        self._local = unknowns - space.owned.start
        self._rows, self._block = matrix.createSubMatrix(rows), matrix.createSubMatrix(rows, rows)
        self._work = self._block.createVecs()
        rows.destroy()

    def smooth(self, rhs: PETSc.Vec, x: PETSc.Vec) -> None:
        residual, correction = self._work
        self._rows.mult(x, residual)
        residual.array[:] = rhs.array_r[self._local] - residual.array_r
        self._block.SOR(residual, correction, sortype=_SWEEP | PETSc.Mat.SORType.ZERO_INITIAL_GUESS)
        x.array[self._local] += _DAMPING * correction.array_r

    def destroy(self) -> None:
        for held in (self._rows, self._block, *self._work):
            held.destroy()
