"""Coordinates that move with the rate equations, in which a narrow density stays in place.

A density of N molecules crosses about √N of its own widths, and fixed cells must cover them all.
In y = x − s(t) the equation is the same but for a drift of −ds/dt. That holds for any path s, so
the rate equations bring no error of their own. Walls would move, so they must be far away.

But s must be the integral of that drift to a sliver of the width, at any time, under rates that
may change. The mean field's own integrator looks for attractors, and offers none of that.
"""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from safem_fenicsx.model import System, Tree

CLEARANCE = 20.0  # standard deviations, and one molecule for each, between the path and the walls
_TO_SET_OUT = 1.25  # times that; a path that starts at the limit would end at once
_MOST_STEPS = 2000  # a longer path is left to the next window
_STOP_EVERY = 0.02  # relative change of a count
_DIFFERENCE = 1e-4  # of each count, for the Jacobian
_JUST_INSIDE = 1e-9  # of the span, at whose ends a rate may jump
_WORTH_STOPPING = 3  # times the way there; a shorter stay at its end is not worth a window
# Relative and absolute. The covariance only tells where the path must end.
_MEAN_TOLERANCES, _COVARIANCE_TOLERANCES = (1e-11, 1e-5), (1e-4, 1.0)


@dataclass(frozen=True, eq=False)
class MeanPath:
    """A solution of the rate equations.

    Attributes:
        since: Its first time.
        until: Its last time.
        at: Gives the counts (d,) at a time between these.
        travel: The standard deviations that it moves, by the linear noise approximation.
        stops: Times between which no count changes by more than a few per cent.
    """

    since: float
    until: float
    at: Callable[[float], np.ndarray]
    travel: float
    stops: np.ndarray

    def shift(self, time: float) -> np.ndarray:
        """(d,) how far it has moved."""
        return self.at(time) - self.at(self.since)


@dataclass(frozen=True, eq=False, kw_only=True)
class MovingSystem(System):
    """A system as seen from a path, in coordinates that equal its own at the path's first time.

    It can be evaluated, at one time in each call, and not sampled.
    """

    fixed: System
    path: MeanPath

    @classmethod
    def along(cls, system: System, path: MeanPath) -> "MovingSystem":
        """The view of a system from one of its own paths."""
        values = {item.name: getattr(system, item.name) for item in dataclasses.fields(System)}
        return cls(**values, fixed=system, path=path)

    @property
    def depends_on_time(self) -> bool:
        return True

    def frame_velocity(self, time: float) -> np.ndarray:
        return self._velocity(time)

    def evaluate(
        self, expressions: tuple[Tree, ...], points: np.ndarray, time: float | np.ndarray = 0.0
    ) -> np.ndarray:
        return self.fixed.evaluate(expressions, points + self.path.shift(float(time)), time)

    def rates_and_slopes(
        self, points: np.ndarray, time: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        return self.fixed.rates_and_slopes(points + self.path.shift(time), time)

    @functools.cached_property
    def _velocity(self) -> Callable[[float], np.ndarray]:
        """Every term of one matrix asks for the same time."""
        fixed, path = self.fixed, self.path
        return functools.lru_cache(maxsize=1)(lambda time: fixed.drift(path.at(time), time))


def clearance(system: System, mean: np.ndarray, covariance: np.ndarray) -> float:
    """The distance to the nearest wall, in standard deviations of at least a molecule."""
    normals, offsets = system.walls
    widths = np.sqrt(np.abs(np.einsum("wi,ij,wj->w", normals, covariance, normals)) + 1)
    return float(((normals @ mean + offsets) / widths).min())


def mean_path(
    system: System,
    mean: np.ndarray,
    covariance: np.ndarray,
    span: tuple[float, float],
    longest_step: float,
) -> MeanPath | None:
    """The path for as long as it moves and keeps clear of the walls; None if it never does.

    No rate may jump within the span.
    """
    if clearance(system, mean, covariance) < _TO_SET_OUT * CLEARANCE:
        return None
    from scipy.integrate import LSODA, OdeSolution

    d, slope = len(mean), functools.partial(_linear_noise, system, span)
    rtol, atol = np.repeat([_MEAN_TOLERANCES, _COVARIANCE_TOLERANCES], [d, d * d], axis=0).T.copy()
    first = np.append(mean, covariance)
    solver = LSODA(slope, span[0], first, span[1], max_step=longest_step, rtol=rtol, atol=atol)
    times, pieces, travels, changes = [span[0]], [], [0.0], [0.0]
    while solver.status == "running" and len(times) < _MOST_STEPS:
        before = solver.y[:d].copy()
        solver.step()
        here, spread = solver.y[:d], solver.y[d:].reshape(d, d)
        # The cells stay where they began, so the walls must be far from there too.
        room = min(clearance(system, here, spread), clearance(system, mean, spread))
        if solver.status == "failed" or solver.t == times[-1] or not room >= CLEARANCE:
            break
        times.append(solver.t)
        pieces.append(solver.dense_output())
        move = here - before
        travels.append(travels[-1] + np.sqrt(abs(move @ np.linalg.solve(spread + np.eye(d), move))))
        changes.append(changes[-1] + np.abs(move / here).max())
    if not pieces:
        return None
    solution = OdeSolution(times, pieces, alt_segment=True)
    arrival = times[max(np.searchsorted(travels, travels[-1] - 1), 1)]
    until = times[-1] if times[-1] - span[0] < _WORTH_STOPPING * (arrival - span[0]) else arrival
    stops = np.interp(np.arange(_STOP_EVERY, changes[-1], _STOP_EVERY), changes, times)
    at = functools.lru_cache(maxsize=8)(lambda time: solution(min(max(time, span[0]), until))[:d])
    return MeanPath(span[0], until, at, travels[-1], stops[stops < until])


def _linear_noise(
    system: System, span: tuple[float, float], time: float, state: np.ndarray
) -> np.ndarray:
    """The rate of change of the mean and of the covariance, which ``state`` holds in a row."""
    d, margin = system.dimension, _JUST_INSIDE * (span[1] - span[0])
    time, steps = min(max(time, span[0] + margin), span[1] - margin), _DIFFERENCE * state[:d]
    rates = system.propensities(state[:d] + np.vstack([np.zeros(d), np.diag(steps)]), time)
    drifts = rates @ system.jumps
    moved = ((drifts[1:] - drifts[0]).T / steps) @ state[d:].reshape(d, d)
    return np.append(drifts[0], moved + moved.T + system.jumps.T * rates[0] @ system.jumps)
