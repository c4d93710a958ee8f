"""From window to window on lattices: the finite state projection.

A window is crossed as far as its rim lets little enough through. Then the states that are left
behind are dropped, and more are added where the probability went. No Markov process moves two
distributions apart, so all that was lost and the errors of the steps, added up, bound the error.
"""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from safem_fenicsx._arrays import thinned
from safem_fenicsx._errors import MeshTooLargeError
from safem_fenicsx._progress import bar, note, stage
from safem_fenicsx.analysis.evolution._error_budget import too_long
from safem_fenicsx.analysis.evolution._schedule import Schedule
from safem_fenicsx.discretisation import Problem
from safem_fenicsx.fields import CountField
from safem_fenicsx.lattice import Crossing, LatticeWindow, Stretch
from safem_fenicsx.model import check_laws, is_steady, starting_at
from safem_fenicsx.sampling import Runs

_CHECKS = 8  # evenly spaced times at which a window may end, besides the wanted ones
_MOST_VALUES = 2e7  # states times the wanted times of one window
_FIRST_EVENTS = 50.0  # reactions that the first window spans
_LONGER, _FAR_LONGER, _SHORTER = 2.0, 8.0, 4.0  # factors on the span of the next window
_SLIGHT = 1e-3  # of what may leak, so that a far longer window is worth a try
_SHORTEST = 1e-12  # of the time so far; the clock could not tell less
# Of the tolerance, what may leak in all. Scaling the rest up to 1 doubles the error.
_LEAKS = 0.25
# Of what a window may leak: the error of its steps, what it may drop, and what its growth aims at.
_STEPS, _DROPPED, _AIM = 0.1, 0.2, 0.01
# Below so many states far less leaks, for the sake of the higher moments and of likelihoods: the
# square of their ratio, but no less than this part, nor than this much in all.
_DEAR, _FINEST, _NEGLIGIBLE = 2e5, 1e-5, 1e-9
_FINEST_VARYING = 0.1  # steps under changing rates pay dearly for every digit
_ROUNDING = 1e-11  # no window can be asked for a smaller error
_RUINED = 0.5  # of the probability; with more lost, nothing is worth returning
_EARLY = 10  # windows, which have about equal shares
_POINTS = 256  # that stand for a distribution
_SUSPECT, _SCOUTS, _SCOUT_STEPS = 1e5, 4, 2e4  # states, from which runs look for an explosion


@dataclass(frozen=True, eq=False)
class Reached:
    """The distribution at a wanted time.

    Attributes:
        field: Its probabilities, without what was lost.
        lost: The probability that passed a rim or was dropped.
        unsure: The part of each variance (d,) that passed a rim, as they stood at the time.
        stepping: The L1 error of the time steps.
        defect: The probability that rounding made or destroyed.
        windows: How many were crossed, in vain too.
        cramped: Whether one lacked the memory to grow.
    """

    field: CountField
    lost: float = 0.0
    unsure: np.ndarray | float = 0.0
    stepping: float = 0.0
    defect: float = 0.0
    windows: int = 0
    cramped: bool = False

    @property
    def error(self) -> float:
        """A bound on the L1 error, once the probabilities are scaled to add up to 1."""
        return min(2 * (self.lost + self.stepping + self.defect), 2.0)


def march_on_lattices(
    problem: Problem, schedule: Schedule, start: CountField, wanted: np.ndarray
) -> Iterator[Reached]:
    """The distribution at each of some increasing times. Collective."""
    latest, window, now = Reached(start), LatticeWindow(problem, start), 0.0
    yield from [latest] * np.count_nonzero(wanted == 0)
    span, count, stalled, cramped, suspect = np.inf, 0, 0, False, _SUSPECT
    with bar(schedule.end, "evolving") as progress:
        while now < schedule.end:
            size, count = len(window.field.states), count + 1
            if not stalled and (now == 0 or now in schedule.discontinuities):
                span = _first_span(schedule, window.field, now)
            stretch = _stretch(schedule, wanted, now, span, size)
            allowed = _allowed(problem.tol, size, count, stretch, schedule.end)
            crossed = window.across(stretch, _STEPS * allowed[-1])
            good = len(allowed) if cramped else int(np.sum(np.cumprod(crossed.leaks <= allowed)))
            for k in np.flatnonzero(np.isin(stretch.times[:good], wanted)):
                yield _reached(latest, window, crossed, k, count, cramped)
            if good:
                latest = _reached(latest, window, crossed, good - 1, count, cramped)
                now = float(stretch.times[good - 1])
                note(f"time {stretch.since:.4g} to {now:.4g}: {size:,} states")
                progress.update(now - stretch.since)
                _require_sound(schedule, latest, now)
                window = _trimmed(window, crossed, stretch, good, _DROPPED * allowed[good - 1])
                dropped = latest.field.integrals().sum() - window.field.integrals().sum()
                latest = dataclasses.replace(latest, lost=latest.lost + max(dropped, 0.0))
            stalled, cramped = 0 if good else stalled + 1, False
            span = _next_span(span, stretch, good, stalled, crossed.leaks, allowed[-1])
            if good < len(allowed):
                if size > suspect:
                    _require_bounded(problem, schedule, crossed, now)
                    suspect = 4 * size
                with stage("placement"):
                    window = window.grown(crossed, stretch, _AIM * allowed[0])
                cramped = not good and len(window.field.states) == size


