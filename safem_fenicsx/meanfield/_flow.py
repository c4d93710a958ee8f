"""Trajectories, zeros and slopes of a system's mean field, from the compiled kernels."""

import math

import numpy as np

from safem_fenicsx.kernels import kinetics_of, propensities
from safem_fenicsx.meanfield._integrate import (
    AT_REST,
    ESCAPED,
    JACOBIAN,
    UNDEFINED,
    FieldWork,
    Trajectory,
    integrate,
    newton,
)
from safem_fenicsx.meanfield._walls import has_switch
from safem_fenicsx.model import MAX_COUNT, System

# How far past the limit on counts, and for how many steps, a trajectory may go and still come back.
_FARTHEST, _STEPS_BEYOND = 1e100, 1500
_NEWTON_STEPS = 70  # a cubic law takes about 50 to come down from 1e9 molecules
_ROUNDING = 1e-13  # of a sum of propensities
# The zeros of v = drift - div D are the peaks of a density on a mesh, which has so many axes. Among
# more species several are often scarce, and the walls that hold those at zero against div D would
# drain all the rest. So does the wall of a promoter. There the mean field is the drift alone.
_CORRECTED_UP_TO = 3


def follow(
    system: System,
    start: np.ndarray,
    steps: int,
    *,
    drift_only: bool | None = None,
    stride: float = math.inf,
) -> Trajectory:
    """Integrate from ``start`` (d,), sliding along any wall that the field presses on.

    Args:
        system: Whose mean field it is.
        start: A point within the walls.
        steps: The most steps to take.
        drift_only: Whether to leave div D out of the field; by default, if ``is_drift_alone``.
        stride: If finite, the longest step in √x; every turn is then resolved too.
    """
    kinetics = kinetics_of(system)

    def stretch(start: np.ndarray, steps: int, stride: float, ceiling: float) -> Trajectory:
        points, times = np.zeros((steps + 1, len(start))), np.zeros(steps + 1)
        points[0] = start
        options = _corrected(system, drift_only), float(stride), float(ceiling)
        count, outcome = integrate(kinetics, FieldWork.of(kinetics), points, times, *options)
        return Trajectory(points[:count], times[:count], outcome)

    first = stretch(start, steps, stride, MAX_COUNT)
    if first.outcome != ESCAPED:
        return first
    # No count is too large for a bounded network to pass through, so see where this leads.
    rest = stretch(first.points[-1], max(steps, _STEPS_BEYOND), math.inf, _FARTHEST)
    end = rest.points[-1]
    if end.max() <= MAX_COUNT and rest.outcome != UNDEFINED:
        times = np.append(first.times, first.times[-1] + rest.times[1:])
        return Trajectory(np.vstack([first.points, rest.points[1:]]), times, rest.outcome)
    settles = rest.outcome == AT_REST and _is_restored(system, end)
    return Trajectory(first.points, first.times, ESCAPED, end if settles else None)


def _is_restored(system: System, point: np.ndarray) -> bool:
    """Whether the drift pulls back from farther out. A slow growth may rest by rounding alone."""
    large = point > MAX_COUNT
    rates = propensities(system, np.where(large, 2 * point, point)[None])[0]
    steps = system.jumps @ large
    return bool(rates @ steps < -_ROUNDING * (rates @ np.abs(steps)))


def zeros(system: System, seeds: np.ndarray, *, drift_only: bool | None = None) -> np.ndarray:
    """The field's zeros that Newton's method reaches from seeds (n, d), with repeats."""
    kinetics, points = kinetics_of(system), np.array(seeds, dtype=float, order="C")
    newton(kinetics, FieldWork.of(kinetics), points, _corrected(system, drift_only), _NEWTON_STEPS)
    return points[np.isfinite(points[:, 0])]


def jacobian(system: System, point: np.ndarray, *, drift_only: bool | None = None) -> np.ndarray:
    """The field's Jacobian (d, d) at a point, with no regard to walls."""
    kinetics = kinetics_of(system)
    work = FieldWork.of(kinetics)
    newton(kinetics, work, np.array([point], dtype=float), _corrected(system, drift_only), 1)
    return np.nan_to_num(work.matrices[JACOBIAN], posinf=0.0, neginf=0.0)


def _corrected(system: System, drift_only: bool | None) -> bool:
    return not (is_drift_alone(system) if drift_only is None else drift_only)


def is_drift_alone(system: System) -> bool:
    """Whether the mean field leaves out div D, unless it is asked for."""
    return system.dimension > _CORRECTED_UP_TO or has_switch(system)
