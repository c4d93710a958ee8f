"""Single events for scarce species, and the Langevin equation for the rest.

A species that is both scarce and fast, as a promoter under fast binding is, can afford neither.
The state holds its mean, and the linear noise approximation carries its fluctuation apart from
that, where no wall can bias it. The other species still feel it. See ``_partition`` for the split,
and ``_whole_counts`` for what a sample shows.
"""

import math
from typing import Any

import numpy as np

from safem_fenicsx.kernels import (
    COVARIANCE,
    WALL_ROUNDING,
    WHOLE,
    Kinetics,
    add,
    compiled,
    copy,
    inlined,
    kernel,
    rates_at,
    row_times,
)
from safem_fenicsx.sampling._bursts import is_burst, surplus
from safem_fenicsx.sampling._langevin import (
    FINEST,
    REJECTED,
    add_gaussian,
    correct,
    linear_step,
    next_step,
    step_length,
)
from safem_fenicsx.sampling._linearise import linear_span, linearise, shortest_span
from safem_fenicsx.sampling._partition import BLUR, SCARCE, gap, is_still, partition
from safem_fenicsx.sampling._random import exponential, uniform
from safem_fenicsx.sampling._run_state import (
    DIFFUSION,
    FAST,
    FLUCTUATION,
    JACOBIAN,
    LATER,
    NOISE,
    NOW,
    SPARE,
    STATE,
    StepWork,
    is_running,
    move_to,
    total_of,
    within_walls,
)
from safem_fenicsx.sampling._whole_counts import show_whole_counts

_CLEAR = 4  # standard deviations from a wall, beyond which a fast species diffuses like any other
_MEMORY = 50  # intervals in which a fluctuation fades, or rounding would gather in conserved totals
_MOST_PUSHES = 4


@kernel("the partitioned loop")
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
    x, y, now, last = states[STATE], work.vectors[1], work.rates[NOW], run.events + budget
    registers, program, terms, stepped, _, normals, offsets, box_walls = kinetics
    flow = Kinetics(registers, program, terms, stepped, work.flowing, normals, offsets, box_walls)
    while _record(kinetics, work, run, states, times, out) and run.events < last:
        end = times[run.done]
        run.interval = run.interval or end - run.clock
        rates_at(kinetics, x, run.clock, now)
        if not total_of(now) < math.inf:
            return True
        partition(kinetics, work, run, states)
        if not run.hazard:  # kept if the step is rejected, or short waits would be favoured
            run.hazard, run.stream = exponential(run.stream)
        before = _fired_rate(work.flowing, now)
        step, h = step_length(run, run.interval, end)
        h, later = min(h, run.hazard / before), now
        if bounds is not None:
            h, later = linear_span(kinetics, work.rates, bounds, run, x, h), work.rates[LATER]
            if not total_of(later) < math.inf:  # met within a tick of the clock
                run.clock += max(h, shortest_span(run.clock))
                continue
        error, change = _step(flow, work, run, states, later, h, y)
        run.events += 1
        if not error < REJECTED:
            run.step = 0.25 * h
            continue
        move_to(states, y)
        copy(work.vectors[NOISE], states[FLUCTUATION])
        run.clock = run.clock + h if h < end - run.clock else end
        rates_at(kinetics, x, run.clock, now)
        # The wait was drawn at the first rate. Thin its event, or add one, as the rate has changed.
        excess = 0.5 * (_fired_rate(work.flowing, now) - before)
        run.step = next_step(step, h, run.interval, error, max(change, abs(excess) * h))
        chance = 1 + excess / before if h >= run.hazard / before else -math.expm1(-excess * h)
        run.hazard = 0.0
        if uniform(run) < chance:
            _fire(kinetics, work, run, states, y)
            run.step = min(run.step, FINEST * run.interval)
    return False


