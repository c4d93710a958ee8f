"""The unknowns of a lattice, and its matrices in PETSc."""

import functools
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from safem_fenicsx._parallel import share
from safem_fenicsx._progress import stage
from safem_fenicsx.discretisation import Space
from safem_fenicsx.fields import CountField
from safem_fenicsx.lattice._graph import BEYOND, Graph
from safem_fenicsx.linalg import own_communicator, owned


@dataclass(frozen=True, eq=False)
class CountSpace(Space[CountField]):
    """A value at each unknown of a graph. Each rank owns a run of consecutive states."""

    graph: Graph

    @functools.cached_property
    def dofs(self) -> np.ndarray:
        return np.arange(self.size).reshape(-1, self.graph.nodes)

    def nodes(self) -> np.ndarray:
        return np.repeat(self.graph.states.counts, self.graph.nodes, axis=0).astype(float)

    def field(self, whole: np.ndarray) -> CountField:
        return CountField(self.graph.states, whole.reshape(-1, self.graph.nodes))

    def unknowns(self, field: CountField) -> np.ndarray:
        return field.values.ravel()

    def cell_loads(self, values: np.ndarray | float = 1.0) -> np.ndarray:
        loads = np.zeros(self.size)
        loads[:: self.graph.nodes] = values
        return loads

    def point_load(self, point: np.ndarray) -> np.ndarray:
        (state,) = self.graph.states.find(point[None])
        return self.cell_loads(np.arange(len(self.graph.states)) == state)

    def mass_loads(self, points: np.ndarray, masses: np.ndarray) -> np.ndarray:
        found = self.graph.states.find(points)
        unknowns = found[found >= 0] * self.graph.nodes
        return np.array([np.bincount(unknowns, row[found >= 0], self.size) for row in masses])

    def matrix(self, along_edges: np.ndarray, diagonal: np.ndarray) -> PETSc.Mat:
        """One with an entry (e,) in each edge's target row and source column. Collective."""
        with stage("assembly"):
            rows = self.owned.stop - self.owned.start
            matrix = owned(
                PETSc.Mat().createAIJ(
                    ((rows, self.size),) * 2,
                    csr=self.rows(along_edges, diagonal),
                    comm=self.petsc_comm,
                )
            )
        return matrix

    def rows(
        self, along_edges: np.ndarray, diagonal: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """This rank's part of that matrix, compressed. The pattern is the same for any values."""
        edges, places, starts, columns = self._pattern
        values = np.append(along_edges[edges], diagonal[self.owned])
        return starts, columns, np.bincount(places, values, len(columns))

    @functools.cached_property
    def _pattern(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The edges into this rank's rows, where each entry goes, and the compressed pattern."""
        graph, own = self.graph, np.arange(self.owned.start, self.owned.stop)
        edges = np.flatnonzero(
            (graph.targets >= self.owned.start) & (graph.targets < self.owned.stop)
        )
        rows = np.append(graph.targets[edges], own) - self.owned.start
        entries = rows * self.size + np.append(graph.sources[edges], own)
        # Asking for the indices makes the sort a merge, and each kind of edge is in order already.
        entries, _, places = np.unique(entries, return_index=True, return_inverse=True)
        starts = np.searchsorted(entries, np.arange(len(own) + 1) * self.size)
        return (
            edges,
            places,
            starts.astype(PETSc.IntType),
            (entries % self.size).astype(PETSc.IntType),
        )


def space_of(graph: Graph, comm: MPI.Intracomm) -> CountSpace:
    """Share out the unknowns. Collective."""
    states = share(comm, len(graph.states))
    own = slice(states.start * graph.nodes, states.stop * graph.nodes)
    return CountSpace(graph.size, own, comm, own_communicator(comm), 0, graph)


def reflecting(graph: Graph, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The entries of A along the edges and on the diagonal, if no jump leaves the lattice."""
    inner = np.where(graph.targets == BEYOND, 0.0, rates)
    return -inner, np.bincount(graph.sources, inner, graph.size)


def applied(graph: Graph, rates: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
    """(size,) that A times some unknowns, on this rank alone."""
    inner = graph.targets != BEYOND
    sources, targets = graph.sources[inner], graph.targets[inner]
    flows = rates[inner] * unknowns[sources]
    return np.bincount(sources, flows, graph.size) - np.bincount(targets, flows, graph.size)
