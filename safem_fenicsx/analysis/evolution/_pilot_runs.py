"""An ensemble that runs ahead of an evolving density, in steps that lose no part of its way."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from safem_fenicsx.analysis.evolution._moving_frame import CLEARANCE, clearance
from safem_fenicsx.analysis.evolution._schedule import Schedule
from safem_fenicsx.discretisation import Problem
from safem_fenicsx.meanfield import in_absorbing_set, whole_states
from safem_fenicsx.model import System, check_laws, starting_at
from safem_fenicsx.sampling import Runs

_BATCH = 8  # snapshots from one call of the sampler
_FIRST_MOVE = 0.3  # standard deviations that the runs move before the first snapshot
_AIMED, _FARTHEST = 1.5, 2.5  # and between later ones, so that their clouds overlap
_GROWTH = 1.4  # of the time between snapshots, while little happens
_RETREAT = 6  # divides that time, when even a batch's first snapshot lay too far
_SHORTEST = 1e-13  # of the time so far; the clock could not tell less
_SLOPE_STEP = 1e-3  # of a standard deviation, for the slopes of the drift
_SCARCE = 2.5  # molecules; about as much of Poisson's law lies below as its diffusion is off in L1
_IDLE = 1e-9  # of the fastest rate
_RECENT = 3  # snapshots that give the pace
_FEWEST_LEFT = 1 / 3  # of the runs; with fewer, the absorbed ones are replaced first
_IN_A_CORNER = 0.3  # molecules; a diffusion comes close to a corner, and never hits it
_RESTING = 0.25  # a batch's ``change``, which the runs' own scatter explains
_STEPS_AT_REST = 500  # a run's steps, beyond which a resting ensemble is not followed
_SKIP = 100.0  # how many times the time so far is then reached at once
_LOOKS_AT_DRAINING = 16  # on that way, to tell when probability drains away
# The rough look at the whole evolution: its runs, its times of each spacing, the earliest of them
# as a share of the last, and the steps that a run may take, with more for each change of rate.
_FEW_RUNS, _FEW_TIMES, _EARLIEST, _FEW_STEPS, _STEPS_A_STOP = 32, 65, 1e-6, 20_000, 20


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The runs at one time.

    Attributes:
        time: The time.
        points: (n, d) the runs that are not absorbed.
        travel: The standard deviations that their mean has moved since the first snapshot.
        spread: The changes in the logarithm of their width, added up in the same way.
        survival: The share of the runs that has not been absorbed.
    """

    time: float
    points: np.ndarray
    travel: float = 0.0
    spread: float = 0.0
    survival: float = 1.0


def sampler_for(problem: Problem) -> str:
    """The user's, or the quickest. Only leaps and single events keep counted species whole."""
    quickest = "tau" if problem.counted.any() else "langevin"
    return quickest if problem.settings.sampler in (None, "langevin") else problem.settings.sampler


def snapshots(
    schedule: Schedule,
    first: Snapshot,
    due: float,
    sampler: str,
    random: np.random.Generator,
    comm: MPI.Intracomm,
) -> Iterator[list[Snapshot]]:
    """Batches of snapshots after ``first``, to the schedule's end; one is at ``due``. Collective.

    Absorbed runs are replaced by copies of the others, so that the survivors stay in view.
    """
    count, last, growth, idle = len(first.points), first, _GROWTH, 0.0
    interval = initial = min(_first_interval(schedule.in_frame, first), (due - first.time) / _BATCH)
    breakpoints = np.union1d(schedule.breakpoints, [due, schedule.end])
    while last.time < schedule.end:
        shortest = _SHORTEST * max(last.time, initial)
        interval = max(interval, shortest)
        times = last.time + np.cumsum(interval * growth ** np.arange(_BATCH))
        near = breakpoints[(breakpoints > last.time) & (breakpoints <= times[-1])]
        times = np.union1d(times[times < schedule.end], near)[:_BATCH]
        spares = random.integers(len(last.points), size=count - len(last.points))
        starts = np.vstack([last.points, last.points[spares]])
        states, steps = _run(schedule, starts, last.time, times, sampler, random, comm)
        batch = _in_reach(
            schedule, last, times, states, _FARTHEST if interval > shortest else np.inf
        )
        if not batch and interval <= shortest:  # every run is absorbed at once
            yield [dataclasses.replace(last, time=schedule.end, survival=0.0)]
            return
        if not batch:
            interval, growth = (times[0] - last.time) / _RETREAT, 1.0
            continue
        before, last = last, batch[-1]
        check_laws(schedule.system, last.points + schedule.shift(last.time), last.time)
        resting = len(batch) > 1 and max(change(before.points, last.points)) < _RESTING
        idle = idle + steps if resting else 0.0
        if idle > _STEPS_AT_REST and not schedule.in_frame.depends_on_time:
            yield batch + _at_rest(schedule, last, due)
            return
        yield batch
        unhindered = interval * growth ** len(batch) if len(batch) == len(times) else None
        interval, growth = _next_spacing([before, *batch], unhindered)


def change(before: np.ndarray, after: np.ndarray) -> tuple[float, float]:
    """How far a cloud moved, in standard deviations, and the log of how much its shape changed."""
    floor = np.eye(before.shape[1])  # less than a molecule is no change worth following
    old, new = (np.atleast_2d(np.cov(points.T)) + floor for points in (before, after))
    shift = after.mean(axis=0) - before.mean(axis=0)
    ratios = np.linalg.eigvals(np.linalg.solve(old, new)).real
    move = np.sqrt(shift @ np.linalg.solve((old + new) / 2, shift))
    return float(move), float(np.abs(np.log(ratios)).max() / 2)


