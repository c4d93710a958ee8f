"""What is read in the same way from a function on a mesh, on a lattice or on their product."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from safem_fenicsx.fields._counts import CountField
from safem_fenicsx.fields._field import Field, quadrature
from safem_fenicsx.fields._layers import LayeredField

AnyField = Field | CountField | LayeredField
"""A function of continuous counts, of whole ones, or of both. Its values are (cells, nodes)."""

Kind = TypeVar("Kind", bound=AnyField)


def discrete_of(field: AnyField) -> np.ndarray:
    """(d,) which of its coordinates take whole counts only."""
    if isinstance(field, LayeredField):
        return field.discrete
    if isinstance(field, CountField):
        return np.ones(field.states.counts.shape[1], dtype=bool)
    return np.zeros(field.mesh.dimension, dtype=bool)


def as_masses(fields: Sequence[AnyField]) -> tuple[np.ndarray, np.ndarray]:
    """Points (n, d), and the masses (k, n) there that stand for k functions of one space.

    The rule is exact to twice their degree, and 2 more.
    """
    first = fields[0]
    if isinstance(first, CountField):
        return first.states.counts.astype(float), np.array([each.integrals() for each in fields])
    flat = [each.stacked if isinstance(each, LayeredField) else each for each in fields]
    assert isinstance(flat[0], Field)
    mesh = flat[0].mesh
    reference, weights = quadrature(mesh.dimension, 2 * first.degree + 2)
    volumes = np.outer(mesh.volumes, weights)
    points = mesh.points(reference).reshape(-1, mesh.dimension)
    if isinstance(first, LayeredField):
        points = first.points(np.arange(len(mesh.cells)).repeat(len(weights)), points)
    return points, np.array([(each.at(reference) * volumes).ravel() for each in flat])  # type: ignore[union-attr]


def cell_peaks(field: AnyField) -> np.ndarray:
    """(cells,) the largest absolute value at each cell's nodes; NaN where one of them is."""
    values = field.values[:, :1] if isinstance(field, CountField) else field.values
    return np.abs(values).max(axis=1)


def box_of(field: AnyField, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest counts (d,) in the chosen cells (cells,), of which there are some."""
    if isinstance(field, LayeredField):
        by_layer, box = chosen.reshape(len(field.states), -1), np.empty((2, len(field.discrete)))
        counts = field.states.counts[by_layer.any(axis=1)]
        box[:, field.discrete] = counts.min(axis=0), counts.max(axis=0)
        box[:, ~field.discrete] = box_of(field.layer(0), by_layer.any(axis=0))
        return box[0], box[1]
    if isinstance(field, CountField):
        corners = field.states.counts[chosen].astype(float)
    else:
        corners = field.mesh.vertices[field.mesh.cells[chosen].ravel()]
    return corners.min(axis=0), corners.max(axis=0)
