"""Trajectories and zeros of dx/dt = v(x), where v = drift - div D, or of the drift alone."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from safem_fenicsx.kernels import (
    CEILING,
    IDENTITY,
    ORIGIN,
    ZERO,
    Kinetics,
    Matrix,
    Vector,
    add,
    add_outer,
    apply,
    combine,
    compiled,
    dot,
    evaluate,
    fastest_rate,
    kernel,
    padded,
    propensities,
    responses,
    row,
    solve,
    store,
    transpose,
    trapezoidal_step,
    with_row,
)

MOVING, AT_REST, ESCAPED, UNDEFINED = range(4)

# Sets of walls. As NumPy's integers, since numba would compile a function anew for each literal.
_NO_WALLS, _FIND_WALLS = np.int64(0), np.int64(-1)
# How far past the ceiling, and for how many steps, a trajectory may go and still come back.
_FARTHEST, _STEPS_BEYOND = 1e100, 1500


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Points (k, d) at times (k,), and one of the four outcomes above.

    ``limit`` (d,) is where one that escaped comes to rest after all, beyond the ceiling.
    """

    points: np.ndarray
    times: np.ndarray
    outcome: int
    limit: np.ndarray | None = None


def follow(
    kinetics: Kinetics,
    start: np.ndarray,
    steps: int,
    *,
    drift_only: bool = False,
    stride: float = math.inf,
) -> Trajectory:
    """Integrate from ``start`` (d,), sliding along any wall that the field presses on.

    Args:
        kinetics: The system.
        start: A point within the walls.
        steps: The most steps to take.
        drift_only: Leave div D out of the field.
        stride: If finite, the longest step in √x; every turn is then resolved too.
    """

    def stretch(start: np.ndarray, steps: int, stride: float, ceiling: float) -> Trajectory:
        path = np.zeros((steps + 1, 4))
        path[0, : len(start)] = start
        count, outcome = _integrate(kinetics, path, not drift_only, float(stride), ceiling)
        return Trajectory(path[:count, : len(start)], path[:count, 3], outcome)

    first = stretch(start, steps, stride, CEILING)
    if first.outcome != ESCAPED:
        return first
    # No count is too large for a bounded network to pass through, so see where this leads.
    rest = stretch(first.points[-1], max(steps, _STEPS_BEYOND), math.inf, _FARTHEST)
    end = rest.points[-1]
    if end.max() <= CEILING and rest.outcome != UNDEFINED:
        times = np.append(first.times, first.times[-1] + rest.times[1:])
        return Trajectory(np.vstack([first.points, rest.points[1:]]), times, rest.outcome)
    settles = rest.outcome == AT_REST and _is_restored(kinetics, end)
    return Trajectory(first.points, first.times, ESCAPED, end if settles else None)


def _is_restored(kinetics: Kinetics, point: np.ndarray) -> bool:
    """Whether the drift pulls back from farther out. A slow growth may rest by rounding alone."""
    large = point > CEILING
    rates = propensities(kinetics, np.where(large, 2 * point, point)[None])[0]
    steps = kinetics.jumps[:, : len(point)] @ large
    return bool(rates @ steps < -1e-13 * (rates @ np.abs(steps)))


def zeros(kinetics: Kinetics, seeds: np.ndarray, *, drift_only: bool = False) -> np.ndarray:
    """The field's zeros that Newton's method reaches from seeds (n, d), with repeats."""
    points = padded(seeds)
    _newton(kinetics, points, not drift_only)
    return points[np.isfinite(points[:, 0]), : kinetics.dimension]


def jacobian(kinetics: Kinetics, point: np.ndarray, *, drift_only: bool = False) -> np.ndarray:
    """The field's Jacobian (d, d) at a point, with no regard to walls."""
    matrix = np.zeros((3, 3))
    matrix[0, : len(point)] = point
    _linearise(kinetics, matrix, not drift_only)
    return np.nan_to_num(matrix[: len(point), : len(point)], posinf=0.0, neginf=0.0)


