"""Searches in a hierarchy of bounding boxes.

Items are taken to be stored with neighbours close by, so the hierarchy is simply a binary heap
over their order. DOLFINx's own tree is not used: this works without a DOLFINx mesh, on axes that
differ in scale by many orders, and answers for ellipsoids too.
"""

from collections.abc import Callable

import numpy as np

from safem_fenicsx.kernels import inlined, kernel
from safem_fenicsx.meshing._simplices import Simplices

_BUCKET = 4  # items under each leaf of the heap
_SLACK = 1e-9  # of a cell's size, by which a point may lie outside it
# As NumPy's integers, since Numba would compile a callee anew for each plain one.
_ROOT = np.int64(1)
_A, _B, _C, _POINT = np.arange(4)


def heap(values: np.ndarray, combine: np.ufunc) -> np.ndarray:
    """Bounds (2^k, ...) of the items' values, with the root at 1 and 2i, 2i + 1 under node i."""
    level = combine.reduceat(values, np.arange(0, len(values), _BUCKET), axis=0)
    leaves = 1 << (len(level) - 1).bit_length()
    neutral = np.inf if combine is np.minimum else -np.inf
    nodes = np.full((2 * leaves, *values.shape[1:]), neutral)
    nodes[leaves : leaves + len(level)] = level
    while leaves > 1:
        children = nodes[leaves : 2 * leaves]
        nodes[leaves // 2 : leaves] = combine(children[::2], children[1::2])
        leaves //= 2
    return nodes


def z_order(indices: np.ndarray) -> np.ndarray:
    """The permutation that puts rows of non-negative integers (n, d) along a Z-shaped curve."""
    dimension = indices.shape[1]
    bits = int(indices.max(initial=0)).bit_length()
    dropped = max(0, bits - 62 // dimension)
    code = np.zeros(len(indices), dtype=np.int64)
    for bit in range(bits - 1, dropped - 1, -1):
        for column in indices.T:
            code = (code << 1) | ((column >> bit) & 1)
    return np.argsort(code, kind="stable")


@inlined
def _past(node: int) -> int:
    """The next node after all those under this one, going from right to left; 0 after the last."""
    while not node & 1:
        node >>= 1
    return node - 1


@inlined
def _touches(pieces: tuple, i: int, lower: np.ndarray, upper: np.ndarray, query: int) -> bool:
    least, most, radii, _ = pieces
    distance = 0.0
    for axis in range(lower.shape[1]):
        above, below = least[i, axis] - upper[query, axis], lower[query, axis] - most[i, axis]
        gap, radius = above if above > below else below, radii[i, axis]
        if gap >= 0:
            if gap >= radius:
                return False
            distance += (gap / radius) * (gap / radius)
    return distance < 1


def any_touching(
    items: tuple, nodes: tuple, lower: np.ndarray, upper: np.ndarray, below: float
) -> np.ndarray:
    """Which boxes (n, d) meet an item whose label is under ``below``.

    ``items`` holds the lower and upper corners of boxes, the radii of the ellipsoids that they
    are grown by, and their labels; ``nodes`` holds the ``heap`` of each.
    """
    found = np.zeros(len(lower), dtype=bool)
    _mark_touching(items, nodes, lower, upper, below, found)
    return found


@kernel("the search for cells to refine")
def _mark_touching(
    items: tuple,
    nodes: tuple,
    lower: np.ndarray,
    upper: np.ndarray,
    below: float,
    found: np.ndarray,
) -> None:
    labels, least_labels = items[3], nodes[3]
    leaves = len(least_labels) // 2
    for query in range(len(lower)):
        node = _ROOT
        while node and not found[query]:
            near = least_labels[node] < below and _touches(nodes, node, lower, upper, query)
            if near and node >= leaves:
                for item in range((node - leaves) * _BUCKET, (node - leaves + 1) * _BUCKET):
                    if item < len(labels) and labels[item] < below:
                        found[query] |= _touches(items, item, lower, upper, query)
            node = 2 * node + 1 if near and node < leaves else _past(node)


def locator(mesh: Simplices) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """A function that finds points (n, d) in the mesh.

    It returns the cell of each point, -1 outside the mesh, and its reference coordinates (n, d).
    """
    lower = upper = mesh.vertices[mesh.cells[:, 0]]
    for column in mesh.cells.T[1:]:
        lower, upper = (
            np.minimum(lower, mesh.vertices[column]),
            np.maximum(upper, mesh.vertices[column]),
        )
    slack = _SLACK * (upper - lower)
    bounds = heap(lower - slack, np.minimum), heap(upper + slack, np.maximum)
    vertices = np.ascontiguousarray(mesh.vertices, dtype=np.float64)
    cells = np.ascontiguousarray(mesh.cells, dtype=np.int64)

    def locate(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = np.array(points, dtype=np.float64, order="C")
        found, reference = np.full(len(points), -1, dtype=np.int64), np.zeros_like(points)
        _locate(vertices, cells, *bounds, points, np.eye(4, 3), found, reference)
        return found, reference

    return locate


@kernel("the search for points in a mesh")
def _locate(
    vertices: np.ndarray,
    cells: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    points: np.ndarray,
    edges: np.ndarray,
    found: np.ndarray,
    reference: np.ndarray,
) -> None:
    """``edges`` (4, 3) is room for a cell's three, padded with unit vectors, and for the point."""
    dimension, leaves = points.shape[1], len(lower) // 2
    for query in range(len(points)):
        node = _ROOT
        while node and found[query] < 0:
            inside = True
            for axis in range(dimension):
                x = points[query, axis]
                inside &= (lower[node, axis] <= x) & (x <= upper[node, axis])
            first = (node - leaves) * _BUCKET
            for cell in range(first, first + _BUCKET * (inside & (node >= leaves))):
                if cell >= len(cells):
                    break
                for axis in range(dimension):
                    origin = vertices[cells[cell, 0], axis]
                    edges[_POINT, axis] = points[query, axis] - origin
                    for edge in range(dimension):
                        edges[edge, axis] = vertices[cells[cell, edge + 1], axis] - origin
                whole = _triple(edges, _A, _B, _C)
                a = _triple(edges, _POINT, _B, _C) / whole
                b = _triple(edges, _A, _POINT, _C) / whole
                c = _triple(edges, _A, _B, _POINT) / whole
                if (a >= -_SLACK) & (b >= -_SLACK) & (c >= -_SLACK) & (a + b + c <= 1 + _SLACK):
                    found[query] = cell
                    for axis in range(dimension):
                        reference[query, axis] = a if axis == 0 else b if axis == 1 else c
                    break
            node = 2 * node + 1 if inside and node < leaves else _past(node)


@inlined
def _triple(rows: np.ndarray, a: int, b: int, c: int) -> float:
    return (
        rows[a, 0] * (rows[b, 1] * rows[c, 2] - rows[b, 2] * rows[c, 1])
        + rows[a, 1] * (rows[b, 2] * rows[c, 0] - rows[b, 0] * rows[c, 2])
        + rows[a, 2] * (rows[b, 0] * rows[c, 1] - rows[b, 1] * rows[c, 0])
    )
