"""Many short runs, to show where a density goes over time."""

from mpi4py import MPI

import numpy as np

from safem_fenicsx._errors import SafemError
from safem_fenicsx._parallel import communicator, on_root
from safem_fenicsx.kernels import kinetics_of, propensities
from safem_fenicsx.meanfield import whole_states
from safem_fenicsx.model import System
from safem_fenicsx.sampling import _refusals
from safem_fenicsx.sampling._costs import choose_sampler
from safem_fenicsx.sampling._runs import Runs

_BUDGET = 1e7  # Gillespie events, for all runs
_RATE_CHANGE = 0.02  # of a rate that depends on time, while it is held constant
_MOST_STOPS = 4000


def ensemble(
    system: System,
    starts: np.ndarray,
    times: np.ndarray,
    *,
    sampler: str | None = None,
    seed: int = 0,
    comm: MPI.Intracomm | None = None,
) -> np.ndarray:
    """The state of one run from each start, at each of the times. Collective.

    An absorbed run stays where it is. A rate that depends on time is held at its midpoint value
    over intervals in which it changes by about 2%.

    Args:
        system: What to simulate.
        starts: (n, d) states at time 0, within the walls. Samplers that count molecules round them.
        times: In increasing order, from 0 on.
        sampler: "gillespie", "tau" or "langevin"; by default the most exact that is cheap.
        seed: The same seed gives the same states on any number of ranks.
        comm: The ranks that share the runs.

    Returns:
        (n, len(times), d).
    """
    _refusals.check_options(sampler, seed)
    starts, comm = _refusals.checked_starts(system, starts, whole=False), communicator(comm)
    times = np.atleast_1d(np.asarray(times, dtype=float))
    ordered = times.ndim == 1 and len(times) and (np.diff(times, prepend=0.0) >= 0).all()
    if not (ordered and np.isfinite(times).all()):
        raise SafemError("times must be finite numbers from 0 on, in increasing order.")
    stops = on_root(comm, lambda: _stops(system, starts, times))
    _refusals.require_memory(len(starts) * len(stops), system.dimension, "Ask for fewer times")
    sampler = sampler or on_root(comm, lambda: _choose(system, starts, stops, seed))
    if sampler != "langevin":
        starts = whole_states(system, starts)
    states = Runs(system, starts, sampler, seed, comm, "stay").advance(stops)
    assert states is not None  # there is no limit
    return states[:, np.searchsorted(stops, times)]


def _stops(system: System, starts: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The times asked for, and enough between them to follow rates that change."""
    stops = np.union1d(times, np.linspace(0, times[-1], 17))
    if not system.depends_on_time:
        return stops
    grid = np.linspace(0, times[-1], 2**15 + 1)
    # A few molecules more than at the start, so that no law is zero for want of a reactant.
    states = np.array([starts.mean(axis=0), starts.mean(axis=0) + 3, system.initial])
    rates = system.evaluate(system.laws, np.repeat(states[:, None], len(grid), axis=1), grid)
    rates = np.abs(np.nan_to_num(rates, posinf=0.0, neginf=0.0))
    scale = rates[:, 1:] + rates[:, :-1] + rates.mean(axis=1, keepdims=True) + 1e-300
    change = np.cumsum((3 * np.abs(np.diff(rates, axis=1)) / scale).max(axis=(0, 2)))
    level = np.floor(change / max(_RATE_CHANGE, change[-1] / _MOST_STOPS))
    (cells,) = np.nonzero(np.diff(level, prepend=0.0))
    sudden = cells[np.diff(level, prepend=0.0)[cells] > 1]
    return np.union1d(stops, grid[np.concatenate([cells + 1, sudden])])


def _choose(system: System, starts: np.ndarray, stops: np.ndarray, seed: int) -> str:
    """Judge the samplers' costs along a few runs of the one whose cost is always low."""
    few, kinetics = starts[:: len(starts) // 3 + 1], kinetics_of(system)
    states = Runs(system, few, "langevin", seed, MPI.COMM_SELF, "stay").advance(stops)
    assert states is not None  # there is no limit
    at = np.searchsorted(stops, np.linspace(0, stops[-1], 9))
    points = states[:, at].reshape(-1, system.dimension)
    duration = len(starts) * stops[-1]
    if system.depends_on_time:
        # Costs are judged at time 0, so allow for how much faster the reactions become.
        totals = [propensities(kinetics, points, time).sum() for time in stops[at]]
        if not np.mean(totals) < 1e6 * totals[0]:
            return "gillespie" if np.mean(totals) / len(points) * duration < _BUDGET else "langevin"
        duration *= np.mean(totals) / totals[0]
    return choose_sampler(system, kinetics, points, duration, _BUDGET)
