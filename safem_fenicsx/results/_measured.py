"""Measured cells as a fit holds them, and what the fit was asked."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from safem_fenicsx.model import Network


@dataclass(frozen=True, eq=False)
class CellGroup:
    """Cells of one condition and one time, in which the same species were counted.

    Attributes:
        condition: The values that they give some parameters.
        time: When they were measured; None for the stationary law.
        species: The k species.
        counts: (n, k) the distinct counts.
        cells: (n,) how many cells had each.
    """

    condition: Mapping[str, float]
    time: float | None
    species: tuple[str, ...]
    counts: np.ndarray
    cells: np.ndarray

    @property
    def label(self) -> str:
        """The condition and the time."""
        facts = {**self.condition, **({} if self.time is None else {"time": self.time})}
        return ", ".join(f"{name} = {value:g}" for name, value in facts.items())


@dataclass(frozen=True, eq=False)
class FitQuestion:
    """All that it takes to work out a likelihood again.

    Attributes:
        network: The model, at the values that the search began from.
        names: The P parameters that are fitted.
        bounds: (P, 2) theirs.
        groups: The cells.
        settled: Whether a time course starts from the stationary law.
        capture: For each species that is not seen in full, its efficiency or a parameter's name.
        outliers: As for ``Density.log_likelihood``.
        options: The keywords ``discrete``, ``tol``, ``seed`` and ``settings``.
    """

    network: Network
    names: tuple[str, ...]
    bounds: np.ndarray
    groups: tuple[CellGroup, ...]
    settled: bool
    capture: Mapping[str, float | str]
    outliers: float
    options: Mapping[str, Any]

    @property
    def cells(self) -> int:
        """Their number."""
        return int(sum(group.cells.sum() for group in self.groups))


@dataclass(frozen=True, eq=False)
class Comparison:
    """One species in one group of cells, beside the fitted model.

    Attributes:
        group: The number of the group.
        species: The species.
        counts: (q,) increasing whole counts, which span both.
        probabilities: (q,) the model's.
    """

    group: int
    species: str
    counts: np.ndarray
    probabilities: np.ndarray
