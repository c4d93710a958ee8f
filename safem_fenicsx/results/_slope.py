"""The derivative by one parameter of a density on a mesh."""

from dataclasses import dataclass

import numpy as np

from safem_fenicsx.fields import Field, Motion, marginal_at
from safem_fenicsx.results._density import Density
from safem_fenicsx.results._distribution import Distribution
from safem_fenicsx.results._make_density import field_of
from safem_fenicsx.results._mesh_distribution import MeshDistribution


@dataclass(frozen=True, eq=False)
class Slope:
    """The derivative of the density by one parameter.

    Attributes:
        name: The parameter.
        value: Its value.
        field: The derivative, at points that move with the mesh.
        motion: That of the mesh, if any.
        offsets: (s,) the derivative of each species' count at fixed coordinates.
        mean: (d,) that of the coordinates' mean.
        covariance: (d, d) that of their covariance.
        step: A change of the parameter over which the density is linear, to a millionth.
    """

    name: str
    value: float
    field: Field
    motion: Motion | None
    offsets: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    step: float

    def after(self, density: Density, step: float) -> Distribution:
        """The distribution after a small step in the parameter."""
        return MeshDistribution(extrapolated(field_of(density), self.field, self.motion, step))

    def signed_pdf(
        self,
        density: Density,
        step: float,
        matrix: np.ndarray,
        offset: np.ndarray,
        points: np.ndarray,
    ) -> np.ndarray:
        """Its ``pdf`` with nothing cut off, which would put kinks in a derivative."""
        field = extrapolated(field_of(density), self.field, self.motion, step)
        return marginal_at(field, matrix, offset, points)


def extrapolated(density: Field, slope: Field, motion: Motion | None, step: float) -> Field:
    """The density after a small step in the parameter."""
    mesh = density.mesh if motion is None else motion.after(step)
    return Field(mesh, density.degree, density.values + step * slope.values)
