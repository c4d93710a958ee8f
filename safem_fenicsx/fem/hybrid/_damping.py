"""Damping of the ripples that a layer's drift would carry across the whole mesh.

Where that drift outweighs the noise within a cell, the highest degree is next to undamped. So
diffusion is added that acts only on the highest degree of the gradient: a local projection. It
loses no probability, and changes no moment of a lower degree.
"""

import functools

import numpy as np
from petsc4py import PETSc

from safem_fenicsx.fem.hybrid._layers import Layers
from safem_fenicsx.fem.hybrid._space import LayeredSpace
from safem_fenicsx.fields import basis, blocks, lagrange, quadrature

_STRENGTH = 0.25  # the diffusion, in the drift times the cell's side over the degree squared


def add_damping(matrix: PETSc.Mat, layers: Layers, space: LayeredSpace, time: float) -> None:
    """Add it to a generator, from degree 2. Collective."""
    moves, cells, degree = layers.moves, space.plane.own_cells, space.degree
    dofs = space.dofs.reshape(*layers.shape, -1)[:, cells]
    if degree > 1 and len(cells):
        rates = moves.rates(layers.points(layers.centres[cells]), time) * ~moves.switching
        wanted = _STRENGTH * np.abs(rates @ moves.jumps) * layers.sides[cells] / degree**2
        added = np.maximum(wanted - rates @ moves.jumps**2 / 2, 0.0)
        layer, cell = np.nonzero(added.any(axis=2))
        inverses, volumes = layers.inverse_jacobians[cells], layers.mesh.volumes[cells]
        stiffness = _highest_stiffness(layers.mesh.dimension, degree)
        for part in blocks(len(cell), stiffness.shape[1]):
            s, k = layer[part], cell[part]
            factors = np.einsum(
                "ke,kea,keb,k->kab", added[s, k], inverses[k], inverses[k], volumes[k]
            )
            local = factors.reshape(len(k), -1) @ stiffness
            matrix.setValuesRCV(dofs[s, k], dofs[s, k], local, addv=True)
    matrix.assemble()


@functools.cache
def _highest_stiffness(dimension: int, degree: int) -> np.ndarray:
    """(e², nodes²) the mean products of the highest degrees of the basis's derivatives."""
    points, weights = quadrature(dimension, 2 * degree)
    slopes = lagrange(dimension, degree).tabulate(1, points)[1:, :, :, 0]
    lower = basis(dimension, degree - 2, points) if degree > 2 else np.ones((len(points), 1))
    weighted = lower.T * weights
    slopes = slopes - lower @ np.linalg.solve(weighted @ lower, weighted) @ slopes
    return np.einsum("aqi,q,bqj->abij", slopes, weights, slopes).reshape(dimension**2, -1)
