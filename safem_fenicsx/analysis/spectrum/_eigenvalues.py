"""The slowest eigenvalues of the generator."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.optimize

from safem_fenicsx._errors import SafemError, SolverError
from safem_fenicsx._parallel import communicator, on_root, shared_failure
from safem_fenicsx._progress import showing, stage, stopwatch
from safem_fenicsx._settings import Settings, require_integer
from safem_fenicsx.analysis._adapt import Attempt, Outcome, adapt, report
from safem_fenicsx.analysis._choice import in_the_long_run
from safem_fenicsx.analysis._first import boxed, for_long_run
from safem_fenicsx.analysis.spectrum._eigenmodes import Eigenmode, Eigenmodes, Sought, slowest_modes
from safem_fenicsx.discretisation import (
    Discrete,
    Discretisation,
    Errors,
    Problem,
    Space,
    Tails,
    at_least,
    pose,
    require_agreement,
)
from safem_fenicsx.linalg import UNDERFLOW
from safem_fenicsx.meanfield import bottlenecks, jacobian
from safem_fenicsx.meshing import Preview, evenly
from safem_fenicsx.model import Frame, Network, fading_rates
from safem_fenicsx.results import Spectrum, with_model_error

_MOST_MODES = 40
# By dimension, the error that a density would have on the first mesh, over tol. Eigenvalues
# converge faster, but their distance from the master equation's needs fine cells, where cheap.
_AIM = {1: 0.25, 2: 0.25, 3: 2.0}
_EFFORT = 3  # the time of a spectrum, against that of a density on the same cells
# The logarithm of a Gaussian density falls by 2 for each order before the modes turn, and by some
# more before they have died away.
_REACH = 3.0
_FAST = 8  # times the shift: a faster mode is cut off before it turns, and moves more than it shows
_SLOW = 0.1  # times the shift
_CANCELLING = 0.25  # the cells' errors have either sign, and are those of the degree below
_MARGIN = 1.3  # by which noise may move a frequency or a rate from the mean field's
_UNSEEN = 10  # times too fast: a parity that the diffusion forgets so is missing from its spectrum


@dataclass(frozen=True, eq=False)
class _Eigenvalues:
    """The modes on one discretisation, and for each but the first its relative and model error."""

    found: Eigenmodes
    errors: np.ndarray
    model_errors: np.ndarray


def spectrum(
    network: Network,
    count: int = 4,
    *,
    discrete: Discrete = "auto",
    tol: float | None = None,
    seed: int = 0,
    settings: Settings | None = None,
    comm: MPI.Intracomm | None = None,
    progress: bool = False,
) -> Spectrum:
    """The eigenvalues that decay slowest, with their eigenfunctions. Collective.

    Args:
        network: The model.
        count: How many, from 2 to 40. Zero is the first, and a complex pair counts as two.
        discrete: The species to count one by one, as for ``solve``.
        tol: Bound on the relative error of each eigenvalue, and of its real part; 1e-2 if unset.
        seed: Seed of the simulations that place the mesh.
        settings: Parameters of the method. Whatever is unset is chosen automatically.
        comm: The ranks that share the solve; ``MPI.COMM_WORLD`` if unset.
        progress: Whether to report on stderr as the work goes on.

    Raises:
        SafemError: The input is bad, there is no stationary density, or the solve failed.

    Warns:
        AccuracyWarning: The tolerance could not be met.
        ApproximationWarning: The master equation's eigenvalues may be far from these.
    """
    with shared_failure(comm := communicator(comm)):
        require_integer("count", "None" if count is None else count, 2, _MOST_MODES)
    require_agreement(comm, count, "counts")
    with stopwatch() as timings:
        with stage("model"):
            problem = pose(network, tol, seed, settings, comm, discrete=discrete, precise=True)
        problem.patience.effort = _EFFORT
        with showing(problem.comm, progress):
            analyse = functools.partial(_analyse, count, timings)
            return in_the_long_run(problem, analyse, every_well=True)


def adapted_spectrum(
    problem: Problem, preview: Preview, count: int, *, quiet: bool = False
) -> Outcome[_Eigenvalues]:
    """Place a discretisation for so many modes, and refine it until they meet the tolerance."""
    portrait, sought = preview.portrait, sought_for(problem, preview, count)
    with stage("starts"):
        rate = _MARGIN * (count - 1) * sought.shift
        trails = on_root(problem.comm, lambda: bottlenecks(problem.system, portrait, rate))
    if not problem.counted.any():
        trails = [evenly(way, np.ones(problem.system.dimension), True) for way in trails]
    visited = np.vstack([preview.points, preview.wells, *portrait.paths, *trails])
    beyond = problem.tol * math.exp(-_REACH * _order(problem, preview, count))
    aim = problem.tol * _AIM[min(problem.system.dimension, 3)]
    aim = max(aim, problem.tol) if portrait.cycles else aim
    first = for_long_run(problem, preview, trails, aim=aim, beyond=beyond)
    return adapt(first, functools.partial(attempt_spectrum, sought, visited), quiet=quiet)


def _analyse(count: int, timings: dict[str, float], problem: Problem, preview: Preview) -> Spectrum:
    preview = boxed(problem, preview)
    outcome = adapted_spectrum(problem, preview, count)
    solution = outcome.attempt.result
    modes, model_error = solution.found.modes, float(solution.model_errors.max(initial=0.0))
    if len(modes) < count:
        raise SolverError(
            f"Only {len(modes)} of {count} eigenvalues were found. Ask for fewer, or leave the "
            "settings unset."
        )
    if not (math.isnan(model_error) or problem.counted.all()):
        model_error = max(model_error, _missed_parity(problem, preview, modes[-1].value))
    diagnostics = report(outcome, timings, solution.found.residual, preview.warnings)
    diagnostics = with_model_error(diagnostics, "spectrum", model_error)
    values = np.array([0.0, *(mode.value for mode in modes[1:])])
    errors = np.append(0.0, solution.errors)
    # The mesh can split a double eigenvalue into a complex pair.
    values = np.where(np.abs(values.imag) <= errors * np.abs(values.real), values.real, values)
    switches = [-mode.value.real for mode in modes[1:] if _switches(mode, preview.wells)]
    return Spectrum(
        problem.network,
        values if values.imag.any() else values.real,
        errors,
        float(switches[0]) if switches else None,
        model_error,
        diagnostics,
        _frame=Frame.of(problem.system),
        _comm=problem.comm,
        _fields=[_normalised(mode.right, value) for mode, value in zip(modes, values, strict=True)],
    )


def _missed_parity(problem: Problem, preview: Preview, last: complex) -> float:
    """The logarithm of how much more slowly a parity is forgotten than the last mode decays."""
    rates = problem.system.propensities(preview.points).mean(axis=0)
    jumping, diffusing = fading_rates(problem.system.jumps, rates, ~problem.counted)
    slowest = jumping[diffusing > _UNSEEN * jumping].min(initial=np.inf)
    return math.log(max(-last.real / max(slowest, 1e-300), 1.0))


def sought_for(problem: Problem, preview: Preview, count: int) -> Sought:
    """Predict the slow modes from the mean field: sums of a well's rates, harmonics of a cycle."""
    periods = [attractor.period for attractor in preview.portrait.living if attractor.period]
    frequency = count // 2 * 2 * np.pi / min(periods, default=np.inf)
    predicted = _well_rates(problem, preview, count)
    slowest = -predicted[0].real if predicted else 0.0
    if predicted:
        last = _MARGIN * predicted[: count - 1][-1].real
        frequency = max(frequency, *(abs(rate.imag) for rate in predicted if rate.real >= last))
    # From further away, the disc about the shift takes in fewer of the fast real modes.
    shift = max(slowest, 2 * frequency)
    if not shift:  # no drift to go by, so diffusion sets the pace
        noise = np.diagonal(problem.system.diffusion(preview.points).mean(axis=0))
        shift = float((noise / (preview.points.var(axis=0) + 0.1)).min())
    return Sought(count, shift, _MARGIN * frequency, preview.wells)


