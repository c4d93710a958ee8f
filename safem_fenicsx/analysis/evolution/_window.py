"""The records of one window of time: its question, and its answer."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from safem_fenicsx.analysis.evolution._coordinates import Coordinates
from safem_fenicsx.analysis.evolution._living import LivingPart
from safem_fenicsx.analysis.evolution._schedule import Schedule
from safem_fenicsx.analysis.evolution._window_plan import TimeWindow
from safem_fenicsx.discretisation import Function


@dataclass(frozen=True, eq=False)
class WindowProblem:
    """The way across one window, with its k checks.

    Attributes:
        coordinates: The species that its cells span.
        schedule: Theirs, perhaps in a moving frame.
        window: The stretch of time.
        start: The density at its beginning.
        wanted: (k,) which of the checks the user asked for.
        carried_tolerance: The error allowed in the density that the next window starts from, as a
            multiple of what a wanted one may have; 0 if this is the last.
        share: The window's share of the errors that add up over the windows.
    """

    coordinates: Coordinates
    schedule: Schedule
    window: TimeWindow
    start: LivingPart
    wanted: np.ndarray
    carried_tolerance: float
    share: float

    @property
    def tol(self) -> float:
        """That of the whole evolution."""
        return self.coordinates.problem.tol


@dataclass(frozen=True, eq=False)
class Absorption:
    """What was absorbed before each of k checks, since the one before.

    Attributes:
        masses: (k,) how much.
        uncertainties: (k,) by what fraction of itself that changes with the space.
        points: (n, d) where.
        shares: (k, n) how it was shared among those, up to a factor.
    """

    masses: np.ndarray
    uncertainties: np.ndarray
    points: np.ndarray
    shares: np.ndarray


@dataclass(frozen=True, eq=False)
class WindowSolution:
    """What one discretisation gave at the k checks of a window.

    Attributes:
        densities: The densities, in counts, whether the frame moved or not.
        masses: (k,) the probability that is not absorbed.
        errors: (k,) the estimated L1 errors, from all causes since the start.
        leaks: (k,) the probability that the solution lost or gained, other than by absorption.
        absorption: What it lost by that.
        wall_mass: The most probability that lay beyond the artificial boundary.
        end: Where the next window starts.
        singular: Whether some density was too narrow to refine for.
    """

    densities: list[Function]
    masses: np.ndarray
    errors: np.ndarray
    leaks: np.ndarray
    absorption: Absorption
    wall_mass: float
    end: LivingPart
    singular: bool

    def mapped(self, matrix: np.ndarray, offset: np.ndarray) -> "WindowSolution":
        """The same in the coordinates ``matrix @ x + offset``."""
        points = self.absorption.points @ matrix.T + offset
        return dataclasses.replace(
            self,
            densities=[density.mapped(matrix, offset) for density in self.densities],
            absorption=dataclasses.replace(self.absorption, points=points),
            end=self.end.mapped(matrix, offset),
        )
