"""The two artificial ends of a hybrid discretisation: the mesh's boundary, and the last layers.

Its ``Tails`` have a place for each facet of the first, and then one for each layer.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from safem_fenicsx.discretisation import Tails
from safem_fenicsx.fem.estimates._truncation import ON_THE_FACET, ArtificialBoundary
from safem_fenicsx.fem.hybrid._frozen import lifted
from safem_fenicsx.fem.hybrid._layers import Layers
from safem_fenicsx.fem.hybrid._rim import Rim
from safem_fenicsx.fem.hybrid._terms import Slopes, steps
from safem_fenicsx.fields import Field, LayeredField

MARGIN = 1.5  # on a dual-weighted error, since z is known only roughly beyond the end
# By dimension, the decay lengths by which a mesh grows: the shortest, in root cuboids, and the
# longest, in the cuboid's own size. A pile at the boundary says nothing of how far its layer goes.
_TAIL = {1: (0.5, 4.0), 2: (0.1, 0.3), 3: (0.05, 0.2)}


@dataclass(frozen=True, eq=False)
class Beyond:
    """What a forward solution g would have beyond the ends.

    Attributes:
        layers: The cells.
        boundary: The f facets.
        blocked: (S, M) the moves that are left out.
        stays: (S, M) the time that each would have spent outside.
        masses: (S, c) the integrals of |g|.
        levels: (f,) the sum of the layers of |g| on each facet.
        tails: Those of g.
    """

    layers: Layers
    boundary: ArtificialBoundary
    blocked: np.ndarray
    stays: np.ndarray
    masses: np.ndarray
    levels: np.ndarray
    tails: Tails

    @classmethod
    def of(
        cls, layers: Layers, boundary: ArtificialBoundary, rim: Rim, g: LayeredField
    ) -> "Beyond":
        """That of a function, which may be signed or complex."""
        masses, marginal = g.absolute_integrals().reshape(layers.shape), absolute_marginal(g)
        stays = rim.stays(mean_places(layers, masses))
        outside = np.einsum(
            "sc,scC,sC->s", masses, layers.centre_rates, layers.moves.by_channel(stays)
        )
        tails = joined(layers, boundary, boundary.tails(marginal), outside, masses)
        levels = boundary.level(marginal, ON_THE_FACET)
        return cls(layers, boundary, rim.blocked, stays, masses, levels, tails)

    def weighted(self, z: LayeredField, source: np.ndarray | float) -> Tails:
        """What each place adds to the error of a number that pairs g with z."""
        source = np.broadcast_to(source, self.masses.size).reshape(self.masses.shape)
        through_facets, in_cells = self._fluxes(z, source)
        shares = _shares(self.masses[:, self.boundary.cells], axis=0)
        on_facets = self.levels * (shares * through_facets).sum(0)
        errors = MARGIN * np.append(on_facets, (self.masses * in_cells).sum(axis=1))
        return dataclasses.replace(
            self.tails, masses=errors / 2, inside=(self.masses * source).ravel()
        )

    def lacking(self, z: LayeredField, source: float) -> np.ndarray:
        """(cells,) the right-hand side that the ends leave out of z's equation."""
        through_facets, in_cells = self._fluxes(z, np.full(self.masses.shape, source))
        cells = self.boundary.cells
        np.add.at(in_cells, (slice(None), cells), through_facets / self.layers.mesh.volumes[cells])
        return in_cells.ravel()

    def _fluxes(self, z: LayeredField, source: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What z would gain outside, for a unit of g: at each facet (S, f), and in cells (S, c).

        The ends flatten z. But while a run is outside, z changes at the rate of its source, or as
        the drift carries it. And a move that is left out changes z as much as the layer's other
        moves do, or as it does itself in other layers.
        """
        layers, boundary, values = self.layers, self.boundary, z.by_layer
        moves, rates, cells = layers.moves, layers.centre_rates, boundary.cells
        axes = np.eye(layers.mesh.dimension)
        slopes = np.stack([Slopes(layers, z.degree, a)(values).mean(axis=2) for a in axes], 2)
        drift = rates @ (moves.jumps * ~moves.switching[:, None])
        pace = np.maximum(source, np.abs((drift * slopes).sum(axis=2)))

        count = len(cells)
        depths = self.tails.masses[:count] / np.maximum(self.levels * boundary.areas, 1e-300)
        depths = np.minimum(depths, _TAIL[1][1] * boundary.sides)
        across = np.abs(np.einsum("sfe,fe->sf", slopes[:, cells], boundary.normals))
        jumps = (boundary.normals @ moves.jumps.T) * ~moves.switching
        noise = (rates[:, cells] * jumps**2).sum(axis=2) / 2
        through_facets = boundary.areas * np.maximum(noise * across, pace[:, cells] * depths)

        largest = np.abs(slopes @ moves.jumps.T).max(axis=2)
        usual = np.zeros((len(moves.jumps), layers.shape[1]))
        for channel in np.flatnonzero(moves.switching) if self.blocked.any() else ():
            for chance, sources, T, _ in steps(layers, channel, z):
                change = np.abs(T).mean(axis=2) * (rates[sources, :, channel] > 0)
                largest[sources] = np.maximum(largest[sources], change)
                usual[channel] += chance * (_shares(self.masses[sources], axis=0) * change).sum(
                    axis=0
                )
        outside = np.einsum("scC,sC->sc", rates, moves.by_channel(self.stays))
        lost = rates * np.maximum(largest[..., None], usual.T)
        lost = np.einsum("scC,sC->sc", lost, moves.by_channel(self.blocked))
        return through_facets, np.maximum(outside * pace, lost)


def absolute_marginal(g: LayeredField) -> Field:
    """The sum of the layers' absolute values."""
    return g.with_values(np.abs(g.values)).summed()


def mean_places(layers: Layers, masses: np.ndarray) -> np.ndarray:
    """(S, e) the mean continuous counts in each layer, given the masses (S, c)."""
    return _shares(masses, axis=1) @ layers.centres


def joined(
    layers: Layers,
    boundary: ArtificialBoundary,
    of_mesh: Tails,
    outside: np.ndarray,
    masses: np.ndarray,
) -> Tails:
    """The mesh's tails, and what lies beyond each layer (S,), given the masses (S, c) within."""
    counted, counts, one = layers.moves.counted, layers.states.counts, np.ones(len(outside))
    shortest, longest = _TAIL[layers.mesh.dimension]
    at_facets = lifted(
        counted, _shares(masses[:, boundary.cells], axis=0).T @ counts, of_mesh.points
    )
    return Tails(
        np.vstack([at_facets, lifted(counted, counts, mean_places(layers, masses))]),
        np.append(of_mesh.masses, outside),
        np.append(np.minimum(of_mesh.lengths, longest * of_mesh.sizes).clip(shortest), one),
        np.append(of_mesh.sizes, one),
        masses.ravel(),
    )


def parted(layers: Layers, tails: Tails) -> tuple[Tails, np.ndarray, np.ndarray]:
    """The mesh's tails; and for each layer, what lies beyond it (S,) and its place (S, e)."""
    count, places = len(tails.masses) - len(layers.states), tails.points[:, ~layers.moves.counted]
    parts = (part[:count] for part in (places, tails.masses, tails.lengths, tails.sizes))
    of_mesh = Tails(*parts, inside=tails.inside.reshape(layers.shape).sum(axis=0))  # type: ignore[misc]
    return of_mesh, tails.masses[count:], places[count:]


def held_back(
    layers: Layers, rim: Rim, densities: Sequence[LayeredField], since: float, times: np.ndarray
) -> np.ndarray:
    """(S,) the probability that each layer's blocked moves would have taken since a time.

    Twice its sum bounds the L1 error of leaving them out.
    """
    last = np.flatnonzero(rim.blocked.any(axis=1))
    points, chances = (
        layers.points(layers.centres, last),
        layers.moves.by_channel(rim.blocked)[last],
    )
    flows = np.zeros((len(times), len(layers.states)))
    for row, density, time in zip(flows, densities, times, strict=True):
        masses = np.abs(density.integrals()).reshape(layers.shape)[last]
        row[last] = np.einsum("sc,scC,sC->s", masses, layers.moves.rates(points, time), chances)
    return np.diff(times, prepend=since) @ np.maximum(flows, np.vstack([flows[:1], flows[:-1]]))


def _shares(masses: np.ndarray, axis: int) -> np.ndarray:
    masses = masses + 1e-300
    return masses / masses.sum(axis=axis, keepdims=True)
