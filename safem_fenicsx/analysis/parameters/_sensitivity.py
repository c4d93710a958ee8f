"""The derivatives of the stationary density by parameters."""

import dataclasses
import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.linalg

from safem_fenicsx._errors import SafemError
from safem_fenicsx._parallel import shared_failure
from safem_fenicsx._progress import showing, stage, stopwatch
from safem_fenicsx._settings import Settings
from safem_fenicsx.analysis._adapt import Attempt, Outcome, adapt
from safem_fenicsx.analysis._stationary import Solution, climb, conclude
from safem_fenicsx.analysis.parameters._differences import nudge, wall_motion
from safem_fenicsx.discretisation._problem import Problem, pose, require_agreement
from safem_fenicsx.fem._derivative import Perturbation, Stencil
from safem_fenicsx.fem._forms import Operator
from safem_fenicsx.fem.estimates._degrees import cell_errors, compared_degrees, jump_errors
from safem_fenicsx.fem.estimates._truncation import Tails, find_tails
from safem_fenicsx.fem.solvers._hierarchy import factorisations
from safem_fenicsx.fields import Field, Motion, moments, sliding, touching
from safem_fenicsx.linalg._mixture import Mixture
from safem_fenicsx.linalg._pinned import Pinned
from safem_fenicsx.meshing import TreeMesh
from safem_fenicsx.model import Network, System, crossed, quoted, switches, value_of
from safem_fenicsx.results import Sensitivity, Slope, extrapolated

# By dimension, how far under tol the first mesh aims. A derivative has two or three times the
# density's error, and its moments reach farther out. Below three dimensions cells are cheap.
_FINER = {1: 100.0, 2: 4.0, 3: 1.8}
# The default in three dimensions, where a finer mesh than that of solve costs many solves.
_LOOSE = 5e-2
# By dimension, the mean, in standard deviations, from which the drag is worth its solves.
_FAR = {1: 0.0, 2: 4.0, 3: 15.0}
_STEEPEST = 30.0  # z² at the usual edge of a well; a tail farther from the mean is another well's
_DIFFERENCES = 1e-6  # the relative error that differencing the rate laws may leave
_SLIGHT = 1e-2  # of the relative change of the rates: a smaller derivative is measured against this


@dataclass(frozen=True, eq=False)
class _Parameter:
    """A parameter, and the relative change of all the rates together for a unit of it."""

    name: str
    value: float
    nudge: Stencil
    strength: float


def sensitivity(
    network: Network,
    parameters: str | Iterable[str] | None = None,
    *,
    tol: float | None = None,
    seed: int = 0,
    settings: Settings | None = None,
    comm: MPI.Intracomm | None = None,
    progress: bool = False,
) -> Sensitivity:
    """The derivatives of the stationary density and its moments by parameters. Collective.

    Args:
        network: The model.
        parameters: One name, or a list of them; by default all of ``network.parameters``. A name
            may also be "volume", or a species that is fixed or in a conserved total, for its
            initial count. Whatever is defined in terms of a parameter changes with it.
        tol: Bound on the relative error of each derivative, in L1. The density meets it too.
            If unset it is 1e-2, or 5e-2 for three independent species, which the mesh of a
            default ``solve`` is then usually fine enough for.
        seed: Seed of the simulations that place the mesh.
        settings: Parameters of the method, as for ``solve``.
        comm: The ranks that share the work; ``MPI.COMM_WORLD`` if unset.
        progress: Whether to report on stderr as the work goes on.

    Raises:
        SafemError: A parameter is unknown, there is no derivative by it, or ``solve`` would fail.

    Warns:
        AccuracyWarning: The tolerance could not be met.
        ApproximationWarning: The Fokker-Planck equation may be far from the master equation.
    """
    with stopwatch() as timings:
        with stage("model"):
            problem = pose(network, tol, seed, settings, comm)
            with shared_failure(problem.comm):
                values = _values(network, parameters)
            require_agreement(problem.comm, tuple(values))
        with showing(problem.comm, progress):
            aim = problem.tol / _FINER[problem.system.dimension]
            if tol is None and problem.system.dimension == 3:
                aim, problem = problem.tol, dataclasses.replace(problem, tol=_LOOSE)
            preview = dataclasses.replace(problem, tol=aim).scout()
            with stage("model"):
                points = _typical(preview.points, preview.wells)
                varied = [_parameter(problem, *named, points) for named in values.items()]
            attempt = functools.partial(_attempt, problem, preview.wells, varied)
            outcome = adapt(problem, preview.layout, preview.wells, attempt)
    found = outcome.attempt.result
    own = Outcome(found, outcome.meshed, outcome.meshes, outcome.warnings)
    density = conclude(problem, preview, own, timings)
    error = max(outcome.attempt.error, density.diagnostics.error_estimate)
    trust = density.diagnostics.trust
    trust = trust and dataclasses.replace(trust, unjudged=trust.unjudged or "the derivatives")
    diagnostics = dataclasses.replace(density.diagnostics, error_estimate=error, trust=trust)
    slopes = tuple(found.result.sequel)
    return Sensitivity(density, diagnostics, slopes, isinstance(parameters, str))


