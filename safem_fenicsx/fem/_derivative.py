"""The derivative of the stationary density by a parameter: A p′ = −A′ p, with ∫ p′ = 0.

The weak form is linear in the propensities, so A′ is the form of their derivatives. These are
interpolated, which keeps them continuous, and so keeps the delta function that the kink of a law
such as min(X, K) puts in div D′. Where a wall moves, the mesh moves with it, and p′ is the
derivative at a point that moves with the mesh.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import dolfinx
import numpy as np
import ufl

from safem_fenicsx._errors import SafemError
from safem_fenicsx._progress import stage
from safem_fenicsx.fem._coefficients import Propensities
from safem_fenicsx.fem._form_cache import compile_form
from safem_fenicsx.fem._forms import weak_form
from safem_fenicsx.fem._space import Space
from safem_fenicsx.fields import Field, Motion, lagrange
from safem_fenicsx.linalg._mixture import UNDERFLOW, Mixture
from safem_fenicsx.linalg._pinned import Pinned
from safem_fenicsx.meshing import Simplices
from safem_fenicsx.model import System


@dataclass(frozen=True, eq=False)
class Stencil:
    """Three systems, evenly spaced in one parameter, whose differences give derivatives by it.

    Attributes:
        system: The one at the parameter's own value.
        systems: All three, that one among them.
        steps: (3,) how far the parameter is from its own value in each.
    """

    system: System
    systems: tuple[System, ...]
    steps: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        """(3,) the weights of the difference formula, which is of second order."""
        step = self.steps[1] - self.steps[0]
        return np.array([-0.5, 0.0, 0.5] if self.steps[0] else [-1.5, 2.0, -0.5]) / step

    def slope(self, quantity: Callable[[System], np.ndarray]) -> np.ndarray:
        """The derivative of a quantity; exactly zero wherever it does not change."""
        own = quantity(self.system)
        pairs = zip(self.weights, self.systems, strict=True)
        changes = (w * (quantity(other) - own) for w, other in pairs if other is not self.system)
        return sum(changes, np.zeros_like(own))


class Perturbation:
    """Derivatives of one stationary density, each for one more solve per well. Collective."""

    def __init__(self, space: Space, K: Pinned, density: Field, wells: Mixture | None) -> None:
        self._space, self._K = space, K
        self._wells = wells or Mixture(space.unknowns(density)[None], np.ones(1), np.ones((1, 1)))
        self._integrals = space.cell_loads()
        with stage("form"):
            dimension = space.simplices.dimension
            self._jump = dolfinx.fem.Constant(space.V.mesh, np.zeros(dimension))
            self._rate, self._p = (dolfinx.fem.Function(space.V) for _ in range(2))
            jumps = np.empty((1, dimension), dtype=object)
            for axis in range(dimension):
                jumps[0, axis] = self._jump[axis]
            rates = Propensities([self._rate], None, lambda system, time: None)
            form = weak_form(jumps, rates, self._p, ufl.TestFunction(space.V))
            self._form = compile_form(form, space.comm)

    def derivative(self, nudge: Stencil, motion: Motion | None = None) -> Field:
        """The derivative of the density, at points that move with the mesh."""
        return self._response(self._loads(nudge, motion), motion.divergence if motion else 0.0)

    def carried(self, system: System, direction: np.ndarray) -> Field:
        """The same, when nothing changes but that the whole mesh slides in a direction (d,)."""
        vertices = self._space.simplices.vertices
        nodes, step = self._nodes(system, vertices), 1e-5 * np.ptp(vertices @ direction)
        ahead, behind = (system.propensities(nodes + s * direction) for s in (step, -step))
        return self._response(self._action(system.jumps, (ahead - behind) / (2 * step)), 0.0)

    def _response(self, loads: np.ndarray, divergence: np.ndarray | float) -> Field:
        """Solve for the change of each well's part, and weigh the parts anew."""
        space, K, wells = self._space, self._K, self._wells
        slopes = np.array([K.solve(-load) for load in loads])
        masses = slopes @ self._integrals + wells.parts @ space.cell_loads(divergence)
        growth = _odds(wells, slopes[:, K.pins] * K.strengths) + masses / wells.masses
        shares = wells.shares()
        factors = growth - shares @ growth - masses / wells.masses
        return space.field(
            shares / np.abs(wells.masses) @ (slopes + factors[:, None] * wells.parts)
        )

    def _loads(self, nudge: Stencil, motion: Motion | None) -> np.ndarray:
        """(w, size) A′ times the part of each well."""
        mesh, jumps = self._space.simplices, nudge.system.jumps
        if motion is None:
            nodes = self._nodes(nudge.system, mesh.vertices)
            return self._action(jumps, nudge.slope(lambda system: system.propensities(nodes)))
        loads = np.zeros_like(self._wells.parts)
        for weight, step, system in zip(nudge.weights, nudge.steps, nudge.systems, strict=True):
            if weight:
                vertices = mesh.vertices + step * motion.velocity
                rates = system.propensities(self._nodes(system, vertices))
                with _moved(self._space, vertices):
                    loads += weight * self._action(jumps, rates)
        return loads

    def _nodes(self, system: System, vertices: np.ndarray) -> np.ndarray:
        """(size, d) where the unknowns are; just inside a wall, since a law may be 0/0 on it."""
        space, mesh = self._space, self._space.simplices
        reference = lagrange(mesh.dimension, space.degree).points
        nodes = np.empty((space.size, mesh.dimension))
        nodes[space.dofs] = Simplices(vertices, mesh.cells).points(reference)
        normals, offsets = system.walls
        margin = 1e-7 * np.abs(normals) @ np.ptp(vertices, axis=0)
        on_wall = (nodes @ normals.T + offsets < margin).any(axis=1)
        nodes[on_wall] += 1e-7 * (vertices.mean(axis=0) - nodes[on_wall])
        return nodes

    def _action(self, jumps: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """(w, size) the weak form of propensities (size, m), applied to the part of each well."""
        if not np.isfinite(rates).all():
            raise SafemError(
                "The derivative of a rate law is not finite somewhere on the mesh. Set walls= to "
                "keep the species where the laws hold."
            )
        space, loads = self._space, np.zeros_like(self._wells.parts)
        local = np.append(np.arange(space.size)[space.owned], space.V.dofmap.index_map.ghosts)
        with stage("assembly"):
            for jump in np.unique(jumps[rates.any(axis=0)], axis=0):
                self._jump.value[:] = jump
                self._rate.x.array[:] = rates[local][:, (jumps == jump).all(axis=1)].sum(axis=1)
                for load, part in zip(loads, self._wells.parts, strict=True):
                    self._p.x.array[:] = part[local]
                    load[local] += dolfinx.fem.assemble_vector(self._form).array
        return space.comm.allreduce(loads)


def _odds(wells: Mixture, slopes: np.ndarray) -> np.ndarray:
    """(w,) the derivative of the logarithm of each share, from those (w, w) of the transfers.

    Like the transfers themselves, their derivatives are accurate however small they are.
    """
    known = np.abs(wells.transfers) > UNDERFLOW
    rates = np.where(known, slopes, 0.0) / np.where(known, wells.transfers, 1.0)
    step = 1e-4 / max(np.abs(rates).max(), 1e-300)
    more, less = (wells.shares(np.exp(sign * step * rates)) for sign in (1, -1))
    return np.log(more / less) / (2 * step)


@contextmanager
def _moved(space: Space, vertices: np.ndarray) -> Iterator[None]:
    geometry = space.V.mesh.geometry
    before = geometry.x.copy()
    geometry.x[:, : vertices.shape[1]] = vertices[np.asarray(geometry.input_global_indices)]
    try:
        yield
    finally:
        geometry.x[:] = before
