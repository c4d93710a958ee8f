"""Quadrature and normals on facets, each given as a cell and the local vertex that it faces."""

import numpy as np

from safem_fenicsx.fields._field import quadrature
from safem_fenicsx.meshing import Simplices

Facets = tuple[np.ndarray, np.ndarray]
"""The cell (f,) that each facet bounds, and the local vertex (f,) that it faces."""


def facet_quadrature(dimension: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Barycentric points (q, d) in a facet, and weights (q,) of sum 1."""
    if dimension == 1:
        return np.ones((1, 1)), np.ones(1)
    points, weights = quadrature(dimension - 1, degree)
    return np.column_stack([1 - points.sum(axis=1), points]), weights


def just_inside(in_facet: np.ndarray, facing: np.ndarray, depth: float) -> np.ndarray:
    """A facet's barycentric points (q, d) as those (f, q, d + 1) of each cell, at this depth."""
    corners = range(in_facet.shape[1] + 1)
    return np.array([np.insert(in_facet * (1 - depth), j, depth, axis=1) for j in corners])[facing]


def barycentric_slopes(mesh: Simplices, cells: np.ndarray) -> np.ndarray:
    """(f, d + 1, d) the gradients of the cells' barycentric coordinates."""
    slopes = mesh.inverse_jacobians(cells).transpose(0, 2, 1)
    return np.concatenate([-slopes.sum(axis=1, keepdims=True), slopes], axis=1)


def facet_normals(mesh: Simplices, cells: np.ndarray, facing: np.ndarray) -> np.ndarray:
    """(f, d) the normals that point into the cells, each as long as its facet's area."""
    slopes = barycentric_slopes(mesh, cells)[np.arange(len(cells)), facing]
    return slopes * mesh.dimension * mesh.volumes[cells, None]


def facet_centres(
    mesh: Simplices, cells: np.ndarray, facing: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(f, d) the facets' centres, and the same as reference points of their cells."""
    barycentric = (np.arange(mesh.dimension + 1) != facing[:, None]) / mesh.dimension
    centres = np.einsum("fv,fvd->fd", barycentric, mesh.vertices[mesh.cells[cells]])
    return centres, barycentric[:, 1:]
