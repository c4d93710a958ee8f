"""Gillespie's direct method for any network, with thinning where rates depend on time."""

import math
from typing import Any

import numpy as np

from safem_fenicsx.kernels import (
    WALL_ROUNDING,
    Kinetics,
    bound_rates,
    compiled,
    inlined,
    kernel,
    run_program,
    term_value,
)
from safem_fenicsx.sampling._bursts import is_burst, surplus
from safem_fenicsx.sampling._linearise import SPAN_GROWTH, first_span, shortest_span
from safem_fenicsx.sampling._random import exponential, uniform_after
from safem_fenicsx.sampling._run_state import (
    ELSEWHERE,
    MAXIMUM,
    MINIMUM,
    STATE,
    StepWork,
    is_running,
)

_MOST_REJECTED = 2.0  # proposals to expect in a span whose bounds are over a factor 2 apart
_USEFUL_WAITS = 16  # each proposal gets bounds of its own, so a longer span only loosens them


@kernel("the Gillespie loop")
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
    sums = work.rates[ELSEWHERE]
    while is_running(run, states, times, out) and budget > 0:
        budget = fire(kinetics, work.bursts, sums, bounds, run, states, times[run.done], budget)
    return budget < 0


@inlined
def fire(
    kinetics: Kinetics,
    bursts: np.ndarray,
    sums: np.ndarray,
    bounds: np.ndarray | None,
    run: Any,
    states: np.ndarray,
    end: float,
    budget: int,
) -> int:
    """Fire single events until the time ``end``. Returns the budget left, or -1 for a failure.

    A wait that passes ``end`` is drawn afresh from there, which is exact since waits have no
    memory. With ``bounds``, events are proposed at a rate that no propensity's sum exceeds over a
    span of time, and kept with the share of it that they have at their instant. That is exact too.
    """
    registers, terms, jumps = kinetics.registers, kinetics.terms, kinetics.jumps
    normals, offsets, d = kinetics.normals, kinetics.offsets, states.shape[1]
    for i in range(d):
        registers[i] = states[STATE, i]
    clock, stream, events = run.clock, run.stream, 0
    while budget > 0 and clock < end:
        budget -= 1
        if bounds is None:
            until, rate = end, _cumulate(kinetics.program, terms, registers, sums)
        else:
            until, rate = _ceiling(kinetics, bounds, run, registers[:d], clock, end)
        if not rate < math.inf:
            clock, budget = clock if bounds is None else until, -1
            break
        wait, stream = exponential(stream)
        clock += wait / rate
        if not clock < until:
            clock = until
            continue
        mark, stream = uniform_after(stream)
        mark *= rate
        if bounds is not None:
            registers[d] = clock
            total = _cumulate(kinetics.program, terms, registers, sums)
            if not total < math.inf:
                budget = -1
                break
            if mark >= total:
                continue
        # Counting has no branch for the processor to mispredict, as a search would.
        k, events, outside = np.uint64(0), events + 1, False
        for j in range(len(sums) - 1):
            k += np.uint64(mark >= sums[j])
        extra = 0.0
        if is_burst(bursts, k):
            axis = bursts[k].axis
            extra, stream = surplus(bursts[k], registers[axis] + jumps[k, axis], stream)
            registers[axis] += extra
        for i in range(d):
            count = registers[i] = registers[i] + jumps[k, i]
            outside |= (count < states[MINIMUM, i]) | (count > states[MAXIMUM, i])
        # Inside the extremes so far, only an oblique wall can be in the way.
        if outside | (kinetics.box_walls < len(offsets)):
            blocked = False
            for w in range(0 if outside else kinetics.box_walls, len(offsets)):
                gap = offsets[w]
                for i in range(d):
                    gap += normals[w, i] * registers[i]
                blocked |= gap < -WALL_ROUNDING
            if blocked and extra:
                registers[bursts[k].axis] -= extra
            for i in range(d if blocked | outside else 0):
                if blocked:
                    registers[i] -= jumps[k, i]
                elif registers[i] < states[MINIMUM, i]:
                    states[MINIMUM, i] = registers[i]
                elif registers[i] > states[MAXIMUM, i]:
                    states[MAXIMUM, i] = registers[i]
    for i in range(d):
        states[STATE, i] = registers[i]
    run.clock, run.stream = clock, stream
    run.events += events
    return budget


@inlined
def _cumulate(
    program: np.ndarray, terms: np.ndarray, registers: np.ndarray, sums: np.ndarray
) -> float:
    """Write the running sums of the propensities at a whole state, and return the last."""
    run_program(program, registers)
    total = 0.0
    for k in range(len(terms)):
        total += term_value(terms[k], registers)
        sums[k] = total
    return total


@compiled
def _ceiling(
    kinetics: Kinetics, bounds: np.ndarray, run: Any, x: np.ndarray, clock: float, end: float
) -> tuple[float, float]:
    """A later time, and a bound until then on the sum of the propensities that wastes little."""
    h = first_span(run, clock, end - clock)
    while True:
        until = clock + h if h < end - clock else end
        bound_rates(kinetics, x, clock, until, bounds)
        least = most = 0.0
        for k in range(len(kinetics.registers), bounds.shape[1]):
            least, most = least + bounds[0, k], most + bounds[1, k]
        if most < math.inf and (most * h <= _MOST_REJECTED or most <= 2 * least):
            run.span = min(max(run.span, SPAN_GROWTH * h), _USEFUL_WAITS / most)
            return until, most
        if h <= shortest_span(clock):  # no finer span exists, so take the rates at its end
            kinetics.registers[len(x)] = until
            spare = bounds[0, len(kinetics.registers) :]
            return until, _cumulate(kinetics.program, kinetics.terms, kinetics.registers, spare)
        h = run.span = 0.5 * h
