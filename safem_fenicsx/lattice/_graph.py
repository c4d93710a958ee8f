"""The jumps between the states of a lattice, as the edges of a graph.

A burst would join each state to all those above it. So it goes through *stages* instead, one at
each state: from there it stops, or adds a molecule and goes on to the next, at odds of 1 to its
mean. A stage takes no time. With b bursts, each state has 1 + b unknowns, its own first.
"""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from safem_fenicsx._errors import ModelError
from safem_fenicsx.fields import States
from safem_fenicsx.model import System, describe

if TYPE_CHECKING:
    import scipy.sparse

BEYOND = -1  # the target of an edge that leaves the lattice
_ROUNDING = 1e-13  # relative; the usual slack at a wall would be a whole molecule at high counts
_ENTRIES = 1 << 20  # propensities evaluated at once


@dataclass(frozen=True, eq=False)
class Graph:
    """The e edges that leave the unknowns of a lattice. None passes through a wall.

    Attributes:
        system: The jump process.
        states: The n states.
        sources: (e,) the unknown that each edge leaves.
        targets: (e,) the one that it leads to, or ``BEYOND``.
        kinds: (e,) its row of ``moves_of``.
        rates: (e,) at time zero.
    """

    system: System
    states: States
    sources: np.ndarray
    targets: np.ndarray
    kinds: np.ndarray
    rates: np.ndarray

    @property
    def nodes(self) -> int:
        """The unknowns of each state."""
        return 1 + len(self.system.bursts)

    @property
    def size(self) -> int:
        """The number of all unknowns."""
        return len(self.states) * self.nodes

    @functools.cached_property
    def rim(self) -> np.ndarray:
        """(f,) the edges that leave the lattice."""
        return np.flatnonzero(self.targets == BEYOND)

    @functools.cached_property
    def beyond(self) -> np.ndarray:
        """(f, d) the states to which they lead."""
        origins = self.states.counts[self.sources[self.rim] // self.nodes]
        return origins + moves_of(self.system)[self.kinds[self.rim]]

    @functools.cached_property
    def leaving(self) -> np.ndarray:
        """(size,) the total rate of the edges from each unknown."""
        return np.bincount(self.sources, self.rates, self.size)

    def only(self, edges: np.ndarray) -> "Graph":
        """The same with some of its edges."""
        kept = (each[edges] for each in (self.sources, self.targets, self.kinds, self.rates))
        return Graph(self.system, self.states, *kept)

    def rates_of(self, system: System, time: float = 0.0) -> np.ndarray:
        """(e,) the rates of the same edges at another time, or with other constants."""
        return rate_table(system, self.states.counts, time)[self.sources // self.nodes, self.kinds]

    def adjacency(self) -> "scipy.sparse.csr_array":
        """(size, size) which unknown, by row, leads to which."""
        import scipy.sparse

        inner = self.targets != BEYOND
        ends = self.sources[inner], self.targets[inner]
        return scipy.sparse.csr_array((np.ones(len(ends[0]), dtype=bool), ends), (self.size,) * 2)


def graph_of(system: System, states: States, *, idle_too: bool = False) -> Graph:
    """The edges that have a rate; with ``idle_too``, also those that might have one later."""
    table, nodes = rate_table(system, states.counts), 1 + len(system.bursts)
    moves, (from_nodes, to_nodes) = moves_of(system), _nodes_of(system)
    edges = []
    for kind, move in enumerate(moves):
        origins = np.arange(len(states)) if idle_too else np.flatnonzero(table[:, kind])
        ends = states.after(move)[origins] if len(origins) else origins
        possible = ends >= 0
        possible[~possible] = allowed(system, states.counts[origins[~possible]] + move)
        if move.any() or from_nodes[kind] != to_nodes[kind]:
            origins, ends = origins[possible], ends[possible]
            targets = np.where(ends >= 0, ends * nodes + to_nodes[kind], BEYOND)
            edges.append([origins * nodes + from_nodes[kind], targets, np.full(len(ends), kind)])
    sources, targets, kinds = np.concatenate(edges, axis=1, dtype=np.int32)
    rates = table[sources // nodes, kinds]
    if not np.isfinite(rates).all():
        edge = np.isfinite(rates).argmin()
        raise ModelError(
            f"A propensity is infinite at {describe(system, states.counts[sources[edge] // nodes])}"
            ", which the reactions can reach. Define the law there, or keep the state out with "
            "walls=."
        )
    return Graph(system, states, sources, targets, kinds, rates)


def allowed(system: System, counts: np.ndarray) -> np.ndarray:
    """Which whole states (n, d) lie within the walls."""
    return system.allows(counts, _ROUNDING)


def moves_of(system: System) -> np.ndarray:
    """(k, d) the change of the counts along each kind of edge.

    The reactions of fixed size come first. Then the bursts begin, then they stop, then they go on.
    """
    first, step = (
        np.reshape([getattr(burst, name) for burst in system.bursts], (-1, system.dimension))
        for name in ("first", "step")
    )
    moves = np.vstack([system.jumps[_of_fixed_size(system)], first, 0 * step, step])
    return np.rint(moves).astype(np.int64)


def rate_table(system: System, counts: np.ndarray, time: float = 0.0) -> np.ndarray:
    """(n, k) the rate of each kind of edge from the states (n, d)."""
    plain, bursts = _of_fixed_size(system), system.bursts
    table = np.empty((len(counts), len(plain) + 3 * len(bursts)))
    step = max(1, _ENTRIES // len(system.laws))
    for first in range(0, len(counts), step):
        rates = system.propensities(counts[first : first + step].astype(float), time)
        rates[np.isnan(rates)] = 0.0  # where a law has no value nothing runs, as on a mesh
        begun = [rates[:, list(burst.stand_ins)].sum(axis=1) / burst.share for burst in bursts]
        table[first : first + step, : len(plain) + len(bursts)] = np.column_stack(
            [rates[:, plain], *begun]
        )
    table[:, len(plain) + len(bursts) :] = [1.0] * len(bursts) + [burst.mean for burst in bursts]
    return table


def _of_fixed_size(system: System) -> np.ndarray:
    stand_ins = [k for burst in system.bursts for k in burst.stand_ins]
    return np.array([k for k in range(len(system.laws)) if k not in stand_ins], dtype=int)


def _nodes_of(system: System) -> tuple[np.ndarray, np.ndarray]:
    """(k,) which of a state's unknowns each kind of edge leaves, and which it reaches."""
    own, stages = np.zeros(len(_of_fixed_size(system)), int), 1 + np.arange(len(system.bursts))
    return (
        np.concatenate([own, 0 * stages, stages, stages]),
        np.concatenate([own, stages, 0 * stages, stages]),
    )
