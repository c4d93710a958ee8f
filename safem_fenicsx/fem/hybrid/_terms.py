"""The two factors of the hybrid form: a reaction's flow U, and the change T that it makes to z.

Both are polynomials of the space's degree in each cell, given by their values (S, c, nodes).
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from safem_fenicsx.fem.hybrid._layers import Layers
from safem_fenicsx.fem.model_error._jump_terms import changes
from safem_fenicsx.fields import LayeredField, basis, lagrange, quadrature


@dataclass(frozen=True, eq=False)
class Slopes:
    """The derivative along a jump (e,), of polynomials of one degree in the cells."""

    layers: Layers
    degree: int
    jump: np.ndarray

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Its values (..., c, nodes), from the function's."""
        flat, total = values.reshape(-1, values.shape[-1]), np.zeros_like(values)
        for table, step in self._parts:
            total += (flat @ table.T).reshape(values.shape) * step
        return total

    def transposed(self, loads: np.ndarray) -> np.ndarray:
        """The loads (..., c, nodes) on a function, from those on its derivative."""
        return sum(((loads * step) @ table for table, step in self._parts), np.zeros_like(loads))

    @functools.cached_property
    def _parts(self) -> list[tuple[np.ndarray, np.ndarray]]:
        if not self.jump.any():
            return []
        steps = (self.jump @ self.layers.inverse_jacobians).T[:, :, None]
        return list(zip(_nodal_slopes(len(self.jump), self.degree), steps, strict=True))


@functools.cache
def _nodal_slopes(dimension: int, degree: int) -> np.ndarray:
    """(e, nodes, nodes) the basis's derivatives at the nodes of the reference cell."""
    element = lagrange(dimension, degree)
    return element.tabulate(1, element.points)[1:, :, :, 0]


def flow(layers: Layers, channel: int, g: LayeredField, time: float = 0.0) -> np.ndarray:
    """U = q − ½ ν·∇q for q = α g, projected in each cell.

    The flows of a fast reaction and of its reverse then cancel, just as they do in the form.
    """
    mesh, values = layers.mesh, g.by_layer
    reference, weights = quadrature(mesh.dimension, 2 * g.degree + 2)
    shapes = basis(mesh.dimension, g.degree, reference)
    rate, slope = layers.moves.rate_and_slope(channel, layers.points(mesh.points(reference)), time)
    behind = values - Slopes(layers, g.degree, layers.moves.jumps[channel])(values) / 2
    at_points = rate * (behind @ shapes.T) - slope / 2 * (values @ shapes.T)
    weighted = shapes.T * weights
    return at_points @ np.linalg.solve(weighted @ shapes, weighted).T


def steps(
    layers: Layers, channel: int, local: LayeredField, whole: LayeredField | None = None
) -> Iterator[tuple[float, np.ndarray, np.ndarray, np.ndarray]]:
    """For each move of a channel: its chance, the s layers that make it, T, and the mean of ν·∇z.

    T = z_s′ − z_s + ½ ν·∇(z_s′ + z_s), and both are (s, c, nodes). Without the ``whole`` of a
    ``Dual``, T is off by a constant in cells between two basins.
    """
    moves, values = layers.moves, local.by_layer
    slopes = Slopes(layers, local.degree, moves.jumps[channel])(values)
    for move in np.flatnonzero(moves.channels == channel):
        sources = np.flatnonzero(layers.targets[:, move] >= 0)
        if len(sources):
            targets = layers.targets[sources, move]
            change, slope = (
                values[targets] - values[sources],
                (slopes[targets] + slopes[sources]) / 2,
            )
            if whole is not None:
                here = whole.by_layer[sources]
                change = changes(whole.by_layer[targets] - here, change, here)
            yield moves.chances[move], sources, change + slope, slope
