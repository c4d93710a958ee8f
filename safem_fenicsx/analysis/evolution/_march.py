"""From window to window: let the runs go ahead, mesh their way, and move the density along it."""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from safem_fenicsx._errors import SafemError
from safem_fenicsx._parallel import on_root
from safem_fenicsx._progress import bar, note, stage
from safem_fenicsx.analysis._adapt import Attempt, Outcome, adapt
from safem_fenicsx.analysis.evolution._coordinates import Chart, scarcest, while_suited
from safem_fenicsx.analysis.evolution._pilot_runs import Course, Snapshot, snapshots
from safem_fenicsx.analysis.evolution._plan import Window, plan_window
from safem_fenicsx.analysis.evolution._window import Passage, State, Task, attempt
from safem_fenicsx.discretisation import Problem
from safem_fenicsx.fem import FiniteElements, all_but
from safem_fenicsx.fields import Field, draw, moments
from safem_fenicsx.meanfield import phase_portrait
from safem_fenicsx.meshing import Region, ellipsoids, stretch
from safem_fenicsx.model import System

_RUNS = {1: 300, 2: 700, 3: 1000}
# Of a window's share of the tolerance, what its first mesh leaves out. Below three dimensions
# cells are cheap, and the variance gains from long tails.
_TAIL = {1: 1e-5, 2: 3e-3, 3: 0.2}
_EXTINCT = 1e-4  # of the tolerance: survivors that are no longer followed


@dataclass(frozen=True, eq=False)
class Leg:
    """A window's task, how it went, and its passage in the results' coordinates."""

    task: Task
    outcome: Outcome[Passage]
    passage: Passage


def march(
    problem: Problem,
    course: Course,
    origin: float,
    state: State,
    wanted: np.ndarray,
    *,
    careful: bool,
) -> Iterator[Leg]:
    """The windows up to the last wanted time, or until all is absorbed. Collective.

    ``careful`` trusts no error to diffuse away.
    """
    random, aim = np.random.default_rng(problem.seed), 0.1 if careful else 1.0
    points = starting_points(problem.system, state, random)

    @functools.cache
    def chart_of(names: tuple[str, ...]) -> tuple[Chart, Callable[[], np.ndarray | None]]:
        chart = Chart.of(problem, course, origin, names, points)
        return chart, functools.cache(lambda: on_root(problem.comm, lambda: _wells(chart.course)))

    with bar(course.end, "evolving") as progress:
        for count in itertools.count(2):
            if state.time >= course.end or state.alive < _EXTINCT * problem.tol:
                return
            with stage("sampling"):
                names = problem.system.coordinates
                if _is_free(problem):
                    names = scarcest(problem.system, _moments(state)[0], 1.5)
                chart, wells = chart_of(names)
                start, ahead = chart.enter(state), chart.course
                if _is_free(problem):
                    ahead = ahead.ahead(start.time, *_moments(start))
                share = max(count**-2, 0.01)
                window = _window(chart.problem, ahead, start, wanted, aim, share, random)
            span, asked = window.checks[-1] - state.time, np.isin(window.checks, wanted)
            note(f"time {state.time:.4g} to {window.checks[-1]:.4g}")
            # The shares add up to about 1, however many windows there will be.
            share = 1.0 if span == course.end else max(count**-2, span / course.end / 2)
            handover = min(_handover(window, wanted), 0.1 if careful else np.inf)
            task = Task(chart.problem, ahead, window, start, asked, handover, share, wells)
            outcome, first_error = _cross(task)
            leg = Leg(task, outcome, chart.leave(outcome.attempt.result))
            yield leg
            if isinstance(state.place, Field):  # the next window's first mesh learns from this one
                aim = float(
                    np.clip(aim * np.clip(0.6 * problem.tol / first_error, 0.2, 2), 1e-4, 1)
                )
            progress.update(span)
            state = leg.passage.end


