"""Which of the states that a lattice has spread to belong in it.

Tiles hold states that the reactions never reach, and the rim cuts others off from their way back.
Either would make the matrix singular. The edges into those that are left out join the rim.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from safem_fenicsx.discretisation import Exits
from safem_fenicsx.lattice._graph import Graph
from safem_fenicsx.meanfield import in_absorbing_set, noise_units
from safem_fenicsx.model import Condition

if TYPE_CHECKING:
    import scipy.sparse

FREE = -1  # the end of a state at which runs go on
_ASTRAY = 0.1  # of the samples may lie where they never lead to the class, by the rim's doing
_NEAR = 2.0  # in noise units: a well with no state of the class this near is not joined to it


def nearest(counts: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(k,) the one of the states (n, d) that is nearest to each point (k, d), by the noise."""
    units, sought = noise_units(counts.astype(float)), noise_units(points)
    if len(units) < len(sought):  # a few wells, and up to a million samples
        return np.argmin([((sought - unit) ** 2).sum(axis=1) for unit in units], axis=0)
    return np.array([((units - point) ** 2).sum(axis=1).argmin() for point in sought])


def recurrent(graph: Graph, typical: np.ndarray, wells: np.ndarray) -> tuple[np.ndarray, bool]:
    """(n,) the class of states that lead to each other, and that holds most of the samples (k, d).

    Also whether it is all there is: if every well (w, d) and nearly every sample is joined to it.
    """
    from scipy.sparse.csgraph import connected_components

    adjacency, counts = graph.adjacency(), graph.states.counts
    if not len(counts):
        return np.zeros(0, dtype=bool), False
    labels = connected_components(adjacency, connection="strong")[1][:: graph.nodes]
    sampled = graph.states.find(typical)
    sampled = sampled[sampled >= 0]
    sizes = np.bincount(labels)
    votes = np.bincount(labels[sampled], minlength=len(sizes)) + sizes / (len(labels) + 1)
    kept = labels == np.where(sizes > 1, votes, 0).argmax()
    if kept.all():
        return kept, True
    leads_there = _closure(adjacency.T.tocsr(), np.repeat(kept, graph.nodes))[:: graph.nodes]
    joined = np.count_nonzero(~leads_there[sampled]) <= _ASTRAY * len(sampled)
    if len(wells) > 1:
        closest = counts[kept][nearest(counts[kept], wells)].astype(float)
        joined &= np.linalg.norm(noise_units(closest) - noise_units(wells), axis=1).max() < _NEAR
    return kept, bool(joined)


def first_met(conditions: Sequence[Condition], counts: np.ndarray) -> np.ndarray:
    """(n,) the first of the conditions that each state (n, d) meets, or ``FREE``."""
    ends = np.full(len(counts), FREE)
    for number, condition in reversed(list(enumerate(conditions))):
        ends[condition.contains(counts.astype(float))] = number
    return ends


def transient(graph: Graph, exits: Exits, origins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(n,) the states between some points (k, d) and an end, and (n,) the end that each one is.

    The ends are the conditions, and after them all the other states that runs never leave.
    """
    counts, nodes, other = graph.states.counts, graph.nodes, len(exits.conditions)
    ends = first_met(exits.conditions, counts)
    absorbed = in_absorbing_set(exits.absorbing, counts.astype(float))
    if not exits.awaited:
        ends[absorbed & (ends == FREE)] = other
    graph = stopped_at(graph, ends)
    backwards = graph.adjacency().T.tocsr()
    at_ends, at_rim = np.zeros((2, graph.size), dtype=bool)
    at_ends[::nodes], at_rim[graph.sources[graph.rim]] = ends != FREE, True
    hopeless = ~_closure(backwards, at_ends)[::nodes]
    ends[hopeless & (absorbed | ~_closure(backwards, at_rim)[::nodes])] = other
    # A passage starts where it is told to, even if all is lost there. Survivors start nearby.
    graph, begun = stopped_at(graph, ends), np.flatnonzero((ends == FREE) | exits.awaited)
    at_ends[::nodes], starts = ends != FREE, np.zeros(graph.size, dtype=bool)
    if len(begun):
        starts[begun[nearest(counts[begun], origins)] * nodes] = True
    ahead = _closure(graph.adjacency(), starts)
    return (ahead & _closure(backwards, at_ends))[::nodes], ends


def stopped_at(graph: Graph, ends: np.ndarray) -> Graph:
    """The graph without the edges from states that are ends (n,). Bursts pass through those."""
    return graph.only(
        (graph.sources % graph.nodes > 0) | (ends[graph.sources // graph.nodes] == FREE)
    )


def entered(graph: Graph) -> np.ndarray:
    """(size,) the states' own unknowns, and the stages that some burst passes through."""
    return _closure(graph.adjacency(), np.arange(graph.size) % graph.nodes == 0)


def _closure(adjacency: "scipy.sparse.csr_array", starts: np.ndarray) -> np.ndarray:
    """(size,) the unknowns to which some path leads from the starts (size,)."""
    import scipy.sparse
    from scipy.sparse.csgraph import breadth_first_order

    size, first = len(starts), np.flatnonzero(starts).astype(adjacency.indices.dtype)
    columns = np.append(adjacency.indices, first)  # one more row leads to all the starts
    rows = np.append(adjacency.indptr, len(columns)).astype(columns.dtype)
    joined = scipy.sparse.csr_array((np.ones(len(columns)), columns, rows), (size + 1,) * 2)
    found = np.zeros(size + 1, dtype=bool)
    found[breadth_first_order(joined, size, return_predecessors=False)] = True
    return found[:-1]
