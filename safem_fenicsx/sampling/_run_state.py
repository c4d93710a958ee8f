"""A run as the compiled samplers see it, and the contract that they share.

Each sampler is a kernel ``advance(kinetics, work, bounds, run, states, times, out, budget)``. It
carries one run forward, writes the state at ``times[i]`` to ``out[i]`` from ``i = run.done`` on,
and stops early after ``budget`` steps. It returns whether a propensity was not finite.

``run`` is a ``RUN`` record, and ``states`` (5, d) its state, minimum and maximum, then the
partitioned sampler's fluctuations and in how many samples it drew each species. ``bounds`` is
the working space of ``bound_rates``, or None if no rate depends on time: Numba then leaves out all
that is under ``if bounds is not None``.
"""

from typing import Any, NamedTuple

import numpy as np

from safem_fenicsx.kernels import (
    RESPONSE_MATRICES,
    WALL_ROUNDING,
    Kinetics,
    inlined,
    row_times,
)
from safem_fenicsx.model import MAX_COUNT, System
from safem_fenicsx.sampling._bursts import burst_table

# ``step`` is Langevin's next, and ``span`` the next over which to bound the rates; 0 at first.
# The partitioned sampler keeps its ``interval`` between samples, and the ``hazard`` of an event.
RUN = np.dtype(
    [(name, np.float64) for name in ("clock", "step", "span", "interval", "hazard")]
    + [("events", np.int64), ("done", np.int64), ("stream", np.uint64)]
)
STATE, MINIMUM, MAXIMUM, FLUCTUATION, AVERAGED = range(5)
# The rows of ``StepWork.rates``: at the start of a step, at its end in time alone, and any others.
NOW, LATER, ELSEWHERE = range(3)
JACOBIAN, DIFFUSION, SPARE = range(RESPONSE_MATRICES, RESPONSE_MATRICES + 3)
# Rows of ``StepWork.vectors``. Langevin's step reads the first, and leaves the others alone.
DRIFT, FAST, NOISE = 2, 6, 7


class StepWork(NamedTuple):
    """Working space: (3, m) propensities, (n, d) vectors and (n, d, d) matrices.

    Then the ``burst_table``, and for a partitioned step the jumps (m, d) that flow and the
    derivatives (d, m) of the propensities.
    """

    rates: np.ndarray
    vectors: np.ndarray
    matrices: np.ndarray
    bursts: np.ndarray
    flowing: np.ndarray
    slopes: np.ndarray

    @classmethod
    def of(cls, system: System) -> "StepWork":
        """Enough for any sampler."""
        m, d = system.jumps.shape
        spaces = np.zeros((3, m)), np.zeros((NOISE + 1, d)), np.zeros((SPARE + 1, d, d))
        return cls(*spaces, burst_table(system), np.zeros((m, d)), np.zeros((d, m)))


def bounds_space(kinetics: Kinetics) -> np.ndarray:
    """The ``bounds`` of a system whose rates depend on time."""
    return np.tile(np.append(kinetics.registers, np.zeros(len(kinetics.terms))), (2, 1))


@inlined
def within_walls(normals: np.ndarray, offsets: np.ndarray, x: np.ndarray) -> bool:
    """Whether a state is allowed."""
    inside = True
    for w in range(len(offsets)):
        inside &= row_times(normals, w, x) + offsets[w] >= -WALL_ROUNDING
    return inside


@inlined
def total_of(rates: np.ndarray) -> float:
    """Their sum."""
    total = 0.0
    for k in range(len(rates)):
        total += rates[k]
    return total


@inlined
def move_to(states: np.ndarray, x: np.ndarray) -> None:
    """Set a run's state, and widen its extremes."""
    for i in range(len(x)):
        states[STATE, i] = x[i]
    widen(states, x)


@inlined
def widen(states: np.ndarray, x: np.ndarray) -> None:
    """Take a state into a run's extremes."""
    for i in range(len(x)):
        if x[i] < states[MINIMUM, i]:
            states[MINIMUM, i] = x[i]
        if x[i] > states[MAXIMUM, i]:
            states[MAXIMUM, i] = x[i]


@inlined
def is_running(run: Any, states: np.ndarray, times: np.ndarray, out: np.ndarray) -> bool:
    """Record the state for the times reached. Whether others remain, and it can be counted."""
    while run.done < len(times) and run.clock >= times[run.done]:
        for i in range(out.shape[1]):
            out[run.done, i] = states[STATE, i]
        run.done += 1
    running = run.done < len(times)
    for i in range(out.shape[1]):
        running &= states[STATE, i] <= MAX_COUNT
    return running
