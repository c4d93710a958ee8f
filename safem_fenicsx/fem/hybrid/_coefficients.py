"""The coefficients D, v, w and r of each block of the hybrid form.

A reaction takes layer s to s′ and moves x by ν. With q = α p_s, its flow is U = q − ½ ν·∇q, and

    d/dt Σ ∫ p φ = Σ ∫ U (φ_s′ − φ_s + ½ ν·∇(φ_s′ + φ_s)) dx.

That shifts by a Cayley transform, which is stable however fast the reaction is. The terms in φ_s
are the layer's loss, and those in φ_s′ the other layer's gain. Each is a ``block_form``, with
β = α − ½ ν·∇α, D = ¼ α ν νᵀ, v = ½ β ν, and w = ∓½ α ν, r = ±β.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from safem_fenicsx.fem._coefficients import bridge_jumps, upper_triangle
from safem_fenicsx.fem.estimates._truncation import ArtificialBoundary
from safem_fenicsx.fem.hybrid._layers import Layers
from safem_fenicsx.meanfield import AbsorbingSet
from safem_fenicsx.meshing import TreeMesh
from safem_fenicsx.model import System

_RESOLVED = 4.0  # the cell Péclet number that even the lowest degree of an estimate can follow
_PILE = 0.25  # molecules: the thinnest layer that a density may form against a wall


@dataclass(frozen=True, eq=False)
class Barriers:
    """Where a layer's own drift may press against the end of the mesh.

    It can do so with next to no noise, until the layer is left. The pile would be too thin for the
    cells, or at a count of zero a delta function. So there the diffusion is raised to spread it.

    Attributes:
        depths: (c, 2, e) the side of a cell's cuboid, if the artificial boundary is below it along
            an axis, or above it; otherwise zero.
        normals: (w, e) those of the walls that reflect, pointing inwards.
        offsets: (w,).
    """

    depths: np.ndarray
    normals: np.ndarray
    offsets: np.ndarray

    @classmethod
    def of(
        cls,
        system: System,
        mesh: TreeMesh,
        boundary: ArtificialBoundary,
        absorbing: Sequence[AbsorbingSet],
        counted: np.ndarray,
    ) -> "Barriers":
        """Those of a mesh, given the system of its coordinates and the whole one's traps."""
        depths, axes = np.zeros((len(mesh.tree), 2, system.dimension)), boundary.normals
        above = (axes.sum(axis=1) > 0).astype(int)
        depths[mesh.cuboids[boundary.cells], above, np.abs(axes).argmax(axis=1)] = boundary.sides
        normals, offsets = system.walls
        reflecting = np.ones(len(normals), dtype=bool)
        for face in (one for one in absorbing if one.is_face):
            reflecting &= (normals != face.normals[:, ~counted]).any(axis=1)
        return cls(depths[mesh.cuboids], normals[reflecting], offsets[reflecting])


def tables(jumps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The loss's and the gain's coefficients (2, C, n), for a unit of α and of ν·∇α."""
    rows, columns = np.transpose(upper_triangle(jumps.shape[1]))
    noise, one = jumps[:, rows] * jumps[:, columns] / 4, np.ones((len(jumps), 1))
    loss, gain = (
        [
            np.hstack([noise, jumps / 2, -sign * jumps / 2, sign * one]),
            np.hstack([0 * noise, -jumps / 4, 0 * jumps, -sign * one / 2]),
        ]
        for sign in (1, -1)
    )
    return np.array(loss), np.array(gain)


def channel_rates(
    layers: Layers, some: slice, cells: np.ndarray, reference: np.ndarray, time: float
) -> tuple[np.ndarray, np.ndarray]:
    """α and ν·∇α (s, cells × q, C) in some layers, at reference points (q, e) of some cells."""
    moves, mesh = layers.moves, layers.mesh
    points = layers.points(mesh.points(reference, cells), some)
    rates, slopes = moves.sliding.rates_and_slopes(points, time)
    if layers.stepped:
        for layer, *found in zip(range(some.start, some.stop), rates, slopes, strict=True):
            bridge_jumps(layers.system_in(layer), mesh, cells, reference, time, *found)
    if np.isnan(rates.sum()):  # where a law has no value, nothing runs
        rates, slopes = (np.where(np.isnan(rates), 0.0, part) for part in (rates, slopes))
    shape = len(rates), len(cells) * len(reference), len(moves.mixing)
    return rates.reshape(shape) @ moves.mixing, slopes.reshape(shape) @ moves.mixing


def spread_piles(
    layers: Layers,
    barriers: Barriers,
    cells: np.ndarray,
    places: np.ndarray,
    rates: np.ndarray,
    slopes: np.ndarray,
    values: np.ndarray,
) -> None:
    """Raise D in the values (s, cells × q, n) at places (cells, q, e), given ``channel_rates``."""
    jumps, dimension = layers.moves.jumps * ~layers.moves.switching[:, None], places.shape[2]
    rows, columns = np.transpose(upper_triangle(dimension))
    depths = barriers.depths[cells].reshape(len(cells), 2 * dimension).repeat(places.shape[1], 0)
    heights = places.reshape(-1, dimension) @ barriers.normals.T + barriers.offsets
    inward = np.vstack([np.eye(dimension), -np.eye(dimension), barriers.normals])
    widths = np.hstack([depths / _RESOLVED, _PILE * np.clip(1 - heights, 0.0, 1.0)])
    for normal, width in zip(inward, widths.T, strict=True):
        if len(at := np.flatnonzero(width)):
            steps = jumps @ normal
            outward = (slopes[:, at] / 2 - rates[:, at]) @ steps
            lacking = np.maximum(outward * width[at] - rates[:, at] @ (steps**2 / 2), 0.0)
            across = normal[rows] * normal[columns] / (normal @ normal) ** 2
            values[:, at, : len(rows)] += lacking[..., None] * across
