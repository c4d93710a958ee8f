"""How fast the moments of a density change: by the reactions, and by reflection at walls."""

from collections.abc import Callable

import numpy as np

from safem_fenicsx.fields import (
    Facets,
    Field,
    barycentric_slopes,
    blocks,
    facet_centres,
    facet_normals,
    facet_quadrature,
    just_inside,
    model_walls,
    positions,
    quadrature,
    weighted_points,
)
from safem_fenicsx.model import System
from safem_fenicsx.results.trust._polynomials import Polynomials, Projection, project, rates_by_jump

POINTS = 2048  # that stand for a density
_SOFT = 1.4  # the least that a rate grows by from one molecule to two; under mass action, 2
_NUDGE = 1e-4  # of a step, for a derivative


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


def soft_walls(system: System, field: Field, time: float = 0.0) -> Facets:
    """Those on which the rates towards the wall fade over several molecules, as mass action does.

    Where they stop at once, the master equation reflects as the diffusion does. A wall that
    absorbs reflects nothing.
    """
    mesh, (cells, facing) = field.mesh, model_walls(system, field)
    inward = facet_normals(mesh, cells, facing)
    inward /= np.linalg.norm(inward, axis=1, keepdims=True)
    centres = facet_centres(mesh, cells, facing)[0]
    across = inward @ system.jumps.T
    steps = _spacings(across)[:, None] * inward
    on, one, two = (
        np.nan_to_num(system.propensities(centres + n * steps, time), posinf=0.0)
        for n in (1e-9, 1, 2)
    )
    first, second = ((rates * np.maximum(-across, 0.0)).sum(axis=1) for rates in (one, two))
    soft = (second >= _SOFT * first) & ((on * np.abs(across)).sum(axis=1) > 1e-7 * second)
    return cells[soft], facing[soft]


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
    (cells, _), dimension = facets, field.mesh.dimension
    owners, reference, weights = _on_facets(field, facets, polynomials.degree)
    points, inward = positions(field, owners, reference), facet_normals(field.mesh, *facets)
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


def lattice_excess(
    system: System, field: Field, facets: Facets, terms: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """(n,) the sum of p g over whole states, less its integral: Euler and Maclaurin's end terms.

    ``terms`` gives g (k, n) at points (k, d). A state on a wall counts in full, which makes up for
    much of what reflection adds.
    """
    mesh, (cells, _) = field.mesh, facets
    owners, reference, weights = _on_facets(field, facets, field.degree)
    inward = facet_normals(mesh, *facets)
    areas = np.linalg.norm(inward, axis=1)
    spacings = _spacings(inward @ system.jumps.T / areas[:, None])
    step = np.einsum("fvd,fd->fv", barycentric_slopes(mesh, cells)[:, 1:], inward)
    step = np.repeat(step * (_NUDGE * spacings / areas)[:, None], len(weights), axis=0)

    def integrals(at: np.ndarray) -> np.ndarray:
        masses = field.in_cells(owners, at) * np.outer(areas * spacings, weights).ravel()
        return masses @ terms(positions(field, owners, at))

    on_wall = integrals(reference)
    return on_wall / 2 - (integrals(reference + step) - on_wall) / _NUDGE / 12


def slow_modes(system: System, field: Field, walls: Facets) -> tuple[Projection, np.ndarray]:
    """The generator on the first and second moments, and the rates (n,) that ``walls`` add."""
    projection = project(system, *weighted_points(field.cut_off(), POINTS), 2)
    points, rates = reflection_rates(system, field, walls, projection.polynomials)
    return projection.with_walls(points, rates), rates.sum(axis=(0, 1))


def generated(system: System, polynomials: Polynomials, points: np.ndarray) -> np.ndarray:
    """(k, n) L f at points (k, d)."""
    (jumps, rates), values = rates_by_jump(system, points), polynomials(points)
    each = zip(jumps, rates.T, strict=True)
    return sum(rate[:, None] * (values @ polynomials.diffusion(jump)) for jump, rate in each)


def _spacings(across: np.ndarray) -> np.ndarray:
    """(f,) the distance between layers of states, from the jumps (f, m) across each facet."""
    sizes = np.abs(across)
    return np.where(sizes > 1e-9, sizes, sizes.max(axis=1, keepdims=True)).min(axis=1)


def _on_facets(
    field: Field, facets: Facets, degree: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Quadrature: each point's cell (f q,) and reference point (f q, d), and the weights (q,)."""
    (cells, facing), dimension = facets, field.mesh.dimension
    in_facet, weights = facet_quadrature(dimension, field.degree + degree + 1)
    # Just inside, since a law may be 0/0 on a wall.
    reference = just_inside(in_facet, facing, 1e-9)[:, :, 1:].reshape(-1, dimension)
    return np.repeat(cells, len(weights)), reference, weights