def _order(problem: Problem, preview: Preview, count: int) -> float:
    """About the highest degree of the polynomials that the modes of the wells are."""
    rates = _well_rates(problem, preview, count)[: count - 1]
    return min(rates[-1].real / rates[0].real, count - 1) if rates else 1


def _well_rates(problem: Problem, preview: Preview, count: int) -> list[complex]:
    """The eigenvalues of the linear noise at the steady states, the slowest first."""
    wells = [attractor.well for attractor in preview.portrait.living if not attractor.period]
    own = [np.linalg.eigvals(jacobian(problem.system, well, drift_only=True)) for well in wells]
    sums = [rate for rates in own for rate in _slowest_sums(rates, count) if rate.real < 0]
    return sorted(sums, key=lambda rate: -rate.real)


def _slowest_sums(rates: np.ndarray, count: int) -> list[complex]:
    """The slowest sums of whole multiples of the rates: ample for the first ``count`` modes."""
    sums = np.zeros(1, dtype=complex)
    for rate in rates[rates.real < 0]:
        sums = (sums[:, None] + rate * np.arange(count)).ravel()
        sums = sums[np.argsort(-sums.real, kind="stable")[: count**3]]
    return sums[1:].tolist()


def attempt_spectrum(
    sought: Sought, visited: np.ndarray, discretisation: Discretisation
) -> Attempt[_Eigenvalues]:
    """Find the modes in the last two spaces, of those that live near the points (n, d)."""
    spaces, core = discretisation.spaces()[-2:], discretisation.near(visited)
    if not spaces[-1].degree and core.all() and len(core) < sought.count:
        raise SafemError(
            f"The network has only {len(core)} states, and so as many eigenvalues. Ask for "
            f"count={len(core)}."
        )
    found = rough = slowest_modes(discretisation, spaces[0], sought, core)
    if len(spaces) > 1:
        found = slowest_modes(discretisation, spaces[1], sought, core, rough)
    if any(abs(mode.value) < 1e3 * UNDERFLOW * sought.shift for mode in found.modes[1:]):
        raise SafemError(
            "The wells switch too rarely for floating point to give the rate. Use a smaller system."
        )
    kept = found if spaces[-1].degree == discretisation.degree else rough
    dofs, problem = spaces[-1].size, discretisation.problem
    if not (found.complete and len(kept.modes) == sought.count):
        unknown = _Eigenvalues(kept, np.ones(sought.count - 1), np.zeros(1))
        too_few = len(kept.modes) < sought.count
        return Attempt(unknown, discretisation, dofs, _blame(discretisation, spaces[0], too_few))

    with stage("estimate"):
        pairs = zip(found.modes[1:], _changes(found, rough), strict=True)
        each = [_errors(discretisation, mode, change, sought.shift) for mode, change in pairs]
        shifts = [
            _relative(discretisation.model_shift(mode.right, mode.left), mode.value)
            for mode in found.modes[1:]
        ]
    cells = np.max([errors.cells for errors in each], axis=0)
    cells *= max(errors.cells.sum() for errors in each) / cells.sum()
    worst = Errors(cells, max((errors.tails for errors in each), key=lambda tails: tails.mass))
    # A slow mode with such leeway is one of the artificial boundary's, which may yet grow.
    fast = [mode for mode in found.modes[1:] if abs(mode.value) > _SLOW * sought.shift]
    if max(map(_leeway, fast), default=0.0) > max(worst.tails.error, problem.tol / 2):
        worst = replace(worst, obstacle="rounding spoils the fastest of so many modes")
    solution = _Eigenvalues(kept, np.array([errors.total for errors in each]), np.array(shifts))
    return Attempt(solution, discretisation, dofs, worst)