@inlined
def _record(
    kinetics: Kinetics,
    work: StepWork,
    run: Any,
    states: np.ndarray,
    times: np.ndarray,
    out: np.ndarray,
) -> bool:
    """Like ``is_running``, with whole counts."""
    first = run.done
    running = is_running(run, states, times, out)
    if run.done > first:
        show_whole_counts(kinetics, work, run, states, out[first])
        for repeat in range(first + 1, run.done):
            copy(out[first], out[repeat])
        run.interval = 0.0
    return running


@compiled
def _fired_rate(flowing: np.ndarray, rates: np.ndarray) -> float:
    """The sum of the propensities of the reactions that do not flow."""
    total = 0.0
    for k in range(len(rates)):
        total += rates[k] * _is_fired(flowing, k)
    return total


@inlined
def _is_fired(flowing: np.ndarray, k: int) -> bool:
    fired = True
    for i in range(flowing.shape[1]):
        fired &= flowing[k, i] == 0
    return fired


@inlined
def _step(
    flow: Kinetics,
    work: StepWork,
    run: Any,
    states: np.ndarray,
    later: np.ndarray,
    h: float,
    y: np.ndarray,
) -> tuple[float, float]:
    """Langevin's step, which leaves in ``vectors[NOISE]`` the fluctuations that stay apart."""
    x, apart, C = states[STATE], states[FLUCTUATION], work.matrices[COVARIANCE]
    pull, noise = work.vectors[0], work.vectors[NOISE]
    linearise(flow.jumps, work)
    if not linear_step(flow, work, run, x, later, h, y):
        return math.inf, 0.0
    for i in range(len(x)):
        pull[i] = row_times(work.matrices[JACOBIAN], i, apart)
    for i in range(len(x)):
        noise[i] = apart[i] + row_times(work.matrices[WHOLE], i, pull)
        noise[i] *= 1 - h / (_MEMORY * run.interval)
    add_gaussian(run, C, work.matrices[SPARE], noise)
    for i in range(len(x)):
        reach = _CLEAR * math.sqrt(abs(C[i, i]) + apart[i] * apart[i])
        if not (work.vectors[FAST, i] and gap(flow, i, y[i]) < max(reach, SCARCE)):
            y[i], noise[i] = y[i] + noise[i], 0.0
    _hold_still(flow.jumps, x, y)
    error, change = correct(flow, work, run, x, h, y, WALL_ROUNDING)
    _hold_still(flow.jumps, x, y)
    return error, change


@compiled
def _hold_still(flowing: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    """Take the rounding errors of a step from x to y out of the counts that do not flow."""
    for i in range(len(x)):
        if is_still(flowing, i):
            y[i] = x[i]


@inlined
def _fire(kinetics: Kinetics, work: StepWork, run: Any, states: np.ndarray, y: np.ndarray) -> None:
    """Fire one of the reactions that do not flow, chosen by ``rates[NOW]``."""
    now, normals, offsets = work.rates[NOW], kinetics.normals, kinetics.offsets
    mark, k = uniform(run) * _fired_rate(work.flowing, now), -1
    while mark > 0 and k + 1 < len(now):
        k += 1
        mark -= now[k] * _is_fired(work.flowing, k)
    if k < 0 or mark > 0:
        return
    add(states[STATE], 1.0, kinetics.jumps[k], y)
    if is_burst(work.bursts, k):
        burst = work.bursts[k]
        extra, run.stream = surplus(burst, y[burst.axis], run.stream)
        y[burst.axis] += extra
    # A reactant whose mean is under one molecule is supplied by the reactions that flow.
    direction = work.vectors[0]
    for _ in range(_MOST_PUSHES):
        for w in range(len(offsets)):
            depth = -row_times(normals, w, y) - offsets[w]
            if depth > WALL_ROUNDING:
                for i in range(len(y)):
                    direction[i] = row_times(work.matrices[DIFFUSION], i, normals[w])
                if depth < BLUR:
                    copy(normals[w], direction)
                spread = row_times(normals, w, direction)
                if spread > 0:
                    add(y, depth / spread, direction, y)
    if within_walls(normals, offsets, y):
        for i in range(len(y)):
            y[i] = max(y[i], 0.0)
        move_to(states, y)
