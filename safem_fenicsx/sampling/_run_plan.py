"""Where runs start, and first guesses at their times, from the phase portrait."""

import math
from dataclasses import dataclass

import numpy as np

from safem_fenicsx._arrays import thinned
from safem_fenicsx.meanfield import (
    AT_REST,
    Attractor,
    PhasePortrait,
    askew,
    follow,
    has_switch,
    inward,
    jacobian,
    lost_species,
    noise_units,
    whole_states,
)
from safem_fenicsx.model import System
from safem_fenicsx.sampling._costs import suits_partition

SAMPLES_PER_WELL = 4000
INTERVAL = 0.5  # between samples, in relaxation times
DENSEST = 64  # times as many samples, to close the gaps along a spike
LONGEST_APPROACH = 20  # relaxation times, in which an exponential approach has come from anywhere
SCOUT = -1  # the group of runs from unstable states, which cover no attractor

_RUNS_PER_WELL = 8
_FEWEST_SAMPLES = 16  # in a run, however many runs there are
_EVENTS_PER_SAMPLE = 400  # the budget of work: a well's runs take about 50 ms
_CYCLE_ALLOWANCE = 4  # times that budget, since a cycle has far more ground to cover
# About a fifth of a period decorrelates a cycle; an irrational share spreads samples round it.
_CYCLE_RELAXATION = (3 - math.sqrt(5)) / 4
_WIDEST_GAP = 0.15  # between samples along a cycle, in noise units
_NEUTRAL = 1e-13  # of the fastest rate of relaxation: a slower one is rounding
_PATH_STEPS = 600  # of the mean field, from a start to an attractor
_EXTINCTION_STEPS = 2000
_MOST_FOLLOWED = 64  # starts whose approach is timed
_ORBIT_POINTS = 200
# A path has arrived within half a standard deviation, plus a share of a cycle's width that allows
# for the gaps between its points.
_ARRIVED, _ORBIT_GAP = 0.5, 0.02


@dataclass(frozen=True, eq=False)
class RunPlan:
    """Who runs from where, and for how much work.

    Attributes:
        starts: (S, d).
        groups: (S,) the same number for runs that cover the same attractor, or ``SCOUT``.
        length: The samples wanted from each run.
        budget: For all of them, in Gillespie events.
        interval: A first guess at the time between samples.
        approach: The time that the slowest start needs to reach an attractor.
        oversampling: How many times more samples the fastest stretch of a cycle needs.
        typical: (k, d) states at which to predict the costs.
        cheapest: The sampler to use if neither Gillespie's nor leaping is affordable.
    """

    starts: np.ndarray
    groups: np.ndarray
    length: int
    budget: float
    interval: float
    approach: float
    oversampling: int
    typical: np.ndarray
    cheapest: str

    def by_attractor(self, series: np.ndarray) -> list[np.ndarray]:
        """Runs (S, n, d), split by the attractor that they cover."""
        return [series[self.groups == group] for group in set(self.groups) - {SCOUT}]


