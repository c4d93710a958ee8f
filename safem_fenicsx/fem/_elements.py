"""Finite elements on the tree's mesh, as a ``Discretisation``, whose docstrings apply here."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from petsc4py import PETSc

from safem_fenicsx._errors import SolverError
from safem_fenicsx._parallel import failing_together
from safem_fenicsx._progress import note, stage, stopwatch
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
from safem_fenicsx.fem import _assembly, _exits, _outflow
from safem_fenicsx.fem._derivative import derivatives
from safem_fenicsx.fem._projection import loads_of
from safem_fenicsx.fem._refinement import Convergence, MeshCost, affordable_layout, next_layout
from safem_fenicsx.fem._space import LagrangeSpace, lagrange_spaces
from safem_fenicsx.fem.estimates import _degrees, _dual_weighted
from safem_fenicsx.fem.estimates._balance import balance
from safem_fenicsx.fem.estimates._escapes import tails_over_time
from safem_fenicsx.fem.estimates._truncation import ArtificialBoundary, artificial_boundary
from safem_fenicsx.fem.model_error._crossing import crossing_action
from safem_fenicsx.fem.model_error._jump_terms import jump_terms
from safem_fenicsx.fem.model_error._overshoot import model_terms
from safem_fenicsx.fem.solvers._hierarchy import DegreeHierarchy
from safem_fenicsx.fem.solvers._policy import choose_method, fits, most_cuboids, unknowns
from safem_fenicsx.fields import Field, moments, touching
from safem_fenicsx.linalg import EarlierFactors, Method, Mixture, Pinned, stationary
from safem_fenicsx.meshing import (
    Layout,
    Simplices,
    TreeMesh,
    build,
    coarsened,
    ellipsoids,
    islands,
    locator,
    nearest_vertices,
)
from safem_fenicsx.model import System
from safem_fenicsx.results import Density, Diagnostics, Slope, make_density

_ROOM_TO_KEEP = 4  # times a solve's memory must fit, for the factors of every degree to be kept
SHARED = 4000  # unknowns; with fewer, the ranks would spend their time waiting for each other
TOUCH = 1e-3  # molecules; a point on a cuboid's face counts for both sides


@dataclass(frozen=True, eq=False)
class FiniteElements(Evolving[LagrangeSpace, Field]):
    """Lagrange elements of the settings' degree, and of the degrees that estimate its error.

    Attributes:
        layout: What the mesh covers, and how finely.
        attached_to: Points (n, d) in every part of the mesh that matters, such as the wells.
        exits: Where runs end, if they do.
        compares_meshes: Whether a stationary density's error is told from a coarser mesh. On a
            large fixed mesh of degree 1, a solve of degree 2 would cost far more than the result.
        drained: Whether a strong drift passes through the artificial boundary, in the long run.
        passing: Whether any drift does so over time, since the density is on the move.
        convergence: What the meshes before this one have shown.
        others: What places a first layout in each of the charts to fall back on.
        built: The mesh, if another discretisation has made it already.
        kept_spaces: The spaces, while it is ``reusable``.
        kept_factors: The factorisations likewise, if there is room for them.
    """

    problem: Problem
    layout: Layout
    attached_to: np.ndarray
    exits: Exits | None = None
    compares_meshes: bool = False
    drained: bool = False
    passing: bool = False
    refinements: int = 0
    convergence: Convergence | None = None
    others: Sequence[Callable[[], Layout]] = ()
    built: _exits.CutMesh | None = None
    kept_spaces: Sequence[LagrangeSpace] = ()
    kept_factors: EarlierFactors | None = None

    @property
    def degree(self) -> int:
        assert self.problem.settings.degree is not None
        return self.problem.settings.degree

    @property
    def worth_sharing(self) -> bool:
        return unknowns(self.cells, self._system.dimension, self.degree) >= SHARED

    @property
    def seconds(self) -> float:
        return self._cost.seconds(self.cells)

    @property
    def mesh(self) -> TreeMesh:
        """The tree and its simplices."""
        return self._cut.mesh

    @property
    def cells(self) -> int:
        return len(self.mesh.cuboids)

    @property
    def box(self) -> dict[str, tuple[float, float]]:
        return self.mesh.box(self._system.coordinates)

    def locate(self, points: np.ndarray) -> np.ndarray:
        return locator(self.mesh.simplices)(points)[0]

    def near(self, points: np.ndarray) -> np.ndarray:
        spots = ellipsoids(self.layout.chart.places(points), np.full(points.shape[1], TOUCH))
        return spots.meets(*self.mesh.tree.corners())[self.mesh.cuboids]

    def walls_met(self, system: System) -> np.ndarray:
        return touching(system, self.mesh.simplices).any(axis=0)

    def spaces(self) -> Sequence[LagrangeSpace]:
        degrees = [1] if self.compares_meshes else _degrees.compared_degrees(self.degree)
        self._method(degrees[-1])  # refuses before DOLFINx allocates
        return self.kept_spaces or lagrange_spaces(self.mesh.simplices, degrees, self.problem.comm)

    def mass(self, space: LagrangeSpace) -> PETSc.Mat:
        return _assembly.mass_matrix(space)

    def generator(self, space: LagrangeSpace) -> PETSc.Mat:
        return _assembly.generator(self._system, space)

    def generator_over_time(self, space: LagrangeSpace) -> Callable[[float], PETSc.Mat]:
        lossless = _assembly.generator_over_time(self._system, space)
        adders = [outflow.adder(space) for outflow in (*self._into_absorbing, *self._outlets)]

        def at(time: float) -> PETSc.Mat:
            A = lossless(time)
            for add in adders:
                add(A, time)
            return A

        return at

    def absorbed_flow(
        self, densities: Sequence[Field], times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return _outflow.flows_through(self._system, self._into_absorbing, densities, times)

    def boundary_flow(self, densities: Sequence[Field], times: np.ndarray) -> np.ndarray:
        return _outflow.flows_through(self._system, self._outlets, densities, times)[1].sum(axis=1)

    def loads(
        self, source: Field | np.ndarray, spaces: Sequence[LagrangeSpace]
    ) -> list[np.ndarray]:
        return loads_of(source, spaces)

    def absorbing_generator(self, space: LagrangeSpace) -> AbsorbingGenerator:
        assert self.exits is not None
        sets, layer = self.exits.absorbing, _outflow.RESOLVED_LAYER
        outflows = _outflow.into_absorbing(self._system, space.simplices, sets, space.degree, layer)
        return _exits.absorbing_generator(self.generator(space), self._cut, space, outflows)

    def pins(self, space: LagrangeSpace, wells: np.ndarray) -> np.ndarray:
        return space.at_vertices(self._vertices_of(wells))

    def method(self, space: LagrangeSpace, *, many_solves: bool = False) -> Method:
        # Single precision saves on the factorisation, and costs iterations in every solve.
        chosen = self.problem.settings.solver or self.problem.settings.petsc_options
        roomy = fits(self.problem, self.cells, precise=True, tube=self._tube)
        return self._method(space.degree, precise=many_solves and not chosen and roomy)

    def hierarchy(self, wells: np.ndarray, *, many_solves: bool = False) -> DegreeHierarchy:
        spaces, vertices = self.spaces(), self._vertices_of(wells)
        self._method(spaces[-1].degree, precise=len(vertices) > 1)
        return DegreeHierarchy(
            self.problem,
            spaces,
            vertices,
            many_solves=many_solves,
            tube=self._tube,
            earlier=self.kept_factors,
            drained=self._boundary if self.drained else None,
        )

    def noise_loads(self, space: LagrangeSpace, z: Dual[Field]) -> np.ndarray:
        return _dual_weighted.noise_loads(self._system, space, z.local)

    def derivatives(
        self, space: LagrangeSpace, K: Pinned, wells: Mixture, stencils: Sequence[Stencil]
    ) -> tuple[list[Field], list[Slope]]:
        return derivatives(self.problem, space, K, wells, stencils)

    def density_errors(self, solutions: Sequence[Field], time: float = 0.0) -> np.ndarray:
        (result,) = [solution for solution in solutions if solution.degree == self.degree]
        errors = _degrees.jump_errors(self._system, result, time)
        if self.compares_meshes:
            return errors + self._coarsening_errors(result)
        return errors + _degrees.cell_errors(solutions, self.degree, self.problem.comm)

    def tails(self, density: Field) -> Tails:
        return self._boundary.tails(density, self.problem.comm)

    def tails_over_time(
        self, densities: Sequence[Field], since: float, times: np.ndarray
    ) -> tuple[Tails, np.ndarray]:
        return tails_over_time(self._system, self.mesh, densities, since, times, self.problem.comm)

    def balance(self, density: Field) -> Balance:
        vertices = self.mesh.simplices.vertices
        fed = vertices[self._vertices_of(self.attached_to)[0]] if self.drained else None
        comm, with_exits = self.problem.comm, self.exits is not None
        return balance(self._system, density, self._boundary, comm, fed, with_exits=with_exits)

    def dual_weighted_errors(self, primal: Field, dual: Field) -> np.ndarray:
        return _dual_weighted.cell_errors(self._system, self.mesh, primal, dual)

    def dual_weighted_tails(self, primal: Field, dual: Field, source: np.ndarray | float) -> Tails:
        return _dual_weighted.boundary_errors(self._boundary, primal, dual, source)

    def boundary_loads(
        self, space: LagrangeSpace, primal: Field, dual: Field, source: float
    ) -> np.ndarray:
        return _dual_weighted.boundary_loads(self._boundary, space, primal, dual, source)

    def exit_errors(self, space: LagrangeSpace, primal: Field, dual: Field) -> np.ndarray:
        return _exits.edge_errors(self._system, self._cut, space, primal, dual)

    def model_shift(
        self,
        primal: Field,
        dual: Dual[Field],
        source: Field | None = None,
        *,
        origin: np.ndarray | None = None,
        at_first_exit: float = 0.0,
    ) -> complex:
        if self.exits is None:
            return jump_terms(self._system, self.mesh, primal, dual, source)
        origin = self._system.initial if origin is None else origin
        return model_terms(self._system, self._cut, origin, primal, dual, source, at_first_exit)

    def extra_action(self, density: Field, committor: Field) -> float:
        return crossing_action(self._system, density, committor)

    def moments(self, density: Field) -> tuple[np.ndarray, np.ndarray]:
        return moments(density.cut_off())

    def density(self, solution: Field, diagnostics: Diagnostics, **facts: Any) -> Density:
        network, comm = self.problem.network, self.problem.comm
        return make_density(network, self._system, solution, diagnostics, comm, **facts)

    def finer(self, errors: Errors) -> Self | str:
        try:
            with failing_together(self.problem.comm):
                known, cost = self._known, self._cost
                step = next_layout(self.problem, self.mesh, self.degree, errors, known, cost)
        except MemoryError:
            return NO_ROOM
        if isinstance(step, str):
            return step
        count = self.refinements + 1
        finer = dataclasses.replace(self._on(step[0]), convergence=step[1], refinements=count)
        return finer._unfolded()

    def affordable(self) -> Self:
        layout = affordable_layout(self.problem, self.layout, self._cost)
        return (self if layout is self.layout else self._on(layout))._unfolded()

    def alternative(self, errors: Errors) -> Self | None:
        """A boundary that reflects can trap a flow, and one that drains can empty a slow mode.

        So whenever refining has stopped helping, the other kind is worth a try.
        """
        if not may_drain(self.problem, self.attached_to):
            return None
        stuck = errors.total > max(self._known.least_error, self.problem.tol)
        if not (stuck and len(_outflow.pressed(self._boundary))):
            return None
        return dataclasses.replace(self, drained=not self.drained, built=self._cut)

    def for_problem(self, problem: Problem) -> Self:
        # A mesh that was refused as too large is not built for the asking.
        return dataclasses.replace(self, problem=problem, built=vars(self).get("_cut", self.built))

    @contextmanager
    def reusable(self) -> Iterator[Self]:
        factors = EarlierFactors()
        roomy = fits(self.problem, _ROOM_TO_KEEP * self.cells, tube=self._tube)
        kept: dict[str, Any] = {
            "kept_spaces": self.spaces(),
            "kept_factors": factors if roomy else None,
        }
        try:
            with failing_together(self.problem.comm):
                yield dataclasses.replace(self, built=self._cut, drained=False, **kept)
        finally:
            factors.close()

    @property
    def _system(self) -> System:
        return self.problem.system

    @property
    def _tube(self) -> bool:
        return bool(self.layout.chart.period)

    def _method(self, degree: int, *, precise: bool = False) -> Method:
        return choose_method(self.problem, self.cells, degree, precise=precise, tube=self._tube)

    @property
    def _cost(self) -> MeshCost:
        return MeshCost(self.problem, self.layout.chart)

    @property
    def _known(self) -> Convergence:
        return self.convergence or Convergence(order=self.degree + 1.0)

    @functools.cached_property
    def _cut(self) -> _exits.CutMesh:
        if self.built is not None:
            return self.built
        most = most_cuboids(self.problem, self.degree, self._system.dimension)
        whole = build(self.layout, self.problem.comm, self.attached_to, most)
        return _exits.cut_mesh(whole, self.exits.conditions if self.exits else ())

    @functools.cached_property
    def _boundary(self) -> ArtificialBoundary:
        boundary = artificial_boundary(self._system, self.mesh)
        # A fast reaction may carry a run to an exit or to another well, and then not bring it back.
        returns = self.exits is None and len(self.attached_to) == 1
        return boundary if returns else dataclasses.replace(boundary, slow_noise=boundary.noise)

    @property
    def _layer(self) -> float:
        """Ripples would be caught in any layer that a passing density leaves at the boundary."""
        return 0.0 if self.passing else _outflow.RESOLVED_LAYER

    @functools.cached_property
    def _into_absorbing(self) -> list[_outflow.Outflow]:
        sets, mesh = self.exits.absorbing if self.exits else (), self.mesh.simplices
        return _outflow.into_absorbing(self._system, mesh, sets, self.degree, self._layer)

    @functools.cached_property
    def _outlets(self) -> list[_outflow.Outflow]:
        mesh = self.mesh.simplices
        return _outflow.through_boundary(self._system, mesh, self.degree, self._layer)

    def _on(self, layout: Layout) -> Self:
        return dataclasses.replace(
            self, layout=layout, built=None, kept_spaces=(), kept_factors=None
        )

    def _unfolded(self) -> Self:
        """These, or else the first elements in the next chart."""
        if not (self.others and self.mesh.folded):
            return self
        note("  the mesh folds; trying other coordinates")
        with stage("placement"):
            first = self._on(self.others[0]())
        return dataclasses.replace(first, others=self.others[1:], convergence=None).affordable()

    def _vertices_of(self, wells: np.ndarray) -> np.ndarray:
        simplices = self.mesh.simplices
        vertices = np.unique(nearest_vertices(simplices, wells)).astype(int)
        if self.exits is None:
            require_one_piece(simplices, vertices)
        return vertices

    def _coarsening_errors(self, density: Field) -> np.ndarray:
        note("  estimating the error, on a coarser mesh")
        with stopwatch():  # its stages all count as the estimate
            coarser = self._on(coarsened(self.mesh))
            if coarser.cells >= self.cells:
                return np.full(self.cells, 2 / self.cells)
            with coarser.hierarchy(self.attached_to) as hierarchy:
                (space,), options = hierarchy.spaces, self.problem.settings.petsc_options
                wells = stationary(hierarchy.factorise(space), space.cell_loads(), None, options)
            return _degrees.coarsening_errors(density, space.field(wells.unknowns).normalised())


def may_drain(problem: Problem, wells: np.ndarray) -> bool:
    """Losses would swamp rare transfers, and the walls of a given box are meant to reflect."""
    return len(wells) == 1 and not problem.settings.box and bool(problem.settings.adapt)


def require_one_piece(mesh: Simplices, wells: np.ndarray) -> None:
    """Refuse a mesh that does not join the vertices (w,) of the wells."""
    if len(wells) > 1 and np.ptp(islands(mesh)[wells]):
        raise SolverError(
            "No way was found between the wells, so their weights cannot be computed. Give a "
            "box around all of them with Settings(box=..., far_cells=True)."
        )
