"""All that the march on meshes reads from a density, or makes of it, by the kind of its field.

A start has no discretisation to ask, and may be of any kind.
"""

import itertools

import numpy as np

from safem_fenicsx.discretisation import Function
from safem_fenicsx.fields import (
    AnyField,
    CountField,
    Field,
    LayeredField,
    discrete_of,
    layered_moments,
    moments,
)
from safem_fenicsx.meshing import Simplices
from safem_fenicsx.model import System
from safem_fenicsx.results import Sheet, distribution_of

_SPIKE = 1e-3  # molecules: the width of the density that stands for exact counts
_FLOOR = 1e-200  # under ripples that may all be zero, so that they can be normalised


def as_field(density: Function) -> Field:
    """The density, which must lie on a mesh."""
    assert isinstance(density, Field)
    return density


def of_any_kind(density: Function) -> AnyField:
    """The density, on a mesh, a lattice or both."""
    assert isinstance(density, AnyField)
    return density


def signed_moments(density: Function) -> tuple[np.ndarray, np.ndarray]:
    """The mean (d,) and covariance (d, d), negative values included."""
    if isinstance(density, CountField):
        return density.moments()
    if isinstance(density, LayeredField):
        return layered_moments(density)
    return moments(as_field(density))


def drawn(density: Function, count: int, random: np.random.Generator) -> np.ndarray:
    """Points (count, d), none of them from cells whose ripples would pass for probability."""
    field = of_any_kind(density)
    solid = field.integrals() > field.absolute_integrals() / 2
    if solid.any():
        field = field.with_values(field.values * solid[:, None])
    elif not field.values.any():  # all of a start is absorbed
        field = field.with_values(np.ones_like(field.values))
    return distribution_of(field).draw(count, random)


def mass_beyond_walls(system: System, density: Function) -> float:
    """The probability in cells that a network does not allow."""
    return float(density.integrals()[~system.allows(centres(density))].sum())


def centres(density: Function) -> np.ndarray:
    """(cells, d) the middle of each cell."""
    field = of_any_kind(density)
    if isinstance(field, CountField):
        return field.states.counts.astype(float)
    middles = field.mesh.vertices[field.mesh.cells].mean(axis=1)
    if isinstance(field, Field):
        return middles
    return field.points(np.arange(len(field.values)), np.tile(middles, (len(field.states), 1)))


def shape_of(density: Function) -> Field:
    """The multiple of integral 1; or, if only ripples are left, that of their size."""
    field = as_field(density)
    if not field.integrals().sum() > 0:
        field = field.with_values(np.abs(field.values) + _FLOOR)
    return field.normalised()


def spike(system: System, point: np.ndarray) -> Field:
    """A density on one tiny cell at the point, within the walls if any such cell is."""
    turns = itertools.product((1, -1), repeat=system.dimension)
    cells = [np.vstack([point, point + _SPIKE * np.diag(signs)]) for signs in turns]
    vertices = max(cells, key=lambda corners: system.allows(corners).sum())
    order = np.arange(len(vertices))
    if np.linalg.det(vertices[1:] - point) < 0:
        order[:2] = 1, 0
    return Field(Simplices(vertices, order[None]), 1, np.ones((1, len(vertices)))).normalised()


def sheets_of(field: Field | LayeredField) -> list[Sheet]:
    """The field as sheets: one for each layer, or one that fills the space."""
    counted = discrete_of(field)
    axes = np.eye(len(counted))
    if isinstance(field, Field):
        return [Sheet(np.zeros(len(counted)), axes, field)]
    origins = field.states.counts @ axes[counted]
    return [Sheet(origin, axes[:, ~counted], field.layer(s)) for s, origin in enumerate(origins)]
