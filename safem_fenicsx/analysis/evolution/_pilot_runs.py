"""An ensemble that runs ahead of an evolving density, in steps that lose no part of its way."""

import dataclasses
import functools
from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from safem_fenicsx.analysis.evolution._comoving import (
    CLEARANCE,
    Comoving,
    Path,
    clearance,
    mean_path,
)
from safem_fenicsx.meanfield import AbsorbingSet, absorbing_sets, in_absorbing_set, whole_states
from safem_fenicsx.model import System, check_laws, rate_jumps, starting_at
from safem_fenicsx.sampling import Runs

_BATCH = 8  # snapshots from one call of the sampler
_AIMED, _FARTHEST = 1.5, 2.5  # standard deviations that the runs move between snapshots
_GROWTH = 1.4  # of the time between snapshots, while little happens
_STEPS_AT_REST = 500  # a run's steps, beyond which a resting ensemble is not followed
_SKIP = 100.0  # how many times the time so far is then reached at once
# By dimension, the standard deviations of travel that cost as much as an operator that changes.
_WORTH_MOVING = {1: 60.0, 2: 60.0, 3: 200.0}
_RATE_CHANGE = 0.02  # of a rate between two stops
_RATE_GRID, _MOST_STOPS = 2**15, 4000
_MARK_EVERY = 16  # stops, over which a rate changes by about a third


