"""Compiled trajectories and zeros of dx/dt = v(x), where v = drift - div D, or the drift alone."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from safem_fenicsx.kernels import (
    RESPONSE_MATRICES,
    WALL_ROUNDING,
    WHOLE,
    Kinetics,
    add,
    compiled,
    copy,
    diffusion_of,
    drift_of,
    fastest_rate,
    inlined,
    kernel,
    linear_response,
    nonlinear_correction,
    rates_at,
    row_times,
    solve,
)
from safem_fenicsx.model import MAX_COUNT

MOVING, AT_REST, ESCAPED, UNDEFINED = range(4)

# The steps of differences, in molecules and as a share of the count. That of div D is the wider,
# since the Jacobian takes differences of it in turn.
_DIVERGENCE_STEP, _DIVERGENCE_SHARE = 0.02, 1e-5
_JACOBIAN_STEP, _JACOBIAN_SHARE = 1e-5, 1e-6
_NEIGHBOUR_NOISE = 1e-6  # of the next states' propensities: it gives D n a direction on any wall
_OFFSET_ROUNDING = 1e-13  # of a wall's distance from the origin
_SINGULAR = 1e-12  # the share of a wall's noise that is left, by rounding, once others hold it
_SWEEPS, _OBLIQUE_SWEEPS = 12, 2  # over the walls to bring a point within; those along D n

# Sizes are relative to the counts plus one.
_TOLERANCE, _FINE_TOLERANCE = 1e-2, 3e-3  # of a step's error, as a share of the step
_LARGE_STEP = 0.3  # a larger step is allowed no larger error
_STILL = 1e-7  # a step below this size is no movement
_AT_REST_TIME = 1e4  # fastest time scales in a step, for stillness to count as rest
_MOST_RETRIES = 60
_FIRST_STEP = 0.1  # of the fastest time scale
# Factors on the step. The aims are below the strain of 1 at which a step is rejected.
_AIM, _RETRY_AIM, _SHARPEST_CUT = 0.85, 0.7, 0.1
_GROWTH, _GROWTH_ON_LINE, _GROWTH_IN_TURN = 4.0, 2.0, 0.8
_GROWTH_AT_REST, _IDLE_STRAIN = 30.0, 0.2  # still steps soon outlast every time scale
_STRAIGHT = 0.99  # the cosine between two steps, below which a turn is not resolved

_CONVERGED = 1e-8  # the size of Newton's last step
_LONGEST_NEWTON_STEP = 100.0
_TOWARDS_WALL = 0.95  # of the way, for a step that would cross one
_MOST_BLOCKED = 12  # steps cut short by a wall, after which the zero is taken to lie beyond it


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Points (k, d) at times (k,), and one of the four outcomes above.

    ``limit`` (d,) is where one that escaped comes to rest after all, beyond the ceiling.
    """

    points: np.ndarray
    times: np.ndarray
    outcome: int
    limit: np.ndarray | None = None


class FieldWork(NamedTuple):
    """Working space. The first two ``vectors`` are the helpers', the others the kernels'.

    Attributes:
        rates: (4, m).
        vectors: (n, d).
        matrices: (n, d, d): those of ``linear_response``, then the three below.
        column: (d, 1) the right-hand side of Newton's step.
        held: (w,) which walls the state slides along.
    """

    rates: np.ndarray
    vectors: np.ndarray
    matrices: np.ndarray
    column: np.ndarray
    held: np.ndarray

    @classmethod
    def of(cls, kinetics: Kinetics) -> "FieldWork":
        """Enough for a system."""
        m, d = kinetics.jumps.shape
        return cls(
            np.zeros((4, m)),
            np.zeros((8, d)),
            np.zeros((RESPONSE_MATRICES + 3, d, d)),
            np.zeros((d, 1)),
            np.zeros(len(kinetics.offsets), dtype=bool),
        )


JACOBIAN, _DIFFUSION, _FREE = range(RESPONSE_MATRICES, RESPONSE_MATRICES + 3)
# What ``_field`` is asked for: v and J off the walls; those and D, with the walls that hold the
# state found anew; v alone, along the same walls. Numba would compile it anew for each plain int.
_UNWALLED, _AT_START, _AT_END = np.arange(3)