@compiled
def _field(kinetics: Kinetics, x: Vector, corrected: bool, held: Any) -> tuple[Vector, Matrix, int]:
    """The velocity, D, and the walls that hold the state, as bits: ``held``, or found anew.

    A wall pushes back along D n, as it does on the density. Pushing along its normal n would let
    a fast reaction that presses on the wall move the totals that it conserves.
    """
    v, D = evaluate(kinetics, x, 0.0)
    if corrected:
        for i in range(kinetics.dimension):
            ahead = 0.02 + 1e-5 * x[i]
            behind = min(ahead, max(x[i], 0.0))
            above = evaluate(kinetics, add(x, ahead, IDENTITY[i]), 0.0)[1]
            below = evaluate(kinetics, add(x, -behind, IDENTITY[i]), 0.0)[1]
            slope = add(above[i], -1.0, below[i])
            if dot(slope, slope) < math.inf:
                v = add(v, -1 / (ahead + behind), slope)
                D = combine(D, 1e-6, above)  # gives D n a direction where a wall has no noise
    free, found = D, 0
    for _ in range(kinetics.dimension if held else 0):
        for w in range(min(len(kinetics.walls), 62)):
            normal = row(kinetics.walls, w)
            if held == _FIND_WALLS:
                gap = dot(normal, x) + kinetics.walls[w, 3]
                holds = gap <= 1e-9 + 1e-13 * abs(kinetics.walls[w, 3]) and dot(normal, v) <= 0
            else:
                holds = (held >> w) & 1 == 1
            if holds and (found >> w) & 1 == 0:
                found |= 1 << w
                direction = apply(free, normal)
                spread = dot(normal, direction)
                if spread > 1e-12 * dot(normal, apply(D, normal)):
                    v = add(v, -dot(normal, v) / spread, direction)
                    free = add_outer(free, -1 / spread, direction)
                v = add(v, -dot(normal, v) / dot(normal, normal), normal)
    return v, D, found


@compiled
def _jacobian(kinetics: Kinetics, x: Vector, v: Vector, corrected: bool, held: Any) -> Matrix:
    columns = ZERO
    for i in range(kinetics.dimension):
        h = 1e-6 * (abs(x[i]) + 10)
        ahead = _field(kinetics, add(x, h, IDENTITY[i]), corrected, held)[0]
        columns = with_row(columns, i, add(ORIGIN, 1 / h, add(ahead, -1.0, v)))
    return transpose(columns)


@compiled
def _confine(walls: np.ndarray, x: Vector, D: Matrix, held: Any) -> Vector:
    """Put a point on the walls that hold it, and within the others: along D n, or else along n."""
    for w in range(min(len(walls), 62) if held else 0):
        if (held >> w) & 1:
            normal = row(walls, w)
            x = add(x, -(dot(normal, x) + walls[w, 3]) / dot(normal, normal), normal)
    for sweep in range(12):
        inside = True
        for w in range(len(walls)):
            normal = row(walls, w)
            depth = -dot(normal, x) - walls[w, 3]
            if depth > 0:
                inside, direction = False, apply(D, normal)
                if sweep > 1 or not dot(normal, direction) > 0:
                    direction = normal
                x = add(x, depth / dot(normal, direction), direction)
        if inside:
            break
    return x


@compiled
def _relative(move: Vector, x: Vector) -> Vector:
    return move[0] / (abs(x[0]) + 1), move[1] / (abs(x[1]) + 1), move[2] / (abs(x[2]) + 1)


@compiled
def _size(move: Vector, x: Vector) -> float:
    scaled = _relative(move, x)
    return math.sqrt(dot(scaled, scaled))