@dataclass(frozen=True, eq=False)
class Course:
    """What is known of an evolution before it starts. Its clock runs from 0 to ``end``.

    Attributes:
        system: The network.
        end: The last time.
        traps: Where probability is absorbed.
        jumps: The times at which a rate jumps.
        stops: Times between which no rate changes by more than a few per cent.
        path: What the coordinates move along, if they move.
    """

    system: System
    end: float
    traps: list[AbsorbingSet]
    jumps: np.ndarray
    stops: np.ndarray
    path: Path | None = None

    @classmethod
    def of(cls, system: System, starts: np.ndarray, end: float) -> "Course":
        """The course from some starting points (n, d)."""
        jumps = stops = np.empty(0)
        if system.depends_on_time and end > 0:
            jumps = rate_jumps(system, 0.0, end)
            stops = np.union1d(_rate_stops(system, starts, end), jumps)
        course = cls(system, end, [], jumps, stops)
        return cls(system, end, absorbing_sets(system, starts, course.moments), jumps, stops)

    def ahead(self, since: float, mean: np.ndarray, covariance: np.ndarray) -> "Course":
        """The next stretch in moving coordinates, if a density with these moments gains by it."""
        until = min(self.jumps[self.jumps > since], default=self.end)
        gaps = np.diff(self.marks[(self.marks >= since) & (self.marks <= until)])
        longest = np.quantile(gaps, 0.1) if len(gaps) else np.inf
        path = mean_path(self.system, mean, covariance, (since, until), longest)
        if path is None or path.travel < _WORTH_MOVING[len(mean)]:
            return self
        stops = np.union1d(self.stops[self.stops < path.until], path.stops)
        return dataclasses.replace(self, end=path.until, traps=[], stops=stops, path=path)

    @functools.cached_property
    def seen(self) -> System:
        """The system in this course's coordinates."""
        return self.system if self.path is None else Comoving.along(self.system, self.path)

    def shift(self, time: float) -> np.ndarray | float:
        """What to add to this course's coordinates to get counts."""
        return 0.0 if self.path is None else self.path.shift(time)

    @property
    def marks(self) -> np.ndarray:
        """Times that no step may pass over, lest it miss a pulse."""
        return np.union1d(self.stops[::_MARK_EVERY], self.jumps)

    @property
    def moments(self) -> np.ndarray:
        """A few times that together show what the rates can be."""
        if not len(self.stops):
            return np.zeros(1)
        middles = (self.stops[1:] + self.stops[:-1]) / 2
        pieces = np.concatenate([[0.0], self.jumps[:64], [self.end]])
        return np.union1d(middles[:: 1 + len(middles) // 64], (pieces[1:] + pieces[:-1]) / 2)

    def absorbs(self, points: np.ndarray) -> np.ndarray:
        """Which runs (n, d) are absorbed. A diffusion comes close to a corner, and never hits."""
        corners = [trap for trap in self.traps if not trap.is_face]
        return in_absorbing_set(self.traps, points) | in_absorbing_set(corners, points, 0.3)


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


def snapshots(
    course: Course,
    first: Snapshot,
    due: float,
    sampler: str,
    random: np.random.Generator,
    comm: MPI.Intracomm,
) -> Iterator[list[Snapshot]]:
    """Batches of snapshots after ``first``, to the course's end; one is at ``due``. Collective.

    Absorbed runs are replaced by copies of the others, so that the survivors stay in view.
    """
    count, last, growth, idle = len(first.points), first, _GROWTH, 0.0
    interval = opening = min(_first_interval(course.seen, first), (due - first.time) / _BATCH)
    marks = np.union1d(course.marks, [due, course.end])
    while last.time < course.end:
        shortest = 1e-13 * max(last.time, opening)
        interval = max(interval, shortest)
        times = last.time + np.cumsum(interval * growth ** np.arange(_BATCH))
        near = marks[(marks > last.time) & (marks <= times[-1])]
        times = np.union1d(times[times < course.end], near)[:_BATCH]
        spares = random.integers(len(last.points), size=count - len(last.points))
        starts = np.vstack([last.points, last.points[spares]])
        states, steps = _run(course, starts, last.time, times, sampler, random, comm)
        batch, before, changes = [], last, []
        for time, state in zip(times, states.transpose(1, 0, 2), strict=True):
            alive = state[~course.absorbs(state)]
            if len(alive) < count / 3:
                break
            move, widening = change(last.points, alive)
            if move > _FARTHEST and interval > shortest:
                break
            survival = before.survival * len(alive) / count
            last = Snapshot(
                float(time), alive, last.travel + move, last.spread + widening, survival
            )
            batch.append(last)
            changes.append(max(move, 2 * widening))
        if not batch:
            if interval <= shortest:  # every run is absorbed at once
                yield [Snapshot(course.end, last.points, last.travel, last.spread, 0.0)]
                return
            interval, growth = (times[0] - before.time) / 6, 1.0
            continue
        check_laws(course.system, last.points + course.shift(last.time), last.time)
        resting = len(batch) > 1 and max(change(before.points, last.points)) < 0.25
        idle = idle + steps if resting else 0.0
        if idle > _STEPS_AT_REST and not course.seen.depends_on_time:
            yield batch + _at_rest(course, last, due)
            return
        yield batch
        gaps = np.diff([before.time, *(shot.time for shot in batch)])
        pace = sum(changes[-3:]) / gaps[-3:].sum()
        longest = interval * growth ** len(batch) if len(batch) == len(times) else gaps.max()
        interval = min(longest, _AIMED / max(pace, 1e-300))
        growth = _GROWTH if pace * interval < _AIMED / 2 else 1.0


def journey(course: Course, starts: np.ndarray, seed: int, comm: MPI.Intracomm) -> float:
    """About how many standard deviations the mean moves beside a wall; 0 if costly to find."""
    system = course.system
    times = np.union1d(np.linspace(0, 1, 65), np.geomspace(1e-6, 1, 65)) * course.end
    runs = Runs(system, np.resize(starts, (32, system.dimension)), "langevin", seed, comm, "stay")
    states = runs.attempt(np.union1d(times, course.stops), 20_000 + 20 * len(course.stops))
    if states is None:
        return 0.0
    width = states.std(axis=0) + 1
    moves = np.abs(np.diff(states.mean(axis=0), axis=0)) / ((width[1:] + width[:-1]) / 2)
    rooms = [
        clearance(system, at.mean(axis=0), np.diag(at.var(axis=0))) for at in states.swapaxes(0, 1)
    ]
    near = np.maximum(rooms[1:], rooms[:-1]) < CLEARANCE
    return float(np.maximum(moves[near].max(axis=1) - 1, 0.0).sum())  # less the runs' own scatter


def _at_rest(course: Course, last: Snapshot, due: float) -> list[Snapshot]:
    """Later snapshots, without runs, whose cost would grow with the time."""
    until = min(_SKIP * last.time, course.end)
    # Where probability can drain away, it takes a few looks to tell when.
    times = np.append(np.geomspace(last.time, until, 16 if course.traps else 2)[1:-1], [due, until])
    return [
        dataclasses.replace(last, time=float(time), spread=last.spread + k)
        for k, time in enumerate(np.unique(times[(times > last.time) & (times <= until)]), 1)
    ]


def _run(
    course: Course,
    starts: np.ndarray,
    since: float,
    times: np.ndarray,
    sampler: str,
    random: np.random.Generator,
    comm: MPI.Intracomm,
) -> tuple[np.ndarray, float]:
    """The states (n, times, d), and the mean number of steps in a run."""
    system, starts = starting_at(course.system, since), starts + course.shift(since)
    if sampler != "langevin":
        starts = whole_states(system, starts)
    stops = np.union1d(times, course.stops[(course.stops > since) & (course.stops < times[-1])])
    runs = Runs(system, starts, sampler, int(random.integers(2**62)), comm, "stay")
    states = runs.advance(stops - since)
    if course.path is not None:  # the runs' own mean is less accurate than the density is narrow
        states += course.path.at(course.path.since) - states.mean(axis=0)
    return states[:, np.searchsorted(stops, times)], runs.events / len(starts)


def _rate_stops(system: System, starts: np.ndarray, end: float) -> np.ndarray:
    """Times from 0 to ``end`` between which no rate changes by more than about ``_RATE_CHANGE``."""
    grid = np.linspace(0, end, _RATE_GRID + 1)
    # A few molecules more than at the start, so that no law is zero for want of a reactant.
    states = np.array([starts.mean(axis=0), starts.mean(axis=0) + 3, system.initial])
    rates = system.evaluate(system.laws, np.repeat(states[:, None], len(grid), axis=1), grid)
    rates = np.abs(np.nan_to_num(rates, posinf=0.0, neginf=0.0))
    scale = rates[:, 1:] + rates[:, :-1] + rates.mean(axis=1, keepdims=True) + 1e-300
    change = np.cumsum((3 * np.abs(np.diff(rates, axis=1)) / scale).max(axis=(0, 2)))
    level = np.floor(change / max(_RATE_CHANGE, change[-1] / _MOST_STOPS))
    (cells,) = np.nonzero(np.diff(level, prepend=0.0))
    sudden = cells[np.diff(level, prepend=0.0)[cells] > 1]
    return np.union1d(np.linspace(0, end, 17), grid[np.concatenate([cells + 1, sudden])])


def _first_interval(system: System, shot: Snapshot) -> float:
    """The time in which drift or noise moves a run by a fraction of the ensemble's width."""
    width = shot.points.std(axis=0) + 1
    drift = np.abs(system.drift(shot.points, shot.time)) / width
    noise = np.diagonal(system.diffusion(shot.points, shot.time), axis1=1, axis2=2) / width**2
    return 0.3 / max(float(np.nan_to_num(drift + noise).mean(axis=0).max()), 1e-300)


def change(before: np.ndarray, after: np.ndarray) -> tuple[float, float]:
    """How far a cloud moved, in standard deviations, and the log of how much its shape changed."""
    # Less than a molecule is no change worth following.
    floor = np.eye(before.shape[1])
    old, new = (np.atleast_2d(np.cov(points.T)) + floor for points in (before, after))
    shift = after.mean(axis=0) - before.mean(axis=0)
    ratios = np.linalg.eigvals(np.linalg.solve(old, new)).real
    move = np.sqrt(shift @ np.linalg.solve((old + new) / 2, shift))
    return float(move), float(np.abs(np.log(ratios)).max() / 2)
