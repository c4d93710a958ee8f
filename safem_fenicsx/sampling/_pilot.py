"""Pilot runs: the interval at which samples are roughly independent, and what they cost."""

import math
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from safem_fenicsx._arrays import thinned
from safem_fenicsx._errors import SafemError, warn
from safem_fenicsx._parallel import on_root
from safem_fenicsx.kernels import kinetics_of
from safem_fenicsx.meanfield import has_switch
from safem_fenicsx.model import System
from safem_fenicsx.sampling import _refusals
from safem_fenicsx.sampling._costs import choose_sampler, step_cost
from safem_fenicsx.sampling._run_plan import LONGEST_APPROACH, RunPlan
from safem_fenicsx.sampling._runs import OnAbsorption, Runs, burn_in_times
from safem_fenicsx.sampling._statistics import relaxation_lag

_SAMPLES, _BURN_IN = 48, 4  # intervals in a pilot run
# Lags, in samples. So short a series shows about 5 at most, however long the true one is.
_TOO_ALIKE, _WASTED = 3.5, 0.6
_STRIDE = 3  # the factor by which the interval first changes; then its square, then its cube
_MOST_PILOTS = 14  # enough to change the interval by a factor of 1e17
_MOTIONLESS_PILOTS = 6  # a factor of a million: runs that still do not move never will
_NARROW = 5  # the ratio of a too long and a too short interval at which either will do
_RETREAT = 1000  # the most by which an interval that no sampler can afford is cut
_PATIENCE = 75  # times the budget, for a pilot of a sampler that the caller insists on
_OVERRUN = 12  # times the budget, for a pilot of one that was only predicted to be cheap
_FEWEST_STEPS = 5e4  # allowed to each run, however many there are
_COST_POINTS = 32
_SWITCHED = 0.25  # of the budget is spent where a promoter is counted, since that solve is quick


@dataclass(frozen=True)
class Pace:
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


def sampler_for(system: System, plan: RunPlan, duration: float, comm: MPI.Intracomm) -> str:
    """The most exact sampler that the budget pays for, if each run lasts so long. Collective."""
    points = thinned(plan.typical, _COST_POINTS)
    total = duration * len(plan.starts)
    return on_root(comm, lambda: choose_sampler(system, points, total, plan.budget, plan.cheapest))


def find_pace(
    system: System,
    plan: RunPlan,
    sampler: str | None,
    seed: int,
    comm: MPI.Intracomm,
    mode: OnAbsorption,
) -> Pace:
    """Adjust the interval until short runs show samples neither alike nor wasted. Collective."""
    interval, approach = plan.interval, plan.approach
    allowance = plan.budget * (_PATIENCE if sampler else _OVERRUN)
    shortest, longest = 0.0, math.inf  # intervals known to be too short, and too long
    fallback, over_budget = None, False
    for attempt in range(1, _MOST_PILOTS + 1):
        chosen = sampler or fallback or sampler_for(system, plan, interval * plan.length, comm)
        runs = Runs(system, plan.starts, chosen, seed + attempt, comm, mode)
        begin, cost = approach + _BURN_IN * interval, step_cost(kinetics_of(system), chosen)
        times = begin + interval * np.arange(1, _SAMPLES + 1)
        limit = max(allowance / cost / len(plan.starts), _FEWEST_STEPS)
        states = runs.attempt(np.append(burn_in_times(begin, interval), times), limit)
        if states is None:
            if sampler:
                raise SafemError(
                    f"The {sampler} sampler needs over {limit:.2g} steps in each run to cover a "
                    f"time of {times[-1]:.3g}, a few relaxation times. Leave the sampler unset, or "
                    "give T, Q and B to run it regardless."
                )
            fallback = {plan.cheapest: "langevin", "langevin": None}.get(chosen, plan.cheapest)
            if chosen == "langevin":
                longest, over_budget = interval, True
                interval = max(interval / _RETREAT, math.sqrt(shortest * longest))
                approach = min(approach, LONGEST_APPROACH * interval)
            continue
        series = states[:, -_SAMPLES:]
        lag = max(map(relaxation_lag, plan.by_attractor(series)))
        if lag == math.inf and mode == "restart":  # absorbed in every interval
            lag = 0.0
        too_short, too_long = lag > _TOO_ALIKE, lag < _WASTED
        shortest, longest = interval if too_short else shortest, interval if too_long else longest
        motionless = lag == math.inf and attempt > _MOTIONLESS_PILOTS
        if not (too_short or too_long) or longest < _NARROW * shortest or motionless:
            break
        if attempt < _MOST_PILOTS:
            guess = interval * (_STRIDE if too_short else 1 / _STRIDE) ** min(attempt, 3)
            interval = guess if shortest < guess < longest else math.sqrt(shortest * longest)
    else:
        if states is None:
            raise SafemError("No sampler makes headway on this network. Give samples of your own.")
        if too_short and not over_budget:
            raise _refusals.wandering(system, series)
    cut_short = over_budget and too_short
    if cut_short:
        warn(
            "The network is too stiff for the runs to reach its relaxation time, so the samples "
            "may cover too small a region. Give a longer T, or samples of your own."
        )
    budget = 2 * allowance if sampler else plan.budget * (_SWITCHED if has_switch(system) else 1)
    return Pace(chosen, interval, budget * times[-1] / (max(runs.events, 1) * cost), cut_short)
