"""The records of an error estimate."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

_HOPELESS = 10.0  # a larger relative error says no more than this one


@dataclass(frozen=True, eq=False)
class Tails:
    """The f places where a discretisation ends although the model does not, and what is beyond.

    Attributes:
        points: (f, d) where they are.
        masses: (f,) the probability beyond each.
        lengths: (f,) the length over which it decays, in a unit of the discretisation's own.
        sizes: (f,) the size of the cell inside, in that unit.
        inside: (cells,) the probability in each cell.
    """

    points: np.ndarray
    masses: np.ndarray
    lengths: np.ndarray
    sizes: np.ndarray
    inside: np.ndarray

    @property
    def mass(self) -> float:
        """All the probability beyond."""
        return float(self.masses.sum())

    @property
    def error(self) -> float:
        """What is missing beyond the boundary is in excess within it, so it counts twice."""
        return 2 * self.mass

    def weighted(self, factor: float) -> "Tails":
        """The tails of a multiple of the density."""
        return dataclasses.replace(self, masses=factor * self.masses, inside=factor * self.inside)

    def __add__(self, other: "Tails") -> "Tails":
        lengths = np.where(self.masses > other.masses, self.lengths, other.lengths)
        masses, inside = self.masses + other.masses, self.inside + other.inside
        return Tails(self.points, masses, lengths, self.sizes, inside)


@dataclass(frozen=True, eq=False)
class Errors:
    """The error indicators of one solve, in the measure of ``tol``.

    Attributes:
        cells: (cells,) they add up to the error of the cells' size.
        tails: They give the error of the truncation.
        obstacle: Why no finer discretisation would do better, if that is known.
    """

    cells: np.ndarray
    tails: Tails
    obstacle: str = ""

    @property
    def total(self) -> float:
        """The estimate of the whole error."""
        total = float(self.cells.sum()) + self.tails.error
        return total if math.isfinite(total) else math.inf


@dataclass(frozen=True, eq=False)
class Balance:
    """What the equations of its moments say of a stationary density.

    Attributes:
        shift: The L1 error that their imbalance implies.
        tails: The density's, with what flows out through the artificial boundary.
        blame: (f,) the part of each of them in the shift.
        mixing_time: The time in which the slowest mode decays.
        time_scales: The time in which the noise passes from node to node, and the slowest mode's.
    """

    shift: float
    tails: Tails
    blame: np.ndarray
    mixing_time: float
    time_scales: tuple[float, float]

    def errors(self, cells: np.ndarray) -> Errors:
        """The errors (cells,) and the tails, raised if need be until they add up to the shift."""
        tails = self.tails
        lacking = self.shift - cells.sum() - tails.error
        if not lacking > 0:
            return Errors(cells, tails)
        if self.blame.sum() < self.shift / 2:
            shares = cells + 1e-300
            return Errors(cells + lacking * shares / shares.sum(), tails)
        blame = np.maximum(self.blame, 0.0)
        added = lacking / 2 * blame / blame.sum()
        # The density's own decay is no guide to how far such a boundary must go.
        longer = np.maximum(tails.lengths, tails.sizes / 2)
        lengths = np.where(added > tails.masses, longer, tails.lengths)
        raised = dataclasses.replace(tails, masses=tails.masses + added, lengths=lengths)
        return Errors(cells, raised)

    def obstacle(self, error: float, tol: float) -> str:
        """What to say if rounding rules out the tolerance, and finer cells would gain little.

        It acts on the slowest mode like a reaction at that fraction of the fastest rate.
        """
        shortest, longest = self.time_scales
        rounding = np.finfo(float).eps * longest / shortest
        if error <= tol or rounding < 2 * tol or (rounding < error / 10 and self.shift < 2):
            return ""
        return (
            f"the time scales, from {shortest:.0e} to {longest:.0e}, lie too far apart for "
            "floating point (slow the fastest reactions down: at a million times the other rates, "
            "they give the same density)"
        )


def at_least(errors: np.ndarray, change: float) -> np.ndarray:
    """Relative errors (cells,), scaled up to the change from the degree below if that is more."""
    errors = np.nan_to_num(errors, nan=1.0, posinf=1.0) + 1e-300
    total = max(errors.sum(), change if math.isfinite(change) else _HOPELESS)
    return errors / errors.sum() * min(total, _HOPELESS)
