"""Carrying probability onto a mesh, by the projection that keeps its mass and its moments.

A load holds the integral of the probability against each basis function. A space holds all
polynomials up to its degree, so solving with the mass matrix keeps those moments.
"""

from collections.abc import Sequence

import numpy as np

from safem_fenicsx.fem._space import LagrangeSpace
from safem_fenicsx.fields import Field, basis, blocks, lagrange, quadrature
from safem_fenicsx.meshing import Simplices, locator

# By dimension, the degrees that quadrature adds for the kinks of one mesh within the cells of the
# other, as far as the points are affordable.
FOR_KINKS = {1: 24, 2: 4, 3: 0}


def loads_of(source: Field | np.ndarray, spaces: Sequence[LagrangeSpace]) -> list[np.ndarray]:
    """In each space of one mesh, the load (size,) of a field or of a unit mass at a point (d,)."""
    if not isinstance(source, Field):
        return [space.point_load(source) for space in spaces]
    mesh, degree = spaces[0].simplices, max(space.degree for space in spaces)
    loads, nodes = _field_loads(mesh, degree, source), lagrange(mesh.dimension, degree).points
    return [space.summed(loads @ basis(mesh.dimension, space.degree, nodes)) for space in spaces]


def _field_loads(mesh: Simplices, degree: int, field: Field) -> np.ndarray:
    """The load (cells, nodes) of a field on another mesh.

    Quadrature on the field's own cells keeps the moments however rough it is, but leaves ripples.
    So it is applied only to what interpolation misses.
    """
    old, dimension = field.mesh, mesh.dimension
    reference, weights = quadrature(dimension, field.degree + degree + FOR_KINKS[dimension])
    points = old.points(reference).reshape(-1, dimension)
    values, volumes = field.at(reference).ravel(), np.outer(old.volumes, weights).ravel()
    nodes = mesh.points(lagrange(dimension, degree).points)
    near = Field(mesh, degree, field(nodes.reshape(-1, dimension)).reshape(nodes.shape[:2]))
    loads = _point_loads(mesh, degree, points, (values - near(points)) * volumes)
    reference, weights = quadrature(dimension, 2 * degree)
    exact = (near.at(reference) * weights) @ basis(dimension, degree, reference)
    return loads + exact * mesh.volumes[:, None]


def _point_loads(
    mesh: Simplices, degree: int, points: np.ndarray, masses: np.ndarray
) -> np.ndarray:
    """The same of masses (n,) at points (n, d). Those off the mesh are lost."""
    loads = np.zeros((len(mesh.cells), len(lagrange(mesh.dimension, degree).points)))
    cells, reference = locator(mesh)(points)
    inside = np.flatnonzero(cells >= 0)
    for part in blocks(len(inside), loads.shape[1]):
        chosen = inside[part]
        shares = basis(mesh.dimension, degree, reference[chosen]) * masses[chosen, None]
        places = cells[chosen, None] * loads.shape[1] + np.arange(loads.shape[1])
        loads += np.bincount(places.ravel(), shares.ravel(), loads.size).reshape(loads.shape)
    return loads
