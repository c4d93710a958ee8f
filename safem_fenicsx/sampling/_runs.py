"""Sets of runs that can be carried on at will, spread over the ranks."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from mpi4py import MPI

import numpy as np

from safem_fenicsx import _progress
from safem_fenicsx._errors import ModelError, SafemError
from safem_fenicsx._parallel import concatenate, share, shared_failure
from safem_fenicsx.kernels import kinetics_of, propensities
from safem_fenicsx.meanfield import ESCAPED, Trajectory, escape_axes, follow, lost_species
from safem_fenicsx.model import MAX_COUNT, System, describe, starting_at
from safem_fenicsx.sampling import _gillespie, _langevin, _leaping, _partitioned, _refusals
from safem_fenicsx.sampling._checks import sample_count
from safem_fenicsx.sampling._costs import repays_compiling, step_cost
from safem_fenicsx.sampling._run_state import (
    AVERAGED,
    MAXIMUM,
    MINIMUM,
    RUN,
    STATE,
    StepWork,
    bounds_space,
)
from safem_fenicsx.sampling._samples import Samples
from safem_fenicsx.sampling._specialised import specialised_loop
from safem_fenicsx.sampling._statistics import relaxation_lag

OnAbsorption = Literal["refuse", "restart", "stay"]

_KERNELS = {
    "gillespie": _gillespie.advance,
    "tau": _leaping.advance,
    "langevin": _langevin.advance,
    "partitioned": _partitioned.advance,
}
_SLICE = 4e6  # the cost of one call of a kernel, about 0.1 s. Python sees Ctrl-C only between calls
_SURVIVAL_BLOCK = 32  # samples between looks at whether a run has been absorbed
_NOTICEABLE = 0.01  # of the samples: a species that was drawn in more is reported as averaged
_MOST_BURN_IN_STOPS = 1024
_ESCAPE_STEPS = 600  # of the drift, to tell whether it leads to infinity
_MARGIN = 20  # molecules above twice a run's start, before the drift is first asked that
_ABUNDANT = 1e-3 * MAX_COUNT  # species that are named along with one that passed the limit


@dataclass
class _Tally:
    """How far this rank has come with its share of one ``advance``.

    Attributes:
        show: Takes the time that has just been covered.
        total: The time to cover, summed over the runs.
        limit: The most steps that they may take.
    """

    show: Callable[[float], object]
    total: float
    limit: float
    covered: float = 0.0
    steps: int = 0

    def add(self, time: float, steps: int) -> None:
        self.show(time)
        self.covered, self.steps = self.covered + float(time), self.steps + int(steps)

    @property
    def steps_left(self) -> float:
        """At the pace so far."""
        expected = self.steps * self.total / self.covered if self.covered else 0.0
        return min(expected, self.limit) - self.steps


class Runs:
    """Independent runs of one sampler, from time 0. Every method is collective.

    Each run has its own random stream, and all ranks hold the state of all runs between calls.
    So nothing depends on which rank does the work.

    Args:
        system: What to simulate.
        starts: (S, d).
        sampler: "gillespie", "tau", "partitioned" or "langevin".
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
        on_absorption: OnAbsorption = "refuse",
    ) -> None:
        self.system, self.starts, self.sampler = system, starts, sampler
        self._comm, self._on_absorption = comm, on_absorption
        self._kinetics = kinetics = kinetics_of(system)
        self._work = (
            StepWork.of(system),
            bounds_space(kinetics) if system.depends_on_time else None,
        )
        self._kernel = _KERNELS[sampler]
        self._slice = math.ceil(_SLICE / step_cost(kinetics, sampler))
        self._runs = np.zeros(len(starts), dtype=RUN)
        self._runs["stream"] = np.random.SeedSequence(int(seed)).generate_state(len(starts), "u8")
        self._states = np.zeros((len(starts), AVERAGED + 1, system.dimension))
        self._states[:, [STATE, MINIMUM, MAXIMUM]] = starts[:, None]
        self._visited: dict[int, list[np.ndarray]] = {}
        self._bounded_below = 2 * self._states[:, STATE] + _MARGIN

    @property
    def events(self) -> int:
        """Events or steps so far, in all runs."""
        return int(self._runs["events"].sum())

    def burn_in(self, B: float, interval: float) -> None:
        """Run to the time B, and start the minimum and maximum afresh there."""
        self.advance(burn_in_times(B, interval))
        self._states[:, MINIMUM] = self._states[:, MAXIMUM] = self._states[:, STATE]
        self._states[:, AVERAGED] = 0

    def advance(self, times: np.ndarray) -> np.ndarray:
        """The states (S, n, d) at ``times``."""
        states = self.attempt(times, math.inf)
        assert states is not None
        return states

    def attempt(self, times: np.ndarray, limit: float) -> np.ndarray | None:
        """Like ``advance``, but None if a run needs more than ``limit`` steps."""
        mine, comm = share(self._comm, len(self._runs)), self._comm
        times = np.array(times, dtype=float)
        states = np.zeros((mine.stop - mine.start, len(times), self.system.dimension))
        carry = self._survive if self._on_absorption == "restart" else self._run
        outcome: bool | Exception = True
        total = len(states) * float(times[-1] - self._runs["clock"][0])
        with shared_failure(comm), _progress.bar(total or 1, "sampling") as bar:
            tally = _Tally(bar.update, total, len(states) * limit)
            try:
                for i, out in enumerate(states, mine.start):
                    if not carry(i, times, out, self._runs["events"][i] + limit, tally):
                        outcome = False
                        break
            except SafemError as refusal:
                outcome = refusal
        # What befell the first run to fail counts, as it would on one rank.
        for first in comm.allgather(outcome):
            if isinstance(first, Exception):
                raise first
            if not first:
                return None
        self._runs = concatenate(comm, self._runs[mine].view(np.uint64)).view(RUN)
        self._states = concatenate(comm, self._states[mine])
        return concatenate(comm, states)

    def sample(self, T: float, Q: float, B: float) -> Samples:
        """A burn-in B, then ⌊T Q⌋ samples from each run over the time T."""
        with shared_failure(self._comm):  # the ranks may differ in memory
            count = sample_count(self.system, len(self.starts), T, Q)
        self.burn_in(B, 1 / Q)
        series = self.advance(np.append(B + np.arange(1, count + 1) / Q, B + max(T, count / Q)))
        return self.record(series[:, :count], T, Q, B)

    def record(self, series: np.ndarray, T: float, Q: float, B: float) -> Samples:
        """The record of states (S, n, d), taken at intervals 1/Q from the time B."""
        count, n, d = series.shape
        least, most = self._states[:, MINIMUM].min(axis=0), self._states[:, MAXIMUM].max(axis=0)
        if self.sampler == "partitioned":  # its state is fractional between the samples
            least, most = np.ceil(least), np.floor(most)
        averaged = np.flatnonzero(self._states[:, AVERAGED].sum(axis=0) > _NOTICEABLE * count * n)
        return Samples(
            points=series.reshape(-1, d),
            run=np.repeat(np.arange(count), n),
            times=np.tile(B + np.arange(1, n + 1) / Q, count),
            minimum=least,
            maximum=most,
            starts=self.starts,
            T=float(T),
            Q=float(Q),
            B=float(B),
            sampler=self.sampler,
            events=self.events,
            relaxation_time=math.nan if self.system.depends_on_time else relaxation_lag(series) / Q,
            coordinates=self.system.coordinates,
            averaged=tuple(self.system.coordinates[i] for i in averaged),
        )

    def _run(self, i: int, times: np.ndarray, out: np.ndarray, limit: float, tally: _Tally) -> bool:
        """Fill ``out`` for one run, unless its count of steps reaches ``limit`` first."""
        run = self._runs[i]
        run["done"] = 0
        while run["done"] < len(times):
            clock, events = run["clock"], run["events"]
            if limit - events < 1:
                return False
            budget = int(min(self._slice, limit - events))
            failed = self._kernel(
                self._kinetics, *self._work, run, self._states[i], times, out, budget
            )
            tally.add(run["clock"] - clock, run["events"] - events)
            self._inspect(i, failed)
            # Both loops give the same run, so ranks need not agree on this.
            is_shared = self._kernel is _gillespie.advance and self._work[1] is None
            if is_shared and repays_compiling(self._kinetics, tally.steps, tally.steps_left):
                self._kernel = specialised_loop(self._kinetics, self._work[0].bursts)
        return True

    def _survive(
        self, i: int, times: np.ndarray, out: np.ndarray, limit: float, tally: _Tally
    ) -> bool:
        """Like ``_run``, but a run found absorbed goes on from a state that it visited."""
        run, state, done = self._runs[i], self._states[i, STATE], 0
        visited = self._visited.setdefault(i, [state.copy()])
        random = np.random.default_rng(int(run["stream"]))
        while done < len(times):
            block = slice(done, done + _SURVIVAL_BLOCK)
            if not self._run(i, times[block], out[block], limit, tally):
                return False
            losses = lost_species(self.system, out[block])
            alive = next((j for j, lost in enumerate(losses) if lost), len(losses))
            visited.extend(out[done : done + alive].copy())
            done += alive
            if alive < len(losses):
                # The later half only, so that the start is forgotten.
                visited.append(visited[random.integers(len(visited) // 2, len(visited))])
                state[:] = out[done] = visited[-1]
                tally.add(times[done] - run["clock"], 0)
                run["clock"] = times[done]
                done += 1
        return True

    def _inspect(self, i: int, failed: bool) -> None:
        """Refuse a run that has died out, exploded or met a law that is undefined."""
        system, state, clock = self.system, self._states[i, STATE], self._runs["clock"][i]
        if self._on_absorption == "refuse" and (lost := lost_species(system, state[None])[0]):
            raise _refusals.extinction(lost, f"a run reached {describe(system, state)}")
        if max(state) > MAX_COUNT:
            path = follow(starting_at(system, clock), state, _ESCAPE_STEPS, drift_only=True)
            if path.outcome != ESCAPED or (system.depends_on_time and path.limit is not None):
                raise ModelError(
                    f"A run passed {describe(system, state)}, too many molecules to "
                    f"count one by one (the limit is {MAX_COUNT:.0e}). Model a smaller system."
                )
            raise self._growth(path, state > _ABUNDANT, f"a run passed {MAX_COUNT:.0e} molecules")
        if failed:
            rates = propensities(system, state[None], clock)[0]
            raise _refusals.undefined_rate(system, state, clock, rates)
        if self._on_absorption != "stay" and (state > self._bounded_below[i]).any():
            # Counting up to the limit could take for ever, so ask the drift where this leads.
            self._bounded_below[i] = np.maximum(self._bounded_below[i], 2 * state)
            path = follow(system, state, _ESCAPE_STEPS, drift_only=True)
            axes = escape_axes(system, path)
            if axes.any() and not lost_species(system, state[None])[0]:
                evidence = f"a run reached {describe(system, state)}, from where the drift escapes"
                raise self._growth(path, axes, evidence)

    def _growth(self, path: Trajectory, axes: np.ndarray, evidence: str) -> SafemError:
        if path.limit is not None:
            return _refusals.too_many(self.system, path.limit)
        names = [self.system.coordinates[i] for i in np.flatnonzero(axes)]
        refusal = _refusals.outgrown if self._on_absorption == "stay" else _refusals.unbounded
        return refusal(names, evidence)


def burn_in_times(B: float, interval: float) -> np.ndarray:
    """Stops on the way to B. They set the longest step, and when a restart can happen."""
    return np.linspace(0.0, B, int(np.clip(B / interval, 1, _MOST_BURN_IN_STOPS)) + 1)[1:]
