"""Linear solves with PETSc: checked, and falling back on MUMPS in double precision."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from petsc4py import PETSc

from safem_fenicsx._errors import MeshTooLargeError, SolverError
from safem_fenicsx._progress import note, stage
from safem_fenicsx.linalg._lifetimes import destroy, owned
from safem_fenicsx.linalg._options import by_name, configured, translated_errors

_RTOL = 1e-10  # of iterations: about what a factorisation in double precision leaves
_ACCEPTED = 1e-8  # the backward error above which the next method is tried
_WORKSPACES = (30, 300)  # per cent over MUMPS's guess at its workspace, which pivoting can outgrow
# Steps: of BiCGStab, which is the last resort; and round factors in single precision, where a few
# do unless the matrix is too ill-conditioned for them.
_MOST_ITERATIONS, _MOST_REFINEMENTS = 1500, 30
_NO_ROOM = "ran out of memory"
_OUT_OF_STEPS = PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
# BiCGStab breaks down if a residual is orthogonal to the first, as happens when that is a point
# load. Going on from there, the first is spread wider.
_BROKE_DOWN, _MOST_RESTARTS = PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN, 10
_PLAIN_LU = 20_000  # unknowns, up to which PETSc's own factors are about as sparse
_WORTH_DISSECTING = 30_000  # unknowns; with fewer, METIS takes longer than the work it saves
# Preconditioners that need no iteration around them, or are too weak for ours to be of any use.
_APPLIED_ONCE = ("lu", "cholesky", "redundant", "svd", "jacobi", "none")


@dataclass(frozen=True)
class Method:
    """How to solve.

    Attributes:
        chain: "iterative", "mixed" or "direct", each tried when those before it fail.
        options: The user's PETSc options.
        preconditioners: Contexts for a Python PC, tried in turn before the chain.
        patience: The iterations that each may take, as they cost about as much as the chain.
        many_solves: Whether so many solves follow that the best ordering pays at any size.
        thin: Whether the factors are so sparse that it pays at none.
    """

    chain: tuple[str, ...] = ("direct",)
    options: Mapping[str, Any] = field(default_factory=dict)
    preconditioners: tuple[Any, ...] = ()
    patience: int = 20
    many_solves: bool = False
    thin: bool = False


class LinearSolver:
    """Solves with one matrix, again and again. Collective; use it as a context manager.

    Attributes:
        matrix: The matrix, which is destroyed with the solver.
        kind: The method in use.
        preconditioner: The context in use, if the kind is "preconditioned".
        ksp: The PETSc solver in use.
        residual: The largest relative residual of any solve.
    """

    def __init__(self, matrix: PETSc.Mat, method: Method) -> None:
        self.matrix, self._method = owned(matrix), method
        self._left = [("preconditioned", context) for context in method.preconditioners]
        self._left += [(kind, None) for kind in method.chain]
        self.preconditioner: Any = None
        self.ksp = owned(PETSc.KSP().create(matrix.getComm()))
        self.kind: str = ""
        self.residual = 0.0
        self._next_method("")

    def solve(self, rhs: PETSc.Vec, solution: PETSc.Vec, *, transposed: bool = False) -> None:
        """Solve, taking what ``solution`` holds as the first guess."""
        with stage("solve"), translated_errors(self._method.options):
            guess = solution.array_r.copy()
            while True:
                for _ in range(_MOST_RESTARTS):
                    (self.ksp.solveTranspose if transposed else self.ksp.solve)(rhs, solution)
                    if self.ksp.getConvergedReason() != _BROKE_DOWN:
                        break
                residual = backward_error(self.matrix, solution, rhs, transposed)
                if self.ksp.getConvergedReason() > 0 and residual < _ACCEPTED:
                    self.residual = max(self.residual, residual)
                    return
                # A preconditioner is tried on the chance that it is quicker, so this is routine.
                gave_way = self.preconditioner and self.ksp.getConvergedReason() == _OUT_OF_STEPS
                failure = f"left a relative residual of {residual:.1e}"
                self._next_method("would be slow here" if gave_way else failure)
                solution.array[:] = guess

    @property
    def setting(self) -> str:
        """The nearest value of ``Settings.solver``: for Schwarz, the kind of its factors."""
        if self.kind != "preconditioned":
            return self.kind
        return getattr(self.preconditioner, "kind", "iterative")

    def has_given_up(self, kind: str) -> bool:
        """Whether that method of the chain was tried, and failed."""
        return kind in self._method.chain and kind != self.kind and (kind, None) not in self._left

    def __enter__(self) -> "LinearSolver":
        return self

    def __exit__(self, failure: type | None, *_: object) -> None:
        # Freeing factors is collective, so after an error it is left to the scope.
        if failure is None:
            self.ksp.destroy()
            self.matrix.destroy()

    def _name(self) -> str:
        return type(self.preconditioner).__name__ if self.preconditioner else self.kind

    def _next_method(self, failure: str) -> None:
        while self._left:
            failed = self._name()
            self.kind, self.preconditioner = self._left.pop(0)
            if failure:
                note(f"  the {failed} solver {failure}; trying the {self._name()} one")
            for extra_workspace in _WORKSPACES:
                failure = self._set_up({"mat_mumps_icntl_14": extra_workspace})
                if not failure:
                    return
        if failure == _NO_ROOM:
            raise MemoryError(f"the factors of {self.matrix.getSize()[0]:,} unknowns do not fit")
        if self.kind == "iterative":
            raise MeshTooLargeError(
                f"The iterative solver {failure}, and {self.matrix.getSize()[0]:,} unknowns are "
                "too many to factorise. Ask for a looser tol or a lower H, or give more memory."
            )
        raise SolverError(
            f"The {self.kind} solver {failure}. The mesh may be far too coarse or too large for "
            "memory, or the species may not mix. Check any petsc_options, or leave the settings "
            "unset."
        )

    def _set_up(self, defaults: dict[str, Any]) -> str:
        """Prepare the current method, and say what went wrong, if anything."""
        self.ksp.destroy()
        self.ksp.create(self.matrix.getComm())
        self.ksp.setOperators(self.matrix)
        defaults |= _defaults(self.kind, self.matrix, self._method)
        with stage("factorisation"), configured(self.ksp, defaults, self._method.options):
            if self.kind == "preconditioned":
                self.ksp.getPC().setPythonContext(self.preconditioner)
                self.ksp.setMonitor(_give_up_when_slow(self.ksp.max_it))
            self.ksp.setInitialGuessNonzero(self.ksp.getType() != "preonly")
            self.ksp.setUp()
            self.ksp.getPC().setUpOnBlocks()
        reasons = self.matrix.getComm().tompi4py().allgather(self.ksp.getPC().getFailedReason())
        if PETSc.PC.FailedReason.FACTOR_OUTMEMORY in reasons:
            return _NO_ROOM
        return "could not factorise the matrix" if any(reasons) else ""


def _give_up_when_slow(patience: int) -> Callable[[PETSc.KSP, int, float], None]:
    """A monitor that ends an iteration which, at its recent pace, will need more steps."""
    residuals: list[float] = []

    def monitor(ksp: PETSc.KSP, step: int, residual: float) -> None:
        residuals[step:] = [residual]
        if step >= max(4, patience // 6):
            pace = min(residual / residuals[step // 2], 1.0) ** (1 / (step - step // 2))
            if not residual * pace ** (patience - step) < _RTOL * ksp.getRhs().norm():
                ksp.setTolerances(max_it=step)

    return monitor


def _defaults(kind: str, matrix: PETSc.Mat, method: Method) -> dict[str, Any]:
    if kind == "preconditioned":
        return {
            "ksp_type": "fgmres",
            "ksp_rtol": _RTOL,
            "ksp_max_it": method.patience,
            "pc_type": "python",
        }
    if kind == "iterative" or by_name(method.options).get("pc_type", "lu") not in _APPLIED_ONCE:
        return {
            "ksp_type": "bcgs",
            "ksp_rtol": _RTOL,
            "ksp_max_it": _MOST_ITERATIONS,
            "ksp_norm_type": "unpreconditioned",
            "ksp_divtol": 1e8,
            "pc_type": "ilu" if matrix.getComm().getSize() == 1 else "asm",
        }
    refined = {"ksp_type": "fgmres", "ksp_rtol": _RTOL, "ksp_max_it": _MOST_REFINEMENTS}
    outer = refined if kind == "mixed" else {"ksp_type": "preonly"}
    options = factorisation_options(kind, matrix, many_solves=method.many_solves, thin=method.thin)
    return options | outer


def with_quick_solves(method: Method, size: int) -> Method:
    """The same for very many solves on one rank, where the fixed cost of MUMPS's would tell."""
    if method.chain[0] != "direct" or method.options or size > _PLAIN_LU:
        return method
    return Method(options={"pc_factor_mat_solver_type": "petsc"})


