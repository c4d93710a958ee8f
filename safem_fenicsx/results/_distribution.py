"""What a probability distribution must offer to stand behind a ``Density``."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from safem_fenicsx.fields import AnyField, Field
from safem_fenicsx.model import Condition

EMPTY = 1e-13  # of the average cell's probability: less is lost in rounding
COUNTED_FORMAT = 2  # the first that holds discrete species, bursts and conditions


@dataclass(frozen=True)
class Stored:
    """A distribution's part of a saved file. ``files.READERS`` turns it back.

    Attributes:
        version: The oldest version of the format that can hold it.
        entries: For the JSON header. "distribution" names the reader, unless that is "mesh".
        arrays: Members of the archive, by name.
    """

    version: int
    entries: Mapping[str, Any]
    arrays: Mapping[str, np.ndarray]


class Distribution(Protocol):
    """A distribution of d coordinates x, of total probability 1, whole on every rank.

    It knows nothing of names, of time or of absorbed probability, which ``Joint`` adds. It never
    changes or communicates, and it is hashed by identity.

    The probability of a discrete count is read as a density over the half molecule on either side.
    So one kind of number serves a mesh, a lattice and their product.
    """

    @property
    def field(self) -> AnyField:
        """The signed function that it was made from."""

    @property
    def discrete(self) -> np.ndarray:
        """(d,) which coordinates take whole counts only."""

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean (d,) and covariance (d, d)."""

    def pdf(self, matrix: np.ndarray, offset: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The density (n,), never negative, of ``matrix @ x + offset`` at points (n, k).

        ``matrix`` (k, d) has rank k, so this is the joint density and every marginal. The points
        may be infinite.
        """

    def probability(self, region: Condition) -> tuple[float, float]:
        """That of a set of states, and the uncertainty that its boundary leaves."""

    def draw(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Independent draws (count, d)."""

    def peaks(
        self,
        prominence: float,
        min_mass: float,
        allows: Callable[[np.ndarray], np.ndarray],
        jumps: np.ndarray,
    ) -> list[tuple[np.ndarray, float]]:
        """The position (d,) and probability of each peak, as ``Density.modes`` defines them.

        ``allows`` tells which points (n, d) lie within the model's own walls, and the reactions'
        ``jumps`` (m, d) which whole states are neighbours.
        """

    def grid(self, row: np.ndarray, offset: float) -> np.ndarray:
        """Increasing values over the whole range of ``row @ x + offset``, which miss no peak."""

    def l2_norm(self) -> float:
        """The square root of the integral of the density's square."""

    def quadrature(
        self, other: "Distribution"
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """In blocks: points (n, d), the volumes (n,) that they stand for, and the density there.

        They integrate over wherever this distribution lies, finely enough to tell it from another.
        Discrete coordinates are at whole counts, each of which has a width of 1.
        """

    def as_field(self) -> Field:
        """The density as DOLFINx is to show it. Raises ``SafemError`` if no mesh can hold it."""

    def stored(self) -> Stored:
        """What to save."""
