"""The derivative of the stationary density by a parameter, on a mesh.

The weak form is linear in the propensities, so A′ is the form of their derivatives. These are
interpolated, which keeps them continuous, and so keeps the delta function that the kink of a law
such as min(X, K) puts in div D′. Where a wall moves, the mesh moves with it, and p′ is the
derivative at a point that moves with the mesh.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import dolfinx
import numpy as np

from safem_fenicsx._errors import SafemError
from safem_fenicsx._progress import stage
from safem_fenicsx.discretisation import Problem, Stencil
from safem_fenicsx.fem._assembly import compiled_for
from safem_fenicsx.fem._form_cache import bind
from safem_fenicsx.fem._forms import action_form
from safem_fenicsx.fem._space import LagrangeSpace
from safem_fenicsx.fields import Field, Motion, following_walls, moments, sliding, touching
from safem_fenicsx.linalg import Mixture, Pinned, stationary_slope
from safem_fenicsx.model import System, crossed, switches
from safem_fenicsx.results import Slope, extrapolated

# By dimension, the mean, in standard deviations, from which the drag is worth its solves.
_FAR = {1: 0.0, 2: 4.0, 3: 15.0}
# The relative changes over which differences are taken: of moments, and of what a result reads
# later, both far above rounding; and of the laws, which are smoother.
MOMENT_STEP, READING_STEP, LAW_STEP = 1e-4, 1e-6, 1e-5
_INSIDE = 1e-7  # of the mesh's extent: how far a node is moved off a wall
_KINK = 0.01  # the share by which a wall's speed may differ on the two sides of a value


def derivatives(
    problem: Problem, space: LagrangeSpace, K: Pinned, wells: Mixture, stencils: Sequence[Stencil]
) -> tuple[list[Field], list[Slope]]:
    """As ``Discretisation.derivatives``. Each costs one more solve per well. Collective."""
    density, perturbation = space.field(wells.unknowns).normalised(), _Perturbation(space, K, wells)
    at_rest, slopes = [], []
    for stencil in stencils:
        motion = _wall_motion(stencil, density, problem.tol)
        field = perturbation.derivative(stencil, motion)
        at_rest.append(motion.at_rest(density, field) if motion else field)
        if space.degree == problem.settings.degree:
            slopes.append(_slope(stencil, density, field, motion))
    return at_rest, _without_drag(problem.system, perturbation, density, slopes) if slopes else []


class _Perturbation:
    """The responses of one stationary density to changes of its operator. Collective."""

    def __init__(self, space: LagrangeSpace, K: Pinned, wells: Mixture) -> None:
        self._space, self._K, self._wells = space, K, wells
        self._integrals = space.cell_loads()
        self._jump = dolfinx.fem.Constant(space.V.mesh, np.zeros(space.simplices.dimension))
        self._rate, self._p = (dolfinx.fem.Function(space.V) for _ in range(2))
        compiled = compiled_for(action_form, space)
        self._form = bind(compiled, space.V, [self._rate, self._p], [self._jump])

    def derivative(self, stencil: Stencil, motion: Motion | None) -> Field:
        """The derivative of the density, at points that move with the mesh."""
        return self._response(self._loads(stencil, motion), motion.divergence if motion else 0.0)

    def carried(self, system: System, direction: np.ndarray) -> Field:
        """The same, when nothing changes but that the whole mesh slides in a direction (d,)."""
        vertices = self._space.simplices.vertices
        nodes, step = self._nodes(system, vertices), LAW_STEP * np.ptp(vertices @ direction)
        ahead, behind = (system.propensities(nodes + s * direction) for s in (step, -step))
        return self._response(self._action(system.jumps, (ahead - behind) / (2 * step)), 0.0)

    def _response(self, loads: np.ndarray, divergence: np.ndarray | float) -> Field:
        dilation = self._space.cell_loads(divergence)
        slope = stationary_slope(self._K, self._wells, loads, self._integrals, dilation)
        return self._space.field(slope)

    def _loads(self, stencil: Stencil, motion: Motion | None) -> np.ndarray:
        """(w, size) A′ times the part of each well."""
        mesh, jumps = self._space.simplices, stencil.system.jumps
        if motion is None:
            nodes = self._nodes(stencil.system, mesh.vertices)
            return self._action(jumps, stencil.slope(lambda system: system.propensities(nodes)))
        loads = np.zeros_like(self._wells.parts)
        for weight, step, system in zip(
            stencil.weights, stencil.steps, stencil.systems, strict=True
        ):
            if weight:
                vertices = mesh.vertices + step * motion.velocity
                rates = system.propensities(self._nodes(system, vertices))
                with _moved(self._space, vertices):
                    loads += weight * self._action(jumps, rates)
        return loads

    def _nodes(self, system: System, vertices: np.ndarray) -> np.ndarray:
        """(size, d) where the unknowns are; just inside a wall, since a law may be 0/0 on it."""
        nodes, (normals, offsets) = self._space.nodes(vertices), system.walls
        margin = _INSIDE * np.abs(normals) @ np.ptp(vertices, axis=0)
        on_wall = (nodes @ normals.T + offsets < margin).any(axis=1)
        nodes[on_wall] += _INSIDE * (vertices.mean(axis=0) - nodes[on_wall])
        return nodes

    def _action(self, jumps: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """(w, size) the weak form of propensities (size, m), applied to the part of each well."""
        if not np.isfinite(rates).all():
            raise SafemError(
                "The derivative of a rate law is not finite somewhere on the mesh. Set walls= to "
                "keep the species where the laws hold."
            )
        loads, local = np.zeros_like(self._wells.parts), self._space.local
        with stage("assembly"):
            for jump in np.unique(jumps[rates.any(axis=0)], axis=0):
                self._jump.value[:] = jump
                self._rate.x.array[:] = rates[:, (jumps == jump).all(axis=1)].sum(axis=1)[local]
                for load, part in zip(loads, self._wells.parts, strict=True):
                    self._p.x.array[:] = part[local]
                    load[local] += dolfinx.fem.assemble_vector(self._form).array
        return self._space.comm.allreduce(loads)


@contextmanager
def _moved(space: LagrangeSpace, vertices: np.ndarray) -> Iterator[None]:
    """Move the DOLFINx mesh for the block. A new mesh would number the unknowns anew."""
    geometry = space.V.mesh.geometry
    before = geometry.x.copy()
    geometry.x[:, : vertices.shape[1]] = vertices[np.asarray(geometry.input_global_indices)]
    try:
        yield
    finally:
        geometry.x[:] = before


def _wall_motion(stencil: Stencil, density: Field, tol: float) -> Motion | None:
    """The motion that keeps the density's mesh within the walls as the parameter changes.

    Raises:
        SafemError: A wall that holds probability moves one way only, or by a leap.
    """
    normals, own = stencil.system.walls

    def offsets(system: System) -> np.ndarray:
        others, values = system.walls
        innermost = np.where((normals[:, None] == others).all(axis=2), values, np.inf).min(axis=1)
        return np.where(np.isfinite(innermost), innermost, own)

    first, second = np.diff([offsets(system) for system in stencil.systems], axis=0)
    kinked = np.abs(second - first) > _KINK * np.abs(second + first) + 1e-13 * np.abs(own)
    on_kinked = touching(stencil.system, density.mesh)[:, kinked].any(axis=1)[density.mesh.cells]
    heights = np.abs(density.values[:, : on_kinked.shape[1]])
    if (heights[on_kinked] > tol / 100 * density.values.max()).any():
        raise SafemError(
            f"The density has no derivative by {stencil.name} at this value, because two species "
            "reach zero at the same state and it moves only one of them. Make their conserved "
            "totals differ, or give both in terms of one parameter."
        )
    speeds = np.where(kinked, 0.0, stencil.slope(offsets))
    return following_walls(stencil.system, density.mesh, speeds)


def _slope(stencil: Stencil, density: Field, field: Field, motion: Motion | None) -> Slope:
    offsets = stencil.slope(lambda system: system.species_offset)
    step = READING_STEP / max(_pace(field, motion), np.abs(offsets).max())
    mean, covariance = _moment_slopes(density, field, motion)
    return Slope(stencil.name, stencil.value, field, motion, offsets, mean, covariance, step)


def _pace(field: Field, motion: Motion | None) -> float:
    """The relative change of the density or of its mesh, for a unit of the parameter."""
    stretching = np.abs(motion.divergence).max() if motion else 0.0
    return max(field.absolute_integrals().sum(), stretching, 1e-100)


def _moment_slopes(density: Field, field: Field, motion: Motion | None) -> list[np.ndarray]:
    """The derivatives of the mean (d,) and the covariance (d, d)."""
    step = MOMENT_STEP / _pace(field, motion)
    more, less = (moments(extrapolated(density, field, motion, s)) for s in (step, -step))
    return [(a - b) / (2 * step) for a, b in zip(more, less, strict=True)]


def free_directions(system: System, density: Field) -> np.ndarray:
    """(k, d) those in which the mesh can slide within the walls; none if its drag is slight."""
    mesh, (mean, covariance) = density.mesh, moments(density)
    far = np.abs(mean) > _FAR[mesh.dimension] * np.sqrt(np.abs(np.diag(covariance)))
    corners = mesh.vertices[mesh.cells]
    if not far.any() or any(
        switches(law) and crossed(system, law, corners).any() for law in system.laws
    ):
        return np.empty((0, mesh.dimension))
    met = np.vstack([system.walls[0][touching(system, mesh).any(axis=0)], np.zeros(mesh.dimension)])
    return np.linalg.svd(met)[2][np.linalg.matrix_rank(met) :]


def _without_drag(
    system: System, perturbation: _Perturbation, density: Field, slopes: list[Slope]
) -> list[Slope]:
    """Take out of the moments' derivatives what comes of the density sliding over a fixed mesh.

    At a million molecules a rate shifts the density a thousand times more than it widens it. The
    slightest cut in the tails then spoils the derivative of the variance. Sliding the mesh under
    an unchanged model has the opposite effect, which one solve for each direction measures.
    """
    mesh, directions = density.mesh, free_directions(system, density)
    if not len(directions):
        return slopes
    drags = []
    for direction in directions:
        sliding_mesh = Motion(mesh, np.broadcast_to(direction, mesh.vertices.shape))
        drags.append(_moment_slopes(density, perturbation.carried(system, direction), sliding_mesh))
    of_mean, of_covariance = map(np.array, zip(*drags, strict=True))
    speeds = sliding(density, [slope.field for slope in slopes], directions)
    return [
        dataclasses.replace(
            slope,
            mean=slope.mean + speed @ of_mean,
            covariance=slope.covariance + np.tensordot(speed, of_covariance, 1),
        )
        for slope, speed in zip(slopes, speeds, strict=True)
    ]
