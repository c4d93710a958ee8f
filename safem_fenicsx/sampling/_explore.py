"""Sampling with the starts, the times and the sampler chosen from the system itself.

Pilot runs set the pace. The runs proper then double in length until the region that they cover
stops growing.
"""

import math
from dataclasses import replace
from functools import partial

from mpi4py import MPI

import numpy as np

from safem_fenicsx._arrays import thinned
from safem_fenicsx._errors import SafemError, warn
from safem_fenicsx._parallel import communicator, on_root
from safem_fenicsx.kernels import propensities
from safem_fenicsx.meanfield import PhasePortrait, has_switch, noise_units
from safem_fenicsx.model import System, describe
from safem_fenicsx.sampling import _refusals
from safem_fenicsx.sampling._checks import require_memory, sample_count
from safem_fenicsx.sampling._pilot import Pace, find_pace, sampler_for
from safem_fenicsx.sampling._run_plan import DENSEST, INTERVAL, RunPlan, plan_runs
from safem_fenicsx.sampling._runs import OnAbsorption, Runs
from safem_fenicsx.sampling._samples import Samples

_BURN_IN = 12  # intervals
_SHORTEST_RUN = 100  # intervals, whatever the budget
_LONGEST = 4  # times the planned length, to which runs double
_WIDENING, _WIDENING_NOISE = 1.25, 0.3  # a factor, plus noise units, that count as growth
_MIXED = 25  # relaxation times that a run must last to have covered its well
_MOST_EXTENSIONS = 6  # each makes the runs at least four times as long
_UNEVEN = 4  # mean square speed over squared mean speed; under 2 in a Gaussian well
_SPEED_POINTS = 20_000
_DENSEST_PARTITIONED = 4  # the denser its samples, the more events that sampler fires one by one
_HOPELESS = 1e7  # times the budget, which takes a fraction of a second


def explore(
    system: System,
    portrait: PhasePortrait,
    *,
    starts: np.ndarray | None = None,
    T: float | None = None,
    Q: float | None = None,
    B: float | None = None,
    sampler: str | None = None,
    seed: int = 0,
    comm: MPI.Intracomm | None = None,
    survive: bool = False,
) -> Samples:
    """Sample around every well, choosing whatever is None. Collective.

    Args:
        system: What to simulate.
        portrait: Its ``phase_portrait``.
        starts: (S, d) checked whole states, one for each run. By default ``portrait.starts``, those
            on attractors several times over unless T is given.
        T: The length of each run after the burn-in.
        Q: Samples per unit of time.
        B: The length of the burn-in.
        sampler: "gillespie", "tau", "partitioned" or "langevin".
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
    given = portrait.starts.astype(float) if starts is None and T is not None else starts
    plan = on_root(comm, lambda: plan_runs(system, portrait, given))
    mode: OnAbsorption = "restart" if survive else "refuse"
    runs = partial(Runs, system, plan.starts, seed=seed, comm=comm, on_absorption=mode)
    if T is not None:
        if Q is None or B is None:
            interval = find_pace(system, plan, sampler, seed, comm, mode).interval
            B = plan.approach + _BURN_IN * interval if B is None else B
            fewest, most = plan.length // _LONGEST + 1, _LONGEST * plan.length
            Q = Q or int(np.clip(T / interval, fewest, most)) / T
        return runs(sampler or sampler_for(system, plan, B + T, comm)).sample(T, Q, B)

    for _ in range(_MOST_EXTENSIONS):
        pace = find_pace(system, plan, sampler, seed, comm, mode)
        samples = _cover(runs(pace.sampler), plan, pace, Q, B)
        if Q is None and plan.oversampling == 1 and _has_spikes(system, samples):
            plan = replace(plan, oversampling=DENSEST)
            samples = _cover(runs(pace.sampler), plan, pace, Q, B)
        # Slow switching between wells is no concern of the runs; slow spreading of one well is.
        too_short = samples.T < _MIXED * samples.relaxation_time < math.inf
        if not too_short or pace.cut_short or len(portrait.living) > 1 or Q is not None:
            return samples
        longer = max(INTERVAL * samples.relaxation_time, _LONGEST * pace.interval)
        plan = replace(plan, interval=longer)
    raise _refusals.wandering(
        system, samples.points.reshape(len(plan.starts), -1, system.dimension)
    )


def _cover(runs: Runs, plan: RunPlan, pace: Pace, Q: float | None, B: float | None) -> Samples:
    """Burn in, then sample until the region stops growing."""
    for span, remedy in ((2 / Q if Q else 0, "Raise Q"), (B or 0, "Lower B")):
        if span > _HOPELESS * pace.affordable:
            raise SafemError(
                f"Runs over a time of {span:.3g} would take days or longer, and samples are "
                f"independent after about {pace.interval:.3g}. {remedy}, or leave it unset."
            )
    B = plan.approach + _BURN_IN * pace.interval if B is None else B
    # Where work is short, sample more densely: the points still fill in the region.
    duration = min(plan.length * pace.interval, max(pace.affordable, _SHORTEST_RUN * pace.interval))
    densest = _DENSEST_PARTITIONED if runs.sampler == "partitioned" else DENSEST
    Q = min(plan.oversampling, densest) * plan.length / duration if Q is None else Q
    length = max(2, round(duration * Q))
    require_memory(float(_LONGEST * length * len(plan.starts)), plan.starts.shape[1], "Lower Q")
    runs.burn_in(B, pace.interval)
    series = runs.advance(B + np.arange(1, length + 1) / Q)
    while (n := series.shape[1]) < _LONGEST * length and _still_growing(plan, series):
        series = np.concatenate([series, runs.advance(B + np.arange(n + 1, 2 * n + 1) / Q)], axis=1)
    return runs.record(series, series.shape[1] / Q, Q, B)


def _still_growing(plan: RunPlan, series: np.ndarray) -> bool:
    """Whether the later half of the samples has widened the region around some attractor."""
    for points in map(noise_units, plan.by_attractor(series)):
        earlier = np.ptp(points[:, : points.shape[1] // 2], axis=(0, 1))
        if (np.ptp(points, axis=(0, 1)) > _WIDENING * earlier + _WIDENING_NOISE).any():
            return True
    return False


def _has_spikes(system: System, samples: Samples) -> bool:
    """Whether a few samples hold most of the speed, as when noise sets off fast excursions."""
    if system.dimension == 1 or has_switch(system):  # a promoter's flips need no denser samples
        return False
    points = thinned(samples.points, _SPEED_POINTS)
    drift = np.nan_to_num(propensities(system, points) @ system.jumps)
    speeds = np.linalg.norm(drift / noise_units(points), axis=1)
    return bool(speeds.any() and np.mean(np.square(speeds / speeds.mean())) > _UNEVEN)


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
