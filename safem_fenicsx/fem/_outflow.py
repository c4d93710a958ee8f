"""The terms that take probability off the mesh: into absorbing states, and through its boundary.

Where the noise across a wall vanishes, the equation takes no boundary condition, and probability
leaves with the velocity v. An artificial boundary that the flow runs into may get the same outlet.
Reflecting, it would hold a layer too thin for the mesh. Along a fast flow, such as the spike of an
oscillator, every outer corner of the mesh's staircase would be a well that the model does not have.
"""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from safem_fenicsx._parallel import share
from safem_fenicsx.discretisation import Space
from safem_fenicsx.fem._space import LagrangeSpace
from safem_fenicsx.fem.estimates._truncation import ArtificialBoundary
from safem_fenicsx.fields import (
    Facets,
    Field,
    LayeredField,
    barycentric_slopes,
    basis,
    facet_quadrature,
    just_inside,
    quadrature,
)
from safem_fenicsx.meanfield import AbsorbingSet
from safem_fenicsx.meshing import Simplices, boundary_facets
from safem_fenicsx.model import System

# The cell Péclet numbers up to which an artificial boundary still reflects. Over time the limit is
# what the elements resolve. In the long run a layer traps probability far sooner than that.
RESOLVED_LAYER, _HARMLESS_LAYER = 8.0, 2.0
_SINK = 12.0  # the peak rate of a sink, against the rate at which the last molecules react
_OFF_THE_FACET = 1e-6  # of a cell's height; on a wall itself a law may be cut to zero


@dataclass(frozen=True, eq=False)
class Outflow:
    """The form ∫ κ p φ over k cells, or over a facet of each.

    Attributes:
        cells: (k,).
        reference: (k, q, d) the quadrature points in each cell.
        rates: Gives (k, q) κ times the quadrature weights, at a time.
    """

    cells: np.ndarray
    reference: np.ndarray
    rates: Callable[[float], np.ndarray]

    def adder(self, space: Space) -> Callable[[PETSc.Mat, float], None]:
        """A function that adds the form at a time to a matrix of this space. Collective."""
        mine = share(space.comm, len(self.cells))
        shapes, dofs = self._shapes(space.degree)[mine], space.dofs[self.cells[mine]]

        def add(matrix: PETSc.Mat, time: float) -> None:
            if len(dofs) and (rates := self.rates(time)[mine]).any():
                local = (shapes * rates[:, :, None]).transpose(0, 2, 1) @ shapes
                matrix.setValuesRCV(dofs, dofs, local.reshape(len(dofs), -1), addv=True)
            matrix.assemble()

        return add

    def loads(self, space: LagrangeSpace) -> np.ndarray:
        """(size,) the rate at which each unknown loses probability, at time 0."""
        loads = np.einsum("kq,kqn->kn", self.rates(0.0), self._shapes(space.degree))
        return space.summed(loads, self.cells)

    def flows(self, densities: Sequence[Field | LayeredField], times: np.ndarray) -> np.ndarray:
        """(times, k, q) the probability that leaves through each point per unit time."""
        shapes = self._shapes(densities[0].degree)
        rates = {time: self.rates(time) for time in set(times)}
        values = (np.einsum("kqn,kn->kq", shapes, p.values[self.cells]) for p in densities)
        return np.array([at * rates[time] for at, time in zip(values, times, strict=True)])

    def part(self, chosen: np.ndarray) -> "Outflow":
        """The form over some of its cells."""
        rates = self.rates
        return dataclasses.replace(
            self,
            cells=self.cells[chosen],
            reference=self.reference[chosen],
            rates=lambda time: rates(time)[chosen],
        )

    def _shapes(self, degree: int) -> np.ndarray:
        count, points, dimension = self.reference.shape
        shapes = basis(dimension, degree, self.reference.reshape(-1, dimension))
        return shapes.reshape(count, points, -1)


def into_absorbing(
    system: System, mesh: Simplices, sets: Sequence[AbsorbingSet], degree: int, layer: float
) -> list[Outflow]:
    """The outflow into the model's absorbing states, where the Péclet number is above ``layer``."""
    (cells, facing), on_wall = _facets_by_wall(system, mesh)
    chosen = on_wall[:, [one.walls[0] for one in sets if one.is_face]].any(axis=1)
    sinks = [_sink(system, mesh, one, degree) for one in sets if not one.is_face]
    outlets = _outlets(system, mesh, (cells[chosen], facing[chosen]), degree, layer)
    return outlets + [sink for sink in sinks if len(sink.cells)]


