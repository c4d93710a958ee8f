"""A chart maps the *places* at which a tree is halved to the counts at which its vertices lie.

Cells are straight between those vertices, so nothing but the placing of a mesh knows of its chart.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from safem_fenicsx.meanfield import from_noise_units, noise_units
from safem_fenicsx.model import System

_STEP = 1e-3  # for a derivative; the places of a chart are about a standard deviation apart
_AT_ZERO = float(noise_units(np.zeros(1))[0])


class Chart(Protocol):
    """A map that keeps the orientation, wherever it does not fold."""

    @property
    def period(self) -> float:
        """That of the first axis, or 0 if it has none."""

    def places(self, counts: np.ndarray) -> np.ndarray:
        """The places (n, d) of counts (n, d)."""

    def counts(self, places: np.ndarray) -> np.ndarray:
        """The inverse of ``places``, which goes on beyond the walls."""

    def limits(self, system: System) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest places (d,). A wall is among them if it is level."""


@dataclass(frozen=True)
class SpeciesAxes(Chart):
    """Places that are the counts themselves."""

    period: float = 0.0

    def places(self, counts: np.ndarray) -> np.ndarray:
        return counts

    def counts(self, places: np.ndarray) -> np.ndarray:
        return places

    def limits(self, system: System) -> tuple[np.ndarray, np.ndarray]:
        return system.lower, system.upper


SPECIES = SpeciesAxes()


@dataclass(frozen=True, eq=False)
class Charted:
    """A network as it is seen in the places of a chart."""

    system: System
    chart: Chart

    @property
    def dimension(self) -> int:
        """The number of axes."""
        return self.system.dimension

    @property
    def lower(self) -> np.ndarray:
        """(d,) the least places."""
        return self.chart.limits(self.system)[0]

    @property
    def upper(self) -> np.ndarray:
        """(d,) the greatest."""
        return self.chart.limits(self.system)[1]

    def drift(self, places: np.ndarray) -> np.ndarray:
        """(n, d) how fast the mean field moves them."""
        drift = self.system.drift(self.chart.counts(places))
        return np.einsum("nij,nj->ni", self.gradients(places), drift)

    def diffusion(self, places: np.ndarray) -> np.ndarray:
        """(n, d, d) the matrix D."""
        slopes, D = self.gradients(places), self.system.diffusion(self.chart.counts(places))
        return slopes @ D @ slopes.transpose(0, 2, 1)

    def gradients(self, places: np.ndarray) -> np.ndarray:
        """(n, d, d) a row for each axis: its change for a molecule of each species."""
        if self.chart == SPECIES:
            return np.tile(np.eye(self.dimension), (len(places), 1, 1))
        steps, counts = _STEP * np.eye(self.dimension), self.chart.counts
        columns = [(counts(places + step) - counts(places - step)) / (2 * _STEP) for step in steps]
        return np.linalg.inv(np.stack(columns, axis=2))


def roots(counts: np.ndarray) -> np.ndarray:
    """``noise_units``, continued straight below zero, where a cuboid may stick out."""
    return np.where(counts < 0, _AT_ZERO + counts / (2 * _AT_ZERO), noise_units(counts))


def squares(values: np.ndarray) -> np.ndarray:
    """The inverse of ``roots``."""
    return np.where(values < _AT_ZERO, 2 * _AT_ZERO * (values - _AT_ZERO), from_noise_units(values))
