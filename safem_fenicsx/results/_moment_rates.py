"""How fast the moments of a density change: by the reactions, and by reflection at walls."""

import numpy as np

from safem_fenicsx.fem._facets import facet_normals, facet_quadrature, just_inside
from safem_fenicsx.fem._field import Field, blocks, quadrature
from safem_fenicsx.fem._motion import touching
from safem_fenicsx.meshing._simplices import boundary_facets
from safem_fenicsx.model._system import System
from safem_fenicsx.results._moments import positions, weighted_points
from safem_fenicsx.results._polynomials import Polynomials, Projection, project, rates_by_jump

POINTS = 2048  # that stand for a density

Facets = tuple[np.ndarray, np.ndarray]
"""The cell (f,) that each facet bounds, and the local vertex (f,) that it faces."""


def reaction_rates(system: System, field: Field, polynomials: Polynomials) -> np.ndarray:
    """(n,) the integral of the field times L f, where L is the Fokker-Planck generator."""
    mesh = field.mesh
    reference, weights = quadrature(mesh.dimension, field.degree + polynomials.degree + 2)
    total = np.zeros(len(polynomials.along(np.zeros(mesh.dimension))))
    for part in blocks(len(mesh.cells), len(weights) * len(total)):
        points = mesh.points(reference, part).reshape(-1, mesh.dimension)
        masses = (field.at(reference, part) * np.outer(mesh.volumes[part], weights)).ravel()
        jumps, rates = rates_by_jump(system, points)
        for jump, sums in zip(jumps, (rates.T * masses) @ polynomials(points), strict=True):
            total += sums @ polynomials.diffusion(jump)
    return total


def model_walls(system: System, field: Field) -> Facets:
    """The facets that lie on a wall of the model."""
    mesh = field.mesh
    at_wall = touching(system, mesh)
    if not at_wall.any():
        return np.empty(0, dtype=int), np.empty(0, dtype=int)
    cells, facing = boundary_facets(mesh)
    opposite = np.arange(mesh.dimension + 1) == facing[:, None]
    on_wall = (at_wall[mesh.cells[cells]] | opposite[:, :, None]).all(axis=1).any(axis=1)
    return cells[on_wall], facing[on_wall]


def reflection_rates(
    system: System,
    field: Field,
    facets: Facets,
    polynomials: Polynomials,
    time: float = 0.0,
    *,
    unmatched: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Points (f, q, d), and what reflection there adds (f, q, n) to the moments' rates: -∮ p n·D∇f.

    The master equation only blocks the jumps that would cross. With ``unmatched``, the result is
    what the diffusion's reflection adds beyond that. At a count of zero, that is all of it.
    """
    (cells, facing), mesh, dimension = facets, field.mesh, field.mesh.dimension
    in_facet, weights = facet_quadrature(dimension, field.degree + polynomials.degree + 1)
    # Just inside, since a law may be 0/0 on a wall.
    reference = just_inside(in_facet, facing, 1e-9)[:, :, 1:].reshape(-1, dimension)
    owners = np.repeat(cells, len(weights))
    points, inward = positions(field, owners, reference), facet_normals(mesh, cells, facing)
    jumps, rates = rates_by_jump(system, points, time)
    across = np.abs(inward @ jumps.T) if unmatched else inward @ jumps.T
    masses = field.in_cells(owners, reference) * np.tile(weights, len(cells))
    values = polynomials(points) * masses[:, None]
    total = np.zeros_like(values)
    for jump, rate, share in zip(jumps, rates.T, across.T, strict=True):
        pushes = np.repeat(share, len(weights)) * rate / 2
        total += pushes[:, None] * values @ polynomials.along(jump)
    shape = len(cells), len(weights)
    return points.reshape(*shape, dimension), total.reshape(*shape, values.shape[1])


def slow_modes(system: System, field: Field, walls: Facets) -> tuple[Projection, np.ndarray]:
    """The generator on the first and second moments, and the rates (n,) that ``walls`` add."""
    projection = project(system, *weighted_points(field.cut_off(), POINTS), 2)
    points, rates = reflection_rates(system, field, walls, projection.polynomials)
    return projection.with_walls(points, rates), rates.sum(axis=(0, 1))
