"""What is left of a hybrid's earlier distances from the master equation.

At every moment a continuous species may be misplaced by a part of a jump: a quarter stands for
the third moment that its diffusion lacks, and a wall adds a half. The linearised dynamics carry
that shift on. It is soon forgotten in a well, and lasts where it grows as fast as the width does.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from safem_fenicsx.analysis.evolution._pilot_runs import Snapshot, drift_slopes
from safem_fenicsx.discretisation import Problem
from safem_fenicsx.model import System

_IN_THE_OPEN, _AT_A_WALL = 1 / 4, 1 / 2  # jumps
_BY_SHIFT = 0.8  # the L1 distance of two Gaussians, for each deviation between their means
_ROUNDED = 1 / 12  # the variance of rounding to whole counts, which keeps a covariance regular
_MOST_GROWTH = 30.0  # of a logarithm in one step; more would only be cut back, or overflow


@dataclass(frozen=True, eq=False)
class LayerGaps:
    """The gap at one time. The L1 distances are those of the whole probability.

    Attributes:
        time: The time.
        points: (n, d) runs that stand for the density then.
        shifts: (d, d) the sum of the outer squares of the shifts.
        alive: The probability that is not absorbed.
        absorbed: The distance that the absorbed probability took with it.
    """

    time: float
    points: np.ndarray
    shifts: np.ndarray
    alive: float = 1.0
    absorbed: float = 0.0

    @property
    def distance(self) -> float:
        """The L1 distance from the master equation."""
        return min(self.alive * _size(self.shifts, self.points) + self.absorbed, 2.0)


def carry_shifts(
    known: LayerGaps, problem: Problem, shots: Sequence[Snapshot], time: float, alive: float
) -> LayerGaps:
    """The gaps at a later time, given the pilot runs up to then at least, and the mass."""
    system, shifts, points, now = problem.system, known.shifts, known.points, known.time
    absorbed = known.absorbed
    for shot in shots:
        if shot.time <= now or now >= time:
            continue
        until = min(shot.time, time)
        ends = [drift_slopes(system, cloud, (now + until) / 2) for cloud in (points, shot.points)]
        flow = _exponential((until - now) * np.mean(ends, axis=0))
        before, shifts = _size(shifts, points), flow @ shifts @ flow.T
        # No Markov process moves two distributions apart, whatever the slopes make of it.
        shifts = shifts * min(1.0, before / max(_size(shifts, shot.points), 1e-300)) ** 2
        fresh = _misplacement(system, shot.points, until) * ~problem.counted
        shifts = shifts + np.diag(np.maximum(fresh**2 - np.diag(shifts), 0.0))
        # Runs that come to rest in a layer stay on the mesh, and keep the error that they had.
        resting = _at_rest(system, shot.points, until) - _at_rest(system, points, until)
        absorbed += alive * max(resting, 0.0) * min(_size(shifts, shot.points), 2.0)
        points, now = shot.points, until
    lost = max(known.alive - alive, 0.0) * min(_size(shifts, points), 2.0)
    return LayerGaps(time, points, shifts, alive, absorbed + lost)


def _at_rest(system: System, points: np.ndarray, time: float) -> float:
    """The share of the points (n, d) at which nothing reacts."""
    return float(np.mean(~np.nan_to_num(system.propensities(points, time)).any(axis=1)))


def _size(shifts: np.ndarray, points: np.ndarray) -> float:
    """The L1 distance by which they move a Gaussian like the points (n, d)."""
    covariance = np.atleast_2d(np.cov(points.T, ddof=0)) + _ROUNDED * np.eye(len(shifts))
    return _BY_SHIFT * float(np.sqrt(abs(np.trace(np.linalg.solve(covariance, shifts)))))


def _exponential(exponent: np.ndarray) -> np.ndarray:
    import scipy.linalg

    excess = max(np.linalg.eigvals(exponent).real.max() - _MOST_GROWTH, 0.0)
    return np.nan_to_num(scipy.linalg.expm(exponent - excess * np.eye(len(exponent))))


def _misplacement(system: System, points: np.ndarray, time: float) -> np.ndarray:
    """(d,) the molecules by which each coordinate of a density like the points may be off."""
    rates, sizes = np.nan_to_num(system.propensities(points, time), posinf=0.0), abs(system.jumps)
    jumps = rates.mean(axis=0) @ sizes**3 / np.maximum(rates.mean(axis=0) @ sizes**2, 1e-300)
    beside = ~(system.allows(points[:, None] + np.eye(len(jumps))))
    beside |= ~(system.allows(points[:, None] - np.eye(len(jumps))))
    return jumps * (_IN_THE_OPEN + (_AT_A_WALL - _IN_THE_OPEN) * beside.mean(axis=0))
