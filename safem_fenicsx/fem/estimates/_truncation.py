"""The probability that lies beyond the artificial boundary: where a mesh ends, but no wall is."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from safem_fenicsx._parallel import divided
from safem_fenicsx.discretisation import Tails
from safem_fenicsx.fields import Field
from safem_fenicsx.meshing import TreeMesh, boundary_facets
from safem_fenicsx.model import System

_LONGEST = 4.0  # the longest decay length that is believed, in root cuboids
_DRIVEN = 0.5  # of the decay that the drift alone would give, as a margin for its change
ON_THE_FACET = 1e-6  # of the way across a cuboid: just far enough in for a point to be found


@dataclass(frozen=True, eq=False)
class ArtificialBoundary:
    """The f facets of a mesh that are no wall of the model.

    Attributes:
        cells: (f,) the cell inside each.
        facing: (f,) that cell's other vertex.
        corners: (f, d, d).
        normals: (f, d) pointing outwards.
        areas: (f,).
        sides: (f,) the depth of the cuboid inside, in molecules.
        sizes: (f,) its size, in root cuboids.
        noise: (f,) the diffusion across each.
        pull: (f,) the drift away from each.
    """

    cells: np.ndarray
    facing: np.ndarray
    corners: np.ndarray
    normals: np.ndarray
    areas: np.ndarray
    sides: np.ndarray
    sizes: np.ndarray
    noise: np.ndarray
    pull: np.ndarray

    def level(self, field: Field, depth: float, facets: slice = slice(None)) -> np.ndarray:
        """(f,) the mean absolute value at this fraction of the way across the cuboid inside."""
        dimension = field.mesh.dimension
        probes = (np.eye(dimension) + 1 / dimension) / 2 @ self.corners[facets]
        points = probes - depth * (self.normals * self.sides[:, None])[facets, None]
        return np.abs(field(points.reshape(-1, dimension))).reshape(-1, dimension).mean(axis=1)

    def tails(self, density: Field, comm: MPI.Intracomm = MPI.COMM_SELF) -> Tails:
        """Continue a density exponentially through every facet. Collective over ``comm``.

        Lengths and sizes are in root cuboids.
        """

        def probed(facets: slice) -> np.ndarray:
            return np.column_stack(
                [self.level(density, at, facets) for at in (ON_THE_FACET, 0.25, 0.5)]
            )

        # Whether the density falls towards the facet, piles up against it or merely wiggles, its
        # length scale is that of what lies beyond. A drift that points inwards bounds it too.
        levels = np.maximum(divided(comm, len(self.cells), probed).T, 1e-300)
        seen = 4 * np.abs(np.diff(np.log(levels), axis=0)).mean(axis=0)
        driven = _DRIVEN * self.sides * self.pull / np.maximum(self.noise, 1e-300)
        decay = np.maximum(np.maximum(seen, driven), self.sizes / _LONGEST)  # across one cuboid
        # On a staircase, facets of different axes lead into the same space beyond.
        masses = levels[0] * self.areas * self.sides / decay * 2 / (density.mesh.dimension + 1)
        inside = divided(comm, len(density.values), lambda c: density.part(c).absolute_integrals())
        return Tails(self.corners.mean(axis=1), masses, self.sizes / decay, self.sizes, inside)


def artificial_boundary(
    system: System, tree_mesh: TreeMesh, time: float = 0.0
) -> ArtificialBoundary:
    """The facets at which the mesh ends although the model does not."""
    mesh, dimension = tree_mesh.simplices, system.dimension
    cells, facing = boundary_facets(mesh)
    corners = mesh.vertices[mesh.cells[cells]]
    rows = np.arange(len(cells))
    apex = corners[rows, facing]
    facets = corners[np.arange(dimension + 1) != facing[:, None]].reshape(-1, dimension, dimension)

    # Its facets lie in faces of cuboids, so each is normal to an axis.
    flat = np.ptp(facets, axis=1) == 0
    axes, centres = flat.argmax(axis=1), facets.mean(axis=1)
    heights = (centres - apex)[rows, axes]
    normals = np.eye(dimension)[axes] * np.sign(heights)[:, None]
    lower, upper = tree_mesh.tree.corners()
    sides = (upper - lower)[tree_mesh.cuboids[cells], axes]
    kept = flat.any(axis=1) & tree_mesh.layout.allows(centres + 1e-3 * normals * sides[:, None])
    cells, centres, normals = cells[kept], centres[kept], normals[kept]
    return ArtificialBoundary(
        cells=cells,
        facing=facing[kept],
        corners=facets[kept],
        normals=normals,
        areas=dimension * mesh.volumes[cells] / np.abs(heights[kept]),
        sides=sides[kept],
        sizes=tree_mesh.tree.sizes[tree_mesh.cuboids[cells]],
        noise=np.einsum("fi,fij,fj->f", normals, system.diffusion(centres, time), normals),
        pull=-np.einsum("fi,fi->f", normals, system.drift(centres, time)),
    )
