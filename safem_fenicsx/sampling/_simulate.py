"""Sampling for users: networks in, and species by name."""

import math
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from safem_fenicsx import _progress
from safem_fenicsx._errors import (
    ApproximationWarning,
    ExtinctionError,
    ModelError,
    SafemError,
    recorded,
    warn,
)
from safem_fenicsx._parallel import communicator, on_root
from safem_fenicsx._settings import Settings, check_arguments
from safem_fenicsx.meanfield import find_steady_states, phase_portrait
from safem_fenicsx.model import (
    Network,
    System,
    acting_channels,
    check_laws,
    contains,
    listed,
    reduce,
)
from safem_fenicsx.sampling._checks import Starts, start_points
from safem_fenicsx.sampling._costs import OVERRUNS, VERY_FEW, scarce_species
from safem_fenicsx.sampling._ensemble import affordable_sampler, can_partition
from safem_fenicsx.sampling._explore import explore
from safem_fenicsx.sampling._runs import Runs
from safem_fenicsx.sampling._samples import Samples

_RUNS, _SAMPLES = 40, 100  # of a time course: as many points as a stationary default gives
_CHECKED = 5_000  # enough points to find a law that is negative at 0.1% of them


@dataclass(frozen=True)
class SteadyState:
    """A zero of dx/dt = v(x): the ``counts`` of all species there, and whether it is ``stable``."""

    counts: dict[str, float]
    stable: bool


def steady_states(network: Network) -> tuple[SteadyState, ...]:
    """The steady states of dx/dt = v(x), where v is the drift less div D. Not collective.

    They lie about half a molecule from those of the rate equations, and in one dimension they
    are exactly the peaks and troughs of the density.
    """
    system = reduce(network)
    states, attracting = find_steady_states(system)
    return tuple(
        SteadyState(dict(zip(system.species, counts.tolist(), strict=True)), bool(stable))
        for counts, stable in zip(system.counts(states), attracting, strict=True)
    )


def starting_points(network: Network) -> list[dict[str, int]]:
    """Whole states at the steady states and along the limit cycles. Not collective.

    Each gives the independent species. The list can be edited and passed to ``simulate``.
    """
    system = reduce(network)
    rows = phase_portrait(system).starts.tolist()
    return [dict(zip(system.coordinates, row, strict=True)) for row in rows]


def simulate(
    network: Network,
    *,
    T: float | None = None,
    Q: float | None = None,
    B: float | None = None,
    starts: Starts | None = None,
    sampler: str | None = None,
    seed: int = 0,
    comm: MPI.Intracomm | None = None,
    progress: bool = False,
) -> Samples:
    """Sample a network's long-run behaviour, choosing whatever is left unset. Collective.

    If a rate depends on time there is no long run. The runs then follow the network from time 0:
    T must be given, and by default 40 runs start at the initial counts, with no burn-in and 100
    samples each. Species may then die out or accumulate. Given T, the same is done, with a
    warning, for a network of constant rates in which a species dies out.

    Args:
        network: The network.
        T: The length of each run after the burn-in.
        Q: Samples per unit of time.
        B: The length of the burn-in.
        starts: One state for each run: a dict of counts by species, a list of such dicts, or an
            array (S, d) of the independent species. A species left out of a dict is as in
            ``network.initial``, unless a conservation law sets it.
        sampler: "gillespie", "tau", "partitioned" or "langevin"; by default the most exact that is
            cheap.
        seed: The same seed gives the same samples on any number of ranks.
        comm: The ranks that share the runs; by default all.
        progress: Show a bar on stderr during long runs.

    Raises:
        ExtinctionError: A species dies out, and T is not given.
        UnboundedGrowthError: A species grows without bound.
    """
    check_arguments(None, seed, Settings(T=T, Q=Q, B=B, sampler=sampler))
    T, Q, B = (None if value is None else float(value) for value in (T, Q, B))
    timed, comm = _is_time_course(network, starts, T), communicator(comm)

    def posed(keep_products: bool) -> tuple[System, np.ndarray | None]:
        system = reduce(network, starts=starts, keep_products=keep_products)
        return system, None if starts is None else start_points(system, starts)

    with _progress.showing(comm, progress):
        if not timed:
            try:
                return recorded(
                    lambda: _long_run(*posed(False), T, Q, B, sampler, seed, comm),
                    dropped=(ExtinctionError,) if T else (),
                ).replayed()
            except ExtinctionError:
                if T is None:
                    raise
            warn(
                "A species dies out, so there is no long run. The runs follow the network from "
                "its start for the time T instead, and moments() would average over time."
            )
        samples = _time_course(*posed(True), T, Q, B or 0.0, sampler, seed, comm)
    return replace(samples, relaxation_time=math.nan)


