"""The damping of ripples in each layer of a hybrid, along each continuous species."""

import numpy as np
from petsc4py import PETSc

from safem_fenicsx.fem._damping import add_damping
from safem_fenicsx.fem.hybrid._layers import Layers
from safem_fenicsx.fem.hybrid._space import LayeredSpace

_STRENGTH = 0.25  # the diffusion, in the drift times the cell's side over the degree squared


def damp_the_layers(matrix: PETSc.Mat, layers: Layers, space: LayeredSpace, time: float) -> None:
    """Add it to a generator. Collective."""
    moves, cells, degree = layers.moves, space.plane.own_cells, space.degree
    dofs, dimension = space.dofs.reshape(*layers.shape, -1)[:, cells], layers.mesh.dimension
    added = np.zeros((*dofs.shape[:2], dimension))
    if degree > 1 and len(cells):
        rates = moves.rates(layers.points(layers.centres[cells]), time) * ~moves.switching
        wanted = _STRENGTH * np.abs(rates @ moves.jumps) * layers.sides[cells] / degree**2
        added = np.maximum(wanted - rates @ moves.jumps**2 / 2, 0.0)
    s, k = np.nonzero(added.any(axis=2))
    inverses, volumes = layers.inverse_jacobians[cells[k]], layers.mesh.volumes[cells[k]]
    tensors = np.einsum("ke,kea,keb,k->kab", added[s, k], inverses, inverses, volumes)
    add_damping(matrix, dofs[s, k], degree, tensors)
