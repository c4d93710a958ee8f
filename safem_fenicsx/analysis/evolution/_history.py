"""What is kept of the windows: the densities that were asked for, and what was absorbed."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from safem_fenicsx._progress import stage
from safem_fenicsx.analysis._adapt import DISJOINT, Outcome
from safem_fenicsx.analysis.evolution._deposits import Deposit, deposits_of
from safem_fenicsx.analysis.evolution._layer_gaps import LayerGaps, carry_shifts
from safem_fenicsx.analysis.evolution._living import LivingPart
from safem_fenicsx.analysis.evolution._mesh_densities import as_field, shape_of
from safem_fenicsx.analysis.evolution._schedule import Schedule
from safem_fenicsx.analysis.evolution._window import WindowProblem, WindowSolution
from safem_fenicsx.discretisation import Discretisation, Function, Problem
from safem_fenicsx.results import Diagnostics, MomentGaps, Trust, carry_gaps


@dataclass(frozen=True, eq=False)
class AtTime:
    """The probability that is not absorbed at a wanted time.

    Attributes:
        density: Its shape; or the point (d,) that holds it all.
        mass: Its amount.
        diagnostics: Its error, and the cost so far.
        misplaced: The L1 error of where the rest lies.
        model_error: The L1 distance from the master equation that earlier times leave.
        trust: The judgement of the shape alone, if only its discretisation could make it.
    """

    density: Function | np.ndarray
    mass: float
    diagnostics: Diagnostics
    misplaced: float = 0.0
    model_error: float = 0.0
    trust: Trust | None = None


@dataclass(frozen=True, eq=False)
class History:
    """An evolution up to some time, in the results' coordinates.

    Attributes:
        living: What is not absorbed by then.
        latest: Its diagnostics.
        gaps: How far it is from the master equation's.
        outputs: One for each wanted time so far.
        deposits: What was absorbed, in order of time.
        misplaced: The L1 error of where that lies.
        obstacle: Why the tolerance was missed, if that is known.
    """

    living: LivingPart
    latest: Diagnostics
    gaps: MomentGaps | LayerGaps
    outputs: tuple[AtTime, ...]
    deposits: tuple[Deposit, ...] = ()
    misplaced: float = 0.0
    obstacle: str = ""


def begun(problem: Problem, schedule: Schedule, start: LivingPart, wanted: np.ndarray) -> History:
    """The history until something happens. Exact counts may wait for that, or be absorbed."""
    deposits, point = list[Deposit](), start.point
    if point is not None and schedule.absorbs(point):
        deposits.append(Deposit(0.0, 0.0, point[None], np.ones(1)))
        start = LivingPart(schedule.end, point, 0.0)
    elif point is not None and schedule.end:
        start = LivingPart(schedule.first_reaction(point), point)
    exact = Diagnostics(
        error_estimate=0.0,
        tol=problem.target,
        dofs=0,
        cells=0,
        residual=0.0,
        meshes=0,
        seed=problem.seed,
        settings=problem.settings,
        why_discrete=problem.why_counted,
    )
    outputs = (AtTime(start.density, start.mass, exact),) * np.count_nonzero(wanted <= start.time)
    gaps: MomentGaps | LayerGaps = MomentGaps(start.time, point, start.mass)
    if problem.counted.any():
        points = start.starts(problem.system, np.random.default_rng(problem.seed))
        gaps = LayerGaps(start.time, points, np.zeros((points.shape[1],) * 2), start.mass)
    return History(start, exact, gaps, outputs, tuple(deposits))


def extended(
    history: History, schedule: Schedule, task: WindowProblem, outcome: Outcome[WindowSolution]
) -> History:
    """The history to the end of one more window. ``schedule`` is in the results' coordinates."""
    solution, checks = outcome.attempt.result.mapped(*task.coordinates.inverse), task.window.checks
    latest = dataclasses.replace(
        history.latest,
        error_estimate=float(solution.errors[-1]),
        dofs=outcome.attempt.dofs,
        cells=outcome.attempt.discretisation.cells,
        wall_mass=solution.wall_mass,
        meshes=history.latest.meshes + outcome.attempts,
    )
    # What leaves is as far off, in proportion, as the density that it leaves from.
    before = np.append(history.living.mass, solution.masses[:-1])
    relative = np.minimum(solution.errors / np.maximum(before, 1e-300), DISJOINT)
    misplaced = history.misplaced + np.cumsum(solution.absorption.masses * relative)

    gaps, outputs = history.gaps, list(history.outputs)
    for k, density in enumerate(solution.densities):
        mass = float(solution.masses[k])
        with stage("trust"):
            gaps = _carried(gaps, schedule, task, checks[k], density, mass)
        if task.wanted[k]:
            error, leak = min(float(solution.errors[k]), DISJOINT), abs(float(solution.leaks[k]))
            own = dataclasses.replace(latest, error_estimate=error, residual=leak)
            with stage("trust"):
                trust = _of_layers(outcome.attempt.discretisation, density, own, checks[k])
            outputs.append(AtTime(density, mass, own, float(misplaced[k]), gaps.distance, trust))

    deposits = (*history.deposits, *deposits_of(schedule, solution, [task.start.time, *checks]))
    obstacle = history.obstacle or outcome.obstacle
    if solution.singular:
        obstacle = "the density is then narrower than a molecule"
    return History(solution.end, latest, gaps, tuple(outputs), deposits, misplaced[-1], obstacle)


def _carried(
    gaps: MomentGaps | LayerGaps,
    schedule: Schedule,
    task: WindowProblem,
    time: float,
    density: Function,
    mass: float,
) -> MomentGaps | LayerGaps:
    if isinstance(gaps, LayerGaps):
        return carry_shifts(gaps, task.coordinates.problem, task.window.shots, time, mass)
    model = schedule.system, schedule.absorbing, schedule.breakpoints
    return carry_gaps(gaps, *model, time, as_field(density), mass)


def _of_layers(
    discretisation: Discretisation, density: Function, diagnostics: Diagnostics, time: float
) -> Trust | None:
    """The judgement of a hybrid's shape. That of a plain mesh needs nothing but its field."""
    if not discretisation.problem.counted.any():
        return None
    p = discretisation.density(shape_of(density), diagnostics, time=time, quiet=True)
    return p.diagnostics.trust


def completed(history: History, count: int) -> History:
    """The history with so many outputs. For any that it lacks, next to nothing survives."""
    living = history.living
    error = min(history.latest.error_estimate + 2 * living.mass, DISJOINT)
    last = dataclasses.replace(history.latest, error_estimate=error)
    rest = AtTime(living.density, 0.0, last, float(history.misplaced), history.gaps.absorbed)
    outputs = history.outputs + (rest,) * (count - len(history.outputs))
    return dataclasses.replace(history, outputs=outputs)
