"""The cheapest cuboid sizes that keep the error within a budget."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from safem_fenicsx._parallel import shared_failure
from safem_fenicsx.meshing._closure import count_simplices
from safem_fenicsx.meshing._layout import Layout, TreeMesh
from safem_fenicsx.meshing._region import Region, boxes

_PHASES = 2.0 ** (-np.arange(5) / 5)  # sizes of root to try, between one halving and the next
_INSET = 0.4  # of a cuboid's size, on each side of its demand: what is left still meets its halves
_DEEPEST_STEP = 4  # halvings at once; a prediction reaches no further


def cheapest(
    layout: Layout,
    *,
    sizes: np.ndarray,
    errors: np.ndarray,
    cuboids: np.ndarray,
    largest: np.ndarray,
    order: float,
    budget: float,
    demands: Callable[[np.ndarray, float], Region],
    comm: MPI.Intracomm = MPI.COMM_SELF,
) -> Layout:
    """The layout of fewest simplices whose predicted error is within the budget.

    Halving divides the error of degree 4 by 32 and costs 8 times the cells, and a change of level
    costs a layer of transition cells. So several sizes of the roots are tried too, and counted.

    Args:
        layout: The layout to improve.
        sizes: (n,) for each of n parts of the domain, a cuboid size, as a fraction of a root.
        errors: (n,) the part's error at that size. It falls as the size to the power ``order``.
        cuboids: (n,) how many cuboids of that size the part holds.
        largest: (n,) the largest size that the part may have.
        order: The order of convergence.
        budget: What the errors may add up to.
        demands: Given the parts' sizes as fractions of a new root, and the new root as a fraction
            of the old, the region that asks for them.
        comm: The ranks that share the counting.
    """
    uniform = (budget / (errors / sizes**order).sum()) ** (1 / order)
    roots = largest.max() * _PHASES
    if largest.max() / 3 < min(uniform, largest.min()):
        roots = np.append(roots, min(uniform * 0.999, largest.min()))

    def candidate(root: float) -> Layout:
        first = np.maximum(np.ceil(np.log2(root / largest) - 1e-6), 0)
        options = root * 0.5 ** (first[:, None] + np.arange(_DEEPEST_STEP))
        ratios = options / sizes[:, None]
        costs = cuboids[:, None] * ratios ** -len(layout.spacing)
        chosen = options[
            np.arange(len(sizes)), _choose(costs, errors[:, None] * ratios**order, budget)
        ]
        root = chosen.max()
        return layout.replace(spacing=layout.spacing * root, demands=demands(chosen / root, root))

    def counted(k: int) -> tuple[float, int, Layout]:
        one = candidate(roots[k])
        return count_simplices(one.tree(), one.mirrored), k, one

    with shared_failure(comm):
        mine = map(counted, range(comm.rank, len(roots), comm.size))
        count, k, own = min(mine, default=(np.inf, -1, layout))
    best = min(comm.allgather((count, k)))[1]
    return own if best == k else candidate(roots[best])


def refined(
    meshed: TreeMesh,
    cover: Region,
    cell_errors: np.ndarray,
    order: float,
    budget: float,
    comm: MPI.Intracomm,
) -> Layout:
    """A layout of the cover, nowhere coarser, on which the errors should add up to the budget."""
    tree, layout = meshed.tree, meshed.layout
    # A grid between two walls is a little finer than was asked for.
    layout = layout.replace(spacing=tree.grid.spacing, cover=cover)

    def demands(sizes: np.ndarray, root: float) -> Region:
        fine = sizes < 0.999
        # Shrunk, so that a new cuboid is not split for a sliver of overlap with an old one.
        inset = _INSET * np.minimum(sizes * root * 2, tree.sizes)[fine, None]
        lower = tree.indices[fine] * tree.sizes[fine, None]
        upper = lower + tree.sizes[fine, None]
        return boxes(
            tree.grid.position(lower + inset), tree.grid.position(upper - inset), sizes[fine]
        )

    return cheapest(
        layout,
        sizes=tree.sizes,
        errors=np.bincount(meshed.cuboids, cell_errors, len(tree)),
        cuboids=np.ones(len(tree)),
        largest=tree.sizes,
        order=order,
        budget=budget,
        demands=demands,
        comm=comm,
    )


def _choose(costs: np.ndarray, errors: np.ndarray, budget: float) -> np.ndarray:
    """An option (column) for each part (row): steps are taken in order of their error per cost."""
    gains = -np.diff(errors, axis=1)
    order = np.argsort(-(gains / np.diff(costs, axis=1)).ravel(), kind="stable")
    left = errors[:, 0].sum() - np.append(0.0, np.cumsum(gains.ravel()[order]))
    steps = order[: np.count_nonzero(left > budget)]
    return np.bincount(steps // gains.shape[1], minlength=len(costs))
