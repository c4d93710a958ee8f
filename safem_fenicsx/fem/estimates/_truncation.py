"""The probability that lies beyond the artificial boundary: where a mesh ends, but no wall is."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from safem_fenicsx._parallel import divided
from safem_fenicsx.discretisation import Tails
from safem_fenicsx.fields import Field, barycentric_slopes, basis, facet_quadrature, just_inside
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
        outward: (f, d) the edge of the cuboid inside that leads to each, in molecules.
        sizes: (f,) its size, in root cuboids.
        noise: (f,) the diffusion across each.
        slow_noise: (f,) that of the reactions which are not fast, if the layout has such.
        pull: (f,) the drift away from each.
    """

    cells: np.ndarray
    facing: np.ndarray
    corners: np.ndarray
    normals: np.ndarray
    areas: np.ndarray
    outward: np.ndarray
    sizes: np.ndarray
    noise: np.ndarray
    slow_noise: np.ndarray
    pull: np.ndarray

    @property
    def sides(self) -> np.ndarray:
        """(f,) the depth of the cuboid inside, in molecules."""
        return (self.outward * self.normals).sum(axis=1)

    def level(self, field: Field, depth: float, facets: slice = slice(None)) -> np.ndarray:
        """(f,) the mean absolute value at this fraction of the way across the cuboid inside."""
        dimension = field.mesh.dimension
        probes = (np.eye(dimension) + 1 / dimension) / 2 @ self.corners[facets]
        points = probes - depth * self.outward[facets, None]
        return np.abs(field(points.reshape(-1, dimension))).reshape(-1, dimension).mean(axis=1)

    def means(self, field: Field) -> np.ndarray:
        """(f,) the mean over each facet, in which the elements' ripples cancel."""
        dimension, sides = field.mesh.dimension, np.arange(field.mesh.dimension + 1)
        points, weights = facet_quadrature(dimension, field.degree)
        reference = just_inside(points, sides, 0.0)[:, :, 1:]
        means = np.array([weights @ basis(dimension, field.degree, on) for on in reference])
        return (field.values[self.cells] * means[self.facing]).sum(axis=1) / weights.sum()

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
    facets = corners[np.arange(dimension + 1) != facing[:, None]].reshape(-1, dimension, dimension)

    slopes = barycentric_slopes(mesh, cells)[np.arange(len(cells)), facing]
    heights, centres = 1 / np.linalg.norm(slopes, axis=1), facets.mean(axis=1)
    normals, edges = -slopes * heights[:, None], tree_mesh.edges[tree_mesh.cuboids[cells]]
    # A facet lies in a face of its cuboid, which one edge crosses.
    depths = np.einsum("fad,fd->fa", edges, normals)
    crossing = np.arange(len(cells)), np.abs(depths).argmax(axis=1)
    outward = edges[crossing] * np.sign(depths[crossing])[:, None]
    kept = tree_mesh.layout.allows(centres + 1e-3 * outward)
    cells, centres, normals = cells[kept], centres[kept], normals[kept]
    noise = slow_noise = np.einsum(
        "fi,fij,fj->f", normals, system.diffusion(centres, time), normals
    )
    if tree_mesh.layout.fast:
        slow = tree_mesh.changes_slowly(system.jumps)
        rates = system.propensities(centres, time)[:, slow]
        slow_noise = (rates * (normals @ system.jumps[slow].T) ** 2).sum(axis=1) / 2
    return ArtificialBoundary(
        cells=cells,
        facing=facing[kept],
        corners=facets[kept],
        normals=normals,
        areas=dimension * mesh.volumes[cells] / heights[kept],
        outward=outward[kept],
        sizes=tree_mesh.tree.sizes[tree_mesh.cuboids[cells]],
        noise=noise,
        slow_noise=slow_noise,
        pull=-np.einsum("fi,fi->f", normals, system.drift(centres, time)),
    )
