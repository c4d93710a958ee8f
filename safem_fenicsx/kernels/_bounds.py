"""Bounds on the propensities over a span of time, by interval arithmetic on the program.

Unlike a look at a grid of times, they miss no pulse, however short it is.
"""

import math

import numpy as np

from safem_fenicsx.kernels._compile import compiled
from safem_fenicsx.kernels._program import ASIN, DIVIDE, POWER, SIN, Kinetics
from safem_fenicsx.kernels._rates import operate, term_value


@compiled
def bound_rates(
    kinetics: Kinetics, x: np.ndarray, since: float, until: float, bounds: np.ndarray
) -> None:
    """Bound the propensities at a state (d,) between two times.

    ``bounds`` (2, r + m) starts as two copies of the r registers, followed by room for the least
    and for the greatest propensities. They are not numbers if a law is undefined throughout.
    """
    low, high, program, terms = bounds[0], bounds[1], kinetics.program, kinetics.terms
    for i in range(len(x)):
        low[i] = high[i] = x[i]
    low[len(x)], high[len(x)] = since, until
    for i in range(len(program)):
        step = program[i]
        low[step.result], high[step.result] = _range(
            step.operation, low[step.left], high[step.left], low[step.right], high[step.right]
        )
    first = len(kinetics.registers)
    for k in range(len(terms)):  # a term rises with each of its factors
        low[first + k], high[first + k] = term_value(terms[k], low), term_value(terms[k], high)


@compiled
def _range(operation: int, a0: float, a1: float, b0: float, b1: float) -> tuple[float, float]:
    """Of an instruction's result, with operands from a0 to a1 and from b0 to b1."""
    if a0 == a1 and b0 == b1:
        value = operate(operation, a0, b0)
        return value, value
    # A divisor that stays at zero, as a count may, passes no pole: the quotient is infinite.
    has_pole = operation == DIVIDE and b0 <= 0 <= b1 and b0 < b1
    if has_pole or (operation == POWER and b0 < 0 and a0 < 0 <= a1):
        return (0.0 if a0 >= 0 and b0 >= 0 else -math.inf), math.inf
    if operation == ASIN and a0 <= 1 and a1 >= -1:
        a0, a1 = max(a0, -1.0), min(a1, 1.0)
    # Extremes lie at the corners or at zero. Those outside a function's domain are passed over.
    low = high = math.nan
    for i in range(1 if a0 == a1 else 3 if a0 < 0 < a1 else 2):
        for j in range(1 if b0 == b1 else 2):
            value = operate(operation, (a0, a1, 0.0)[i], (b0, b1)[j])
            if value < low or low != low:
                low = value
            if value > high or high != high:
                high = value
    if operation == SIN:
        turns0, turns1 = a0 / (2 * math.pi), a1 / (2 * math.pi)
        if np.floor(turns1 - 0.25) > np.floor(turns0 - 0.25):
            high = 1.0
        if np.floor(turns1 + 0.25) > np.floor(turns0 + 0.25):
            low = -1.0
    return low, high
