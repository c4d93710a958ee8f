"""What an evolution needs of a discretisation besides its operators.

Time is divided into windows, each with cells of its own along the way that the density takes.
"""

from collections.abc import Sequence
from typing import Protocol, TypeVar

import numpy as np

from safem_fenicsx.discretisation._interface import Evolving
from safem_fenicsx.meanfield import AbsorbingSet

P = TypeVar("P")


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
