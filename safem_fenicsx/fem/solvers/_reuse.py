"""What a solve leaves for the next one on the same mesh, of the same laws with other values."""

from dataclasses import dataclass, field

import numpy as np
from petsc4py import PETSc

from safem_fenicsx._progress import stage
from safem_fenicsx.fem._forms import Operator
from safem_fenicsx.fields import quadrature
from safem_fenicsx.linalg._lifetimes import owned
from safem_fenicsx.linalg._solver import LinearSolver
from safem_fenicsx.model import System, switches

_WORTH_KEEPING = 3000  # unknowns; with fewer, assembling and factorising anew is as quick
_MOST_MATRICES = 7
_EXACT = 1e-10  # how closely a combination of earlier propensities must give the present ones


@dataclass(frozen=True, eq=False)
class Stale:
    """The factorisation of a nearby matrix: a context for PETSc's Python PC."""

    factors: PETSc.PC

    def apply(self, _: PETSc.PC, rhs: PETSc.Vec, x: PETSc.Vec) -> None:
        self.factors.apply(rhs, x)


@dataclass(frozen=True, eq=False)
class Reuse:
    """The work kept from earlier solves, by degree. Its methods are collective.

    Attributes:
        roomy: Whether there is memory for more than the forms.
        forms: The compiled forms.
        factors: The latest factorisation.
        matrices: Some matrices A, each with its propensities at points all over the mesh.
    """

    roomy: bool = False
    forms: dict[int, Operator] = field(default_factory=dict)
    factors: dict[int, Stale] = field(default_factory=dict)
    matrices: dict[int, list[tuple[np.ndarray, PETSc.Mat]]] = field(default_factory=dict)

    def matrix(self, form: Operator, system: System) -> PETSc.Mat:
        """A new matrix A.

        It is linear in the propensities. Where they are a combination of earlier ones, as mass
        action is after two values of a rate constant, so is A, and nothing is assembled.
        """
        space, mesh = form.space, form.space.simplices
        if not self.roomy or space.size < _WORTH_KEEPING or any(map(switches, system.laws)):
            return form.matrix(system)
        with stage("assembly"):
            known = self.matrices.setdefault(space.degree, [])
            rates = system.propensities(mesh.points(quadrature(mesh.dimension, 3)[0])).ravel()
            weights = space.comm.bcast(_combination([old for old, _ in known], rates))
            if weights is None:
                matrix = form.matrix(system)
                known.append((rates, matrix.copy()))
                if len(known) > _MOST_MATRICES:
                    known.pop(0)[1].destroy()
                return matrix
            matrix = owned(known[0][1].duplicate())
            for weight, (_, old) in zip(weights, known, strict=True):
                matrix.axpy(weight, old, structure=PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            return matrix

    def keep(self, degree: int, solver: LinearSolver) -> None:
        """Keep the solver's factorisation, if it has made one of its own."""
        large = solver.matrix.getSize()[0] >= _WORTH_KEEPING
        if self.roomy and large and solver.kind in ("direct", "mixed"):
            if degree in self.factors:
                self.factors[degree].factors.destroy()
            self.factors[degree] = Stale(solver.ksp.getPC())

    def close(self) -> None:
        """Destroy what is kept, which outlives the scope of each solve."""
        for stale in self.factors.values():
            stale.factors.destroy()
        for known in self.matrices.values():
            for _, matrix in known:
                matrix.destroy()
        for kept in (self.forms, self.factors, self.matrices):
            kept.clear()


def _combination(known: list[np.ndarray], wanted: np.ndarray) -> np.ndarray | None:
    """The weights with which the known arrays add up to the wanted one, entry by entry, if any."""
    if not known or not np.isfinite([*known, wanted]).all():
        return None
    scale = np.maximum(np.max([*known, wanted], axis=0), 1e-300)
    columns = (np.array(known) / scale).T
    weights = np.linalg.lstsq(columns, wanted / scale, rcond=1e-14)[0]
    missed = np.abs(columns @ weights - wanted / scale).max()
    # Large weights of both signs would magnify the rounding errors of the matrices.
    return weights if missed + 1e-15 * np.abs(weights).sum() < _EXACT else None
