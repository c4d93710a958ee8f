"""How the rates vary about a run's state: with the counts, and over a span of time."""

import math
from typing import Any

import numpy as np

from safem_fenicsx.kernels import Kinetics, bound_rates, compiled, drift_of, inlined, rates_at
from safem_fenicsx.sampling._run_state import (
    DRIFT,
    ELSEWHERE,
    JACOBIAN,
    LATER,
    NOW,
    StepWork,
    within_walls,
)

# The Jacobian's differences span a fraction of a molecule or more, so as to see past a kink.
_JACOBIAN_STEP, _JACOBIAN_SHARE = 0.25, 1e-6
# In one step a rate may depart from a straight line by this share of its own Poisson noise ...
_UNNOTICED = 0.03
# ... and change by that much, or by a share of itself. The bounds are never quite tight, so they
# may also exceed the change between the two ends by a smaller share.
_LARGEST_CHANGE, _LOOSENESS = 0.2, 0.02
_ROUNDING = 1e-13  # of a propensity
SPAN_GROWTH = 1.5  # after a span that served; one that does not is halved
_PROBE = (3 - math.sqrt(5)) / 2  # where in the step to look: irrational, so in time with no period


@inlined
def shortest_span(clock: float) -> float:
    """A few of the least steps by which the clock can advance."""
    return 1e-15 * clock + 1e-300


@inlined
def first_span(run: Any, clock: float, longest: float) -> float:
    """The span to try first for bounds on the rates."""
    return min(max(run.span, shortest_span(clock)), longest) if run.span else longest


@compiled
def drift_jacobian(
    kinetics: Kinetics, work: StepWork, x: np.ndarray, time: float, drift: np.ndarray
) -> None:
    """Write the drift's Jacobian to ``work``. A column that is not finite is left at zero."""
    rates, ahead, J = work.rates[ELSEWHERE], work.vectors[0], work.matrices[JACOBIAN]
    for j in range(len(x)):
        origin = x[j]
        h = _JACOBIAN_STEP + _JACOBIAN_SHARE * origin
        x[j] = origin + h
        if not within_walls(kinetics.normals, kinetics.offsets, x):
            x[j], h = origin - h, -h
        rates_at(kinetics, x, time, rates)
        drift_of(kinetics.jumps, rates, ahead)
        x[j] = origin
        for i in range(len(x)):
            slope = (ahead[i] - drift[i]) / h
            J[i, j] = slope if abs(slope) < math.inf else 0.0


@compiled
def rate_slopes(kinetics: Kinetics, work: StepWork, x: np.ndarray, time: float) -> None:
    """Write the derivatives (d, m) of ``rates[NOW]`` to ``work.slopes``.

    A promoter of several states has no room for a step to either side. Beyond a wall some rates
    are cut off at zero, so each takes the steeper of its two slopes there.
    """
    now, rates, slopes = work.rates[NOW], work.rates[ELSEWHERE], work.slopes
    for j in range(len(x)):
        origin = x[j]
        for side in range(2):
            h = (1 - 2 * side) * (_JACOBIAN_STEP + _JACOBIAN_SHARE * origin)
            x[j] = origin + h
            inside = within_walls(kinetics.normals, kinetics.offsets, x)
            rates_at(kinetics, x, time, rates)
            for k in range(len(now)):
                slope = (rates[k] - now[k]) / h
                slope = slope if abs(slope) < math.inf else 0.0
                if inside or not side or abs(slope) > abs(slopes[j, k]):
                    slopes[j, k] = slope
            if inside:
                break
        x[j] = origin


@compiled
def linearise(jumps: np.ndarray, work: StepWork) -> None:
    """After ``rate_slopes``, write the drift of these jumps (m, d) and its Jacobian to ``work``."""
    column, J = work.vectors[0], work.matrices[JACOBIAN]
    drift_of(jumps, work.rates[NOW], work.vectors[DRIFT])
    for j in range(len(J)):
        drift_of(jumps, work.slopes[j], column)
        for i in range(len(J)):
            J[i, j] = column[i]


@compiled
def linear_span(
    kinetics: Kinetics, rates: np.ndarray, bounds: np.ndarray, run: Any, x: np.ndarray, h: float
) -> float:
    """A step of at most h over which the propensities at x are as good as linear in time.

    It reads ``rates[NOW]``, and leaves those at its end in ``rates[LATER]``. Steps close in on a
    jump until less than a thousandth of an event is in doubt.
    """
    first = len(kinetics.registers)
    h = first_span(run, run.clock, h)
    while True:
        bound_rates(kinetics, x, run.clock, run.clock + h, bounds)
        rates_at(kinetics, x, run.clock + h, rates[LATER])
        rates_at(kinetics, x, run.clock + _PROBE * h, rates[ELSEWHERE])
        linear = True
        for k in range(rates.shape[1]):
            top, change = bounds[1, first + k], rates[LATER, k] - rates[NOW, k]
            spread, noise = top - bounds[0, first + k], _UNNOTICED * math.sqrt(top / h)
            bend = abs(rates[ELSEWHERE, k] - rates[NOW, k] - _PROBE * change)
            linear &= (top < math.inf) & (bend <= noise + _ROUNDING * top)
            linear &= spread <= noise + _LARGEST_CHANGE * top
            linear &= spread - abs(change) <= noise + _LOOSENESS * top
        if linear or h <= shortest_span(run.clock):
            run.span = max(run.span, SPAN_GROWTH * h)
            return h
        h = run.span = 0.5 * h
