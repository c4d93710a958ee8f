"""A conforming simplicial mesh as plain arrays, and cutting it along a surface."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

Level = Callable[[np.ndarray], np.ndarray]
"""A function from points (n, d) to values (n,), whose zero set is a surface."""


@dataclass(frozen=True, eq=False)
class Simplices:
    """Intervals, triangles or tetrahedra, whole on every rank, with neighbours stored close by.

    Attributes:
        vertices: (v, d) positions, in molecules.
        cells: (c, d + 1) indices of vertices, positively oriented.
    """

    vertices: np.ndarray
    cells: np.ndarray

    @property
    def dimension(self) -> int:
        """1, 2 or 3."""
        return self.vertices.shape[1]

    @functools.cached_property
    def volumes(self) -> np.ndarray:
        """(c,) the volume of each cell."""
        first = self.vertices[self.cells[:, 0]]
        edges = [self.vertices[column] - first for column in self.cells.T[1:]]
        if self.dimension == 1:
            spanned = edges[0][:, 0]
        elif self.dimension == 2:
            spanned = edges[0][:, 0] * edges[1][:, 1] - edges[0][:, 1] * edges[1][:, 0]
        else:
            spanned = np.einsum("ci,ci->c", edges[0], np.cross(edges[1], edges[2]))
        return spanned / math.factorial(self.dimension)

    def points(self, reference: np.ndarray, cells: slice | np.ndarray = slice(None)) -> np.ndarray:
        """Where the points (q, d) of the reference simplex lie in each cell: (c, q, d)."""
        barycentric = np.column_stack([1 - reference.sum(axis=1), reference])
        return barycentric @ self.vertices[self.cells[cells]]

    def inverse_jacobians(self, cells: slice | np.ndarray = slice(None)) -> np.ndarray:
        """(c, d, d). A displacement, as a row, times this is that of the reference coordinates."""
        corners = self.vertices[self.cells[cells]]
        return np.linalg.inv(corners[:, 1:] - corners[:, :1])

    def select(self, cells: np.ndarray) -> "Simplices":
        """The mesh of the chosen cells alone."""
        chosen = self.cells[cells]
        used = np.zeros(len(self.vertices), dtype=bool)
        used[chosen] = True
        return Simplices(self.vertices[used], (np.cumsum(used) - 1)[chosen])


def boundary_facets(mesh: Simplices) -> tuple[np.ndarray, np.ndarray]:
    """The facets that only one cell has: that cell, and the local vertex that each one faces."""
    alone = np.ones(mesh.cells.size, dtype=bool)
    alone[np.concatenate(shared_facets(mesh))] = False
    return np.divmod(np.flatnonzero(alone), mesh.dimension + 1)


def shared_facets(mesh: Simplices) -> tuple[np.ndarray, np.ndarray]:
    """The two sides (f,) of each interior facet, each as (d + 1) cell + the vertex it faces."""
    corners = mesh.dimension + 1
    opposite = [[j for j in range(corners) if j != i] for i in range(corners)]
    facets = np.sort(mesh.cells[:, opposite], axis=2).reshape(-1, mesh.dimension)
    order = np.lexsort(facets.T)
    twins = np.flatnonzero((facets[order[1:]] == facets[order[:-1]]).all(axis=1))
    return order[twins], order[twins + 1]


def cut(mesh: Simplices, level: Level) -> tuple[Simplices, np.ndarray, np.ndarray]:
    """Split the cells that the surface ``level = 0`` crosses, keeping the mesh conforming.

    A plane is followed exactly, and a curved surface by flat pieces with their vertices on it.
    ``level`` may be discontinuous, such as +1 inside a set and -1 outside.

    Returns:
        The new mesh; the old cell that each new one lies in; and the sign of ``level`` at each
        vertex, 0 on the surface. No cell has vertices of both signs.
    """
    pairs = np.array(list(itertools.combinations(range(mesh.dimension + 1), 2)))
    signs = np.sign(level(mesh.vertices)).astype(np.int8)
    count = len(mesh.vertices)

    def crossed_edges(cells: np.ndarray) -> np.ndarray:
        """A key for each edge of each cell, or -1 where the surface does not cross it."""
        a, b = cells[:, pairs[:, 0]].astype(np.int64), cells[:, pairs[:, 1]].astype(np.int64)
        return np.where(signs[a] * signs[b] < 0, np.minimum(a, b) * count + np.maximum(a, b), -1)

    keys = crossed_edges(mesh.cells)
    edges = np.unique(keys[keys >= 0])
    a, b = np.divmod(edges, count)
    along = _root(level, mesh.vertices[a], mesh.vertices[b], signs[a])
    # A crossing next to a vertex would leave a cell too thin to compute on.
    signs[a[along < 1e-7]] = signs[b[along > 1 - 1e-7]] = 0
    real = signs[a] * signs[b] < 0
    edges, a, b, along = edges[real], a[real], b[real], along[real, None]
    vertices = np.vstack(
        [mesh.vertices, mesh.vertices[a] + along * (mesh.vertices[b] - mesh.vertices[a])]
    )
    signs = np.append(signs, np.zeros(len(edges), dtype=np.int8))

    # Every cell splits its edges in the same global order, so neighbours agree on their facet.
    cells, parents = mesh.cells, np.arange(len(mesh.cells))
    whole: list[tuple[np.ndarray, np.ndarray]] = []
    while len(cells):
        keys = crossed_edges(cells)
        crossed = keys.max(axis=1) >= 0
        whole.append((cells[~crossed], parents[~crossed]))
        cells, parents, keys = cells[crossed], parents[crossed], keys[crossed]
        rows, first = np.arange(len(cells)), keys.argmax(axis=1)
        halves = np.stack([cells, cells])
        middle = count + np.searchsorted(edges, keys[rows, first])
        halves[0, rows, pairs[first, 0]] = halves[1, rows, pairs[first, 1]] = middle
        cells, parents = np.concatenate(halves), np.tile(parents, 2)
    cells, parents = (np.concatenate(part) for part in zip(*whole, strict=True))
    order = np.argsort(parents, kind="stable")
    return Simplices(vertices, cells[order]), parents[order], signs


def cut_along(mesh: Simplices, levels: Sequence[Level]) -> tuple[Simplices, np.ndarray, np.ndarray]:
    """``cut`` along several surfaces: the mesh, the old cells, and the sides (cells, levels)."""
    parents, sides = np.arange(len(mesh.cells)), np.zeros((len(mesh.cells), 0))
    for level in levels:
        mesh, origin, signs = cut(mesh, level)
        side = np.sign(signs[mesh.cells].sum(axis=1)).astype(float)
        on = side == 0
        side[on] = np.sign(level(mesh.vertices[mesh.cells[on]].mean(axis=1)))
        parents, sides = parents[origin], np.column_stack([sides[origin], side])
    return mesh, parents, sides


def clip(mesh: Simplices, level: Level) -> tuple[Simplices, np.ndarray]:
    """The part of the mesh where ``level >= 0``, and the old cell that each new one lies in."""
    pieces, parents, sides = cut_along(mesh, [level])
    kept = sides[:, 0] >= 0
    return pieces.select(kept), parents[kept]


def _root(level: Level, start: np.ndarray, end: np.ndarray, sign: np.ndarray) -> np.ndarray:
    """How far along each segment ``level`` leaves the sign that it has at the start."""
    along = np.full(len(start), 0.5)
    for halving in range(2, 48 if len(start) else 0):
        before = np.sign(level(start + along[:, None] * (end - start))) == sign
        along += np.where(before, 1.0, -1.0) * 0.5**halving
    return along
