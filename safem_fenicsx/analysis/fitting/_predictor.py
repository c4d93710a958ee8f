"""The densities of one condition and their derivatives, on cells that are kept while they serve.

On the same cells a likelihood is smooth, and its gradient exact.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Protocol, cast

import numpy as np

from safem_fenicsx._errors import SolverError
from safem_fenicsx.analysis._adapt import adapt
from safem_fenicsx.analysis._stationary import attempt_stationary, find_stationary
from safem_fenicsx.analysis.parameters import (
    Placed,
    at_rest,
    attempt_experiment,
    solved_with_slopes,
    stencil_for,
    surveyed,
    typical_of,
)
from safem_fenicsx.discretisation import (
    Discretisation,
    Options,
    Problem,
    unjudged_density,
    walls_reached,
    within_memory,
)
from safem_fenicsx.fields import AnyField
from safem_fenicsx.linalg import petsc_scope
from safem_fenicsx.model import Network, reduce, value_of
from safem_fenicsx.results import Diagnostics, Sensitivity

# Cells serve until their error is so many times that which they were placed for. A lattice's is
# all in its tails, and grows quickly.
_SLACK, _SLACK_OF_A_LATTICE = 3.0, 10.0
_FINEST = 1e-7  # the least error that a lattice is asked for
_MENDABLE = 0.02  # an error from which growing is quicker than placing anew


class Predictor(Protocol):
    """It works on one rank."""

    def survey(self, network: Network) -> list[Diagnostics]:
        """Place the cells anew, by the full analysis. Gives its diagnostics for each time."""

    def at(self, network: Network) -> list[Sensitivity]:
        """For each time, at any values."""


class Settled(Predictor):
    """The stationary density."""

    def __init__(self, names: Sequence[str], options: Options) -> None:
        self._names, self._options = names, options
        self._cells: Discretisation | None = None

    def survey(self, network: Network) -> list[Diagnostics]:
        self._cells = None
        if (resting := self._resting(network)) is not None:
            return [resting.diagnostics]
        found = find_stationary(self._options.posed(network), {})
        self._wells, self._points = found.preview.wells, typical_of(found.preview)
        attempt = found.outcome.attempt
        problem = _for_likelihoods(attempt.discretisation.problem)
        if problem.counted.all() and attempt.error > problem.tol:
            solve_on = functools.partial(attempt_stationary, wells=self._wells)
            cells = attempt.discretisation.for_problem(problem)
            attempt = adapt(cells, solve_on, quiet=True).attempt
        self._cells, self._limit = attempt.discretisation, _limit(problem, attempt.error)
        return [found.diagnostics]

    def at(self, network: Network) -> list[Sensitivity]:
        if self._cells is None and (resting := self._resting(network)) is not None:
            return [resting]
        found = None if self._cells is None else self._on_the_cells(network, self._limit)
        if found is None:
            self.survey(network)
            found = (
                self._resting(network)
                if self._cells is None
                else self._on_the_cells(network, np.inf)
            )
        if found is None:
            raise SolverError("The density has no derivatives on its own cells. Try other values.")
        return [found]

    def _on_the_cells(self, network: Network, limit: float) -> Sensitivity | None:
        assert self._cells is not None
        cells, first = self._cells, self._cells.problem
        system = reduce(network, coordinates=first.system.coordinates)
        if not np.array_equal(*(walls_reached(cells, each) for each in (system, first.system))):
            return None
        problem = dataclasses.replace(first, network=network, system=system)
        stencils = [stencil_for(network, system, name, self._points) for name in self._names]
        try:
            with within_memory(), petsc_scope(problem.comm):
                own = cells.for_problem(problem)
                attempt, _, slopes = solved_with_slopes(
                    self._wells, stencils, own, everywhere=False
                )
        except SolverError:
            return None
        if not attempt.error <= limit:
            return None
        density = unjudged_density(problem, cast(AnyField, attempt.result.result.density))
        return Sensitivity(density, density.diagnostics, tuple(slopes), False)

    def _resting(self, network: Network) -> Sensitivity | None:
        """The initial counts, if nothing ever happens to them, as without an inducer."""
        system = reduce(network, keep_products=True, quiet=True)
        if system.depends_on_time or system.propensities(system.initial[None]).any():
            return None
        problem = dataclasses.replace(self._options, discrete="all").posed(
            network, keep_products=True
        )
        return at_rest(
            problem, system.initial, None, {x: value_of(network, x) for x in self._names}
        )


class Unsettled(Predictor):
    """The densities at some increasing times."""

    def __init__(
        self, names: Sequence[str], options: Options, times: np.ndarray, settled: bool
    ) -> None:
        self._names, self._options = names, options
        self._times, self._settled = times, settled

    def survey(self, network: Network) -> list[Diagnostics]:
        course, setting = surveyed(network, self._times, self._settled, self._options)
        self._setting = dataclasses.replace(setting, problem=_for_likelihoods(setting.problem))
        self._refine(Placed.about(self._setting, network, self._names), network)
        return [p.diagnostics for p in course]

    def at(self, network: Network) -> list[Sensitivity]:
        found, error = self._on_the_cells(network)
        if not error <= self._limit:
            if not (error < _MENDABLE and self._refine(self._placed, network)):
                self._refine(Placed.about(self._setting, network, self._names), network)
            found = self._on_the_cells(network)[0]
        return found

    def _refine(self, placed: Placed, network: Network) -> bool:
        """Gives whether the tolerance is met."""
        placed.cells.problem.patience.spent = 0.0
        self._placed, outcome = placed.adapted(placed.experiment(network, ()))
        self._limit = _limit(self._setting.problem, outcome.attempt.error)
        return not outcome.warnings

    def _on_the_cells(self, network: Network) -> tuple[list[Sensitivity], float]:
        experiment, cells = self._placed.experiment(network, self._names), self._placed.cells
        with within_memory(), petsc_scope(cells.problem.comm):
            attempt = attempt_experiment(experiment, cells, judge_slopes=False)
        return attempt.result, attempt.error


def _for_likelihoods(problem: Problem) -> Problem:
    """A mesh's error moves a log-likelihood by its square for each cell, and a rim's by itself."""
    if not problem.counted.all():
        return problem
    return dataclasses.replace(problem, tol=max(problem.tol**2 / 10, min(_FINEST, problem.tol)))


def _limit(problem: Problem, error: float) -> float:
    return max(problem.tol, error) * (_SLACK_OF_A_LATTICE if problem.counted.all() else _SLACK)
