"""The box, its division into root cuboids, and the grading of its axes."""

from dataclasses import dataclass

import numpy as np

from safem_fenicsx._errors import MeshTooLargeError
from safem_fenicsx.meanfield import from_noise_units, noise_units

_MOST_ROOTS = 2**53  # along an axis; a double cannot count more


def stretch(counts: np.ndarray, graded: bool) -> np.ndarray:
    """The coordinate in which cuboids are halved. Noise has about the same width all along √x."""
    return noise_units(counts) if graded else counts


def unstretch(stretched: np.ndarray, graded: bool) -> np.ndarray:
    """The inverse of ``stretch``."""
    return from_noise_units(stretched) if graded else stretched


@dataclass(frozen=True, eq=False)
class Grid:
    """A box divided evenly into root cuboids.

    Attributes:
        lower: (d,) its lowest counts.
        upper: (d,) its highest counts.
        roots: (d,) root cuboids along each axis.
        graded: Whether "evenly" means in the square root of the counts.
        periodic: Whether the first axis closes on itself.
    """

    lower: np.ndarray
    upper: np.ndarray
    roots: np.ndarray
    graded: bool
    periodic: bool = False

    @property
    def spacing(self) -> np.ndarray:
        """(d,) the stretched size of a root cuboid."""
        return (stretch(self.upper, self.graded) - stretch(self.lower, self.graded)) / self.roots

    @property
    def deepest(self) -> int:
        """The finest level at which all vertices still have a 64-bit key."""
        spare_bits = 62 - np.log2(self.roots + 1.0).sum()
        return min(30, int(spare_bits / len(self.roots)) - 1)

    def wrapped(self, level: int, indices: np.ndarray) -> np.ndarray:
        """The indices (n, d) of cuboids of a level, with those beyond a period brought back."""
        if not self.periodic:
            return indices
        return np.column_stack([indices[:, 0] % (self.roots[0] << level), indices[:, 1:]])

    def position(self, steps: np.ndarray) -> np.ndarray:
        """Counts (n, d) at distances (n, d) from the lower corner, measured in root cuboids."""
        counts = unstretch(stretch(self.lower, self.graded) + steps * self.spacing, self.graded)
        return np.where(steps <= 0, self.lower, np.where(steps >= self.roots, self.upper, counts))


def fit_grid(
    span: tuple[np.ndarray, np.ndarray],
    limits: tuple[np.ndarray, np.ndarray],
    spacing: np.ndarray,
    origin: np.ndarray,
    graded: bool,
) -> Grid:
    """The smallest grid of at most this spacing that covers ``span`` and stays within ``limits``.

    Grid lines pass through ``origin``, so that a box that grows keeps its old cuboids, unless they
    must line up with a limit instead. All but ``spacing`` are in counts.
    """
    lower, upper, roots = [], [], []
    for axis, step in enumerate(spacing):
        counts = np.array([limits[0][axis], limits[1][axis], span[0][axis], span[1][axis]])
        floor, ceiling, first, last = stretch(np.clip(counts, counts[0], counts[1]), graded)
        for line in (stretch(origin, graded)[axis], floor, ceiling):
            if not np.isfinite(line):
                continue
            start = line + step * np.floor((first - line) / step + 1e-9)
            count = max(1, int(np.ceil((last - start) / step - 1e-9)))
            if start > floor - 1e-9 * step and start + count * step < ceiling + 1e-9 * step:
                end = start + count * step
                break
        else:
            start, end, count = floor, ceiling, max(1, int(np.ceil((ceiling - floor) / step)))
        if count > _MOST_ROOTS:
            raise MeshTooLargeError(
                f"A box that reaches a count of {counts[3]:.3g} is {count:.3g} cuboids wide, which "
                "is too many to number. Narrow the box, or lower beta1 or beta2."
            )
        ends = unstretch(np.array([start, end]), graded)
        lower.append(counts[0] if start < floor + 1e-8 * step else ends[0])
        upper.append(counts[1] if end > ceiling - 1e-8 * step else ends[1])
        roots.append(count)
    return Grid(np.array(lower), np.array(upper), np.array(roots), graded)
