"""The region Γ that the mesh must cover: a union of ellipsoids and boxes."""

import functools
from dataclasses import dataclass

import numpy as np

from safem_fenicsx.meshing._grid import stretch, unstretch
from safem_fenicsx.meshing._search import any_touching, heap, z_order


@dataclass(frozen=True, eq=False)
class Region:
    """A union of n pieces, each a box grown by an ellipsoid. All lengths are in places.

    A sample's piece is a box of no size, so just the ellipsoid.

    Attributes:
        lower: (n, d) the boxes' lower corners.
        upper: (n, d) their upper corners.
        radii: (n, d) the ellipsoids' half-axes.
        sizes: (n,) the largest cuboid that may meet each piece, as a fraction of a root cuboid.
    """

    lower: np.ndarray
    upper: np.ndarray
    radii: np.ndarray
    sizes: np.ndarray

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper corner (d,) of the smallest box around the region."""
        return (self.lower - self.radii).min(axis=0), (self.upper + self.radii).max(axis=0)

    def meets(self, lower: np.ndarray, upper: np.ndarray, finer_than: float = np.inf) -> np.ndarray:
        """Which boxes, given by corners (m, d), meet a piece whose size is under ``finer_than``."""
        if not len(self.sizes):
            return np.zeros(len(lower), dtype=bool)
        lower, upper = (np.array(corner, dtype=np.float64, order="C") for corner in (lower, upper))
        return any_touching(*self._hierarchy, lower, upper, float(finer_than))

    def drawn_out(self, axes: np.ndarray, bounds: tuple[np.ndarray, np.ndarray]) -> "Region":
        """The region with each piece reaching from bound to bound (d,) along some axes (d,)."""
        lower, upper = np.where(axes, bounds[0], self.lower), np.where(axes, bounds[1], self.upper)
        return Region(lower, upper, self.radii, self.sizes)

    def __or__(self, other: "Region") -> "Region":
        return Region(
            np.vstack([self.lower, other.lower]),
            np.vstack([self.upper, other.upper]),
            np.vstack([self.radii, other.radii]),
            np.append(self.sizes, other.sizes),
        )

    @functools.cached_property
    def _hierarchy(self) -> tuple[tuple[np.ndarray, ...], tuple[np.ndarray, ...]]:
        centres = self.lower + self.upper
        unit = (centres - centres.min(axis=0)) / np.maximum(np.ptp(centres, axis=0), 1e-300)
        order = z_order((unit * 1023).astype(np.int64))
        parts = (self.lower, self.upper, self.radii, self.sizes)
        items = tuple(np.array(part[order], dtype=np.float64, order="C") for part in parts)
        combine = (np.minimum, np.maximum, np.maximum, np.minimum)
        return items, tuple(heap(part, how) for part, how in zip(items, combine, strict=True))


def ellipsoids(
    centres: np.ndarray, radii: np.ndarray, sizes: np.ndarray | float = 1.0, graded: bool = False
) -> Region:
    """Ellipsoids about points (n, d), with radii (d,) or (n, d) in stretched coordinates."""
    middle = stretch(centres, graded)
    lower, upper = unstretch(middle - radii, graded), unstretch(middle + radii, graded)
    centres = (lower + upper) / 2
    return Region(centres, centres, (upper - lower) / 2, np.broadcast_to(sizes, len(centres)))


def boxes(lower: np.ndarray, upper: np.ndarray, sizes: np.ndarray | float = 1.0) -> Region:
    """Boxes with corners (n, d). A cuboid that only touches a box's surface does not meet it."""
    inset = 1e-6 * (upper - lower)
    radii = np.zeros_like(inset)
    return Region(lower + inset, upper - inset, radii, np.broadcast_to(sizes, len(lower)))
