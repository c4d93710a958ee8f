"""The derivatives of the stationary density by parameters."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from safem_fenicsx._arrays import thinned
from safem_fenicsx._progress import stage
from safem_fenicsx.analysis._adapt import Attempt, Outcome, adapt
from safem_fenicsx.analysis._choice import in_the_long_run
from safem_fenicsx.analysis._first import boxed, for_long_run
from safem_fenicsx.analysis._stationary import (
    NullVector,
    StationarySolution,
    conclude,
    estimated,
    null_vector_in,
)
from safem_fenicsx.analysis._well_weights import weight_errors
from safem_fenicsx.analysis.parameters._differences import stencil_for, typical
from safem_fenicsx.discretisation import (
    Discretisation,
    Errors,
    Function,
    Problem,
    Stencil,
    Tails,
)
from safem_fenicsx.meshing import Preview
from safem_fenicsx.results import Diagnostics, Sensitivity, Slope

# By dimension, how far under tol the first mesh aims. A derivative has two or three times the
# density's error, and its moments reach farther out. Below three dimensions cells are cheap.
_FINER = {1: 100.0, 2: 4.0, 3: 1.8}
# The default in three dimensions, where a finer mesh than that of solve costs many solves.
_LOOSE = 5e-2
_STEEPEST = 30.0  # z² at the usual edge of a well; a tail farther from the mean is another well's
_DIFFERENCES = 1e-6  # the relative error that differencing the rate laws may leave
_SLIGHT = 1e-2  # of the relative change of the rates: a smaller derivative is measured against this
_TYPICAL = 400  # samples, beside which the wells are looked at too


@dataclass(frozen=True, eq=False)
class _Differentiated:
    """The density's own attempt, and its derivatives."""

    stationary: Attempt[StationarySolution]
    slopes: Sequence[Slope]


def in_the_stationary_law(
    problem: Problem, names: list[str], timings: dict[str, float]
) -> Sensitivity:
    """Choose what to count, and refine until the derivatives meet the tolerance. Collective."""
    return in_the_long_run(problem, functools.partial(_analyse, names, timings))


def _analyse(
    names: list[str], timings: dict[str, float], problem: Problem, preview: Preview
) -> Sensitivity:
    continuous = np.count_nonzero(~problem.counted)
    aim = problem.tol / _FINER.get(continuous, 1.0)
    if not problem.tol_given and continuous == 3:
        aim, problem = problem.tol, dataclasses.replace(problem, tol=_LOOSE)
    preview = boxed(problem, preview)
    with stage("model"):
        points = typical_of(preview)
        stencils = [stencil_for(problem.network, problem.system, name, points) for name in names]
        floors = [_SLIGHT * _strength(stencil, points) for stencil in stencils]
    attempt = functools.partial(_attempt, preview.wells, stencils, floors)
    outcome = adapt(for_long_run(problem, preview, aim=aim), attempt)
    found = outcome.attempt.result
    own = Outcome(found.stationary, outcome.attempts, outcome.warnings)
    density = conclude(preview, own, timings)
    error = max(outcome.attempt.error, density.diagnostics.error_estimate)
    diagnostics = of_derivatives(dataclasses.replace(density.diagnostics, error_estimate=error))
    return Sensitivity(density, diagnostics, tuple(found.slopes), False)


def of_derivatives(diagnostics: Diagnostics) -> Diagnostics:
    """A density's, whose trust says nothing of the derivatives unless it is exact."""
    if not (trust := diagnostics.trust) or trust.exact:
        return diagnostics
    trust = dataclasses.replace(trust, unjudged=trust.unjudged or "the derivatives")
    return dataclasses.replace(diagnostics, trust=trust)


def typical_of(preview: Preview) -> np.ndarray:
    """States (n, d) among the samples and the wells, at which the laws are differenced."""
    return typical(np.vstack([thinned(preview.points, _TYPICAL), preview.wells]))


def _strength(stencil: Stencil, points: np.ndarray) -> float:
    """The relative change of all the rates together, for a unit of the parameter."""
    change = np.abs(stencil.slope(lambda system: system.propensities(points))).sum()
    return change / stencil.system.propensities(points).sum()


