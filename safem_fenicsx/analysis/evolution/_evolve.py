"""The density over time."""

import contextlib
import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from safem_fenicsx._errors import AccuracyWarning, SafemError, SolverError, warn
from safem_fenicsx._parallel import communicator, shared_failure, slowest
from safem_fenicsx._progress import note, showing, stage, stopwatch
from safem_fenicsx._settings import Settings, require_plain
from safem_fenicsx.analysis._adapt import CAUTION
from safem_fenicsx.analysis.evolution._absorbed import (
    Deposit,
    Legacy,
    Part,
    absorbed_parts,
    deposits_of,
    legacy_of,
    pooled,
)
from safem_fenicsx.analysis.evolution._bias import Bias, carried
from safem_fenicsx.analysis.evolution._march import march, starting_points
from safem_fenicsx.analysis.evolution._pilot_runs import Course, journey
from safem_fenicsx.analysis.evolution._start import (
    Opening,
    Start,
    first_reaction,
    is_absorbed,
    opening,
    require_settled,
    spike,
)
from safem_fenicsx.analysis.evolution._trust import judged
from safem_fenicsx.analysis.evolution._window import _MOST_EVENTS, State
from safem_fenicsx.fields import Field
from safem_fenicsx.meshing import Simplices
from safem_fenicsx.model import Network
from safem_fenicsx.results import (
    Absorbed,
    Density,
    Diagnostics,
    Evolution,
    best_moments,
    joint_of,
    make_density,
)

# By dimension, the standard deviations that a density may move beside a wall.
_LONGEST_JOURNEY = {1: 1e5, 2: 2e4, 3: 3e3}
_INSTANT = 1e-100  # nothing happens in less time than this, and the steps would underflow
_LARGEST = ("dofs", "cells", "residual", "negative_mass", "wall_mass", "meshes")


def evolve(
    network: Network,
    times: ArrayLike,
    *,
    start: Start = None,
    tol: float | None = None,
    seed: int = 0,
    settings: Settings | None = None,
    comm: MPI.Intracomm | None = None,
    progress: bool = False,
) -> Evolution:
    """The density of the chemical Fokker-Planck equation at each of the times. Collective.

    Args:
        network: The model, with at most three independent species. Rates may depend on time.
        times: In any order, and none before the start.
        start: An earlier density, or counts that replace those of ``network.initial``. The clock
            goes on from a density's ``time``, and otherwise starts at 0.
        tol: Bound on the L1 distance from the exact Fokker-Planck density, at every one of the
            times; 1e-2 if unset.
        seed: Seed of the simulations that place the meshes.
        settings: Parameters of the method. Whatever is unset is chosen automatically.
        comm: The ranks that share the solve; ``MPI.COMM_WORLD`` if unset.
        progress: Whether to report on stderr as the work goes on.

    Returns:
        A sequence of densities, in the order of ``times``.

    Raises:
        SafemError: The input is bad, the counts explode, or the solve failed.

    Warns:
        AccuracyWarning: The tolerance could not be met.
        ApproximationWarning: The Fokker-Planck equation may be far from the master equation.
    """
    with stopwatch() as timings:
        with stage("model"):
            with shared_failure(communicator(comm)):
                require_plain("times", times)
                require_plain("start", start)
            asked = opening(network, times, start, tol, seed, settings, comm)
            problem = asked.problem
            distinct, order = np.unique(asked.times, return_inverse=True)
            wanted = distinct - asked.origin
            wanted[wanted < _INSTANT] = 0.0
        with showing(problem.comm, progress):
            course, legacy = _course(asked, start, wanted[-1])
            for careful in (False, True):
                with _blaming_length(course, asked.state):
                    stills, left, obstacle = _follow(asked, course, wanted, careful)
                if (
                    obstacle
                    or not problem.settings.adapt
                    or all(s.met(problem.tol) for s in stills)
                ):
                    break
                note("the errors of the meshes add up; starting again with finer ones")
            with stage("sampling"):
                parts, places = absorbed_parts(problem, course, legacy, left, wanted)
        with stage("moments"):
            each = zip(distinct, stills, parts, places, strict=True)
            densities = [_density(asked, legacy, *at) for at in each]
            deposits = [deposit for deposit, _ in left]
            biases = [still.bias for still in stills]
            densities, doubts = judged(asked, course, densities, deposits, biases)
    worst = max((p.diagnostics for p in densities), key=lambda found: found.error_estimate)
    messages = _missed(asked, densities, obstacle) + _frail(asked, densities, parts) + doubts
    diagnostics = dataclasses.replace(
        worst,
        **{name: max(getattr(p.diagnostics, name) for p in densities) for name in _LARGEST},
        trust=densities[-1].diagnostics.trust,
        timings=slowest(problem.comm, timings),
        warnings=messages,
    )
    return Evolution(problem.network, diagnostics, tuple(densities[k] for k in order))