def _first_span(schedule: Schedule, field: CountField, now: float) -> float:
    """That at the start, and after a rate has jumped, when earlier spans are no guide."""
    points, just_after = _points(field.states.counts, field.integrals()), now * (1 + _SHORTEST)
    rates = np.nan_to_num(schedule.system.propensities(points, just_after), posinf=0.0)
    total = float(rates.sum(axis=1).mean())
    return _FIRST_EVENTS / total if total * schedule.end > _FIRST_EVENTS else schedule.end


def _stretch(schedule: Schedule, wanted: np.ndarray, now: float, span: float, size: int) -> Stretch:
    """The next one for so many states, which ends early where a rate jumps."""
    jumps, due = schedule.discontinuities, wanted[wanted > now]
    last = due[: max(int(_MOST_VALUES / size), 1)][-1]
    until = min(now + max(span, _SHORTEST * now), last, *jumps[jumps > now][:1])
    checks = np.linspace(now, until, _CHECKS + 1)
    times = np.union1d(checks[checks > now], due[due <= until])
    steady = not schedule.system.depends_on_time or is_steady(schedule.system, now, until)
    return Stretch(now, times, steady, schedule.breakpoints)


def _allowed(tol: float, size: int, count: int, stretch: Stretch, end: float) -> np.ndarray:
    """What a window of so many states may leak by each of its times (k,).

    Half goes by time, and half by the windows' count, in shares that add up to 1 however many.
    """
    fineness = max((size / _DEAR) ** 2, _FINEST if stretch.steady else _FINEST_VARYING)
    whole = min(_LEAKS * tol, max(_LEAKS * tol * fineness, _NEGLIGIBLE))
    share = _EARLY / ((count + _EARLY - 1) * (count + _EARLY))
    return np.maximum(whole * (share + (stretch.times - stretch.since) / end) / 2, _ROUNDING)


def _reached(
    before: Reached, window: LatticeWindow, crossed: Crossing, k: int, count: int, cramped: bool
) -> Reached:
    """The distribution at one of a window's times, given that at its beginning."""
    change = crossed.inside[k].sum() + crossed.sunk[k].sum() - window.field.integrals().sum()
    field = window.holding(crossed.inside[k]).field
    counts, masses = field.states.counts, field.integrals()
    mean = masses @ counts / max(masses.sum(), 1e-300)
    passed = np.maximum(crossed.sunk[k], 0.0) @ (crossed.sinks - mean) ** 2
    return Reached(
        field,
        before.lost + float(crossed.leaks[k]),
        before.unsure + passed / (masses @ (counts - mean) ** 2 + 1),
        before.stepping + crossed.error,
        before.defect + abs(float(change)),
        count,
        before.cramped or cramped,
    )


def _trimmed(
    window: LatticeWindow, crossed: Crossing, stretch: Stretch, good: int, loss: float
) -> LatticeWindow:
    """The window at the last good time, without the states that it has left behind."""
    later = crossed.inside[good - 1 :]
    if good == len(stretch.times):  # nothing shows the way ahead but where the probability rises
        before = crossed.inside[-2] if good > 1 else window.field.integrals()
        later = np.vstack([later, later[0] > np.abs(before)])
    visits = crossed.leaving * stretch.span
    with stage("placement"):
        return window.holding(crossed.inside[good - 1]).trimmed(later, visits, loss)


def _next_span(
    span: float, stretch: Stretch, good: int, stalled: int, leaks: np.ndarray, allowed: float
) -> float:
    """That after a stretch with so many good times, and so many in a row with none."""
    if good == len(stretch.times):
        return max(span, stretch.span * (_FAR_LONGER if leaks[-1] < _SLIGHT * allowed else _LONGER))
    if good:
        return max(_LONGER * (stretch.times[good - 1] - stretch.since), stretch.span / _LONGER)
    if stalled > 1 and leaks[0] > _RUINED:  # as when a rate rises after a long rest
        return (stretch.times[0] - stretch.since) / _SHORTER
    return stretch.span / (_SHORTER if stalled % 2 == 0 else 1.0)


def _points(counts: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Some of the states (n, d), at equal steps of their probabilities (n,)."""
    heights = np.cumsum(np.maximum(masses, 0.0))
    levels = (np.arange(_POINTS) + 0.5) / _POINTS * heights[-1]
    return counts[np.searchsorted(heights, levels)].astype(float)


def _require_sound(schedule: Schedule, reached: Reached, now: float) -> None:
    """Refuse laws that make no sense where the probability lies, and a lattice that has lost it."""
    field = reached.field
    if not reached.defect < _RUINED:
        raise too_long(schedule.end)
    if reached.lost > _RUINED:
        raise MeshTooLargeError(
            f"By time {now:g} the distribution has outgrown {len(field.states):,} states, and more "
            "do not fit in memory. Ask for earlier times, leave abundant species out of "
            "discrete=, or raise Settings.memory."
        )
    check_laws(schedule.system, _points(field.states.counts, field.integrals()), now)


def _require_bounded(problem: Problem, schedule: Schedule, crossed: Crossing, now: float) -> None:
    """Let runs from the sinks refuse an explosion, which no lattice would catch up with."""
    starts = thinned(_points(crossed.sinks, crossed.sunk[-1]), _SCOUTS)
    system = starting_at(schedule.system, now)
    with stage("sampling"):
        runs = Runs(system, starts, "langevin", problem.seed, problem.comm, "stay")
        runs.attempt(np.linspace(0, schedule.end - now, _CHECKS + 1)[1:], _SCOUT_STEPS)
