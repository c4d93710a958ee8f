"""From a balanced tree to conforming simplices.

A cuboid is a lattice of 3^d points: corners, and the centres of its edges, faces and interior. A
centre is *hanging* when a finer neighbour has a corner there. One rule fills edges, faces and
cuboids alike:

- nothing hanging on it: its path simplices;
- its own centre hanging: the path simplices of its halves, quarters or eighths;
- otherwise: a new centre, joined to the filling of each of its sides.

A face's filling depends on that face alone, so the two cuboids that share it agree, even when
different ranks make them. Cuboids with the same hanging points share one template.
"""

import functools
import itertools

from mpi4py import MPI

import numpy as np

from safem_fenicsx._parallel import concatenate, share
from safem_fenicsx.meshing._octree import Octree
from safem_fenicsx.meshing._simplices import Simplices

_Point = tuple[int, ...]
"""A lattice point, each coordinate 0, 1 or 2. It also names the edge or face that it centres."""


def triangulate(
    tree: Octree, mirrored: tuple[bool, ...], comm: MPI.Intracomm
) -> tuple[Simplices, np.ndarray]:
    """Fill the cuboids with simplices, each rank its own share of them. Collective.

    Args:
        tree: The cuboids.
        mirrored: The axes along which the path diagonal runs downwards.
        comm: The ranks that share the work.

    Returns:
        The whole mesh, the same for any number of ranks, and the cuboid of each cell.
    """
    dimension, mine = len(mirrored), share(comm, len(tree))
    levels, indices = tree.levels[mine], tree.indices[mine]
    depth = len(tree.split)
    extent = (tree.grid.roots << (depth + 1)) + 1
    strides = np.append(1, np.cumprod(extent[:-1]))
    half = 1 << (depth - levels)
    origins = 2 * half * (indices @ strides)

    patterns, kinds = np.unique(_hanging(tree, levels, indices), return_inverse=True)
    templates = [_template(int(pattern), mirrored) for pattern in patterns]
    members = np.split(np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))[:-1])
    keys = [
        origins[group, None] + half[group, None] * (points @ strides)
        for group, (points, _) in zip(members, templates, strict=False)
    ]
    if tree.grid.periodic:
        keys = [k - (k % extent[0] == extent[0] - 1) * (extent[0] - 1) for k in keys]
    own_keys = _distinct(np.concatenate([np.empty(0, np.int64), *(k.ravel() for k in keys)]))
    vertex_keys = _distinct(concatenate(comm, own_keys))

    counts = np.array([len(simplices) for _, simplices in templates], dtype=np.int64)[kinds]
    firsts = np.cumsum(counts) - counts
    cells = np.empty((counts.sum(), dimension + 1), dtype=np.int64)
    for group, group_keys, (_, simplices) in zip(members, keys, templates, strict=False):
        rows = firsts[group, None] + np.arange(len(simplices))
        cells[rows] = np.searchsorted(vertex_keys, group_keys)[:, simplices]

    steps = (vertex_keys[:, None] // strides % extent) * 0.5 ** (depth + 1)
    mesh = Simplices(tree.grid.position(steps), concatenate(comm, cells))
    return mesh, np.repeat(np.arange(len(tree)), concatenate(comm, counts))


def count_simplices(tree: Octree, mirrored: tuple[bool, ...]) -> int:
    """How many simplices ``triangulate`` would make."""
    patterns, counts = np.unique(_hanging(tree, tree.levels, tree.indices), return_counts=True)
    return int(counts @ [len(_template(int(pattern), mirrored)[1]) for pattern in patterns])


def _distinct(keys: np.ndarray) -> np.ndarray:
    # Sorting is several times faster here than the hashing of np.unique in NumPy 2.3 and later.
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=-1) > 0]


@functools.cache
def _centres(dimension: int) -> tuple[_Point, ...]:
    """The lattice points that can hang: all but the corners and the middle."""
    lattice = itertools.product(range(3), repeat=dimension)
    return tuple(point for point in lattice if 0 < point.count(1) < dimension)


def _hanging(tree: Octree, levels: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """For each cuboid, one bit for each of ``_centres`` that hangs."""
    centres = _centres(indices.shape[1])
    patterns = np.zeros(len(levels), dtype=np.int64)
    for level in range(len(tree.split)):
        rows = np.flatnonzero(levels == level)
        for side in centres:
            # A split neighbour has a corner at every centre of the face or edge that it shares.
            bits = sum(1 << i for i, point in enumerate(centres) if _lies_on(point, side))
            patterns[rows[tree.is_split(level, indices[rows] + np.subtract(side, 1))]] |= bits
    return patterns


@functools.cache
def _lies_on(point: _Point, part: _Point) -> bool:
    return all(b in (1, a) for a, b in zip(point, part, strict=True))


@functools.cache
def _template(pattern: int, mirrored: tuple[bool, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The lattice points (p, d) of a cuboid, and its positively oriented simplices (s, d + 1)."""
    dimension = len(mirrored)
    hanging = frozenset(point for i, point in enumerate(_centres(dimension)) if pattern >> i & 1)
    filling = _fill((1,) * dimension, hanging, mirrored)
    numbers = {point: i for i, point in enumerate(sorted(set(itertools.chain(*filling))))}
    points = np.array(list(numbers))
    simplices = np.array([[numbers[point] for point in simplex] for simplex in filling])
    flipped = np.linalg.det(points[simplices[:, 1:]] - points[simplices[:, :1]]) < 0
    simplices[flipped, :2] = simplices[flipped, 1::-1]
    return points, simplices


@functools.cache
def _fill(
    part: _Point, hanging: frozenset[_Point], mirrored: tuple[bool, ...]
) -> list[tuple[_Point, ...]]:
    """The simplices that fill an edge, a face or the cuboid, given what hangs on it."""
    axes = [axis for axis, coordinate in enumerate(part) if coordinate == 1]
    if not hanging or part in hanging:
        size = 1 if hanging else 2
        return [
            simplex
            for corner in itertools.product(*(range(0, 2, size) if c == 1 else (c,) for c in part))
            for simplex in _paths(corner, size, axes, mirrored)
        ]
    sides = [(*part[:axis], end, *part[axis + 1 :]) for axis in axes for end in (0, 2)]
    return [
        (part, *simplex)
        for side in sides
        for simplex in _fill(side, frozenset(p for p in hanging if _lies_on(p, side)), mirrored)
    ]


def _paths(
    corner: _Point, size: int, axes: list[int], mirrored: tuple[bool, ...]
) -> list[tuple[_Point, ...]]:
    """One simplex for each order in which the axes can be walked, from corner to far corner."""
    simplices = []
    for order in itertools.permutations(axes):
        point = [c + size * (axis in axes and mirrored[axis]) for axis, c in enumerate(corner)]
        path = [tuple(point)]
        for axis in order:
            point[axis] += -size if mirrored[axis] else size
            path.append(tuple(point))
        simplices.append(tuple(path))
    return simplices