def through_boundary(system: System, mesh: Simplices, degree: int, layer: float) -> list[Outflow]:
    """The same through the whole artificial boundary."""
    (cells, facing), on_wall = _facets_by_wall(system, mesh)
    chosen = ~on_wall.any(axis=1)
    return _outlets(system, mesh, (cells[chosen], facing[chosen]), degree, layer)


def flows_through(
    system: System, outflows: Sequence[Outflow], densities: Sequence[Field], times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Points (n, d), and the probability (times, n) that leaves through each per unit time."""
    mesh = densities[0].mesh
    times = times if system.depends_on_time else np.zeros(len(times))  # so the rates are found once
    points, flows = [np.empty((0, mesh.dimension))], [np.empty((len(times), 0))]
    for outflow in outflows:
        points.append(positions_of(mesh, outflow))
        flows.append(outflow.flows(densities, times).reshape(len(times), -1))
    return np.vstack(points), np.hstack(flows)


def positions_of(mesh: Simplices, outflow: Outflow) -> np.ndarray:
    """(k × q, d) where the points of an outflow lie."""
    corners = mesh.vertices[mesh.cells[outflow.cells]]
    places = corners[:, :1] + outflow.reference @ (corners[:, 1:] - corners[:, :1])
    return places.reshape(-1, mesh.dimension)


def pressed(boundary: ArtificialBoundary) -> np.ndarray:
    """The indices of the facets against which a stationary density would pile up."""
    return np.flatnonzero(-boundary.pull * boundary.sides > _HARMLESS_LAYER * boundary.noise)


def through_pressed(
    system: System, mesh: Simplices, boundary: ArtificialBoundary, degree: int
) -> list[Outflow]:
    """The outflow through those."""
    chosen = pressed(boundary)
    facets = boundary.cells[chosen], boundary.facing[chosen]
    return _outlets(system, mesh, facets, degree, _HARMLESS_LAYER)


def _facets_by_wall(system: System, mesh: Simplices) -> tuple[Facets, np.ndarray]:
    """The facets of the mesh's boundary, and (f, w) which lie on which of ``System.walls``."""
    cells, facing = boundary_facets(mesh)
    dimension, (normals, offsets) = mesh.dimension, system.walls
    corners = mesh.vertices[mesh.cells[cells]]
    facets = corners[np.arange(dimension + 1) != facing[:, None]].reshape(-1, dimension, dimension)
    heights = np.abs(facets @ normals.T + offsets).max(axis=1)
    return (cells, facing), heights < _OFF_THE_FACET * np.ptp(corners, axis=1).max(axis=1)[:, None]


def _outlets(
    system: System, mesh: Simplices, facets: Facets, degree: int, layer: float
) -> list[Outflow]:
    """κ is the outward part of v, less the speed whose layer is still held. Empty, if no facet."""
    cells, facing = facets
    if not len(cells):
        return []
    in_facet, weights = facet_quadrature(mesh.dimension, 2 * degree + 1)
    barycentric = just_inside(in_facet, facing, _OFF_THE_FACET)
    places = barycentric @ mesh.vertices[mesh.cells[cells]]
    outward = -barycentric_slopes(mesh, cells)[np.arange(len(cells)), facing]
    across = (outward @ system.jumps.T)[:, :, None]  # (k, m, 1) the jumps, in heights of the cell
    # The outward velocity, less ``layer`` times the noise.
    of_rates, of_slopes = across - layer * across**2 / 2, -across / 2
    measure = mesh.dimension * np.outer(mesh.volumes[cells], weights)

    def rates(time: float) -> np.ndarray:
        here, slopes = system.rates_and_slopes(places, time)
        excess = (here @ of_rates + slopes @ of_slopes)[:, :, 0]
        excess -= (outward @ system.frame_velocity(time))[:, None]
        return measure * np.fmax(excess, 0.0)  # nothing leaves where a law has no value

    return [Outflow(cells, barycentric[:, :, 1:], rates)]


def _sink(system: System, mesh: Simplices, corner: AbsorbingSet, degree: int) -> Outflow:
    """A corner has no area to flow through, so its probability is taken from within a molecule."""
    cells = np.flatnonzero(corner.distance(mesh.vertices)[mesh.cells].min(axis=1) < 1)
    reference, weights = quadrature(mesh.dimension, 2 * degree + 4)
    places = mesh.points(reference, cells)
    bump = np.maximum(1 - corner.distance(places), 0.0) ** 3
    bump *= np.outer(mesh.volumes[cells], weights)
    beside = corner.nearest(places.reshape(-1, mesh.dimension), corner.depth + 1)

    def rates(time: float) -> np.ndarray:
        return _SINK * bump * corner.escape_rate(system, beside, time).reshape(bump.shape)

    return Outflow(cells, np.broadcast_to(reference, places.shape), rates)
