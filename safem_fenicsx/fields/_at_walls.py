"""Which parts of a mesh lie on the model's walls."""

import numpy as np

from safem_fenicsx.fields._facets import Facets
from safem_fenicsx.fields._field import Field
from safem_fenicsx.meshing import Simplices, boundary_facets
from safem_fenicsx.model import System

_ON_WALL = 1e-6  # of the mesh's extent: above the distance within which a cut snaps to a vertex


def touching(system: System, mesh: Simplices) -> np.ndarray:
    """(vertices, w) which vertices lie on which of ``System.walls``, or beyond them."""
    normals, offsets = system.walls
    heights = mesh.vertices @ normals.T + offsets
    return heights < _ON_WALL * np.ptp(heights, axis=0)


def model_walls(system: System, field: Field) -> Facets:
    """The facets that lie on a wall of the model."""
    mesh = field.mesh
    at_wall = touching(system, mesh)
    if not at_wall.any():
        return np.empty(0, dtype=int), np.empty(0, dtype=int)
    cells, facing = boundary_facets(mesh)
    opposite = np.arange(mesh.dimension + 1) == facing[:, None]
    on_wall = (at_wall[mesh.cells[cells]] | opposite[:, :, None]).all(axis=1).any(axis=1)
    return cells[on_wall], facing[on_wall]
