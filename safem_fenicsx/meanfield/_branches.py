"""The steady states of the rate equations as a parameter changes, joined into curves."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from safem_fenicsx._errors import SafemError
from safem_fenicsx.meanfield._flow import follow, zeros
from safem_fenicsx.meanfield._integrate import AT_REST
from safem_fenicsx.meanfield._noise_units import distances
from safem_fenicsx.meanfield._seeds import seeds_around, wide_seeds
from safem_fenicsx.meanfield._steady_states import are_stable, distinct_points
from safem_fenicsx.model import System

_SEEDS = 100  # fewer than for a phase portrait, since each value starts from its neighbours' states
_STEPS_TO_REST = 200  # among many axes, the end of a trajectory is a better seed than any of them
_STEPS_ROUND = 6000  # enough for several turns of a cycle in the last third
_SAME = 1e-5  # relative distance between two finds of one state, which is blurred near a fold
_MOST_STATES = 20  # more than this means a continuum of them
_HALVINGS = 8  # of a step in the parameter within which states appear, vanish or lose stability


@dataclass(frozen=True, eq=False)
class Branch:
    """A curve of steady states: the parameter's values (n,) and all species' counts (n, s)."""

    values: np.ndarray
    counts: np.ndarray
    stable: bool


@dataclass(frozen=True, eq=False)
class _SteadyStates:
    value: float
    points: np.ndarray
    counts: np.ndarray
    stable: np.ndarray


def branches(system_at: Callable[[float], System], values: Sequence[float]) -> list[Branch]:
    """The zeros of the drift at increasing values, and between them where something changes.

    Args:
        system_at: The system at a value, always in the same coordinates. Values at which it
            raises a ``SafemError`` are left out.
        values: Close enough for each state to be nearest to its own continuation.
    """

    def states_at(value: float, *neighbours: _SteadyStates) -> _SteadyStates:
        try:
            return _states(system_at(value), value, [known.points for known in neighbours])
        except SafemError:
            return _SteadyStates(value, np.empty((0, 0)), np.empty((0, 0)), np.empty(0, bool))

    def between(low: _SteadyStates, high: _SteadyStates, depth: int) -> list[_SteadyStates]:
        if depth == _HALVINGS or sorted(low.stable) == sorted(high.stable):
            return [high]
        middle = states_at((low.value + high.value) / 2, low, high)
        return between(low, middle, depth + 1) + between(middle, high, depth + 1)

    found = [states_at(values[0])]
    for value in values[1:]:
        found += between(found[-1], states_at(value, found[-1]), 0)
    return _joined(found)


def swing(system: System, start: np.ndarray) -> np.ndarray | None:
    """The least and greatest counts (2, s) on the drift's cycle near a point; None without one."""
    path = follow(system, start, _STEPS_ROUND, drift_only=True)
    late = system.counts(path.points[2 * len(path.points) // 3 :])
    return None if path.outcome == AT_REST else np.array([late.min(axis=0), late.max(axis=0)])


def _states(system: System, value: float, known: list[np.ndarray]) -> _SteadyStates:
    near = np.vstack([system.initial, *(points for points in known if len(points))])
    seeds = [
        near,
        follow(system, system.initial, _STEPS_TO_REST, drift_only=True).points[-1],
        wide_seeds(system, system.initial, _SEEDS),
        seeds_around(system, near, _SEEDS),
    ]
    ends = zeros(system, np.vstack(seeds), drift_only=True)
    ends = ends[system.allows(ends)]
    points = distinct_points(ends, _SAME, _MOST_STATES)
    stable = are_stable(system, points, drift_only=True)
    return _SteadyStates(value, points, system.counts(points), stable)


def _joined(found: list[_SteadyStates]) -> list[Branch]:
    """Join each state to that of the next value, where each is the other's nearest."""
    curves: list[tuple[list[float], list[np.ndarray], bool]] = []
    growing: list[int] = []
    for before, now in zip([None, *found], found, strict=False):
        continued = {}
        if before is not None and len(before.points) and len(now.points):
            gaps = distances(before.points, now.points)
            nearest = gaps.argmin(axis=1)
            continued = {j: i for j, i in enumerate(gaps.argmin(axis=0)) if nearest[i] == j}
        following = []
        for j, stable in enumerate(now.stable):
            if j in continued:
                index = growing[continued[j]]
                curves[index][0].append(now.value)
                curves[index][1].append(now.counts[j])
            if j not in continued or curves[index][2] != stable:
                index = len(curves)
                curves.append(([now.value], [now.counts[j]], bool(stable)))
            following.append(index)
        growing = following
    return [Branch(np.array(values), np.array(counts), stable) for values, counts, stable in curves]
