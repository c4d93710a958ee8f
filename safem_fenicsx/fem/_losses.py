"""Terms that take probability off the mesh: into traps, and through artificial walls."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from safem_fenicsx._parallel import share
from safem_fenicsx.fem._space import Space
from safem_fenicsx.fields import (
    barycentric_slopes,
    basis,
    facet_quadrature,
    just_inside,
    quadrature,
)
from safem_fenicsx.meanfield import AbsorbingSet
from safem_fenicsx.meshing import Simplices, boundary_facets
from safem_fenicsx.model import System

_RESOLVED_LAYER = 8.0  # the cell Péclet number up to which a layer at a wall needs no outlet
_SINK = 12.0  # the peak rate of a sink, against the rate at which the last molecules react


@dataclass(frozen=True, eq=False)
class Loss:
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
            if len(dofs):
                local = (shapes * self.rates(time)[mine, :, None]).transpose(0, 2, 1) @ shapes
                matrix.setValuesRCV(dofs, dofs, local.reshape(len(dofs), -1), addv=True)
            matrix.assemble()

        return add

    def loads(self, degree: int) -> np.ndarray:
        """(k, nodes) the integral of κ times each basis function, at time 0."""
        return np.einsum("kq,kqn->kn", self.rates(0.0), self._shapes(degree))

    def _shapes(self, degree: int) -> np.ndarray:
        count, points, dimension = self.reference.shape
        shapes = basis(dimension, degree, self.reference.reshape(-1, dimension))
        return shapes.reshape(count, points, -1)


def losses(
    system: System,
    mesh: Simplices,
    traps: list[AbsorbingSet],
    degree: int,
    *,
    open_walls: bool = False,
) -> tuple[list[Loss], list[Loss]]:
    """The losses into the traps, and those through artificial walls.

    Where the noise across a wall vanishes, the equation takes no boundary condition: probability
    leaves with the velocity v = drift − div D. An artificial wall that the flow runs into gets the
    same outlet, because a layer against it that the mesh cannot resolve would be unstable.
    With ``open_walls`` it gets one however weak the flow, so that no ripple is caught there.
    """
    cells, facing = boundary_facets(mesh)
    dimension = mesh.dimension
    corners = mesh.vertices[mesh.cells[cells]]
    on_facet = np.arange(dimension + 1) != facing[:, None]
    normals, offsets = system.walls
    heights = np.abs(corners[on_facet].reshape(-1, dimension, dimension) @ normals.T + offsets)
    on_wall = heights.max(axis=1) < 1e-6 * np.ptp(corners, axis=1).max(axis=1)[:, None]
    absorbing = on_wall[:, [trap.walls[0] for trap in traps if trap.is_face]].any(axis=1)

    layer = 0.0 if open_walls else _RESOLVED_LAYER

    def outlets(chosen: np.ndarray) -> list[Loss]:
        return (
            [_outlet(system, mesh, cells[chosen], facing[chosen], degree, layer)]
            if chosen.any()
            else []
        )

    sinks = [_sink(system, mesh, trap, degree) for trap in traps if not trap.is_face]
    into_traps = outlets(absorbing) + [sink for sink in sinks if len(sink.cells)]
    return into_traps, outlets(~on_wall.any(axis=1))


def _outlet(
    system: System,
    mesh: Simplices,
    cells: np.ndarray,
    facing: np.ndarray,
    degree: int,
    layer: float,
) -> Loss:
    dimension = mesh.dimension
    in_facet, weights = facet_quadrature(dimension, 2 * degree + 1)
    # Just inside, so that differences of the laws stay within the walls.
    barycentric = just_inside(in_facet, facing, 1e-6)
    corners, slopes = mesh.vertices[mesh.cells[cells]], barycentric_slopes(mesh, cells)
    places = barycentric @ corners
    outward = -slopes[np.arange(len(cells)), facing]  # the normal, over the cell's height
    across = (outward @ system.jumps.T)[:, None]  # (k, 1, m) jumps, in heights
    # The derivative of a law along its own jump, from differences towards the cell's corners.
    nudged = places[:, :, None] + 1e-4 * (corners[:, None] - places[:, :, None])
    along = slopes @ system.jumps.T
    measure = dimension * np.outer(mesh.volumes[cells], weights)

    def rates(time: float) -> np.ndarray:
        here = system.propensities(places, time)
        changes = (system.propensities(nudged, time) - here[:, :, None]) / 1e-4
        velocity = (across * (here - np.einsum("kqcm,kcm->kqm", changes, along) / 2)).sum(axis=2)
        noise = (across**2 * here).sum(axis=2) / 2
        return measure * np.maximum(np.nan_to_num(velocity - layer * noise), 0.0)

    return Loss(cells, barycentric[:, :, 1:], rates)


def _sink(system: System, mesh: Simplices, trap: AbsorbingSet, degree: int) -> Loss:
    """A corner has no area to flow through, so its probability is taken from within a molecule."""
    cells = np.flatnonzero(trap.distance(mesh.vertices)[mesh.cells].min(axis=1) < 1)
    reference, weights = quadrature(mesh.dimension, 2 * degree + 4)
    places = mesh.points(reference, cells)
    bump = np.maximum(1 - trap.distance(places), 0.0) ** 3 * np.outer(mesh.volumes[cells], weights)
    beside = trap.nearest(places.reshape(-1, mesh.dimension), trap.depth + 1)

    def rates(time: float) -> np.ndarray:
        return _SINK * bump * trap.escape_rate(system, beside, time).reshape(bump.shape)

    return Loss(cells, np.broadcast_to(reference, places.shape), rates)
