"""Coordinates that move with the rate equations, in which a narrow density stays in place.

A density of N molecules crosses about √N of its own widths, and a fixed mesh must cover them all.
In y = x − s(t) the equation is the same but for a drift of −ds/dt. That holds for any path s, so
the rate equations bring no error of their own. Walls would move, so they must be far away.
"""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from safem_fenicsx.model import System, Tree, substitute

CLEARANCE = 20.0  # standard deviations, and one molecule for each, between the path and the walls
_HOP = 1e-9  # the jump of the reactions that stand for the drift, too small to add any noise
_MOST_STEPS = 2000
_STOP_EVERY = 0.02  # relative change of a count


@dataclass(frozen=True, eq=False)
class Path:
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
) -> Path | None:
    """The path for as long as it moves and keeps clear of the walls; None if it never does.

    No rate may jump within the span.
    """
    from scipy.integrate import LSODA, OdeSolution

    d, nudge = len(mean), 1e-9 * (span[1] - span[0])

    def slope(time: float, state: np.ndarray) -> np.ndarray:
        time, steps = min(max(time, span[0] + nudge), span[1] - nudge), 1e-4 * state[:d]
        rates = system.propensities(state[:d] + np.vstack([np.zeros(d), np.diag(steps)]), time)
        drifts = rates @ system.jumps
        moved = ((drifts[1:] - drifts[0]).T / steps) @ state[d:].reshape(d, d)
        return np.append(drifts[0], moved + moved.T + system.jumps.T * rates[0] @ system.jumps)

    if clearance(system, mean, covariance) < 1.25 * CLEARANCE:
        return None
    # The mean must be right to a sliver of the width. The covariance only ends the path.
    tolerances = {
        "rtol": np.repeat([1e-11, 1e-4], [d, d * d]),
        "atol": np.repeat([1e-5, 1], [d, d * d]),
    }
    first = np.append(mean, covariance)
    solver = LSODA(slope, span[0], first, span[1], max_step=longest_step, **tolerances)
    times, pieces, travels, changes = [span[0]], [], [0.0], [0.0]
    while solver.status == "running" and len(times) < _MOST_STEPS:
        before = solver.y[:d].copy()
        solver.step()
        here, spread = solver.y[:d], solver.y[d:].reshape(d, d)
        # The mesh stays where it began, so the walls must be far from there too.
        room = min(clearance(system, here, spread), clearance(system, mean, spread))
        if solver.status == "failed" or not room >= CLEARANCE:
            break
        times.append(solver.t)
        pieces.append(solver.dense_output())
        move = here - before
        travels.append(travels[-1] + np.sqrt(abs(move @ np.linalg.solve(spread + np.eye(d), move))))
        changes.append(changes[-1] + np.abs(move / here).max())
    if not pieces:
        return None
    solution = OdeSolution(times, pieces, alt_segment=True)
    until = times[max(np.searchsorted(travels, travels[-1] - 1), 1)]
    # A last stretch that is short is not worth a mesh of its own.
    until = times[-1] if times[-1] - span[0] < 3 * (until - span[0]) else until
    stops = np.interp(np.arange(_STOP_EVERY, changes[-1], _STOP_EVERY), changes, times)
    at = functools.lru_cache(maxsize=8)(lambda time: solution(min(max(time, span[0]), until))[:d])
    return Path(span[0], until, at, travels[-1], stops[stops < until])


@dataclass(frozen=True, eq=False, kw_only=True)
class Comoving(System):
    """A system as seen from a path. Its last constants follow the path, whatever they hold."""

    fixed: System
    path: Path

    @classmethod
    def along(cls, system: System, path: Path) -> "Comoving":
        """The system in coordinates that equal its own at the path's first time."""
        d, unit = system.dimension, _HOP * np.eye(system.dimension)
        laws, supports = _shifted(system.laws, system.supports, d, len(system.constants))
        values = {item.name: getattr(system, item.name) for item in dataclasses.fields(system)}
        values |= {"laws": laws, "supports": supports}
        values["jumps"] = np.vstack([system.jumps, -unit, unit])
        values["constants"] = np.append(system.constants, np.zeros(3 * d))
        return cls(**values, fixed=system, path=path)

    @property
    def depends_on_time(self) -> bool:
        """It always does."""
        return True

    def constants_at(self, time: float) -> np.ndarray:  # type: ignore[override]
        """The constants at one time."""
        hops = self.fixed.drift(self.path.at(time), time) / _HOP
        own = [self.path.shift(time), np.maximum(hops, 0.0), np.maximum(-hops, 0.0)]
        return np.hstack([self.fixed.constants, *own])


@functools.lru_cache(maxsize=64)
def _shifted(
    laws: tuple[Tree, ...],
    supports: tuple[tuple[Tree, ...], ...],
    dimension: int,
    constants: int,
) -> tuple[tuple[Tree, ...], tuple[tuple[Tree, ...], ...]]:
    new = [("constant", constants + j) for j in range(3 * dimension)]

    def moved(tree: Tree) -> Tree:
        return substitute(tree, lambda x: ("+", x, new[x[1]]) if x[0] == "state" else x)

    return (
        (*map(moved, laws), *new[dimension:]),
        (*(tuple(map(moved, bounds)) for bounds in supports), *[()] * 2 * dimension),
    )
