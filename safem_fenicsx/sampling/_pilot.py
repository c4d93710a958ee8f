"""Sampling with the starts, the times and the sampler chosen from the system itself.

Short pilot runs find the interval at which samples are roughly independent, and what they cost.
The runs proper then double in length until the region that they cover stops growing.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

from mpi4py import MPI

import numpy as np

from safem_fenicsx._errors import SafemError, warn
from safem_fenicsx._parallel import communicator, on_root
from safem_fenicsx.kernels import kinetics_of
from safem_fenicsx.meanfield import (
    Attractor,
    PhasePortrait,
    follow,
    inward,
    jacobian,
    lost_species,
    noise_units,
    whole_states,
)
from safem_fenicsx.model import System, describe
from safem_fenicsx.sampling import _refusals
from safem_fenicsx.sampling._checks import require_memory, sample_count
from safem_fenicsx.sampling._costs import choose_sampler, step_cost
from safem_fenicsx.sampling._runs import OnAbsorption, Runs, burn_in_times
from safem_fenicsx.sampling._samples import Samples
from safem_fenicsx.sampling._statistics import relaxation_lag

_RUNS_PER_WELL = 8
_PILOT_SAMPLES = 48
_MOST_PILOTS = 14  # enough to change the interval by a factor of 1e17
_MOST_EXTENSIONS = 6
_INTERVAL = 0.5  # between samples, in relaxation times
_BURN_IN = 12  # intervals
_EVENTS_PER_SAMPLE = 600  # the budget of work
_CYCLE_ALLOWANCE = 4  # times that budget, since a cycle has far more ground to cover
_WIDEST_GAP = 0.15  # between samples along a cycle, in noise units
_DENSEST = 64  # times as many samples, to close such gaps
_UNEVEN = 4  # mean square speed over squared mean speed; under 2 in a Gaussian well
_PATIENCE = 100  # times that budget, for a sampler that the caller insists on
_HOPELESS = 1e7  # times that budget, which takes a fraction of a second


@dataclass(frozen=True, eq=False)
class _Plan:
    """Who runs from where, and for how much work.

    Attributes:
        starts: (S, d).
        groups: (S,) the same number for runs that cover the same attractor.
        length: The samples wanted from each run.
        budget: For all of them, in Gillespie events.
        interval: A first guess at the time between samples.
        approach: The time that the slowest start needs to reach an attractor.
        oversampling: How many times more samples the fastest stretch of a cycle needs.
    """

    starts: np.ndarray
    groups: np.ndarray
    length: int
    budget: float
    interval: float
    approach: float
    oversampling: int


@dataclass(frozen=True)
class _Pace:
    """What the pilot runs found.

    Attributes:
        sampler: The one to use.
        interval: Between roughly independent samples.
        affordable: The length of runs that the budget pays for.
        cut_short: Whether the interval is shorter than it should be, for want of work.
    """

    sampler: str
    interval: float
    affordable: float
    cut_short: bool


def explore(
    system: System,
    portrait: PhasePortrait,
    *,
    starts: np.ndarray | None = None,
    T: float | None = None,
    Q: float | None = None,
    B: float | None = None,
    sampler: str | None = None,
    count: int = 4000,
    seed: int = 0,
    comm: MPI.Intracomm | None = None,
    survive: bool = False,
) -> Samples:
    """Sample around every well, choosing whatever is None. Collective.

    Args:
        system: What to simulate.
        portrait: Its ``phase_portrait``.
        starts: (S, d) whole states, one for each run. By default ``portrait.starts``, those on
            attractors several times over unless T is given.
        T: The length of each run after the burn-in.
        Q: Samples per unit of time.
        B: The length of the burn-in.
        sampler: "gillespie", "tau" or "langevin".
        count: The samples to aim at for each well. With Q unset, at most five times as many
            are returned, unless the fast stretch of a cycle needs more.
        seed: The same seed gives the same samples on any number of ranks.
        comm: The ranks that share the runs.
        survive: Restart an absorbed run from one of its earlier states, and refuse nothing for
            extinction. The samples then approach the quasi-stationary law.

    Raises:
        ExtinctionError: An attractor is absorbing, or a run was absorbed.
        UnboundedGrowthError: The mean field or a run escapes to infinity.
    """
    if T is not None and Q is not None:
        sample_count(system, 1, T, Q)
    comm = communicator(comm)
    _refuse_hopeless(system, portrait, survive)
    plan = on_root(comm, lambda: _plan(system, portrait, starts, T, count))
    mode: OnAbsorption = "restart" if survive else "refuse"
    if T is not None:
        if Q is None or B is None:
            interval = _pilot(system, plan, sampler, seed, comm, mode).interval
            B = plan.approach + _BURN_IN * interval if B is None else B
            Q = Q or int(np.clip(T / interval, plan.length // 4 + 1, 4 * plan.length)) / T
        duration = (B + T) * len(plan.starts)
        chosen = sampler or on_root(comm, partial(_choose, system, plan, duration))
        return Runs(system, plan.starts, chosen, seed, comm, mode).sample(T, Q, B)

    for _ in range(_MOST_EXTENSIONS):
        pace = _pilot(system, plan, sampler, seed, comm, mode)
        runs = Runs(system, plan.starts, pace.sampler, seed, comm, mode)
        samples = _cover(runs, plan, pace, Q, B)
        if Q is None and plan.oversampling == 1 and _has_spikes(system, samples):
            plan = replace(plan, oversampling=_DENSEST)
            samples = _cover(
                Runs(system, plan.starts, pace.sampler, seed, comm, mode), plan, pace, Q, B
            )
        # Slow switching between wells is no concern of the runs; slow spreading of one well is.
        too_short = samples.T < 25 * samples.relaxation_time < math.inf
        if not too_short or pace.cut_short or len(portrait.living) > 1 or Q is not None:
            return samples
        plan = replace(plan, interval=max(_INTERVAL * samples.relaxation_time, 4 * pace.interval))
    raise _wandering(system, samples.points.reshape(len(plan.starts), -1, system.dimension))


def _cover(runs: Runs, plan: _Plan, pace: _Pace, Q: float | None, B: float | None) -> Samples:
    """Burn in, then sample until the region stops growing."""
    for span, remedy in ((2 / Q if Q else 0, "Raise Q"), (B or 0, "Lower B")):
        if span > _HOPELESS * pace.affordable:
            raise SafemError(
                f"Runs over a time of {span:.3g} would take days or longer, and samples are "
                f"independent after about {pace.interval:.3g}. {remedy}, or leave it unset."
            )
    B = plan.approach + _BURN_IN * pace.interval if B is None else B
    # Where work is short, sample more densely: the points still fill in the region.
    duration = min(plan.length * pace.interval, max(pace.affordable, 100 * pace.interval))
    Q = plan.oversampling * plan.length / duration if Q is None else Q
    length = max(2, round(duration * Q))
    require_memory(4.0 * length * len(plan.starts), plan.starts.shape[1], "Lower Q")
    runs.burn_in(B, pace.interval)
    series = np.empty((len(plan.starts), 0, plan.starts.shape[1]))
    for total in (length, 2 * length, 4 * length):
        more = runs.advance(B + np.arange(series.shape[1] + 1, total + 1) / Q)
        series = np.concatenate([series, more], axis=1)
        if not _still_growing(series, plan.groups):
            break
    return runs.record(series, total / Q, Q, B)


def _refuse_hopeless(system: System, portrait: PhasePortrait, survive: bool) -> None:
    if portrait.unbounded and (portrait.escapes or not (portrait.living or portrait.doomed)):
        if portrait.beyond is not None:
            raise _refusals.too_many(system, portrait.beyond)
        raise _refusals.unbounded(portrait.unbounded, "the mean field escapes to infinity")
    if portrait.doomed and not survive:
        raise _refusals.extinction(portrait.doomed, "the mean field leads to an absorbing state")
    if portrait.unbounded:
        how = "without bound" if portrait.beyond is None else f"to {portrait.beyond.max():.3g}"
        warn(
            f"From some states {', '.join(portrait.unbounded)} grows {how}, though not "
            f"from {describe(system, system.initial)}. The result describes the time "
            "before such an escape. An upper wall, set with walls=, rules one out."
        )


def _plan(
    system: System, portrait: PhasePortrait, given: np.ndarray | None, T: float | None, count: int
) -> _Plan:
    living = portrait.living
    if given is None and T is not None:
        given = portrait.starts.astype(float)
    if given is not None:
        gaps = noise_units(given)[:, None] - noise_units(portrait.wells)
        starts, groups = given, np.argmin(np.linalg.norm(gaps, axis=2), axis=1)
    elif living:
        on_attractors = whole_states(system, np.vstack([a.spread(_RUNS_PER_WELL) for a in living]))
        alive = np.array([not lost for lost in lost_species(system, on_attractors)])
        groups = np.repeat(np.arange(len(living)), _RUNS_PER_WELL)
        starts = np.where(alive[:, None], on_attractors, on_attractors[groups * _RUNS_PER_WELL])
        # Runs from unstable states would find an attractor that the survey has missed.
        unstable = whole_states(system, portrait.steady_states[~portrait.stable])
        unstable = unstable[(unstable[:, None] == portrait.starts).all(axis=2).any(axis=1)]
        if not portrait.unbounded:
            starts = np.vstack([starts, unstable[: len(starts) // 4]])
        groups = np.append(groups, np.full(len(starts) - len(groups), -1))
    else:
        starts = np.tile(_last_alive(system), (_RUNS_PER_WELL, 1))
        groups = np.zeros(_RUNS_PER_WELL, dtype=int)

    # A fifth of a period decorrelates a cycle; the irrational factor spreads samples round it.
    times = [a.period * (3 - 5**0.5) / 4 or _linear_time(system, a.well) for a in living]
    relaxation = max(times or [_linear_time(system, starts[0])])
    weight = sum(_CYCLE_ALLOWANCE if a.period else 1 for a in living) or 1
    wells = max(len(living), 1)
    away = starts[groups == -1] if given is None else np.unique(given, axis=0)[:64]
    return _Plan(
        starts=starts,
        groups=groups,
        length=max(count * wells // max(np.count_nonzero(groups >= 0), 1), 16),
        budget=_EVENTS_PER_SAMPLE * count * weight / math.sqrt(wells),
        interval=_INTERVAL * relaxation,
        approach=max((_approach(system, portrait, x, relaxation) for x in away), default=0.0),
        oversampling=max((_oversampling(a, count) for a in living if a.period), default=1),
    )


def _oversampling(cycle: Attractor, count: int) -> int:
    """A spike holds little probability, but all of the flux, so the mesh must not break there."""
    steps = np.linalg.norm(np.diff(noise_units(cycle.points), axis=0), axis=1)
    gap = (steps / np.maximum(np.diff(cycle.times), 1e-300)).max() * cycle.period / count
    return int(np.clip(gap / _WIDEST_GAP, 1, _DENSEST))


def _has_spikes(system: System, samples: Samples) -> bool:
    """Whether a few samples hold most of the speed, as when noise sets off fast excursions."""
    points = samples.points[:: 1 + len(samples) // 20_000]
    speeds = np.linalg.norm(np.nan_to_num(system.drift(points)) / noise_units(points), axis=1)
    unevenness = np.mean(np.square(speeds / max(speeds.mean(), 1e-300)))
    return bool(unevenness > _UNEVEN and system.dimension > 1)


def _linear_time(system: System, point: np.ndarray) -> float:
    """The drift's slowest relaxation time at a point; failing that, the wait for an event."""
    rates = np.abs(np.linalg.eigvals(jacobian(system, point, drift_only=True)))
    rates = rates[rates > 1e-13 * rates.max()]
    total = float(np.nan_to_num(system.propensities(point[None]), posinf=0.0).sum())
    return 1 / float(rates.min()) if len(rates) else 1 / total if total else 1.0