def starting_points(system: System, state: State, random: np.random.Generator) -> np.ndarray:
    """Points (n, d) drawn from the state."""
    count = _RUNS[system.dimension]
    if not isinstance(state.place, Field):
        return np.tile(state.place, (count, 1))
    # Whole cells are dropped, since the ripples in them would otherwise pass for probability.
    field, masses = state.place, state.place.integrals()
    solid = masses > field.absolute_integrals() / 2
    if solid.any():
        field = field.with_values(field.values * solid[:, None])
    elif not field.values.any():  # all of a start is absorbed
        field = field.with_values(np.ones_like(field.values))
    points = np.clip(draw(field.cut_off(), count, random), system.lower, system.upper)
    return np.resize(points[system.allows(points)], points.shape)


def _is_free(problem: Problem) -> bool:
    """Whether the settings leave the coordinates open."""
    return problem.settings.H is None and problem.settings.box is None


def _moments(state: State) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(state.place, Field):
        return moments(state.place)
    return state.place, np.zeros((len(state.place),) * 2)


def _handover(window: Window, wanted: np.ndarray) -> float:
    """Most of a mesh's error is on the scale of its cells, and diffuses away if given time."""
    until = window.checks[-1]
    if until >= wanted[-1]:
        return 0.0
    return 3.0 if wanted[wanted > until][0] - until > 0.3 * (until - window.since) else 0.6


def _window(
    problem: Problem,
    course: Course,
    state: State,
    wanted: np.ndarray,
    aim: float,
    share: float,
    random: np.random.Generator,
) -> Window:
    """Plan the next window, for errors of ``aim`` times the tolerance. Collective."""
    system, settings = problem.system, problem.settings
    ahead = np.append(wanted[(wanted > state.time) & (wanted < course.end)], course.end)
    first = Snapshot(state.time, starting_points(system, state, random))
    batches = snapshots(
        course, first, ahead[0], settings.sampler or "langevin", random, problem.comm
    )
    if _is_free(problem) and course.path is None:
        batches = while_suited(system, batches)
    tail = _TAIL[system.dimension] * problem.tol * share
    held = _held(problem, state.place, tail) if isinstance(state.place, Field) else None
    tol, tail = (min(error / state.alive, 0.1) for error in (aim * problem.tol, tail))
    return plan_window(system, first, batches, ahead, settings, tol, tail, held)


def _cross(task: Task) -> tuple[Outcome[Passage], float]:
    """Adapt the window's mesh. Also returns the discretisation error of the first."""
    errors: list[float] = []

    def counted(elements: Any) -> Attempt[Passage]:
        latest = attempt(task, elements, len(errors))
        errors.append(float(latest.errors.cells.sum()))
        return latest

    points = task.window.points
    if isinstance(task.start.place, Field):
        points = np.vstack([points, _peaks(task.start.place)])
    first = FiniteElements(
        replace(task.problem, system=task.course.seen), task.window.layout, points
    )
    outcome = adapt(first, counted, quiet=True)
    return outcome, max(errors[0], 1e-300)


def _held(problem: Problem, field: Field, tail: float) -> Region:
    """The cells that hold all of a density but its tail, and but its ripples."""
    masses, graded = field.integrals(), problem.settings.grading == "sqrt"
    ripples = -masses[masses < 0].sum()
    cells = all_but(np.abs(masses), min(max(tail, 3 * ripples), masses.sum() / 10))
    corners = field.mesh.vertices[field.mesh.cells[cells]]
    radii = 0.3 * np.ptp(stretch(corners, graded), axis=1)
    return ellipsoids(corners.mean(axis=1), radii, graded=graded)


def _peaks(field: Field) -> np.ndarray:
    """Points (n, d) in every part of a density that holds some probability, however little."""
    heights = np.cumsum(np.maximum(field.integrals(), 0.0) ** 0.5)
    cells = np.unique(np.searchsorted(heights, np.linspace(0.005, 0.995, 100) * heights[-1]))
    return field.mesh.vertices[field.mesh.cells[cells]].mean(axis=1)


def _wells(course: Course) -> np.ndarray | None:
    """Points in the wells and on the paths between them; None unless every run ends in a well."""
    if course.system.depends_on_time or course.traps:
        return None
    try:
        portrait = phase_portrait(course.system)
    except SafemError:  # there is no stationary density
        return None
    return np.vstack([portrait.wells, *portrait.paths])
