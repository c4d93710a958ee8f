"""Solving with the mass matrix M, and measuring with it."""

import numpy as np
from petsc4py import PETSc

from safem_fenicsx.linalg._solver import LinearSolver, Method
from safem_fenicsx.linalg._unknowns import Unknowns

# Scaled by its diagonal, M is well conditioned however the cells differ in size.
_MASS_SOLVER = Method(("iterative",), {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12})


def projected(space: Unknowns, M: PETSc.Mat, load: np.ndarray) -> np.ndarray:
    """The unknowns (size,) of the function that has this load (size,). Collective."""
    solution = space.vector()
    with LinearSolver(M.copy(), _MASS_SOLVER) as solver:
        solver.solve(space.vector(load), solution)
    return space.gather(solution)


def l1_weights(space: Unknowns, M: PETSc.Mat) -> np.ndarray:
    """Positive weights (size,) that sum the absolute unknowns to about the L1 norm. Collective."""
    diagonal = space.gather(M.getDiagonal(space.vector()))
    return diagonal * (space.product(M, np.ones(space.size)).sum() / diagonal.sum())
