"""A layout says what a mesh must cover and how finely; ``build`` makes the mesh."""

import dataclasses
import functools
import itertools
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from safem_fenicsx._errors import SafemError
from safem_fenicsx._progress import stage
from safem_fenicsx.meshing._closure import triangulate
from safem_fenicsx.meshing._grid import fit_grid
from safem_fenicsx.meshing._octree import Octree, grow_tree
from safem_fenicsx.meshing._region import Region, ellipsoids
from safem_fenicsx.meshing._search import locator
from safem_fenicsx.meshing._simplices import Level, Simplices, clip
from safem_fenicsx.meshing.charts._chart import SPECIES, Chart

Box = tuple[np.ndarray, np.ndarray]

_ON_A_WALL = 2e-7  # of a cell's extent: as far from it as a cut may leave a vertex


@dataclass(frozen=True, eq=False, kw_only=True)
class Layout:
    """Everything that decides a mesh. Positions are places of the chart, but walls are in counts.

    Attributes:
        chart: What maps the tree to counts.
        fast: How many of its last axes follow fast reactions. Cuboids are alike all along those,
            since the slow reactions are resolved no better than by the coarsest.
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

    chart: Chart = SPECIES
    fast: int = 0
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
        cover, axes = self.cover, np.arange(len(self.spacing))
        if self.chart.period:  # a step in the rim would stand across the flow, and trap it
            cover = cover.drawn_out(axes == 0, self.limits)
        span = cover.bounds
        if self.box is not None:
            span = np.minimum(span[0], self.box[0]), np.maximum(span[1], self.box[1])
        grid = fit_grid(span, self.limits, self.spacing, self.origin, self.graded)
        return grow_tree(
            dataclasses.replace(grid, periodic=bool(self.chart.period)),
            self.demands.drawn_out(axes[::-1] < self.fast, (grid.lower, grid.upper)),
            cover=None if self.far_cells else cover,
            reach=self.reach,
            max_cuboids=self.max_cuboids,
            refuse_above=refuse_above,
        )

    def around(
        self, points: np.ndarray, radii: np.ndarray, sizes: np.ndarray | float = 1.0
    ) -> Region:
        """Ellipsoids about counts (n, d), with radii (d,) or (n, d) in the units of ``spacing``."""
        return ellipsoids(self.chart.places(points), radii, sizes, self.graded)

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
    """A layout with its tree, its simplices, and the cuboid (cells,) that each cell lies in.

    It is ``folded``, and of no use, if its chart has turned a cell over or laid one on another.
    """

    layout: Layout
    tree: Octree
    simplices: Simplices
    cuboids: np.ndarray
    folded: bool = False

    @functools.cached_property
    def edges(self) -> np.ndarray:
        """(cuboids, d, d) a row for each axis: the cuboid's mean edge along it, in counts."""
        lower, upper = self.tree.corners()
        if self.layout.chart == SPECIES:
            return (upper - lower)[:, None] * np.eye(lower.shape[1])
        ends = np.array(list(itertools.product((0, 1), repeat=lower.shape[1])))
        corners = np.array([self.layout.chart.counts(np.where(end, upper, lower)) for end in ends])
        return np.einsum("ca,cnd->nad", 2 * ends - 1, corners) * 2 / len(ends)

    def cell_edges(self) -> np.ndarray:
        """(cells, d, d) the same, shrunk to the extent of each cell."""
        edges, corners = self.edges[self.cuboids], self.simplices.vertices[self.simplices.cells]
        inverses = np.linalg.inv(self.edges)[self.cuboids]
        return edges * np.ptp((corners - corners[:, :1]) @ inverses, axis=1)[:, :, None]

    def changes_slowly(self, jumps: np.ndarray) -> np.ndarray:
        """(m,) which of some jumps (m, d) change the totals that the fast reactions conserve."""
        steps = np.abs(jumps @ np.linalg.inv(self.edges[0]))
        return steps[:, : jumps.shape[1] - self.layout.fast].max(axis=1) > 1e-6 * steps.max(axis=1)

    def box(self, names: tuple[str, ...]) -> dict[str, tuple[float, float]]:
        """The least and the greatest count of each coordinate: the grid's, or else the cells'."""
        grid, vertices = self.tree.grid, self.simplices.vertices
        on_axes = self.layout.chart == SPECIES
        ends = (grid.lower, grid.upper) if on_axes else (vertices.min(axis=0), vertices.max(axis=0))
        return dict(zip(names, map(tuple, np.transpose(ends).tolist()), strict=True))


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
        charted = layout.chart != SPECIES
        if charted:
            simplices = Simplices(layout.chart.counts(simplices.vertices), simplices.cells)
        over = simplices.volumes <= 0 if charted else np.zeros(len(cuboids), dtype=bool)
        for level in layout.clips:
            simplices, parents = clip(simplices, level)
            cuboids, over = cuboids[parents], over[parents]
            _require_cells(len(cuboids))
        if charted:
            simplices = _snapped(simplices, layout.walls)
        folded = bool(over.any() or (layout.chart.period and _overlaps(simplices)))
        if not layout.far_cells:
            pieces = islands(simplices)
            wanted = pieces[nearest_vertices(simplices, attached_to)]
            kept = np.isin(pieces[simplices.cells[:, 0]], wanted)
            if not kept.all():
                simplices, cuboids = simplices.select(kept), cuboids[kept]
    return TreeMesh(layout, tree, simplices, cuboids, folded)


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


def _snapped(mesh: Simplices, walls: Box) -> Simplices:
    """The mesh with the vertices that lie on a wall, but for rounding, put exactly there."""
    vertices, corners = mesh.vertices.copy(), mesh.vertices[mesh.cells]
    for wall in walls:
        near = np.abs(corners - wall) <= _ON_A_WALL * np.ptp(corners, axis=1, keepdims=True)
        cells, vertex, axes = np.nonzero(near)
        vertices[mesh.cells[cells, vertex], axes] = wall[axes]
    return Simplices(vertices, mesh.cells)


def _overlaps(mesh: Simplices) -> bool:
    """Whether the centre of a cell lies in another, as where a tube meets itself."""
    found = locator(mesh)(mesh.vertices[mesh.cells].mean(axis=1))[0]
    pairs = mesh.cells[:, :, None] == mesh.cells[found][:, None]
    return not (pairs.any(axis=(1, 2)) | (found < 0)).all()


def _require_cells(count: int) -> None:
    if not count:
        raise SafemError(
            "Nothing is left to mesh: the box lies away from the samples, or beyond the walls. "
            "Check the box, or leave it unset."
        )
