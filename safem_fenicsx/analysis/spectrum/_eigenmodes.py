"""The slowest modes in one space: −A r = λ M r, and the left vectors that weigh their errors."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from safem_fenicsx._errors import SolverError
from safem_fenicsx.analysis._green import GreenOperator
from safem_fenicsx.discretisation import Discretisation, Dual, Function, Problem, Space
from safem_fenicsx.linalg import LinearSolver, by_name, dominant, pinned

_RARE = 1e-5  # of the shift; a slower mode would lose its digits to rounding
_ROUNDING, _SAME = (
    1e-7,
    0.01,
)  # of the shift and of itself: how far from its own such a mode is found
_SPURIOUS = 0.05  # a mode with less of itself where the runs go belongs to the artificial boundary
_FIRST_EXTRA, _MOST_EXTRA = 3, 100  # modes sought beyond those wanted, to see that none is missed
_CAUTION = 3  # times the residual's effect to first order, which a spoilt left function understates
_STEERING = {"eps_type", "eps_tol", "eps_max_it", "eps_ncv", "eps_mpd", "eps_krylovschur_restart"}


@dataclass(frozen=True, eq=False)
class Sought:
    """Which modes are wanted, and where to look.

    Attributes:
        count: How many.
        shift: A rate near which Krylov's method looks first.
        frequency: The highest angular frequency that a wanted mode may have.
        wells: (w, d).
    """

    count: int
    shift: float
    frequency: float
    wells: np.ndarray


@dataclass(frozen=True, eq=False)
class Eigenmode:
    """An eigenvalue, with its right function, and its left one scaled so that ∫ l r = 1.

    ``leeway`` is how far the residual may move it, which on a lattice no second space would show.
    """

    value: complex
    right: Function
    left: Dual
    leeway: float = 0.0


@dataclass(frozen=True, eq=False)
class Eigenmodes:
    """The modes, slowest first; whether none can have been passed over; and the residual."""

    modes: list[Eigenmode]
    complete: bool
    residual: float


def slowest_modes(
    discretisation: Discretisation, space: Space, sought: Sought, core: np.ndarray
) -> Eigenmodes:
    """The modes that live in the ``core`` (cells,). Collective."""
    problem, method, shift = discretisation.problem, discretisation.method(space), sought.shift
    A, M = discretisation.generator(space), discretisation.mass(space)
    rare = _rare_modes(discretisation, space, sought, A, M)
    A.axpy(shift, M, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    with LinearSolver(A, method) as solver:
        # Of a lattice with no rim, every mode is one of the master equation's.
        extra, exact = _FIRST_EXTRA, not space.degree and bool(core.all())
        # A lattice has a mode for each state. Those of its bursts' stages are infinitely fast.
        finite = space.size if space.degree else len(core)
        most = finite if exact else min(finite, space.size - 2)
        while True:
            count = min(sought.count + extra, most)
            values, rights = _nearest(problem, space, solver, M, shift, count, False)
            values, rights = values[:finite], rights[:finite]
            duals, lefts = _nearest(problem, space, solver, M, shift, count, True)
            found = [
                _paired(space, M, value, right, duals, lefts)
                for value, right in zip(values, rights, strict=True)
                if all(
                    abs(value - m.value) >= _ROUNDING * shift + _SAME * abs(m.value) for m in rare
                )
            ]
            found = [mode for mode in found if _lives_in(core, mode)]
            if not space.degree:
                found = [_with_leeway(space, A, M, shift, mode) for mode in found]
            modes = rare + found
            modes = sorted(modes, key=lambda m: (-m.value.real, -m.value.imag))[: sought.count]
            # Krylov's method has found all within a disc about the shift.
            radius = np.abs(values - shift).max(initial=0.0)
            complete = len(modes) == sought.count and (
                (exact and len(values) >= most)
                or radius >= abs(modes[-1].value.real + 1j * sought.frequency - shift)
            )
            if complete or extra > _MOST_EXTRA or count == most:
                break
            extra = 2 * extra + 4
    M.destroy()
    return Eigenmodes(modes, complete, solver.residual)


def _lives_in(core: np.ndarray, mode: Eigenmode) -> bool:
    presence = np.abs(mode.left.field.values).mean(axis=1) * mode.right.absolute_integrals()
    return bool(presence[core].sum() >= _SPURIOUS * presence.sum())


def _with_leeway(
    space: Space, shifted: PETSc.Mat, M: PETSc.Mat, shift: float, mode: Eigenmode
) -> Eigenmode:
    """The left functions of fast modes are huge in the far tails, where rounding is all of r."""
    right, left = space.unknowns(mode.right), space.unknowns(mode.left.field)
    residual = _times(space, shifted, right) + (mode.value - shift) * _times(space, M, right)
    return dataclasses.replace(mode, leeway=_CAUTION * float(abs(left @ residual)))


def _times(space: Space, matrix: PETSc.Mat, vector: np.ndarray) -> np.ndarray:
    return space.product(matrix, vector.real) + 1j * space.product(matrix, vector.imag)


def _nearest(
    problem: Problem,
    space: Space,
    solver: LinearSolver,
    M: PETSc.Mat,
    shift: float,
    count: int,
    transposed: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues nearest the shift, and their vectors, by shift and invert."""
    weighted = space.vector()

    def invert(x: PETSc.Vec, y: PETSc.Vec) -> None:
        M.mult(x, weighted)
        weighted.scale(shift)
        solver.solve(weighted, y, transposed=transposed)

    tol = 1e-6 if transposed else 1e-9  # left vectors only weigh errors
    defaults = {"eps_nev": count, "eps_ncv": min(2 * count + 16, space.size), "eps_tol": tol}
    guess = np.random.default_rng(0).normal(size=space.size)
    options = problem.settings.petsc_options
    inverses, vectors = dominant(space, invert, guess, {**defaults, "eps_max_it": 60}, options)
    # Too few would be blamed on the mesh, and it would be refined without end.
    if len(inverses) < count and _STEERING & by_name(options).keys():
        raise SolverError(
            f"SLEPc found {len(inverses)} of {count} eigenvalues with petsc_options={options}. "
            "Leave out those that begin with eps_."
        )
    return shift * (1 - 1 / inverses), vectors


def _paired(
    space: Space,
    M: PETSc.Mat,
    value: complex,
    right: np.ndarray,
    duals: np.ndarray,
    lefts: np.ndarray,
) -> Eigenmode:
    """The mode with its left vector, which for a multiple eigenvalue is a mixture."""
    gaps = np.abs(duals - value)
    candidates = lefts[gaps <= gaps.min() + 1e-6 * abs(value)]
    weighted = _times(space, M, right)
    left = np.conj(candidates @ weighted) @ candidates
    field = space.field(left / (left @ weighted))
    return Eigenmode(value, space.field(right), Dual(field, field))


def _rare_modes(
    discretisation: Discretisation, space: Space, sought: Sought, A: PETSc.Mat, M: PETSc.Mat
) -> list[Eigenmode]:
    """Zero and the rare switches between several wells, from the chain between their pins."""
    pins = discretisation.pins(space, sought.wells)
    if len(pins) < 2:
        return []
    with pinned(A.copy(), space, pins, discretisation.method(space)) as K:
        green, parts = GreenOperator.closed(space, K), K.responses()
    overlaps = green.committors @ np.array([space.product(M, part) for part in parts]).T
    return [
        Eigenmode(complex(value.real), space.field(shares @ parts), green.spread(at_pins))
        for value, shares, at_pins in green.chain.modes(overlaps)
        if abs(value) < _RARE * sought.shift
    ]