def _values(network: Network, parameters: Any) -> dict[str, float]:
    given = network.parameters if parameters is None else parameters
    several = isinstance(given, Iterable) and not isinstance(given, str)
    names: list[Any] = list(given) if several else [given]
    if isinstance(given, set | frozenset):
        raise SafemError("Give the parameters as a list. A set has no order for the derivatives.")
    values = [value_of(network, name) for name in names]
    if not names:
        raise SafemError(
            "There is no parameter to differentiate by. Name the rate constants in parameters=, "
            "and give at least one."
        )
    if len(set(names)) < len(names):
        raise SafemError(f"{quoted(names)} names a parameter twice. Give each once.")
    return dict(zip(names, values, strict=True))


def _typical(samples: np.ndarray, wells: np.ndarray) -> np.ndarray:
    """States (n, d) among the samples and wells; not whole counts, where the kinks of laws lie."""
    points = np.vstack([samples[:: 1 + len(samples) // 400], wells])
    # Moving towards the middle keeps them within the walls.
    return points + (points.mean(axis=0) - points) * np.linspace(0.01, 0.02, len(points))[:, None]


def _parameter(problem: Problem, name: str, value: float, points: np.ndarray) -> _Parameter:
    found = nudge(problem.network, problem.system, name, points)
    change = np.abs(found.slope(lambda system: system.propensities(points))).sum()
    return _Parameter(name, value, found, change / problem.system.propensities(points).sum())


def _attempt(
    problem: Problem, wells: np.ndarray, parameters: list[_Parameter], meshed: TreeMesh
) -> Attempt[Attempt[Solution]]:
    """Solve for the density and its derivatives with each degree in turn, and compare them.

    The result is the density's own attempt, whose sequel is the slopes.
    """
    motions: list[Motion | None] = []
    ladders: list[list[Field]] = [[] for _ in parameters]  # at fixed points, by degree

    def differentiate(form: Operator, K: Pinned, p: Field, parts: Mixture | None) -> list[Slope]:
        if not motions:
            motions.extend(
                wall_motion(each.nudge, each.name, p, problem.tol) for each in parameters
            )
        perturbation, slopes = Perturbation(form.space, K, p, parts), []
        for parameter, motion, steps in zip(parameters, motions, ladders, strict=True):
            field = perturbation.derivative(parameter.nudge, motion)
            steps.append(motion.at_rest(p, field) if motion else field)
            if p.degree == problem.degree:
                slopes.append(_slope(parameter, p, field, motion))
        return _without_drag(problem.system, perturbation, p, slopes) if slopes else []

    rungs = factorisations(problem, meshed, wells, compared_degrees(problem.degree), reused=True)
    stationary = climb(problem, meshed, rungs, differentiate)
    with stage("estimate"):
        errors, envelope = [stationary.cell_errors], np.zeros_like(ladders[0][-1].values)
        for parameter, steps in zip(parameters, ladders, strict=True):
            size = max(steps[-1].absolute_integrals().sum(), _SLIGHT * parameter.strength)
            if steps[-1].values.any():
                own = cell_errors(steps, problem.degree, problem.comm)
                own += jump_errors(problem.system, steps[-1])
                errors.append(own / size)
                envelope = np.maximum(envelope, np.abs(steps[-1].values) / size)
        worst = np.max(errors, axis=0)
        worst *= (np.sum(errors, axis=1).max() + _DIFFERENCES) / max(worst.sum(), 1e-300)
        tails = find_tails(problem.system, meshed, ladders[0][-1].with_values(envelope))
        tails = _with_leverage(stationary, tails, worst.sum())
    obstacle = stationary.obstacle
    if not obstacle and max(problem.tol, worst.sum()) < 1.5 * _DIFFERENCES:
        obstacle = f"derivatives are computed to {_DIFFERENCES:g} at best"
    return Attempt(stationary, stationary.dofs, worst, tails, obstacle)


def _with_leverage(stationary: Attempt[Solution], tails: Tails, inner: float) -> Tails:
    """All the tails, raised if need be until the estimate covers the moments' derivatives too.

    A cut z standard deviations out takes z² times its mass from the variance, and the mass beyond
    it changes about z² times faster than the variance does.
    """
    own, (mean, covariance) = stationary.tails, moments(stationary.result.field.cut_off())
    squares = (own.points - mean) ** 2 / np.diag(covariance)
    levered = own.masses[:, None] * squares * np.minimum(squares, _STEEPEST)
    tails, worst = tails + own, levered[:, levered.sum(axis=0).argmax()]
    lacking = worst.sum() - inner - 2 * tails.masses.sum()
    if lacking > 0:
        return dataclasses.replace(tails, masses=tails.masses + worst * lacking / (2 * worst.sum()))
    return tails


def _slope(parameter: _Parameter, density: Field, field: Field, motion: Motion | None) -> Slope:
    offsets = parameter.nudge.slope(lambda system: system.species_offset)
    pace = max(_pace(field, motion), np.abs(offsets).max())
    mean, covariance = _moment_slopes(density, field, motion)
    return Slope(
        parameter.name, parameter.value, field, motion, offsets, mean, covariance, 1e-6 / pace
    )


def _pace(field: Field, motion: Motion | None) -> float:
    """The relative change of the density or of its mesh, for a unit of the parameter."""
    stretching = np.abs(motion.divergence).max() if motion else 0.0
    return max(field.absolute_integrals().sum(), stretching, 1e-100)


def _moment_slopes(density: Field, field: Field, motion: Motion | None) -> list[np.ndarray]:
    """The derivatives of the mean (d,) and the covariance (d, d)."""
    step = 1e-4 / _pace(field, motion)
    more, less = (moments(extrapolated(density, field, motion, s)) for s in (step, -step))
    return [(a - b) / (2 * step) for a, b in zip(more, less, strict=True)]


def _without_drag(
    system: System, perturbation: Perturbation, density: Field, slopes: list[Slope]
) -> list[Slope]:
    """Take out of the moments' derivatives what comes of the density sliding over a fixed mesh.

    At a million molecules a rate shifts the density a thousand times more than it widens it. The
    slightest cut in the tails then spoils the derivative of the variance. Sliding the mesh under
    an unchanged model has the opposite effect, which one solve for each direction measures.
    """
    mesh, (mean, covariance) = density.mesh, moments(density)
    far = np.abs(mean) > _FAR[mesh.dimension] * np.sqrt(np.abs(np.diag(covariance)))
    corners = mesh.vertices[mesh.cells]
    if not far.any() or any(
        switches(law) and crossed(system, law, corners).any() for law in system.laws
    ):
        return slopes
    met = system.walls[0][touching(system, mesh).any(axis=0)]
    directions = scipy.linalg.null_space(np.vstack([met, np.zeros(mesh.dimension)])).T
    if not len(directions):
        return slopes
    drags = []
    for direction in directions:
        sliding_mesh = Motion(mesh, np.broadcast_to(direction, mesh.vertices.shape))
        drags.append(_moment_slopes(density, perturbation.carried(system, direction), sliding_mesh))
    of_mean, of_covariance = map(np.array, zip(*drags, strict=True))
    speeds = sliding(density, [slope.field for slope in slopes], directions)
    return [
        dataclasses.replace(
            slope,
            mean=slope.mean + speed @ of_mean,
            covariance=slope.covariance + np.tensordot(speed, of_covariance, 1),
        )
        for slope, speed in zip(slopes, speeds, strict=True)
    ]