@compiled
def _field(
    kinetics: Kinetics, work: FieldWork, x: np.ndarray, corrected: bool, wanted: int, v: np.ndarray
) -> None:
    """Write the field at x to ``v``, and what else is ``wanted`` to ``work``."""
    jumps, matrices, rates, d = kinetics.jumps, work.matrices, work.rates, len(x)
    net, noise, above, below, here = rates[0], rates[1], rates[2], rates[3], work.vectors[0]
    for j in range(-1, 0 if wanted == _AT_END else d):  # x itself, then a step along each axis
        origin = x[j]
        h = _JACOBIAN_STEP + _JACOBIAN_SHARE * abs(origin)
        x[j] = origin + h * (j >= 0)
        rates_at(kinetics, x, 0.0, net)
        copy(net, noise)
        for i in range(d if corrected else 0):
            middle = x[i]
            ahead = _DIVERGENCE_STEP + _DIVERGENCE_SHARE * middle
            behind = ahead if ahead < middle else middle if middle > 0 else 0.0
            x[i] = middle + ahead
            rates_at(kinetics, x, 0.0, above)
            x[i] = middle - behind
            rates_at(kinetics, x, 0.0, below)
            x[i], scale = middle, 0.5 / (ahead + behind)
            for k in range(len(net)):
                change = scale * (above[k] - below[k])
                if abs(change) < math.inf:
                    net[k] -= jumps[k, i] * change
                    noise[k] += _NEIGHBOUR_NOISE * above[k]
        drift_of(jumps, net, here)
        find = j < 0 and wanted == _AT_START
        if find:
            diffusion_of(jumps, noise, matrices[_DIFFUSION])
        if wanted != _UNWALLED:
            _slide(kinetics, work, noise, x, find, wanted == _AT_END, here)
        x[j] = origin
        for i in range(d):
            if j < 0:
                v[i] = here[i]
            else:
                matrices[JACOBIAN, i, j] = (here[i] - v[i]) / h


@inlined
def _slide(
    kinetics: Kinetics,
    work: FieldWork,
    noise: np.ndarray,
    x: np.ndarray,
    find: bool,
    release: bool,
    v: np.ndarray,
) -> None:
    """Take from ``v`` what the walls that hold the state push back. With ``find``, mark those.

    A wall pushes along D n, as it does on the density. Pushing along its normal n would let a
    fast reaction that presses on the wall move the totals that it conserves. With ``release``,
    a wall lets go where the field leads inside, so that a step which clings to it shows an error.
    """
    normals, offsets, held, pushes = kinetics.normals, kinetics.offsets, work.held, 0
    free, direction, D = work.matrices[_FREE], work.vectors[1], work.matrices[_DIFFUSION]
    for sweep in range(len(x)):  # one wall's push may press the state on another
        for w in range(len(held)):
            holds = held[w]
            if find:
                rounding = WALL_ROUNDING + _OFFSET_ROUNDING * abs(offsets[w])
                touches = row_times(normals, w, x) + offsets[w] <= rounding
                known = holds & (sweep > 0)
                holds = touches & (row_times(normals, w, v) <= 0) & ~known
                held[w] = holds | known
            if not holds or (release and row_times(normals, w, v) > 0):
                continue
            if not pushes:
                diffusion_of(kinetics.jumps, noise, free)
            normal, spread, whole, square, pushes = normals[w], 0.0, 0.0, 0.0, pushes + 1
            for i in range(len(x)):
                direction[i] = row_times(free, i, normal)
                spread, square = spread + normal[i] * direction[i], square + normal[i] * normal[i]
                whole += D[i, i] * normal[i] * normal[i]
            if spread > _SINGULAR * whole:
                add(v, -row_times(normals, w, v) / spread, direction, v)
                for i in range(len(x)):
                    for j in range(len(x)):
                        free[i, j] -= direction[i] / spread * direction[j]
            add(v, -row_times(normals, w, v) / square, normal, v)
        if not (find and pushes):
            break


@compiled
def _confine(kinetics: Kinetics, work: FieldWork, x: np.ndarray) -> None:
    """Put a point on the walls that hold it, and within the others: along D n, or else along n."""
    normals, direction, D = kinetics.normals, work.vectors[1], work.matrices[_DIFFUSION]
    for sweep in range(_SWEEPS + 1):
        inside = sweep > 0
        for w in range(len(normals)):
            depth = -row_times(normals, w, x) - kinetics.offsets[w]
            if depth > 0 if sweep else work.held[w]:
                inside, normal = False, normals[w]
                for i in range(len(x)):
                    direction[i] = row_times(D, i, normal)
                if not (0 < sweep <= _OBLIQUE_SWEEPS and row_times(normals, w, direction) > 0):
                    copy(normal, direction)
                add(x, depth / row_times(normals, w, direction), direction, x)
        if inside:
            break


@inlined
def _overlap(a: np.ndarray, b: np.ndarray, x: np.ndarray) -> float:
    """The scalar product of two moves, relative to the counts plus one."""
    total = 0.0
    for i in range(len(x)):
        scale = abs(x[i]) + 1
        total += a[i] * b[i] / (scale * scale)
    return total