@dataclass(frozen=True, eq=False)
class _Still:
    """The probability that is not absorbed at a wanted time: its shape, amount and diagnostics."""

    place: Field | np.ndarray
    alive: float
    diagnostics: Diagnostics
    misplaced: float = 0.0  # the L1 error of where the rest lies
    bias: float = 0.0  # the L1 distance from the master equation that earlier times leave

    def met(self, tol: float) -> bool:
        return self.diagnostics.error_estimate <= tol


def _course(asked: Opening, start: Start, end: float) -> tuple[Course, Legacy]:
    problem, state = asked.problem, asked.state
    with stage("sampling"):
        points = starting_points(problem.system, state, np.random.default_rng(problem.seed))
        course = Course.of(problem.system, points, end)
        legacy = _legacy(asked, start, course, points)
        distance = journey(course, points, problem.seed, problem.comm) if end else 0.0
    longest = _LONGEST_JOURNEY[problem.system.dimension]
    if distance > longest:
        raise SafemError(
            f"The density would move about {distance:.1e} standard deviations while a species "
            f"is scarce, and the meshes can follow {longest:.0e}. Ask for earlier times, use a "
            "smaller system, or hold the most abundant species with fixed=."
        )
    return course, legacy


def _legacy(asked: Opening, start: Start, course: Course, points: np.ndarray) -> Legacy:
    whole, tol, nowhere = asked.absorbed, asked.problem.tol, Absorbed.nowhere(points.shape[1])
    if whole is None or not isinstance(start, Density):
        return Legacy([], nowhere, [])
    legacy = legacy_of(course, whole, joint_of(start).place or nowhere, tol)
    if legacy is None:
        require_settled(course, whole, points, tol)
    return legacy or Legacy([whole], nowhere, [])


@contextlib.contextmanager
def _blaming_length(course: Course, state: State) -> Iterator[None]:
    """Say so if the steps fail over a time that double precision cannot span."""
    try:
        yield
    except SolverError as error:
        start = starting_points(course.system, state, np.random.default_rng(0))
        if course.system.propensities(start).sum(axis=1).mean() < _MOST_EVENTS / course.end:
            raise
        raise SolverError(
            f"A time of {course.end:g} spans over {_MOST_EVENTS:.0e} reactions, which rounding "
            "does not let the steps follow. Ask for earlier times; solve gives the limit."
        ) from error


