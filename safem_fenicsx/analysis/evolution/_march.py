"""From window to window: let the runs go ahead, discretise their way, and move the density on."""

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from safem_fenicsx._progress import bar, note, stage
from safem_fenicsx.analysis._adapt import adapt
from safem_fenicsx.analysis._first import for_window
from safem_fenicsx.analysis.evolution._attempt import attempt_window
from safem_fenicsx.analysis.evolution._coordinates import Coordinates, scarcest, while_suited
from safem_fenicsx.analysis.evolution._history import History, begun, completed, extended
from safem_fenicsx.analysis.evolution._living import LivingPart
from safem_fenicsx.analysis.evolution._pilot_runs import Snapshot, sampler_for, snapshots
from safem_fenicsx.analysis.evolution._schedule import Schedule
from safem_fenicsx.analysis.evolution._start import InitialValueProblem
from safem_fenicsx.analysis.evolution._window import WindowProblem
from safem_fenicsx.analysis.evolution._window_plan import TimeWindow, plan_window
from safem_fenicsx.discretisation import Errors, Problem

_EXTINCT = 1e-4  # of the tolerance: survivors that are no longer followed
_LEAST_SHARE = 0.01  # that a first discretisation plans for, however many windows came before
# Most of the cells' error is on their own scale, and diffuses away if the next wanted time is at
# least so many windows off. So a window may hand on this many times the tolerance; or else this.
_TIME_TO_FORGET, _IF_FORGOTTEN, _IF_REMEMBERED = 0.3, 3.0, 0.6
# A first discretisation should err by this much of the tolerance, to need no second. Its aim is
# corrected from window to window, by factors and to values within these bounds.
_FIRST_ERROR, _CORRECTIONS, _AIMS = 0.6, (0.2, 2.0), (1e-4, 1.0)


@dataclass(frozen=True)
class _Caution:
    """What the first window aims at, and the most that any hands on, in units of the tolerance."""

    aim: float
    most_carried: float


_HOPEFUL = _Caution(1.0, np.inf)
_CAREFUL = _Caution(0.1, 0.1)  # trusts no error to diffuse away


def march(asked: InitialValueProblem, schedule: Schedule, wanted: np.ndarray) -> History:
    """The history at increasing times on the schedule's clock. Collective."""
    problem = asked.problem
    history = _march(asked, schedule, wanted, _HOPEFUL)
    met = all(at.diagnostics.error_estimate <= problem.tol for at in history.outputs)
    if met or history.obstacle or not problem.settings.adapt:
        return history
    note("the errors of the meshes add up; starting again with finer ones")
    return _march(asked, schedule, wanted, _CAREFUL)


def _march(
    asked: InitialValueProblem, schedule: Schedule, wanted: np.ndarray, caution: _Caution
) -> History:
    problem, random = asked.problem, np.random.default_rng(asked.problem.seed)
    history, aim, count = begun(problem, schedule, asked.living, wanted), caution.aim, 0
    points = history.living.starts(problem.system, random)
    known: dict[tuple[str, ...], Coordinates] = {}
    with bar(schedule.end, "evolving") as progress:
        while history.living.time < schedule.end and history.living.mass >= _EXTINCT * problem.tol:
            living, count = history.living, count + 1
            share = (count + 1) ** -2.0  # these add up to under 1, however many there will be
            with stage("sampling"):
                names = _best_species(problem, living)
                if names not in known:
                    known[names] = Coordinates.of(problem, schedule, asked.origin, names, points)
                task = _next_window(known[names], living, wanted, aim, share, caution, random)
            note(f"time {living.time:.4g} to {task.window.checks[-1]:.4g}")
            attempt = functools.partial(attempt_window, task)
            outcome = adapt(task.window.first, attempt, quiet=True, charged=False)
            history = extended(history, schedule, task, outcome)
            if living.point is None and outcome.first_errors is not None:
                aim = _corrected(aim, outcome.first_errors, problem.tol)
            progress.update(history.living.time - living.time)
    return completed(history, len(wanted))


def _is_free(problem: Problem) -> bool:
    """Whether the coordinates may change and move. Counts cannot, and the settings may fix them."""
    return problem.settings.H is None and problem.settings.box is None and not problem.counted.any()


def _best_species(problem: Problem, living: LivingPart) -> tuple[str, ...]:
    system = problem.system
    return scarcest(system, living.moments()[0]) if _is_free(problem) else system.coordinates


def _next_window(
    coordinates: Coordinates,
    living: LivingPart,
    wanted: np.ndarray,
    aim: float,
    share: float,
    caution: _Caution,
    random: np.random.Generator,
) -> WindowProblem:
    """Plan it for cells' errors of ``aim`` times the tolerance, and at least this share."""
    problem, schedule = coordinates.problem, coordinates.schedule
    start = living.mapped(coordinates.matrix, coordinates.offset)
    if _is_free(problem):
        schedule = schedule.moving(start.time, *start.moments())
    window = _planned(problem, schedule, start, wanted, aim, max(share, _LEAST_SHARE), random)
    part = (window.checks[-1] - window.since) / coordinates.schedule.end
    return WindowProblem(
        coordinates,
        schedule,
        window,
        start,
        wanted=np.isin(window.checks, wanted),
        carried_tolerance=min(_carried_tolerance(window, wanted), caution.most_carried),
        share=1.0 if part == 1 else max(share, part / 2),
    )


def _planned(
    problem: Problem,
    schedule: Schedule,
    start: LivingPart,
    wanted: np.ndarray,
    aim: float,
    share: float,
    random: np.random.Generator,
) -> TimeWindow:
    """Send the runs ahead, and place the first discretisation, in the schedule's frame."""
    system, settings, tol = problem.system, problem.settings, problem.tol
    ahead = np.append(wanted[(wanted > start.time) & (wanted < schedule.end)], schedule.end)
    first = Snapshot(start.time, start.starts(system, random))
    batches = snapshots(schedule, first, ahead[0], sampler_for(problem), random, problem.comm)
    if _is_free(problem) and schedule.path is None:
        batches = while_suited(system, batches)
    window = plan_window(
        for_window(problem, start.density, start.mass, aim * tol, share * tol, start.time),
        first,
        batches,
        ahead,
        schedule.absorbing,
        from_point=start.point is not None,
        fixed=settings.H is not None,
    )
    in_frame = window.first.for_problem(dataclasses.replace(problem, system=schedule.in_frame))
    return dataclasses.replace(window, first=in_frame)


def _carried_tolerance(window: TimeWindow, wanted: np.ndarray) -> float:
    until = window.checks[-1]
    if until >= wanted[-1]:
        return 0.0
    forgotten = wanted[wanted > until][0] - until > _TIME_TO_FORGET * (until - window.since)
    return _IF_FORGOTTEN if forgotten else _IF_REMEMBERED


def _corrected(aim: float, first: Errors, tol: float) -> float:
    """The next window's aim, given the errors of the first discretisation that this one led to."""
    factor = np.clip(_FIRST_ERROR * tol / max(first.cells.sum(), 1e-300), *_CORRECTIONS)
    return float(np.clip(aim * factor, *_AIMS))
