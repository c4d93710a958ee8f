"""Following the mean field until it settles, and telling its attractors apart."""

import itertools
from dataclasses import dataclass

import numpy as np

from safem_fenicsx.kernels import propensities
from safem_fenicsx.meanfield._flow import follow
from safem_fenicsx.meanfield._integrate import AT_REST, ESCAPED, MOVING, Trajectory
from safem_fenicsx.meanfield._noise_units import distances, noise_units
from safem_fenicsx.model import System

_ROUNDS = (400, 800, 1600, 3200, 6400, 12800)  # steps between looks at a trajectory
_TOTAL_STEPS = 400_000  # after which a trajectory gets its first two rounds only

# Telling points apart.
_SAME_POINT = 1e-5  # relative distance, beyond the one molecule that is always allowed
_BLUR = 0.3  # in ``noise_units``: what is closer than this, the noise does not tell apart
_CHATTER = 0.5  # molecules, within which a trajectory that hops over a kink in a law is at rest

# Telling orbits apart. Shares are of an orbit's extent.
_STEPS_ACROSS = 30  # of an orbit that is being examined, so about a hundred to a turn
_LOOP_STEPS = 2000  # in which it must close, even with several humps to a period
_CLOSED = 0.005  # a share, about the error of the integrator over a turn
_THINNEST = 1e-3  # of its count: the extent allowed to a species that takes no part in a cycle
_ON_ORBIT = 0.04  # a share, just over the distance between its points
_CHECKED = 8  # points, all of which must lie on a known orbit
_INSIDE, _RETURN_STEPS = 0.05, 1500  # a push of ten times ``_CLOSED``, and the time to undo it
_APERIODIC_STEPS = 6000  # that stand for an orbit which never closes; its well is in the first 1/6
_FINE_STRIDE, _FINE_POINTS = 0.25, (200, 4000)  # half the noise, for no fewer or more points

# Growth without bound.
_GROWING = 1e-3  # of the largest count: the coordinates that share in an escape
_SCARCE = 3  # molecules, which noise may well add to a species that has fewer


@dataclass(frozen=True, eq=False)
class Attractor:
    """A point, or an orbit that starts where it moves slowest.

    Attributes:
        points: (k, d), with k = 1 for a point.
        times: (k,) when the orbit passes them.
        period: Of a cycle, or the mean time of a turn on another orbit; 0 for a point.
    """

    points: np.ndarray
    times: np.ndarray
    period: float = 0.0

    @property
    def well(self) -> np.ndarray:
        """The point (d,) that stands for the attractor."""
        return self.points[0]

    def spread(self, count: int) -> np.ndarray:
        """Points (count, d) at equal intervals of time."""
        times = np.linspace(0, self.times[-1], count, endpoint=False)
        return np.column_stack([np.interp(times, self.times, axis) for axis in self.points.T])


