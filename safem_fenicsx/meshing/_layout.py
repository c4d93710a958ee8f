"""A layout says what a mesh must cover and how finely; ``build`` makes the mesh."""

import dataclasses
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from safem_fenicsx._errors import SafemError
from safem_fenicsx._progress import stage
from safem_fenicsx.meshing._closure import triangulate
from safem_fenicsx.meshing._grid import fit_grid
from safem_fenicsx.meshing._octree import Octree, grow_tree
from safem_fenicsx.meshing._region import Region
from safem_fenicsx.meshing._simplices import Level, Simplices, clip

Box = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False, kw_only=True)
class Layout:
    """Everything that decides a mesh. Positions are in molecules.

    Attributes:
        cover: The region Γ. Unless ``far_cells`` is set, only cuboids that meet it are meshed.
        demands: Where cuboids must be smaller than the roots, and by how much.
        spacing: (d,) the stretched size of a root cuboid.
        origin: (d,) a point that grid lines pass through, where the limits allow.
        walls: The model's own walls. Every other boundary is artificial.
        limits: A box that the mesh never leaves: the walls, or a box that the user fixed.
        box: A box that the grid spans, however small the cover is.
        clips: Only what lies on the non-negative side of each of these is meshed.
        graded: Whether cuboids are halved in the square root of the counts.
        mirrored: The axes along which the path diagonal runs downwards.
        reach: 0 for tight refinement, 1 for the paper's rule.
        far_cells: Whether the whole box is meshed.
        max_cuboids: Refinement stops before this count.
    """

    cover: Region
    demands: Region
    spacing: np.ndarray
    origin: np.ndarray
    walls: Box
    limits: Box
    box: Box | None = None
    clips: tuple[Level, ...] = ()
    graded: bool = True
    mirrored: tuple[bool, ...]
    reach: float = 0.0
    far_cells: bool = False
    max_cuboids: float = np.inf

    def tree(self, refuse_above: float = np.inf) -> Octree:
        """The balanced tree. More than ``refuse_above`` cuboids are refused."""
        span = self.cover.bounds
        if self.box is not None:
            span = np.minimum(span[0], self.box[0]), np.maximum(span[1], self.box[1])
        return grow_tree(
            fit_grid(span, self.limits, self.spacing, self.origin, self.graded),
            self.demands,
            cover=None if self.far_cells else self.cover,
            reach=self.reach,
            max_cuboids=self.max_cuboids,
            refuse_above=refuse_above,
        )

    def allows(self, points: np.ndarray) -> np.ndarray:
        """Which of the points (n, d) are within the walls and the clips."""
        inside = ((points >= self.walls[0]) & (points <= self.walls[1])).all(axis=1)
        for level in self.clips:
            inside &= level(points) >= 0
        return inside

    def replace(self, **values: object) -> "Layout":
        """A copy with some fields changed."""
        return dataclasses.replace(self, **values)  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class TreeMesh:
    """A layout with its tree, its simplices, and the cuboid (cells,) that each cell lies in."""

    layout: Layout
    tree: Octree
    simplices: Simplices
    cuboids: np.ndarray


def build(
    layout: Layout, comm: MPI.Intracomm, attached_to: np.ndarray, refuse_above: float = np.inf
) -> TreeMesh:
    """Make the mesh. Collective.

    Args:
        layout: What to mesh.
        comm: The ranks that share the work.
        attached_to: Points (n, d). Islands that hold none of them are dropped, since each would
            have a stationary density of its own.
        refuse_above: The most cuboids that memory allows.
    """
    with stage("tree"):
        tree = layout.tree(refuse_above)
        _require_cells(len(tree))
    with stage("closure"):
        simplices, cuboids = triangulate(tree, layout.mirrored, comm)
        for level in layout.clips:
            simplices, parents = clip(simplices, level)
            cuboids = cuboids[parents]
            _require_cells(len(cuboids))
        if not layout.far_cells:
            pieces = islands(simplices)
            wanted = pieces[nearest_vertices(simplices, attached_to)]
            kept = np.isin(pieces[simplices.cells[:, 0]], wanted)
            if not kept.all():
                simplices, cuboids = simplices.select(kept), cuboids[kept]
    return TreeMesh(layout, tree, simplices, cuboids)


def coarsened(meshed: TreeMesh) -> Layout:
    """The layout whose finest cuboids are twice as wide."""
    layout, finest = meshed.layout, meshed.tree.sizes.min()
    if finest == 1:
        return layout.replace(spacing=2 * layout.spacing)
    sizes = np.maximum(layout.demands.sizes, 2 * finest)
    return layout.replace(demands=dataclasses.replace(layout.demands, sizes=sizes))


def islands(mesh: Simplices) -> np.ndarray:
    """(vertices,) a label for each connected piece of the mesh: its lowest vertex.

    SciPy could tell, but importing its graphs takes longer than a small solve.
    """
    labels, cells = np.arange(len(mesh.vertices)), mesh.cells
    while len(cells):
        corners = labels[cells]
        lowest = corners.min(axis=1, keepdims=True)
        np.minimum.at(labels, corners.ravel(), lowest.repeat(cells.shape[1]))
        while not np.array_equal(further := labels[labels], labels):
            labels = further
        cells = cells[(corners != lowest).any(axis=1)]
    return labels


def nearest_vertices(mesh: Simplices, points: np.ndarray) -> np.ndarray:
    """(n,) the vertex nearest each of a few points (n, d), with every axis scaled to the mesh."""
    scale = np.ptp(mesh.vertices, axis=0)
    return np.array([np.square((mesh.vertices - p) / scale).sum(axis=1).argmin() for p in points])


def _require_cells(count: int) -> None:
    if not count:
        raise SafemError(
            "Nothing is left to mesh: the box lies away from the samples, or beyond the walls. "
            "Check the box, or leave it unset."
        )