def factorisation_options(
    kind: str, matrix: PETSc.Mat, *, many_solves: bool = False, thin: bool = False
) -> dict[str, Any]:
    """The options of a PC that factorises, in "mixed" precision or as "direct" does."""
    options: dict[str, Any] = {"pc_type": "lu"}
    if PETSc.Sys.hasExternalPackage("mumps"):
        options["pc_factor_mat_solver_type"] = "mumps"
        if thin or (matrix.getSize()[0] < _WORTH_DISSECTING and not many_solves):
            options["mat_mumps_icntl_7"] = 2  # approximate minimum fill
    if kind == "mixed":
        options["pc_precision"] = "single"
    return options


@functools.cache
def has_mixed_precision() -> bool:
    """Whether MUMPS can factorise in single precision. PETSc does not tell, so it is tried."""
    return PETSc.Sys.hasExternalPackage("mumps") and _rounding_error("single") > 1e-12


def _rounding_error(precision: str) -> float:
    """The error in solving 3 x = 1 with MUMPS at this precision; NaN if that is refused."""
    matrix = PETSc.Mat().createAIJ((1, 1), csr=([0, 1], [0], [3.0]), comm=PETSc.COMM_SELF)
    pc, (rhs, x) = PETSc.PC().create(PETSc.COMM_SELF), matrix.createVecs()
    pc.setOperators(matrix)
    rhs.set(1.0)
    try:
        with configured(pc, factorisation_options("direct", matrix), {"pc_precision": precision}):
            pc.apply(rhs, x)
        return abs(3 * float(x.array_r[0]) - 1)
    except SolverError:
        return np.nan
    finally:
        destroy(pc, matrix, rhs, x)  # they are this rank's alone


