"""Gillespie's loop written out for one network, which pays only in very long runs.

It does the arithmetic of ``_gillespie`` in the same order, with the tables unrolled, so both give
the same run to the last digit. The source holds nothing but numbers of registers and instructions.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from safem_fenicsx.kernels import WALL_ROUNDING, Kinetics, cut_off, inlined, kernel, operate
from safem_fenicsx.sampling._bursts import surplus
from safem_fenicsx.sampling._random import exponential, uniform_after
from safem_fenicsx.sampling._run_state import MAXIMUM, MINIMUM, STATE, is_running

_MOST_PICKED = 8  # reactions whose jumps fit in the processor's registers


@inlined
def _pick(condition: bool, if_true: float, if_false: float) -> float:
    """Both values are at hand by now, so this compiles to no branch."""
    return if_true if condition else if_false


_NAMES = {
    "__name__": __name__,
    "math": math,
    "np": np,
    "WALL_ROUNDING": WALL_ROUNDING,
    "STATE": STATE,
    "MINIMUM": MINIMUM,
    "MAXIMUM": MAXIMUM,
    **{f.__name__: f for f in (operate, cut_off, _pick, exponential, uniform_after, is_running)},
    "surplus": surplus,
}
_LOOP = """
def advance(kinetics, work, bounds, run, states, times, out, budget):
    terms, jumps = kinetics.terms, kinetics.jumps
    normals, offsets = kinetics.normals, kinetics.offsets
    {numbers}
    {load}
    while is_running(run, states, times, out) and budget > 0:
        clock, stream, events, end = run.clock, run.stream, 0, times[run.done]
        while budget > 0:
            budget -= 1
            {laws}
            if not rate < math.inf:
                budget = -1
                break
            wait, stream = exponential(stream)
            clock += wait / rate
            if not clock < end:
                clock = end
                break
            mark, stream = uniform_after(stream)
            mark *= rate
            events += 1
            {propose}
            outside = {outside}
            if outside | (kinetics.box_walls < len(offsets)):
                w = 0 if outside else kinetics.box_walls
                while w < len(offsets) and offsets[w] + {height} >= -WALL_ROUNDING:
                    w += 1
                if w < len(offsets):
                    continue
                {widen}
            {accept}
        {save}
        run.clock, run.stream = clock, stream
        run.events += events
    return budget < 0
"""
_BURST = """
            if work.bursts[k].size > 0 and work.bursts[k].axis == {i}:
                extra, stream = surplus(work.bursts[k], y{i}, stream)
                y{i} += extra"""


def specialised_loop(kinetics: Kinetics, bursts: np.ndarray) -> Callable[..., bool]:
    """The kernel for these laws, whose rates must not depend on time. See ``_run_state``."""
    return _kernel(_source(kinetics, sorted({*bursts["axis"][bursts["size"] > 0].tolist()})))


@functools.cache
def _kernel(source: str) -> Callable[..., bool]:
    names = dict(_NAMES)
    exec(source, names)
    return kernel("a Gillespie loop for this network's long runs")(names["advance"])  # type: ignore[type-var,return-value]


def _source(kinetics: Kinetics, burst_axes: list[int]) -> str:
    (m, d), program = kinetics.jumps.shape, kinetics.program.tolist()
    results = {result for _, result, _, _ in program}
    numbers = [r for r in range(d + 1, len(kinetics.registers)) if r not in results]

    def factor(k: int, i: int) -> str:
        """Without the steps that cannot change it: a count is not negative."""
        r = int(kinetics.terms[k][f"register{i}"])
        if not kinetics.terms[k][f"shift{i}"]:
            if r < d or (r in numbers and kinetics.registers[r] == 1):
                return f"r{r}" if r < d else "1.0"
        return f"cut_off(r{r} + h{k}_{i})"

    laws = [f"r{r} = operate(np.uint32({op}), r{a}, r{b})" for op, r, a, b in program]
    for k in range(m):
        a, b, c = (factor(k, i) for i in range(3))
        laws.append(f"s{k} = {f's{k - 1} + ' if k else ''}(c{k} * {a}) * ({b} * {c})")

    def each_axis(template: str, separator: str = "; ") -> str:
        return separator.join(template.replace("#", str(i)) for i in range(d))

    if d == 1 and m <= _MOST_PICKED and not burst_axes:  # two fifths quicker than a look-up
        jumps, propose = [f"j{k} = jumps[{k}, 0]" for k in range(m)], f"y0 = {_picked(0, m)}"
    else:
        passed = " + ".join(f"np.int64(mark >= s{k})" for k in range(m - 1)) or "0"
        jumps, propose = [], f"k = np.uint64({passed}); " + each_axis("y# = r# + jumps[k, #]")
    propose += "".join(_BURST.format(i=i) for i in burst_axes)
    return _LOOP.format(
        numbers="; ".join(
            [f"r{r} = kinetics.registers[{r}]" for r in numbers]
            + jumps
            + [f"c{k} = terms[{k}].coefficient" for k in range(m)]
            + [f"h{k}_{i} = terms[{k}].shift{i}" for k in range(m) for i in range(3)]
        ),
        load=each_axis(
            "r#, low#, high# = states[STATE, #], states[MINIMUM, #], states[MAXIMUM, #]"
        ),
        laws="; ".join([*laws, f"rate = s{m - 1}"]),
        propose=propose,
        outside=each_axis("(y# < low#) | (y# > high#)", " | "),
        height=each_axis("normals[w, #] * y#", " + "),
        widen=each_axis("low#, high# = min(low#, y#), max(high#, y#)"),
        accept=each_axis("r# = y#"),
        save=each_axis(
            "states[STATE, #], states[MINIMUM, #], states[MAXIMUM, #] = r#, low#, high#"
        ),
    )


def _picked(first: int, stop: int) -> str:
    """The count after whichever of these reactions the mark falls on."""
    if stop - first == 1:
        return f"r0 + j{first}"
    middle = (first + stop) // 2
    return f"_pick(mark < s{middle - 1}, {_picked(first, middle)}, {_picked(middle, stop)})"