def plan_runs(system: System, portrait: PhasePortrait, given: np.ndarray | None) -> RunPlan:
    """One run from each of the ``given`` starts, or else several from each attractor."""
    switched = has_switch(system) and not portrait.absorbing
    living = portrait.living
    if given is not None:
        gaps = noise_units(given)[:, None] - noise_units(portrait.wells)
        starts, groups = given, np.argmin(np.linalg.norm(gaps, axis=2), axis=1)
    elif living:
        starts, groups = _on_attractors(system, portrait)
    else:
        starts = np.tile(_last_alive(system), (_RUNS_PER_WELL, 1))
        groups = np.zeros(_RUNS_PER_WELL, dtype=int)

    times = [a.period * _CYCLE_RELAXATION or _linear_time(system, a.well) for a in living]
    relaxation = max(times or [_linear_time(system, starts[0])])
    weight = sum(_CYCLE_ALLOWANCE if a.period else 1 for a in living) or 1
    wells, covering = max(len(living), 1), max(np.count_nonzero(groups != SCOUT), 1)
    away = starts[groups == SCOUT] if given is None else np.unique(given, axis=0)[:_MOST_FOLLOWED]
    means = np.vstack([_relaxed(system, a).spread(_RUNS_PER_WELL) for a in living] or [starts])
    # A species that is averaged cannot die out, and a cycle only passes through few molecules.
    lasting = switched or not (portrait.absorbing or portrait.cycles)
    return RunPlan(
        starts=starts,
        groups=groups,
        length=max(SAMPLES_PER_WELL * wells // covering, _FEWEST_SAMPLES),
        budget=_EVENTS_PER_SAMPLE * SAMPLES_PER_WELL * weight / math.sqrt(wells),
        interval=INTERVAL * relaxation,
        approach=max((_approach(system, portrait, x, relaxation) for x in away), default=0.0),
        oversampling=max((_oversampling(a) for a in living if a.period), default=1),
        # A whole start has its promoter on or off, and so only some of the rates.
        typical=np.unique(means if switched else starts, axis=0),
        cheapest="partitioned" if lasting and suits_partition(system, means) else "langevin",
    )


def _relaxed(system: System, attractor: Attractor) -> Attractor:
    """Where the drift alone leads from a point, which div D may have pinned to a wall."""
    if attractor.period:
        return attractor
    path = follow(system, attractor.well, _PATH_STEPS, drift_only=True)
    return Attractor(path.points[-1:], attractor.times) if path.outcome == AT_REST else attractor


def _on_attractors(system: System, portrait: PhasePortrait) -> tuple[np.ndarray, np.ndarray]:
    """Starts spread over each attractor, then up to a quarter as many scouts; and their groups."""
    spread = np.vstack([attractor.spread(_RUNS_PER_WELL) for attractor in portrait.living])
    starts = whole_states(system, spread)
    groups = np.repeat(np.arange(len(portrait.living)), _RUNS_PER_WELL)
    alive = np.array([not lost for lost in lost_species(system, starts)])
    starts = np.where(alive[:, None], starts, starts[groups * _RUNS_PER_WELL])
    if portrait.unbounded:
        return starts, groups
    # Runs from unstable states would find an attractor that the portrait has missed.
    scouts = whole_states(system, portrait.steady_states[~portrait.stable])
    usable = (scouts[:, None] == portrait.starts).all(axis=2).any(axis=1)
    scouts = scouts[usable][: len(starts) // 4]
    return np.vstack([starts, scouts]), np.append(groups, np.full(len(scouts), SCOUT))


def _oversampling(cycle: Attractor) -> int:
    """A spike holds little probability, but all of the flux, so the mesh must not break there."""
    steps = np.linalg.norm(np.diff(noise_units(cycle.points), axis=0), axis=1)
    speed = (steps / np.maximum(np.diff(cycle.times), np.finfo(float).tiny ** 0.5)).max()
    return int(np.clip(speed * cycle.period / SAMPLES_PER_WELL / _WIDEST_GAP, 1, DENSEST))


def _linear_time(system: System, point: np.ndarray) -> float:
    """The drift's slowest relaxation time at a point; failing that, the wait for an event."""
    rates = np.abs(np.linalg.eigvals(jacobian(system, point, drift_only=True)))
    rates = rates[rates > _NEUTRAL * rates.max()]
    if len(rates):
        return 1 / float(rates.min())
    total = float(np.nan_to_num(system.propensities(point[None]), posinf=0.0).sum())
    return 1 / total if total else 1.0


def _last_alive(system: System) -> np.ndarray:
    """The initial state or, if the drift leads from it to extinction, a state shortly before."""
    path = follow(system, system.initial, _EXTINCTION_STEPS, drift_only=True)
    states = whole_states(system, path.points)
    lost = [bool(names) for names in lost_species(system, states)]
    return states[max(lost.index(True) - 1, 0) if any(lost) else 0]


def _approach(
    system: System, portrait: PhasePortrait, start: np.ndarray, relaxation: float
) -> float:
    """How long the mean field takes from half a standard deviation off a start to an attractor."""
    offset = 0.5 * np.sqrt(start)
    time = _arrival(system, portrait, start + offset, relaxation)
    if time <= LONGEST_APPROACH * relaxation:
        return time
    # On a line of symmetry it rests at a saddle until rounding frees it. Noise would not wait.
    return min(time, _arrival(system, portrait, start + offset * askew(len(start)), relaxation))


def _arrival(
    system: System, portrait: PhasePortrait, point: np.ndarray, relaxation: float
) -> float:
    """When the mean field from a point (d,) reaches an attractor."""
    orbits = [noise_units(thinned(cycle, _ORBIT_POINTS)) for cycle in portrait.cycles]
    targets = np.vstack([noise_units(portrait.wells), *orbits])
    width = max((np.ptp(orbit, axis=0).max() for orbit in orbits), default=0)
    path = follow(system, inward(system, point, 0.01), _PATH_STEPS)
    distances = np.linalg.norm(noise_units(path.points)[:, None] - targets, axis=2)
    arrived = distances.min(axis=1) < _ARRIVED + _ORBIT_GAP * width
    if not arrived.any():
        return LONGEST_APPROACH * relaxation
    first = int(np.argmax(arrived))
    # The last step may be far longer than the approach, which is exponential by then.
    latest = path.times[max(first - 1, 0)] + LONGEST_APPROACH * relaxation
    return float(min(path.times[first], latest))
