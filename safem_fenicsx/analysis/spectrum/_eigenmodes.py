"""The slowest modes in one space: −A r = λ M r, and the left vectors that weigh their errors."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from safem_fenicsx.analysis._green import GreenOperator
from safem_fenicsx.analysis.spectrum._krylov import Pairs, ShiftedInverse, scales_beyond
from safem_fenicsx.discretisation import Discretisation, Dual, Function, Space
from safem_fenicsx.linalg import LinearSolver, pinned

_RARE = 1e-5  # of the shift; a slower mode would lose its digits to rounding
# Of the shift and of itself: how far from its own value such a mode is found.
_ROUNDING, _SAME = 1e-7, 0.01
_GROWING = 0.01  # of the shift: only a boundary that traps a flow makes a mode grow so
_SPURIOUS = 0.05  # a mode with less of itself where the runs go belongs to the artificial boundary
_FIRST_EXTRA, _MOST_EXTRA = 3, 100  # modes sought beyond those wanted, to see that none is missed
_MODES_A_SOLVE = 8  # further ones take about as long as the first search and its factors
_CAUTION = 3  # times the residual's effect to first order, which a spoilt left function understates
_POLISH = 1e-3  # of tol, for the residual of a mode
_CLOSE = 0.01  # of their distance from the shift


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

    ``leeway`` is how far the residual may move it, which no second space need show.
    """

    value: complex
    right: Function
    left: Dual
    leeway: float = 0.0


@dataclass(frozen=True, eq=False)
class Start:
    """What a richer space can start from: the sums of so many right and left functions."""

    count: int
    right: Function
    left: Function


@dataclass(frozen=True, eq=False)
class Eigenmodes:
    """The modes, slowest first; whether none can have been passed over; and the residual."""

    modes: list[Eigenmode]
    complete: bool
    residual: float
    start: Start | None = None


