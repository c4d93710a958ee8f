"""An evolution in which every species is counted.

Absorbed states are states like any other here. They are only told apart in the results.
"""

import dataclasses

import numpy as np

from safem_fenicsx._progress import stage
from safem_fenicsx.analysis.evolution._conversion import for_lattices
from safem_fenicsx.analysis.evolution._course import Course, uncertain_variance
from safem_fenicsx.analysis.evolution._deposits import NEGLIGIBLE, Portion, pooled
from safem_fenicsx.analysis.evolution._error_budget import ROUNDING_ADDS_UP
from safem_fenicsx.analysis.evolution._lattice_march import Reached, march_on_lattices
from safem_fenicsx.analysis.evolution._mesh_densities import of_any_kind
from safem_fenicsx.analysis.evolution._schedule import Schedule
from safem_fenicsx.analysis.evolution._start import InitialValueProblem, require_settled
from safem_fenicsx.fields import AnyField, CountField, States
from safem_fenicsx.meanfield import in_absorbing_set
from safem_fenicsx.results import Absorbed, Density, Diagnostics, field_of, joint_of, make_density


def on_lattices(asked: InitialValueProblem, schedule: Schedule) -> Course:
    """The distributions at the distinct times. Collective."""
    problem, unplaced = asked.problem, _unplaced(asked, schedule)
    with stage("transfer"):
        start = for_lattices(problem, asked.living, asked.start, with_absorbed=unplaced is None)
    densities, survivors = list[Density](), of_any_kind(start)
    found = list(march_on_lattices(problem, schedule, start, asked.wanted))
    schedule = _confirmed(schedule, found)
    for time, reached in zip(asked.distinct, found, strict=True):
        with stage("moments"):
            densities.append(_density(asked, schedule, time, reached, survivors, unplaced))
        survivors = field_of(densities[-1])
    problem.option_use.warn_of_unread(problem.settings.petsc_options, problem.comm)
    doubts = zip(densities, (np.atleast_1d(reached.unsure) for reached in found), strict=True)
    cause = " or more: it hinges on a small probability beyond the lattice, and so may the mean."
    unsure = uncertain_variance(doubts, problem.tol, cause)
    return Course.of(densities, _obstacle(found[-1]), (*unsure, *problem.option_use.warnings))


def _confirmed(schedule: Schedule, found: list[Reached]) -> Schedule:
    """Without the absorbing sets that some state leaves, which may be too rare for runs to find."""
    everywhere = (reached.field.states.counts for reached in found)
    within = np.vstack([at[in_absorbing_set(schedule.absorbing, at)] for at in everywhere])
    every = np.ones(schedule.system.dimension, dtype=bool)
    return schedule.counting(every, States.among(within).counts) if len(within) else schedule


def _obstacle(last: Reached) -> str:
    """Why the tolerance was missed, if it was."""
    if last.cramped:
        return "more states do not fit in memory"
    if last.defect > last.lost + last.stepping:
        return ROUNDING_ADDS_UP
    return "the time steps cannot be made more accurate"


def _unplaced(asked: InitialValueProblem, schedule: Schedule) -> Portion | None:
    """The start's absorbed probability, if only its moments are known. It must then stay put."""
    whole, problem = asked.absorbed, asked.problem
    if whole is None or asked.start is None:
        return None
    place = joint_of(asked.start).place
    if place is not None and whole.mass - place.mass <= NEGLIGIBLE * problem.tol:
        return None
    points = asked.living.starts(problem.system, np.random.default_rng(problem.seed))
    require_settled(schedule, whole, points, problem.tol)
    return whole


def _density(
    asked: InitialValueProblem,
    schedule: Schedule,
    time: float,
    reached: Reached,
    survivors: AnyField,
    unplaced: Portion | None,
) -> Density:
    """The result at one time. If none survives, the earlier ``survivors`` give it a shape."""
    problem, field, apart = asked.problem, reached.field, [unplaced] if unplaced else []
    followed = 1 - sum(portion.mass for portion in apart)
    counts, masses = field.states.counts, followed * field.normalised().integrals()
    gone = in_absorbing_set(schedule.absorbing, counts)
    if masses[~gone].any():
        living = field.states if not gone.any() else States(counts[~gone])
        survivors = CountField(living, masses[~gone, None] / masses[~gone].sum())
    held = gone & (masses > 0)
    whole = pooled([Portion(followed, *field.moments()), *apart])
    diagnostics = Diagnostics(
        error_estimate=reached.error,
        tol=problem.target,
        dofs=len(counts) * (1 + len(problem.system.bursts)),
        cells=0,
        residual=reached.defect,
        wall_mass=reached.lost,
        meshes=reached.windows,
        seed=problem.seed,
        settings=problem.settings,
        why_discrete=problem.why_counted,
    )
    p = make_density(
        problem.network,
        asked.system,
        survivors,
        diagnostics,
        problem.comm,
        time=time,
        absorbed=min(masses[held].sum() + (1 - followed), 1.0) if masses[~gone].any() else 1.0,
        place=Absorbed.at(counts[held].astype(float), masses[held]),
        moments=(whole.mean, whole.covariance),
    )
    with_absorbed = dataclasses.replace(p.diagnostics, states=len(counts))
    return dataclasses.replace(p, diagnostics=with_absorbed)