def backward_error(
    matrix: PETSc.Mat, solution: PETSc.Vec, rhs: PETSc.Vec | None = None, transposed: bool = False
) -> float:
    """‖A x − b‖ against the size of the terms that should cancel.

    With scrambled signs they no longer do. The diagonal would not tell: a drift adds little to it.
    """
    residual, terms = owned(solution.duplicate()), owned(solution.duplicate())
    multiply = matrix.multTranspose if transposed else matrix.mult
    residual.array[:] = solution.array_r * _scrambled_signs(*solution.getOwnershipRange())
    multiply(residual, terms)
    multiply(solution, residual)
    if rhs is not None:
        residual.axpy(-1.0, rhs)
    # A rare passage's times may be too large to square.
    unit = max(terms.norm(PETSc.NormType.INFINITY), 1.0)
    terms.scale(1 / unit)
    residual.scale(1 / unit)
    scale = terms.norm() + (0.0 if rhs is None else rhs.norm() / unit)
    error = residual.norm() / scale if scale else 0.0
    destroy(residual, terms)
    return error if np.isfinite(error) else np.inf


@functools.lru_cache(maxsize=4)
def _scrambled_signs(first: int, last: int) -> np.ndarray:
    return np.random.default_rng(0).choice(np.array([-1, 1], dtype=np.int8), last)[first:]
