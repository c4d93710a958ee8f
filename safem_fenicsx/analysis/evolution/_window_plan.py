"""How long one discretisation serves, and when the density on it is looked at."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from safem_fenicsx.analysis.evolution._pilot_runs import Snapshot, change
from safem_fenicsx.discretisation import Evolving, WindowPlacer
from safem_fenicsx.meanfield import AbsorbingSet

_MOST_SNAPSHOTS = 240  # each is a check, with an error estimate of its own
_MOST_OUTPUTS = 128  # their densities are in memory together, for each space
_FEWEST_SURVIVORS = 1e-3  # the rest would drown in the errors of the whole
_WIDENING = 2.5  # the log of the factor by which the width may change in one window
_LINGER = 30.0  # how many times its travelling time a window may last
_ARRIVED = 2.0  # standard deviations from where the runs end up
_FREE_TRAVEL = 12.0  # standard deviations that a point start may move before it is resolved
_NOTICED_LOSS = 0.01  # of the runs, absorbed; from then on a point start is resolved too
_LOSS_A_LOOK = 0.02  # of the survivors, absorbed between two checks
# The first step spans at most so many standard deviations, and times the way to the first check.
_FIRST_STEP_TRAVEL, _FIRST_STEP_CHECKS = 12.0, 30.0


@dataclass(frozen=True, eq=False)
class TimeWindow:
    """A stretch of time on one discretisation.

    Attributes:
        since: Its start.
        checks: Increasing times at which the density is looked at: the wanted ones, enough others
            to see its whole way, and last the window's end.
        step: A first guess at the length of a time step.
        first: The discretisation to try first.
        shots: The runs that it was placed by, in order of time.
    """

    since: float
    checks: np.ndarray
    step: float
    first: Evolving
    shots: Sequence[Snapshot] = ()


@dataclass(frozen=True, eq=False)
class _Way:
    """Snapshots in order of time, with their footprints. The first ``passed`` are not resolved."""

    shots: list[Snapshot]
    footprints: list[Any]
    passed: int


def plan_window(
    placer: WindowPlacer,
    first: Snapshot,
    batches: Iterator[list[Snapshot]],
    wanted: np.ndarray,
    absorbing: Sequence[AbsorbingSet],
    *,
    from_point: bool,
    fixed: bool,
) -> TimeWindow:
    """Follow the runs for as long as one small discretisation can hold their way.

    Args:
        placer: It tells what they ask of the cells.
        first: The runs at the start.
        batches: The snapshots that follow. One is at the first wanted time.
        wanted: The times still to come, in order.
        absorbing: Where probability is absorbed.
        from_point: Whether the counts at the start are exact.
        fixed: Whether the settings fix the cells, so that one window takes all the snapshots.
    """
    way = _followed(placer, first, batches, wanted, from_point=from_point, fixed=fixed)
    times = np.array([shot.time for shot in way.shots[way.passed :]])
    # An open boundary suits a density on the move. One at rest would drain through it.
    moving = times[times <= _moving_until([first, *way.shots])]
    passing = not fixed and bool((moving > first.time).any())
    checks = _checks(first.time, moving if passing else times, wanted, fixed)
    end = way.passed + np.searchsorted(times, checks[-1]) + 1
    discretisation = placer.discretisation(
        way.footprints[: way.passed],
        way.footprints[way.passed : end],
        absorbing,
        passing=passing and not from_point,  # a point's ripples would leave, and take mass along
    )
    step = _first_step(first.time, checks, way.shots[way.passed : end])
    return TimeWindow(first.time, checks, step, discretisation, way.shots[:end])


def _followed(
    placer: WindowPlacer,
    first: Snapshot,
    batches: Iterator[list[Snapshot]],
    wanted: np.ndarray,
    *,
    from_point: bool,
    fixed: bool,
) -> _Way:
    """The snapshots that are worth a look, until the window must end."""
    shots = [] if from_point else [first]
    footprints = [placer.footprint(s.time, s.points, first_wanted=False) for s in shots]
    passed = 0
    for batch in batches:
        least = max(len(shots) - passed, 1 if from_point else 2)  # those known to fit, or needed
        for shot in batch:
            due = shot.time == wanted[0]
            if due or shot is batch[-1] or _differs(shots[-1] if shots else first, shot):
                shots.append(shot)
                footprints.append(placer.footprint(shot.time, shot.points, first_wanted=due))
                passed += from_point and _may_stay_unresolved(shot, wanted[0])
        if fixed or passed == len(shots):
            continue
        if count := placer.fitting(footprints[:passed], footprints[passed:], least):
            return _Way(shots[: passed + count], footprints[: passed + count], passed)
        if _long_enough(shots[passed:], wanted):
            break
    return _Way(shots, footprints, min(passed, len(shots) - 1))


def _differs(before: Snapshot, after: Snapshot) -> bool:
    """Whether the density has changed enough to be worth another look."""
    moved = after.travel - before.travel + 2 * (after.spread - before.spread)
    return moved > 1 or before.survival - after.survival > _LOSS_A_LOOK * before.survival


def _may_stay_unresolved(shot: Snapshot, first_wanted: float) -> bool:
    """Cells keep the moments of a point, and diffusion soon forgets the rest.

    So a point need not be resolved until it is wanted, has moved some way, or is being absorbed.
    """
    whole = shot.survival >= 1 - _NOTICED_LOSS
    return bool(shot.time < first_wanted and shot.travel <= _FREE_TRAVEL and whole)


def _long_enough(resolved: list[Snapshot], wanted: np.ndarray) -> bool:
    """Whether the window ends here, although its cells could hold more."""
    last = resolved[-1]
    return (
        # Ripples in cells far beyond an early, narrow density would spoil its moments.
        change(resolved[0].points, last.points)[1] > _WIDENING
        or int(np.count_nonzero(wanted <= last.time)) > _MOST_OUTPUTS
        or len(resolved) > _MOST_SNAPSHOTS
        or last.survival < _FEWEST_SURVIVORS
    )


def _moving_until(shots: list[Snapshot]) -> float:
    """The time until which the runs can be said to be on the move."""
    end = shots[-1].points
    away = [k for k, shot in enumerate(shots) if change(shot.points, end)[0] > _ARRIVED]
    return shots[0].time + (_LINGER * (shots[away[-1] + 1].time - shots[0].time) if away else 0.0)


def _checks(since: float, times: np.ndarray, wanted: np.ndarray, fixed: bool) -> np.ndarray:
    """The snapshots' times and the wanted ones, up to the window's end."""
    reached = wanted[wanted <= times[-1]][: None if fixed else _MOST_OUTPUTS]
    # Ending on a wanted time saves a check.
    late = len(reached) and reached[-1] >= times[(len(times) - 1) // 2]
    until = reached[-1] if late or len(reached) == _MOST_OUTPUTS else times[-1]
    return np.union1d(times[(times > since) & (times < until)], np.append(reached, until))


def _first_step(since: float, checks: np.ndarray, shots: list[Snapshot]) -> float:
    near = [shot.time for shot in shots if shot.travel < _FIRST_STEP_TRAVEL]
    until = min(max([checks[0], *near]), checks[-1])
    return min(until - since, _FIRST_STEP_CHECKS * (checks[0] - since))
