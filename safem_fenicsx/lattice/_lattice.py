"""The master equation on finitely many states, as a ``Discretisation``, whose docstrings apply.

Its cells are the states, so they make no error. A jump beyond them is refused, and the rate of
such jumps gives the error of the truncation.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from petsc4py import PETSc

from safem_fenicsx._progress import stage
from safem_fenicsx.discretisation import (
    TOO_LONG,
    AbsorbingGenerator,
    Balance,
    Discretisation,
    Dual,
    Errors,
    Problem,
    Stencil,
    Tails,
)
from safem_fenicsx.fields import CountField
from safem_fenicsx.lattice import _truncation
from safem_fenicsx.lattice._cost import Work, can_factorise, choose_method, work_of
from safem_fenicsx.lattice._derivative import beside_walls, derivatives, rate_slopes
from safem_fenicsx.lattice._domain import Domain, grown
from safem_fenicsx.lattice._graph import BEYOND, Graph
from safem_fenicsx.lattice._reach import FREE, nearest
from safem_fenicsx.lattice._space import CountSpace, reflecting, space_of
from safem_fenicsx.linalg import Method, Mixture, Pinned, pinned
from safem_fenicsx.model import System
from safem_fenicsx.results import Density, Diagnostics, Slope, make_density

_SHARED = 50_000  # unknowns; with fewer, the ranks would spend their time waiting for each other
_ITERATED = 1e-10  # the relative residual that an iteration leaves
_SAME_END = 1e-12  # relative: two values of a dual that are told from the same pin or exit


@dataclass(frozen=True, eq=False)
class _Pinning:
    """A ``Hierarchy`` of one space."""

    spaces: Sequence[CountSpace]
    factorise: Callable[[CountSpace], Pinned]


@dataclass(frozen=True, eq=False)
class Lattice(Discretisation[CountSpace, CountField]):
    """The reachable states about the samples.

    Attributes:
        domain: The states, and how they grow.
        factorised: Whether an iteration has proved too rough.
    """

    problem: Problem
    domain: Domain
    refinements: int = 0
    factorised: bool = False

    @property
    def graph(self) -> Graph:
        """The states and the jumps from them."""
        return self.domain.graph

    @property
    def degree(self) -> int:
        return 0

    @property
    def worth_sharing(self) -> bool:
        return self.graph.size >= _SHARED

    @property
    def cells(self) -> int:
        return len(self.graph.states)

    @property
    def box(self) -> dict[str, tuple[float, float]]:
        ranges = zip(self.problem.system.coordinates, self.graph.states.counts.T, strict=True)
        return {name: (float(counts.min()), float(counts.max())) for name, counts in ranges}

    def locate(self, points: np.ndarray) -> np.ndarray:
        return self.graph.states.find(points)

    def near(self, points: np.ndarray) -> np.ndarray:
        """All but the rim: in many species, the samples lie too far apart to tell."""
        inner = np.ones(self.cells, dtype=bool)
        inner[self.graph.sources[self.graph.rim] // self.graph.nodes] = False
        return inner

    def walls_met(self, system: System) -> np.ndarray:
        return beside_walls(system, self.graph.states).any(axis=0)

    def spaces(self) -> Sequence[CountSpace]:
        self._method()  # refuses before PETSc allocates
        return [space_of(self.graph, self.problem.comm)]

    def mass(self, space: CountSpace) -> PETSc.Mat:
        return space.matrix(np.zeros(len(self.graph.rates)), space.cell_loads())

    def generator(self, space: CountSpace) -> PETSc.Mat:
        return space.matrix(*reflecting(self.graph, self.graph.rates))

    def absorbing_generator(self, space: CountSpace) -> AbsorbingGenerator:
        graph, exits = self.graph, self.domain.plan.exits
        assert exits is not None
        ends = np.full(graph.size, FREE)
        ends[:: graph.nodes] = self.domain.ends
        into = np.where(graph.targets == BEYOND, FREE, ends[graph.targets])
        along, diagonal = reflecting(graph, graph.rates)
        matrix = space.matrix(along * (into == FREE), diagonal + (ends != FREE))
        intakes = [
            np.bincount(graph.sources, graph.rates * (into == end), graph.size) + (ends == end)
            for end in range(len(exits.conditions) + 1)
        ]
        return AbsorbingGenerator(matrix, ends == FREE, intakes)

    def pins(self, space: CountSpace, wells: np.ndarray) -> np.ndarray:
        """At samples, since the mean field may rest where the process seldom is."""
        typical, free = self.domain.plan.typical, np.flatnonzero(self.domain.ends == FREE)
        points = np.array(wells, dtype=float)
        homes = nearest(points, typical) if len(wells) > 1 else np.zeros(len(typical))
        for number, well in enumerate(points):
            if len(own := typical[homes == number]):
                well[:] = own[nearest(own, well[None])[0]]
        found = free[nearest(self.graph.states.counts[free], points)] if len(wells) else free[:0]
        return np.unique(found) * self.graph.nodes

    def method(self, space: CountSpace, *, many_solves: bool = False) -> Method:
        return self._method()

    @contextmanager
    def hierarchy(self, wells: np.ndarray, *, many_solves: bool = False) -> Iterator[_Pinning]:
        with ExitStack() as held:

            def factorise(space: CountSpace) -> Pinned:
                A, pins = self.generator(space), self.pins(space, wells)
                return held.enter_context(pinned(A, space, pins, self._method()))

            yield _Pinning(self.spaces(), factorise)

    def noise_loads(self, space: CountSpace, z: Dual[CountField]) -> np.ndarray:
        inner = self.graph.only(self.graph.targets != BEYOND)
        whole, local = (each.values.ravel() for each in (z.field, z.local))
        steps, shifts = (
            each[inner.targets] - each[inner.sources] for each in (local, whole - local)
        )
        steps += np.where(np.abs(shifts) > _SAME_END * np.abs(whole[inner.sources]), shifts, 0.0)
        return np.bincount(inner.sources, inner.rates * steps**2, inner.size)

    def derivatives(
        self, space: CountSpace, K: Pinned, wells: Mixture, stencils: Sequence[Stencil]
    ) -> tuple[list[CountField], list[Slope]]:
        return derivatives(self.problem, space, K, wells, stencils)

    def density_errors(self, solutions: Sequence[CountField], time: float = 0.0) -> np.ndarray:
        return np.zeros(self.cells)

    def tails(self, density: CountField) -> Tails:
        return self._tails(density, _truncation.relaxation_time(self.graph, density))

    def tails_opened(self, density: CountField, stencil: Stencil) -> np.ndarray:
        rim = self.graph.only(self.graph.rim)
        rim = dataclasses.replace(rim, rates=np.abs(rate_slopes(rim, stencil)))
        time = np.maximum(_truncation.relaxation_time(self.graph, density), self._times_to_return)
        return _truncation.rim_tails(rim, density, time).masses

    def balance(self, density: CountField) -> Balance:
        time = _truncation.relaxation_time(self.graph, density)
        tails = self._tails(density, time)
        unsettled = _truncation.imbalance(self.graph, density, self.domain.ends == FREE)
        turnover = self.graph.leaving @ np.abs(density.values.ravel())
        shift, scales = tails.error + time * unsettled.sum(), (1 / max(turnover, 1e-300), time)
        return Balance(float(shift), tails, np.zeros(len(tails.masses)), time, scales)

    def dual_weighted_errors(self, primal: CountField, dual: CountField) -> np.ndarray:
        """Those of the linear algebra. Unlike a factorisation's, an iteration's are not local."""
        sizes = np.abs(dual.values)
        wrong = _ITERATED * sizes.max() if self._iterates else _truncation.ROUNDING * sizes
        turnover = self.graph.leaving.reshape(sizes.shape) * np.abs(primal.values)
        return (turnover * wrong).sum(axis=1)

    def dual_weighted_tails(
        self, primal: CountField, dual: CountField, source: np.ndarray | float
    ) -> Tails:
        return _truncation.rim_tails(self.graph, primal, self._effects(primal, dual, source) / 2)

    def boundary_loads(
        self, space: CountSpace, primal: CountField, dual: CountField, source: float
    ) -> np.ndarray:
        rim = self.graph.only(self.graph.rim)
        return np.bincount(rim.sources, rim.rates * self._effects(primal, dual, source), rim.size)

    def exit_errors(self, space: CountSpace, primal: CountField, dual: CountField) -> np.ndarray:
        return np.zeros(self.cells)

    def model_shift(self, *arguments: Any, **keywords: Any) -> complex:
        return 0.0

    def extra_action(self, density: CountField, committor: CountField) -> float:
        return 0.0

    def moments(self, density: CountField) -> tuple[np.ndarray, np.ndarray]:
        return density.with_values(np.maximum(density.values, 0.0)).moments()

    def density(self, solution: CountField, diagnostics: Diagnostics, **facts: Any) -> Density:
        problem, own = self.problem, solution.with_values(solution.values[:, :1])
        return make_density(
            problem.network, problem.system, own, diagnostics, problem.comm, **facts
        )

    def finer(self, errors: Errors) -> Self | str:
        count = self.refinements + 1
        if errors.cells.sum() > max(errors.tails.error, self.problem.tol / 2):
            if self._iterates and can_factorise(self.problem, self._work):
                return dataclasses.replace(self, factorised=True, refinements=count)
            if self._iterates:
                return "the states are too many to factorise, and an iteration is too rough"
            return "the time scales lie too far apart for floating point"
        with stage("placement"):
            domain = grown(self.problem, self.domain, errors.tails)
        if isinstance(domain, str):
            return domain
        larger = dataclasses.replace(self, domain=domain, refinements=count)
        return larger if self.problem.patience.allows(larger.seconds) else TOO_LONG

    @property
    def seconds(self) -> float:
        return self._work.seconds()

    def affordable(self) -> Self:
        return self

    def alternative(self, errors: Errors) -> None:
        return None

    def for_problem(self, problem: Problem) -> Self:
        same = problem.system is self.problem.system
        domain = self.domain if same else self.domain.of(problem.system)
        return dataclasses.replace(self, problem=problem, domain=domain)

    def reusable(self) -> nullcontext[Self]:
        return nullcontext(self)

    def _method(self) -> Method:
        precise = len(self.domain.plan.wells) > 1
        return choose_method(self.problem, self._work, precise=precise, factorised=self.factorised)

    @property
    def _iterates(self) -> bool:
        return self._method().chain[0] == "iterative"

    @functools.cached_property
    def _work(self) -> Work:
        extents = np.append(np.ptp(self.graph.states.counts, axis=0) + 1.0, self.graph.nodes)
        return work_of(self.graph.size, len(self.graph.rates), extents)

    @functools.cached_property
    def _times_to_return(self) -> np.ndarray:
        return _truncation.times_to_return(self.graph)

    def _tails(self, function: CountField, time: float) -> Tails:
        return _truncation.rim_tails(self.graph, function, np.maximum(time, self._times_to_return))

    def _effects(
        self, primal: CountField, dual: CountField, source: np.ndarray | float
    ) -> np.ndarray:
        """(f,) the most that each jump of the rim changes z by: its range, and its gain beyond."""
        time = np.maximum(_truncation.relaxation_time(self.graph, primal), self._times_to_return)
        origins = self.graph.sources[self.graph.rim] // self.graph.nodes
        gains = np.abs(np.broadcast_to(source, self.cells)[origins])
        return 2 * np.abs(dual.values).max() + gains * time
