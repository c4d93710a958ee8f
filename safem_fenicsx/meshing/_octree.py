"""The 2:1 balanced binary tree, quadtree or octree. Each level is handled as whole arrays."""

import itertools
from dataclasses import dataclass

import numpy as np

from safem_fenicsx._errors import MeshTooLargeError
from safem_fenicsx.meshing._grid import Grid
from safem_fenicsx.meshing._region import Region
from safem_fenicsx.meshing._search import z_order


@dataclass(frozen=True, eq=False)
class Octree:
    """The cuboids to be meshed, in Z order. Any two that touch differ by at most one level.

    Attributes:
        grid: The box and its root cuboids.
        levels: (n,) how many times each cuboid's root was halved.
        indices: (n, d) its place among all cuboids of its level.
        split: For each level, the sorted keys of the cuboids that were split.
    """

    grid: Grid
    levels: np.ndarray
    indices: np.ndarray
    split: tuple[np.ndarray, ...]

    def __len__(self) -> int:
        return len(self.levels)

    @property
    def sizes(self) -> np.ndarray:
        """(n,) each cuboid's size as a fraction of a root's."""
        return 0.5**self.levels

    def corners(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper corners (n, d) of the cuboids, in the grid's units."""
        return _corners(self.grid, self.indices, self.sizes[:, None])

    def is_split(self, level: int, indices: np.ndarray) -> np.ndarray:
        """Whether the cuboids (m, d) of a level were split. None outside the box was."""
        if level >= len(self.split):
            return np.zeros(len(indices), dtype=bool)
        indices = self.grid.wrapped(level, indices)
        inside = _inside(self.grid, level, indices)
        return inside & _among(self.split[level], _keys(self.grid, level, indices))


def grow_tree(
    grid: Grid,
    demands: Region,
    *,
    cover: Region | None = None,
    reach: float = 0.0,
    max_cuboids: float = np.inf,
    refuse_above: float = np.inf,
) -> Octree:
    """Split cuboids, level by level, while they meet a demand for something finer.

    Args:
        grid: The roots.
        demands: Where cuboids must be how small.
        cover: Only cuboids that meet it are kept. None keeps the whole box.
        reach: Cuboids are grown by this many of their own sizes before they are tested.
        max_cuboids: A level that would pass this count is left out.
        refuse_above: Passing this count is an error.
    """
    roots = candidates = _roots(grid, cover, refuse_above)
    wanted: list[np.ndarray] = []
    for level in range(grid.deepest):
        size = 0.5**level
        lower, upper = _corners(grid, candidates, size, reach)
        chosen = candidates[demands.meets(lower, upper, finer_than=0.999 * size)]
        if not len(chosen):
            break
        if np.isfinite(max_cuboids) and (
            len(_leaves(grid, roots, [*wanted, chosen], cover)) > max_cuboids
        ):
            break
        wanted.append(chosen)
        candidates = _covered(grid, level + 1, _children(chosen), cover)
        _refuse(len(candidates), refuse_above)
    return _leaves(grid, roots, wanted, cover)


def _roots(grid: Grid, cover: Region | None, refuse_above: float) -> np.ndarray:
    """The roots that meet the cover, found by halving blocks, as most of a wide grid is empty."""
    blocks = np.zeros((1, len(grid.roots)), dtype=np.int64)
    for level in range(-int(grid.roots.max()).bit_length() + 1, 1):
        blocks = _children(blocks)
        blocks = _covered(grid, level, blocks[(blocks << -level < grid.roots).all(axis=1)], cover)
        _refuse(len(blocks), refuse_above)
    return blocks


def _leaves(
    grid: Grid, roots: np.ndarray, wanted: list[np.ndarray], cover: Region | None
) -> Octree:
    """Add the splits that balance needs, and collect the cuboids that stay whole."""
    dimension = len(grid.roots)
    split, needed = [], np.empty((0, dimension), dtype=np.int64)
    for level in reversed(range(len(wanted))):
        indices = np.vstack([wanted[level], needed])
        keys, first = np.unique(_keys(grid, level, indices), return_index=True)
        split.append((keys, indices[first]))
        if level:
            # All neighbours of a split cuboid must exist, so their parents are split too.
            indices = indices[first]
            outward = 2 * (indices & 1) - 1
            needed = ((indices >> 1)[:, None] + outward[:, None] * _offsets(dimension)).reshape(
                -1, dimension
            )
            needed = grid.wrapped(level - 1, needed)
            needed = needed[_inside(grid, level - 1, needed)]
    split.reverse()

    whole, present = [], roots
    for level, (keys, indices) in enumerate(split):
        whole.append(present[~_among(keys, _keys(grid, level, present))])
        present = _covered(grid, level + 1, _children(indices), cover)
    whole.append(present)
    levels = np.repeat(np.arange(len(whole)), [len(part) for part in whole])
    indices = np.vstack(whole)
    order = z_order(indices << (len(split) - levels)[:, None])
    return Octree(grid, levels[order], indices[order], tuple(keys for keys, _ in split))


def _refuse(count: int, limit: float) -> None:
    if count > limit:
        raise MeshTooLargeError(
            f"The tree would have over {count:,} cuboids, and memory allows about {limit:,.0f}. "
            "Lower H, beta1 or the degree, set max_cuboids, or ask for a looser tol."
        )


def _offsets(dimension: int) -> np.ndarray:
    return np.array(list(itertools.product((0, 1), repeat=dimension)))


def _children(indices: np.ndarray) -> np.ndarray:
    dimension = indices.shape[1]
    return (2 * indices[:, None] + _offsets(dimension)).reshape(-1, dimension)


def _corners(
    grid: Grid, indices: np.ndarray, size: np.ndarray | float, reach: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    return grid.position((indices - reach) * size), grid.position((indices + 1 + reach) * size)


def _covered(grid: Grid, level: int, indices: np.ndarray, cover: Region | None) -> np.ndarray:
    return indices if cover is None else indices[cover.meets(*_corners(grid, indices, 0.5**level))]


def _inside(grid: Grid, level: int, indices: np.ndarray) -> np.ndarray:
    return ((indices >= 0) & (indices < grid.roots << level)).all(axis=1)


def _keys(grid: Grid, level: int, indices: np.ndarray) -> np.ndarray:
    return indices @ np.append(1, np.cumprod(grid.roots[:-1] << level))


def _among(sorted_keys: np.ndarray, keys: np.ndarray) -> np.ndarray:
    return sorted_keys[np.minimum(np.searchsorted(sorted_keys, keys), len(sorted_keys) - 1)] == keys
