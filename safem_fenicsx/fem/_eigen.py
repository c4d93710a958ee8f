"""The dominant eigenvalues of an operator that is known only by its action, from SLEPc."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from safem_fenicsx._progress import stage
from safem_fenicsx.fem._linear import configured
from safem_fenicsx.fem._space import Unknowns


def dominant(
    space: Unknowns,
    apply: Callable[[PETSc.Vec, PETSc.Vec], None],
    guess: np.ndarray,
    defaults: Mapping[str, Any],
    options: Mapping[str, Any] | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The k eigenvalues that converge, largest first, and their vectors (k, size). Collective.

    Args:
        space: The unknowns.
        apply: Writes the operator times its first argument into its second.
        guess: (size,) the first vector.
        defaults: SLEPc's options, such as ``eps_nev``.
        options: The user's, which win.
    """
    failures: list[BaseException] = []

    class Action:
        def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
            try:
                if not failures:
                    apply(x, y)
            except (Exception, KeyboardInterrupt) as error:  # it cannot pass through SLEPc's C
                failures.append(error)
            if failures:
                x.copy(y)

    real, imaginary = space.vector(), space.vector()
    action = PETSc.Mat().createPython((real.getSizes(),) * 2, Action(), comm=space.comm)
    eps = SLEPc.EPS().create(space.comm)
    eps.setOperators(action)
    eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
    eps.setInitialSpace(space.vector(guess))
    try:
        with stage("solve"), configured(eps, defaults, options or {}):
            eps.solve()
        if failures:
            raise failures[0]
        values = np.empty(eps.getConverged(), dtype=complex)
        vectors = np.zeros((len(values), space.size), dtype=complex)
        for k in range(len(values)):
            values[k] = eps.getEigenpair(k, real, imaginary)
            vectors[k].real = space.gather(real)
            if values[k].imag:
                vectors[k].imag = space.gather(imaginary)
        return values, vectors
    finally:
        eps.destroy()
        action.destroy()
