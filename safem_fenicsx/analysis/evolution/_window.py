"""The evolution over one window of time: solve on a mesh, and estimate the error."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from safem_fenicsx._errors import SafemError
from safem_fenicsx._parallel import on_root
from safem_fenicsx._progress import stage
from safem_fenicsx.analysis._adapt import Attempt
from safem_fenicsx.analysis.evolution._pilot_runs import Course
from safem_fenicsx.analysis.evolution._plan import Window
from safem_fenicsx.analysis.evolution._transport import outflow, transport
from safem_fenicsx.discretisation import Errors, Problem, Tails
from safem_fenicsx.fem import (
    RESOLVED_LAYER,
    FiniteElements,
    Outflow,
    choose_method,
    difference,
    field_loads,
    fits,
    into_absorbing,
    point_loads,
    through_boundary,
    unknowns,
)
from safem_fenicsx.fields import Field, moments
from safem_fenicsx.meshing import Simplices, stretch, unstretch

# Shares of the tolerance.
_STEPPING = 0.05  # for the time steps of the whole evolution
_LEAKS = 0.5  # for what leaves the meshes of the whole evolution
_LEAST_ROOM = 0.03  # for a window, whatever it inherits
_LONGEST_TAIL = {1: 4.0, 2: 0.5, 3: 0.25}  # in cuboids, so that ripples do not blow up the mesh
_SHARED = 4000  # unknowns; with fewer, the ranks would spend their time waiting for each other
_MOST_EVENTS = 1e13  # each adds a rounding error to the mass
_STEEPEST = 4.0  # the decay across a cuboid, as ``Tails`` reads it, that the elements can follow
# Standard deviations, in molecules, below which a mesh is refined only twice, and not at all.
_SUBMOLECULAR, _SINGULAR = 0.3, 1e-4


@dataclass(frozen=True, eq=False)
class State:
    """The probability that is not absorbed, at one time.

    Attributes:
        time: The time.
        place: A field, whose integral is ``alive``; or the point (d,) that holds it all.
        alive: Its amount.
        error: A field of the size and shape of the meshes' error so far. Later windows evolve
            it, and so find how much of it is forgotten.
        debt: The L1 error that is taken to last for ever: that of time steps and of leaks.
    """

    time: float
    place: Field | np.ndarray
    alive: float = 1.0
    error: Field | None = None
    debt: float = 0.0


@dataclass(frozen=True, eq=False)
class Absorption:
    """What was absorbed before each of k checks, since the one before.

    Attributes:
        masses: (k,) how much.
        doubts: (k,) by what fraction of itself that changes with the degree.
        points: (n, d) where.
        shares: (k, n) how it was shared among those, up to a factor.
    """

    masses: np.ndarray
    doubts: np.ndarray
    points: np.ndarray
    shares: np.ndarray


@dataclass(frozen=True, eq=False)
class Passage:
    """What one mesh gave at the k checks of a window.

    Attributes:
        fields: The densities.
        alive: (k,) the probability that is not absorbed.
        errors: (k,) the estimated L1 errors, from all causes since the start.
        leaks: (k,) the probability that the discrete solution lost, or gained, other than to traps.
        absorption: What it lost to traps.
        wall_mass: The most probability that lay beyond the artificial walls.
        end: Where the next window starts.
        singular: Whether some density was too narrow to refine for.
    """

    fields: list[Field]
    alive: np.ndarray
    errors: np.ndarray
    leaks: np.ndarray
    absorption: Absorption
    wall_mass: float
    end: State
    singular: bool


@dataclass(frozen=True, eq=False)
class Task:
    """One window's work.

    Attributes:
        problem: The problem.
        course: Its traps and its changes of rate.
        window: The stretch of time.
        start: The density at its beginning.
        wanted: (k,) which of the window's checks the user asked for.
        handover: The error allowed in the density that the next window starts from, as a multiple
            of what a wanted one may have; 0 if this is the last.
        share: The window's share of the errors that add up over the windows.
        wells: Gives points (n, d) in all wells and along the ways between them, if they are known.
    """

    problem: Problem
    course: Course
    window: Window
    start: State
    wanted: np.ndarray
    handover: float
    share: float
    wells: Callable[[], np.ndarray | None]


def attempt(task: Task, elements: FiniteElements, tried: int) -> Attempt[Passage]:
    """Cross the window on a mesh, after ``tried`` others. Collective."""
    problem, start, times = task.problem, task.start, task.window.checks
    seen, mesh, degree = task.course.seen, elements.mesh.simplices, elements.degree
    layer = 0.0 if task.window.passing else RESOLVED_LAYER  # so that no ripple is caught
    into_traps = into_absorbing(seen, mesh, task.course.traps, degree, layer)
    outlets = through_boundary(seen, mesh, degree, layer)
    solved = _solve(task, elements, [*into_traps, *outlets])
    (fields,) = [rung for rung in solved.rungs if rung[0].degree == degree]
    with stage("estimate"):
        absorption, leaks, let_out = _balance(task, solved, fields, into_traps, outlets)
        each = zip(times, *solved.rungs, strict=True)
        cells = np.array([elements.density_errors(rungs, time) for time, *rungs in each])
        tails, escapes = _tails(task, elements, fields)
        carried = np.zeros(len(times))
        carried[:] = [field.absolute_integrals().sum() for field in solved.inherited] or 0.0

    local, wall_mass, alive = (
        cells.sum(axis=1),
        float(tails.masses.sum()),
        start.alive - np.cumsum(absorption.masses),
    )
    escaped = escapes.sum() * (times - start.time) / (times[-1] - start.time)
    debts = start.debt + solved.stepping + 2 * (np.abs(leaks) + escaped)
    errors = local + carried + debts + 2 * wall_mass
    end = State(
        times[-1],
        _in_counts(task.course, _of_mass(fields[-1], alive[-1]), times[-1]),
        alive[-1],
        _in_counts(task.course, _error_field(solved, local[-1]), times[-1]),
        debts[-1],
    )
    shown = [_in_counts(task.course, *at) for at in zip(fields, times, strict=True)]

    # ``adapt`` aims at the whole tolerance, so each error is weighed by the room that it has.
    room = np.maximum(
        problem.tol - carried - start.debt - solved.stepping, _LEAST_ROOM * problem.tol
    )
    needed = task.wanted.copy()
    if task.handover:
        room[-1] *= min(task.handover, 1.0) if needed[-1] else task.handover
        needed[-1] = True
    excess = np.where(needed, local / room, 0.0)
    leaked = min(max(np.abs(leaks).max() - solved.stepping, 0.0), let_out)
    lasting = escapes + leaked * tails.masses / max(wall_mass, 1e-300)
    weight = problem.tol / room[needed].min()
    masses = weight * tails.masses + lasting * max(weight, 1 / (_LEAKS * task.share))
    narrowest = _SUBMOLECULAR if tried >= 2 else _SINGULAR
    singular = [k for k in np.flatnonzero(excess > 1) if _width(fields[k]) < narrowest]
    excess[singular] = 0.0
    passage = Passage(shown, alive, errors, leaks, absorption, wall_mass, end, bool(singular))
    indicators = problem.tol * _indicators(cells, excess, local / room)
    obstacle = ""
    if np.abs(leaks).max() - let_out > problem.tol / 10 and _events(task, end) > _MOST_EVENTS:
        obstacle = "rounding adds up over so long a time, whose limit solve gives"
    tails = dataclasses.replace(tails, masses=masses)
    return Attempt(passage, elements, solved.dofs, Errors(indicators, tails, obstacle))


@dataclass(frozen=True, eq=False)
class _Solved:
    """The fields at the checks for each degree, and those of the inherited error, if any."""

    rungs: list[list[Field]]
    inherited: list[Field]
    stepping: float
    missed: float
    dofs: int


def _solve(task: Task, elements: FiniteElements, terms: list[Outflow]) -> _Solved:
    problem, start, window = elements.problem, task.start, task.window
    mesh, own = elements.mesh.simplices, elements.degree
    if problem.comm.size > 1 and unknowns(len(mesh.cells), mesh.dimension, own) < _SHARED:
        alone = elements.for_problem(dataclasses.replace(problem, comm=MPI.COMM_SELF))
        return on_root(problem.comm, lambda: _solve(task, alone, terms))
    spaces, tol = elements.spaces(), max(_STEPPING * problem.tol * task.share, 1e-11)
    degrees = [space.degree for space in spaces]
    with stage("transfer"):
        if isinstance(start.place, Field):
            load = field_loads(mesh, degrees[-1], start.place)
        else:
            load = point_loads(mesh, degrees[-1], start.place[None], np.ones(1))
        missed = start.alive - load.sum()
        if not abs(missed) < start.alive / 2:
            raise SafemError("The start lies outside the box. Widen the box, or leave it unset.")
        load *= start.alive / load.sum()
        error = [] if start.error is None else [field_loads(mesh, degrees[-2], start.error)]
    rungs: list[list[Field]] = []
    inherited: list[Field] = []
    for space, degree in zip(spaces, degrees, strict=True):
        # The lower degrees serve only the estimate.
        loads = [(load, degrees[-1], tol if degree == own else _STEPPING * problem.tol / 2)]
        if degree == degrees[-2]:
            loads += [(part, degree, _STEPPING * problem.tol) for part in error]
        # Many solves share a factorisation, so single precision would not pay.
        chosen = problem.settings.solver or problem.settings.petsc_options
        precise = not chosen and fits(problem, len(mesh.cells), precise=True)
        method = choose_method(problem, len(mesh.cells), degree, precise=precise)
        (fields, spent), *others = transport(
            task.course,
            elements,
            space,
            terms,
            method,
            loads,
            window.since,
            window.checks,
            window.step,
        )
        rungs.append(fields)
        inherited = others[0][0] if others else inherited
        if degree == own:
            stepping, dofs = spent, space.size
    return _Solved(rungs, inherited, stepping, missed, dofs)


def _balance(
    task: Task,
    solved: _Solved,
    fields: list[Field],
    into_traps: list[Outflow],
    outlets: list[Outflow],
) -> tuple[Absorption, np.ndarray, float]:
    """What was absorbed, what had leaked (k,) by each check, and the most that walls explain.

    The rest of a leak is rounding, over a very long time. No larger mesh would lessen it.
    """
    start, times = task.start, task.window.checks
    gone = start.alive - np.array([field.integrals().sum() for field in fields])
    clock = times if task.course.seen.depends_on_time else np.zeros(len(times))

    def amounts(terms: list[Outflow], fields: list[Field]) -> tuple[np.ndarray, np.ndarray]:
        points, rates = outflow(terms, fields, clock)
        means = (rates + np.vstack([rates[:1], rates[:-1]])) / 2
        return points, means * np.diff(times, prepend=start.time)[:, None]

    exits, flows = amounts(into_traps, fields)
    masses = seen = flows.sum(axis=1)
    other = next(rung for rung in solved.rungs[::-1] if rung is not fields)
    doubts = np.abs(amounts(into_traps, other)[1].sum(axis=1) - seen) / np.maximum(seen, 1e-300)
    drained = amounts(outlets, fields)[1].sum(axis=1)
    if into_traps:
        # The loss of mass is exact up to the error of the steps. The flow is better below that.
        lost = np.diff(gone, prepend=0.0) - drained
        masses = np.where(seen > solved.stepping, np.clip(lost, 0.0, 3 * seen), seen)
        # A flow that two degrees do not agree on is a ripple. Counted, it would spoil the moments.
        masses = np.where(doubts < 1, masses, 0.0)
    absorbed = np.minimum(np.cumsum(masses), start.alive)
    absorption = Absorption(np.diff(absorbed, prepend=0.0), doubts, exits, np.maximum(flows, 0.0))
    let_out = 10 * np.abs(drained).sum() + abs(solved.missed)
    return absorption, gone - absorbed + solved.missed, let_out


def _tails(task: Task, elements: FiniteElements, fields: list[Field]) -> tuple[Tails, np.ndarray]:
    """The most that lies beyond each artificial wall, and what may leave there for good (f,).

    A wall on the way to another well has little beyond it at any moment, and yet holds back all
    that would have crossed. So whatever touches a wall counts, unless no other well lies beyond.
    """
    system, times = task.course.seen, task.window.checks
    spans, last = np.diff(times, prepend=task.start.time), fields[-1]
    values = [field.values for field in fields]
    envelope = last.with_values(functools.reduce(np.maximum, map(np.abs, values)))
    tails = elements.tails(envelope, times[-1])
    tails = dataclasses.replace(
        tails,
        lengths=np.minimum(tails.lengths, _LONGEST_TAIL[system.dimension] * tails.sizes),
        inside=np.max([field.integrals() for field in fields], axis=0).clip(0.0),
    )
    stays = last.with_values(sum(map(np.multiply, spans, values)))
    dwell, grid = elements.tails(stays, times[-1]), elements.mesh.tree.grid
    beyond = stretch(dwell.points, grid.graded) + dwell.lengths[:, None] * grid.spacing
    noise = [system.diffusion(dwell.points, time) for time in times[:: 1 + len(times) // 4]]
    rates = np.diagonal(np.mean(noise, axis=0), axis1=1, axis2=2)
    rates = rates / (unstretch(beyond, grid.graded) - dwell.points) ** 2
    escapes = dwell.masses * np.nan_to_num(rates).mean(axis=1) / 2  # half return, at the least
    # Where the density falls by more than a cell can show, what is left of it is mostly ripple.
    escapes *= np.exp(-2 * np.maximum(dwell.sizes / dwell.lengths - _STEEPEST, 0.0))
    if escapes.sum() > 0.03 * _LEAKS * task.share * task.problem.tol:
        wells = task.wells() if task.course.path is None else None
        if wells is not None and (len(wells) == 1 or (last.locate(wells)[0] >= 0).all()):
            escapes = np.zeros_like(escapes)
    return tails, escapes


def _indicators(cells: np.ndarray, excess: np.ndarray, shown: np.ndarray) -> np.ndarray:
    """(cells,) where to refine, from the errors (k, cells). They add up to the worst excess."""
    # An error is made on the way to the time at which it counts.
    ahead = np.maximum.accumulate(excess[::-1])[::-1]
    blame = np.maximum(excess, np.minimum(ahead / 2, shown)) ** 2 / (cells.sum(axis=1) + 1e-300)
    pattern = (blame[:, None] * cells).max(axis=0)
    return excess.max() * pattern / max(pattern.sum(), 1e-300)


def _error_field(solved: _Solved, size: float) -> Field:
    """The window's own error, shaped like the last change of degree, plus the inherited one."""
    change = difference(solved.rungs[-1][-1], solved.rungs[-2][-1])
    values = change.values * size / max(change.absolute_integrals().sum(), 1e-300)
    if solved.inherited:
        values = values + solved.inherited[-1].of_degree(change.degree).values
    return change.with_values(values)


def _in_counts(course: Course, field: Field, time: float) -> Field:
    if course.path is None:
        return field
    mesh = Simplices(field.mesh.vertices + course.shift(time), field.mesh.cells)
    return Field(mesh, field.degree, field.values)


def _of_mass(field: Field, mass: float) -> Field:
    own = field.integrals().sum()
    return field.with_values(field.values * mass / own) if own > 0 else field


def _events(task: Task, end: State) -> float:
    """About how many reactions fire in the window."""
    assert isinstance(end.place, Field)
    rates = task.course.system.propensities(moments(end.place)[0], end.time)
    return float(rates.sum()) * (end.time - task.start.time)


def _width(field: Field) -> float:
    """The least standard deviation, in any direction."""
    return float(np.sqrt(abs(np.linalg.eigvalsh(moments(field)[1])[0])))
