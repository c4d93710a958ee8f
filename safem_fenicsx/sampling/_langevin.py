"""The chemical Langevin equation, with steps that may be far longer than its fastest mode.

A step linearises the drift and composes 2ⁿ trapezoidal steps of the linear equation. The
trapezoidal rule keeps the stationary covariance exactly. One long step of it would flip a fast
mode rather than renew it; the composition renews it.
"""

import math
from typing import Any

import numpy as np

from safem_fenicsx.kernels import (
    COVARIANCE,
    HALF,
    RAMP,
    WALL_ROUNDING,
    WHOLE,
    Kinetics,
    add,
    compiled,
    copy,
    diffusion_of,
    drift_of,
    gathered_noise,
    inlined,
    kernel,
    linear_response,
    nonlinear_correction,
    ramp_response,
    rates_at,
    row_times,
)
from safem_fenicsx.sampling._linearise import drift_jacobian, linear_span, shortest_span
from safem_fenicsx.sampling._random import normal_pair
from safem_fenicsx.sampling._run_state import (
    DIFFUSION,
    DRIFT,
    ELSEWHERE,
    JACOBIAN,
    LATER,
    NOW,
    SPARE,
    STATE,
    StepWork,
    is_running,
    move_to,
    total_of,
    within_walls,
)

# The error of a step is its nonlinear correction, in standard deviations of its noise.
_AIM, _TOLERATED, REJECTED = 0.03, 0.3, 1.5
_LEAST_NOISE = 0.3  # molecules, added to that standard deviation
_CHANGE = 0.1  # aimed at for D in a step, relative to its sum at both ends, and for the wall bias
# A fast species with few molecules misses both aims at every step longer than its own time
# scale. So the aims cut a sampling interval no finer than this; only a larger error does.
FINEST = 1 / 16
_STRETCH = 1.1  # of a step, to reach a sampling time and leave no sliver
_EXPLOSIVE = 30  # times the move at a constant drift: the linear response has run away
_REACH = 3  # standard deviations of a step, within which a wall biases it
_MOST_MIRRORINGS = 8
_SINGULAR = 1e-13  # the share of a variance that is left, by rounding, when others explain it


@kernel("the Langevin loop")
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
    while is_running(run, states, times, out) and run.events < last:
        end = times[run.done]
        interval = end - (times[run.done - 1] if run.done else run.clock)
        rates_at(kinetics, x, run.clock, now)
        if not total_of(now) < math.inf:
            return True
        step, h = step_length(run, interval, end)
        later = now
        if bounds is not None:
            h, later = linear_span(kinetics, work.rates, bounds, run, x, h), work.rates[LATER]
            if not total_of(later) < math.inf:  # met within a tick of the clock
                run.clock += max(h, shortest_span(run.clock))
                continue
        drift_of(kinetics.jumps, now, work.vectors[DRIFT])
        drift_jacobian(kinetics, work, x, run.clock, work.vectors[DRIFT])
        error, change = math.inf, 0.0
        if linear_step(kinetics, work, run, x, later, h, y):
            add_gaussian(run, work.matrices[COVARIANCE], work.matrices[SPARE], y)
            error, change = correct(kinetics, work, run, x, h, y, 0.0)
        run.events += 1
        # Rejection looks at the noise and so biases it. It is kept for gross errors; otherwise
        # a step's error sets only the length of the next.
        if not error < REJECTED:
            run.step = 0.25 * h
            continue
        move_to(states, y)
        run.clock = run.clock + h if h < end - run.clock else end
        run.step = next_step(step, h, interval, error, change)
    return False


@inlined
def step_length(run: Any, interval: float, end: float) -> tuple[float, float]:
    """The step that is due, and the same fitted to the time ``end`` of the next sample."""
    step = run.step if run.step > 0 else FINEST**2 * interval
    return step, end - run.clock if _STRETCH * step >= end - run.clock else step


@inlined
def next_step(step: float, h: float, interval: float, error: float, change: float) -> float:
    """The step that is due after one of length h was taken in place of ``step``."""
    aimed = h * max(0.5, min(math.sqrt(_AIM / error), _CHANGE / change))
    tolerated = min(FINEST * interval, h * math.sqrt(0.5 * _TOLERATED / error))
    return min(max(aimed, tolerated), 2 * min(max(h, step), interval))


@compiled
def linear_step(
    kinetics: Kinetics,
    work: StepWork,
    run: Any,
    x: np.ndarray,
    later: np.ndarray,
    h: float,
    y: np.ndarray,
) -> bool:
    """Write the mean after a step of the linearised equation to ``y``, and the rest to ``work``.

    It reads the drift and its Jacobian there. ``later`` are the propensities at x by the step's
    end. Returns False if the step explodes.
    """
    vectors, matrices, jumps, d = work.vectors, work.matrices, kinetics.jumps, len(x)
    drift, ramp, move = vectors[DRIFT], vectors[3], vectors[4]
    rates = work.rates[ELSEWHERE]
    J, half, whole = matrices[JACOBIAN], matrices[HALF], matrices[WHOLE]
    drift_of(jumps, later, ramp)
    add(ramp, -1.0, drift, ramp)
    travel = 0.0  # in standard deviations, about: a transient of many needs a precise response
    rises = False
    for i in range(d):
        travel = max(travel, h * (abs(drift[i]) + abs(ramp[i])) / math.sqrt(x[i] + 1))
        rises |= ramp[i] != 0
    doublings = linear_response(J, h, _AIM / travel, matrices)
    if rises:
        ramp_response(J, doublings, matrices)
    for i in range(d):
        # Where the linearised drift explodes, so does the noise that errors are measured against.
        if not abs(whole[i, i]) < _EXPLOSIVE * h:
            return False
        move[i] = row_times(whole, i, drift)
        if rises:
            move[i] += row_times(matrices[RAMP], i, ramp)
        y[i] = x[i] + row_times(half, i, drift)
    if not within_walls(kinetics.normals, kinetics.offsets, y):
        copy(x, y)
    rates_at(kinetics, y, run.clock + 0.5 * h, rates)
    diffusion_of(jumps, rates, matrices[DIFFUSION])
    gathered_noise(J, matrices[DIFFUSION], h, doublings, matrices)
    add(x, 1.0, move, y)
    return True


