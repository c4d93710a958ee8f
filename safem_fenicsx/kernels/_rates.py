"""Propensities, drift and diffusion from a system's tables."""

import math
from typing import Any

import numpy as np

from safem_fenicsx.kernels._compile import compiled, inlined, kernel
from safem_fenicsx.kernels._program import (
    ADD,
    ASIN,
    AT_MOST,
    DIVIDE,
    EXP,
    FLOOR,
    GATE,
    LESS,
    LOG,
    MAX,
    MIN,
    MULTIPLY,
    POWER,
    SIN,
    SINH,
    SUBTRACT,
    TANH,
    Kinetics,
    kinetics_of,
)
from safem_fenicsx.model import System

WALL_ROUNDING = 1e-9  # molecules beyond a wall that still count as on it


def propensities(system: System, points: np.ndarray, time: float = 0.0) -> np.ndarray:
    """Propensities (n, m) at points (n, d), as compiled code sees them: see ``rates_at``."""
    rates = np.empty((len(points), len(system.laws)))
    _tabulate(kinetics_of(system), np.array(points, dtype=float, order="C"), float(time), rates)
    return rates


@kernel("the rate laws' interpreter")
def _tabulate(kinetics: Kinetics, points: np.ndarray, time: float, rates: np.ndarray) -> None:
    for i in range(len(points)):
        rates_at(kinetics, points[i], time, rates[i])


@inlined
def operate(operation: int, a: float, b: float) -> float:
    """The result of one instruction. What is not a number stays so, for a sampler to report."""
    if operation == ADD:
        return a + b
    if operation == SUBTRACT:
        return a - b
    if operation == MULTIPLY:
        return a * b
    if operation == DIVIDE:
        return a / b
    if operation == POWER:  # quick for the exponents that Hill functions mostly have
        if b == 2.0:
            return a * a
        if b == 3.0:
            return a * a * a
        if b == 4.0:
            return (a * a) * (a * a)
        return math.sqrt(a) if b == 0.5 else a**b
    if operation == MIN:
        return a if (a < b) | (a != a) else b
    if operation == MAX:
        return a if (a > b) | (a != a) else b
    if operation == GATE:
        return b if a >= 0.0 else 0.0
    if operation == LESS:
        return 1.0 if a < b else -1.0
    if operation == AT_MOST:
        return 1.0 if a <= b else -1.0
    if operation == FLOOR:
        return np.floor(a)
    if operation == EXP:
        return math.exp(a)
    if operation == LOG:
        return math.log(a)
    if operation == SIN:
        return math.sin(a)
    if operation == SINH:
        return math.sinh(a)
    if operation == TANH:
        return math.tanh(a)
    return math.asin(a) if operation == ASIN else math.atan(a)


@inlined
def run_program(program: np.ndarray, registers: np.ndarray) -> None:
    """Fill the registers from those of the state and the time."""
    for i in range(len(program)):
        step = program[i]
        registers[step.result] = operate(
            step.operation, registers[step.left], registers[step.right]
        )


@inlined
def term_value(term: Any, registers: np.ndarray) -> float:
    """One propensity, once the program has run."""
    a = cut_off(registers[term.register0] + term.shift0)
    b = cut_off(registers[term.register1] + term.shift1)
    c = cut_off(registers[term.register2] + term.shift2)
    return (term.coefficient * a) * (b * c)


@inlined
def cut_off(value: float) -> float:
    """Zero in place of what is negative. What is not a number stays so."""
    return 0.0 if value < 0.0 else value


@compiled
def rates_at(kinetics: Kinetics, x: np.ndarray, time: float, rates: np.ndarray) -> None:
    """Write the propensities (m,) at any point (d,) to ``rates``.

    A law that jumps would make trajectories chatter at the jump. Only its values at whole states
    have a meaning, so it is interpolated between those. They are the corners of a simplex: each
    rounds up the coordinates whose fractions are above some level.
    """
    registers, terms, stepped = kinetics.registers, kinetics.terms, kinetics.stepped
    for i in range(len(x)):
        registers[i] = x[i]
    registers[len(x)] = time
    level = 0.0
    while level < 1.0:
        next_level = 1.0
        for j in range(len(stepped)):
            whole = np.floor(x[stepped[j]])
            fraction = x[stepped[j]] - whole
            registers[stepped[j]] = whole + (fraction > level)
            if level < fraction < next_level:
                next_level = fraction
        run_program(kinetics.program, registers)
        for k in range(len(terms)):
            share = (next_level - level) * term_value(terms[k], registers)
            rates[k] = rates[k] + share if level else share
        level = next_level


@inlined
def drift_of(jumps: np.ndarray, rates: np.ndarray, drift: np.ndarray) -> None:
    """Write the sum of jump times propensity to ``drift``."""
    for i in range(len(drift)):
        total = 0.0
        for k in range(len(rates)):
            total += rates[k] * jumps[k, i]
        drift[i] = total


@compiled
def diffusion_of(jumps: np.ndarray, rates: np.ndarray, D: np.ndarray) -> None:
    """Write half the sum of the jumps' outer squares times propensity to ``D``."""
    for i in range(len(D)):
        for j in range(i + 1):
            total = 0.0
            for k in range(len(rates)):
                total += rates[k] * (jumps[k, i] * jumps[k, j])
            D[i, j] = D[j, i] = 0.5 * total
