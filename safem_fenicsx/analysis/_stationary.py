"""The stationary density: the null vector of A."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from safem_fenicsx._progress import showing, stage, stopwatch
from safem_fenicsx._settings import Settings
from safem_fenicsx.analysis._adapt import DISJOINT, Attempt, Outcome, adapt, report
from safem_fenicsx.analysis._choice import in_the_long_run
from safem_fenicsx.analysis._first import boxed, for_long_run
from safem_fenicsx.analysis._well_weights import WeightErrors, weight_errors
from safem_fenicsx.discretisation import (
    Discrete,
    Discretisation,
    Errors,
    Function,
    Problem,
    Space,
    pose,
)
from safem_fenicsx.linalg import UNDERFLOW, Mixture, Pinned, stationary
from safem_fenicsx.meshing import Preview
from safem_fenicsx.model import Network
from safem_fenicsx.results import Density, Diagnostics


@dataclass(frozen=True, eq=False)
class NullVector:
    """The stationary density in one space.

    Attributes:
        degree: That of the space.
        density: The Galerkin solution, of integral 1, negative values included.
        wells: The same as a sum over the wells.
        residual: The relative size of A p.
        solver: The linear solver that succeeded.
    """

    degree: int
    density: Function
    wells: Mixture
    residual: float
    solver: str


@dataclass(frozen=True, eq=False)
class StationarySolution:
    """The stationary density on one discretisation.

    Attributes:
        result: In the space that gives the result.
        densities: In every space, by degree.
        wall_mass: The probability beyond the artificial boundary.
        bias: The L1 distance from the master equation's weights, if there are several wells.
    """

    result: NullVector
    densities: Mapping[int, Function]
    wall_mass: float
    bias: float | None


@dataclass(frozen=True, eq=False)
class Stationary:
    """A stationary density, and how it was found."""

    density: Density
    preview: Preview
    outcome: Outcome[StationarySolution]

    @property
    def diagnostics(self) -> Diagnostics:
        return self.density.diagnostics


def solve(
    network: Network,
    *,
    discrete: Discrete = "auto",
    tol: float | None = None,
    seed: int = 0,
    settings: Settings | None = None,
    comm: MPI.Intracomm | None = None,
    progress: bool = False,
) -> Density:
    """The stationary distribution. Collective.

    Args:
        network: The model.
        discrete: The species to count one by one: "all", a list of names, or "auto" for those that
            the Fokker-Planck equation would get wrong. At most three can be left continuous.
        tol: Bound on the L1 distance from the exact solution of the equation; 1e-2 if unset. Where
            there are several wells, it also bounds the relative error of each one's weight.
        seed: Seed of the simulations that place the mesh.
        settings: Parameters of the method. Whatever is unset is chosen automatically.
        comm: The ranks that share the solve; ``MPI.COMM_WORLD`` if unset.
        progress: Whether to report on stderr as the work goes on.

    Raises:
        SafemError: The input is bad, there is no stationary density, or the solve failed.

    Warns:
        AccuracyWarning: The tolerance could not be met.
        ApproximationWarning: The Fokker-Planck equation may be far from the master equation.
    """
    with stopwatch() as timings:
        with stage("model"):
            problem = pose(network, tol, seed, settings, comm, discrete=discrete)
        with showing(problem.comm, progress):
            return find_stationary(problem, timings).density


def find_stationary(problem: Problem, timings: dict[str, float]) -> Stationary:
    """Sample, choose what to count, and refine until the tolerance is met. Collective."""

    def analyse(problem: Problem, preview: Preview) -> Stationary:
        preview = boxed(problem, preview)
        first = for_long_run(problem, preview, density_alone=True)
        outcome = adapt(first, functools.partial(with_best_boundary, wells=preview.wells))
        return Stationary(conclude(preview, outcome, timings), preview, outcome)

    return in_the_long_run(problem, analyse)


def with_best_boundary(
    discretisation: Discretisation, wells: np.ndarray
) -> Attempt[StationarySolution]:
    """Solve, and again with another boundary condition if that may do better. Collective."""
    attempt = attempt_stationary(discretisation, wells)
    other, patience = discretisation.alternative(attempt.errors), discretisation.problem.patience
    if other is None or not patience.allows(other.seconds):
        return attempt
    patience.spend(other.seconds)
    return min(attempt, attempt_stationary(other, wells), key=lambda each: each.error)


def attempt_stationary(
    discretisation: Discretisation, wells: np.ndarray, guesses: Mapping[int, Function] | None = None
) -> Attempt[StationarySolution]:
    """Solve in each space in turn, each starting from the last, and compare them. Collective.

    ``wells`` holds a point (w, d) in each. ``guesses``, by degree, are better starts.
    """
    found: list[NullVector] = []
    with discretisation.hierarchy(wells) as hierarchy:
        for space in hierarchy.spaces:
            poorer = found[-1].density if found else None
            K, guess = hierarchy.factorise(space), (guesses or {}).get(space.degree, poorer)
            found.append(null_vector_in(discretisation, space, K, guess))
        with stage("estimate"):
            weights = weight_errors(discretisation, space, K, found[-1].wells, poorer)
    return estimated(discretisation, found, weights)


def null_vector_in(
    discretisation: Discretisation, space: Space, K: Pinned, guess: Function | None
) -> NullVector:
    """Solve with one pinned matrix. Collective."""
    start = None if guess is None else space.unknowns(guess)
    wells = stationary(K, space.cell_loads(), start, discretisation.problem.settings.petsc_options)
    # Transfers of the wrong sign, from cells far too coarse, leave a residual. The error estimate
    # answers for those, and for the spaces that serve only it.
    coarse = (wells.chain.transfers < -UNDERFLOW).any()
    residual = K.residual(
        wells.unknowns, checked=space.degree == discretisation.degree and not coarse
    )
    density = space.field(wells.unknowns).normalised()
    return NullVector(space.degree, density, wells, residual, K.solver.setting)


def estimated(
    discretisation: Discretisation, found: Sequence[NullVector], weights: WeightErrors
) -> Attempt[StationarySolution]:
    """The solutions in all the spaces, with the error of the one that is the result. Collective."""
    (result,) = [each for each in found if each.degree == discretisation.degree]
    densities = {each.degree: each.density for each in found}
    with stage("estimate"):
        cells = discretisation.density_errors(list(densities.values()))
        balance = discretisation.balance(result.density)
    errors = balance.errors(cells + weights.cells)
    if weights.tails is not None:
        errors = Errors(errors.cells, errors.tails + weights.tails)
    obstacle = weights.obstacle or balance.obstacle(errors.total, discretisation.problem.tol)
    solution = StationarySolution(result, densities, balance.tails.mass, weights.bias)
    dofs = result.wells.parts.shape[1]
    return Attempt(solution, discretisation, dofs, dataclasses.replace(errors, obstacle=obstacle))


def conclude(
    preview: Preview, outcome: Outcome[StationarySolution], timings: dict[str, float]
) -> Density:
    """The density with its diagnostics. Collective."""
    solution, discretisation = outcome.attempt.result, outcome.attempt.discretisation
    used: dict[str, Any] = {"solver": solution.result.solver}
    if preview.samples is not None and discretisation.problem.settings.samples is None:
        used |= {name: getattr(preview.samples, name) for name in ("T", "Q", "B", "sampler")}
        used["starts"] = preview.samples.starts.tolist()
    diagnostics = report(outcome, timings, solution.result.residual, preview.warnings)
    diagnostics = dataclasses.replace(
        diagnostics,
        error_estimate=min(diagnostics.error_estimate, DISJOINT) if preview.decided else DISJOINT,
        wall_mass=solution.wall_mass,
        left_out=preview.left_out,
        settings=diagnostics.settings.replace(**used),
    )
    return discretisation.density(
        solution.result.density,
        diagnostics,
        samples=preview.samples,
        wells=DISJOINT if preview.contested else solution.bias,
        unjudged="the weight of a well that was left out" if preview.incomplete else None,
    )