@compiled
def correct(
    kinetics: Kinetics,
    work: StepWork,
    run: Any,
    x: np.ndarray,
    h: float,
    y: np.ndarray,
    slack: float,
) -> tuple[float, float]:
    """Finish a ``linear_step`` whose noise has been added to ``y``, for walls and curvature.

    A wall that is passed by no more than ``slack`` does not reflect.

    Returns:
        The step's error, and how much it changes D or is biased by a wall.
    """
    vectors, matrices, jumps, d = work.vectors, work.matrices, kinetics.jumps, len(x)
    drift, ramp, move, excess = vectors[DRIFT], vectors[3], vectors[4], vectors[5]
    now, rates, J, C = (
        work.rates[NOW],
        work.rates[ELSEWHERE],
        matrices[JACOBIAN],
        matrices[COVARIANCE],
    )
    error, change = _reflect(kinetics, work, x, y, run.clock + h, move, slack)

    rates_at(kinetics, y, run.clock + h, rates)
    drift_of(jumps, rates, excess)
    add(y, -1.0, x, move)
    for i in range(d):
        excess[i] -= drift[i] + ramp[i] + row_times(J, i, move)
    corrected = move
    for i in range(d):
        correction = nonlinear_correction(matrices, i, excess)
        corrected[i] = y[i] + correction
        if not abs(correction) < math.inf:
            return math.inf, 0.0
        error = max(error, abs(correction) / (math.sqrt(abs(C[i, i])) + _LEAST_NOISE))
        before = after = 0.0
        for k in range(len(now)):
            square = jumps[k, i] * jumps[k, i]
            before, after = before + now[k] * square, after + rates[k] * square
        if before + after > 0:
            change = max(change, abs(after - before) / (after + before))
    if within_walls(kinetics.normals, kinetics.offsets, corrected):
        for i in range(d):
            y[i] = max(corrected[i], 0.0)
    return error, change


@inlined
def add_gaussian(run: Any, C: np.ndarray, rest: np.ndarray, y: np.ndarray) -> None:
    """Add a draw with covariance C, which may be singular, by Cholesky's method."""
    first = second = 0.0
    for i in range(len(y)):
        copy(C[i], rest[i])
    for i in range(len(y)):
        first, second = (second, first) if i % 2 else normal_pair(run)
        if rest[i, i] > _SINGULAR * C[i, i]:
            scale = first / math.sqrt(rest[i, i])
            for j in range(i, len(y)):
                y[j] += scale * rest[i, j]
            for j in range(i + 1, len(y)):
                for k in range(j, len(y)):
                    rest[j, k] -= rest[i, j] / rest[i, i] * rest[i, k]


@inlined
def _reflect(
    kinetics: Kinetics,
    work: StepWork,
    x: np.ndarray,
    y: np.ndarray,
    time: float,
    move: np.ndarray,
    slack: float,
) -> tuple[float, float]:
    """Mirror the end y of a step from x into the walls, along C n so that nothing flows along them.

    A state stays on a wall that has no noise, since the process is absorbed there.

    Returns:
        An error that grows with how hard the drift's ``move`` presses on a wall that is hit; and
        that move against the noise, across the walls within reach. Mirroring needs it small.
    """
    normals, offsets, C = kinetics.normals, kinetics.offsets, work.matrices[COVARIANCE]
    direction, rates, error, bias = work.vectors[0], work.rates[ELSEWHERE], 0.0, 0.0
    for sweep in range(_MOST_MIRRORINGS):
        inside = True
        for w in range(len(offsets)):
            normal, depth = normals[w], -row_times(normals, w, y) - offsets[w]
            if sweep and not depth > slack:
                continue
            for i in range(len(y)):
                direction[i] = row_times(C, i, normal)
            spread, inward = row_times(normals, w, direction), row_times(normals, w, move)
            deviation = math.sqrt(abs(spread))
            if spread > 0 and row_times(normals, w, x) + offsets[w] < _REACH * deviation:
                bias = max(bias, abs(inward) / deviation)
            if not depth > slack:
                continue
            inside, square = False, row_times(normals, w, normal)
            error = max(error, -_TOLERATED * inward / (deviation + _LEAST_NOISE / 3))
            if not spread > 0:
                spread = square
                copy(normal, direction)
            add(y, depth / spread, direction, y)
            add(y, -(row_times(normals, w, y) + offsets[w]) / square, normal, y)
            rates_at(kinetics, y, time, rates)
            noisy = False
            for k in range(len(rates)):
                noisy |= (rates[k] > 0) & (
                    abs(row_times(kinetics.jumps, k, normal)) > WALL_ROUNDING
                )
            if noisy:
                add(y, depth / spread, direction, y)
        if inside:
            break
    for i in range(len(y)):
        if y[i] < 0:
            y[i] = 0.0
    return error if within_walls(normals, offsets, y) else math.inf, bias
