"""A condition on whole and continuous counts, as each layer of a mesh sees it."""

import dataclasses
import functools

import numpy as np

from safem_fenicsx.fields._field import Field
from safem_fenicsx.fields._layers import LayeredField
from safem_fenicsx.fields._probability import probability
from safem_fenicsx.meshing import Level
from safem_fenicsx.model import Condition


def layered_probability(field: LayeredField, region: Condition) -> tuple[float, float]:
    """The field's integral over the region, and its uncertainty."""
    kind, regions = as_layers_see(field, region)
    parts = [
        probability(Field(field.mesh, field.degree, values), seen)
        for values, seen in zip(field.sums(kind), regions, strict=True)
    ]
    value, doubt = np.sum(parts, axis=0).tolist()
    return value, doubt


def as_layers_see(field: LayeredField, region: Condition) -> tuple[np.ndarray, list[Condition]]:
    """Which (S,) of a few conditions on the continuous counts each layer sees, and those."""
    origins = np.zeros((len(field.states), len(field.discrete)))
    origins[:, field.discrete] = field.states.counts
    marks = [np.zeros((len(origins), 1))]
    for level, axes in zip(region.levels, axes_read(field, region), strict=True):
        counted = field.discrete[axes].all()
        marks.append(np.sign(level(origins))[:, None] if counted else origins[:, axes])
    _, first, kind = np.unique(np.hstack(marks), axis=0, return_index=True, return_inverse=True)

    def seen_from(origin: np.ndarray) -> Condition:
        levels = (functools.partial(_at, level, origin, ~field.discrete) for level in region.levels)
        return dataclasses.replace(region, levels=tuple(levels), reads=None, equated=())

    return kind.ravel(), [seen_from(origin) for origin in origins[first]]


def axes_read(field: LayeredField, region: Condition) -> list[list[int]]:
    """The coordinates on which each of the region's levels may depend."""
    every = [range(len(field.discrete))] * len(region.levels)
    return [list(axes) for axes in (every if region.reads is None else region.reads)]


def _at(level: Level, origin: np.ndarray, real: np.ndarray, places: np.ndarray) -> np.ndarray:
    points = np.tile(origin, (len(places), 1))
    points[:, real] = places
    return level(points)
