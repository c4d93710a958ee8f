"""The distribution that the master equation gives: a probability for each whole state."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from safem_fenicsx._errors import SafemError
from safem_fenicsx._pickling import Picklable
from safem_fenicsx.fields import (
    CELL_TYPES,
    CountField,
    Field,
    Marginals,
    States,
    blocks,
    count_peaks,
    discrete_of,
    interpolant,
    nearest_counts,
)
from safem_fenicsx.model import Condition
from safem_fenicsx.results._distribution import COUNTED_FORMAT, EMPTY, Distribution, Stored


@dataclass(frozen=True, eq=False)
class LatticeDistribution(Picklable):
    """A ``Distribution`` of whole counts, in any number of coordinates.

    Attributes:
        field: The solution, or any positive multiple of it. Rounding may leave it negative.
    """

    field: CountField

    @property
    def discrete(self) -> np.ndarray:
        return discrete_of(self.field)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        return self._positive.moments()

    def pdf(self, matrix: np.ndarray, offset: np.ndarray, points: np.ndarray) -> np.ndarray:
        return self._marginals(matrix, offset, points)

    def probability(self, region: Condition) -> tuple[float, float]:
        return float(self._positive.integrals()[self.field.states.within(region)].sum()), 0.0

    def draw(self, count: int, generator: np.random.Generator) -> np.ndarray:
        chosen = generator.choice(len(self.field.states), count, p=self._positive.integrals())
        return self.field.states.counts[chosen].astype(float)

    def peaks(
        self,
        prominence: float,
        min_mass: float,
        allows: Callable[[np.ndarray], np.ndarray],
        jumps: np.ndarray,
    ) -> list[tuple[np.ndarray, float]]:
        return count_peaks(self._positive, prominence, min_mass, allows, jumps)

    def grid(self, row: np.ndarray, offset: float) -> np.ndarray:
        return whole_grid(self.field.states.counts[:, row != 0] @ row[row != 0] + offset)

    def l2_norm(self) -> float:
        return float(np.linalg.norm(self._positive.integrals()))

    def quadrature(
        self, other: Distribution
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        masses = self._positive.integrals()
        states = np.flatnonzero(masses > EMPTY * masses.mean())
        for part in blocks(len(states), len(self.discrete)):
            counts = self.field.states.counts[states[part]]
            yield counts.astype(float), np.ones(len(counts)), masses[states[part]]

    def as_field(self) -> Field:
        if len(self.discrete) not in CELL_TYPES:
            raise SafemError(
                f"A mesh holds at most {max(CELL_TYPES)} coordinates, and this distribution has "
                f"{len(self.discrete)}. Use pdf, or a marginal and its to_csv."
            )
        return interpolant(self._positive)

    def stored(self) -> Stored:
        arrays = {"states": compact(self.field.states), "probabilities": self.field.integrals()}
        return Stored(COUNTED_FORMAT, {"distribution": "lattice"}, arrays)

    @functools.cached_property
    def _positive(self) -> CountField:
        return self.field.cut_off()

    @functools.cached_property
    def _marginals(self) -> Marginals:
        return Marginals(self._positive)


def whole_grid(values: np.ndarray) -> np.ndarray:
    """The whole counts nearest to some values, with their neighbours in any gaps between them."""
    counts = np.unique(nearest_counts(values))
    return np.unique(np.concatenate([counts, counts[1:] - 1, counts[:-1] + 1])).astype(float)


def compact(states: States) -> np.ndarray:
    """Their counts as they are saved, in the shortest integers that hold them."""
    return states.counts.astype(np.min_scalar_type(-1 - int(np.abs(states.counts).max())))
