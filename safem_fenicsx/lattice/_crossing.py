"""The master equation across a stretch of time, on states whose rim absorbs.

Each state just beyond the rim is kept as a *sink*, which nothing leaves. What the sinks gather is
exactly what the probabilities within fall short of the true ones by, and shows where to grow.
"""

import dataclasses
import functools
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from safem_fenicsx._parallel import on_root
from safem_fenicsx.discretisation import Problem, within_memory
from safem_fenicsx.fields import States, grouped
from safem_fenicsx.lattice._cost import Work, can_factorise, choose_method, work_of
from safem_fenicsx.lattice._graph import Graph
from safem_fenicsx.lattice._space import CountSpace, space_of
from safem_fenicsx.linalg import (
    Exponential,
    Method,
    RungeKutta,
    Uniformisation,
    petsc_scope,
    products_to_uniformise,
)

_SHARED = 50_000  # unknowns; with fewer, the ranks would spend their time waiting for each other
_WIDE = 4  # counts that an axis must span to add a dimension to a factorisation
# Seconds on one core, for a product with the matrix and for each of its entries.
_PRODUCT, _ENTRY = 2e-6, 1e-9
# Implicit steps across a window take about so many factorisations and solves. A solve takes so
# many seconds, and more for each unknown and for each entry of the factors.
_FACTORISATIONS, _SOLVES = 3, 100
_SOLVE, _UNKNOWN, _FILL = 3e-4, 3e-7, 2e-9


@dataclass(frozen=True, eq=False)
class Stretch:
    """A time in which no rate jumps.

    Attributes:
        since: Its beginning.
        times: (k,) increasing times at which the probabilities are wanted. The last is its end.
        steady: Whether the rates are constant.
        breakpoints: Otherwise, times that no step may pass over.
    """

    since: float
    times: np.ndarray
    steady: bool
    breakpoints: np.ndarray

    @property
    def span(self) -> float:
        """Its length."""
        return float(self.times[-1] - self.since)


@dataclass(frozen=True, eq=False)
class Crossing:
    """The probabilities at the k times of a stretch.

    Attributes:
        inside: (k, n) those of the states.
        sunk: (k, f) those of the sinks.
        sinks: (f, d) their counts.
        leaving: (n,) the rate at which each state is left, in the middle of the stretch.
        error: The L1 error of the time steps.
    """

    inside: np.ndarray
    sunk: np.ndarray
    sinks: np.ndarray
    leaving: np.ndarray
    error: float

    @property
    def leaks(self) -> np.ndarray:
        """(k,) the probability that has passed the rim."""
        return np.maximum.accumulate(np.maximum(self.sunk.sum(axis=1), 0.0))


def crossing(
    problem: Problem, graph: Graph, start: np.ndarray, stretch: Stretch, tol: float
) -> Crossing:
    """From probabilities (n,) on a graph's states, with steps that err by ``tol``. Collective."""
    if problem.comm.size > 1 and graph.size < _SHARED:
        alone = dataclasses.replace(problem, comm=MPI.COMM_SELF)
        return on_root(problem.comm, lambda: crossing(alone, graph, start, stretch, tol))
    count, closed = len(start), _with_sinks(graph)
    with within_memory(), petsc_scope(problem.comm), problem.option_use.recording():
        space = space_of(closed, problem.comm)
        first = space.cell_loads(np.pad(start, (0, len(closed.states) - count)))
        found, error = _stepped(problem, graph, space, first, stretch, tol)
    own, leaving = found[:, :: graph.nodes], graph.leaving[:: graph.nodes]
    return Crossing(own[:, :count], own[:, count:], closed.states.counts[count:], leaving, error)


def _with_sinks(graph: Graph) -> Graph:
    """The same with the sinks as further states. A burst ends in the first that it meets."""
    if not len(graph.rim):
        return graph
    sinks, numbers = grouped(graph.beyond)
    targets = graph.targets.copy()
    targets[graph.rim] = (len(graph.states) + numbers) * graph.nodes
    states = States(np.vstack([graph.states.counts, sinks.counts]))
    return dataclasses.replace(graph, states=states, targets=targets)


def _stepped(
    problem: Problem,
    graph: Graph,
    space: CountSpace,
    start: np.ndarray,
    stretch: Stretch,
    tol: float,
) -> tuple[np.ndarray, float]:
    """The unknowns (k, size) and their error, by the quickest method. The graph has no sinks."""
    extents = np.append(np.ptp(graph.states.counts, axis=0) + 1.0, graph.nodes)
    work = work_of(graph.size, len(graph.rates), extents)
    question = start[None], stretch.since, stretch.times, np.array([tol])
    A = space.matrix(*_entries(space.graph, space.graph.rates))
    if stretch.steady and _is_quicker_to_uniformise(problem, graph, work, stretch.span):
        found, errors = Uniformisation(space, A).advance(*question)
        return found[0], float(errors[0])
    M, method = space.matrix(0 * graph.rates, space.cell_loads()), _method(problem, work)
    if stretch.steady:
        with Exponential(space, space.nodes(), M, A, method, stretch.span) as exponential:
            found, errors = exponential.advance(*question)
    else:
        if method.chain[0] == "iterative":
            method = Method(options={"pc_type": "ilu", **method.options})
        axes = max(int(np.count_nonzero(extents > _WIDE)), 1)
        operator = functools.partial(_at_time, problem, space, A)
        stepper = RungeKutta(space, axes, M, operator, method, stretch.breakpoints)
        found, errors = stepper.advance(*question)
    return found[0], float(errors[0])


def _entries(graph: Graph, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of A along the edges and on the diagonal. A sink's stages are held at zero."""
    leaving = np.bincount(graph.sources, rates, graph.size).astype(float).reshape(-1, graph.nodes)
    leaving[:, 1:] = np.maximum(leaving[:, 1:], 1.0)
    return -rates, leaving.ravel()


def _at_time(problem: Problem, space: CountSpace, A: PETSc.Mat, time: float) -> PETSc.Mat:
    A.setValuesCSR(*space.rows(*_entries(space.graph, space.graph.rates_of(problem.system, time))))
    A.assemble()
    return A


def _is_quicker_to_uniformise(problem: Problem, graph: Graph, work: Work, span: float) -> bool:
    """It cannot pass through the stages of bursts, and has no use for a solver's settings."""
    if graph.nodes > 1 or problem.settings.solver or problem.settings.petsc_options:
        return False
    products = products_to_uniformise(graph.leaving.max() * span)
    seconds = products * (_PRODUCT + _ENTRY * (work.edges + work.unknowns))
    return seconds < min(_implicit_seconds(problem, work))


def _implicit_seconds(problem: Problem, work: Work) -> tuple[float, float]:
    """About what implicit steps take, with factors and with an iteration."""
    each = _SOLVE + _UNKNOWN * work.unknowns
    direct = _FACTORISATIONS * work.factorising + _SOLVES * (each + _FILL * work.fill)
    return direct if can_factorise(problem, work) else np.inf, _SOLVES * (each + work.iterating)


def _method(problem: Problem, work: Work) -> Method:
    direct, iterative = _implicit_seconds(problem, work)
    factorised = direct < iterative and problem.settings.solver is None
    method = choose_method(problem, work, precise=False, factorised=factorised)
    return dataclasses.replace(method, many_solves=True)
