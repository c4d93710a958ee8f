"""An evolution in which some species are continuous."""

import contextlib
import dataclasses
from collections.abc import Iterator

import numpy as np

from safem_fenicsx._errors import SafemError, SolverError
from safem_fenicsx._progress import stage
from safem_fenicsx.analysis.evolution._conversion import for_meshes
from safem_fenicsx.analysis.evolution._course import Course, uncertain_variance
from safem_fenicsx.analysis.evolution._deposits import (
    AbsorbedBefore,
    Portion,
    absorbed_before,
    absorbed_portions,
    pooled,
)
from safem_fenicsx.analysis.evolution._error_budget import MOST_EVENTS, too_long
from safem_fenicsx.analysis.evolution._history import AtTime
from safem_fenicsx.analysis.evolution._march import march
from safem_fenicsx.analysis.evolution._mesh_densities import shape_of, spike, without_layers_in
from safem_fenicsx.analysis.evolution._pilot_runs import travel_beside_walls
from safem_fenicsx.analysis.evolution._schedule import Schedule
from safem_fenicsx.analysis.evolution._start import (
    InitialValueProblem,
    require_settled,
    warn_if_absorbed,
)
from safem_fenicsx.analysis.evolution._trust import absorption_doubt, judged
from safem_fenicsx.fields import AnyField
from safem_fenicsx.meanfield import AbsorbingSet
from safem_fenicsx.results import Absorbed, Density, best_moments, joint_of, make_density

# By dimension, the standard deviations that a density may move beside a wall.
_LONGEST_TRAVEL = {1: 1e5, 2: 2e4, 3: 3e3}


def on_meshes(asked: InitialValueProblem, schedule: Schedule) -> Course:
    """The densities at the distinct times, each with its trust. Collective."""
    problem, wanted = asked.problem, asked.wanted
    # Where counted species alone are lost, the layers go on like any others.
    leaving = [one for one in schedule.absorbing if one.normals[:, ~problem.counted].any()]
    inner = dataclasses.replace(schedule, absorbing=leaving)
    in_layers = [one for one in schedule.absorbing if one not in leaving]
    with stage("transfer"):
        living, blur = for_meshes(problem, asked.living, asked.start)
        asked = dataclasses.replace(asked, living=living)
    with stage("sampling"):
        points = living.starts(problem.system, np.random.default_rng(problem.seed))
        if living.point is not None:
            warn_if_absorbed(inner, living.point)
        earlier = _absorbed_before(asked, schedule, points)
        _require_followable(asked, schedule, points)
    with _blaming_length(schedule, points):
        history = march(asked, inner, wanted)
    with stage("sampling"):
        portions, places = absorbed_portions(problem, schedule, earlier, history.deposits, wanted)
    with stage("moments"):
        each = zip(asked.distinct, history.outputs, portions, places, strict=True)
        densities = [_density(asked, in_layers, earlier, *at) for at in each]
        densities, distrust = judged(asked, inner, densities, history, blur)
    obstacle = history.obstacle or "the errors of many meshes add up"
    course = Course.of(densities, obstacle, _ill_conditioned(asked, densities, portions) + distrust)
    doubt = absorption_doubt(asked, inner, densities, history.deposits)
    return dataclasses.replace(course, doubt=doubt)


def _absorbed_before(
    asked: InitialValueProblem, schedule: Schedule, points: np.ndarray
) -> AbsorbedBefore:
    """What the start had absorbed already, given some points (n, d) of the rest."""
    whole, tol, nowhere = asked.absorbed, asked.problem.tol, Absorbed.nowhere(points.shape[1])
    if whole is None or asked.start is None:
        return AbsorbedBefore([], nowhere, [])
    earlier = absorbed_before(schedule, whole, joint_of(asked.start).place or nowhere, tol)
    if earlier is None:
        require_settled(schedule, whole, points, tol)
    return earlier or AbsorbedBefore([whole], nowhere, [])


def _require_followable(asked: InitialValueProblem, schedule: Schedule, points: np.ndarray) -> None:
    problem = asked.problem
    if not schedule.end:
        return
    distance = travel_beside_walls(schedule, points, problem.seed, problem.comm)
    longest = _LONGEST_TRAVEL[int(np.count_nonzero(~problem.counted))]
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
        raise too_long(schedule.end) from error


def _density(
    asked: InitialValueProblem,
    in_layers: list[AbsorbingSet],
    earlier: AbsorbedBefore,
    time: float,
    output: AtTime,
    absorbed: list[Portion],
    place: Absorbed,
) -> Density:
    """The result at one time, whose moments count what was absorbed. It is not judged yet."""
    if isinstance(output.density, np.ndarray):
        shape: AnyField = spike(asked.system, asked.problem.counted, output.density)
        living = Portion(output.mass, output.density, np.zeros((len(output.density),) * 2))
    else:
        shape = shape_of(output.density)
        living = Portion(output.mass, *best_moments(shape))
    whole = pooled([living, *absorbed, *earlier.portions])
    shape, sheets = without_layers_in(in_layers, shape, output.mass)
    alive = max(output.mass - sum(sheet.mass for sheet in sheets), 0.0)
    place = dataclasses.replace(
        place, sheets=(*place.sheets, *sheets), error=place.error + output.misplaced
    )
    return make_density(
        asked.problem.network,
        asked.system,
        shape,
        output.diagnostics,
        asked.problem.comm,
        time=time,
        absorbed=1 - alive,
        place=place,
        trust=output.trust,
        moments=(whole.mean, whole.covariance),
        quiet=True,
    )


def _ill_conditioned(
    asked: InitialValueProblem, densities: list[Density], portions: list[list[Portion]]
) -> tuple[str, ...]:
    """Warn of a variance that hinges on a little absorbed probability, far from the rest."""
    system, doubts = asked.system, []
    for p, absorbed in zip(densities, portions, strict=True):
        mean, covariance = joint_of(p).moments_of(system.coordinates)
        uncertainty = np.zeros(system.dimension)
        for portion in absorbed:
            square = (portion.mean - mean) ** 2 + np.diag(portion.covariance)
            uncertainty += (
                portion.uncertainty * portion.mass * np.maximum(square - np.diag(covariance), 0.0)
            )
        doubts.append((p, uncertainty / (np.diag(covariance) + 1)))
    cause = (
        ": it hinges on a small absorbed probability that lies far from the rest. The density is "
        "unaffected."
    )
    return uncertain_variance(doubts, asked.problem.tol, cause)
