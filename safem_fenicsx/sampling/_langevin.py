"""The chemical Langevin equation, with steps that may be far longer than its fastest mode.

A step linearises the drift and composes 2ⁿ trapezoidal steps of the linear equation. The
trapezoidal rule keeps the stationary covariance exactly. One long step of it would flip a fast
mode rather than renew it; the composition renews it.
"""

import math

import numpy as np

from safem_fenicsx.kernels import (
    CEILING,
    CLOCK,
    COUNTERS,
    EVENTS,
    IDENTITY,
    ORIGIN,
    STATE,
    STEP,
    ZERO,
    Kinetics,
    Matrix,
    Vector,
    add,
    add_outer,
    allowed,
    apply,
    combine,
    compiled,
    dot,
    drift_jacobian,
    evaluate,
    kernel,
    move_to,
    normal_pair,
    product,
    responses,
    row,
    store,
    transpose,
    trapezoidal_step,
)

# The error of a step is its nonlinear correction, in standard deviations of its noise.
_AIM, _TOLERATED, _REJECTED = 0.03, 0.3, 1.5
_CHANGE = 0.1  # aimed at for D in a step, relative to its sum at both ends, and for the wall bias
# A fast species with few molecules misses both aims at every step longer than its own time
# scale. So the aims cut a sampling interval no finer than this; only a larger error does.
_FINEST = 1 / 16


@compiled
def _covariance(J: Matrix, D: Matrix, n: int, s: float, inverse: Matrix) -> Matrix:
    """Of the noise gathered over the 2ⁿ steps of a ``trapezoidal_step``."""
    C = combine(ZERO, 2 * s, product(inverse, product(D, transpose(inverse))))
    change = combine(ZERO, s, product(inverse, J))
    for _ in range(n):
        propagator = combine(IDENTITY, 1.0, change)
        C = combine(C, 1.0, product(propagator, product(C, transpose(propagator))))
        change = combine(product(change, change), 2.0, change)
    return C


@compiled
def _gaussian(stream: np.ndarray, C: Matrix, dimension: int) -> Vector:
    """A draw with covariance C, which may be singular, by Cholesky's method."""
    draw, rest, first, second = ORIGIN, C, 0.0, 0.0
    for i in range(dimension):
        first, second = normal_pair(stream) if i != 1 else (second, first)
        column = rest[i]
        if column[i] > 1e-13 * C[i][i]:
            draw = add(draw, first / math.sqrt(column[i]), column)
            rest = add_outer(rest, -1 / column[i], column)
    return draw


@compiled
def _reflect(
    kinetics: Kinetics, y: Vector, time: float, move: Vector, C: Matrix
) -> tuple[Vector, float]:
    """Mirror a state into the walls, along C n so that no probability flows along them.

    A state stays on a wall that has no noise, since the process is absorbed there.

    Returns:
        The state, and an error that grows with how hard the drift's ``move`` presses on a wall.
    """
    error, walls = 0.0, kinetics.walls
    for _ in range(8):
        inside = True
        for w in range(len(walls)):
            normal = row(walls, w)
            depth = -dot(normal, y) - walls[w, 3]
            if depth > 0:
                inside, direction = False, apply(C, normal)
                spread = dot(normal, direction)
                error = max(error, -0.3 * dot(normal, move) / (math.sqrt(abs(spread)) + 0.1))
                if not spread > 0:
                    direction, spread = normal, dot(normal, normal)
                y = add(y, depth / spread, direction)
                y = add(y, -(dot(normal, y) + walls[w, 3]) / dot(normal, normal), normal)
                D = evaluate(kinetics, y, time)[1]
                if dot(normal, apply(D, normal)) > 0:
                    y = add(y, depth / spread, direction)
        if inside:
            break
    y = (max(y[0], 0.0), max(y[1], 0.0), max(y[2], 0.0))
    return y, error if allowed(walls, y) else math.inf


