"""Which linear solvers suit a mesh, and whether they fit in memory."""

import math

from safem_fenicsx._errors import MeshTooLargeError
from safem_fenicsx.discretisation import Problem
from safem_fenicsx.fem._forms import quadrature_rule
from safem_fenicsx.linalg import Method, has_mixed_precision, keeping_full_precision

_SMALL = 4000  # unknowns; below this the factorisation is too quick for single precision to pay
_BOUNDARY = 1.15  # the unknowns of a typical mesh, against those of as many cells in the interior
_SECONDS_EACH, _SECONDS_PER_PAIR, _TUBE_PIECE = 3e-5, 2.5e-10, 4e4  # of unknowns, as measured
_BYTES_PER_CELL = 450  # our arrays and those of DOLFINx


def unknowns(cells: float, dimension: int, degree: int) -> float:
    """About how many unknowns a mesh has."""
    return _BOUNDARY * cells * degree**dimension / math.factorial(dimension)


def entries(cells: float, dimension: int, degree: int) -> float:
    """About how many entries its matrix has. Cells share many at degree 1, and few above it."""
    return cells * math.comb(degree + dimension, dimension) ** 2 * (0.2 if degree == 1 else 0.8)


def bytes_needed(
    cells: float, dimension: int, degree: int, solver: str, *, tube: bool = False
) -> float:
    """About the peak memory of a solve, beyond that of the libraries. The factors are measured."""
    count, stored = unknowns(cells, dimension, degree), entries(cells, dimension, degree)
    # Nested dissection fills n^(4/3) entries in three dimensions, and n log n in two.
    solid = min(count, 2 * _TUBE_PIECE) if tube else count
    fill = count * {1: 10, 2: 7 * math.log2(count + 2), 3: 16 * solid ** (1 / 3)}[dimension]
    factors = {
        "iterative": 12 * stored,
        "mixed": 6 * fill + 20 * stored,
        "direct": 11 * fill + 28 * stored,
    }
    # DOLFINx holds the values of D and v twice, and they are gone before the factorisation.
    values = cells * len(quadrature_rule(dimension, degree)[1]) * dimension * (dimension + 3) / 2
    return _BYTES_PER_CELL * cells + 16 * stored + max(factors[solver], 16 * values)


def seconds_needed(cells: float, dimension: int, degree: int, *, tube: bool) -> float:
    """About the time of a solve on one core, if its matrices must be factorised."""
    count = unknowns(cells, dimension, degree)
    # The fronts of nested dissection grow with a solid's size, and not with a tube's length.
    solid = 0.0 if dimension < 3 else min(count, _TUBE_PIECE) if tube else count
    return count * (_SECONDS_EACH + _SECONDS_PER_PAIR * solid)


def most_cuboids(problem: Problem, degree: int, dimension: int) -> float:
    """More cuboids than this cannot fit in memory, whichever solver is used."""
    return problem.budget / bytes_needed(math.factorial(dimension), dimension, degree, "iterative")


def fits(problem: Problem, cells: int, *, precise: bool = False, tube: bool = False) -> bool:
    """Whether a mesh can be solved on within the budget, error estimate included."""
    degree = max(problem.settings.degree or 0, 2 if problem.settings.adapt else 1)
    return bool(_solvers(problem, cells, degree, precise or problem.precise, tube))


def choose_method(
    problem: Problem, cells: int, degree: int, *, precise: bool = False, tube: bool = False
) -> Method:
    """The solvers to try, of those that fit the budget.

    ``precise`` asks for double precision throughout, which alone keeps tiny values accurate.
    """
    precise, options = precise or problem.precise, problem.settings.petsc_options or {}
    if solvers := _solvers(problem, cells, degree, precise, tube):
        return Method(solvers, keeping_full_precision(options) if precise else options)
    solver = "direct" if precise else problem.settings.solver or ("mixed" if tube else "iterative")
    needed = bytes_needed(cells, problem.system.dimension, degree, solver, tube=tube)
    raise MeshTooLargeError(
        f"A mesh of {cells:,} cells of degree {degree} needs about {needed / 1e9:.3g} GB "
        f"with the {solver} solver, and the budget is {problem.budget / 1e9:.3g} GB. Lower H "
        "or the degree, set max_cuboids, leave the solver unset, or raise Settings.memory."
    )


def iterating_pays(problem: Problem, cells: int, degree: int) -> bool:
    """Whether to try multigrid over the lower degrees, before factorising."""
    settings = problem.settings
    if settings.petsc_options:  # they are meant for the solver that the user expects
        return False
    # Degree 1 is a poor guide to degree 2, which is also the cheapest to factorise.
    least = (4 if degree == 2 else 2) * _SMALL
    large = problem.system.dimension == 3 and unknowns(cells, 3, degree) > least
    return settings.solver == "iterative" or (settings.solver is None and large)


def multigrid_patience(size: int) -> int:
    """About how many multigrid iterations take as long as factorising so many unknowns."""
    return min(int(32 * (1 + size / 1e5)), 300)


def _solvers(
    problem: Problem, cells: int, degree: int, precise: bool, tube: bool
) -> tuple[str, ...]:
    dimension, chosen = problem.system.dimension, problem.settings.solver
    if precise:
        wanted = ["direct"]
    elif chosen is not None:
        wanted = list(dict.fromkeys([chosen, "direct"]))
    elif dimension < 3 or unknowns(cells, dimension, degree) < _SMALL:
        wanted = ["direct"]
    else:
        wanted = ["mixed", "direct", "iterative"][: 3 - tube]  # no iteration gets round a cycle
    fitting = [
        solver
        for solver in wanted
        if bytes_needed(cells, dimension, degree, solver, tube=tube) <= problem.budget
        and (solver != "mixed" or has_mixed_precision())
    ]
    if chosen is None and "direct" in fitting and "iterative" in fitting:
        fitting.remove("iterative")
    return tuple(fitting)
