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
def _touches(items: tuple, item: int, lower: np.ndarray, upper: np.ndarray, query: int) -> bool:
    distance = 0.0
    for axis in range(lower.shape[1]):
        gap = max(
            items[0][item, axis] - upper[query, axis], lower[query, axis] - items[1][item, axis]
        )
        if gap >= 0:
            if gap >= items[2][item, axis]:
                return False
            distance += (gap / items[2][item, axis]) ** 2
    return distance < 1


@kernel("the search for cells to refine", allocates=True)
def any_touching(
    items: tuple, nodes: tuple, lower: np.ndarray, upper: np.ndarray, below: float
) -> np.ndarray:
    """Which boxes (n, d) meet an item whose label is under ``below``.

    ``items`` holds the lower and upper corners of boxes, the radii of the ellipsoids that they
    are grown by, and their labels; ``nodes`` holds the ``heap`` of each.
    """
    found = np.zeros(len(lower), dtype=np.bool_)
    leaves = len(nodes[0]) // 2
    stack = np.empty(128, dtype=np.int64)
    for query in range(len(lower)):
        stack[0], depth = 1, 1
        while depth and not found[query]:
            depth -= 1
            node = stack[depth]
            if nodes[3][node] >= below or not _touches(nodes, node, lower, upper, query):
                continue
            if node < leaves:
                stack[depth], stack[depth + 1] = 2 * node, 2 * node + 1
                depth += 2
                continue
            first = (node - leaves) * _BUCKET
            for item in range(first, min(first + _BUCKET, len(items[0]))):
                if items[3][item] < below and _touches(items, item, lower, upper, query):
                    found[query] = True
    return found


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
    slack = 1e-9 * (upper - lower)
    bounds = heap(lower - slack, np.minimum), heap(upper + slack, np.maximum)
    vertices = np.ascontiguousarray(mesh.vertices, dtype=np.float64)
    cells = np.ascontiguousarray(mesh.cells, dtype=np.int64)
    return lambda points: _locate(
        vertices, cells, *bounds, np.array(points, dtype=np.float64, order="C")
    )


@kernel("the search for points in a mesh", allocates=True)
def _locate(
    vertices: np.ndarray,
    cells: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    points: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    count, dimension = points.shape
    found, reference = np.empty(count, dtype=np.int64), np.zeros((count, dimension))
    leaves = len(lower) // 2
    stack = np.empty(128, dtype=np.int64)
    edges = np.zeros((4, 3))  # three edges, padded with unit vectors, then the point
    for axis in range(3):
        edges[axis, axis] = 1.0
    for query in range(count):
        found[query], stack[0], depth = -1, 1, 1
        while depth and found[query] < 0:
            depth -= 1
            node = stack[depth]
            inside = True
            for axis in range(dimension):
                inside &= lower[node, axis] <= points[query, axis] <= upper[node, axis]
            if not inside:
                continue
            if node < leaves:
                stack[depth], stack[depth + 1] = 2 * node, 2 * node + 1
                depth += 2
                continue
            first = (node - leaves) * _BUCKET
            for cell in range(first, min(first + _BUCKET, len(cells))):
                for axis in range(dimension):
                    origin = vertices[cells[cell, 0], axis]
                    edges[3, axis] = points[query, axis] - origin
                    for edge in range(dimension):
                        edges[edge, axis] = vertices[cells[cell, edge + 1], axis] - origin
                whole = _triple(edges, 0, 1, 2)
                shares = (
                    _triple(edges, 3, 1, 2) / whole,
                    _triple(edges, 0, 3, 2) / whole,
                    _triple(edges, 0, 1, 3) / whole,
                )
                if min(shares) >= -1e-9 and shares[0] + shares[1] + shares[2] <= 1 + 1e-9:
                    found[query] = cell
                    for axis in range(dimension):
                        reference[query, axis] = shares[axis]
                    break
    return found, reference


@inlined
def _triple(rows: np.ndarray, a: int, b: int, c: int) -> float:
    return (
        rows[a, 0] * (rows[b, 1] * rows[c, 2] - rows[b, 2] * rows[c, 1])
        + rows[a, 1] * (rows[b, 2] * rows[c, 0] - rows[b, 0] * rows[c, 2])
        + rows[a, 2] * (rows[b, 0] * rows[c, 1] - rows[b, 1] * rows[c, 0])
    )
