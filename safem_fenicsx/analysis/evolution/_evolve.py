"""The distribution over time."""

import dataclasses

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from safem_fenicsx._parallel import slowest
from safem_fenicsx._progress import showing, stage, stopwatch
from safem_fenicsx._settings import Settings
from safem_fenicsx.analysis._choice import counting_as_needed
from safem_fenicsx.analysis.evolution._course import Course
from safem_fenicsx.analysis.evolution._on_lattices import on_lattices
from safem_fenicsx.analysis.evolution._on_meshes import on_meshes
from safem_fenicsx.analysis.evolution._outlook import Outlook
from safem_fenicsx.analysis.evolution._schedule import Schedule
from safem_fenicsx.analysis.evolution._start import (
    InitialValueProblem,
    RevivalError,
    Start,
    pose_evolution,
)
from safem_fenicsx.discretisation import Discrete, Problem
from safem_fenicsx.model import Network
from safem_fenicsx.results import Evolution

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
        network: The model. Rates may depend on time.
        times: In any order, and none before the start.
        start: An earlier density, or counts that replace those of ``network.initial``. The clock
            goes on from a density's ``time``, and otherwise starts at 0.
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
    with stopwatch() as timings:
        with stage("model"):
            asked = pose_evolution(network, times, start, discrete, tol, seed, settings, comm)
        with showing(asked.problem.comm, progress):
            course = _course(asked)
    each = [p.diagnostics for p in course.densities]
    diagnostics = dataclasses.replace(
        max(each, key=lambda found: found.error_estimate),
        **{name: max(getattr(found, name) for found in each) for name in _LARGEST},
        trust=each[-1].trust,
        timings=slowest(asked.problem.comm, timings),
        warnings=course.warnings,
    )
    order = np.searchsorted(asked.distinct, asked.times)
    return Evolution(asked.problem.network, diagnostics, tuple(course.densities[k] for k in order))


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
