"""What an evolution needs of a discretisation besides its operators.

Time is divided into windows, each with cells of its own along the way that the density takes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from safem_fenicsx.discretisation._interface import Evolving
from safem_fenicsx.meanfield import AbsorbingSet
from safem_fenicsx.model import System

P = TypeVar("P")


@dataclass(frozen=True, eq=False)
class Passing:
    """Runs through a stretch of time in which one system holds.

    Attributes:
        system: That system.
        times: (k,) increasing.
        clouds: (k, n, d) the runs then.
        resolved: (k,) when the cells must follow the density. At other times they only cover it.
    """

    system: System
    times: np.ndarray
    clouds: np.ndarray
    resolved: np.ndarray

    @property
    def activity(self) -> tuple[int, float]:
        """How many reactions run at its end, and then how late that is."""
        rates = self.system.propensities(self.clouds[-1] + 1, float(self.times[-1]))
        return int(np.count_nonzero(rates.any(axis=0))), float(self.times[-1])


class WindowPlacer(Protocol[P]):
    """Places the first discretisation of one window, about its start and the runs that go ahead.

    The ``passed`` footprints come first in time, and need only be covered. The ``resolved`` ones
    follow in order, and there is at least one.
    """

    def footprint(self, time: float, points: np.ndarray, *, first_wanted: bool) -> P:
        """What the density that these runs (n, d) stand for asks of the cells."""

    def fitting(self, passed: Sequence[P], resolved: Sequence[P], least: int) -> int | None:
        """How many resolved ones, but at least ``least``, a small discretisation holds.

        None if it holds them all.
        """

    def discretisation(
        self,
        passed: Sequence[P],
        resolved: Sequence[P],
        absorbing: Sequence[AbsorbingSet],
        *,
        passing: bool,
    ) -> Evolving:
        """One for them all. If the density is ``passing``, what reaches the boundary is let out."""
