"""A function of whole counts, joined by straight lines."""

import itertools
import math

import numpy as np

from safem_fenicsx.fields._counts import CountField, States
from safem_fenicsx.fields._field import Field
from safem_fenicsx.meshing import Simplices
from safem_fenicsx.sampling import require_memory

_ROOM = 8  # numbers for each corner of a simplex, with those that DOLFINx will add


def interpolant(field: CountField) -> Field:
    """The piecewise linear function on the unit cubes beside the states, which is 0 at the rest.

    It stays within the states' box, and needs at most three coordinates.
    """
    counts, dimension = field.states.counts, field.states.counts.shape[1]
    corners_each = math.factorial(dimension + 1)
    require_memory(len(counts) * corners_each, _ROOM, "Write a marginal as CSV instead")
    lower = counts.min(axis=0)
    upper = np.maximum(counts.max(axis=0) - 1, lower)
    cube = np.array(list(itertools.product((0, 1), repeat=dimension)))
    origins = States.among(np.clip(counts[:, None] - cube, lower, upper).reshape(-1, dimension))
    vertices = States.among((origins.counts[:, None] + cube).reshape(-1, dimension))
    paths = []
    for axes in itertools.permutations(range(dimension)):
        steps = np.eye(dimension, dtype=np.int64)[list(axes)]
        path = np.cumsum([0 * lower, *steps], axis=0)
        if np.linalg.det(steps) < 0:
            path[:2] = path[[1, 0]]
        paths.append([vertices.find(origins.counts + corner) for corner in path])
    cells = np.ascontiguousarray(np.moveaxis(paths, 2, 0)).reshape(-1, dimension + 1)
    return Field(Simplices(vertices.counts.astype(float), cells), 1, field(vertices.counts)[cells])
