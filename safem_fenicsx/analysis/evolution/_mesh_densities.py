"""All that the march on meshes reads from a density, or makes of it, by the kind of its field.

A start has no discretisation to ask, and may be of any kind.
"""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from safem_fenicsx.discretisation import Function
from safem_fenicsx.fields import (
    AnyField,
    CountField,
    Field,
    LayeredField,
    States,
    discrete_of,
    layered_moments,
    moments,
    weighted_points,
)
from safem_fenicsx.meanfield import AbsorbingSet, in_absorbing_set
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


def standing_for(field: AnyField, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points (count, d) and weights (count,) that integrate against it, the same every time."""
    if isinstance(field, Field):
        return weighted_points(field.cut_off(), count)
    return drawn(field, count, np.random.default_rng(0)), np.full(count, 1 / count)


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


def shape_of(density: Function) -> AnyField:
    """The multiple of integral 1; or, if only ripples are left, that of their size."""
    field = of_any_kind(density)
    if not field.integrals().sum() > 0:
        field = field.with_values(np.abs(field.values) + _FLOOR)
    return field.normalised()


def spike(system: System, counted: np.ndarray, point: np.ndarray) -> Field | LayeredField:
    """A density on one tiny cell at the point, within the walls if any such cell is."""
    axes = np.eye(len(point))[~counted]
    turns = itertools.product((1, -1), repeat=len(axes))
    cells = [np.vstack([point, point + _SPIKE * np.diag(signs) @ axes]) for signs in turns]
    vertices = max(cells, key=lambda corners: system.allows(corners).sum())[:, ~counted]
    order = np.arange(len(vertices))
    if np.linalg.det(vertices[1:] - vertices[0]) < 0:
        order[:2] = 1, 0
    mesh, values = Simplices(vertices, order[None]), np.ones((1, len(vertices)))
    if not counted.any():
        return Field(mesh, 1, values).normalised()
    return LayeredField(counted, States.among(point[None, counted]), mesh, 1, values).normalised()


def without_layers_in(
    sets: Sequence[AbsorbingSet], shape: AnyField, mass: float
) -> tuple[AnyField, tuple[Sheet, ...]]:
    """The shape of the layers that are in none of the sets, and the others' part of this mass."""
    if not isinstance(shape, LayeredField):
        return shape, ()
    sheets = sheets_of(shape.with_values(mass * shape.cut_off().values))
    gone = in_absorbing_set(sets, np.array([sheet.origin for sheet in sheets]))
    if gone.any() and not gone.all():
        states, values = States(shape.states.counts[~gone]), np.vstack(list(shape.by_layer[~gone]))
        shape = shape_of(dataclasses.replace(shape, states=states, values=values))
    return shape, tuple(sheet for sheet in itertools.compress(sheets, gone) if sheet.mass > 0)


def sheets_of(field: Field | LayeredField) -> list[Sheet]:
    """The field as sheets: one for each layer, or one that fills the space."""
    counted = discrete_of(field)
    axes = np.eye(len(counted))
    if isinstance(field, Field):
        return [Sheet(np.zeros(len(counted)), axes, field)]
    origins = field.states.counts @ axes[counted]
    return [Sheet(origin, axes[:, ~counted], field.layer(s)) for s, origin in enumerate(origins)]
