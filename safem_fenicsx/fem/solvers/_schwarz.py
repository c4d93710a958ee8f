"""A preconditioner for several ranks: each factorises its own parts of the mesh, alone.

This is a Schwarz method in stages: all pieces of the seam between the ranks at once, then each
rank's own unknowns, then the seam again. Unlike one shared factorisation, it leaves no work to a
single rank. It suits a flow along a cycle, which crosses each border between ranks one way.

The parts are factorised without the pin, whose sink would otherwise cost three more iterations.
All that the pin decides is how much of the stationary density a solution holds. So that amount is
set apart, by deflation, and found from the sum of all equations: what is supplied must drain.
"""

from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from safem_fenicsx._parallel import shared_failure
from safem_fenicsx.fem._space import LagrangeSpace
from safem_fenicsx.fem.solvers._subdomains import Subdomain, subdomains
from safem_fenicsx.linalg import configured, factorisation_options, owned


class Schwarz:
    """A context for PETSc's Python PC, for a matrix with one pin.

    The latest starting guess stands for the density, so the first solve needs one that resembles
    it, as the degree below does. ``kind`` is that of the factors, "mixed" or "direct".
    """

    def __init__(self, space: LagrangeSpace, pin: int, kind: str) -> None:
        self._space, self._pin, self.kind = space, pin, kind
        self._made = ExitStack()

    def setUp(self, pc: PETSc.PC) -> None:
        space, self._matrix = self._space, pc.getOperators()[0]
        self._made.callback(self._matrix.destroy)
        # A conserves probability, so only the pin and any drains are left of the column sums.
        sinks = space.product(self._matrix, np.ones(space.size), transposed=True)
        self._sinks = space.vector(sinks)
        self._at_pin = space.vector(np.arange(space.size) == self._pin)
        self._pin_sink = sinks[self._pin]
        self._density, self._rhs, self._undone = space.vector(), space.vector(), space.vector()
        own, seam = subdomains(space)
        self._own = _Factors(self._matrix.getDiagonalBlock(), space, own)
        self._seam = _Factors(_copied_block(self._matrix, seam), space, seam)
        with shared_failure(space.comm):
            for factors in (self._own, self._seam):
                self._made.callback(factors.destroy)
                factors.factorise(self.kind, self._pin, self._pin_sink)

    def preSolve(self, _: PETSc.PC, ksp: PETSc.KSP, rhs: PETSc.Vec, guess: PETSc.Vec) -> None:
        if ksp.getInitialGuessNonzero() and (drained := self._sinks.dot(guess)):
            self._density.axpby(1 / drained, 0.0, guess)

    def apply(self, _: PETSc.PC, rhs: PETSc.Vec, x: PETSc.Vec) -> None:
        # Without the pin, the equations can be solved only if nothing is supplied on balance.
        supply = rhs.sum()
        self._rhs.waxpy(-supply, self._at_pin, rhs)
        x.zeroEntries()
        self._seam.add_solution(self._rhs, x)
        for factors in (self._own, self._seam):
            # What is left undone, in the equations without the pin.
            self._matrix.mult(x, self._undone)
            self._undone.aypx(-1.0, self._rhs)
            self._undone.axpy(self._pin_sink * self._at_pin.dot(x), self._at_pin)
            factors.add_solution(self._undone, x)
        x.axpy(supply - self._sinks.dot(x), self._density)

    def destroy(self, _: PETSc.PC) -> None:
        self._made.close()


class _Factors:
    """One part's block of the matrix on each rank. Only ``factorise`` is not collective."""

    def __init__(self, block: PETSc.Mat, space: LagrangeSpace, part: Subdomain) -> None:
        self._block, self._part, self._is_whole = block, part, len(part.unknowns) == space.size
        self._rhs, self._solution = block.createVecs()
        self._fetch = owned(PETSc.Scatter().create(space.vector(), _rows(part), self._rhs, None))
        self._lu = PETSc.PC().create(PETSc.COMM_SELF)

    def factorise(self, kind: str, pin: int, sink: float) -> None:
        """Factorise without the pin's sink."""
        unknowns = self._part.unknowns
        if not len(unknowns):
            return
        self._lu.setOperators(self._block)
        with ExitStack() as restored:
            if pin in unknowns and not self._is_whole:  # the whole would be singular
                row = int(np.searchsorted(unknowns, pin))
                pinned = self._block.getValue(row, row)
                # The block may be the matrix's own storage, so the sink goes back afterwards.
                restored.callback(self._set_diagonal, row, pinned)
                self._set_diagonal(row, pinned - sink)
            # Factors that fail give infinities, at which all ranks leave the iteration together.
            with configured(self._lu, factorisation_options(kind, self._block), {}):
                self._lu.setUp()
        self._lu.setReusePreconditioner(True)  # or restoring the sink would factorise it again

    def add_solution(self, rhs: PETSc.Vec, x: PETSc.Vec) -> None:
        self._fetch.scatter(rhs, self._rhs)
        if len(self._part.unknowns):
            self._lu.apply(self._rhs, self._solution)
        self._solution.array[~self._part.kept] = 0.0
        self._fetch.scatter(self._solution, x, addv=True, mode=PETSc.ScatterMode.REVERSE)

    def destroy(self) -> None:
        for held in (self._lu, self._fetch, self._block, self._rhs, self._solution):
            held.destroy()

    def _set_diagonal(self, row: int, value: float) -> None:
        self._block.setValue(row, row, value)
        self._block.assemble()


def _copied_block(whole: PETSc.Mat, part: Subdomain) -> PETSc.Mat:
    """The rows and columns of a part, wherever they are stored. Collective."""
    whole.setOption(PETSc.Mat.Option.SUBMAT_SINGLEIS, True)  # halves the time of extraction
    return whole.createSubMatrices(_rows(part))[0]


def _rows(part: Subdomain) -> PETSc.IS:
    return PETSc.IS().createGeneral(part.unknowns.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