def _follow(
    asked: Opening, course: Course, wanted: np.ndarray, careful: bool
) -> tuple[list[_Still], list[tuple[Deposit, Simplices]], str]:
    """The state at each wanted time, what left which mesh, and why the tolerance was missed."""
    problem, state = asked.problem, asked.state
    tol = problem.tol if problem.tol_given or problem.settings.adapt else None
    report = Diagnostics(
        error_estimate=0.0,
        tol=tol,
        dofs=0,
        cells=0,
        residual=0.0,
        meshes=0,
        seed=problem.seed,
        settings=problem.settings,
    )
    deposits, obstacle, misplaced = [], "", np.zeros(1)
    if not isinstance(state.place, Field):
        if is_absorbed(course, state.place):
            mesh = spike(problem.system, state.place).mesh.select(np.zeros(1, dtype=bool))
            deposits.append((Deposit(0.0, 0.0, state.place[None], np.ones(1)), mesh))
            state = State(course.end, state.place, 0.0)
        elif course.end:
            state = State(first_reaction(course, state.place), state.place)
    stills = [_Still(state.place, state.alive, report)] * np.count_nonzero(wanted <= state.time)
    bias = Bias(state.time, None if isinstance(state.place, Field) else state.place, state.alive)
    for leg in march(problem, course, asked.origin, state, wanted, careful=careful):
        passage, obstacle = leg.passage, obstacle or leg.outcome.obstacle
        if passage.singular:
            obstacle = "the density is then narrower than a molecule"
        report = dataclasses.replace(
            report,
            dofs=leg.outcome.attempt.dofs,
            cells=leg.outcome.attempt.discretisation.cells,
            wall_mass=passage.wall_mass,
            meshes=report.meshes + leg.outcome.attempts,
        )
        # What leaves is as far off, in proportion, as the density that it leaves from.
        alive = np.append(state.alive, passage.alive[:-1])
        relative = np.minimum(passage.errors / np.maximum(alive, 1e-300), 2.0)
        misplaced = misplaced[-1] + np.cumsum(passage.absorption.masses * relative)
        for k, time in enumerate(leg.task.window.checks):
            field, left = passage.fields[k], float(passage.alive[k])
            with stage("trust"):
                bias = carried(bias, course, time, field, left)
            if leg.task.wanted[k]:
                error, leak = min(float(passage.errors[k]), 2.0), abs(float(passage.leaks[k]))
                own = dataclasses.replace(report, error_estimate=error, residual=leak)
                stills.append(_Still(field, left, own, misplaced[k], bias.distance))
        new = deposits_of(course, passage.absorption, [state.time, *leg.task.window.checks])
        deposits += [(deposit, passage.fields[-1].mesh) for deposit in new]
        state = passage.end
        report = dataclasses.replace(report, error_estimate=float(passage.errors[-1]))
    if len(stills) < len(wanted):  # next to nothing survives, and it is left where it was
        error = min(report.error_estimate + 2 * state.alive, 2.0)
        last = dataclasses.replace(report, error_estimate=error)
        rest = _Still(state.place, 0.0, last, misplaced[-1], bias.absorbed)
        stills += [rest] * (len(wanted) - len(stills))
    return stills, deposits, obstacle


def _density(
    asked: Opening,
    legacy: Legacy,
    time: float,
    still: _Still,
    absorbed: list[Part],
    place: Absorbed,
) -> Density:
    problem, field = asked.problem, still.place
    if not isinstance(field, Field):
        living = Part.at(field[None], np.ones(1))
        field = spike(asked.system, field)
    else:
        if not field.integrals().sum() > 0:  # only ripples are left
            field = field.with_values(np.abs(field.values) + 1e-200)
        field = field.normalised()
        living = Part(1.0, *best_moments(field))
    whole = pooled([dataclasses.replace(living, mass=still.alive), *absorbed, *legacy.parts])
    return make_density(
        problem.network,
        asked.system,
        field,
        still.diagnostics,
        problem.comm,
        time=time,
        absorbed=1 - still.alive,
        place=dataclasses.replace(place, error=place.error + float(still.misplaced)),
        moments=(whole.mean, whole.covariance),
        quiet=True,
    )


def _missed(asked: Opening, densities: list[Density], obstacle: str) -> tuple[str, ...]:
    """Warn of a missed tolerance. A fixed mesh that was given none has none to miss."""
    worst = max(densities, key=lambda p: p.diagnostics.error_estimate)
    error, tol = worst.diagnostics.error_estimate, worst.diagnostics.tol
    if tol is None or error <= tol:
        return ()
    message = (
        f"The estimated error is {error:.2g} at time {worst.time:g}, above tol={tol:g}, because "
        f"{obstacle or 'the errors of many meshes add up'}. {CAUTION} This is the best result "
        "found. Each density has its own estimate. Accept a looser tol, or ask for other times."
    )
    warn(message, AccuracyWarning)
    return (message,)


def _frail(asked: Opening, densities: list[Density], parts: list[list[Part]]) -> tuple[str, ...]:
    """Warn of a variance that hinges on a little absorbed probability, far from the rest."""
    system, tol = asked.system, asked.problem.tol
    for p, absorbed in zip(densities, parts, strict=True):
        mean, covariance = joint_of(p).moments_of(system.coordinates)
        doubt = np.zeros(system.dimension)
        for part in absorbed:
            square = (part.mean - mean) ** 2 + np.diag(part.covariance)
            doubt += part.doubt * part.mass * np.maximum(square - np.diag(covariance), 0.0)
        relative = doubt / (np.diag(covariance) + 1)
        if relative.max() > max(10 * tol, 0.1):
            message = (
                f"The variance of {system.coordinates[relative.argmax()]} at time {p.time:g} is "
                f"uncertain by {relative.max():.0%}: it hinges on a small absorbed probability "
                "that lies far from the rest. The density is unaffected. A smaller tol helps."
            )
            warn(message, AccuracyWarning)
            return (message,)
    return ()
