"""The reactions, split into what they do to the counted and to the continuous coordinates."""

import dataclasses
import functools
import math
from dataclasses import dataclass

import numpy as np

from safem_fenicsx.fem.hybrid._frozen import loosest_walls
from safem_fenicsx.fields import States
from safem_fenicsx.model import System

BEYOND, WALLED = -1, -2  # in place of the layer that a move leads to
_LONGEST_BURST = 1e-10  # the chance of the sizes that are counted with the largest one
_SLACK = 1e-9  # molecules that the rounding of a total may add or take


@dataclass(frozen=True, eq=False)
class Moves:
    """C channels, each with one rate and one continuous jump, and their M ways to change layer.

    A reaction is a channel with one move. A burst of a counted species has one for each size.

    Attributes:
        system: The network.
        counted: (d,) which coordinates are counted.
        mixing: (m, C) the channels' rates from the system's propensities.
        jumps: (C, e) the change of the continuous coordinates.
        channels: (M,) that of each move.
        chances: (M,) its share of the channel's rate.
        shifts: (M, k) the change of the counted coordinates.
        stopping: (M, k) along which of those it stops short of a wall.
    """

    system: System
    counted: np.ndarray
    mixing: np.ndarray
    jumps: np.ndarray
    channels: np.ndarray
    chances: np.ndarray
    shifts: np.ndarray
    stopping: np.ndarray

    @classmethod
    def of(cls, system: System, counted: np.ndarray) -> "Moves":
        """Those of a system. A burst of a continuous species keeps its stand-ins."""
        bursts = [burst for burst in system.bursts if burst.step[counted].any()]
        plain = np.setdiff1d(np.arange(len(system.jumps)), [k for b in bursts for k in b.stand_ins])
        mixing = np.zeros((len(system.jumps), len(plain) + len(bursts)))
        mixing[plain, np.arange(len(plain))] = 1.0
        whole, steps = [system.jumps[plain]], [0 * system.jumps[plain]]
        channels, chances = [np.arange(len(plain))], [np.ones(len(plain))]
        for channel, burst in enumerate(bursts, len(plain)):
            mixing[list(burst.stand_ins), channel] = 1 / burst.share
            going_on = burst.mean / (1 + burst.mean)
            sizes = np.arange(1 + math.ceil(math.log(_LONGEST_BURST) / math.log(going_on)))
            whole.append(burst.first + sizes[:, None] * burst.step)
            steps.append(np.tile(burst.step, (len(sizes), 1)))
            channels.append(np.full(len(sizes), channel))
            chances.append(-np.diff(going_on**sizes, append=0.0))
        jumps = np.vstack([system.jumps[plain], *(burst.first for burst in bursts)])
        return cls(
            system,
            counted,
            mixing,
            jumps[:, ~counted].astype(float),
            np.concatenate(channels),
            np.concatenate(chances),
            np.rint(np.vstack(whole)[:, counted]).astype(np.int64),
            np.vstack(steps)[:, counted] != 0,
        )

    @functools.cached_property
    def switching(self) -> np.ndarray:
        """(C,) which channels can change the layer."""
        return np.bincount(self.channels, self.shifts.any(axis=1), len(self.jumps)) > 0

    @functools.cached_property
    def basis(self) -> np.ndarray:
        """Some of the shifts (j, k), which add up to all the others: a burst's two smallest."""
        first = np.searchsorted(self.channels, self.channels)
        return self.shifts[np.arange(len(first)) - first < 2]

    @functools.cached_property
    def sliding(self) -> System:
        """The system whose jumps change only the continuous coordinates, for the rates' slopes."""
        return dataclasses.replace(self.system, jumps=self.system.jumps * ~self.counted, bursts=())

    def rates(self, points: np.ndarray, time: float = 0.0) -> np.ndarray:
        """(..., C) at points (..., d); zero at a pole, or where a law has no value."""
        return np.nan_to_num(self.system.propensities(points, time), posinf=0.0) @ self.mixing

    def rate_and_slope(
        self, channel: int, points: np.ndarray, time: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """One channel's rate (...) at points (..., d), and its derivative along its jump."""
        shares = self.mixing[:, channel]
        found = self._alone[channel].rates_and_slopes(points, time)
        rate, slope = (np.nan_to_num(x, posinf=0.0, neginf=0.0) @ shares[shares > 0] for x in found)
        return rate, slope

    def ends(self, counts: np.ndarray) -> np.ndarray:
        """(S, M, k) where the moves lead from whole states (S, k), walls or no walls."""
        ends = counts[:, None] + self.shifts
        if self.stopping.any():
            highest = np.floor(np.minimum(self.system.upper[self.counted] + _SLACK, 2.0**62))
            ends = np.where(self.stopping, np.minimum(ends, highest.astype(np.int64)), ends)
        return ends

    def allows(self, counts: np.ndarray) -> np.ndarray:
        """Which whole states (..., k) lie within the walls, for some continuous counts."""
        lower, upper = self.system.lower[self.counted], self.system.upper[self.counted]
        normals, offsets = self._walls
        in_box = ((counts >= lower - _SLACK) & (counts <= upper + _SLACK)).all(axis=-1)
        return in_box & (counts @ normals.T + offsets >= -_SLACK).all(axis=-1)

    def targets(self, states: States) -> np.ndarray:
        """(S, M) the state that each move leads to, or ``BEYOND`` them all, or ``WALLED``."""
        ends = self.ends(states.counts)
        return np.where(self.allows(ends), states.find(ends), WALLED)

    def by_channel(self, weights: np.ndarray) -> np.ndarray:
        """(S, C) the sums of the moves' chances, each times its weight (S, M)."""
        return (weights * self.chances) @ np.eye(len(self.jumps))[self.channels]

    @functools.cached_property
    def _walls(self) -> tuple[np.ndarray, np.ndarray]:
        return loosest_walls(self.system, self.counted)

    @functools.cached_property
    def _alone(self) -> list[System]:
        return [self.sliding.only(np.flatnonzero(shares)) for shares in self.mixing.T]
