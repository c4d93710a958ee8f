"""A mesh that moves as a parameter changes, so that it stays within walls that move."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import basix
import numpy as np

from safem_fenicsx.fields._field import Field, basis, lagrange, quadrature
from safem_fenicsx.meshing import Simplices
from safem_fenicsx.model import System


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
        return np.einsum("ced,cde->c", stretching, _inverse_edges(self.mesh))

    def after(self, step: float) -> Simplices:
        """The mesh when the parameter has changed by a small step."""
        return Simplices(self.mesh.vertices + step * self.velocity, self.mesh.cells)

    def at_rest(self, density: Field, moving: Field) -> Field:
        """The derivative at fixed points, from that at points which move with the mesh."""
        nodes = lagrange(self.mesh.dimension, density.degree).points
        velocity = Simplices(self.velocity, self.mesh.cells).points(nodes)
        return moving.with_values(moving.values - (velocity * gradient(density)).sum(axis=2))


def gradient(field: Field) -> np.ndarray:
    """(cells, nodes, d) the gradient at the nodes of each cell."""
    element = lagrange(field.mesh.dimension, field.degree)
    slopes = element.tabulate(1, element.points)[1:, :, :, 0]
    local = np.stack([field.values @ slope.T for slope in slopes], axis=2)
    return local @ _inverse_edges(field.mesh).transpose(0, 2, 1)


def along(field: Field, directions: np.ndarray, points: np.ndarray, order: int) -> np.ndarray:
    """(m, cells, q) a derivative along each direction (m, d), at reference points (q, d)."""
    mesh = field.mesh
    corners = mesh.vertices[mesh.cells]
    steps = directions @ np.linalg.inv(corners[:, 1:] - corners[:, :1])  # (cells, m, d)
    table = lagrange(mesh.dimension, field.degree).tabulate(order, points)[..., 0]
    total = np.zeros((len(directions), len(corners), len(points)), dtype=field.values.dtype)
    for powers in itertools.product(range(order + 1), repeat=mesh.dimension):
        if sum(powers) == order:
            ways = math.factorial(order) / math.prod(map(math.factorial, powers))
            factors = ways * np.prod(steps**powers, axis=2).T
            total += factors[:, :, None] * (field.values @ table[basix.index(*powers)].T)
    return total


def sliding(density: Field, slopes: Sequence[Field], directions: np.ndarray) -> np.ndarray:
    """(n, k) the speeds along directions (k, d) at which sliding best explains each slope."""
    mesh = density.mesh
    points, weights = quadrature(mesh.dimension, 2 * density.degree)
    shapes = basis(mesh.dimension, density.degree, points)
    slid = -gradient(density) @ directions.T
    weighted = (shapes.T * weights) @ shapes @ slid * mesh.volumes[:, None, None]
    overlaps = np.array([np.tensordot(slope.values, weighted, 2) for slope in slopes])
    return np.linalg.solve(np.tensordot(slid, weighted, ((0, 1), (0, 1))), overlaps.T).T


def touching(system: System, mesh: Simplices) -> np.ndarray:
    """(vertices, w) which vertices lie on which of ``System.walls``, or beyond them."""
    normals, offsets = system.walls
    heights = mesh.vertices @ normals.T + offsets
    return heights < 1e-6 * np.ptp(heights, axis=0)


def following_walls(system: System, mesh: Simplices, speeds: np.ndarray) -> Motion | None:
    """A motion that keeps up with the offsets' derivatives (w,). None if the mesh can stay.

    It is smooth, so that it folds no sliver of a clipped cell, and it fades away from the walls.
    """
    touched = touching(system, mesh).any(axis=0)
    if not speeds[touched].any():
        return None
    normals, offsets = (part[touched] for part in system.walls)
    heights = mesh.vertices @ normals.T + offsets
    pulls = np.maximum(10 * heights / np.ptp(heights, axis=0), 1e-5) ** -2
    matrices = np.eye(mesh.dimension) + np.einsum("vw,wi,wj->vij", pulls, normals, normals)
    wanted = -(pulls * speeds[touched]) @ normals
    return Motion(mesh, np.linalg.solve(matrices, wanted[..., None])[..., 0])


def _inverse_edges(mesh: Simplices) -> np.ndarray:
    """(cells, d, d) the map from a displacement to reference coordinates."""
    corners = mesh.vertices[mesh.cells]
    return np.linalg.inv(corners[:, 1:] - corners[:, :1])
