"""The dominant eigenvalues of an operator that is known only by its action, from SLEPc."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from safem_fenicsx._progress import stage
from safem_fenicsx.linalg._lifetimes import destroy, owned
from safem_fenicsx.linalg._options import configured
from safem_fenicsx.linalg._unknowns import Unknowns


@dataclass(eq=False)
class _Action:
    """A context for PETSc's Python matrix. It keeps an error, which cannot pass through C."""

    apply: Callable[[PETSc.Vec, PETSc.Vec], None]
    failure: BaseException | None = None

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self.failure is None:
            try:
                return self.apply(x, y)
            except (Exception, KeyboardInterrupt) as error:
                self.failure = error
                for handle in (matrix, x, y):  # the traceback holds them
                    owned(handle)
        x.copy(y)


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
    real, imaginary, action = space.vector(), space.vector(), _Action(apply)
    sizes = (real.getSizes(),) * 2
    matrix = owned(PETSc.Mat().createPython(sizes, action, comm=space.petsc_comm))
    eps = owned(SLEPc.EPS().create(space.petsc_comm))
    eps.setOperators(matrix)
    eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
    eps.setInitialSpace(space.vector(guess))
    with stage("solve"), configured(eps, defaults, options or {}):
        eps.solve()
    if action.failure is not None:
        raise action.failure
    values = np.empty(eps.getConverged(), dtype=complex)
    vectors = np.zeros((len(values), space.size), dtype=complex)
    for k in range(len(values)):
        values[k] = eps.getEigenpair(k, real, imaginary)
        vectors[k].real = space.gather(real)
        if values[k].imag:
            vectors[k].imag = space.gather(imaginary)
    destroy(eps, matrix, real, imaginary)
    return values, vectors