class AttractorSearch:
    """The attractors found so far."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.attractors: list[Attractor] = []
        self._steps = 0

    def add_point(self, point: np.ndarray) -> Attractor:
        """The attractor at a point, new unless there is one within a molecule."""
        for known in self.attractors:
            if not known.period and (np.abs(known.well - point) <= 1 + _SAME_POINT * point).all():
                return known
        self.attractors.append(Attractor(point[None].copy(), np.zeros(1)))
        return self.attractors[-1]

    def _add_resting(self, point: np.ndarray) -> Attractor:
        """Like ``add_point``. Kinks blur where a trajectory rests, so the noise is the measure."""
        points = [known for known in self.attractors if not known.period]
        gaps = [np.abs(noise_units(known.well) - noise_units(point)).max() for known in points]
        return points[np.argmin(gaps)] if min(gaps, default=1) < _BLUR else self.add_point(point)

    def settle(
        self, start: np.ndarray, *, drift_only: bool | None = None
    ) -> tuple[Attractor | None, Trajectory]:
        """The attractor that ``start`` leads to, if any, and the last stretch of the way."""
        previous = None
        rounds = _ROUNDS if self._steps < _TOTAL_STEPS else _ROUNDS[:2]
        for steps in rounds:
            path = follow(self.system, start, steps, drift_only=drift_only)
            self._steps += len(path.times)
            start, tail = path.points[-1], path.points[steps // 2 :]
            if path.outcome == AT_REST:
                return self._add_resting(start), path
            if path.outcome != MOVING:
                return None, path
            for known in self.attractors:
                if known.period and _lies_on(tail[:: len(tail) // _CHECKED], known.points):
                    return known, path
            if _is_transient(tail):
                continue
            if (np.ptp(path.points, axis=0) < _CHATTER).all():
                return self._add_resting(tail.mean(axis=0)), path
            if (np.ptp(tail, axis=0) < _CHATTER).all():  # too small for a cycle
                continue
            loop = self._loop(tail, drift_only)
            if loop and previous and _same_extent(loop.points, previous.points):
                for known in self.attractors:
                    if known.period and _lies_on(loop.spread(_CHECKED), known.points):
                        return known, path
                if not self._attracts(loop, drift_only):
                    break
                self.attractors.append(self._finely(loop, drift_only))
                return self.attractors[-1], path
            previous = loop
        return self._unsettled(path, drift_only), path

    def _unsettled(self, path: Trajectory, drift_only: bool | None) -> Attractor | None:
        """A slow spiral belongs to the attractor that it circles; anything else is aperiodic."""
        tail = path.points[len(path.points) // 2 :]
        if _is_transient(tail):
            return None
        low, high = tail.min(axis=0) - 1, tail.max(axis=0) + 1
        for known in self.attractors:
            if ((known.points.min(axis=0) <= high) & (known.points.max(axis=0) >= low)).all():
                return known
        if (np.ptp(tail, axis=0) < 1).all():
            return self._add_resting(tail.mean(axis=0))
        orbit = self._continued(tail, _APERIODIC_STEPS, drift_only)
        turns = max(len(_crossings(orbit.points)), 1)
        early = slice(_APERIODIC_STEPS // 6)
        first = _slowest(orbit.points[early], orbit.times[early])
        times = orbit.times[first:] - orbit.times[first]
        self.attractors.append(Attractor(orbit.points[first:], times, orbit.times[-1] / turns))
        return self.attractors[-1]

    def _continued(self, tail: np.ndarray, steps: int, drift_only: bool | None) -> Trajectory:
        """More of an orbit, in steps that resolve its turns."""
        stride = float(np.linalg.norm(np.ptp(noise_units(tail), axis=0))) / _STEPS_ACROSS
        self._steps += steps
        return follow(self.system, tail[-1], steps, drift_only=drift_only, stride=stride)

    def _loop(self, tail: np.ndarray, drift_only: bool | None) -> Attractor | None:
        """One period of the orbit that continues ``tail``, if it closes."""
        orbit = self._continued(tail, _LOOP_STEPS, drift_only)
        crossings = _crossings(orbit.points)
        if orbit.outcome != MOVING or len(crossings) < 2:
            return None
        index = np.arange(len(orbit.times))
        states = np.column_stack([np.interp(crossings, index, axis) for axis in orbit.points.T])
        size = np.ptp(orbit.points, axis=0) + _THINNEST * (states[-1] + 1)
        (returns,) = np.nonzero((np.abs(states[:-1] - states[-1]) < _CLOSED * size).all(axis=1))
        if not len(returns):
            return None
        ends = crossings[[returns[-1], -1]]
        span = slice(int(ends[0]), int(ends[1]) + 1)
        period = float(np.ptp(np.interp(ends, index, orbit.times)))
        return Attractor(orbit.points[span], orbit.times[span] - orbit.times[span][0], period)

    def _attracts(self, loop: Attractor, drift_only: bool | None) -> bool:
        """Whether a cycle draws in a trajectory from just inside. A neutral orbit does not."""
        scaled = noise_units(loop.points)
        extent, middle = np.ptp(scaled, axis=0), loop.spread(64).mean(axis=0)
        tip = loop.points[np.argmax(scaled[:, np.argmax(extent)])]
        start = tip + _INSIDE * (middle - tip)
        path = follow(self.system, start, _RETURN_STEPS, drift_only=drift_only)
        self._steps += len(path.times)
        if path.outcome != MOVING:
            return True  # an unstable cycle lies closer than that, so this one is isolated
        later = self._loop(path.points[_RETURN_STEPS // 2 :], drift_only)
        return later is None or _same_extent(later.points, loop.points)

    def _finely(self, loop: Attractor, drift_only: bool | None) -> Attractor:
        """The loop again in short steps, from its slowest point round to the same."""
        start, stride = loop.points[_slowest(loop.points, loop.times)], fine_stride(loop.points)
        steps = int(2 * _arc_length(loop.points) / stride) + 2 * len(loop.times)
        orbit = follow(self.system, start, steps, drift_only=drift_only, stride=stride)
        within = orbit.times < loop.period
        points = np.vstack([orbit.points[within], start])
        return Attractor(points, np.append(orbit.times[within], loop.period), loop.period)


def escape_axes(system: System, path: Trajectory) -> np.ndarray:
    """Which coordinates (d,) a trajectory has sent to infinity, unless noise may bring them back.

    It may if a few more molecules of up to two scarce species would reverse the growth.
    """
    end = path.points[-1]
    axes, scarce = (end > _GROWING * end.max()) & (path.outcome == ESCAPED), end < _SCARCE
    if axes.any() and scarce.any():
        more = [n * unit for unit in np.eye(len(end))[scarce] for n in range(_SCARCE + 1)]
        pairs = itertools.combinations_with_replacement(more, 2)
        near = np.floor(end) + np.array([np.maximum(*pair) for pair in pairs])
        drift = propensities(system, near) @ system.jumps
        axes &= not (drift[:, axes].sum(axis=1) < 0).any()
    return axes


def _arc_length(points: np.ndarray) -> float:
    """Of a polyline (k, d), in ``noise_units``."""
    return float(np.linalg.norm(np.diff(noise_units(points), axis=0), axis=1).sum())


def fine_stride(points: np.ndarray) -> float:
    """A step in ``noise_units`` that resolves the noise along a polyline (k, d)."""
    length = max(_arc_length(points), 1e-6)
    return float(np.clip(_FINE_STRIDE, length / _FINE_POINTS[1], length / _FINE_POINTS[0]))


def _crossings(points: np.ndarray) -> np.ndarray:
    """Fractional indices at which the widest coordinate rises through its middle."""
    scaled = noise_units(points)
    axis = points[:, np.argmax(np.ptp(scaled, axis=0))]
    height = axis - 0.5 * (axis.min() + axis.max())
    (i,) = np.nonzero((height[:-1] < 0) & (height[1:] >= 0))
    return i + height[i] / (height[i] - height[i + 1])


def _is_transient(tail: np.ndarray) -> bool:
    """Whether a stretch goes one way, and never comes back through its middle."""
    return len(_crossings(tail)) + len(_crossings(tail[::-1])) < 2


def _slowest(points: np.ndarray, times: np.ndarray) -> int:
    moves = np.linalg.norm(np.diff(points, axis=0), axis=1)
    return int(np.argmax(np.diff(times) / (moves + 1e-300)))


def _same_extent(a: np.ndarray, b: np.ndarray) -> bool:
    a, b = noise_units(a), noise_units(b)
    gap = np.abs(a.min(axis=0) - b.min(axis=0)) + np.abs(a.max(axis=0) - b.max(axis=0))
    return bool(gap.max() < _CLOSED * np.ptp(a, axis=0).max())


def _lies_on(points: np.ndarray, orbit: np.ndarray) -> bool:
    size = np.linalg.norm(np.ptp(noise_units(orbit), axis=0))
    return bool(distances(points, orbit).min(axis=1).max() < _BLUR + _ON_ORBIT * size)
