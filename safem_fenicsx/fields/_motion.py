"""A mesh that moves as a parameter changes, so that it stays within walls that move."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from safem_fenicsx.fields._at_walls import touching
from safem_fenicsx.fields._derivatives import gradient
from safem_fenicsx.fields._field import Field, basis, lagrange, quadrature
from safem_fenicsx.meshing import Simplices
from safem_fenicsx.model import System

_REACH = 0.1  # of the mesh's extent: at this distance from a wall, a vertex follows it by half
_ON_IT = 1e-5  # of that reach: the pull on a wall itself, which must stay finite


@dataclass(frozen=True, eq=False)
class Motion:
    """A mesh, and the velocity (vertices, d) of its vertices, in molecules per unit parameter."""

    mesh: Simplices
    velocity: np.ndarray

    @functools.cached_property
    def divergence(self) -> np.ndarray:
        """(cells,) the relative rate at which each cell grows."""
        velocities = self.velocity[self.mesh.cells]
        stretching = velocities[:, 1:] - velocities[:, :1]
        return np.einsum("ced,cde->c", stretching, self.mesh.inverse_jacobians())

    def after(self, step: float) -> Simplices:
        """The mesh when the parameter has changed by a small step."""
        return Simplices(self.mesh.vertices + step * self.velocity, self.mesh.cells)

    def at_rest(self, density: Field, moving: Field) -> Field:
        """The derivative at fixed points, from that at points which move with the mesh."""
        nodes = lagrange(self.mesh.dimension, density.degree).points
        velocity = Simplices(self.velocity, self.mesh.cells).points(nodes)
        return moving.with_values(moving.values - (velocity * gradient(density)).sum(axis=2))


def sliding(density: Field, slopes: Sequence[Field], directions: np.ndarray) -> np.ndarray:
    """(n, k) the speeds along directions (k, d) at which sliding best explains each slope."""
    mesh = density.mesh
    points, weights = quadrature(mesh.dimension, 2 * density.degree)
    shapes = basis(mesh.dimension, density.degree, points)
    slid = -gradient(density) @ directions.T
    weighted = (shapes.T * weights) @ shapes @ slid * mesh.volumes[:, None, None]
    overlaps = np.array([np.tensordot(slope.values, weighted, 2) for slope in slopes])
    return np.linalg.solve(np.tensordot(slid, weighted, ((0, 1), (0, 1))), overlaps.T).T


def following_walls(system: System, mesh: Simplices, speeds: np.ndarray) -> Motion | None:
    """A motion that keeps up with the offsets' derivatives (w,). None if the mesh can stay.

    It is smooth, so that it folds no sliver of a clipped cell, and it fades away from the walls.
    """
    touched = touching(system, mesh).any(axis=0)
    if not speeds[touched].any():
        return None
    normals, offsets = (part[touched] for part in system.walls)
    heights = mesh.vertices @ normals.T + offsets
    pulls = np.maximum(heights / np.ptp(heights, axis=0) / _REACH, _ON_IT) ** -2
    matrices = np.eye(mesh.dimension) + np.einsum("vw,wi,wj->vij", pulls, normals, normals)
    wanted = -(pulls * speeds[touched]) @ normals
    return Motion(mesh, np.linalg.solve(matrices, wanted[..., None])[..., 0])
