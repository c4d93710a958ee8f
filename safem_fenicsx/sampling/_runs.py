"""Sets of runs that can be carried on at will, spread over the ranks."""

import functools
import math
from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from safem_fenicsx import _progress
from safem_fenicsx._errors import ModelError, SafemError
from safem_fenicsx._parallel import communicator, concatenate, share, shared_failure
from safem_fenicsx.kernels import (
    CEILING,
    CLOCK,
    COUNTERS,
    EVENTS,
    MAXIMUM,
    MINIMUM,
    STATE,
    Kinetics,
    gillespie_source,
    kernel,
    kinetics_of,
    load,
    padded,
    propensities,
)
from safem_fenicsx.meanfield import ESCAPED, Trajectory, escape_axes, follow, lost_species
from safem_fenicsx.model import System, describe, require_autonomous
from safem_fenicsx.sampling import _langevin, _leaping, _refusals
from safem_fenicsx.sampling._samples import Samples
from safem_fenicsx.sampling._statistics import relaxation_lag

# Steps in one call of a kernel, about 50 ms. Python sees Ctrl-C only between calls.
_SLICE = {"gillespie": 1 << 22, "tau": 1 << 17, "langevin": 1 << 16}
_SURVIVAL_BLOCK = 32  # samples between looks at whether a run has been absorbed