def slowest_modes(
    discretisation: Discretisation,
    space: Space,
    sought: Sought,
    core: np.ndarray,
    rough: Eigenmodes | None = None,
) -> Eigenmodes:
    """The modes that live in the ``core`` (cells,), given any from a poorer space. Collective."""
    problem, method, shift = discretisation.problem, discretisation.method(space), sought.shift
    A, M = discretisation.generator(space), discretisation.mass(space)
    rare = rare_modes(discretisation, space, sought, A, M)
    A.axpy(shift, M, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    with LinearSolver(A, method) as solver:
        scales = scales_beyond(space, solver, core)
        inverse = ShiftedInverse(problem, space, solver, M, shift, scales)
        found = None if rough is None else _polished(inverse, sought, core, rare, rough)
        found = found or _searched(inverse, sought, core, rare, discretisation.seconds)
    M.destroy()
    return found


def _searched(
    inverse: ShiftedInverse,
    sought: Sought,
    core: np.ndarray,
    rare: list[Eigenmode],
    seconds: float,
) -> Eigenmodes:
    """Ever more are sought, while the patience lasts. A density takes so many ``seconds``."""
    space, shift, patience = inverse.space, sought.shift, inverse.problem.patience
    # Of a lattice with no rim, every mode is one of the master equation's.
    extra, exact = _FIRST_EXTRA, not space.degree and bool(core.all())
    # A lattice has a mode for each state. Those of its bursts' stages are infinitely fast.
    finite = space.size if space.degree else len(core)
    most = finite if exact else min(finite, space.size - 2)
    while True:
        count = min(sought.count + extra, most)
        values, vectors = inverse.searched(count, left=False)
        rights, lefts = (values[:finite], vectors[:finite]), inverse.searched(count, left=True)
        modes = _genuine(inverse, core, rare, rights, lefts)[: sought.count]
        # Krylov's method has found all within a disc about the shift.
        radius = np.abs(rights[0] - shift).max(initial=0.0)
        complete = len(modes) == sought.count and (
            (exact and len(rights[0]) >= most)
            or radius >= abs(modes[-1].value.real + 1j * sought.frequency - shift)
        )
        if complete or extra > _MOST_EXTRA or count == most:
            break
        extra = 2 * extra + 4
        if not patience.allows(further := seconds * extra / _MODES_A_SOLVE):
            break
        patience.spend(further)
    start = _start(inverse, modes, rights, lefts) if complete and space.degree else None
    return Eigenmodes(modes, complete, inverse.solver.residual, start)


def _start(
    inverse: ShiftedInverse, modes: list[Eigenmode], rights: Pairs, lefts: Pairs
) -> Start | None:
    """None if two eigenvalues are close, since one vector leads to only one of a multiple one."""
    shift = inverse.shift
    radius = (1 + _CLOSE) * max(abs(mode.value - shift) for mode in modes)
    near, near_left = (np.abs(values - shift) <= radius for values, _ in (rights, lefts))
    values = rights[0][near]
    if np.count_nonzero(np.abs(values[:, None] - values) < _CLOSE * radius) > len(values):
        return None
    sums = rights[1][near].real.sum(axis=0), lefts[1][near_left].real.sum(axis=0)
    return Start(len(values), *map(inverse.space.field, sums))


def _polished(
    inverse: ShiftedInverse,
    sought: Sought,
    core: np.ndarray,
    rare: list[Eigenmode],
    rough: Eigenmodes,
) -> Eigenmodes | None:
    """The modes that a poorer space has shown, which takes far fewer solves than a search."""
    if (start := rough.start) is None:
        return None
    shift, rates = sought.shift, np.array([mode.value for mode in rough.modes[len(rare) or 1 :]])
    tol = _POLISH * inverse.problem.tol * np.min(np.abs(rates.real / (rates - shift)), initial=1.0)
    tol = min(tol, _ROUNDING) if rare else tol  # or they would be found a second time
    rights = inverse.polished(start.count, start.right, tol, left=False)
    lefts = inverse.polished(start.count, start.left, tol, left=True)
    if min(len(rights[0]), len(lefts[0])) < start.count:
        return None
    modes = _genuine(inverse, core, rare, rights, lefts)[: sought.count]
    return Eigenmodes(modes, True, inverse.solver.residual) if len(modes) == sought.count else None


def _genuine(
    inverse: ShiftedInverse, core: np.ndarray, rare: list[Eigenmode], rights: Pairs, lefts: Pairs
) -> list[Eigenmode]:
    """The rare modes, and those others that live in the core, slowest first."""
    space, M, shift = inverse.space, inverse.M, inverse.shift
    found = [
        _paired(space, M, value, right, *lefts)
        for value, right in zip(*rights, strict=True)
        if len(lefts[0])
        and value.real < _GROWING * shift
        and all(abs(value - m.value) >= _ROUNDING * shift + _SAME * abs(m.value) for m in rare)
    ]
    found = [_with_leeway(inverse, mode) for mode in found if _lives_in(core, mode)]
    return sorted(rare + found, key=lambda m: (-m.value.real, -m.value.imag))


def _lives_in(core: np.ndarray, mode: Eigenmode) -> bool:
    presence = np.abs(mode.left.field.values).mean(axis=1) * mode.right.absolute_integrals()
    return bool(presence[core].sum() >= _SPURIOUS * presence.sum())


def _with_leeway(inverse: ShiftedInverse, mode: Eigenmode) -> Eigenmode:
    """The left functions of fast modes are huge in the far tails, where rounding is all of r."""
    space, shifted, M, shift = inverse.space, inverse.solver.matrix, inverse.M, inverse.shift
    right, left = _unknowns(space, mode.right), _unknowns(space, mode.left.field)
    residual = _times(space, shifted, right) + (mode.value - shift) * _times(space, M, right)
    return dataclasses.replace(mode, leeway=_CAUTION * float(abs(left @ residual)))


def _unknowns(space: Space, function: Function) -> np.ndarray:
    parts = function.values.real, function.values.imag
    real, imaginary = (space.unknowns(function.with_values(part)) for part in parts)
    return real + 1j * imaginary


def _times(space: Space, matrix: PETSc.Mat, vector: np.ndarray) -> np.ndarray:
    return space.product(matrix, vector.real) + 1j * space.product(matrix, vector.imag)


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


def rare_modes(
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
