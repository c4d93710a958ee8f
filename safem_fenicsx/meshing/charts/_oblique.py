"""Axes that lean with the density, so that its path simplices are as round as they can be."""

from dataclasses import dataclass

import numpy as np

from safem_fenicsx.meshing.charts._chart import Chart, roots, squares
from safem_fenicsx.model import System


@dataclass(frozen=True, eq=False)
class Oblique(Chart):
    """Places u for which some sums of the counts, or their roots, are ``centre + edges @ u``.

    Attributes:
        sums: (d, d).
        graded: (d,) those of which the root is taken.
        centre: (d,).
        edges: (d, d) lower triangular, so that each sum is level along all the later axes.
    """

    sums: np.ndarray
    graded: np.ndarray
    centre: np.ndarray
    edges: np.ndarray
    period: float = 0.0

    @classmethod
    def upright(cls, sums: np.ndarray, graded: np.ndarray) -> "Oblique":
        """The chart whose places are the sums or their roots, but for a sign."""
        signs = np.append(np.ones(len(sums) - 1), np.sign(np.linalg.det(sums)))
        return cls(sums, graded, np.zeros(len(sums)), np.diag(signs))

    def places(self, counts: np.ndarray) -> np.ndarray:
        totals = counts @ self.sums.T
        offsets = np.where(self.graded, roots(totals), totals) - self.centre
        return offsets @ np.linalg.inv(self.edges).T

    def counts(self, places: np.ndarray) -> np.ndarray:
        values = self.centre + places @ self.edges.T
        return np.where(self.graded, squares(values), values) @ np.linalg.inv(self.sums).T

    def limits(self, system: System) -> tuple[np.ndarray, np.ndarray]:
        level = (np.count_nonzero([self.sums, self.edges], axis=2) == 1).all(axis=0)
        walls = np.array([system.lower, system.upper])[:, self.sums.argmax(axis=1)]
        ends = (np.where(self.graded, roots(walls), walls) - self.centre) / np.diag(self.edges)
        return np.where(level, ends.min(axis=0), -np.inf), np.where(level, ends.max(axis=0), np.inf)

    def leaning(self, centre: np.ndarray, precision: np.ndarray, level: np.ndarray) -> "Oblique":
        """That for a Gaussian in this one's places. Some axes (d,) stay level with their walls."""
        shape, edges = roundest(len(centre)), np.zeros_like(precision)
        # Each row holds the regression of an axis on those before it, and what is left of it.
        whitening = np.linalg.inv(np.linalg.cholesky(np.linalg.inv(precision)))
        for axis, row in enumerate(whitening):
            if level[axis]:
                edges[axis, axis] = 1 / row[axis]
            else:
                edges[axis] = (shape[axis] - row @ edges) / row[axis]
        return Oblique(
            self.sums, self.graded, self.centre + self.edges @ centre, self.edges @ edges
        )


def roundest(dimension: int) -> np.ndarray:
    """(d, d) the edges, as columns, of the unit cell whose path simplices are nearest to regular.

    They are equilateral triangles, or Sommerville's tetrahedra.
    """
    gram = np.eye(dimension) - 1 / (dimension + 1)
    edges = np.linalg.inv(np.linalg.cholesky(np.linalg.inv(gram)))
    return edges / np.linalg.det(edges) ** (1 / dimension)