@compiled
def _wall_bias(walls: np.ndarray, x: Vector, move: Vector, C: Matrix) -> float:
    """The drift's move against the noise, across walls within reach. Mirroring needs it small."""
    bias = 0.0
    for w in range(len(walls)):
        normal = row(walls, w)
        across, spread = abs(dot(normal, move)), math.sqrt(abs(dot(normal, apply(C, normal))))
        if spread > 0 and dot(normal, x) + walls[w, 3] < 3 * spread:
            bias = max(bias, across / spread)
    return bias


@kernel
def advance(
    kinetics: Kinetics,
    run: np.ndarray,
    stream: np.ndarray,
    times: np.ndarray,
    out: np.ndarray,
    done: int,
    budget: int,
) -> tuple[int, bool]:
    """Carry a run forward; see ``_kinetics``."""
    x, clock, step = row(run, STATE), run[COUNTERS, CLOCK], run[COUNTERS, STEP]
    for _ in range(budget):
        if done == len(times) or max(x) > CEILING:
            break
        end, begin = times[done], times[done - 1] if done else clock
        if clock >= end:
            store(out, done, x)
            done += 1
            continue
        time, finest = 0.5 * (begin + end), _FINEST * (end - begin)
        drift, D = evaluate(kinetics, x, time)
        if not D[0][0] + D[1][1] + D[2][2] < math.inf:
            return done, True
        step = step if step > 0 else finest / 16
        last = 1.1 * step >= end - clock
        h = end - clock if last else step

        J = drift_jacobian(kinetics, x, time, drift)
        n, s, inverse = trapezoidal_step(J, h)
        half, whole, correcting = responses(J, n, s, inverse)
        # Where the linearised drift explodes, so does the noise that errors are measured against.
        if not max(abs(whole[0][0]), abs(whole[1][1]), abs(whole[2][2])) < 30 * h:
            step = run[COUNTERS, STEP] = 0.25 * h
            run[COUNTERS, EVENTS] += 1
            continue
        midway = add(x, 1.0, apply(half, drift))
        if not allowed(kinetics.walls, midway):
            midway = x
        C = _covariance(J, evaluate(kinetics, midway, time)[1], n, s, inverse)
        move = apply(whole, drift)
        y = add(add(x, 1.0, move), 1.0, _gaussian(stream, C, kinetics.dimension))
        y, error = _reflect(kinetics, y, time, move, C)

        drift_after, D_after = evaluate(kinetics, y, time)
        linear = add(drift, 1.0, apply(J, add(y, -1.0, x)))
        correction = apply(correcting, add(drift_after, -1.0, linear))
        change = _wall_bias(kinetics.walls, x, move, C)
        for i in range(kinetics.dimension):
            error = max(error, abs(correction[i]) / (math.sqrt(abs(C[i][i])) + 0.3))
            change = max(change, abs(D_after[i][i] - D[i][i]) / (D_after[i][i] + D[i][i] + 1e-300))
        run[COUNTERS, EVENTS] += 1
        # Rejection looks at the noise and so biases it. It is kept for gross errors; otherwise
        # a step's error sets only the length of the next.
        if not (error < _REJECTED and dot(correction, correction) < math.inf):
            step = 0.25 * h
        else:
            x = add(y, 1.0, correction)
            if not (allowed(kinetics.walls, x) and min(x) >= 0):
                x = y
            move_to(run, x)
            clock = end if last else clock + h
            aimed = h * max(0.5, min(math.sqrt(_AIM / error), _CHANGE / change))
            tolerated = h * math.sqrt(0.5 * _TOLERATED / error)
            step = min(max(aimed, min(finest, tolerated)), 2 * max(h, step))
            if last:
                store(out, done, x)
                done += 1
        run[COUNTERS, CLOCK], run[COUNTERS, STEP] = clock, min(step, 2 * (end - begin))
    return done, False
