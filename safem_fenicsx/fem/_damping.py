"""Damping of the ripples that a strong drift would carry across the whole mesh.

Where the drift outweighs the noise within a cell, the highest degree is next to undamped. So
diffusion is added that acts only on the highest degree of the gradient: a local projection. It
loses no probability, and changes no moment of a lower degree.
"""

import functools

import numpy as np
from petsc4py import PETSc

from safem_fenicsx.fem._space import LagrangeSpace
from safem_fenicsx.fields import barycentric_slopes, basis, blocks, lagrange, quadrature
from safem_fenicsx.model import System


def damp_along_the_flow(matrix: PETSc.Mat, system: System, space: LagrangeSpace) -> None:
    """Add it to a generator, along the drift alone. Collective.

    It makes the diffusion up to the drift times the cell's length, over the degree squared.
    """
    mesh, cells, dofs = space.simplices, space.own_cells, space.dofs
    centres = mesh.vertices[mesh.cells[cells]].mean(axis=1)
    drift, slopes = np.nan_to_num(system.drift(centres)), barycentric_slopes(mesh, cells)
    speeds = np.einsum("cvd,cd->cv", slopes, drift)
    # The slope of a coordinate that goes from 0 to 1 as the drift crosses the cell.
    onward = np.einsum("cv,cvd->cd", speeds > 0, slopes)
    noise = np.einsum("ci,cij,cj->c", onward, system.diffusion(centres), onward)
    crossings = np.abs(speeds).sum(axis=1) / 2
    added = crossings / space.degree**2 - noise
    chosen = np.flatnonzero(added > 0)
    headings = speeds[chosen, 1:] / crossings[chosen, None]
    weights = (added * mesh.volumes[cells])[chosen, None, None]
    tensors = weights * headings[:, :, None] * headings[:, None]
    add_damping(matrix, dofs[cells[chosen]], space.degree, tensors)


def add_damping(matrix: PETSc.Mat, dofs: np.ndarray, degree: int, tensors: np.ndarray) -> None:
    """Add that of some cells, from degree 2. Collective.

    ``tensors`` (k, d, d) are the diffusion in each one's reference coordinates, times its volume.
    """
    if degree > 1 and len(dofs):
        stiffness = _highest_stiffness(tensors.shape[1], degree)
        for part in blocks(len(dofs), stiffness.shape[1]):
            local = tensors[part].reshape(-1, len(stiffness)) @ stiffness
            matrix.setValuesRCV(dofs[part], dofs[part], local, addv=True)
    matrix.assemble()


@functools.cache
def _highest_stiffness(dimension: int, degree: int) -> np.ndarray:
    """(d², nodes²) the mean products of the highest degrees of the basis's derivatives."""
    points, weights = quadrature(dimension, 2 * degree)
    slopes = lagrange(dimension, degree).tabulate(1, points)[1:, :, :, 0]
    lower = basis(dimension, degree - 2, points) if degree > 2 else np.ones((len(points), 1))
    weighted = lower.T * weights
    slopes = slopes - lower @ np.linalg.solve(weighted @ lower, weighted) @ slopes
    return np.einsum("aqi,q,bqj->abij", slopes, weights, slopes).reshape(dimension**2, -1)
