"""The autocorrelations and power spectra of the stationary law."""

import dataclasses
import functools
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from safem_fenicsx._errors import SafemError
from safem_fenicsx._progress import showing, stage, stopwatch
from safem_fenicsx._settings import Settings
from safem_fenicsx.analysis._adapt import Attempt, Outcome, adapt
from safem_fenicsx.analysis._choice import in_the_long_run
from safem_fenicsx.analysis._first import boxed, for_long_run
from safem_fenicsx.analysis._stationary import StationarySolution, conclude, with_best_boundary
from safem_fenicsx.analysis.spectrum._decays import decays_in, difference
from safem_fenicsx.analysis.spectrum._eigenmodes import Sought
from safem_fenicsx.analysis.spectrum._eigenvalues import adapted_spectrum, sought_for
from safem_fenicsx.discretisation import Discrete, Discretisation, Errors, Problem, at_least, pose
from safem_fenicsx.meshing import Preview
from safem_fenicsx.model import Network
from safem_fenicsx.results import Correlation, Decays, with_model_error

_EFFORT = 3  # its time, against that of a density on the same cells
_ALIKE = 2  # the factor within which a rate is the slowest one again
_LEVERAGE = 8  # times the error of the ends, which lie far out and so tell more on a correlation


@dataclass(frozen=True, eq=False)
class _Found:
    """The density's own attempt, the decays, rougher ones, and the error that those do not show."""

    stationary: Attempt[StationarySolution]
    decays: Decays
    rough: Decays
    floor: float


def correlation(
    network: Network,
    *,
    discrete: Discrete = "auto",
    tol: float | None = None,
    seed: int = 0,
    settings: Settings | None = None,
    comm: MPI.Intracomm | None = None,
    progress: bool = False,
) -> Correlation:
    """The correlations in time and the power spectra of all species, in the long run. Collective.

    Args:
        network: The model.
        discrete: The species to count one by one, as for ``solve``.
        tol: Bound on the error of each autocorrelation, at any lag; 1e-2 if unset.
        seed: Seed of the simulations that place the mesh.
        settings: Parameters of the method, as for ``solve``.
        comm: The ranks that share the work; ``MPI.COMM_WORLD`` if unset.
        progress: Whether to report on stderr as the work goes on.

    Raises:
        SafemError: As for ``solve``.

    Warns:
        AccuracyWarning: The tolerance could not be met.
        ApproximationWarning: The master equation's answer may be far from this one.
    """
    with stopwatch() as timings:
        with stage("model"):
            problem = pose(network, tol, seed, settings, comm, discrete=discrete, precise=True)
        problem.patience.effort = _EFFORT
        with showing(problem.comm, progress):
            return in_the_long_run(problem, functools.partial(_analyse, timings), every_well=True)


def _analyse(timings: dict[str, float], problem: Problem, preview: Preview) -> Correlation:
    preview, shift = boxed(problem, preview), None
    if len(preview.wells) > 1:  # the rate of switching has an error of its own, which this knows
        slowest = adapted_spectrum(problem, preview, 2, quiet=True).attempt
        first, shift = slowest.discretisation, float(slowest.result.model_errors.max(initial=0.0))
    else:
        first = for_long_run(problem, preview, beyond=problem.tol / _LEVERAGE)
    outcome = adapt(first, functools.partial(_attempt, sought_for(problem, preview, 2)))
    found = outcome.attempt.result
    density = conclude(
        preview, Outcome(found.stationary, outcome.attempts, outcome.warnings), timings
    )
    error = max(outcome.attempt.error, density.diagnostics.error_estimate)
    diagnostics = dataclasses.replace(density.diagnostics, error_estimate=error)
    if shift is not None:
        shift += _weights_shift(found, problem.system.species_matrix)
        diagnostics = with_model_error(diagnostics, "switching", shift)
    return Correlation(
        density, diagnostics, _decays=found.decays, _rough=found.rough, _floor=found.floor
    )


def _weights_shift(found: _Found, rows: np.ndarray) -> float:
    """The logarithm of the factor on a correlation time, from the weight of the lightest well."""
    solution, decays = found.stationary.result, found.decays
    moved = (solution.bias or 0.0) / 2 / max(solution.result.wells.shares().min(), 1e-300)
    times = np.array([(decays.shares(x, x) / -decays.rates).real for x in rows if x.any()])
    slow = decays.rates.real > _ALIKE * decays.rates.real.max()
    share = np.abs(times[:, slow].sum(axis=1) / times.sum(axis=1)).max()
    # Too heavy by a part m, it is so by the factor 1 / (1 - m).
    return float(np.log1p(share * moved / max(1 - moved, 0.1)))


def _attempt(sought: Sought, discretisation: Discretisation) -> Attempt[_Found]:
    stationary, problem = with_best_boundary(discretisation, sought.wells), discretisation.problem
    rows = problem.system.species_matrix[problem.system.species_matrix.any(axis=1)]
    each = [
        decays_in(discretisation, space, stationary.result.densities[space.degree], sought, rows)
        for space in discretisation.spaces()[-2:]
    ]
    decays, rough = each[-1][0], each[0][1]
    if not len(decays.telling(rows)):
        raise SafemError("No decay was found. Leave the settings unset, or give a smaller tol.")
    with stage("estimate"):
        change = problem.comm.bcast(difference(decays, rough, rows))
    tails = stationary.errors.tails
    tails = dataclasses.replace(tails, masses=_LEVERAGE * tails.masses)
    cells = at_least(stationary.errors.cells, change)
    errors = Errors(cells, tails, stationary.errors.obstacle)
    if not discretisation.degree and change > max(tails.error, problem.tol / 2):
        errors = dataclasses.replace(errors, obstacle="the decays span too many time scales")
    decays, rough = problem.comm.bcast((decays, rough))
    return Attempt(
        _Found(stationary, decays, rough, tails.error), discretisation, stationary.dofs, errors
    )