@kernel("the integrator of the rate equations")
def integrate(
    kinetics: Kinetics,
    work: FieldWork,
    points: np.ndarray,
    times: np.ndarray,
    corrected: bool,
    stride: float,
    ceiling: float,
) -> tuple[int, int]:
    """An exponential Rosenbrock method of order 3, which fills in points and times from the first.

    Returns:
        How many it has filled, and the outcome.
    """
    vectors, response, J, d = work.vectors, work.matrices, work.matrices[JACOBIAN], points.shape[1]
    v, free, move, previous = vectors[2], vectors[3], vectors[4], vectors[5]
    excess, errors, whole = vectors[6], vectors[7], response[WHOLE]
    h = last_h = last_creep = 0.0
    tolerance = _FINE_TOLERANCE if stride < math.inf else _TOLERANCE
    for count in range(1, len(points)):
        x, y = points[count - 1], points[count]
        _field(kinetics, work, x, corrected, _AT_START, v)
        speed, rate = math.sqrt(_overlap(v, v, x)), fastest_rate(J)
        if speed == 0:
            return count, AT_REST
        if not speed + rate < math.inf:
            return count, UNDEFINED
        h = h if h > 0 else _FIRST_STEP / (rate + speed)
        size = strain = creep = 0.0
        for retry in range(_MOST_RETRIES + 1):
            if retry == _MOST_RETRIES:
                return count, UNDEFINED
            linear_response(J, h, tolerance, response)
            for i in range(d):
                move[i] = row_times(whole, i, v)
                y[i] = free[i] = x[i] + move[i]
            creep = math.sqrt(_overlap(move, move, x))
            _confine(kinetics, work, y)
            _field(kinetics, work, y, corrected, _AT_END, excess)
            add(y, -1.0, x, move)
            for i in range(d):
                excess[i] -= v[i] + row_times(J, i, move)
            for i in range(d):
                correction = nonlinear_correction(response, i, excess)
                errors[i] = abs(correction) + abs(y[i] - free[i])
                y[i] += correction
            _confine(kinetics, work, y)
            add(y, -1.0, x, move)
            size, error, length = math.sqrt(_overlap(move, move, x)), 0.0, 0.0
            for i in range(d):
                # The absolute part lets the state chatter along a jump in a rate law.
                room = tolerance * (min(size, _LARGE_STEP) * (abs(x[i]) + 1) + 1)
                relative = errors[i] / (room + _STILL * abs(x[i]))
                travel = math.sqrt(abs(y[i]) + 1) - math.sqrt(abs(x[i]) + 1)
                error, length = error + relative * relative, length + travel * travel
            strain = max(math.sqrt(math.sqrt(error)), math.sqrt(length) / stride)
            if error < math.inf and strain <= 1:
                break
            h *= max(_SHARPEST_CUT, _RETRY_AIM / strain) if error < math.inf else _SHARPEST_CUT
        times[count] = times[count - 1] + h
        for i in range(d):
            if y[i] > ceiling:
                return count + 1, ESCAPED
        # A slow drift beside a fast mode also moves little, but further with a longer step.
        still, longer = size < _STILL, h > 2 / 3 * _GROWTH_AT_REST * last_h
        if still and h * rate > _AT_REST_TIME and longer and creep <= 2 * last_creep:
            return count + 1, AT_REST
        last_h, last_creep = h, creep
        growth = (
            _GROWTH_AT_REST if still and strain <= _IDLE_STRAIN else min(_AIM / strain, _GROWTH)
        )
        if stride < math.inf and not still:
            straight = _STRAIGHT * size * math.sqrt(_overlap(previous, previous, x))
            turns = _overlap(move, previous, x) < straight
            growth = min(growth, _GROWTH_IN_TURN if turns else _GROWTH_ON_LINE)
        h *= growth
        copy(move, previous)
    return len(points), MOVING


@kernel("Newton's method for steady states")
def newton(
    kinetics: Kinetics, work: FieldWork, points: np.ndarray, corrected: bool, steps: int
) -> None:
    """Replace each point by the zero that it leads to, or its first entry by NaN.

    The Jacobian at which the last step began stays in ``work``.
    """
    normals, d = kinetics.normals, points.shape[1]
    J, factors = work.matrices[JACOBIAN], work.matrices[_FREE]
    v, step, column = work.vectors[2], work.vectors[3], work.column
    for p in range(len(points)):
        x, blocked, size = points[p], 0, math.inf
        for _ in range(steps):
            _field(kinetics, work, x, corrected, _UNWALLED, v)
            for i in range(d):
                column[i, 0] = -v[i]
                for j in range(d):
                    factors[i, j] = J[i, j]
            solve(factors, column)
            for i in range(d):
                step[i] = column[i, 0] if x[i] <= MAX_COUNT else math.nan
            size = math.sqrt(_overlap(step, step, x))
            fraction = min(1.0, _LONGEST_NEWTON_STEP / size)
            for w in range(len(normals)):
                approach = -row_times(normals, w, step)
                room = row_times(normals, w, x) + kinetics.offsets[w]
                if fraction * approach > room + WALL_ROUNDING:
                    fraction = _TOWARDS_WALL * max(room, 0.0) / approach
            add(x, fraction, step, x)
            blocked += fraction < 0.5
            if not _CONVERGED <= size < math.inf or blocked > _MOST_BLOCKED:
                break
        if not size < _CONVERGED:
            x[0] = math.nan
