"""One lattice for all of an evolution, which serves other values of the constants too.

It has an edge for every jump that any values could allow. Over time its rim absorbs, so the
probability that is lost bounds the error.
"""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from petsc4py import PETSc

from safem_fenicsx._arrays import thinned
from safem_fenicsx._errors import NotCountableError
from safem_fenicsx.discretisation import TOO_LONG, Errors, Lasting, Passing, Problem, Tails
from safem_fenicsx.fields import CountField, States
from safem_fenicsx.lattice._domain import CHEAP, Domain, Plan
from safem_fenicsx.lattice._first_lattice import points_along, tiling_for, too_many_states
from safem_fenicsx.lattice._graph import Graph, allowed, graph_of, moves_of
from safem_fenicsx.lattice._lattice import Lattice
from safem_fenicsx.lattice._reach import FREE
from safem_fenicsx.lattice._space import CountSpace
from safem_fenicsx.lattice._spread import spread_in_classes, whole
from safem_fenicsx.lattice._truncation import rim_tails
from safem_fenicsx.lattice._windows import most_over_time, tiling_over_time
from safem_fenicsx.model import System

_CREDIT = 16.0  # of the runs: the logarithm of the factor by which the probability may fall
_MARGIN = 2.0  # times the states in the runs' tiles; and what one growth multiplies them by
_AIM = 1e-7  # of the tolerance: what the next rim should let through, so that other values fit too
_LINES, _TYPICAL = 8, 1000  # runs that are joined up between their stops; and that place pins


@dataclass(frozen=True, eq=False)
class LastingLattice(Lattice, Lasting[CountSpace, CountField]):  # type: ignore[misc]
    """The states that an evolution passes through.

    Attributes:
        systems: Those that hold in turn.
        passable: (e,) which edges the problem's walls leave open.
    """

    systems: Sequence[System] = ()
    passable: np.ndarray | None = None

    def for_problem(self, problem: Problem) -> Self:
        graph, system = self.graph, problem.system
        if not np.array_equal(moves_of(system), moves_of(graph.system)):
            raise NotCountableError(
                "An event or a parameter changes what a reaction makes, or takes a burst's mean to "
                "zero, and derivatives over time need the same jumps throughout. Write two "
                "reactions, and switch their rates instead."
            )
        same = self.passable is not None and all(
            map(np.array_equal, system.walls, graph.system.walls)
        )
        passable = self.passable if same else _within_walls(graph, system)
        rates = graph.rates_of(system) * passable
        domain = dataclasses.replace(
            self.domain, graph=dataclasses.replace(graph, system=system, rates=rates)
        )
        return dataclasses.replace(self, problem=problem, domain=domain, passable=passable)

    def generator_over_time(self, space: CountSpace) -> Callable[[float], PETSc.Mat]:
        graph, system = self.graph, self.problem.system

        def entries(rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return -rates, np.bincount(graph.sources, rates, graph.size)

        A = space.matrix(*entries(graph.rates))

        def at(time: float) -> PETSc.Mat:
            if system.depends_on_time:
                A.setValuesCSR(*space.rows(*entries(self._rates_at(time))))
                A.assemble()
            return A

        return at

    def tails_over_time(
        self, densities: Sequence[CountField], since: float, times: np.ndarray
    ) -> tuple[Tails, np.ndarray]:
        """Nothing lies beyond at any one time, and all that passes the rim has left for good."""
        graph, spans = self.graph, np.diff(times, prepend=since)
        sources, flows = graph.sources[graph.rim], np.zeros(len(graph.rim))
        for density, time, span in zip(densities, times, spans, strict=True):
            flows += (
                span * self._rates_at(time)[graph.rim] * np.abs(density.values.ravel()[sources])
            )
        return rim_tails(graph, densities[-1], 0.0), flows

    def finer(self, errors: Errors) -> Self | str:
        states, masses, most = self.graph.states, errors.tails.masses, most_over_time(self.problem)
        level = _AIM * self.problem.tol / max(np.count_nonzero(masses), 1)
        seeds, credits = self.graph.beyond[masses > level], np.log(masses[masses > level] / level)
        limits = {"enough": max(_MARGIN * len(states), CHEAP), "most": most}
        for system in self.systems:
            own, tiling = allowed(system, seeds), tiling_over_time(system, states)
            states = spread_in_classes(system, states, seeds[own], credits[own], tiling, **limits)
        if len(states) == self.cells:
            return "more states do not fit in memory"
        larger = _on(self.problem, states, self.domain.plan, self.systems)
        larger = dataclasses.replace(larger, refinements=self.refinements + 1)
        return larger if self.problem.patience.allows(larger.seconds) else TOO_LONG  # type: ignore[return-value]

    def _rates_at(self, time: float) -> np.ndarray:
        system, graph = self.problem.system, self.graph
        return (
            graph.rates_of(system, time) * self.passable if system.depends_on_time else graph.rates
        )


def _within_walls(graph: Graph, system: System) -> np.ndarray:
    """(e,) which edges end within them."""
    ends = graph.states.counts[graph.sources // graph.nodes] + moves_of(system)[graph.kinds]
    return allowed(system, ends)


def lattice_through(
    problem: Problem, ways: Sequence[Passing], settled: np.ndarray
) -> LastingLattice:
    """A lattice about the runs of an evolution, and those (n, d) of its stationary start."""
    dimension, most = problem.system.dimension, most_over_time(problem)
    states = States(np.empty((0, dimension), dtype=np.int64))
    for way in ways:
        system, points = way.system, way.clouds.reshape(-1, dimension)
        tiling = tiling_for(system, way.clouds[-1], points[:1])
        lines = [points_along(line, tiling) for line in way.clouds[:, :_LINES].swapaxes(0, 1)]
        seeds = whole(system, np.vstack([points, *lines]))
        if np.array_equal(points, np.rint(points)):  # an event may have left them in any class
            seeds = np.vstack([seeds, points.astype(np.int64)])
        if (volume := _MARGIN * tiling.volume(seeds)) > most:
            raise too_many_states(system, seeds, volume, most)
        limits = {"enough": max(volume, len(states), CHEAP), "most": most}
        credits = np.full(len(seeds), _CREDIT)
        states = spread_in_classes(system, states, seeds, credits, tiling, **limits)
    typical = whole(ways[0].system, thinned(settled, _TYPICAL))
    return _on(problem, states, Plan(typical, settled[:1], tiling), [way.system for way in ways])


def _on(problem: Problem, states: States, plan: Plan, systems: Sequence[System]) -> LastingLattice:
    system, far = problem.system, np.full(problem.system.dimension, np.inf)
    oblique = {"wall_normals": system.wall_normals[:0], "wall_offsets": system.wall_offsets[:0]}
    unwalled = dataclasses.replace(system, lower=np.zeros_like(far), upper=far, **oblique)  # type: ignore[arg-type]
    graph = graph_of(unwalled, states, idle_too=True)
    domain = Domain(plan, graph, np.full(len(states), FREE), True)
    return LastingLattice(problem, domain, systems=systems).for_problem(problem)
