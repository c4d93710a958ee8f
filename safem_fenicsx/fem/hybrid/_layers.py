"""The cells of a hybrid discretisation, and how the reactions join them."""

import functools
from dataclasses import dataclass

import numpy as np

from safem_fenicsx.fem.hybrid._frozen import frozen, in_layers
from safem_fenicsx.fem.hybrid._moves import Moves
from safem_fenicsx.fields import States
from safem_fenicsx.meshing import Simplices
from safem_fenicsx.model import System, switches

_ON_WALL = 1e-6  # of the mesh's extent


@dataclass(frozen=True, eq=False)
class Layers:
    """A network on S layers of a mesh of c cells.

    Attributes:
        moves: Its M moves.
        states: The state of each layer.
        mesh: The simplices.
    """

    moves: Moves
    states: States
    mesh: Simplices

    @property
    def shape(self) -> tuple[int, int]:
        """S and c."""
        return len(self.states), len(self.mesh.cells)

    @functools.cached_property
    def targets(self) -> np.ndarray:
        """(S, M) the layer that each move leads to. It is left out if this is negative."""
        return self.moves.targets(self.states)

    @functools.cached_property
    def centres(self) -> np.ndarray:
        """(c, e) those of the cells."""
        return self.mesh.vertices[self.mesh.cells].mean(axis=1)

    @functools.cached_property
    def sides(self) -> np.ndarray:
        """(c, e) the extent of each cell."""
        return np.ptp(self.mesh.vertices[self.mesh.cells], axis=1)

    @functools.cached_property
    def inverse_jacobians(self) -> np.ndarray:
        """(c, e, e) those of the cells."""
        return self.mesh.inverse_jacobians()

    @functools.cached_property
    def centre_rates(self) -> np.ndarray:
        """(S, c, C) the channels' rates there."""
        return self.moves.rates(self.points(self.centres))

    @functools.cached_property
    def stepped(self) -> bool:
        """Whether a law may jump as a continuous count changes."""
        return any(map(switches, self.moves.system.laws)) and any(
            map(switches, self.system_in(0).laws)
        )

    def points(self, places: np.ndarray, layers: slice | np.ndarray = slice(None)) -> np.ndarray:
        """(S, ..., d) the places (..., e) in every layer, or in some."""
        return in_layers(self.moves.counted, self.states.counts[layers], places)

    def system_in(self, layer: int) -> System:
        """The system of the continuous coordinates in one layer."""
        return frozen(self.moves.system, self.moves.counted, self.states.counts[layer])

    def walls_met(self, system: System) -> np.ndarray:
        """Which of ``system.walls`` the mesh reaches, or a layer lies within a molecule of."""
        (normals, offsets), counted = system.walls, self.moves.counted
        on_mesh = self.mesh.vertices @ normals[:, ~counted].T
        lowest = (self.states.counts @ normals[:, counted].T).min(axis=0) + on_mesh.min(axis=0)
        return lowest + offsets < np.maximum(
            _ON_WALL * np.ptp(on_mesh, axis=0), normals[:, counted].any(axis=1)
        )

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """(n,) the layer nearest to each of a few points (n, d), whose counts may be means.

        Species that conservation eliminates count too, so a promoter gets its likeliest state.
        """
        rows, counted = self.moves.system.species_matrix, self.moves.counted
        rows = rows[~rows[:, ~counted].any(axis=1)][:, counted]
        gaps = ((self.states.counts - point) @ rows.T for point in points[:, counted])
        return np.array([np.square(gap).sum(axis=1).argmin() for gap in gaps], dtype=int)
