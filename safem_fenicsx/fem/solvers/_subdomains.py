"""The two parts that each rank factorises alone: its own unknowns, and a piece of seam.

The seam is the layers of cells around the borders between ranks. On a large mesh it is thin, and
far cheaper to factorise than the same layers joined to a rank's own part.
"""

from dataclasses import dataclass

import numpy as np

from safem_fenicsx.fem._space import LagrangeSpace
from safem_fenicsx.meshing import Simplices

_LAYERS = 2  # of cells on each side of a border; a third costs as much as the iterations it saves


@dataclass(frozen=True, eq=False)
class Subdomain:
    """Some unknowns to solve for.

    Attributes:
        unknowns: (n,) their global numbers, in order.
        kept: (n,) whether this rank's value counts. Where parts overlap, just one rank's does.
    """

    unknowns: np.ndarray
    kept: np.ndarray


def subdomains(space: LagrangeSpace) -> tuple[Subdomain, Subdomain]:
    """This rank's own unknowns and its piece of the seam. Either may be empty. Collective."""
    homes = np.empty(len(space.dofs), dtype=np.int64)
    for rank, cells in enumerate(space.comm.allgather(space.own_cells)):
        homes[cells] = rank
    unknowns = np.arange(space.owned.start, space.owned.stop)
    own = Subdomain(unknowns, np.ones(len(unknowns), dtype=bool))
    return own, _seam(space, _border_takers(space.simplices, homes, space.comm.size))


def _seam(space: LagrangeSpace, takers: np.ndarray) -> Subdomain:
    """The layers around this rank's border vertices. It keeps what is nearest to them."""
    cells, rank = space.simplices.cells, space.comm.rank
    reached = _spread(cells, np.where(takers == rank, rank, -1)) >= 0
    nearest = _spread(cells, takers)
    by_unknown = np.full(space.size, -1)
    np.maximum.at(by_unknown, space.dofs[nearest >= 0], nearest[nearest >= 0, None])
    unknowns = np.unique(space.dofs[reached])
    return Subdomain(unknowns, by_unknown[unknowns] == rank)


def _spread(cells: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """(cells,) the label of the nearest labelled vertex, within the layers; -1 stands for none."""
    labels, found = labels.copy(), np.full(len(cells), -1)
    for _ in range(_LAYERS):
        found = np.where(found < 0, labels[cells].max(axis=1), found)
        offered = np.full_like(labels, -1)
        np.maximum.at(offered, cells, found[:, None])
        labels = np.where(labels < 0, offered, labels)
    return found


def _border_takers(mesh: Simplices, homes: np.ndarray, ranks: int) -> np.ndarray:
    """(vertices,) the rank that takes each vertex between ranks; -1 for the other vertices.

    A border stays whole unless it is too much for one rank, as every cut adds layers of its own.
    """
    some_home = np.empty(len(mesh.vertices), dtype=np.int64)
    some_home[mesh.cells] = homes[:, None]
    border = np.unique(mesh.cells[some_home[mesh.cells] != homes[:, None]])
    takers, loads = np.full(len(mesh.vertices), -1), np.zeros(ranks)
    pieces = [
        piece
        for whole in _connected(mesh, border)
        for piece in _cut(mesh, whole, round(ranks * len(whole) / len(border)))
    ]
    for piece in sorted(pieces, key=len, reverse=True):
        takers[piece] = idlest = loads.argmin()
        loads[idlest] += len(piece)
    return takers


def _connected(mesh: Simplices, vertices: np.ndarray) -> list[np.ndarray]:
    """These vertices, in the groups that edges join."""
    import scipy.sparse.csgraph  # a solve on one rank need not wait for it

    cells = mesh.cells
    entries = (np.ones(cells.size), cells.ravel(), np.arange(len(cells) + 1) * cells.shape[1])
    incidence = scipy.sparse.csr_array(entries, (len(cells), len(mesh.vertices)))[:, vertices]
    count, groups = scipy.sparse.csgraph.connected_components(
        incidence.T @ incidence, directed=False
    )
    return [vertices[groups == group] for group in range(count)]


def _cut(mesh: Simplices, vertices: np.ndarray, count: int) -> list[np.ndarray]:
    """Compact pieces of equal size, by halving across the axis with the most grid lines."""
    if min(count, len(vertices)) <= 1:
        return [vertices]
    along = max(mesh.vertices[vertices].T, key=lambda values: len(np.unique(values)))
    order = np.argsort(along, kind="stable")  # ranks on unlike processors must break ties alike
    first, second = np.split(vertices[order], [len(vertices) * (count // 2) // count])
    return _cut(mesh, first, count // 2) + _cut(mesh, second, count - count // 2)
