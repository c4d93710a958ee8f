"""The distribution over time."""

import dataclasses
from collections.abc import Mapping

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from safem_fenicsx._parallel import communicator, shared_failure, slowest
from safem_fenicsx._progress import note, showing, stage, stopwatch
from safem_fenicsx._settings import Settings
from safem_fenicsx.analysis._choice import counting_as_needed
from safem_fenicsx.analysis._stationary import find_stationary
from safem_fenicsx.analysis.evolution._course import Course
from safem_fenicsx.analysis.evolution._legs import Carried, through_events
from safem_fenicsx.analysis.evolution._on_lattices import on_lattices
from safem_fenicsx.analysis.evolution._on_meshes import on_meshes
from safem_fenicsx.analysis.evolution._outlook import Outlook
from safem_fenicsx.analysis.evolution._schedule import Schedule
from safem_fenicsx.analysis.evolution._start import (
    InitialValueProblem,
    RevivalError,
    Start,
    checked_times,
    pose_evolution,
)
from safem_fenicsx.discretisation import Discrete, Options, Problem
from safem_fenicsx.model import Network, held_at, reduce
from safem_fenicsx.results import Density, Evolution

_AT_THE_START = 0.5  # of the tolerance, for a stationary start
_LARGEST = ("dofs", "cells", "states", "residual", "negative_mass", "wall_mass", "meshes")


def evolve(
    network: Network,
    times: ArrayLike,
    *,
    start: Start = None,
    discrete: Discrete = "auto",
    tol: float | None = None,
    seed: int = 0,
    settings: Settings | None = None,
    comm: MPI.Intracomm | None = None,
    progress: bool = False,
) -> Evolution:
    """The distribution at each of the times. Collective.

    Args:
        network: The model. Rates may depend on time, and it may have events. At the time of an
            event, the density is that just after it.
        times: In any order, and none before the start.
        start: An earlier density; counts that replace those of ``network.initial``; or
            "stationary", for the stationary law before any event. The clock goes on from a
            density's ``time``, and otherwise starts at 0.
        discrete: The species to count one by one: "all", a list of names, or "auto" for those that
            the Fokker-Planck equation would get wrong at any of the times. At most three can be
            left continuous.
        tol: Bound on the L1 distance from the exact solution of the equation, at every one of the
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
    return evolved(network, times, start, Options(discrete, tol, seed, settings, comm), progress)


def evolved(
    network: Network, times: ArrayLike, start: Start, options: Options, progress: bool = False
) -> Evolution:
    """As ``evolve``. Collective."""

    def posing(own: Network, when: ArrayLike, at: Start, origin: float) -> InitialValueProblem:
        with stage("model"):
            found = pose_evolution(own, when, at, *options.arguments, origin)
        return dataclasses.replace(found, problem=options.adjusted(found.problem))

    with stopwatch() as timings, showing(communicator(options.comm), progress):
        carried, settled = Carried(), isinstance(start, str) and start == "stationary"
        if settled:
            with shared_failure(communicator(options.comm)):
                checked_times(times, 0.0)
            start = stationary_start(network, options, timings)
            carried = carried if start is None else Carried.of(start)
        asked = posing(network, times, start, 0.0)
        if settled or network.events:
            network = network.replace(initial=start) if isinstance(start, Mapping) else network
            course = through_events(network, asked, carried, posing, _course)
        else:
            network, course = asked.problem.network, _course(asked)
    each = [p.diagnostics for p in course.densities]
    diagnostics = dataclasses.replace(
        max(each, key=lambda found: found.error_estimate),
        **{name: max(getattr(found, name) for found in each) for name in _LARGEST},
        trust=each[-1].trust,
        discrete=tuple(dict.fromkeys(name for found in each for name in found.discrete)),
        timings=slowest(asked.problem.comm, timings),
        warnings=course.warnings,
    )
    order = np.searchsorted(asked.distinct, asked.times)
    return Evolution(network, diagnostics, tuple(course.densities[k] for k in order))


def stationary_start(
    network: Network, options: Options, timings: dict[str, float]
) -> Density | None:
    """The law before any event, under the rates of time 0; None if nothing moves. Collective."""
    plain = network.before_events() if isinstance(network, Network) else network
    with stage("model"):
        with shared_failure(communicator(options.comm)):
            resting = reduce(plain, keep_products=True, quiet=True)
        if not resting.propensities(resting.initial[None]).any():
            return None
        problem = options.posed(plain)
    system = held_at(problem.system, 0.0)
    note("the stationary law at the start")
    # The evolution inherits all of its error, so it is counted sooner than a solve would be.
    asked = {"tol": _AT_THE_START * problem.tol, "doubt": min(problem.doubt, problem.tol)}
    held = dataclasses.replace(problem, system=system, **asked)  # type: ignore[arg-type]
    return find_stationary(held, timings).density


def _course(asked: InitialValueProblem) -> Course:
    """Choose what to count, and follow the distribution. Collective."""
    problem = asked.problem
    with stage("sampling"):
        points = asked.living.starts(problem.system, np.random.default_rng(problem.seed))
        schedule = Schedule.of(problem.system, points, asked.wanted[-1])
    outlook = Outlook(problem, schedule, points, asked.wanted)
    if asked.start is not None and asked.start.discrete:
        objection = "the start was counted"  # which makes a rough density, and one dear to mesh
    else:
        objection = outlook.against_a_density() if problem.automatic else ""

    def analyse(chosen: Problem) -> Course:
        chosen = chosen.counting(chosen.counted, chosen.why_counted or objection)
        question = dataclasses.replace(asked, problem=chosen)
        if not chosen.counted.any():
            return on_meshes(question, schedule)
        own = schedule.counting(chosen.counted, np.vstack([points, outlook.glimpse().points]))
        if not chosen.counted.all():
            return on_meshes(question, own)
        outlook.require_room()
        return on_lattices(question, own)

    return counting_as_needed(
        problem,
        analyse,
        outlook.glimpse,
        hopeless=bool(objection),
        failures=(RevivalError,),
        judged=Course.most_doubtful,
    )
