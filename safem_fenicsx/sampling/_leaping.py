"""Tau-leaping, with the weak trapezoidal rule and single events where a leap would not pay.

A plain leap of length h inflates the variance of a mode that relaxes at rate λ by hλ/2. Two half
leaps, the second at extrapolated rates, leave (hλ)³/8. The rule is of second order in time too.
"""

import math
from typing import Any

import numpy as np

from safem_fenicsx.kernels import (
    Kinetics,
    compiled,
    copy,
    diffusion_of,
    drift_of,
    fastest_rate,
    kernel,
    rates_at,
    row_times,
)
from safem_fenicsx.sampling._bursts import is_burst, surplus_of_many
from safem_fenicsx.sampling._gillespie import fire
from safem_fenicsx.sampling._linearise import drift_jacobian, linear_span
from safem_fenicsx.sampling._random import poisson
from safem_fenicsx.sampling._run_state import (
    DIFFUSION,
    ELSEWHERE,
    JACOBIAN,
    NOW,
    STATE,
    StepWork,
    is_running,
    move_to,
    total_of,
    within_walls,
)

WALL_SHARE, LEAST_MOVE = 0.1, 0.5  # a leap's move: of the distance to a wall, or in molecules
RELAXATION_SHARE = 0.25  # of the fastest relaxation time, in one leap
FEWEST_EVENTS = 4  # in a leap that is worth taking; else a step fires as many one by one
_BIAS = 0.05  # in standard deviations: about the most that the leaps of a time course leave


@kernel("the tau-leaping loop")
def advance(
    kinetics: Kinetics,
    work: StepWork,
    bounds: np.ndarray | None,
    run: Any,
    states: np.ndarray,
    times: np.ndarray,
    out: np.ndarray,
    budget: int,
) -> bool:
    """Carry a run forward; see ``_run_state``."""
    x, y, now, last = states[STATE], work.vectors[2], work.rates[NOW], run.events + budget
    while is_running(run, states, times, out) and run.events < last:
        end, steps = times[run.done], run.events + 1
        rates_at(kinetics, x, run.clock, now)
        total = total_of(now)
        if not total < math.inf:
            return True
        h = min(_leap_length(kinetics, work, x, run.clock), end - run.clock)
        if bounds is not None:
            h = linear_span(kinetics, work.rates, bounds, run, x, min(h, _transient_leap(work, x)))
        while h * total >= FEWEST_EVENTS and not _leap(kinetics, work, run, x, h, y):
            h *= 0.5
        if h * total >= FEWEST_EVENTS:
            move_to(states, y)
            run.clock = run.clock + h if h < end - run.clock else end
        elif fire(kinetics, work.bursts, now, bounds, run, states, end, FEWEST_EVENTS) < 0:
            return True
        run.events = steps
    return False


@compiled
def _leap_length(kinetics: Kinetics, work: StepWork, x: np.ndarray, time: float) -> float:
    normals, now = kinetics.normals, work.rates[NOW]
    drift, D = work.vectors[1], work.matrices[DIFFUSION]
    drift_of(kinetics.jumps, now, drift)
    diffusion_of(kinetics.jumps, now, D)
    drift_jacobian(kinetics, work, x, time, drift)
    h = RELAXATION_SHARE / fastest_rate(work.matrices[JACOBIAN])
    for w in range(len(normals)):
        room = max(WALL_SHARE * (row_times(normals, w, x) + kinetics.offsets[w]), LEAST_MOVE)
        spread = 0.0
        for i in range(len(x)):
            if normals[w, i]:
                spread += 2 * normals[w, i] * row_times(D, i, normals[w])
        h = min(h, min(room / abs(row_times(normals, w, drift)), room * room / abs(spread)))
    return h


@compiled
def _transient_leap(work: StepWork, x: np.ndarray) -> float:
    """After ``_leap_length``, the longest leap whose bias hides in the noise of large counts.

    Leaps miss a move at the speed v, which relaxes at the rate λ, by about h² λ v / 6 in all.
    """
    drift, speed = work.vectors[1], 0.0
    for i in range(len(x)):
        speed = max(speed, abs(drift[i]) / math.sqrt(x[i] + 1))
    return math.sqrt(6 * _BIAS / (speed * fastest_rate(work.matrices[JACOBIAN])))


@compiled
def _leap(
    kinetics: Kinetics, work: StepWork, run: Any, x: np.ndarray, h: float, y: np.ndarray
) -> bool:
    """Write the state after a leap from x to ``y``. Returns whether it kept within the walls."""
    now, midway, jumps = work.rates[NOW], work.rates[ELSEWHERE], kinetics.jumps
    copy(x, y)
    for second in range(2):
        if second:
            rates_at(kinetics, y, run.clock + 0.5 * h, midway)
        for k in range(len(now)):
            mean = h * (midway[k] - 0.5 * now[k]) if second else 0.5 * h * now[k]
            if not mean < math.inf:
                return False
            if mean > 0:
                firings = poisson(run, mean)
                for i in range(len(y)):
                    y[i] += firings * jumps[k, i]
                if firings and is_burst(work.bursts, k):
                    burst = work.bursts[k]
                    y[burst.axis] += surplus_of_many(burst, y[burst.axis], firings, run)
        if not within_walls(kinetics.normals, kinetics.offsets, y):
            return False
    return True
