"""A preconditioner for several ranks: each factorises its own parts of the mesh, alone.

This is a Schwarz method in two stages: all interiors at once, then all pieces of the seam between
them. Unlike one shared factorisation, it leaves no work to a single rank. It suits a flow along a
cycle, which crosses each border between ranks one way.

The parts are factorised without the pin, whose sink would otherwise cost three more iterations.
All that the pin decides is how much of the stationary density a solution holds. So that amount is
set apart, by deflation, and found from the sum of all equations: what is supplied must drain.
"""

from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from safem_fenicsx._parallel import shared_failure
from safem_fenicsx.fem._blocks import block_starts, order_by_blocks
from safem_fenicsx.fem._linear import configured, factorisation_options
from safem_fenicsx.fem._parts import Part, parts
from safem_fenicsx.fem._space import Space


class Schwarz:
    """A context for PETSc's Python PC, for a matrix with one pin.

    The latest starting guess stands for the density, so the first solve needs one that resembles
    it, as the degree below does. ``kind`` is that of the factors, "mixed" or "direct".
    """

    def __init__(self, space: Space, pin: int, kind: str) -> None:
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
        self._density, self._rhs, self._work = space.vector(), space.vector(), space.vector()
        self._interior, self._seam = (_Factors(self._matrix, space, part) for part in parts(space))
        starts = block_starts(space)
        with shared_failure(space.comm):
            for factors in (self._interior, self._seam):
                self._made.callback(factors.destroy)
                factors.factorise(self.kind, starts, self._pin, self._pin_sink)

    def preSolve(self, _: PETSc.PC, ksp: PETSc.KSP, rhs: PETSc.Vec, guess: PETSc.Vec) -> None:
        if ksp.getInitialGuessNonzero() and (drained := self._sinks.dot(guess)):
            self._density.axpby(1 / drained, 0.0, guess)

    def apply(self, _: PETSc.PC, rhs: PETSc.Vec, x: PETSc.Vec) -> None:
        # Without the pin, the equations can be solved only if nothing is supplied on balance.
        supply = rhs.sum()
        self._rhs.waxpy(-supply, self._at_pin, rhs)
        x.zeroEntries()
        self._interior.add_solution(self._rhs, x)
        # What the interiors leave undone, in the equations without the pin.
        self._matrix.mult(x, self._work)
        self._rhs.maxpy([-1.0, self._pin_sink * self._at_pin.dot(x)], [self._work, self._at_pin])
        self._seam.add_solution(self._rhs, x)
        x.axpy(supply - self._sinks.dot(x), self._density)

    def destroy(self, _: PETSc.PC) -> None:
        self._made.close()


class _Factors:
    """One part's block of the matrix on each rank. Only ``factorise`` is not collective."""

    def __init__(self, whole: PETSc.Mat, space: Space, part: Part) -> None:
        self._part, self._is_whole = part, len(part.unknowns) == space.size
        rows = PETSc.IS().createGeneral(part.unknowns.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        whole.setOption(PETSc.Mat.Option.SUBMAT_SINGLEIS, True)  # halves the time of extraction
        self._block = whole.createSubMatrices(rows)[0]
        self._rhs, self._solution = self._block.createVecs()
        self._fetch = PETSc.Scatter().create(space.vector(), rows, self._rhs, None)
        self._lu = PETSc.PC().create(PETSc.COMM_SELF)

    def factorise(self, kind: str, starts: np.ndarray, pin: int, sink: float) -> None:
        """Factorise without the pin's sink, given the first unknown of each entity of the mesh."""
        unknowns = self._part.unknowns
        if not len(unknowns):
            return
        if pin in unknowns and not self._is_whole:  # the whole would be singular
            row = np.searchsorted(unknowns, pin)
            self._block.setValue(row, row, -sink, addv=PETSc.InsertMode.ADD_VALUES)
            self._block.assemble()
        self._lu.setOperators(self._block)
        # Factors that fail give infinities, at which all ranks leave the iteration together.
        with configured(self._lu, factorisation_options(kind, self._block), {}):
            order_by_blocks(self._lu, np.flatnonzero(np.isin(unknowns, starts)))
            self._lu.setUp()

    def add_solution(self, rhs: PETSc.Vec, x: PETSc.Vec) -> None:
        self._fetch.scatter(rhs, self._rhs)
        if len(self._part.unknowns):
            self._lu.apply(self._rhs, self._solution)
        self._solution.array[~self._part.kept] = 0.0
        self._fetch.scatter(self._solution, x, addv=True, mode=PETSc.ScatterMode.REVERSE)

    def destroy(self) -> None:
        for held in (self._lu, self._fetch, self._block):
            held.destroy()