@kernel
def _integrate(
    kinetics: Kinetics, path: np.ndarray, corrected: bool, stride: float, ceiling: float
) -> tuple[int, int]:
    """An exponential Rosenbrock method of order 3. Fills ``path`` with states and times."""
    x, h, previous, last_h, last_creep = row(path, 0), 0.0, ORIGIN, 0.0, 0.0
    tolerance = 3e-3 if stride < math.inf else 1e-2
    for count in range(1, len(path)):
        v, D, held = _field(kinetics, x, corrected, _FIND_WALLS)
        if dot(v, v) == 0:
            return count, AT_REST
        J = _jacobian(kinetics, x, v, corrected, held)
        rate = fastest_rate(J)
        if not dot(v, v) + rate < math.inf:
            return count, UNDEFINED
        h = h if h > 0 else 0.1 / (rate + _size(v, x))
        y, move, size, excess, creep = x, ORIGIN, 0.0, math.inf, 0.0
        for _ in range(60):
            n, s, inverse = trapezoidal_step(J, h)
            _, whole, correcting = responses(J, n, s, inverse)
            free, creep = add(x, 1.0, apply(whole, v)), _size(apply(whole, v), x)
            y = _confine(kinetics.walls, free, D, held)
            after = _field(kinetics, y, corrected, held)[0]
            linear = add(v, 1.0, apply(J, add(y, -1.0, x)))
            correction = apply(correcting, add(after, -1.0, linear))
            overshoot = add(y, -1.0, free)
            y = _confine(kinetics.walls, add(y, 1.0, correction), D, held)
            move = add(y, -1.0, x)
            size, error, length = _size(move, x), 0.0, 0.0
            for i in range(3):
                # The absolute part lets the state chatter along a jump in a rate law.
                room = tolerance * (min(size, 0.3) * (abs(x[i]) + 1) + 1) + 1e-7 * abs(x[i])
                error += ((abs(correction[i]) + abs(overshoot[i])) / room) ** 2
                length += (math.sqrt(abs(y[i]) + 1) - math.sqrt(abs(x[i]) + 1)) ** 2
            excess = max(error**0.25, math.sqrt(length) / stride)
            if error < math.inf and excess <= 1:
                break
            h *= max(0.1, 0.7 / excess) if error < math.inf else 0.1
        else:
            return count, UNDEFINED
        store(path, count, y)
        path[count, 3] = path[count - 1, 3] + h
        if max(y) > ceiling:
            return count + 1, ESCAPED
        # A slow drift beside a fast mode also moves little, but further with a longer step.
        if size < 1e-7 and h * rate > 1e4 and h > 20 * last_h and creep <= 2 * last_creep:
            return count + 1, AT_REST
        last_h, last_creep = h, creep
        growth = min(0.85 / excess, 4.0) if size > 1e-7 or excess > 0.2 else 30.0
        if stride < math.inf and size > 1e-7:
            cosine = dot(_relative(move, x), _relative(previous, x)) / (size * _size(previous, x))
            growth = min(growth, 2.0)
            if cosine < 0.99:
                growth = min(growth, 0.8)
        x, h, previous = y, h * growth, move
    return len(path), MOVING


@kernel
def _newton(kinetics: Kinetics, points: np.ndarray, corrected: bool) -> None:
    """Replace each point by the zero that it leads to, or by NaN."""
    walls = kinetics.walls
    for p in range(len(points)):
        x, blocked = row(points, p), 0
        points[p, 0] = math.nan
        for _ in range(70):
            v = _field(kinetics, x, corrected, _NO_WALLS)[0]
            J = _jacobian(kinetics, x, v, corrected, _NO_WALLS)
            for i in range(kinetics.dimension, 3):
                J = with_row(J, i, IDENTITY[i])
            step = add(ORIGIN, -1.0, solve(J, v))
            size = _size(step, x)
            if not size < math.inf or max(x) > CEILING or blocked > 12:
                break
            fraction = min(1.0, 100 / size)
            for w in range(len(walls)):
                approach, gap = -dot(row(walls, w), step), dot(row(walls, w), x) + walls[w, 3]
                if fraction * approach > gap + 1e-9:
                    fraction = 0.95 * max(gap, 0.0) / approach
            blocked += fraction < 0.5
            x = add(x, fraction, step)
            if size < 1e-8:
                store(points, p, x)
                break


@kernel
def _linearise(kinetics: Kinetics, matrix: np.ndarray, corrected: bool) -> None:
    """Replace ``matrix`` by the Jacobian at the point in its first row."""
    x = row(matrix, 0)
    J = _jacobian(kinetics, x, _field(kinetics, x, corrected, _NO_WALLS)[0], corrected, _NO_WALLS)
    for i in range(3):
        store(matrix, i, J[i])