def _attempt(
    wells: np.ndarray,
    stencils: Sequence[Stencil],
    floors: Sequence[float],
    discretisation: Discretisation,
) -> Attempt[_Differentiated]:
    """Solve for the density and its derivatives in each space in turn, and compare them.

    A derivative's error is relative to its own L1 norm, or to its floor if that is more.
    """
    stationary, derivatives, slopes = solved_with_slopes(wells, stencils, discretisation)
    with stage("estimate"):
        errors = _errors(stationary, list(zip(*derivatives, strict=True)), stencils, floors)
    return Attempt(_Differentiated(stationary, slopes), discretisation, stationary.dofs, errors)


def solved_with_slopes(
    wells: np.ndarray,
    stencils: Sequence[Stencil],
    discretisation: Discretisation,
    *,
    everywhere: bool = True,
) -> tuple[Attempt[StationarySolution], list[list[Function]], list[Slope]]:
    """The density; its derivatives in every space, or in the result's alone; and those as read."""
    found: list[NullVector] = []
    derivatives, slopes = [], []
    with discretisation.hierarchy(wells, many_solves=True) as hierarchy:
        for space in hierarchy.spaces:
            K, poorer = hierarchy.factorise(space), found[-1].density if found else None
            found.append(null_vector_in(discretisation, space, K, poorer))
            if everywhere or space.degree == discretisation.degree:
                fields, results = discretisation.derivatives(space, K, found[-1].wells, stencils)
                derivatives.append(fields)
                slopes += results
        with stage("estimate"):
            weights = weight_errors(discretisation, space, K, found[-1].wells, poorer)
    return estimated(discretisation, found, weights), derivatives, slopes


def _errors(
    stationary: Attempt[StationarySolution],
    derivatives: Sequence[Sequence[Function]],
    stencils: Sequence[Stencil],
    floors: Sequence[float],
) -> Errors:
    """The worst of the density's and each derivative's, given those in every space."""
    discretisation, shape = stationary.discretisation, derivatives[0][-1]
    errors, envelope = [stationary.errors.cells], np.zeros_like(shape.values)
    density, opened = stationary.result.result.density, np.zeros(1)
    for fields, stencil, floor in zip(derivatives, stencils, floors, strict=True):
        if size := max(fields[-1].absolute_integrals().sum(), floor):
            opened = np.maximum(opened, discretisation.tails_opened(density, stencil) / size)
        if fields[-1].values.any():
            errors.append(discretisation.density_errors(fields) / size)
            envelope = np.maximum(envelope, np.abs(fields[-1].values) / size)
    worst = np.max(errors, axis=0)
    worst *= (np.sum(errors, axis=1).max() + _DIFFERENCES) / max(worst.sum(), 1e-300)
    tails = discretisation.tails(shape.with_values(envelope))
    tails = dataclasses.replace(tails, masses=tails.masses + opened)
    tails = _with_leverage(stationary, tails, worst.sum())
    obstacle = stationary.errors.obstacle
    if not obstacle and max(discretisation.problem.tol, worst.sum()) < 1.5 * _DIFFERENCES:
        obstacle = f"derivatives are computed to {_DIFFERENCES:g} at best"
    return Errors(worst, tails, obstacle)


def _with_leverage(stationary: Attempt[StationarySolution], tails: Tails, inner: float) -> Tails:
    """All the tails, raised if need be until the estimate covers the moments' derivatives too.

    A cut z standard deviations out takes z² times its mass from the variance, and the mass beyond
    it changes about z² times faster than the variance does.
    """
    own = stationary.errors.tails
    mean, covariance = stationary.discretisation.moments(stationary.result.result.density)
    squares = (own.points - mean) ** 2 / np.maximum(np.diag(covariance), 1e-100)
    levered = own.masses[:, None] * squares * np.minimum(squares, _STEEPEST)
    tails, worst = tails + own, levered[:, levered.sum(axis=0).argmax()]
    lacking = worst.sum() - inner - tails.error
    if lacking > 0:
        return dataclasses.replace(tails, masses=tails.masses + worst * lacking / (2 * worst.sum()))
    return tails
