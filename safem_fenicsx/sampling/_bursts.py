"""Bursts of their true size, for the samplers that count molecules.

The stand-ins in a burst's tail fire as often as the burst is at least the smallest of them. The
size that one of them makes is replaced by that least size and a geometric number.
"""

import math
from typing import Any

import numpy as np

from safem_fenicsx.kernels import WALL_ROUNDING, compiled, inlined
from safem_fenicsx.model import System
from safem_fenicsx.sampling._random import exponential, negative_binomial

# ``leader`` is the stand-in of the ``least`` size, ``top`` the most molecules that fit, and
# ``scale`` that of the exponential number whose whole part is geometric with this ``mean``.
_BURST = np.dtype(
    [(name, np.float64) for name in ("size", "least", "mean", "scale", "top")]
    + [(name, np.uint32) for name in ("axis", "leader")]
)


def burst_table(system: System) -> np.ndarray:
    """A record for each reaction, with a size of zero outside the tails. Empty without bursts."""
    table = np.zeros(len(system.laws) if system.bursts else 0, dtype=_BURST)
    for burst in system.bursts:
        axis = int(np.argmax(burst.step))
        sizes = system.jumps[list(burst.tail), axis] - burst.first[axis]
        scale = 1 / math.log1p(1 / burst.mean) if burst.mean else 0.0
        top = np.floor(system.upper[axis] + WALL_ROUNDING)
        for k, size in zip(burst.tail, sizes, strict=True):
            table[k] = size, sizes[0], burst.mean, scale, top, axis, burst.tail[0]
    return table


@inlined
def is_burst(bursts: np.ndarray, k: Any) -> bool:
    """Whether the size of reaction k is drawn."""
    return len(bursts) > 0 and bursts[k].size > 0


@inlined
def surplus(burst: Any, count: float, stream: np.uint64) -> tuple[float, np.uint64]:
    """What a burst adds to the count that its stand-in leads to, and the stream after it."""
    length, stream = exponential(stream)
    return _fitted(burst, count, 1.0, np.floor(length * burst.scale)), stream


@compiled
def surplus_of_many(burst: Any, count: float, firings: float, run: Any) -> float:
    """The same for several firings at once."""
    return _fitted(burst, count, firings, negative_binomial(run, firings, burst.mean))


@inlined
def _fitted(burst: Any, count: float, firings: float, drawn: float) -> float:
    """A burst stops short of the wall above."""
    room = max(burst.top - (count - firings * burst.size), 0.0)
    return min(firings * burst.least + drawn, room) - firings * burst.size
