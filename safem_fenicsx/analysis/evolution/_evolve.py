"""The density over time."""

import contextlib
import dataclasses
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from safem_fenicsx._errors import AccuracyWarning, SafemError, SolverError, warn
from safem_fenicsx._parallel import slowest
from safem_fenicsx._progress import showing, stage, stopwatch
from safem_fenicsx._settings import Settings
from safem_fenicsx.analysis._adapt import CAUTION
from safem_fenicsx.analysis.evolution._deposits import (
    AbsorbedBefore,
    Portion,
    absorbed_before,
    absorbed_portions,
    pooled,
)
from safem_fenicsx.analysis.evolution._error_budget import MOST_EVENTS
from safem_fenicsx.analysis.evolution._history import AtTime
from safem_fenicsx.analysis.evolution._march import march
from safem_fenicsx.analysis.evolution._mesh_densities import shape_of, spike
from safem_fenicsx.analysis.evolution._pilot_runs import travel_beside_walls
from safem_fenicsx.analysis.evolution._schedule import Schedule
from safem_fenicsx.analysis.evolution._start import (
    InitialValueProblem,
    Start,
    pose_evolution,
    require_settled,
    warn_if_absorbed,
)
from safem_fenicsx.analysis.evolution._trust import judged
from safem_fenicsx.model import Network
from safem_fenicsx.results import Absorbed, Density, Evolution, best_moments, joint_of, make_density

# By dimension, the standard deviations that a density may move beside a wall.
_LONGEST_TRAVEL = {1: 1e5, 2: 2e4, 3: 3e3}
_INSTANT = 1e-100  # nothing happens in less time than this, and the steps would underflow
# A variance is warned of if it is uncertain by this many times the tolerance, and by this much.
_UNCERTAIN_TOLS, _UNCERTAIN = 10, 0.1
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
            asked = pose_evolution(network, times, start, tol, seed, settings, comm)
            problem = asked.problem
            distinct, order = np.unique(asked.times, return_inverse=True)
            wanted = distinct - asked.origin
            wanted[wanted < _INSTANT] = 0.0
        with showing(problem.comm, progress):
            with stage("sampling"):
                points = asked.living.starts(problem.system, np.random.default_rng(problem.seed))
                schedule = Schedule.of(problem.system, points, wanted[-1])
                earlier = _absorbed_before(asked, start, schedule, points)
                _require_followable(asked, schedule, points)
            with _blaming_length(schedule, points):
                history = march(asked, schedule, wanted)
            with stage("sampling"):
                deposits = history.deposits
                portions, places = absorbed_portions(problem, schedule, earlier, deposits, wanted)
        with stage("moments"):
            each = zip(distinct, history.outputs, portions, places, strict=True)
            densities = [_density(asked, earlier, *at) for at in each]
            densities, distrust = judged(asked, schedule, densities, history)
    worst = max((p.diagnostics for p in densities), key=lambda found: found.error_estimate)
    messages = _missed(densities, history.obstacle) + _ill_conditioned(asked, densities, portions)
    diagnostics = dataclasses.replace(
        worst,
        **{name: max(getattr(p.diagnostics, name) for p in densities) for name in _LARGEST},
        trust=densities[-1].diagnostics.trust,
        timings=slowest(problem.comm, timings),
        warnings=messages + distrust,
    )
    return Evolution(problem.network, diagnostics, tuple(densities[k] for k in order))


def _absorbed_before(
    asked: InitialValueProblem, start: Start, schedule: Schedule, points: np.ndarray
) -> AbsorbedBefore:
    """What the start had absorbed already, given some points (n, d) of the rest."""
    if asked.living.point is not None:
        warn_if_absorbed(schedule, asked.living.point)
    whole, tol, nowhere = asked.absorbed, asked.problem.tol, Absorbed.nowhere(points.shape[1])
    if whole is None or not isinstance(start, Density):
        return AbsorbedBefore([], nowhere, [])
    earlier = absorbed_before(schedule, whole, joint_of(start).place or nowhere, tol)
    if earlier is None:
        require_settled(schedule, whole, points, tol)
    return earlier or AbsorbedBefore([whole], nowhere, [])


def _require_followable(asked: InitialValueProblem, schedule: Schedule, points: np.ndarray) -> None:
    problem = asked.problem
    if not schedule.end:
        return
    distance = travel_beside_walls(schedule, points, problem.seed, problem.comm)
    longest = _LONGEST_TRAVEL[problem.system.dimension]
    if distance > longest:
        raise SafemError(
            f"The density would move about {distance:.1e} standard deviations while a species "
            f"is scarce, and the meshes can follow {longest:.0e}. Ask for earlier times, use a "
            "smaller system, or hold the most abundant species with fixed=."
        )


@contextlib.contextmanager
def _blaming_length(schedule: Schedule, points: np.ndarray) -> Iterator[None]:
    """Say so if the steps fail over a time that double precision cannot span."""
    try:
        yield
    except SolverError as error:
        if schedule.system.propensities(points).sum(axis=1).mean() < MOST_EVENTS / schedule.end:
            raise
        raise SolverError(
            f"A time of {schedule.end:g} spans over {MOST_EVENTS:.0e} reactions, which rounding "
            "does not let the steps follow. Ask for earlier times; solve gives the limit."
        ) from error


def _density(
    asked: InitialValueProblem,
    earlier: AbsorbedBefore,
    time: float,
    output: AtTime,
    absorbed: list[Portion],
    place: Absorbed,
) -> Density:
    """The result at one time, whose moments count what was absorbed. It is not judged yet."""
    if isinstance(output.density, np.ndarray):
        shape = spike(asked.system, output.density)
        living = Portion(output.mass, output.density, np.zeros((len(output.density),) * 2))
    else:
        shape = shape_of(output.density)
        living = Portion(output.mass, *best_moments(shape))
    whole = pooled([living, *absorbed, *earlier.portions])
    return make_density(
        asked.problem.network,
        asked.system,
        shape,
        output.diagnostics,
        asked.problem.comm,
        time=time,
        absorbed=1 - output.mass,
        place=dataclasses.replace(place, error=place.error + output.misplaced),
        moments=(whole.mean, whole.covariance),
        quiet=True,
    )


def _missed(densities: list[Density], obstacle: str) -> tuple[str, ...]:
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


def _ill_conditioned(
    asked: InitialValueProblem, densities: list[Density], portions: list[list[Portion]]
) -> tuple[str, ...]:
    """Warn of a variance that hinges on a little absorbed probability, far from the rest."""
    system, tol = asked.system, asked.problem.tol
    for p, absorbed in zip(densities, portions, strict=True):
        mean, covariance = joint_of(p).moments_of(system.coordinates)
        uncertainty = np.zeros(system.dimension)
        for portion in absorbed:
            square = (portion.mean - mean) ** 2 + np.diag(portion.covariance)
            uncertainty += (
                portion.uncertainty * portion.mass * np.maximum(square - np.diag(covariance), 0.0)
            )
        relative = uncertainty / (np.diag(covariance) + 1)
        if relative.max() > max(_UNCERTAIN_TOLS * tol, _UNCERTAIN):
            message = (
                f"The variance of {system.coordinates[relative.argmax()]} at time {p.time:g} is "
                f"uncertain by {relative.max():.0%}: it hinges on a small absorbed probability "
                "that lies far from the rest. The density is unaffected. A smaller tol helps."
            )
            warn(message, AccuracyWarning)
            return (message,)
    return ()
