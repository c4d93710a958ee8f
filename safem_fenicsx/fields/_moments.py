"""Integrals of a density over its whole mesh, and points that stand for it."""

import numpy as np

from safem_fenicsx.fields._counts import CountField
from safem_fenicsx.fields._field import Field, basis, blocks, quadrature
from safem_fenicsx.fields._kinds import AnyField
from safem_fenicsx.fields._layers import LayeredField


def moments(field: Field) -> tuple[np.ndarray, np.ndarray]:
    """The exact mean (d,) and covariance (d, d) of the field, scaled to integral 1."""
    mesh, dimension = field.mesh, field.mesh.dimension
    points, weights = quadrature(dimension, field.degree + 2)
    barycentric = np.column_stack([1 - points.sum(axis=1), points])
    shapes = weights[:, None] * basis(dimension, field.degree, points)
    shares = (field.values @ (shapes.T @ barycentric)) * mesh.volumes[:, None]
    at_vertices = np.bincount(mesh.cells.ravel(), shares.ravel(), len(mesh.vertices))
    mass = at_vertices.sum()
    mean = at_vertices @ mesh.vertices / mass

    # About the mean, since counts may be ten thousand times the width.
    centred = mesh.vertices - mean
    products = np.einsum("qn,qa,qb->nab", shapes, barycentric, barycentric)
    covariance = np.zeros((dimension, dimension))
    for part in blocks(len(mesh.cells), 64):
        corners = centred[mesh.cells[part]]
        pairs = np.tensordot(field.values[part], products, 1) * mesh.volumes[part, None, None]
        covariance += corners.reshape(-1, dimension).T @ (pairs @ corners).reshape(-1, dimension)
    return mean, (covariance + covariance.T) / (2 * mass)


def layered_moments(field: LayeredField) -> tuple[np.ndarray, np.ndarray]:
    """The same of all the coordinates of a layered field."""
    whole, real, counted = field.discrete, ~field.discrete, field.counted()
    mean, covariance = np.empty(len(whole)), np.empty((len(whole),) * 2)
    mean[whole], covariance[np.ix_(whole, whole)] = counted.moments()
    mean[real], covariance[np.ix_(real, real)] = moments(field.summed())
    mesh = field.mesh
    points, weights = quadrature(mesh.dimension, field.degree + 1)
    shapes = weights[:, None] * basis(mesh.dimension, field.degree, points)
    levers = shapes.T @ (mesh.points(points) - mean[real]) * mesh.volumes[:, None, None]
    pulls = np.tensordot(field.by_layer, levers, 2) / counted.integrals().sum()
    across = (field.states.counts - mean[whole]).T @ pulls
    covariance[np.ix_(whole, real)], covariance[np.ix_(real, whole)] = across, across.T
    return mean, covariance


def negative_mass(field: AnyField) -> float:
    """The negative part's integral, in cells with a negative node, relative to the field's."""
    if isinstance(field, CountField):
        return float(np.maximum(-field.integrals(), 0.0).sum() / field.integrals().sum())
    field = field.stacked if isinstance(field, LayeredField) else field
    points, weights = quadrature(field.mesh.dimension, field.degree + 2)
    total = 0.0
    for part in blocks(len(field.values), 8 * len(weights)):
        cells = part.start + np.flatnonzero((field.values[part] < 0).any(axis=1))
        total -= np.minimum(field.at(points, cells), 0.0) @ weights @ field.mesh.volumes[cells]
    return float(total / field.integrals().sum())


def l2_norm(field: Field) -> float:
    """The square root of the integral of the field's square."""
    points, weights = quadrature(field.mesh.dimension, 2 * field.degree)
    parts = blocks(len(field.values), len(weights))
    squares = (field.at(points, part) ** 2 @ weights @ field.mesh.volumes[part] for part in parts)
    return float(np.sqrt(sum(squares)))


def weighted_points(field: Field, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points (count, d) and weights (count,) that integrate against the density, roughly.

    Cells are picked at equal steps of probability, and the result is the same every time.
    """
    mesh = field.mesh
    masses = np.maximum(field.integrals(), 0.0)
    cumulative = np.cumsum(masses)
    cells = np.searchsorted(cumulative, (np.arange(count) + 0.5) / count * cumulative[-1])
    # Multiples of these irrational numbers fill a cube evenly; sorting folds it onto a simplex.
    steps = np.array([0.6180339887498949, 0.4142135623730951, 0.7320508075688772])
    cube = np.sort(np.outer(np.arange(count) + 0.5, steps[: mesh.dimension]) % 1, axis=1)
    reference = np.diff(cube, axis=1, prepend=0.0)
    values = np.maximum(field.in_cells(cells, reference), 0.0)
    weights = values * mesh.volumes[cells] / masses[cells]
    return positions(field, cells, reference), weights / weights.sum()


def positions(field: Field, cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Points (n, d), each in its own cell (n,) at its own reference point (n, d)."""
    corners = field.mesh.vertices[field.mesh.cells[cells]]
    return corners[:, 0] + np.einsum("ne,ned->nd", reference, corners[:, 1:] - corners[:, :1])
