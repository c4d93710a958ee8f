"""Where a layer's own drift meets an end of the cells.

It can do so with next to no noise, until the layer is left. The density then forms a pile too thin
for the cells, or at a count of zero a delta function; and at the edge of an exit it drops as
sharply. Ripples from there would cross the whole mesh. So the diffusion is raised to spread them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from safem_fenicsx.fem._coefficients import upper_triangle
from safem_fenicsx.fem._exits import FREE
from safem_fenicsx.fem.estimates._truncation import ArtificialBoundary
from safem_fenicsx.fem.hybrid._exits import CutLayers
from safem_fenicsx.fem.hybrid._layers import Layers
from safem_fenicsx.fem.hybrid._space import integrated
from safem_fenicsx.fields import LayeredField, barycentric_slopes, gradient
from safem_fenicsx.meanfield import AbsorbingSet

_RESOLVED = 4.0  # the cell Péclet number that even the lowest degree of an estimate can follow
_PILE = 0.25  # molecules: the thinnest pile against a wall, which is part of the equation
_MARGIN = 2.0  # on the error at an edge, which is known to first order


@dataclass(frozen=True, eq=False)
class Barriers:
    """Those of S layers of c cells.

    Attributes:
        jumps: (C, e) those of the channels that keep the layer, and zero for the others.
        depths: (S, c, 2 e) the side of a cell's cuboid, if the artificial boundary is below it
            along each axis, or above it; otherwise zero.
        edges: (S, c, e) the way to an exit that a cell touches, over its length squared.
        normals: (w, e) those of the walls that reflect, pointing inwards.
        offsets: (w,).
    """

    jumps: np.ndarray
    depths: np.ndarray
    edges: np.ndarray
    normals: np.ndarray
    offsets: np.ndarray

    @classmethod
    def of(
        cls,
        layers: Layers,
        cut: CutLayers,
        boundary: ArtificialBoundary,
        absorbing: Sequence[AbsorbingSet],
    ) -> "Barriers":
        """Those of a mesh with these exits, this boundary and these absorbing states."""
        mesh, moves, cuboids = layers.mesh, layers.moves, cut.mesh.cuboids
        free, dimension = cut.owners.reshape(layers.shape) == FREE, mesh.dimension
        sides = np.abs(boundary.normals).argmax(axis=1) + dimension * (boundary.normals.sum(1) > 0)
        depths = np.zeros((len(free), len(cut.mesh.tree), 2 * dimension))
        layer, facet = np.nonzero(free[:, boundary.cells])
        depths[layer, cuboids[boundary.cells[facet]], sides[facet]] = boundary.sides[facet]

        fixed, (layer, cell) = np.zeros((len(free), len(mesh.vertices))), np.nonzero(~free)
        fixed[layer[:, None], mesh.cells[cell]] = 1.0
        corners, slopes = fixed[:, mesh.cells], barycentric_slopes(mesh, np.arange(len(cuboids)))
        edges = np.einsum("scv,cve,sc->sce", corners, slopes, 1.0 - corners.all(axis=2))

        normals, offsets = layers.system_in(0).walls
        reflecting = np.ones(len(normals), dtype=bool)
        for face in (one for one in absorbing if one.is_face):
            reflecting &= (normals != face.normals[:, ~moves.counted]).any(axis=1)
        jumps = moves.jumps * ~moves.switching[:, None]
        return cls(jumps, depths[:, cuboids], edges, normals[reflecting], offsets[reflecting])

    def spread(
        self,
        some: slice,
        cells: np.ndarray,
        places: np.ndarray,
        rates: np.ndarray,
        slopes: np.ndarray,
        values: np.ndarray,
    ) -> None:
        """Raise D in the values (s, cells, q, n) of some layers, at places (cells, q, e).

        ``rates`` and ``slopes`` (s, cells, q, C) are α and ν·∇α there.
        """
        dimension = places.shape[2]
        rows, columns = np.transpose(upper_triangle(dimension))
        widths = np.moveaxis(self.depths[some, cells, None], 3, 0) / _RESOLVED
        piles = _PILE * np.clip(1 - places @ self.normals.T - self.offsets, 0.0, 1.0)
        inward = np.vstack([np.eye(dimension), -np.eye(dimension), self.normals])
        for normal, width in zip(inward, [*widths, *np.moveaxis(piles, 2, 0)], strict=True):
            if width.any():
                width = np.broadcast_to(width, rates.shape[:3])
                at, steps = np.nonzero(width), self.jumps @ normal
                outward = (slopes[at] / 2 - rates[at]) @ steps
                lacking = np.maximum(outward * width[at] - rates[at] @ (steps**2 / 2), 0.0)
                across = normal[rows] * normal[columns] / (normal @ normal) ** 2
                values[(*at, slice(len(rows)))] += lacking[:, None] * across
        edges = self.edges[some, cells]
        at = np.nonzero(edges.any(axis=2))
        across = edges[at][:, rows] * edges[at][:, columns]
        added = self._at_edges(edges[at], rates[at])[..., None] * across[:, None]
        values[(*at, slice(None), slice(len(rows)))] += added

    def shortfalls(self, layers: Layers) -> np.ndarray:
        """(S, c) by what factor each cell at an edge is too wide to do without more diffusion."""
        steps = self.edges @ self.jumps.T
        drift, noise = ((layers.centre_rates * each).sum(axis=2) for each in (steps, steps**2 / 2))
        return np.abs(drift) / _RESOLVED / np.maximum(noise, 1e-300)

    def edge_errors(self, layers: Layers, g: LayeredField, z: LayeredField) -> np.ndarray:
        """(cells,) what the diffusion that is added at the edges does to the pairing of g and z."""
        at = np.nonzero(self.edges.any(axis=2))
        added = np.zeros(layers.shape)
        added[at] = self._at_edges(self.edges[at], layers.centre_rates[at][:, None])[:, 0]
        if not added.any():
            return added.ravel()
        ways = self.edges.reshape(added.size, -1, 1)
        ours, theirs = ((gradient(f.stacked) @ ways).reshape(f.by_layer.shape) for f in (g, z))
        pairings = (integrated(layers.mesh, g.degree, ours) * theirs).sum(axis=2)
        return _MARGIN * np.abs(added * pairings).ravel()

    def _at_edges(self, edges: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """(k, q) what D gains, in squares of ``edges`` (k, e), at rates (k, q, C)."""
        steps = (edges @ self.jumps.T)[:, :, None]
        lacking = np.abs(rates @ steps) / _RESOLVED - rates @ (steps**2 / 2)
        return np.maximum(lacking[..., 0], 0.0) / np.square(edges).sum(axis=1, keepdims=True) ** 2
