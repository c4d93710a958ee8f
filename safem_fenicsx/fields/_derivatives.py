"""Derivatives of a field by the counts."""

import itertools
import math

import basix
import numpy as np

from safem_fenicsx.fields._field import Field, lagrange


def gradient(field: Field) -> np.ndarray:
    """(cells, nodes, d) the gradient at the nodes of each cell."""
    element = lagrange(field.mesh.dimension, field.degree)
    slopes = element.tabulate(1, element.points)[1:, :, :, 0]
    local = np.stack([field.values @ slope.T for slope in slopes], axis=2)
    return local @ field.mesh.inverse_jacobians().transpose(0, 2, 1)


def along(field: Field, directions: np.ndarray, points: np.ndarray, order: int) -> np.ndarray:
    """(m, cells, q) a derivative along each direction (m, d), at reference points (q, d)."""
    mesh = field.mesh
    directions, which = np.unique(directions, axis=0, return_inverse=True)  # reactions share jumps
    steps = directions @ mesh.inverse_jacobians()  # (cells, m, d)
    table = lagrange(mesh.dimension, field.degree).tabulate(order, points)[..., 0]
    total = np.zeros((len(directions), len(steps), len(points)), dtype=field.values.dtype)
    for powers in itertools.product(range(order + 1), repeat=mesh.dimension):
        if sum(powers) == order:
            ways = math.factorial(order) / math.prod(map(math.factorial, powers))
            factors = ways * np.prod(steps**powers, axis=2).T
            total += factors[:, :, None] * (field.values @ table[basix.index(*powers)].T)
    return total[which.ravel()]
