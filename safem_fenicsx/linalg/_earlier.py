"""Factorisations that are kept, to precondition the solves with nearby matrices."""

from dataclasses import dataclass, field

from petsc4py import PETSc

from safem_fenicsx.linalg._solver import LinearSolver

_WORTH_KEEPING = 3000  # unknowns; with fewer, factorising anew is as quick


@dataclass(frozen=True, eq=False)
class NearbyFactors:
    """The factorisation of a nearby matrix: a context for PETSc's Python PC."""

    factors: PETSc.PC

    def apply(self, _: PETSc.PC, rhs: PETSc.Vec, x: PETSc.Vec) -> None:
        self.factors.apply(rhs, x)


@dataclass(frozen=True, eq=False)
class EarlierFactors:
    """The latest factorisation under each key. Its methods are collective."""

    kept: dict[int, NearbyFactors] = field(default_factory=dict)

    def keep(self, key: int, solver: LinearSolver) -> None:
        """Keep the solver's factorisation, if it has made one of its own."""
        if solver.matrix.getSize()[0] >= _WORTH_KEEPING and solver.kind in ("direct", "mixed"):
            if key in self.kept:
                self.kept[key].factors.destroy()
            self.kept[key] = NearbyFactors(solver.ksp.getPC())

    def close(self) -> None:
        """Destroy what is kept, which outlives the scope of each solve."""
        while self.kept:
            self.kept.popitem()[1].factors.destroy()
