"""The slowest modes on one mesh: −A r = λ M r, and the left vectors that weigh their errors."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from safem_fenicsx._errors import SolverError
from safem_fenicsx.analysis._green import Dual, escape
from safem_fenicsx.discretisation._problem import Problem
from safem_fenicsx.fem._forms import make_operator, mass_matrix
from safem_fenicsx.fem._space import Space
from safem_fenicsx.fem.solvers._hierarchy import pin_vertices
from safem_fenicsx.fields import Field
from safem_fenicsx.linalg._eigen import dominant
from safem_fenicsx.linalg._mixture import responses
from safem_fenicsx.linalg._options import by_name
from safem_fenicsx.linalg._pinned import pinned
from safem_fenicsx.linalg._solver import LinearSolver
from safem_fenicsx.meshing import TreeMesh

_RARE = 1e-5  # of the shift; a slower mode would lose its digits to rounding
_SPURIOUS = 0.05  # a mode with less of itself where the runs go belongs to the mesh's rim
_MOST_EXTRA = 100
_STEERING = {"eps_type", "eps_tol", "eps_max_it", "eps_ncv", "eps_mpd", "eps_krylovschur_restart"}


@dataclass(frozen=True, eq=False)
class Search:
    """Where to look.

    Attributes:
        count: The modes wanted.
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
    """An eigenvalue, with its right function, and its left one scaled so that ∫ l r = 1."""

    value: complex
    right: Field
    left: Dual


@dataclass(frozen=True, eq=False)
class Found:
    """The modes, slowest first; whether none can have been passed over; and the residual."""

    modes: list[Eigenmode]
    complete: bool
    residual: float


def slowest_modes(
    problem: Problem, meshed: TreeMesh, space: Space, search: Search, core: np.ndarray
) -> Found:
    """The modes that live in the ``core`` (cells,) of the mesh. Collective."""
    method = problem.method(len(meshed.cuboids), space.degree)
    A, M = make_operator(problem.system, space).matrix(problem.system), mass_matrix(space)
    rare = _rare_modes(problem, meshed, space, search, A, M)
    A.axpy(search.shift, M, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    with LinearSolver(A, method, space) as solver:
        extra = 3
        while True:
            count = min(search.count + extra, space.size - 2)
            values, rights = _nearest(problem, space, solver, M, search.shift, count, False)
            duals, lefts = _nearest(problem, space, solver, M, search.shift, count, True)
            modes = list(rare)
            for value, right in zip(values, rights, strict=True):
                if any(
                    abs(value - m.value) < 1e-7 * search.shift + 0.01 * abs(m.value) for m in rare
                ):
                    continue
                mode = _paired(space, M, value, right, duals, lefts)
                presence = (
                    np.abs(mode.left.field.values).mean(axis=1) * mode.right.absolute_integrals()
                )
                if presence[core].sum() >= _SPURIOUS * presence.sum():
                    modes.append(mode)
            modes = sorted(modes, key=lambda m: (-m.value.real, -m.value.imag))[: search.count]
            # Krylov's method has found all within a disc about the shift.
            radius = np.abs(values - search.shift).max(initial=0.0)
            complete = len(modes) == search.count and (
                radius >= abs(modes[-1].value.real + 1j * search.frequency - search.shift)
            )
            if complete or extra > _MOST_EXTRA or count == space.size - 2:
                break
            extra = 2 * extra + 4
    M.destroy()
    return Found(modes, complete, solver.residual)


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
    weighted = space.product(M, right.real) + 1j * space.product(M, right.imag)
    left = np.conj(candidates @ weighted) @ candidates
    field = space.field(left / (left @ weighted))
    return Eigenmode(value, space.field(right), Dual(field, field))


def _rare_modes(
    problem: Problem, meshed: TreeMesh, space: Space, search: Search, A: PETSc.Mat, M: PETSc.Mat
) -> list[Eigenmode]:
    """Zero and the rare switches between several wells, from the chain between their pins."""
    pins = space.at_vertices(pin_vertices(meshed, search.wells))
    if len(pins) < 2:
        return []
    method = problem.method(len(meshed.cuboids), space.degree)
    with pinned(A.copy(), space, pins, method) as K:
        chain, parts = escape(space, K), responses(K)
    overlaps = chain.endings @ np.array([space.product(M, part) for part in parts]).T
    modes = []
    for value, shares, at_pins in chain.slow_modes(overlaps):
        if abs(value) < _RARE * search.shift:
            left = chain.spread(at_pins / (at_pins @ overlaps @ shares))
            modes.append(Eigenmode(complex(value.real), space.field(shares @ parts), left))
    return modes
