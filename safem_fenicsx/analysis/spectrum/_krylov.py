"""The eigenvalues nearest a shift, by Krylov's method on the shifted inverse."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from safem_fenicsx._errors import SolverError
from safem_fenicsx.discretisation import Function, Problem, Space
from safem_fenicsx.linalg import LinearSolver, by_name, dominant

_LEAST_SCALE = 1e-20
# A search must go on until rounding has brought up each copy of a multiple eigenvalue. Left vectors
# only weigh errors.
_SEARCHED, _SEARCHED_LEFT = 1e-9, 1e-6
_STEERING = {"eps_type", "eps_tol", "eps_max_it", "eps_ncv", "eps_mpd", "eps_krylovschur_restart"}

Pairs = tuple[np.ndarray, np.ndarray]  # k eigenvalues, and their vectors (k, size)


@dataclass(frozen=True, eq=False)
class ShiftedInverse:
    """(A + shift M)⁻¹ M. Its methods are collective.

    Attributes:
        solver: That of A + shift M.
        scales: (size,) about √p. Against it a right vector is of one size everywhere, as a left one
            is against 1 / √p, so the far tails of fast modes keep their digits.
    """

    problem: Problem
    space: Space
    solver: LinearSolver
    M: PETSc.Mat
    shift: float
    scales: np.ndarray

    def searched(self, count: int, *, left: bool) -> Pairs:
        """The nearest, of which nothing is known."""
        guess = np.random.default_rng(0).normal(size=self.space.size)
        return self._nearest(
            count, 2 * count + 16, _SEARCHED_LEFT if left else _SEARCHED, guess, left
        )

    def polished(self, count: int, start: Function, tol: float, *, left: bool) -> Pairs:
        """The nearest, given about the sum of their vectors."""
        guess = self.space.unknowns(start) * self.scales ** (1 if left else -1)
        return self._nearest(count, 2 * count + 4, tol, guess, left)

    def _nearest(self, count: int, basis: int, tol: float, guess: np.ndarray, left: bool) -> Pairs:
        space, options = self.space, self.problem.settings.petsc_options
        scales = 1 / self.scales if left else self.scales
        scaling, weighted = space.vector(scales), space.vector()

        def invert(x: PETSc.Vec, y: PETSc.Vec) -> None:
            y.pointwiseMult(x, scaling)
            self.M.mult(y, weighted)
            weighted.scale(self.shift)
            self.solver.solve(weighted, y, transposed=left)
            y.pointwiseDivide(y, scaling)

        defaults = {"eps_nev": count, "eps_ncv": min(basis, space.size), "eps_tol": tol}
        inverses, vectors = dominant(space, invert, guess, {**defaults, "eps_max_it": 60}, options)
        # Too few would be blamed on the mesh, and it would be refined without end.
        if len(inverses) < count and _STEERING & by_name(options).keys():
            raise SolverError(
                f"SLEPc found {len(inverses)} of {count} eigenvalues with petsc_options={options}. "
                "Leave out those that begin with eps_."
            )
        return self.shift * (1 - 1 / inverses), vectors * scales


def scales_beyond(space: Space, solver: LinearSolver, core: np.ndarray) -> np.ndarray:
    """(size,) the root of what a source in some cells (cells,) keeps up, whose tails are p's."""
    response = space.vector()
    solver.solve(space.vector(space.cell_loads(core * 1.0)), response)
    sizes = np.abs(space.gather(response))
    np.maximum.at(sizes, space.dofs, sizes[space.dofs].max(axis=1, keepdims=True))
    return np.maximum(np.sqrt(sizes / sizes.max()), _LEAST_SCALE)
