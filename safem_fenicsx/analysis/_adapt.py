"""The loop that every analysis shares: mesh, solve, estimate, then refine or grow."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from safem_fenicsx._errors import AccuracyWarning, MeshTooLargeError, warn
from safem_fenicsx._parallel import failing_together
from safem_fenicsx._progress import note, stage
from safem_fenicsx.discretisation._problem import Problem, slowest, within_memory
from safem_fenicsx.fem.estimates._truncation import Tails, growth, occupied
from safem_fenicsx.fem.solvers._policy import unknowns
from safem_fenicsx.linalg._lifetimes import petsc_scope
from safem_fenicsx.meshing import Layout, TreeMesh, build, count_simplices, refined
from safem_fenicsx.results import Diagnostics

Result = TypeVar("Result")

_MOST_MESHES = 30
_AIM = {1: 0.2, 2: 0.4, 3: 0.6}  # of the tolerance: a little under it, to need no further mesh
_BOLDEST = {1: 1e4, 2: 300.0, 3: 40.0}  # the most that one step tries to divide the error by
_PATIENCE = {1: 1e6, 2: 1e6, 3: 2.5e5}  # unknowns worth waiting for, when no tolerance was given
CAUTION = "The true error is up to three times that, and usually less."
_NO_ROOM = "a finer mesh does not fit in memory"


@dataclass(frozen=True, eq=False)
class Attempt(Generic[Result]):
    """What one mesh gave.

    Attributes:
        result: The analysis's own answer.
        dofs: The number of unknowns.
        cell_errors: (cells,) they add up to the discretisation error, in the measure of ``tol``.
        tails: The same for the artificial walls: twice their masses add up to their error.
        obstacle: Why no other mesh would do better, if that is known.
    """

    result: Result
    dofs: int
    cell_errors: np.ndarray
    tails: Tails
    obstacle: str = ""

    @property
    def wall_error(self) -> float:
        """What is missing beyond the walls is in excess within them, so it counts twice."""
        return 2 * float(self.tails.masses.sum())

    @property
    def error(self) -> float:
        """The estimate of the whole error."""
        error = float(self.cell_errors.sum()) + self.wall_error
        return error if math.isfinite(error) else math.inf


@dataclass(frozen=True, eq=False)
class Outcome(Generic[Result]):
    """The best attempt, its mesh, the number of meshes, and the warning and cause of any miss."""

    attempt: Attempt[Result]
    meshed: TreeMesh
    meshes: int
    warnings: tuple[str, ...]
    obstacle: str = ""


def adapt(
    problem: Problem,
    layout: Layout,
    attached_to: np.ndarray,
    attempt: Callable[[TreeMesh], Attempt[Result]],
    *,
    quiet: bool = False,
) -> Outcome[Result]:
    """Improve the mesh until the tolerance is met, or warn. Collective.

    Args:
        problem: The problem. Without ``settings.adapt``, the first mesh is the only one.
        layout: The first mesh's layout.
        attached_to: Points (n, d) in every part of the mesh that matters.
        attempt: Solves on a mesh. What it returns must be the same on all ranks. The PETSc
            objects that it makes end when it returns.
        quiet: Record the warning without issuing it.
    """
    best: tuple[Attempt[Result], TreeMesh] | None = None
    history: list[tuple[int, float]] = []
    order, promised, obstacle = problem.degree + 1.0, None, "the mesh is fixed"
    layout, budget = _affordable_start(problem, layout), problem.budget
    while True:
        try:
            with within_memory(), petsc_scope(problem.comm), problem.option_use.recording():
                meshed = build(layout, problem.comm, attached_to, problem.most_cuboids)
                latest = attempt(meshed)
        except MeshTooLargeError as error:
            # The plan may have counted on an iteration that fails, or that wells rule out.
            failed, problem = problem, replace(problem, exact=True)
            # If memory really ran out, the plan was too hopeful as well.
            mistaken = isinstance(error.__cause__, MemoryError) and problem.budget == budget
            if mistaken:
                problem = replace(problem, budget=budget / 2)
            hopeless = failed.exact and not mistaken
            smaller = None if hopeless else _retreat(problem, layout, best, order)
            if smaller is not None:
                layout, promised = smaller, None
                continue
            if best is None:
                raise
            obstacle = _NO_ROOM
            break
        note(f"  mesh {len(history) + 1}: {latest.dofs:,} unknowns, error {latest.error:.1e}")
        history.append((latest.dofs, latest.error))
        if best is None or latest.error <= best[0].error or latest.obstacle:
            best = latest, meshed
        if latest.error <= problem.tol or not problem.settings.adapt:
            break
        if latest.obstacle or len(history) == _MOST_MESHES or _stalled(history):
            obstacle = latest.obstacle or "refining no longer lowers the error"
            break

        inner = float(latest.cell_errors.sum())
        if promised is not None and 0 < inner < 0.3:
            # At a singularity or a jump the error falls more slowly than the degree promises.
            achieved = math.log(promised[0] / inner) / math.log(promised[0] / promised[1])
            order = min(max(order * achieved, (order + 1) / 2), problem.degree + 1)
        with stage("estimate"):
            step = _next_layout(problem, meshed, latest, order)
        if isinstance(step, str):
            obstacle = step
            break
        layout, target = step
        promised = (inner, target) if target < inner else None
    problem.option_use.warn_of_unread(problem.settings.petsc_options, problem.comm)
    warnings = _judge(problem, best[0], obstacle)
    if warnings and not quiet:
        warn(warnings[0], AccuracyWarning)
    return Outcome(*best, len(history), warnings, obstacle if warnings else "")


def report(
    problem: Problem,
    outcome: Outcome[Result],
    timings: dict[str, float],
    residual: float,
    earlier: tuple[str, ...] = (),
) -> Diagnostics:
    """The accuracy and cost of an outcome, with any ``earlier`` warnings. Collective."""
    return Diagnostics(
        error_estimate=outcome.attempt.error,
        tol=problem.tol if problem.tol_given or problem.settings.adapt else None,
        dofs=outcome.attempt.dofs,
        cells=len(outcome.meshed.cuboids),
        residual=residual,
        wall_mass=float(outcome.attempt.tails.masses.sum()),
        meshes=outcome.meshes,
        timings=slowest(problem.comm, timings),
        seed=problem.seed,
        settings=problem.settings.replace(
            box=outcome.meshed.tree.grid.box(problem.system.coordinates)
        ),
        warnings=(*earlier, *problem.option_use.warnings, *outcome.warnings),
    )


def _next_layout(
    problem: Problem, meshed: TreeMesh, latest: Attempt[Result], order: float
) -> tuple[Layout, float] | str:
    """A better layout and the discretisation error it promises, or else why there is none."""
    try:
        with failing_together(problem.comm):
            return _improved(problem, meshed, latest, order)
    except MemoryError:
        return _NO_ROOM


def _improved(
    problem: Problem, meshed: TreeMesh, latest: Attempt[Result], order: float
) -> tuple[Layout, float] | str:
    tol, dimension, layout = problem.tol, problem.system.dimension, meshed.layout
    inner = float(latest.cell_errors.sum())
    if not math.isfinite(latest.error):
        return "the solution on this mesh is not finite"
    # A coarse solution's wiggles reach the walls, and are no reason to move them.
    allowance = max(0.1 * tol, 0.03 * inner)
    cover = layout.cover
    if latest.wall_error > 1.5 * allowance:
        cover |= growth(meshed, latest.tails, allowance / 2)
    if inner <= 0.75 * tol:
        grown = layout.replace(cover=cover)
        tree = grown.tree(math.inf)
        if len(tree) <= len(meshed.tree) and np.array_equal(
            tree.grid.roots, meshed.tree.grid.roots
        ):
            return "probability reaches the walls of the box that was given"
        return grown, inner

    cover |= occupied(meshed, latest.tails, allowance)
    target = max(_AIM[dimension] * tol, inner / _BOLDEST[dimension])
    if inner > 0.5:  # nothing is resolved yet, so the indicators say little
        target = max(target, inner / 8)
    insisting, obstacle = problem.tol_given or problem.settings.memory is not None, _NO_ROOM
    while target < inner / 1.3:
        finer = refined(meshed, cover, latest.cell_errors, order, target, problem.comm)
        tree = finer.tree()
        cells = count_simplices(tree, finer.mirrored)
        if not insisting and unknowns(cells, dimension, problem.degree) > _PATIENCE[dimension]:
            obstacle = "a finer mesh would take minutes, which needs tol to be given explicitly"
        elif problem.fits(cells):
            capped = finer.max_cuboids < math.inf and len(tree) <= len(meshed.tree)
            return "max_cuboids allows no finer mesh" if capped else (finer, target)
        target *= 1.5
    return obstacle


def _retreat(
    problem: Problem, failed: Layout, best: tuple[Attempt[Result], TreeMesh] | None, order: float
) -> Layout | None:
    """A layout that fits the problem, in place of one that proved too large; or None."""
    if best is None:
        smaller = _affordable_start(problem, failed)
        return None if smaller is failed else smaller
    step = _next_layout(problem, best[1], best[0], order)
    if isinstance(step, str):
        return None
    return step[0] if problem.fits(count_simplices(step[0].tree(), step[0].mirrored)) else None


def _affordable_start(problem: Problem, layout: Layout) -> Layout:
    """Coarsen an automatic first mesh that exceeds the memory or the cap on cuboids."""
    for _ in range(20 if problem.settings.H is None else 0):
        tree = layout.tree()
        if len(tree) <= layout.max_cuboids and problem.fits(count_simplices(tree, layout.mirrored)):
            break
        layout = layout.replace(spacing=1.15 * layout.spacing)
    return layout


def _stalled(history: list[tuple[int, float]]) -> bool:
    """Whether many meshes, with many times the unknowns, have not halved the error."""
    if len(history) < 6:
        return False
    dofs, before = history[-5][0], min(error for _, error in history[:-4])
    since = min(error for _, error in history[-4:])
    # An error near 1 says only that nothing is resolved yet, so it is given longer to fall.
    return since > before / 2 and history[-1][0] > max(
        4 * dofs, 20_000 if before < 0.3 else 200_000
    )


def _judge(problem: Problem, best: Attempt[Result], obstacle: str) -> tuple[str, ...]:
    """The warning of a missed tolerance. A fixed mesh may have been given none."""
    if best.error <= problem.tol or not (problem.tol_given or problem.settings.adapt):
        return ()
    message = (
        f"The estimated error is {best.error:.2g}, above tol={problem.tol:g}, because "
        f"{obstacle}. {CAUTION} This is the best result found. Accept a looser tol, or lift the "
        "limit in Settings."
    )
    return (message,)
