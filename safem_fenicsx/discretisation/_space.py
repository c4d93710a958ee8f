"""The functions of a discretisation, and their unknowns.

A discretisation divides the states into *cells*, such as simplices, and errors are told by cell.
A function has a value at each *node* of each cell. Cells that share a node share its unknown.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

from safem_fenicsx.linalg import Unknowns


class Function(Protocol):
    """A function of the state, whole on every rank."""

    @property
    def values(self) -> np.ndarray:
        """(cells, nodes)."""

    def __call__(self, points: np.ndarray, outside: float = 0.0) -> np.ndarray:
        """Values (n,) at points (n, d)."""

    def with_values(self, values: np.ndarray) -> Self:
        """Another function of the same space."""

    def integrals(self) -> np.ndarray:
        """(cells,) the integral over each cell."""

    def absolute_integrals(self) -> np.ndarray:
        """(cells,) the same of the absolute value."""

    def normalised(self) -> Self:
        """The multiple whose integral is 1."""

    def mapped(self, matrix: np.ndarray, offset: np.ndarray) -> Self:
        """The density of ``matrix @ x + offset``."""


F = TypeVar("F", bound=Function)


@dataclass(frozen=True, eq=False)
class Space(Unknowns, ABC, Generic[F]):
    """The functions of one degree on a discretisation's cells."""

    degree: int

    @property
    @abstractmethod
    def dofs(self) -> np.ndarray:
        """(cells, nodes) the unknown at each node."""

    @abstractmethod
    def nodes(self) -> np.ndarray:
        """(size, d) the counts at which each unknown lies."""

    @abstractmethod
    def field(self, whole: np.ndarray) -> F:
        """The function whose unknowns are ``whole`` (size,)."""

    @abstractmethod
    def unknowns(self, field: F) -> np.ndarray:
        """The unknowns (size,) that interpolate a function on the same cells, of any degree."""

    @abstractmethod
    def cell_loads(self, values: np.ndarray | float = 1.0) -> np.ndarray:
        """(size,) the integral of each basis function times a constant (cells,) in each cell."""

    @abstractmethod
    def point_load(self, point: np.ndarray) -> np.ndarray:
        """(size,) the value of each basis function at a point (d,); zeros if no cell holds it."""

    def mass_loads(self, points: np.ndarray, masses: np.ndarray) -> np.ndarray:
        """(k, size) the loads of masses (k, n) at points (n, d), whose counted parts are whole."""
        return masses @ np.array([self.point_load(point) for point in points])


@dataclass(frozen=True, eq=False)
class Dual(Generic[F]):
    """A solution z of the backward equation.

    Attributes:
        field: z itself.
        local: In each cell, z less its value at the likeliest end. In a deep well z is huge, and
            its variation survives rounding only here. Use it for derivatives.
    """

    field: F
    local: F
