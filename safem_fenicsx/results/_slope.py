"""The derivative of a density by one parameter."""

import dataclasses
from dataclasses import dataclass
from typing import Generic

import numpy as np

from safem_fenicsx.fields import AnyField, CountField, Kind, Marginals, Motion
from safem_fenicsx.results._density import Density
from safem_fenicsx.results._distribution import Distribution
from safem_fenicsx.results._kinds import distribution_of
from safem_fenicsx.results._make_density import field_of


@dataclass(frozen=True, eq=False)
class Slope(Generic[Kind]):
    """The derivative of the density by one parameter.

    Attributes:
        name: The parameter.
        value: Its value.
        field: The derivative, in the density's own space, at points that move with the mesh.
        motion: That of the mesh, if any.
        offsets: (s,) the derivative of each species' count at fixed coordinates.
        mean: (d,) that of the coordinates' mean.
        covariance: (d, d) that of their covariance.
        step: A change of the parameter over which the density is linear, to a millionth.
    """

    name: str
    value: float
    field: Kind
    motion: Motion | None
    offsets: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    step: float

    def after(self, density: Density, step: float) -> Distribution:
        """The distribution after a small step in the parameter."""
        return distribution_of(extrapolated(field_of(density), self.field, self.motion, step))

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
        return Marginals(field)(matrix, offset, points)


def extrapolated(density: Kind, slope: AnyField, motion: Motion | None, step: float) -> Kind:
    """The density after a small step in the parameter."""
    nodes = slice(1 if isinstance(density, CountField) else None)
    values = density.values[:, nodes] + step * slope.values[:, nodes]
    moved = {} if motion is None else {"mesh": motion.after(step)}
    return dataclasses.replace(density, values=values, **moved)  # type: ignore[arg-type,return-value]
