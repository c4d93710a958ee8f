"""The derivative of the stationary density by a parameter, from differences of A on fixed cells."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
from petsc4py import PETSc

from safem_fenicsx._errors import NotCountableError
from safem_fenicsx.discretisation import Stencil
from safem_fenicsx.fem._derivative import LAW_STEP, MOMENT_STEP, READING_STEP, free_directions
from safem_fenicsx.fem.hybrid._layers import Layers
from safem_fenicsx.fem.hybrid._moves import Moves
from safem_fenicsx.fem.hybrid._space import LayeredSpace
from safem_fenicsx.fields import LayeredField, layered_moments, sliding
from safem_fenicsx.linalg import Mixture, Pinned, destroy, stationary_slope
from safem_fenicsx.meshing import Simplices
from safem_fenicsx.model import System
from safem_fenicsx.results import Slope, extrapolated


class Derivatives:
    """Those of one stationary density. Collective.

    Args:
        layers: The cells, with the network at the parameters' own values.
        space: The density's.
        K: The matrix that gave it.
        wells: The density.
        generator: Assembles A on other layers of the same shape.
    """

    def __init__(
        self,
        layers: Layers,
        space: LayeredSpace,
        K: Pinned,
        wells: Mixture,
        generator: Callable[[Layers], PETSc.Mat],
    ) -> None:
        self._layers, self._space, self._K, self._wells = layers, space, K, wells
        self._generator, self._density = generator, space.field(wells.unknowns).normalised()
        self._own = generator(layers)

    def field(self, stencil: Stencil) -> LayeredField:
        """The derivative by a parameter."""
        self._require_fixed_walls(stencil)
        counted, pairs = (
            self._layers.moves.counted,
            zip(stencil.weights, stencil.systems, strict=True),
        )
        return self._response(
            [
                (weight, dataclasses.replace(self._layers, moves=Moves.of(system, counted)))
                for weight, system in pairs
                if system is not stencil.system
            ]
        )

    def slopes(self, stencils: Sequence[Stencil], fields: Sequence[LayeredField]) -> list[Slope]:
        """The same as results hold them. As on one mesh, the moments' are freed of its drag."""
        layers, real, mesh = self._layers, ~self._layers.moves.counted, self._layers.mesh
        found = [self._moment_slopes(field) for field in fields]
        marginal = self._density.summed()
        directions = (
            marginal.mesh.vertices[:0]
            if layers.stepped
            else free_directions(layers.system_in(0), marginal)
        )
        if len(directions):
            speeds = sliding(self._density.stacked, [field.stacked for field in fields], directions)
            for direction, along in zip(directions, speeds.T, strict=True):
                step = LAW_STEP * np.ptp(mesh.vertices @ direction)
                slid = [Simplices(mesh.vertices + s * direction, mesh.cells) for s in (step, -step)]
                others = [dataclasses.replace(layers, mesh=each) for each in slid]
                drag = self._moment_slopes(
                    self._response(list(zip((0.5 / step, -0.5 / step), others, strict=True)))
                )
                drag[0][real] += direction
                found = [
                    [a + speed * b for a, b in zip(own, drag, strict=True)]
                    for own, speed in zip(found, along, strict=True)
                ]
        slopes = []
        for stencil, field, (mean, covariance) in zip(stencils, fields, found, strict=True):
            offsets = stencil.slope(lambda system: system.species_offset)
            step = READING_STEP / max(_pace(field), np.abs(offsets).max())
            slopes.append(
                Slope(stencil.name, stencil.value, field, None, offsets, mean, covariance, step)
            )
        return slopes

    def _response(self, others: Sequence[tuple[float, Layers]]) -> LayeredField:
        """To the change of A that is a weighted sum of the differences from its own."""
        space, parts = self._space, self._wells.parts
        loads = np.zeros_like(parts)
        for weight, layers in others:
            change = self._generator(layers)
            change.axpy(-1.0, self._own)
            loads += weight * np.array([space.product(change, part) for part in parts])
            destroy(change)
        integrals = space.cell_loads()
        return space.field(stationary_slope(self._K, self._wells, loads, integrals, 0 * integrals))

    def _moment_slopes(self, field: LayeredField) -> list[np.ndarray]:
        step = MOMENT_STEP / _pace(field)
        more, less = (
            layered_moments(extrapolated(self._density, field, None, s)) for s in (step, -step)
        )
        return [(a - b) / (2 * step) for a, b in zip(more, less, strict=True)]

    def _require_fixed_walls(self, stencil: Stencil) -> None:
        def met(system: System) -> np.ndarray:
            return np.column_stack(system.walls)[self._layers.walls_met(system)]

        if not all(np.array_equal(met(other), met(stencil.system)) for other in stencil.systems):
            raise NotCountableError(
                f"{stencil.name} moves a wall that the density reaches, as a conserved total does, "
                "and with counted species there is no derivative by it. Compare solves at whole "
                "values with sweep, or use discrete=[]."
            )


def _pace(field: LayeredField) -> float:
    return max(field.absolute_integrals().sum(), 1e-100)