def drift_slopes(system: System, points: np.ndarray, time: float) -> np.ndarray:
    """(d, d) the Jacobian of the drift, at the mean of some points (n, d)."""
    mean, steps = points.mean(axis=0), _SLOPE_STEP * (1 + points.std(axis=0))
    ahead, behind = (system.drift(mean + sign * np.diag(steps), time) for sign in (1, -1))
    return np.nan_to_num((ahead - behind).T / (2 * steps), posinf=0.0, neginf=0.0)


def with_scarce_reactants(system: System, points: np.ndarray, time: float) -> np.ndarray:
    """At which of the points (n, d) a species that still reacts has only a molecule or two."""
    rates = np.nan_to_num(system.propensities(points, time))
    reacting = rates @ np.abs(system.jumps @ system.species_matrix.T) > _IDLE * rates.max()
    return (reacting & (system.counts(points) < _SCARCE)).any(axis=1)


def travel_beside_walls(
    schedule: Schedule, starts: np.ndarray, seed: int, comm: MPI.Intracomm
) -> float:
    """About how many standard deviations the mean moves where no frame can. Collective.

    0 if that is costly to find.
    """
    system, stops = schedule.system, schedule.stops
    parts = np.union1d(np.linspace(0, 1, _FEW_TIMES), np.geomspace(_EARLIEST, 1, _FEW_TIMES))
    starts = np.resize(starts, (_FEW_RUNS, system.dimension))
    runs = Runs(system, starts, "langevin", seed, comm, "stay")
    times = np.union1d(parts * schedule.end, stops)
    states = runs.attempt(times, _FEW_STEPS + _STEPS_A_STOP * len(stops))
    if states is None:
        return 0.0
    width = states.std(axis=0) + 1
    moves = np.abs(np.diff(states.mean(axis=0), axis=0)) / ((width[1:] + width[:-1]) / 2)
    rooms = [
        clearance(system, at.mean(axis=0), np.diag(at.var(axis=0))) for at in states.swapaxes(0, 1)
    ]
    near = np.maximum(rooms[1:], rooms[:-1]) < CLEARANCE
    return float(np.maximum(moves[near].max(axis=1) - 1, 0.0).sum())  # less the runs' own scatter


def _first_interval(system: System, shot: Snapshot) -> float:
    """The time in which drift or noise moves a run by a fraction of the ensemble's width."""
    width = shot.points.std(axis=0) + 1
    drift = np.abs(system.drift(shot.points, shot.time)) / width
    noise = np.diagonal(system.diffusion(shot.points, shot.time), axis1=1, axis2=2) / width**2
    return _FIRST_MOVE / max(float(np.nan_to_num(drift + noise).mean(axis=0).max()), 1e-300)


def _run(
    schedule: Schedule,
    starts: np.ndarray,
    since: float,
    times: np.ndarray,
    sampler: str,
    random: np.random.Generator,
    comm: MPI.Intracomm,
) -> tuple[np.ndarray, float]:
    """The states (n, times, d), and the mean number of steps in a run."""
    system, starts = starting_at(schedule.system, since), starts + schedule.shift(since)
    if sampler != "langevin":
        starts = whole_states(system, starts)
    stops = schedule.stops
    stops = np.union1d(times, stops[(stops > since) & (stops < times[-1])])
    runs = Runs(system, starts, sampler, int(random.integers(2**62)), comm, "stay")
    states = runs.advance(stops - since)
    if schedule.path is not None:  # the runs' own mean is less accurate than the density is narrow
        states += schedule.path.at(schedule.path.since) - states.mean(axis=0)
    return states[:, np.searchsorted(stops, times)], runs.events / len(starts)


def _in_reach(
    schedule: Schedule, before: Snapshot, times: np.ndarray, states: np.ndarray, farthest: float
) -> list[Snapshot]:
    """Snapshots of states (n, times, d), until they move too far at once or too few are left."""
    corners = [one for one in schedule.absorbing if not one.is_face]
    batch, last = [], before
    for time, points in zip(times, states.transpose(1, 0, 2), strict=True):
        absorbed = in_absorbing_set(schedule.absorbing, points)
        alive = points[~(absorbed | in_absorbing_set(corners, points, _IN_A_CORNER))]
        if len(alive) < _FEWEST_LEFT * len(points):
            break
        move, widening = change(last.points, alive)
        if move > farthest:
            break
        survival = before.survival * len(alive) / len(points)
        last = Snapshot(float(time), alive, last.travel + move, last.spread + widening, survival)
        batch.append(last)
    return batch


def _next_spacing(shots: list[Snapshot], unhindered: float | None) -> tuple[float, float]:
    """The time to the next snapshot, and its growth from each to the one after.

    ``unhindered`` is what that time has grown to, unless the last batch was cut short.
    """
    gaps, moves, widenings = np.diff([(s.time, s.travel, s.spread) for s in shots], axis=0).T
    pace = np.maximum(moves, 2 * widenings)[-_RECENT:].sum() / gaps[-_RECENT:].sum()
    interval = min(unhindered or gaps.max(), _AIMED / max(pace, 1e-300))
    return interval, _GROWTH if pace * interval < _AIMED / 2 else 1.0


def _at_rest(schedule: Schedule, last: Snapshot, due: float) -> list[Snapshot]:
    """Later snapshots, without runs, whose cost would grow with the time."""
    until = min(_SKIP * last.time, schedule.end)
    looks = np.geomspace(last.time, until, _LOOKS_AT_DRAINING if schedule.absorbing else 2)
    times = np.append(looks[1:-1], [due, until])
    return [
        dataclasses.replace(last, time=float(time), spread=last.spread + k)
        for k, time in enumerate(np.unique(times[(times > last.time) & (times <= until)]), 1)
    ]
