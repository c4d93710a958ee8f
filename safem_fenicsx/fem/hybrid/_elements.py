"""Layers of finite elements, as a ``Discretisation``, whose docstrings apply here."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from petsc4py import PETSc

from safem_fenicsx._parallel import failing_together, on_root
from safem_fenicsx.discretisation import (
    NO_ROOM,
    AbsorbingGenerator,
    Balance,
    Dual,
    Errors,
    Evolving,
    Exits,
    Problem,
    Stencil,
    Tails,
)
from safem_fenicsx.fem._elements import SHARED, TOUCH, require_one_piece
from safem_fenicsx.fem._exits import absorbing_generator
from safem_fenicsx.fem._outflow import Outflow
from safem_fenicsx.fem._refinement import Convergence, affordable_layout
from safem_fenicsx.fem._space import lagrange_spaces
from safem_fenicsx.fem.estimates._degrees import cell_errors, compared_degrees
from safem_fenicsx.fem.estimates._escapes import tails_over_time
from safem_fenicsx.fem.estimates._truncation import ArtificialBoundary, artificial_boundary
from safem_fenicsx.fem.hybrid import _defect, _exits, _truncation, _weighted
from safem_fenicsx.fem.hybrid._assembly import BlockAssembler
from safem_fenicsx.fem.hybrid._barriers import Barriers
from safem_fenicsx.fem.hybrid._derivative import Derivatives
from safem_fenicsx.fem.hybrid._frozen import mesh_problem
from safem_fenicsx.fem.hybrid._layers import Layers
from safem_fenicsx.fem.hybrid._moves import Moves
from safem_fenicsx.fem.hybrid._refinement import next_layers, sharp_at_edges
from safem_fenicsx.fem.hybrid._response import Response
from safem_fenicsx.fem.hybrid._rim import Rim
from safem_fenicsx.fem.hybrid._size import Size
from safem_fenicsx.fem.hybrid._space import LayeredSpace, layered_loads
from safem_fenicsx.fem.hybrid._trust import judge_layers
from safem_fenicsx.fields import LayeredField, States, layered_moments
from safem_fenicsx.linalg import (
    Method,
    Mixture,
    Pinned,
    keeping_full_precision,
    petsc_scope,
    pinned,
)
from safem_fenicsx.meanfield import AbsorbingSet
from safem_fenicsx.meshing import (
    Layout,
    TreeMesh,
    build,
    count_simplices,
    ellipsoids,
    locator,
    nearest_vertices,
)
from safem_fenicsx.model import System
from safem_fenicsx.results import Density, Diagnostics, Slope, Trust, make_density


@dataclass(frozen=True, eq=False)
class HybridElements(Evolving[LayeredSpace, LayeredField]):
    """Lagrange elements for the continuous coordinates, in each state of the counted ones.

    Attributes:
        layout: What the mesh covers, and how finely.
        states: The state of each layer.
        attached_to: Points (n, d) in every part of the mesh that matters, such as the wells.
        exits: Where runs end, if they do.
        times: Some at which every reaction that can run does so.
        convergence: What the meshes before this one have shown.
        built: The mesh, if another discretisation has made it already.
        kept_spaces: The spaces, while it is ``reusable``.
    """

    problem: Problem
    layout: Layout
    states: States
    attached_to: np.ndarray
    exits: Exits | None = None
    times: tuple[float, ...] = (0.0,)
    refinements: int = 0
    convergence: Convergence | None = None
    built: _exits.CutLayers | None = None
    kept_spaces: Sequence[LayeredSpace] = ()

    @property
    def degree(self) -> int:
        assert self.problem.settings.degree is not None
        return self.problem.settings.degree

    @property
    def worth_sharing(self) -> bool:
        return self._size.unknowns(self._layers.shape[1]) >= SHARED * self._layers.shape[0] ** 0.5

    @property
    def mesh(self) -> TreeMesh:
        """The tree and its simplices."""
        return self._cut.mesh

    @property
    def cells(self) -> int:
        return math.prod(self._layers.shape)

    @property
    def box(self) -> dict[str, tuple[float, float]]:
        ranges = self.mesh.box(self._on_mesh.coordinates)
        for name, counts in zip(self.problem.counted_names, self.states.counts.T, strict=True):
            ranges[name] = float(counts.min()), float(max(counts.max(), counts.min() + 1))
        return {name: ranges[name] for name in self.problem.system.coordinates}

    def locate(self, points: np.ndarray) -> np.ndarray:
        counted = self.problem.counted
        layers = self.states.find(points[:, counted])
        between = np.flatnonzero(layers < 0)  # as a mean may be
        nearest = self._layers.nearest(points[between])
        close = (np.abs(self.states.counts[nearest] - points[between][:, counted]) < 1).all(axis=1)
        layers[between[close]] = nearest[close]
        cells = locator(self.mesh.simplices)(points[:, ~counted])[0]
        return np.where((layers >= 0) & (cells >= 0), layers * self._layers.shape[1] + cells, -1)

    def near(self, points: np.ndarray) -> np.ndarray:
        counted, targets = self.problem.counted, self._layers.targets
        spots = ellipsoids(points[:, ~counted], np.full(self._on_mesh.dimension, TOUCH))
        held = np.isin(np.arange(len(targets)), self.states.find(points[:, counted]))
        held |= np.isin(np.arange(len(targets)), targets[held])
        return np.outer(held, spots.meets(*self.mesh.tree.corners())[self.mesh.cuboids]).ravel()

    def walls_met(self, system: System) -> np.ndarray:
        return self._layers.walls_met(system)

    def spaces(self) -> Sequence[LayeredSpace]:
        return self.kept_spaces or self._spaces(compared_degrees(self.degree))

    def mass(self, space: LayeredSpace) -> PETSc.Mat:
        return BlockAssembler(self._layers, space).mass()

    def generator(self, space: LayeredSpace, layers: Layers | None = None) -> PETSc.Mat:
        """It may be asked for on other ``layers`` of the same shape."""
        assembler = BlockAssembler(layers or self._layers, space)
        return assembler.generator(assembler.empty(), self._barriers, 0.0)

    def generator_over_time(self, space: LayeredSpace) -> Callable[[float], PETSc.Mat]:
        assembler = BlockAssembler(self._layers, space)
        A, adders = assembler.empty(), [outflow.adder(space) for outflow in self._outflows]
        dead = _exits.absorbing_layers(self._absorbing, self.problem.counted, self.states)

        def at(time: float) -> PETSc.Mat:
            assembler.generator(A, self._barriers, time, dead)
            for add in adders:
                add(A, time)
            return A

        return at

    def absorbed_flow(
        self, densities: Sequence[LayeredField], times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return _exits.absorbed_flow(self._layers, self._absorbing, self._outflows, densities, times)

    def boundary_flow(self, densities: Sequence[LayeredField], times: np.ndarray) -> np.ndarray:
        """None, since every artificial end reflects."""
        return np.zeros(len(times))

    def loads(
        self, source: LayeredField | np.ndarray, spaces: Sequence[LayeredSpace]
    ) -> list[np.ndarray]:
        return layered_loads(source, spaces)

    def absorbing_generator(self, space: LayeredSpace) -> AbsorbingGenerator:
        return absorbing_generator(self.generator(space), self._cut, space, self._outflows)

    def pins(self, space: LayeredSpace, wells: np.ndarray) -> np.ndarray:
        simplices = self.mesh.simplices
        vertices = nearest_vertices(simplices, wells[:, ~self.problem.counted]).astype(int)
        if self.exits is None:
            require_one_piece(simplices, vertices)
        nodes = space.plane.at_vertices(vertices)
        return np.unique(nodes * len(self.states) + self._layers.nearest(wells))

    def method(self, space: LayeredSpace, *, many_solves: bool = False) -> Method:
        """The layers' couplings leave no good preconditioner, so it is always a factorisation."""
        options = keeping_full_precision(self.problem.settings.petsc_options)
        thin = self._size.work(self._layers.shape[1]).thin
        return Method(("direct",), options, many_solves=many_solves, thin=thin)

    def hierarchy(self, wells: np.ndarray, *, many_solves: bool = False) -> "LayeredHierarchy":
        return LayeredHierarchy(self, wells)

    def noise_loads(self, space: LayeredSpace, z: Dual[LayeredField]) -> np.ndarray:
        return _weighted.noise_loads(self._layers, space, z)

    def derivatives(
        self, space: LayeredSpace, K: Pinned, wells: Mixture, stencils: Sequence[Stencil]
    ) -> tuple[list[LayeredField], list[Slope]]:
        found = Derivatives(self._layers, space, K, wells, functools.partial(self.generator, space))
        fields = [found.field(stencil) for stencil in stencils]
        return fields, found.slopes(stencils, fields) if space.degree == self.degree else []

    def density_errors(self, solutions: Sequence[LayeredField], time: float = 0.0) -> np.ndarray:
        (result,) = [solution for solution in solutions if solution.degree == self.degree]
        errors = cell_errors([each.stacked for each in solutions], self.degree, self.problem.comm)
        return errors + _weighted.law_errors(self._layers, result, time)

    def tails(self, density: LayeredField) -> Tails:
        return self._beyond(density).tails

    def tails_opened(self, density: LayeredField, stencil: Stencil) -> np.ndarray:
        def beyond_layers(system: System) -> np.ndarray:
            other = self.for_problem(dataclasses.replace(self.problem, system=system))
            masses = other.tails(density).masses
            return masses * (np.arange(len(masses)) >= len(masses) - len(self.states))

        return np.abs(stencil.slope(beyond_layers))

    def tails_over_time(
        self, densities: Sequence[LayeredField], since: float, times: np.ndarray
    ) -> tuple[Tails, np.ndarray]:
        layers, marginals = self._layers, [each.summed() for each in densities]
        of_mesh, escapes = tails_over_time(
            self._on_mesh, self.mesh, marginals, since, times, self.problem.comm
        )
        held = _truncation.held_back(layers, self._rim, densities, since, times)
        masses = np.max([each.integrals() for each in densities], axis=0).clip(0.0)
        tails = _truncation.joined(
            layers, self._boundary, of_mesh, held, masses.reshape(layers.shape)
        )
        return tails, np.append(escapes, held)

    def balance(self, density: LayeredField) -> Balance:
        with self._response(density) as response:
            return response.balance(self._beyond(density))

    def dual_weighted_errors(self, primal: LayeredField, dual: LayeredField) -> np.ndarray:
        return _weighted.weighted_errors(self._layers, primal, dual)

    def dual_weighted_tails(
        self, primal: LayeredField, dual: LayeredField, source: np.ndarray | float
    ) -> Tails:
        return self._beyond(primal).weighted(dual, source)

    def boundary_loads(
        self, space: LayeredSpace, primal: LayeredField, dual: LayeredField, source: float
    ) -> np.ndarray:
        return space.cell_loads(self._beyond(primal).lacking(dual, source))

    def exit_errors(
        self, space: LayeredSpace, primal: LayeredField, dual: LayeredField
    ) -> np.ndarray:
        errors = self._barriers.edge_errors(self._layers, primal, dual)
        if self._on_mesh.dimension == 1 or all(each.flat for each in self._cut.conditions):
            return errors
        A = self.generator(space)
        arrivals = space.product(A, space.unknowns(primal))
        A.destroy()
        return errors + _exits.edge_errors(self._cut, space, arrivals, dual)

    def model_shift(
        self,
        primal: LayeredField,
        dual: Dual[LayeredField],
        source: LayeredField | None = None,
        *,
        origin: np.ndarray | None = None,
        at_first_exit: float = 0.0,
    ) -> complex:
        if dual.local.degree < 3:
            return math.nan
        if self.exits is None:
            return _defect.paired_defect(self._layers, primal, dual)
        origin = self.problem.system.initial if origin is None else origin
        return _defect.exit_defect(
            self._layers, self._cut, origin, primal, dual, source, at_first_exit
        )

    def extra_action(self, density: LayeredField, committor: LayeredField) -> float:
        return _defect.crossing_defect(self._layers, density, committor)

    def moments(self, density: LayeredField) -> tuple[np.ndarray, np.ndarray]:
        return layered_moments(density.cut_off())

    def density(self, solution: LayeredField, diagnostics: Diagnostics, **facts: Any) -> Density:
        problem = self.problem
        if facts.get("trust") is None:
            asked = {name: facts.get(name) for name in ("time", "wells", "exits", "unjudged")}
            facts["trust"] = self.trust(solution, diagnostics.error_estimate, **asked)
        return make_density(
            problem.network, problem.system, solution, diagnostics, problem.comm, **facts
        )

    def trust(
        self,
        solution: LayeredField,
        error: float,
        *,
        time: float | None = None,
        wells: float | None = None,
        exits: float | None = None,
        unjudged: str | None = None,
    ) -> Trust:
        """The judgement of a density with this L1 error, given the facts of ``make_density``."""
        density, comm, jumps = solution.normalised(), self.problem.comm, exits or 0.0
        if self.degree < 3:
            unjudged = unjudged or "all that the jumps can do, below degree 3"
        if time != 0:
            with petsc_scope(comm), self._response(density, time) as response:
                jumps += response.distance(_defect.defect_loads(self._layers, density, time or 0.0))
        stationary = time is None and self.exits is None
        facts: dict[str, Any] = {"time": time or 0.0, "wells": wells, "unjudged": unjudged}
        judge = functools.partial(judge_layers, self._layers, density, jumps, **facts)
        return on_root(
            comm, lambda: judge(error=error, stationary=stationary, lasting=time is None)
        )

    def finer(self, errors: Errors) -> Self | str:
        if not math.isfinite(errors.total):
            return "the solution on this mesh is not finite"
        problem, known = self.problem, self.convergence or Convergence(order=self.degree + 1.0)
        try:
            with failing_together(problem.comm):
                step = next_layers(problem, self.mesh, self._layers, self._rim, errors, known)
        except MemoryError:
            return NO_ROOM
        if isinstance(step, str):
            return step
        layout, states, known = step
        return dataclasses.replace(
            self._on(layout, states), convergence=known, refinements=self.refinements + 1
        )

    @property
    def seconds(self) -> float:
        return self._size.seconds(len(self.mesh.cuboids))

    def affordable(self) -> Self:
        """Fewer layers would leave out what the runs have seen, so too many of them are refused."""
        layout = affordable_layout(self.problem, self.layout, self._size)
        if not self._size.fits(count_simplices(layout.tree(), layout.mirrored)):
            return self
        return self if layout is self.layout else self._on(layout, self.states)

    def alternative(self, errors: Errors) -> Self | None:
        return None

    def for_problem(self, problem: Problem) -> Self:
        return dataclasses.replace(self, problem=problem, built=vars(self).get("_cut", self.built))

    @contextmanager
    def reusable(self) -> Iterator[Self]:
        with failing_together(self.problem.comm):
            yield dataclasses.replace(self, built=self._cut, kept_spaces=self.spaces())

    def sharpened(self) -> Self:
        """The same with small cells at the edges of exits, where that is cheap: on a line."""
        layout = sharp_at_edges(self.mesh, self._layers, self._barriers)
        return self if layout is self.layout else self._on(layout, self.states)

    def _on(self, layout: Layout, states: States) -> Self:
        return dataclasses.replace(self, layout=layout, states=states, built=None, kept_spaces=())

    def _spaces(self, degrees: Sequence[int]) -> list[LayeredSpace]:
        self._size.require_room(self._layers.shape[1])
        planes = lagrange_spaces(self.mesh.simplices, degrees, self.problem.comm)
        return [LayeredSpace.of(plane, self.problem.counted, self.states) for plane in planes]

    def _beyond(self, g: LayeredField) -> _truncation.Beyond:
        return _truncation.Beyond.of(self._layers, self._boundary, self._rim, g)

    @contextmanager
    def _response(self, density: LayeredField, time: float | None = None) -> Iterator[Response]:
        """That of the long run; or up to a time, as if the density had always been as it is."""
        (space,) = self._spaces([min(2, self.degree)])
        pins, free = self.pins(space, self.attached_to), np.ones(space.size, dtype=bool)
        if time is not None:
            A, pins = self.generator_over_time(space)(time), pins[:0]
            A.axpy(1 / time, self.mass(space), PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        elif self.exits is None:
            A = self.generator(space)
        else:
            ending = self.absorbing_generator(space)
            A, free = ending.matrix, ending.free
        with pinned(A, space, pins[free[pins]], self.method(space)) as K:
            yield Response(space, K, free, density)

    @property
    def _absorbing(self) -> Sequence[AbsorbingSet]:
        return _exits.final_sets(self.exits, self.problem.counted)

    @functools.cached_property
    def _moves(self) -> Moves:
        return Moves.of(self.problem.system, self.problem.counted)

    @functools.cached_property
    def _size(self) -> Size:
        return Size.of(self.problem, self._moves, self.states)

    @functools.cached_property
    def _on_mesh(self) -> System:
        """The system that the mesh's own measures take."""
        return mesh_problem(
            self.problem, self.attached_to[:, self.problem.counted].mean(axis=0)
        ).system

    @functools.cached_property
    def _cut(self) -> _exits.CutLayers:
        if self.built is not None:
            return self.built
        layout, counted = self.layout, self.problem.counted
        self._size.require_room(
            count_simplices(layout.tree(self._size.most_cuboids()), layout.mirrored)
        )
        whole = build(layout, self.problem.comm, self.attached_to[:, ~counted])
        return _exits.cut_layers(whole, self.exits, self._moves, self.states)

    @functools.cached_property
    def _layers(self) -> Layers:
        return Layers(self._moves, self.states, self.mesh.simplices)

    @functools.cached_property
    def _rim(self) -> Rim:
        return Rim.around(
            self._moves, self.states, self.mesh.simplices.vertices, self.exits, self.times
        )

    @functools.cached_property
    def _boundary(self) -> ArtificialBoundary:
        return artificial_boundary(self._on_mesh, self.mesh)

    @functools.cached_property
    def _barriers(self) -> Barriers:
        return Barriers.of(self._layers, self._cut, self._boundary, self._absorbing)

    @functools.cached_property
    def _outflows(self) -> list[Outflow]:
        return _exits.outflows(self._layers, self._absorbing, self.degree)


class LayeredHierarchy(ExitStack):
    """The ``Hierarchy`` of a hybrid, whose spaces are factorised one by one. Collective."""

    def __init__(self, elements: HybridElements, wells: np.ndarray) -> None:
        super().__init__()
        self.spaces, self._elements, self._wells = elements.spaces(), elements, wells

    def factorise(self, space: LayeredSpace) -> Pinned:
        """The matrix of the next degree. The one below it ends."""
        self.close()
        elements = self._elements
        pins, method = elements.pins(space, self._wells), elements.method(space)
        return self.enter_context(pinned(elements.generator(space), space, pins, method))
