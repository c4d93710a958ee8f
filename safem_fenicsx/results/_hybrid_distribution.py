"""The distribution of whole and continuous counts together: a density in each discrete state."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from safem_fenicsx._pickling import Picklable
from safem_fenicsx.fields import (
    Field,
    LayeredField,
    Marginals,
    draw_with_cells,
    l2_norm,
    layered_moments,
    layered_peaks,
    layered_probability,
)
from safem_fenicsx.model import Condition
from safem_fenicsx.results._distribution import COUNTED_FORMAT, Distribution, Stored
from safem_fenicsx.results._lattice_distribution import compact, whole_grid
from safem_fenicsx.results._mesh_distribution import (
    comparing_points,
    field_arrays,
    is_definite,
    mesh_grid,
)


@dataclass(frozen=True, eq=False)
class HybridDistribution(Picklable):
    """A ``Distribution`` of discrete coordinates and one to three continuous ones.

    Attributes:
        field: The signed Galerkin solution, or any positive multiple of it.
    """

    field: LayeredField

    @property
    def discrete(self) -> np.ndarray:
        return self.field.discrete

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        # As on a mesh, the signed field's are the better. A count may well be certain, though.
        if self.field.degree >= 2:
            mean, covariance = layered_moments(self.field)
            varying = ~self.discrete | (np.diag(covariance) != 0)
            if is_definite(covariance[np.ix_(varying, varying)]):
                return mean, covariance
        return layered_moments(self._positive)

    def pdf(self, matrix: np.ndarray, offset: np.ndarray, points: np.ndarray) -> np.ndarray:
        return np.maximum(self._marginals(matrix, offset, points), 0.0)

    def probability(self, region: Condition) -> tuple[float, float]:
        return layered_probability(self._positive, region)

    def draw(self, count: int, generator: np.random.Generator) -> np.ndarray:
        return self.field.points(*draw_with_cells(self._positive.stacked, count, generator))

    def peaks(
        self,
        prominence: float,
        min_mass: float,
        allows: Callable[[np.ndarray], np.ndarray],
        jumps: np.ndarray,
    ) -> list[tuple[np.ndarray, float]]:
        return layered_peaks(self._positive, prominence, min_mass, allows, jumps)

    def grid(self, row: np.ndarray, offset: float) -> np.ndarray:
        shifts = self.field.states.counts @ row[self.discrete] + offset
        if not row[~self.discrete].any():
            return whole_grid(shifts)
        knots = np.unique(self.field.mesh.vertices @ row[~self.discrete])
        return mesh_grid(np.unique(np.add.outer(np.unique(shifts), knots)))

    def l2_norm(self) -> float:
        return l2_norm(self._positive.stacked)

    def quadrature(
        self, other: Distribution
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        own = self._positive.stacked
        for cells, places, volumes, values in comparing_points(own, own):
            yield self.field.points(cells, places), volumes, values

    def as_field(self) -> Field:
        return self._positive.summed()

    def stored(self) -> Stored:
        field = self.field
        entries = {
            "distribution": "hybrid",
            "degree": int(field.degree),
            "discrete": field.discrete.tolist(),
        }
        arrays = {**field_arrays(field.layer(0)), "values": field.by_layer}
        return Stored(COUNTED_FORMAT, entries, {"states": compact(field.states), **arrays})

    @functools.cached_property
    def _positive(self) -> LayeredField:
        return self.field.cut_off()

    @functools.cached_property
    def _marginals(self) -> Marginals:
        return Marginals(self._positive)
