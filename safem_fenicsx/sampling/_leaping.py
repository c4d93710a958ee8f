"""Tau-leaping, with the weak trapezoidal rule and single events where a leap would not pay.

A plain leap of length h inflates the variance of a mode that relaxes at rate λ by hλ/2. Two half
leaps, the second at extrapolated rates, leave (hλ)³/8.
"""

import math

import numpy as np

from safem_fenicsx.kernels import (
    CEILING,
    CLOCK,
    COUNTERS,
    EVENTS,
    STATE,
    Kinetics,
    Matrix,
    Vector,
    add,
    allowed,
    apply,
    call_rates,
    compiled,
    dot,
    drift_jacobian,
    evaluate,
    fastest_rate,
    kernel,
    move_to,
    poisson,
    row,
    store,
    uniform,
)

_CHANGE = 0.1  # of the distance to a wall, in one leap
_RELAXATION = 0.25  # of the fastest relaxation time, in one leap
_FEWEST_EVENTS = 4.0  # in a leap that is worth taking


@compiled
def _leap_length(kinetics: Kinetics, x: Vector, time: float, drift: Vector, D: Matrix) -> float:
    h = _RELAXATION / fastest_rate(drift_jacobian(kinetics, x, time, drift))
    for w in range(len(kinetics.walls)):
        normal = row(kinetics.walls, w)
        room = max(_CHANGE * (dot(normal, x) + kinetics.walls[w, 3]), 0.5)
        h = min(h, room / abs(dot(normal, drift)), room**2 / abs(2 * dot(normal, apply(D, normal))))
    return h


@compiled
def _leap(
    kinetics: Kinetics, stream: np.ndarray, x: Vector, time: float, h: float, before: np.ndarray
) -> tuple[Vector, bool]:
    """The state after a leap from rates ``before``, and whether it kept within the walls."""
    rates, walls = kinetics.rates, kinetics.walls
    for k in range(len(rates)):
        x = add(x, poisson(stream, 0.5 * h * before[k]), row(kinetics.jumps, k))
    if not allowed(walls, x):
        return x, False
    call_rates(kinetics.address, x, time, kinetics.constants, rates)
    for k in range(len(rates)):
        mean = h * (rates[k] - 0.5 * before[k])
        if not mean < math.inf:
            return x, False
        if mean > 0:
            x = add(x, poisson(stream, mean), row(kinetics.jumps, k))
    return x, allowed(walls, x)


@kernel
def advance(
    before: np.ndarray,
    kinetics: Kinetics,
    run: np.ndarray,
    stream: np.ndarray,
    times: np.ndarray,
    out: np.ndarray,
    done: int,
    budget: int,
) -> tuple[int, bool]:
    """Carry a run forward; see ``_kinetics``. ``before`` is room for the m propensities."""
    x, clock = row(run, STATE), run[COUNTERS, CLOCK]
    for _ in range(budget):
        if done == len(times) or max(x) > CEILING:
            break
        end = times[done]
        time = 0.5 * (end + (times[done - 1] if done else clock))
        drift, D = evaluate(kinetics, x, time)
        total = 0.0
        for k in range(len(before)):
            before[k] = kinetics.rates[k]
            total += before[k]
        if not total < math.inf:
            return done, True
        h, leapt = min(_leap_length(kinetics, x, time, drift, D), end - clock), False
        while h * total >= _FEWEST_EVENTS and not leapt:
            y, leapt = _leap(kinetics, stream, x, time, h, before)
            if leapt:
                x = y
            else:
                h *= 0.5
        if not leapt:
            h = -math.log(uniform(stream)) / total
            if h < end - clock:
                k, mark = 0, uniform(stream) * total - before[0]
                while mark >= 0 and k + 1 < len(before):
                    k += 1
                    mark -= before[k]
                y = add(x, 1.0, row(kinetics.jumps, k))
                if allowed(kinetics.walls, y):
                    x = y
        move_to(run, x)
        if h < end - clock:
            clock += h
        else:
            clock = end
            store(out, done, x)
            done += 1
        run[COUNTERS, CLOCK] = clock
        run[COUNTERS, EVENTS] += 1
    return done, False