def _last_alive(system: System) -> np.ndarray:
    """The initial state or, if the drift leads from it to extinction, a state shortly before."""
    way = follow(system, system.initial, 2000, drift_only=True).points
    states = whole_states(system, way)
    lost = [bool(names) for names in lost_species(system, states)]
    return states[max(lost.index(True) - 1, 0) if any(lost) else 0]


def _approach(system: System, portrait: PhasePortrait, start: np.ndarray, scale: float) -> float:
    """How long the mean field takes from one standard deviation off ``start`` to an attractor."""
    orbits = [noise_units(cycle[:: len(cycle) // 200 + 1]) for cycle in portrait.cycles]
    targets = np.vstack([noise_units(portrait.wells), *orbits])
    close = 0.5 + 0.02 * max((np.ptp(orbit, axis=0).max() for orbit in orbits), default=0)
    path = follow(system, inward(system, start + 0.5 * np.sqrt(start), 0.01), 600)
    distances = np.linalg.norm(noise_units(path.points)[:, None] - targets, axis=2)
    arrived = distances.min(axis=1) < close
    if not arrived.any():
        return 20 * scale
    first = int(np.argmax(arrived))
    # The last step may be far longer than the approach, which is exponential by then.
    return min(float(path.times[first]), float(path.times[max(first - 1, 0)]) + 20 * scale)


def _choose(system: System, plan: _Plan, duration: float) -> str:
    points = np.unique(plan.starts, axis=0)
    points = points[:: len(points) // 32 + 1]
    return choose_sampler(system, points, duration, plan.budget)


def _pilot(
    system: System,
    plan: _Plan,
    sampler: str | None,
    seed: int,
    comm: MPI.Intracomm,
    mode: OnAbsorption,
) -> _Pace:
    """Adjust the interval until short runs show samples that are neither alike nor wasted."""
    interval, approach = plan.interval, plan.approach
    budget = plan.budget * (_PATIENCE if sampler else 1)
    shortest, longest = 0.0, math.inf  # intervals known to be too short, and too long
    fallback, over_budget = None, False
    for attempt in range(1, _MOST_PILOTS + 1):
        duration = interval * plan.length * len(plan.starts)
        chosen = sampler or fallback or on_root(comm, partial(_choose, system, plan, duration))
        runs = Runs(system, plan.starts, chosen, seed + attempt, comm, mode)
        begin = approach + 4 * interval
        times = begin + interval * np.arange(1, _PILOT_SAMPLES + 1)
        limit = (
            (0.5 if sampler else 8)
            * budget
            / step_cost(kinetics_of(system), chosen)
            / len(plan.starts)
        )
        states = runs.attempt(np.append(burn_in_times(begin, interval), times), max(limit, 5e4))
        if states is None:
            if sampler:
                raise SafemError(
                    f"The {sampler} sampler needs over {limit:.2g} steps in each run to cover a "
                    f"time of {times[-1]:.3g}, a few relaxation times. Leave the sampler unset, or "
                    "give T, Q and B to run it regardless."
                )
            fallback = None if chosen == "langevin" else "langevin"
            if chosen == "langevin":
                longest, over_budget = interval, True
                interval = max(interval / 1000, math.sqrt(shortest * longest))
                approach = min(approach, 20 * interval)
            continue
        series = states[:, -_PILOT_SAMPLES:]
        lag = max(relaxation_lag(series[plan.groups == g]) for g in set(plan.groups) - {-1})
        if lag == math.inf and mode == "restart":  # absorbed in every interval
            lag = 0.0
        # So short a series shows a lag of about 5 at most, however long the true one is.
        too_short, too_long = lag > 3.5, lag < 0.6
        shortest, longest = interval if too_short else shortest, interval if too_long else longest
        motionless = lag == math.inf and attempt > 6
        if not (too_short or too_long) or longest < 5 * shortest or motionless:
            break
        if attempt < _MOST_PILOTS:
            guess = interval * (3 if too_short else 1 / 3) ** min(attempt, 3)
            interval = guess if shortest < guess < longest else math.sqrt(shortest * longest)
    else:
        if states is None:
            raise SafemError("No sampler makes headway on this network. Give samples of your own.")
        if too_short and not over_budget:
            raise _wandering(system, series)
    cut_short = over_budget and too_short
    if cut_short:
        warn(
            "The network is too stiff for the runs to reach its relaxation time, so the samples "
            "may cover too small a region. Give a longer T, or samples of your own."
        )
    cost = max(runs.events, 1) * step_cost(kinetics_of(system), chosen) / times[-1]
    return _Pace(chosen, interval, budget / cost, cut_short)


def _wandering(system: System, series: np.ndarray) -> SafemError:
    """The refusal for runs (S, n, d) that never forget their past, however long they are."""
    lags = np.array([relaxation_lag(series[..., [i]]) for i in range(system.dimension)])
    lags[~np.isfinite(lags)] = 0
    names = [system.coordinates[i] for i in np.flatnonzero(lags >= lags.max() / 2)]
    return _refusals.unbounded(names, "the longer the runs, the further they wander")


def _still_growing(series: np.ndarray, groups: np.ndarray) -> bool:
    """Whether the later half of the samples has widened the region around some attractor."""
    for group in set(groups) - {-1}:
        points = noise_units(series[groups == group])
        earlier = np.ptp(points[:, : points.shape[1] // 2], axis=(0, 1))
        if (np.ptp(points, axis=(0, 1)) > 1.25 * earlier + 0.3).any():
            return True
    return False
