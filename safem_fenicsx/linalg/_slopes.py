"""Steps in time for a density and its derivatives by parameters, on one rank."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from safem_fenicsx.linalg._exponential import Exponential
from safem_fenicsx.linalg._lifetimes import destroy, owned
from safem_fenicsx.linalg._runge_kutta import RungeKutta
from safem_fenicsx.linalg._solver import Method, with_quick_solves
from safem_fenicsx.linalg._unknowns import Unknowns

Entries = tuple[np.ndarray, Sequence[np.ndarray | None]]
"""Those of A in a ``Pattern``, and those of each of its derivatives, or None for zeros."""


@dataclass(frozen=True, eq=False)
class Pattern:
    """Where the entries of some matrices lie, by rows, with the diagonal among them."""

    space: Unknowns
    starts: np.ndarray
    columns: np.ndarray

    @functools.cached_property
    def rows(self) -> np.ndarray:
        """That of each entry."""
        return np.repeat(np.arange(self.space.size), np.diff(self.starts))

    def matrix(self, entries: np.ndarray) -> PETSc.Mat:
        """The one with these."""
        csr, comm = (self.starts, self.columns, entries), self.space.petsc_comm
        return owned(PETSc.Mat().createAIJ((self.space.size,) * 2, csr=csr, comm=comm))

    def times(self, entries: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """(size,) its product with a vector."""
        return np.bincount(self.rows, entries * vector[self.columns], self.space.size)

    def closed_classes(self, entries: np.ndarray, pins: np.ndarray) -> np.ndarray:
        """(size,) which unknowns lie in a set that a generator never leaves, and has no pin."""
        from scipy.sparse import csgraph, csr_array

        targets, sources = self.rows[entries != 0], self.columns[entries != 0]
        moves = csr_array((np.ones(len(sources)), (sources, targets)), (self.space.size,) * 2)
        classes = csgraph.connected_components(moves, connection="strong")[1]
        left = classes[sources][classes[sources] != classes[targets]]
        return ~np.isin(classes, np.append(left, classes[pins]))

    def lossless(self, entries: np.ndarray) -> np.ndarray:
        """The same with the diagonal that makes each column add up to zero."""
        diagonal = self.rows == self.columns
        entries = np.where(diagonal, 0.0, entries)
        entries[diagonal] = -np.bincount(self.columns, entries, self.space.size)
        return entries


def advanced_with_slopes(
    pattern: Pattern,
    nodes: np.ndarray,
    mass: np.ndarray,
    operator: Entries | Callable[[float], Entries],
    method: Method,
    start: np.ndarray,
    times: np.ndarray,
    tol: float,
    stops: np.ndarray,
) -> np.ndarray:
    """The unknowns (k, 1 + P, size) of a density and its P derivatives, at the k later times.

    Args:
        pattern: That of all the matrices.
        nodes: (size, d) the counts at which each unknown lies.
        mass: The entries of M.
        operator: Constant, or a function of time.
        method: How to factorise.
        start: (1 + P, size).
        times: (1 + k,) increasing, from that of the start.
        tol: The L1 error of all the steps.
        stops: Times that no step may pass over, if the operator changes.
    """
    question = start.reshape(1, -1), times[0], times[1:], np.array([tol])
    if callable(operator):
        found = _stepper(
            pattern, nodes.shape[1], len(start), mass, operator, method, stops
        ).advance(*question)
        return found[0][0].reshape(-1, *start.shape)
    M, A = pattern.matrix(mass), pattern.matrix(operator[0])
    slopes = [None if entries is None else pattern.matrix(entries) for entries in operator[1]]
    method, span = with_quick_solves(method, pattern.space.size), times[-1] - times[0]
    with Exponential(pattern.space, nodes, M, A, method, span, slopes) as exponential:
        found = exponential.advance(*question)
    destroy(M, A, *(slope for slope in slopes if slope is not None))
    return found[0][0].reshape(-1, *start.shape)


def _stepper(
    pattern: Pattern,
    dimension: int,
    blocks: int,
    mass: np.ndarray,
    operator: Callable[[float], Entries],
    method: Method,
    stops: np.ndarray,
) -> RungeKutta:
    """That of one matrix with A on its diagonal, and the derivatives below it on the left."""
    size, none = pattern.space.size, np.zeros(len(mass))
    places = [(k, k) for k in range(blocks)] + [(k, 0) for k in range(1, blocks)]
    rows = np.concatenate([pattern.rows + size * row for row, _ in places])
    columns = np.concatenate([pattern.columns + size * column for _, column in places])
    order, whole = np.lexsort((columns, rows)), size * blocks
    starts = np.searchsorted(rows[order], np.arange(whole + 1)).astype(PETSc.IntType)
    shared = pattern.space.comm, pattern.space.petsc_comm
    stacked = Pattern(Unknowns(whole, slice(0, whole), *shared), starts, columns[order])

    def entries(own: np.ndarray, slopes: Sequence[np.ndarray | None]) -> np.ndarray:
        return np.concatenate([own] * blocks + [none if s is None else s for s in slopes])[order]

    M, A = (stacked.matrix(entries(mass, [None] * (blocks - 1))) for _ in range(2))

    def at(time: float) -> PETSc.Mat:
        A.setValuesCSR(stacked.starts, stacked.columns, entries(*operator(time)))
        A.assemble()
        return A

    if method.chain[0] == "iterative":
        method = replace(method, options={"pc_type": "ilu", **method.options})
    return RungeKutta(stacked.space, dimension, M, at, method, stops)
