"""The null vector of the singular matrix A.

A sink at one node of each well, a *pin*, makes K = A + B regular: B is zero but for the pins'
diagonal entries. The null vector solves K p = B p, so it is the eigenvector of K⁻¹B with eigenvalue
1. That operator has one nonzero eigenvalue per pin, so no shift has to be guessed and K is as well
conditioned as one well alone, however rarely the wells exchange probability.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from safem_fenicsx._errors import SolverError
from safem_fenicsx.linalg._eigen import dominant
from safem_fenicsx.linalg._solver import LinearSolver, Method, backward_error
from safem_fenicsx.linalg._unknowns import Unknowns

_RESIDUAL = 1e-7  # ten times what a linear solve may leave


@dataclass(frozen=True, eq=False)
class Pinned:
    """The matrix K, ready to solve with. Its methods are collective.

    Attributes:
        space: The unknowns.
        solver: The solver for K.
        pins: (w,) the pinned unknowns.
        strengths: (w,) their entries in B.
        losses: (size,) how fast each unknown drains through the walls, which one pin makes good.
    """

    space: Unknowns
    solver: LinearSolver
    pins: np.ndarray
    strengths: np.ndarray
    losses: np.ndarray | None = None

    def solve(
        self, rhs: np.ndarray, *, transposed: bool = False, guess: np.ndarray | None = None
    ) -> np.ndarray:
        """K⁻¹ rhs, or K⁻ᵀ rhs. All arrays are whole, (size,)."""
        solution = self.space.vector(guess)
        self.solver.solve(self.space.vector(rhs), solution, transposed=transposed)
        return self.space.gather(solution)

    def sources(self, amounts: np.ndarray) -> np.ndarray:
        """The right-hand side (size,) that feeds these amounts (w,) in at the pins."""
        rhs = np.zeros(self.space.size)
        rhs[self.pins] = amounts
        return rhs

    def responses(self) -> np.ndarray:
        """(w, size) for each pin, the density that a unit source there keeps up."""
        return np.array([self.solve(self.sources(row)) for row in np.eye(len(self.pins))])

    def committors(self) -> list[np.ndarray]:
        """For each pin, the chance (size,) of ending there."""
        return [self.solve(self.sources(row), transposed=True) for row in np.diag(self.strengths)]

    def residual(self, unknowns: np.ndarray, *, checked: bool = True) -> float:
        """The relative size of A p, refused unless it is small or left unchecked."""
        lost = 0.0 if self.losses is None else self.losses @ unknowns
        sinks = self.space.vector(self.sources(self.strengths * unknowns[self.pins] + lost))
        residual = backward_error(self.solver.matrix, self.space.vector(unknowns), sinks)
        if checked and not residual < _RESIDUAL:
            raise SolverError(
                f"The density fails its check: the relative residual is {residual:.1e}, above "
                f"{_RESIDUAL:g}. Check any petsc_options, or use Settings(solver='direct')."
            )
        return residual


@contextmanager
def pinned(
    matrix: PETSc.Mat,
    space: Unknowns,
    pins: np.ndarray,
    method: Method,
    losses: np.ndarray | None = None,
) -> Iterator[Pinned]:
    """Turn A into K, in place, and factorise it. The matrix is destroyed afterwards."""
    strengths = np.zeros(len(pins))
    for i, pin in enumerate(pins):
        if space.owned.start <= pin < space.owned.stop:
            strengths[i] = np.abs(matrix.getRow(pin)[1]).sum()
    strengths = space.comm.allreduce(strengths)
    sinks = np.zeros(space.size)
    sinks[pins] = strengths
    matrix.setDiagonal(space.vector(sinks), addv=PETSc.InsertMode.ADD_VALUES)
    with LinearSolver(matrix, method) as solver:
        yield Pinned(space, solver, pins, strengths, losses)


def null_vector(
    K: Pinned, guess: np.ndarray | None = None, options: Mapping[str, Any] | None = None
) -> np.ndarray:
    """The null vector (size,) for a single well, in any scale, by SLEPc's power method."""
    space = K.space
    sinks, fed = space.vector(K.sources(K.strengths)), space.vector()

    def step(x: PETSc.Vec, y: PETSc.Vec) -> None:
        fed.pointwiseMult(sinks, x)
        x.copy(y)
        K.solver.solve(fed, y)

    if guess is None or not guess[K.pins].all():
        guess = K.sources(np.ones(len(K.pins)))
    # At rank one, any step gives the eigenvector. Steps differ by rounding alone, which is large
    # where time scales lie far apart, and is for the residual and the error estimate to judge.
    defaults = {"eps_type": "power", "eps_tol": 0.5, "eps_max_it": 20, "eps_ncv": 3}
    vectors = dominant(space, step, guess, defaults, options)[1]
    if not len(vectors):
        raise SolverError(
            "SLEPc found no stationary density. The mesh may be far too coarse, or hold a well "
            "that was not found. Check any petsc_options, or give starts in every well."
        )
    return vectors[0].real.copy()
