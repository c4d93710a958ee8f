"""Following the mean field until it settles, and telling its attractors apart."""

from dataclasses import dataclass

import numpy as np

from safem_fenicsx.meanfield._flow import follow, propensities
from safem_fenicsx.meanfield._mean_field import AT_REST, ESCAPED, MOVING, Trajectory
from safem_fenicsx.meanfield._noise_units import noise_units
from safem_fenicsx.model import System

_ROUNDS = (400, 800, 1600, 3200, 6400, 12800)  # steps between looks at a trajectory
_TOTAL_STEPS = 400_000  # after which a trajectory gets its first two rounds only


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


class Search:
    """The attractors found so far."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.attractors: list[Attractor] = []
        self._steps = 0

    def add_point(self, point: np.ndarray) -> Attractor:
        """The attractor at a point, new unless there is one within a molecule."""
        for known in self.attractors:
            if not known.period and (np.abs(known.well - point) <= 1 + 1e-5 * point).all():
                return known
        self.attractors.append(Attractor(point[None].copy(), np.zeros(1)))
        return self.attractors[-1]

    def _add_resting(self, point: np.ndarray) -> Attractor:
        """Like ``add_point``. Kinks blur where a trajectory rests, so the noise is the measure."""
        points = [known for known in self.attractors if not known.period]
        gaps = [np.abs(noise_units(known.well) - noise_units(point)).max() for known in points]
        return points[np.argmin(gaps)] if min(gaps, default=1) < 0.3 else self.add_point(point)

    def settle(
        self, start: np.ndarray, *, drift_only: bool = False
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
                if known.period and _lies_on(tail[:: len(tail) // 8], known.points):
                    return known, path
            if _is_transient(tail):
                continue
            if (np.ptp(path.points, axis=0) < 0.5).all():  # chattering at a kink in a law
                return self._add_resting(tail.mean(axis=0)), path
            loop = self._loop(tail, drift_only)
            if loop and previous and _same_extent(loop.points, previous.points):
                for known in self.attractors:
                    if known.period and _lies_on(loop.spread(8), known.points):
                        return known, path
                if not self._attracts(loop, drift_only):
                    break
                self.attractors.append(self._finely(loop, drift_only))
                return self.attractors[-1], path
            previous = loop
        return self._unsettled(path, drift_only), path

    def _unsettled(self, path: Trajectory, drift_only: bool) -> Attractor | None:
        """A slow spiral belongs to the attractor that it circles; anything else is aperiodic."""
        tail = path.points[len(path.points) // 2 :]
        if _is_transient(tail):
            return None
        low, high = tail.min(axis=0) - 1, tail.max(axis=0) + 1
        for known in self.attractors:
            if ((known.points.min(axis=0) <= high) & (known.points.max(axis=0) >= low)).all():
                return known
        if (high - low < 3).all():
            return self._add_resting(tail.mean(axis=0))
        orbit = follow(self.system, tail[-1], 6000, drift_only=drift_only, stride=_stride(tail))
        turns = max(len(_crossings(orbit.points)), 1)
        first = _slowest(orbit.points[:1000], orbit.times[:1000])
        times = orbit.times[first:] - orbit.times[first]
        self.attractors.append(Attractor(orbit.points[first:], times, orbit.times[-1] / turns))
        return self.attractors[-1]

    def _loop(self, tail: np.ndarray, drift_only: bool) -> Attractor | None:
        """One period of the orbit that continues ``tail``, if it closes."""
        orbit = follow(self.system, tail[-1], 2000, drift_only=drift_only, stride=_stride(tail))
        self._steps += len(orbit.times)
        crossings = _crossings(orbit.points)
        if orbit.outcome != MOVING or len(crossings) < 2:
            return None
        index = np.arange(len(orbit.times))
        states = np.column_stack([np.interp(crossings, index, axis) for axis in orbit.points.T])
        size = np.ptp(orbit.points, axis=0) + 1e-3 * (states[-1] + 1)
        (returns,) = np.nonzero((np.abs(states[:-1] - states[-1]) < 0.005 * size).all(axis=1))
        if not len(returns):
            return None
        ends = crossings[[returns[-1], -1]]
        span = slice(int(ends[0]), int(ends[1]) + 1)
        period = float(np.ptp(np.interp(ends, index, orbit.times)))
        return Attractor(orbit.points[span], orbit.times[span] - orbit.times[span][0], period)

    def _attracts(self, loop: Attractor, drift_only: bool) -> bool:
        """Whether a cycle draws in a trajectory from just inside. A neutral orbit does not."""
        scaled = noise_units(loop.points)
        extent, middle = np.ptp(scaled, axis=0), loop.spread(64).mean(axis=0)
        tip = loop.points[np.argmax(scaled[:, np.argmax(extent)])]
        path = follow(self.system, tip + 0.05 * (middle - tip), 1500, drift_only=drift_only)
        self._steps += len(path.times)
        if path.outcome != MOVING:
            return True  # an unstable cycle lies closer than that, so this one is isolated
        later = self._loop(path.points[750:], drift_only)
        return later is None or _same_extent(later.points, loop.points)

    def _finely(self, loop: Attractor, drift_only: bool) -> Attractor:
        """The loop again in short steps, from its slowest point round to the same."""
        start, stride = loop.points[_slowest(loop.points, loop.times)], fine_stride(loop.points)
        steps = int(2 * arc_length(loop.points) / stride) + 2 * len(loop.times)
        orbit = follow(self.system, start, steps, drift_only=drift_only, stride=stride)
        within = orbit.times < loop.period
        points = np.vstack([orbit.points[within], start])
        return Attractor(points, np.append(orbit.times[within], loop.period), loop.period)


def escape_axes(system: System, path: Trajectory) -> np.ndarray:
    """Which coordinates (d,) a trajectory has sent to infinity, unless noise may bring them back.

    It may if a few more molecules of a scarce species would reverse the growth.
    """
    end, d = path.points[-1], system.dimension
    axes, scarce = (end > 1e-3 * end.max()) & (path.outcome == ESCAPED), end < 3
    if axes.any() and scarce.any():
        near = np.floor(end) + scarce * np.indices((4,) * d).reshape(d, -1).T
        drift = propensities(system, near) @ system.jumps
        axes &= not (drift[:, axes].sum(axis=1) < 0).any()
    return axes


def arc_length(points: np.ndarray) -> float:
    """Of a polyline (k, d), in ``noise_units``."""
    return float(np.linalg.norm(np.diff(noise_units(points), axis=0), axis=1).sum())


def fine_stride(points: np.ndarray) -> float:
    """A step in ``noise_units`` that resolves the noise, for 200 to 4000 steps along a line."""
    length = max(arc_length(points), 1e-6)
    return float(np.clip(0.25, length / 4000, length / 200))


def _stride(tail: np.ndarray) -> float:
    return float(np.linalg.norm(np.ptp(noise_units(tail), axis=0))) / 30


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
    return bool(gap.max() < 0.005 * np.ptp(a, axis=0).max())


def _lies_on(points: np.ndarray, orbit: np.ndarray) -> bool:
    points, orbit = noise_units(points), noise_units(orbit)
    distances = np.sqrt(((points[:, None] - orbit) ** 2).sum(axis=2).min(axis=1))
    return bool(distances.max() < 0.3 + 0.04 * np.linalg.norm(np.ptp(orbit, axis=0)))