def _blame(discretisation: Discretisation, space: Space, too_few: bool) -> Errors:
    """An error of 1 where modes may be missing: in a mesh's cells, or at a lattice's rim."""
    tails, cells = discretisation.tails(space.field(np.zeros(space.size))), discretisation.cells
    if space.degree:
        return Errors(np.full(cells, 1 / cells), tails)
    if too_few and (rim := len(tails.masses)):
        return Errors(np.zeros(cells), replace(tails, masses=np.full(rim, 1 / rim)))
    return Errors(np.full(cells, 1 / cells), tails, "a slower mode may have been passed over")


def _changes(found: Eigenmodes, rough: Eigenmodes) -> np.ndarray:
    """How far each eigenvalue but the first is from its match among the rough ones."""
    others = np.array([mode.value for mode in rough.modes[1:]])
    gaps = np.array([_relative(others - mode.value, mode.value) for mode in found.modes[1:]])
    changes = np.full(len(gaps), np.inf)
    rows, columns = scipy.optimize.linear_sum_assignment(gaps)
    changes[rows] = gaps[rows, columns]
    return changes


def _errors(discretisation: Discretisation, mode: Eigenmode, change: float, shift: float) -> Errors:
    r = mode.right.with_values(mode.right.values / abs(mode.value.real))
    cells = _CANCELLING * discretisation.dual_weighted_errors(r, mode.left.local)
    tails = _tails(discretisation, mode).weighted(max(abs(mode.value) / (_FAST * shift), 1.0))
    return Errors(at_least(cells, max(change, _leeway(mode))), tails)


def _leeway(mode: Eigenmode) -> float:
    return mode.leeway / abs(mode.value.real)


def _relative(changes: Any, value: complex) -> Any:
    """The size of changes to an eigenvalue, in the measure of ``tol``."""
    return np.hypot(np.real(changes) / value.real, np.imag(changes) / abs(value))


def _tails(discretisation: Discretisation, mode: Eigenmode) -> Tails:
    value, left = mode.value, mode.left
    sizes = np.abs(left.field.values)
    r = mode.right.with_values(mode.right.values / abs(value))
    tails = discretisation.dual_weighted_tails(r, left.local, abs(value) * sizes.mean(axis=1))
    if not value.imag:
        return tails
    # The slope of an oscillation's phase moves its frequency; that of its size moves its decay.
    decay = discretisation.dual_weighted_tails(
        r, left.field.with_values(sizes), -value.real * sizes.mean(axis=1)
    )
    return tails + decay.weighted(abs(value / value.real))


def _switches(mode: Eigenmode, wells: np.ndarray) -> bool:
    """Whether the mode moves its probability from one well to another."""
    at_wells = mode.left.field(wells)
    contrast = (
        np.abs(at_wells[:, None] - at_wells).max() * mode.right.absolute_integrals().sum() / 2
    )
    return not mode.value.imag and bool(contrast > 0.5)


def _normalised(right: Any, value: complex) -> Any:
    """The multiple with ∫ |r| = 1 that is real and positive where it is largest."""
    values = right.values / right.values.flat[np.abs(right.values).argmax()]
    field = right.with_values(values if value.imag else values.real.copy())
    return field.with_values(field.values / field.absolute_integrals().sum())
