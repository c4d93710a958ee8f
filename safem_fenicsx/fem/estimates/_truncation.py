"""The probability that lies beyond a mesh's artificial walls, and the growth that takes it in."""

import dataclasses
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from safem_fenicsx._parallel import divided
from safem_fenicsx.fields import Field
from safem_fenicsx.meshing import Region, TreeMesh, boundary_facets, ellipsoids, stretch
from safem_fenicsx.model import System

_LONGEST = 4.0  # the longest decay length that is believed, in root cuboids


@dataclass(frozen=True, eq=False)
class Tails:
    """The f facets that are no wall of the model, and what lies beyond each.

    Attributes:
        points: (f, d) their centres.
        masses: (f,) the probability beyond each.
        lengths: (f,) the length over which it decays, in root cuboids.
        sizes: (f,) the size of the cuboid inside, in root cuboids.
        inside: (cells,) the probability in each cell.
    """

    points: np.ndarray
    masses: np.ndarray
    lengths: np.ndarray
    sizes: np.ndarray
    inside: np.ndarray

    def weighted(self, factor: float) -> "Tails":
        """The tails of a multiple of the density."""
        return dataclasses.replace(self, masses=factor * self.masses, inside=factor * self.inside)

    def __add__(self, other: "Tails") -> "Tails":
        lengths = np.where(self.masses > other.masses, self.lengths, other.lengths)
        masses, inside = self.masses + other.masses, self.inside + other.inside
        return Tails(self.points, masses, lengths, self.sizes, inside)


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
        """Continue a density exponentially through every facet. Collective over ``comm``."""

        def probed(facets: slice) -> np.ndarray:
            return np.column_stack([self.level(density, at, facets) for at in (1e-6, 0.25, 0.5)])

        # Whether the density falls towards the wall, piles up against it or merely wiggles, its
        # length scale is that of what lies beyond. A drift that points inwards bounds it too.
        levels = np.maximum(divided(comm, len(self.cells), probed).T, 1e-300)
        seen = 4 * np.abs(np.diff(np.log(levels), axis=0)).mean(axis=0)
        driven = 0.5 * self.sides * self.pull / np.maximum(self.noise, 1e-300)
        decay = np.maximum(np.maximum(seen, driven), self.sizes / _LONGEST)  # across one cuboid
        # On a staircase, facets of different axes lead into the same space beyond.
        masses = levels[0] * self.areas * self.sides / decay * 2 / (density.mesh.dimension + 1)
        inside = divided(comm, len(density.values), lambda c: density.part(c).absolute_integrals())
        return Tails(self.corners.mean(axis=1), masses, self.sizes / decay, self.sizes, inside)


def artificial_boundary(system: System, meshed: TreeMesh, time: float = 0.0) -> ArtificialBoundary:
    """The facets at which the mesh ends although the model does not."""
    mesh, dimension = meshed.simplices, system.dimension
    cells, facing = boundary_facets(mesh)
    corners = mesh.vertices[mesh.cells[cells]]
    rows = np.arange(len(cells))
    apex = corners[rows, facing]
    facets = corners[np.arange(dimension + 1) != facing[:, None]].reshape(-1, dimension, dimension)

    # Artificial walls are faces of cuboids, so each is normal to an axis.
    flat = np.ptp(facets, axis=1) == 0
    axes, centres = flat.argmax(axis=1), facets.mean(axis=1)
    heights = (centres - apex)[rows, axes]
    normals = np.eye(dimension)[axes] * np.sign(heights)[:, None]
    lower, upper = meshed.tree.corners()
    sides = (upper - lower)[meshed.cuboids[cells], axes]
    kept = flat.any(axis=1) & meshed.layout.allows(centres + 1e-3 * normals * sides[:, None])
    cells, centres, normals = cells[kept], centres[kept], normals[kept]
    return ArtificialBoundary(
        cells=cells,
        facing=facing[kept],
        corners=facets[kept],
        normals=normals,
        areas=dimension * mesh.volumes[cells] / np.abs(heights[kept]),
        sides=sides[kept],
        sizes=meshed.tree.sizes[meshed.cuboids[cells]],
        noise=np.einsum("fi,fij,fj->f", normals, system.diffusion(centres, time), normals),
        pull=-np.einsum("fi,fi->f", normals, system.drift(centres, time)),
    )


def find_tails(system: System, meshed: TreeMesh, density: Field, time: float = 0.0) -> Tails:
    """The probability beyond each artificial wall."""
    return artificial_boundary(system, meshed, time).tails(density)


def growth(meshed: TreeMesh, tails: Tails, budget: float) -> Region:
    """What to add to the cover, so that about ``budget`` is left beyond it."""
    grid = meshed.tree.grid
    heavy = all_but(tails.masses, budget / 2)
    decays = np.log(max(2 * tails.masses.sum() / budget, 1.0))
    reach = np.maximum(decays * tails.lengths, 0.5 * tails.sizes)[heavy]
    farthest = {
        1: max(8, grid.roots.max()),
        2: max(2, grid.roots.max() / 2),
        3: max(1, grid.roots.max() / 6),
    }
    radii = np.minimum(reach, farthest[len(grid.roots)])[:, None] * grid.spacing
    return ellipsoids(tails.points[heavy], radii, graded=grid.graded)


def occupied(meshed: TreeMesh, tails: Tails, budget: float) -> Region:
    """The cells that hold all but ``budget``, which a finer grid must go on covering."""
    mesh, grid = meshed.simplices, meshed.tree.grid
    cells = all_but(tails.inside, budget)
    corners = mesh.vertices[mesh.cells[cells]]
    radii = 0.2 * np.ptp(stretch(corners, grid.graded), axis=1)
    return ellipsoids(corners.mean(axis=1), radii, graded=grid.graded)


def all_but(masses: np.ndarray, budget: float) -> np.ndarray:
    """The indices that remain when the smallest masses, up to ``budget`` in all, are dropped."""
    order = np.argsort(masses, kind="stable")
    return np.sort(order[np.cumsum(masses[order]) > budget])
