"""The part of a function that meets a condition, as a function of the same kind."""

import itertools

import numpy as np

from safem_fenicsx._errors import SafemError
from safem_fenicsx.fields._counts import CountField, States
from safem_fenicsx.fields._field import Field, basis, blocks, lagrange
from safem_fenicsx.fields._kinds import AnyField, Kind
from safem_fenicsx.fields._layer_conditions import as_layers_see, axes_read, layered_probability
from safem_fenicsx.fields._layers import LayeredField
from safem_fenicsx.fields._probability import halved, sides_of
from safem_fenicsx.meshing import Level, Simplices, cut_along
from safem_fenicsx.model import Condition

_SETTLED = 1e-5  # of the part's integral: what flat pieces may miss of a curved boundary
_HALVED_VALUES = 2e6  # cells are halved only up to so many nodal values, which takes about a second
_MOST_VALUES = 5e7  # that cuts may add: more would take gigabytes
_HALVINGS = 20  # cells are then a millionth of what they were


def restricted(field: Kind, region: Condition) -> tuple[Kind | None, float]:
    """The part within a region, or None if that is empty; and the integral that it misplaces.

    The function must not be negative. Its cells are cut along the boundary, so nothing is
    misplaced unless that is curved.
    """
    part: AnyField | None
    if isinstance(field, CountField):
        inside = field.states.within(region)
        part, missed = CountField(States(field.states.counts[inside]), field.values[inside]), 0.0
    elif isinstance(field, LayeredField):
        part, missed = _restricted_layers(field, region)
    else:
        assert isinstance(field, Field)
        none, one = np.zeros(field.mesh.dimension, dtype=bool), States(np.empty((1, 0), dtype=int))
        layer = LayeredField(none, one, field.mesh, field.degree, field.values)
        part, missed = _restricted_layers(layer, region)
        part = part and part.layer(0)
    return part if part and part.integrals().sum() > 0 else None, missed  # type: ignore[return-value]


def _restricted_layers(field: LayeredField, region: Condition) -> tuple[LayeredField | None, float]:
    kind, regions = as_layers_see(field, region)
    wanted, doubt = (0.0, 0.0) if region.flat else layered_probability(field, region)
    surfaces = [
        seen.levels[k]
        for k, axes in enumerate(axes_read(field, region))
        if not field.discrete[axes].all()
        for seen in (regions if field.discrete[axes].any() else regions[:1])
    ]
    mesh, parents = field.mesh, np.arange(len(field.mesh.cells))
    for halvings in itertools.count():
        touched, layers = _touched(mesh, regions)
        if not touched.any():
            return None, wanted
        mesh, parents = mesh.select(touched), parents[touched]
        values_each = np.count_nonzero(layers[kind]) * field.values.shape[1]
        pieces, origin = _pieces(mesh, surfaces, len(parents) + _MOST_VALUES / values_each)
        centres = pieces.vertices[pieces.cells].mean(axis=1)
        inside = np.array([seen.contains(centres) for seen in regions])[kind]
        part = _on_pieces(field, pieces, parents[origin], inside) if inside.any() else None
        if region.flat:
            return part, 0.0
        missed = abs((0.0 if part is None else part.integrals().sum()) - wanted)
        too_many = len(parents) * 2**mesh.dimension * values_each > _HALVED_VALUES
        if missed <= _SETTLED * wanted or too_many or halvings == _HALVINGS:
            break
        mesh, parents = _conforming(halved(mesh)), np.repeat(parents, 2**mesh.dimension)
    return part, float(missed + doubt)


def _touched(mesh: Simplices, regions: list[Condition]) -> tuple[np.ndarray, np.ndarray]:
    """The cells (c,) that any of the regions may reach into, and the regions that reach any."""
    found = ((region, *sides_of(mesh, region)) for region in regions)
    reached = np.array([near | region.holds(sides) for region, sides, near in found])
    return reached.any(axis=0), reached.any(axis=1)


def _pieces(mesh: Simplices, surfaces: list[Level], most: float) -> tuple[Simplices, np.ndarray]:
    parents = np.arange(len(mesh.cells))
    for surface in surfaces:
        mesh, origin, _ = cut_along(mesh, [surface])
        parents = parents[origin]
        if len(parents) > most:
            raise SafemError(
                "The condition's boundary lies elsewhere in each discrete state, and following "
                "them all would fill the memory. Fix those species with == too, or pick from "
                "sample() instead."
            )
    return mesh, parents


def _on_pieces(
    field: LayeredField, pieces: Simplices, parents: np.ndarray, inside: np.ndarray
) -> LayeredField:
    """The same polynomials on parts of their cells, and zero unless ``inside`` (S, pieces)."""
    layers, kept = np.flatnonzero(inside.any(axis=1)), inside.any(axis=0)
    pieces, parents, inside = pieces.select(kept), parents[kept], inside[layers][:, kept]
    mesh, nodes = field.mesh, lagrange(field.mesh.dimension, field.degree).points
    values = np.empty((len(layers), len(parents), len(nodes)))
    for part in blocks(len(parents), len(nodes) * max(len(nodes), len(layers))):
        origins = mesh.vertices[mesh.cells[parents[part], :1]]
        reference = (pieces.points(nodes, part) - origins) @ mesh.inverse_jacobians(parents[part])
        shapes = basis(mesh.dimension, field.degree, reference.reshape(-1, mesh.dimension))
        old = field.by_layer[np.ix_(layers, parents[part])].transpose(1, 2, 0)
        values[:, part] = (shapes.reshape(-1, len(nodes), len(nodes)) @ old).transpose(2, 0, 1)
    values = (values * inside[..., None]).reshape(-1, len(nodes))
    states = States(field.states.counts[layers])
    return LayeredField(field.discrete, states, pieces, field.degree, values)


def _conforming(mesh: Simplices) -> Simplices:
    """The same cells, positively oriented, and sharing the vertices that coincide."""
    vertices, numbers = np.unique(mesh.vertices, axis=0, return_inverse=True)
    cells, flipped = numbers.ravel()[mesh.cells], mesh.volumes < 0
    cells[flipped, :2] = cells[flipped, 1::-1]
    return Simplices(vertices, cells)
