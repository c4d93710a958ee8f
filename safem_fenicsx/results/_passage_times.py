"""The distribution of a passage time, as a table."""

from dataclasses import dataclass, field

import numpy as np

_HALVINGS = 60  # of the step of the table that holds a quantile


@dataclass(frozen=True, eq=False)
class PassageTimes:
    """Cubics join its rows. Beyond the last, the survivors are lost at a constant rate.

    Attributes:
        times: (k,) increasing, from 0.
        survivals: (k,) the chance that the passage takes longer.
        densities: (k,) the rate at which that falls.
        density_errors: (k,) their errors.
        error: The largest of any survival.
        grain: What single jumps of the continuous species may add to that.
    """

    times: np.ndarray
    survivals: np.ndarray
    densities: np.ndarray
    density_errors: np.ndarray = field(default_factory=lambda: np.empty(0))
    error: float = 0.0
    grain: float = 0.0

    def survival(self, times: np.ndarray) -> np.ndarray:
        """At any times."""
        within = np.clip(self._spline(times), 0.0, 1.0)
        return np.where(times < 0, 1.0, within * self._fading(times))

    def pdf(self, times: np.ndarray) -> np.ndarray:
        """At any times."""
        within = np.maximum(-self._spline(times, slope=True), 0.0)
        return np.where(times < 0, 0.0, within * self._fading(times))

    def quantile(self, shares: np.ndarray) -> np.ndarray:
        """The times by which these shares of the runs have ended."""
        left, falling = 1 - shares, np.minimum.accumulate(self.survivals)
        row = np.searchsorted(-falling, -left).clip(1, len(falling) - 1)
        early, late = self.times[row - 1], self.times[row]
        for _ in range(_HALVINGS):
            middle = (early + late) / 2
            before = self.survival(middle) > left
            early, late = np.where(before, middle, early), np.where(before, late, middle)
        with np.errstate(divide="ignore", invalid="ignore"):
            beyond = np.where(left < falling[-1], np.log(falling[-1] / left) / self._hazard, 0.0)
        return np.where(shares > 0, late + beyond, 0.0)

    def _fading(self, times: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.exp(-self._hazard * np.maximum(times - self.times[-1], 0.0))

    @property
    def _hazard(self) -> float:
        return max(self.densities[-1] / max(self.survivals[-1], 1e-300), 1 / self.times[-1])

    def _spline(self, times: np.ndarray, *, slope: bool = False) -> np.ndarray:
        """In each step's own unit, since the cube of a rare passage's would overflow."""
        times, knots, slopes = np.clip(times, 0.0, self.times[-1]), self.times, -self.densities
        row = np.searchsorted(knots, times, side="right").clip(1, len(knots) - 1) - 1
        step, rise = np.diff(knots)[row], np.diff(self.survivals)[row]
        u, first, last = (times - knots[row]) / step, slopes[row] * step, slopes[row + 1] * step
        square, cube = 3 * rise - 2 * first - last, first + last - 2 * rise
        if slope:
            return (first + u * (2 * square + 3 * u * cube)) / step
        return self.survivals[row] + u * (first + u * (square + u * cube))