class Runs:
    """Independent runs of one sampler. Every method is collective.

    Each run has its own random stream, and all ranks hold the state of all runs between calls.
    So nothing depends on which rank does the work.

    Args:
        system: What to simulate.
        starts: (S, d).
        sampler: One of ``SAMPLERS``.
        seed: Of the random streams.
        comm: The ranks that share the work.
        on_absorption: "refuse" raises for extinction and for growth without bound; "restart"
            sends an absorbed run back to one of its earlier states; "stay" lets both happen.
    """

    def __init__(
        self,
        system: System,
        starts: np.ndarray,
        sampler: str,
        seed: int,
        comm: MPI.Intracomm,
        on_absorption: str = "refuse",
    ) -> None:
        self.system, self.starts, self.sampler = system, starts, sampler
        self._comm, self._on_absorption = comm, on_absorption
        with shared_failure(comm):
            self._kinetics = kinetics_of(system)
        self._kernel = _kernel(system, self._kinetics, sampler)
        self._runs = np.zeros((len(starts), 4, 3))
        self._runs[:, :COUNTERS] = padded(starts)[:, None]
        self._streams = np.random.SeedSequence(int(seed)).generate_state(len(starts), np.uint64)
        self._visited: dict[int, list[np.ndarray]] = {}
        self._bounded_below = 2 * self._runs[:, STATE] + 20

    @property
    def events(self) -> int:
        """Events or steps so far, in all runs."""
        return int(self._runs[:, COUNTERS, EVENTS].sum())

    def forget_extremes(self) -> None:
        """Start the minimum and maximum afresh, as after a burn-in."""
        self._runs[:, MINIMUM] = self._runs[:, MAXIMUM] = self._runs[:, STATE]

    def advance(self, times: np.ndarray, limit: float = math.inf) -> np.ndarray | None:
        """The states (S, n, d) at ``times``, or None if a run needs more than ``limit`` steps."""
        mine, comm = share(self._comm, len(self._runs)), self._comm
        states = np.zeros((mine.stop - mine.start, len(times), self.system.dimension))
        out, clock = np.zeros((len(times), 3)), self._runs[0, COUNTERS, CLOCK]
        outcome: bool | Exception = True
        span = float(times[-1] - clock)
        with shared_failure(comm), _progress.bar(len(states) * span or 1, "sampling") as bar:
            try:
                for row, i in enumerate(range(mine.start, mine.stop)):
                    step = self._survive if self._on_absorption == "restart" else self._run
                    if not step(i, times, out, self._runs[i, COUNTERS, EVENTS] + limit, bar.update):
                        outcome = False
                        break
                    states[row] = out[:, : self.system.dimension]
            except SafemError as refusal:
                outcome = refusal
        # What befell the first run to fail counts, as it would on one rank.
        for first in comm.allgather(outcome):
            if isinstance(first, Exception):
                raise first
            if not first:
                return None
        self._runs = concatenate(comm, self._runs[mine])
        self._streams = concatenate(comm, self._streams[mine])
        return concatenate(comm, states)

    def samples(self, series: np.ndarray, T: float, Q: float, B: float) -> Samples:
        """The record of states (S, n, d), taken at intervals 1/Q from the time B."""
        count, n, d = series.shape
        return Samples(
            points=series.reshape(-1, d),
            run=np.repeat(np.arange(count), n),
            times=np.tile(B + np.arange(1, n + 1) / Q, count),
            minimum=self._runs[:, MINIMUM, :d].min(axis=0),
            maximum=self._runs[:, MAXIMUM, :d].max(axis=0),
            starts=self.starts,
            T=float(T),
            Q=float(Q),
            B=float(B),
            sampler=self.sampler,
            events=self.events,
            relaxation_time=relaxation_lag(series) / Q,
            coordinates=self.system.coordinates,
        )

    def _run(
        self,
        i: int,
        times: np.ndarray,
        out: np.ndarray,
        limit: float,
        report: Callable[[float], object],
    ) -> bool:
        run, done = self._runs[i], 0
        while done < len(times):
            clock, left = run[COUNTERS, CLOCK], limit - run[COUNTERS, EVENTS]
            if left < 1:
                return False
            budget = int(min(_SLICE[self.sampler], left))
            done, failed = self._kernel(run, self._streams[i : i + 1], times, out, done, budget)
            report(run[COUNTERS, CLOCK] - clock)
            self._inspect(i, failed, times[min(done, len(times) - 1)])
        return True

    def _survive(
        self,
        i: int,
        times: np.ndarray,
        out: np.ndarray,
        limit: float,
        report: Callable[[float], object],
    ) -> bool:
        """Like ``_run``, but a run found absorbed goes on from a state that it visited."""
        run, d, done = self._runs[i], self.system.dimension, 0
        visited = self._visited.setdefault(i, [run[STATE].copy()])
        random = np.random.default_rng(int(self._streams[i]))
        while done < len(times):
            block = slice(done, done + _SURVIVAL_BLOCK)
            if not self._run(i, times[block], out[block], limit, report):
                return False
            losses = lost_species(self.system, out[block, :d])
            alive = next((j for j, lost in enumerate(losses) if lost), len(losses))
            visited.extend(out[done : done + alive].copy())
            done += alive
            if alive < len(losses):
                # The later half only, so that the start is forgotten.
                visited.append(visited[random.integers(len(visited) // 2, len(visited))])
                run[STATE] = out[done] = visited[-1]
                report(times[done] - run[COUNTERS, CLOCK])
                run[COUNTERS, CLOCK] = times[done]
                done += 1
        return True

    def _inspect(self, i: int, failed: bool, time: float) -> None:
        """Refuse a run that has died out, exploded or met a law that is undefined."""
        run, system = self._runs[i], self.system
        state = run[STATE, : system.dimension]
        if self._on_absorption == "refuse" and (lost := lost_species(system, state[None])[0]):
            reached = describe(system, state)
            raise _refusals.extinction(lost, f"a run reached {reached}")
        if max(state) > CEILING:
            path = follow(system, state, 600, drift_only=True)
            if path.outcome != ESCAPED:
                raise ModelError(
                    f"A run passed {describe(system, state)}, too many molecules to "
                    f"count one by one (the limit is {CEILING:.0e}). Model a smaller system."
                )
            raise self._growth(
                path, state > 1e-3 * CEILING, f"a run passed {CEILING:.0e} molecules"
            )
        if failed:
            rates = propensities(self._kinetics, state[None], time)[0]
            raise _refusals.undefined_rate(system, state, rates)
        if self._on_absorption != "stay" and (run[STATE] > self._bounded_below[i]).any():
            # Counting up to the ceiling could take for ever, so ask the drift where this leads.
            self._bounded_below[i] = np.maximum(self._bounded_below[i], 2 * run[STATE])
            path = follow(system, state, 600, drift_only=True)
            axes = escape_axes(system, path)
            if axes.any() and not lost_species(system, state[None])[0]:
                reached = describe(system, state)
                raise self._growth(
                    path, axes, f"a run reached {reached}, from where the drift escapes"
                )

    def _growth(self, path: Trajectory, axes: np.ndarray, evidence: str) -> SafemError:
        if path.limit is not None:
            return _refusals.too_many(self.system, path.limit)
        names = [self.system.coordinates[i] for i in np.flatnonzero(axes)]
        return _refusals.unbounded(names, evidence)


def simulate(
    system: System,
    starts: np.ndarray,
    *,
    T: float,
    Q: float,
    B: float,
    sampler: str = "gillespie",
    seed: int = 0,
    comm: MPI.Intracomm | None = None,
    survive: bool = False,
) -> Samples:
    """One run from each start: a burn-in B, then ⌊T Q⌋ samples over the time T. Collective.

    Args:
        system: What to simulate; its rates must not depend on time.
        starts: (S, d) whole states within the walls.
        T: The length of each run after the burn-in.
        Q: Samples per unit of time.
        B: The length of the burn-in.
        sampler: "gillespie", "tau" or "langevin".
        seed: The same seed gives the same samples on any number of ranks.
        comm: The ranks that share the runs.
        survive: Restart an absorbed run from one of its earlier states, instead of refusing.
    """
    require_autonomous(system)
    _refusals.check_options(sampler, seed, T, Q, B)
    starts, comm = _refusals.checked_starts(system, starts), communicator(comm)
    with shared_failure(comm):  # the ranks may differ in memory
        count = _refusals.sample_count(system, len(starts), T, Q)
    runs = Runs(system, starts, sampler, seed, comm, "restart" if survive else "refuse")
    runs.advance(burn_in_times(B, 1 / Q))
    runs.forget_extremes()
    series = runs.advance(np.append(B + np.arange(1, count + 1) / Q, B + max(T, count / Q)))
    assert series is not None  # there is no limit
    return runs.samples(series[:, :count], T, Q, B)


def burn_in_times(B: float, interval: float) -> np.ndarray:
    """Stops on the way to B. They set the longest step, and when a restart can happen."""
    return np.linspace(0.0, B, int(np.clip(B / interval, 1, 1024)) + 1)[1:]


def _kernel(system: System, kinetics: Kinetics, sampler: str) -> Callable[..., tuple[int, bool]]:
    if sampler == "tau":
        return functools.partial(_leaping.advance, np.zeros_like(kinetics.rates), kinetics)
    if sampler == "langevin":
        return functools.partial(_langevin.advance, kinetics)
    whole = not ((system.species_matrix % 1).any() or (system.species_offset % 1).any())
    plain = system.mass_action if whole else ()
    source = gillespie_source(system.laws, system.supports, system.dimension, plain)
    return lambda *arguments: _gillespie(source)(kinetics, *arguments)


@functools.cache
def _gillespie(source: str) -> Callable[..., tuple[int, bool]]:
    return kernel(load(source).advance)
