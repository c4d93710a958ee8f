"""The probability that is not absorbed, as one window hands it to the next."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from safem_fenicsx.analysis.evolution._mesh_densities import drawn, signed_moments
from safem_fenicsx.discretisation import Function
from safem_fenicsx.model import System

_RUNS = {1: 300, 2: 700, 3: 1000}  # by dimension: enough to show a few clusters and their edge


@dataclass(frozen=True, eq=False)
class LivingPart:
    """The probability that is not absorbed, at one time.

    Attributes:
        time: The time.
        density: A function whose integral is ``mass``; or the point (d,) that holds it all.
        mass: Its amount.
        error: A function of the size and shape of the cells' error so far. Later windows evolve
            it, and so find how much of it is forgotten.
        lasting_error: The L1 error that is taken to last for ever: that of time steps and leaks.
    """

    time: float
    density: Function | np.ndarray
    mass: float = 1.0
    error: Function | None = None
    lasting_error: float = 0.0

    @property
    def point(self) -> np.ndarray | None:
        """(d,) the counts, if they are exact."""
        return self.density if isinstance(self.density, np.ndarray) else None

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean (d,) and covariance (d, d)."""
        if isinstance(self.density, np.ndarray):
            return self.density, np.zeros((len(self.density),) * 2)
        return signed_moments(self.density)

    def starts(self, system: System, random: np.random.Generator) -> np.ndarray:
        """Points (n, d) within the walls, for pilot runs."""
        count = _RUNS[min(system.dimension, max(_RUNS))]
        if isinstance(self.density, np.ndarray):
            return np.tile(self.density, (count, 1))
        points = np.clip(drawn(self.density, count, random), system.lower, system.upper)
        return np.resize(points[system.allows(points)], points.shape)

    def mapped(self, matrix: np.ndarray, offset: np.ndarray) -> "LivingPart":
        """The same in the coordinates ``matrix @ x + offset``."""
        if isinstance(self.density, np.ndarray):
            return dataclasses.replace(self, density=matrix @ self.density + offset)
        error = None if self.error is None else self.error.mapped(matrix, offset)
        return dataclasses.replace(self, density=self.density.mapped(matrix, offset), error=error)
