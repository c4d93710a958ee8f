"""Sampling for users: networks in, and species by name."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from mpi4py import MPI

import numpy as np

from safem_fenicsx import _progress
from safem_fenicsx._errors import SafemError
from safem_fenicsx._parallel import communicator, on_root
from safem_fenicsx._settings import require_plain
from safem_fenicsx.meanfield import phase_portrait
from safem_fenicsx.model import MAX_COUNT, Network, System, reduce
from safem_fenicsx.sampling import _refusals, _runs
from safem_fenicsx.sampling._automatic import explore
from safem_fenicsx.sampling._samples import Samples

Starts: TypeAlias = (
    Mapping[str, float] | Sequence[Mapping[str, float] | Sequence[float] | float] | np.ndarray
)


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
    portrait = phase_portrait(system)
    return tuple(
        SteadyState(dict(zip(system.species, counts.tolist(), strict=True)), bool(stable))
        for counts, stable in zip(
            system.counts(portrait.steady_states), portrait.stable, strict=True
        )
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

    Args:
        network: The network; its rates must not depend on time.
        T: The length of each run after the burn-in.
        Q: Samples per unit of time.
        B: The length of the burn-in.
        starts: One state for each run: a dict of counts by species, a list of such dicts, or an
            array (S, d) of the independent species. A species left out of a dict is as in
            ``network.initial``, unless a conservation law sets it.
        sampler: "gillespie", "tau" or "langevin"; by default the most exact that is cheap.
        seed: The same seed gives the same samples on any number of ranks.
        comm: The ranks that share the runs; by default all.
        progress: Show a bar on stderr during long runs.

    Raises:
        ExtinctionError: A species dies out.
        UnboundedGrowthError: A species grows without bound.
    """
    _refusals.check_options(sampler, seed, T, Q, B)
    T, Q, B = (None if value is None else float(value) for value in (T, Q, B))
    system, comm = reduce(network, starts=starts), communicator(comm)
    points = None if starts is None else start_points(system, starts)
    with _progress.showing(comm, progress):
        if not (points is None or T is None or Q is None or B is None or sampler is None):
            return _runs.simulate(
                system, points, T=T, Q=Q, B=B, sampler=sampler, seed=seed, comm=comm
            )
        portrait = on_root(comm, lambda: phase_portrait(system))
        return explore(
            system, portrait, starts=points, T=T, Q=Q, B=B, sampler=sampler, seed=seed, comm=comm
        )


def start_points(system: System, starts: Starts) -> np.ndarray:
    """Starts in any of the forms that ``simulate`` takes, as a checked array (S, d)."""
    require_plain("starts", starts)
    rows = [starts] if isinstance(starts, Mapping) else starts
    if isinstance(rows, list | tuple):
        rows = [state_of(system, row) if isinstance(row, Mapping) else row for row in rows]
    return _refusals.checked_starts(system, rows)


def state_of(system: System, counts: Mapping[str, float]) -> list[float]:
    """The state with the given counts, and as many initial counts as those leave free."""
    for name, count in counts.items():
        if name not in system.species:
            raise SafemError(
                f"A start names {name!r}, but the species that vary are "
                f"{', '.join(system.species)}."
            )
        if not (_refusals.is_number(count) and abs(count) <= MAX_COUNT):
            raise SafemError(f"The start of {name} must be a count of molecules, not {count!r}.")
    named = [system.species.index(name) for name in counts]
    matrix = system.species_matrix[named]
    values = np.array(list(counts.values()), dtype=float) - system.species_offset[named]
    for axis, initial in zip(np.eye(system.dimension), system.initial, strict=True):
        wider = np.vstack([matrix, axis])
        if np.linalg.matrix_rank(wider) > (np.linalg.matrix_rank(matrix) if len(matrix) else 0):
            matrix, values = wider, np.append(values, initial)
    state = np.linalg.lstsq(matrix, values, rcond=None)[0]
    rounding = 1e-9 + 1e-14 * np.abs(values).max()
    if np.abs(matrix @ state - values).max() > rounding:
        raise SafemError(
            f"The start {dict(counts)} breaks a conservation law. Change the totals through the "
            f"network's initial counts, or give only {', '.join(system.coordinates)}."
        )
    return np.where(np.abs(state - state.round()) <= rounding, state.round() + 0.0, state).tolist()
