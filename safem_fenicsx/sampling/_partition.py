"""Which reactions the partitioned sampler fires one by one, and which flow.

A reaction is fired if it changes a scarce species, unless that species is renewed so many times
between two samples that only its mean and its variance matter.
"""

import math
from typing import Any

import numpy as np

from safem_fenicsx.kernels import (
    HALF,
    Kinetics,
    compiled,
    diffusion_of,
    inlined,
    rates_at,
    solve,
)
from safem_fenicsx.sampling._bursts import is_burst
from safem_fenicsx.sampling._linearise import linearise, rate_slopes
from safem_fenicsx.sampling._random import uniform
from safem_fenicsx.sampling._run_state import (
    DIFFUSION,
    DRIFT,
    ELSEWHERE,
    FAST,
    FLUCTUATION,
    JACOBIAN,
    NOW,
    SPARE,
    STATE,
    StepWork,
    within_walls,
)

SCARCE = 10  # jumps from a wall
BLUR = 1e-3  # molecules by which the rounding of very stiff steps may move a conserved total
# Between two samples: the relaxation times and the events of a fast species, and the events of a
# reaction that is fired all the same, since it may change a total that the fast ones conserve.
_RELAXATIONS, _EVENTS, _RARE = 10, 30, 4
_LOYALTY = 3  # the factor by which those fall for a species that is averaged already


@compiled
def partition(kinetics: Kinetics, work: StepWork, run: Any, states: np.ndarray) -> None:
    """Write the jumps to ``work.flowing``, with zeros for the reactions that are to be fired.

    It reads ``rates[NOW]``. A count that no longer flows is rounded, and those rates and their
    slopes follow.
    """
    x, jumps, flowing = states[STATE], kinetics.jumps, work.flowing
    fast, typical = work.vectors[FAST], work.rates[ELSEWHERE]
    rate_slopes(kinetics, work, x, run.clock)
    _find_fast(kinetics, work, run, x, states[FLUCTUATION])
    for k in range(len(jumps)):
        drawn = is_burst(work.bursts, k)
        leader = np.int64(work.bursts[k].leader) if drawn else k  # a burst's sizes go together
        flows = True
        for i in range(len(x)):
            reach = abs(jumps[leader, i])
            if drawn and i == work.bursts[k].axis:
                reach += work.bursts[k].mean
            if reach and gap(kinetics, i, x[i]) < SCARCE * reach:
                flows &= typical[leader] * run.interval * fast[i] > _RARE
        for i in range(len(x)):
            flowing[k, i] = jumps[k, i] * flows
    for i in range(len(x)):
        if is_still(flowing, i):
            fast[i] = states[FLUCTUATION, i] = 0.0
            if x[i] != np.floor(x[i]):
                _make_whole(kinetics, work, run, x, i)
                rates_at(kinetics, x, run.clock, work.rates[NOW])
                rate_slopes(kinetics, work, x, run.clock)


@compiled
def is_still(flowing: np.ndarray, i: int) -> bool:
    """Whether no reaction that flows changes a coordinate."""
    still = True
    for k in range(len(flowing)):
        still &= flowing[k, i] == 0
    return still


@inlined
def _make_whole(kinetics: Kinetics, work: StepWork, run: Any, x: np.ndarray, i: int) -> None:
    """Round a count, and move the other fractional ones as its reactions do, to keep totals."""
    D, moved, count = work.matrices[DIFFUSION], work.vectors[0], x[i]
    diffusion_of(kinetics.jumps, work.rates[NOW], D)
    below = np.floor(count)
    whole = below + (uniform(run) < count - below)
    for j in range(len(x)):
        moved[j] = x[j] + (x[j] != np.floor(x[j])) * (whole - count) * D[i, j] / D[i, i]
    moved[i] = whole
    if within_walls(kinetics.normals, kinetics.offsets, moved):
        for j in range(len(x)):
            x[j] = max(moved[j], 0.0)
    else:
        round_at_random(kinetics, run, x, i)


@inlined
def _find_fast(
    kinetics: Kinetics, work: StepWork, run: Any, x: np.ndarray, apart: np.ndarray
) -> None:
    """Mark the fast species, and leave in ``rates[ELSEWHERE]`` the rates once they have relaxed.

    The present rates would not do: those of a promoter depend on whether it is on just now.
    """
    drift, settled, fast = work.vectors[DRIFT], work.vectors[3], work.vectors[FAST]
    J, A, moves = work.matrices[JACOBIAN], work.matrices[SPARE], work.matrices[HALF]
    jumps, typical, d = kinetics.jumps, work.rates[ELSEWHERE], len(x)
    linearise(jumps, work)
    any_fast = False
    for i in range(d):
        fast[i] = -J[i, i] * run.interval * (_LOYALTY if apart[i] else 1) > _RELAXATIONS
        any_fast |= fast[i] > 0
    if not any_fast:
        return
    for i in range(d):  # an implicit step over the interval, in which the others stand still
        for j in range(d):
            A[i, j] = (i == j) / run.interval - fast[i] * fast[j] * J[i, j]
            moves[i, j] = fast[i] * drift[i]
    solve(A, moves)
    for i in range(d):
        settled[i] = x[i] + moves[i, 0]
    rates_at(kinetics, settled, run.clock, typical)
    for i in range(d):
        turnover = 0.0
        for k in range(len(jumps)):
            turnover += typical[k] * (jumps[k, i] != 0)
        fast[i] *= turnover * run.interval * (_LOYALTY if apart[i] else 1) > _EVENTS


@compiled
def limits(kinetics: Kinetics, i: int) -> tuple[float, float]:
    """The walls below and above a coordinate."""
    upper = math.inf
    for w in range(kinetics.normals.shape[1], kinetics.box_walls):
        if kinetics.normals[w, i]:
            upper = kinetics.offsets[w]
    return -kinetics.offsets[i], upper


@inlined
def gap(kinetics: Kinetics, i: int, count: float) -> float:
    """The distance of a coordinate from the nearer of its walls."""
    lower, upper = limits(kinetics, i)
    return min(count - lower, upper - count)


@compiled
def round_at_random(kinetics: Kinetics, run: Any, x: np.ndarray, i: int) -> None:
    """Make a coordinate whole, with its mean unchanged unless a wall is in the way."""
    count, below = x[i], np.floor(x[i])
    up = uniform(run) < count - below
    x[i] = below + up
    if not within_walls(kinetics.normals, kinetics.offsets, x):
        x[i] = below + 1 - up
    if not within_walls(kinetics.normals, kinetics.offsets, x):
        x[i] = count
