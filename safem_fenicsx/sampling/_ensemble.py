"""Many runs over a finite time, to show where a density goes."""

import itertools

from mpi4py import MPI

import numpy as np

from safem_fenicsx._arrays import thinned
from safem_fenicsx._errors import SafemError
from safem_fenicsx._parallel import communicator, on_root
from safem_fenicsx.kernels import kinetics_of
from safem_fenicsx.meanfield import whole_states
from safem_fenicsx.model import System
from safem_fenicsx.sampling._checks import checked_starts, require_memory
from safem_fenicsx.sampling._costs import OVERRUNS, scarce_species, step_cost
from safem_fenicsx.sampling._runs import Runs

_BUDGET = 4e7  # Gillespie events for all runs, about a second
_BOUNDING_COST = 5  # how many times as long a step takes when it must bound the rates
_TRIAL_RUNS = 3
_FEWEST_STOPS = 16  # Langevin's steps are no finer than a share of the time between two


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

    An absorbed run stays where it is.

    Args:
        system: What to simulate. Its rates may depend on time.
        starts: (n, d) states at time 0, within the walls. Samplers that count molecules round them.
        times: In increasing order, from 0 on.
        sampler: "gillespie", "tau", "partitioned" or "langevin"; by default the most exact that is
            cheap.
        seed: The same seed gives the same states on any number of ranks.
        comm: The ranks that share the runs.

    Returns:
        (n, len(times), d).
    """
    starts, comm = checked_starts(system, starts, whole=False), communicator(comm)
    times = np.atleast_1d(np.asarray(times, dtype=float))
    ordered = times.ndim == 1 and len(times) and (np.diff(times, prepend=0.0) >= 0).all()
    if not (ordered and np.isfinite(times).all()):
        raise SafemError("times must be finite numbers from 0 on, in increasing order.")
    stops = np.union1d(times, np.linspace(0, times[-1], _FEWEST_STOPS + 1))
    require_memory(len(starts) * len(stops), system.dimension, "Ask for fewer times")

    def run(sampler: str) -> np.ndarray:
        points = starts if sampler == "langevin" else whole_states(system, starts)
        return Runs(system, points, sampler, seed, comm, "stay").advance(stops)

    chosen = sampler or affordable_sampler(system, starts, times[-1], seed, comm)
    states = run(chosen)
    doubtful = not sampler and chosen == "langevin"
    if doubtful and scarce_species(system, states.reshape(-1, system.dimension)):
        if can_partition(system, starts, stops, seed, comm):
            states = run("partitioned")
    return states[:, np.searchsorted(stops, times)]


def affordable_sampler(
    system: System,
    starts: np.ndarray,
    end: float,
    seed: int,
    comm: MPI.Intracomm,
    overruns: tuple[float, ...] = (1.0,),
) -> str:
    """The most exact sampler whose runs reach ``end`` within the budget. Collective.

    The budget is multiplied by each of the ``overruns`` in turn, until it pays for one. A few runs
    are tried, since no look at the starts tells what they will cost later.
    """

    def choose() -> str:
        for overrun, sampler in itertools.product(overruns, ("gillespie", "tau")):
            if _is_affordable(system, starts, np.array([end]), sampler, seed, overrun):
                return sampler
        return "langevin"

    return on_root(comm, choose)


def can_partition(
    system: System, starts: np.ndarray, times: np.ndarray, seed: int, comm: MPI.Intracomm
) -> bool:
    """Whether the partitioned sampler reaches these times within the largest budget. Collective."""
    return on_root(
        comm, lambda: _is_affordable(system, starts, times, "partitioned", seed, OVERRUNS[-1])
    )


def _is_affordable(
    system: System, starts: np.ndarray, times: np.ndarray, sampler: str, seed: int, overrun: float
) -> bool:
    budget = _BUDGET / (_BOUNDING_COST if system.depends_on_time else 1)
    limit = overrun * budget / len(starts) / step_cost(kinetics_of(system), sampler)
    few = whole_states(system, thinned(starts, _TRIAL_RUNS))
    runs = Runs(system, few, sampler, seed + 1, MPI.COMM_SELF, "stay")
    return runs.attempt(times, limit) is not None
