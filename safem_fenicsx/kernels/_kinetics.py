"""A system as compiled code sees it, and the contract that the samplers share.

Every sampler is a kernel ``advance(kinetics, run, stream, times, out, done, budget)``. It carries
one run forward, writes the state at ``times[i]`` to ``out[i]`` from ``i = done`` on, and stops
early after ``budget`` steps. It returns the new ``done``, and whether it met a propensity that is
not finite. Between two times it holds the time in the rate laws at their midpoint.

``run`` is (4, 3). Its rows are the state, its minimum, its maximum, and the clock, the next step
size and the count of events or steps. ``stream`` is the run's random state.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from safem_fenicsx.kernels._algebra import (
    IDENTITY,
    ORIGIN,
    ZERO,
    Matrix,
    Vector,
    add,
    add_outer,
    dot,
    row,
    store,
    transpose,
)
from safem_fenicsx.kernels._compile import call_rates, callback, compiled, inlined, kernel, load
from safem_fenicsx.kernels._source import rates_source
from safem_fenicsx.model import MAX_COUNT, System

STATE, MINIMUM, MAXIMUM, COUNTERS = range(4)
CLOCK, STEP, EVENTS = range(3)
CEILING = MAX_COUNT


class Kinetics(NamedTuple):
    """The arguments that describe a system, padded to three axes.

    Attributes:
        address: Of the compiled function that gives the propensities.
        dimension: The number of axes in use.
        constants: The values in the laws.
        jumps: (m, 3).
        walls: (w, 4) normals and offsets of all walls, the oblique ones first.
        oblique: How many walls are oblique.
        rates: (m,) where ``evaluate`` leaves the propensities.
    """

    address: int
    dimension: int
    constants: np.ndarray
    jumps: np.ndarray
    walls: np.ndarray
    oblique: int
    rates: np.ndarray


def kinetics_of(system: System) -> Kinetics:
    """Compile a system's propensities, or find them in the cache."""
    axes, bounded = np.eye(system.dimension), np.isfinite(system.upper)
    oblique = np.reshape(system.wall_normals, (-1, system.dimension))
    normals = np.vstack([oblique, axes, -axes[bounded]])
    offsets = np.concatenate([system.wall_offsets, -system.lower, system.upper[bounded]])
    return Kinetics(
        address=_rates_function(rates_source(system.laws, system.supports, len(axes))).address,
        dimension=system.dimension,
        constants=np.array(system.constants, dtype=float),
        jumps=padded(system.jumps),
        walls=np.ascontiguousarray(np.column_stack([padded(normals), offsets])),
        oblique=len(oblique),
        rates=np.zeros(len(system.laws)),
    )


def padded(points: np.ndarray) -> np.ndarray:
    """A copy of points (..., d) with zeros for the missing axes, (..., 3)."""
    full = np.zeros((*points.shape[:-1], 3))
    full[..., : points.shape[-1]] = points
    return full


def slack(kinetics: Kinetics, points: np.ndarray) -> np.ndarray:
    """How far points (..., d) are inside each wall, (..., w)."""
    return points @ kinetics.walls[:, : kinetics.dimension].T + kinetics.walls[:, 3]


def propensities(kinetics: Kinetics, points: np.ndarray, time: float = 0.0) -> np.ndarray:
    """Propensities (n, m) at points (n, d)."""
    rates = np.empty((len(points), len(kinetics.rates)))
    _tabulate(kinetics, padded(points), float(time), rates)
    return rates


@functools.cache
def _rates_function(source: str) -> Any:
    return callback(load(source).rates)


@kernel
def _tabulate(kinetics: Kinetics, points: np.ndarray, time: float, out: np.ndarray) -> None:
    for i in range(len(points)):
        call_rates(kinetics.address, row(points, i), time, kinetics.constants, out[i])


@inlined
def power(base: float, exponent: float) -> float:
    """A power, quick for the exponents that Hill functions mostly have."""
    if exponent == 2.0:
        return base * base
    if exponent == 3.0:
        return base * base * base
    if exponent == 4.0:
        return (base * base) * (base * base)
    if exponent == 0.5:
        return math.sqrt(base)
    return base**exponent


@compiled
def allowed(walls: np.ndarray, x: Vector) -> bool:
    """Whether a state is within the walls."""
    inside = True
    for w in range(len(walls)):
        inside &= dot(row(walls, w), x) + walls[w, 3] >= -1e-9
    return inside


@compiled
def evaluate(kinetics: Kinetics, x: Vector, time: float) -> tuple[Vector, Matrix]:
    """The drift and the diffusion matrix D. Leaves the propensities in ``kinetics.rates``."""
    call_rates(kinetics.address, x, time, kinetics.constants, kinetics.rates)
    drift, D = ORIGIN, ZERO
    for k in range(len(kinetics.rates)):
        jump = row(kinetics.jumps, k)
        drift = add(drift, kinetics.rates[k], jump)
        D = add_outer(D, 0.5 * kinetics.rates[k], jump)
    return drift, D


@compiled
def drift_jacobian(kinetics: Kinetics, x: Vector, time: float, drift: Vector) -> Matrix:
    """The drift's Jacobian, by differences over a fraction of a molecule or more."""
    columns = ZERO
    for i in range(kinetics.dimension):
        h = 0.25 + 1e-6 * x[i]
        if not allowed(kinetics.walls, add(x, h, IDENTITY[i])):
            h = -h
        ahead, _ = evaluate(kinetics, add(x, h, IDENTITY[i]), time)
        column = add(ORIGIN, 1 / h, add(ahead, -1.0, drift))
        if dot(column, column) < math.inf:
            columns = with_row(columns, i, column)
    return transpose(columns)


@compiled
def with_row(A: Matrix, i: int, x: Vector) -> Matrix:
    """A matrix with one row replaced."""
    return x if i == 0 else A[0], x if i == 1 else A[1], x if i == 2 else A[2]


@compiled
def move_to(run: np.ndarray, x: Vector) -> None:
    """Set a run's state, and widen its extremes."""
    store(run, STATE, x)
    for i in range(3):
        run[MINIMUM, i] = min(run[MINIMUM, i], x[i])
        run[MAXIMUM, i] = max(run[MAXIMUM, i], x[i])