def _long_run(
    system: System,
    starts: np.ndarray | None,
    T: float | None,
    Q: float | None,
    B: float | None,
    sampler: str | None,
    seed: int,
    comm: MPI.Intracomm,
) -> Samples:
    if not (starts is None or T is None or Q is None or B is None or sampler is None):
        return Runs(system, starts, sampler, seed, comm).sample(T, Q, B)
    portrait = on_root(comm, lambda: phase_portrait(system))
    samples = explore(
        system, portrait, starts=starts, T=T, Q=Q, B=B, sampler=sampler, seed=seed, comm=comm
    )
    chose_langevin = not sampler and samples.sampler == "langevin"
    if chose_langevin and (few := scarce_species(system, samples.points, VERY_FEW)):
        _warn_of_diffusing(few)
    if not sampler:
        _warn_of_averaging(samples)
    return samples


def _is_time_course(network: Network, starts: Starts | None, T: float | None) -> bool:
    """Whether a rate that matters depends on time. That of a mere product matters if T is given."""
    channels = acting_channels(network, network.species) if isinstance(network, Network) else []
    if not any(contains(channel.law, "time") for channel in channels):
        return False
    timed = reduce(network, starts=starts, keep_products=True, quiet=True).depends_on_time
    if timed and T is not None:
        return True
    try:  # the long run lacks the products, but has the absent species that could invade
        return reduce(network, starts=starts, quiet=True).depends_on_time
    except SafemError:
        return timed


def _time_course(
    system: System,
    starts: np.ndarray | None,
    T: float | None,
    Q: float | None,
    B: float,
    sampler: str | None,
    seed: int,
    comm: MPI.Intracomm,
) -> Samples:
    if T is None:
        raise ModelError(
            "A rate depends on time, so there is no long run from which to choose the length of "
            "the runs. Give T, the time to follow them for."
        )
    starts = np.tile(system.initial, (_RUNS, 1)).astype(float) if starts is None else starts
    Q = _SAMPLES / T if Q is None else Q
    chosen = sampler or affordable_sampler(system, starts, B + T, seed, comm)
    samples = Runs(system, starts, chosen, seed, comm, "stay").sample(T, Q, B)
    if not sampler and chosen == "langevin" and (few := scarce_species(system, samples.points)):
        chosen = affordable_sampler(system, starts, B + T, seed, comm, OVERRUNS)
        times = samples.times[samples.run == 0]
        if chosen == "langevin" and can_partition(system, starts, times, seed, comm):
            chosen = "partitioned"
        if chosen == "langevin":
            _warn_of_diffusing(few)
        else:
            samples = Runs(system, starts, chosen, seed, comm, "stay").sample(T, Q, B)
            _warn_of_averaging(samples)
    check_laws(system, *_between_samples(system, samples))
    return samples


def _between_samples(system: System, samples: Samples) -> tuple[np.ndarray, np.ndarray]:
    """States (n, d) at random times (n,), since a law may go wrong between the samples' own.

    Each is the run's sample before the time or after it, whichever makes fewer laws negative.
    """
    count, random = len(samples.starts), np.random.default_rng(0)
    paths = samples.points.reshape(count, -1, system.dimension)
    clock = samples.times[: paths.shape[1]]
    times, runs = random.uniform(0, clock[-1], _CHECKED), random.integers(count, size=_CHECKED)
    column = np.searchsorted(clock, times)
    before = np.where((column > 0)[:, None], paths[runs, column - 1], samples.starts[runs])
    after = paths[runs, column]
    faults = [(system.evaluate(system.laws, x, times) < 0).sum(axis=1) for x in (before, after)]
    return np.where((faults[0] < faults[1])[:, None], before, after), times


def _warn_of_averaging(samples: Samples) -> None:
    if samples.averaged:
        warn(
            f"The counts of {listed(samples.averaged)} are scarce at times, and too fast to "
            "follow. They are drawn from a mean and a variance, which hold only if the laws are "
            "linear in them. Give sampler='tau' or 'gillespie' to follow them regardless.",
            ApproximationWarning,
        )


def _warn_of_diffusing(scarce: list[str]) -> None:
    warn(
        "The runs follow the Langevin equation, which is poor for so few molecules of "
        f"{listed(scarce)}, so even their means may be far off. The other samplers would "
        "take long. Give sampler='tau' or 'gillespie' to use one regardless.",
        ApproximationWarning,
    )
