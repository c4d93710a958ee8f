"""What is known of an evolution before it starts: when its rates change, and what absorbs it."""

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from safem_fenicsx._arrays import thinned
from safem_fenicsx.analysis.evolution._moving_frame import MeanPath, MovingSystem, mean_path
from safem_fenicsx.meanfield import AbsorbingSet, absorbing_sets, in_absorbing_set
from safem_fenicsx.model import System, rate_jumps, signals

# By dimension, the standard deviations of travel that cost as much as an operator that changes.
_WORTH_MOVING = {1: 60.0, 2: 60.0, 3: 200.0}
_RATE_CHANGE = 0.02  # of a rate between two stops
_RATE_GRID = 2**15  # intervals in which the rates are looked at; a shorter pulse may be missed
_FEWEST_STOPS, _MOST_STOPS = 17, 4000  # each costs every pilot run a step
_BREAK_EVERY = 16  # stops, over which a rate changes by about a third
_SHORT_GAPS = 0.1  # the quantile of the breakpoints' gaps that bounds a step of the mean path
_SAMPLE_TIMES = 64  # of each kind; every law is evaluated at all of them
_NEVER = 1e-6  # reactions in the whole evolution


@dataclass(frozen=True, eq=False)
class Schedule:
    """A network on a clock that runs from 0 to ``end``.

    Attributes:
        system: The network.
        end: The last time.
        absorbing: Where probability is absorbed.
        discontinuities: The times at which a rate jumps.
        stops: Times between which no rate changes by more than a few per cent.
        path: What the frame moves along, if it moves.
    """

    system: System
    end: float
    absorbing: list[AbsorbingSet]
    discontinuities: np.ndarray
    stops: np.ndarray
    path: MeanPath | None = None

    @classmethod
    def of(cls, system: System, starts: np.ndarray, end: float) -> "Schedule":
        """The schedule from some starting points (n, d)."""
        discontinuities = stops = np.empty(0)
        if system.depends_on_time and end > 0:
            discontinuities = rate_jumps(system, 0.0, end)
            stops = np.union1d(_rate_stops(system, starts, end), discontinuities)
        return cls(system, end, [], discontinuities, stops).for_system(system, starts)

    def for_system(self, system: System, starts: np.ndarray) -> "Schedule":
        """The same in other coordinates, given some points (n, d) in those."""
        absorbing = absorbing_sets(system, starts, self.sample_times)
        return dataclasses.replace(self, system=system, absorbing=absorbing)

    def counting(self, counted: np.ndarray, points: np.ndarray) -> "Schedule":
        """The same without the sets that counted coordinates (d,) leave beside the points (n, d).

        To a diffusion, a promoter that opens once in ages looks shut for good. So does one that
        waits for another species to pass a threshold, if only the start is looked at.
        """
        system, probes = self.system, np.vstack([points, points + 2])

        def holds(one: AbsorbingSet) -> bool:
            states = np.rint(one.nearest(probes))
            states = states[system.allows(states) & in_absorbing_set([one], states)]
            return not any(one.escape_rate(system, states, t).any() for t in self.sample_times)

        kept = [one for one in self.absorbing if one.normals[:, ~counted].any() or holds(one)]
        return dataclasses.replace(self, absorbing=kept)

    def moving(self, since: float, mean: np.ndarray, covariance: np.ndarray) -> "Schedule":
        """The next stretch in a moving frame, if a density with these moments gains by it."""
        until = min(self.discontinuities[self.discontinuities > since], default=self.end)
        gaps = np.diff(self.breakpoints[(self.breakpoints >= since) & (self.breakpoints <= until)])
        longest = np.quantile(gaps, _SHORT_GAPS) if len(gaps) else np.inf
        path = mean_path(self.system, mean, covariance, (since, until), longest)
        if path is None or path.travel < _WORTH_MOVING[len(mean)]:
            return self
        stops = np.union1d(self.stops[self.stops < path.until], path.stops)
        return dataclasses.replace(self, end=path.until, absorbing=[], stops=stops, path=path)

    @functools.cached_property
    def in_frame(self) -> System:
        """The system as seen from the frame."""
        return self.system if self.path is None else MovingSystem.along(self.system, self.path)

    def shift(self, time: float) -> np.ndarray:
        """(d,) what to add to the frame's coordinates to get counts."""
        return np.zeros(self.system.dimension) if self.path is None else self.path.shift(time)

    @property
    def breakpoints(self) -> np.ndarray:
        """Times that no step may pass over, lest it miss a pulse."""
        return np.union1d(self.stops[::_BREAK_EVERY], self.discontinuities)

    @property
    def sample_times(self) -> np.ndarray:
        """A few times that together show what the rates can be."""
        if not len(self.stops):
            return np.zeros(1)
        pieces = np.concatenate([[0.0], self.discontinuities[:_SAMPLE_TIMES], [self.end]])
        return np.union1d(thinned(_middles(self.stops), _SAMPLE_TIMES), _middles(pieces))

    def absorbs(self, point: np.ndarray) -> bool:
        """Whether a point (d,) is absorbed."""
        return bool(in_absorbing_set(self.absorbing, point[None])[0])

    def is_inert(self, points: np.ndarray) -> np.ndarray:
        """Which of the points (n, d) no reaction ever leaves."""
        rates = [np.nan_to_num(self.system.propensities(points, t)) for t in self.sample_times]
        return np.sum(rates, axis=2).max(axis=0) * self.end < _NEVER

    def first_reaction(self, point: np.ndarray) -> float:
        """The time until which nothing can happen at a point (d,), as before a stimulus."""
        stops = np.union1d(self.stops, [0.0, self.end])
        points = np.broadcast_to(point, (len(stops) - 1, len(point)))
        active = (self.system.propensities(points, _middles(stops)) != 0).any(axis=1)
        return float(stops[np.argmax(np.append(active, True))])


def breakpoints(system: System, end: float) -> np.ndarray:
    """Times from 0 to ``end`` that no step may pass over, lest it miss a pulse."""
    return _rate_stops(system, system.initial[None], end)[::_BREAK_EVERY]


def _middles(times: np.ndarray) -> np.ndarray:
    return (times[1:] + times[:-1]) / 2


def _rate_stops(system: System, starts: np.ndarray, end: float) -> np.ndarray:
    """Times from 0 to ``end`` between which no rate changes by more than about ``_RATE_CHANGE``."""
    grid = np.linspace(0, end, _RATE_GRID + 1)
    # A few molecules more than at the start, so that no law is zero for want of a reactant.
    states = np.array([starts.mean(axis=0), starts.mean(axis=0) + 3, system.initial])
    # One may still need more, as beyond a threshold, so what drives it is looked at by itself too.
    watched = tuple(dict.fromkeys((*system.laws, *signals(system))))
    rates = system.evaluate(watched, np.repeat(states[:, None], len(grid), axis=1), grid)
    rates = np.abs(np.nan_to_num(rates, posinf=0.0, neginf=0.0))
    scale = rates[:, 1:] + rates[:, :-1] + rates.mean(axis=1, keepdims=True) + 1e-300
    change = np.cumsum((3 * np.abs(np.diff(rates, axis=1)) / scale).max(axis=(0, 2)))
    level = np.floor(change / max(_RATE_CHANGE, change[-1] / _MOST_STOPS))
    (cells,) = np.nonzero(np.diff(level, prepend=0.0))
    sudden = cells[np.diff(level, prepend=0.0)[cells] > 1]
    return np.union1d(np.linspace(0, end, _FEWEST_STOPS), grid[np.concatenate([cells + 1, sudden])])
