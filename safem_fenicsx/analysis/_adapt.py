"""The loop that every analysis shares: solve, estimate the error, and refine."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

from safem_fenicsx._errors import AccuracyWarning, MeshTooLargeError, SolverError, warn
from safem_fenicsx._parallel import slowest
from safem_fenicsx._progress import note, stage
from safem_fenicsx.discretisation import NO_ROOM, Discretisation, Errors, Problem, within_memory
from safem_fenicsx.linalg import petsc_scope
from safem_fenicsx.results import Diagnostics

Result = TypeVar("Result")

CAUTION = "The true error is up to three times that, and usually less."
DISJOINT = 2.0  # the L1 distance between densities that have nothing in common
_MOST_ATTEMPTS = 30
# Refining has stalled when so many attempts, with so many times the unknowns, have not halved the
# error. Small problems may go on, and longer while an error near 1 says that nothing is resolved.
_STALL_ATTEMPTS, _STALL_GROWTH = 4, 4
_RESOLVED, _SMALL, _SMALL_IF_UNRESOLVED = 0.3, 20_000, 200_000


@dataclass(frozen=True, eq=False)
class Attempt(Generic[Result]):
    """What one discretisation gave: the analysis's own result, its unknowns and its errors."""

    result: Result
    discretisation: Discretisation
    dofs: int
    errors: Errors

    @property
    def error(self) -> float:
        """The estimate of the whole error."""
        return self.errors.total


@dataclass(frozen=True, eq=False)
class Outcome(Generic[Result]):
    """The best attempt, the number of all, and the warning and the cause of any miss.

    ``first_errors`` tell how well the first discretisation was placed.
    """

    attempt: Attempt[Result]
    attempts: int = 1
    warnings: tuple[str, ...] = ()
    obstacle: str = ""
    first_errors: Errors | None = None


def adapt(
    first: Discretisation,
    solve_on: Callable[[Discretisation], Attempt[Result]],
    *,
    quiet: bool = False,
    charged: bool = True,
) -> Outcome[Result]:
    """Refine until the tolerance is met, or warn. Collective.

    Args:
        first: Without ``settings.adapt``, it is the only one.
        solve_on: What it returns must be the same on all ranks. The PETSc objects that it makes
            end when it returns.
        quiet: Record the warning without issuing it.
        charged: Whether the solves use up the problem's patience, or each has the whole of it.
    """
    problem, history = first.problem, list[tuple[int, float]]()
    best: Attempt[Result] | None = None
    first_errors: Errors | None = None
    following: Discretisation | str = first.affordable()
    while not isinstance(following, str):
        try:
            with within_memory(), petsc_scope(problem.comm), problem.option_use.recording():
                problem.patience.spend(following.seconds * charged)
                latest = solve_on(following)
        except MeshTooLargeError as error:
            following = _smaller(following, error, problem.budget, best)
            if best is None and isinstance(following, str):
                raise
            continue
        except SolverError as error:
            if best is None:
                raise
            following = f"the solve on a finer mesh failed ({str(error).split('. ')[0]})"
            continue
        history.append((latest.dofs, latest.error))
        first_errors = first_errors or latest.errors
        note(f"  mesh {len(history)}: {latest.dofs:,} unknowns, error {latest.error:.1e}")
        if best is None or latest.error <= best.error or latest.errors.obstacle:
            best = latest
        following = _next(latest, history)
    assert best is not None
    problem.option_use.warn_of_unread(problem.settings.petsc_options, problem.comm)
    if problem.target is None or best.error <= problem.target:
        return Outcome(best, len(history), first_errors=first_errors)
    message = (
        f"The estimated error is {best.error:.2g}, above tol={problem.tol:g}, because "
        f"{following}. {CAUTION} This is the best result found. Accept a looser tol, or lift the "
        "limit in Settings."
    )
    if not quiet:
        warn(message, AccuracyWarning)
    return Outcome(best, len(history), (message,), following, first_errors)


def report(
    outcome: Outcome[Result],
    timings: dict[str, float],
    residual: float,
    earlier: tuple[str, ...] = (),
) -> Diagnostics:
    """The accuracy and cost of an outcome, with any ``earlier`` warnings. Collective."""
    attempt = outcome.attempt
    problem: Problem = attempt.discretisation.problem
    return Diagnostics(
        error_estimate=attempt.error,
        tol=problem.target,
        dofs=attempt.dofs,
        cells=attempt.discretisation.cells,
        residual=residual,
        wall_mass=attempt.errors.tails.mass,
        meshes=outcome.attempts,
        timings=slowest(problem.comm, timings),
        seed=problem.seed,
        settings=problem.settings.replace(box=attempt.discretisation.box),
        warnings=(*earlier, *problem.option_use.warnings, *outcome.warnings),
        discrete=problem.discrete,
        why_discrete=problem.why_counted,
    )


def _next(latest: Attempt[Result], history: list[tuple[int, float]]) -> Discretisation | str:
    """The discretisation to try next, or why there is none."""
    problem = latest.discretisation.problem
    if latest.error <= problem.tol:
        return "the tolerance is met"
    if not problem.settings.adapt:
        return "the mesh is fixed"
    if latest.errors.obstacle or len(history) == _MOST_ATTEMPTS or _stalled(history):
        return latest.errors.obstacle or "refining no longer lowers the error"
    with stage("estimate"):
        return latest.discretisation.finer(latest.errors)


def _smaller(
    failed: Discretisation, error: MeshTooLargeError, budget: float, best: Attempt[Result] | None
) -> Discretisation | str:
    """One in place of a discretisation that proved too large, given the budget at the start.

    Its plan may have counted on an iteration that fails, or that wells rule out. So the next one
    leaves room to factorise. If memory really ran out, the budget was too hopeful as well.
    """
    mistaken = isinstance(error.__cause__, MemoryError) and failed.problem.budget == budget
    if failed.problem.precise and not mistaken:
        return NO_ROOM
    cautious = replace(failed.problem, precise=True, budget=failed.problem.budget / (1 + mistaken))
    if best is not None:
        finer = best.discretisation.for_problem(cautious).finer(best.errors)
        return NO_ROOM if isinstance(finer, str) else finer
    same = failed.for_problem(cautious)
    smaller = same.affordable()
    return NO_ROOM if smaller is same else smaller


def _stalled(history: list[tuple[int, float]]) -> bool:
    if len(history) < _STALL_ATTEMPTS + 2:
        return False
    earlier, recent = history[:-_STALL_ATTEMPTS], history[-_STALL_ATTEMPTS:]
    before, since = (min(error for _, error in part) for part in (earlier, recent))
    small = _SMALL if before < _RESOLVED else _SMALL_IF_UNRESOLVED
    return since > before / 2 and recent[-1][0] > max(_STALL_GROWTH * earlier[-1][0], small)
