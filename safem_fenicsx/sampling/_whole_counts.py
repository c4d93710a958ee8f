"""The whole counts that a sample of the partitioned sampler shows.

A species whose mean alone is in the state is drawn from a binomial or a negative binomial law,
with the mean and the variance that the linear noise gives it beside those drawn before it.
"""

import math
from typing import Any

import numpy as np

from safem_fenicsx.kernels import (
    COVARIANCE,
    WALL_ROUNDING,
    Kinetics,
    compiled,
    copy,
    gathered_noise,
    inlined,
    linear_response,
)
from safem_fenicsx.sampling._partition import BLUR, gap, limits, round_at_random
from safem_fenicsx.sampling._random import negative_binomial, poisson, uniform
from safem_fenicsx.sampling._run_state import (
    AVERAGED,
    DIFFUSION,
    FLUCTUATION,
    JACOBIAN,
    SPARE,
    STATE,
    StepWork,
    widen,
    within_walls,
)

_GATHERED = 2  # intervals, over which the fluctuations build up
_TOLERANCE = 0.01  # of the linear response
_MOST_TRIALS = 64  # of a binomial law; with more it is as good as Poisson's
_MOST_DRAWS = 8  # of a state that lies beyond an oblique wall
_EXPLAINED = 1e-4  # the share of a variance that is left when other counts decide this one
_SLACK = 1e-3  # of a trial, so that an error in the variance does not add one


@compiled
def show_whole_counts(
    kinetics: Kinetics, work: StepWork, run: Any, states: np.ndarray, out: np.ndarray
) -> None:
    """Write a sample to ``out``, after the step that has left its matrices in ``work``."""
    apart, J, D = states[FLUCTUATION], work.matrices[JACOBIAN], work.matrices[DIFFUSION]
    averaged = False
    for i in range(len(out)):
        if apart[i]:
            averaged = run.interval > 0
            states[AVERAGED, i] += gap(kinetics, i, out[i]) > BLUR
        for j in range(len(out)):
            if not (apart[i] and apart[j]):
                J[i, j] = D[i, j] = 0.0
    if averaged:
        span = _GATHERED * run.interval
        gathered_noise(
            J, D, span, linear_response(J, span, _TOLERANCE, work.matrices), work.matrices
        )
        for _ in range(_MOST_DRAWS):
            _draw(kinetics, work, run, states, out)
            if within_walls(kinetics.normals, kinetics.offsets, out):
                break
            copy(states[STATE], out)
    for i in range(len(out)):
        if out[i] != np.floor(out[i]):
            round_at_random(kinetics, run, out, i)
    widen(states, out)


@inlined
def _draw(
    kinetics: Kinetics, work: StepWork, run: Any, states: np.ndarray, out: np.ndarray
) -> None:
    """Replace the means in ``out`` by counts. Each shifts the later ones, by regression."""
    C, rest = work.matrices[COVARIANCE], work.matrices[SPARE]
    for i in range(len(out)):
        copy(C[i], rest[i])
    for i in range(len(out)):
        if not (states[FLUCTUATION, i] and _EXPLAINED * C[i, i] < rest[i, i] < math.inf):
            whole = np.floor(out[i] + 0.5)
            out[i] = whole if abs(out[i] - whole) < BLUR else out[i]
            continue
        mean, (lower, upper) = out[i], limits(kinetics, i)
        lower, upper = -np.floor(WALL_ROUNDING - lower), np.floor(upper + WALL_ROUNDING)
        wall, side = (lower, 1.0) if mean - lower <= upper - mean else (upper, -1.0)
        out[i] = wall + side * _count(run, side * (mean - wall), rest[i, i], upper - lower) + 0.0
        for j in range(i + 1, len(out)):
            slope = rest[i, j] / rest[i, i]
            out[j] += slope * (out[i] - mean)
            for k in range(j, len(out)):
                rest[j, k] -= slope * rest[i, k]


@inlined
def _count(run: Any, mean: float, variance: float, most: float) -> float:
    """A count from 0 to ``most`` with this mean, and as nearly as can be this variance."""
    if not mean > 0:
        return 0.0
    trials = min(mean * mean / max(mean - variance, 0.0), most)
    if trials <= _MOST_TRIALS:
        count, trials = 0.0, max(-np.floor(_SLACK - trials), 1.0)
        for _ in range(int(trials)):
            count += uniform(run) * trials < mean
        return count
    if variance <= mean:
        return min(poisson(run, mean), most)
    extra = variance / mean - 1
    return min(negative_binomial(run, mean / extra, extra), most)
