"""How fast the moments of a density change: by the reactions, and by reflection at walls."""

from collections.abc import Callable, Iterator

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
from safem_fenicsx.results.trust._polynomials import (
    Polynomials,
    ProjectedGenerator,
    finite_rates,
    project,
)

POINTS = 2048  # that stand for a density: enough for an estimate to a few per cent
_SOFT = 1.4  # the least that a rate grows by from one molecule to two; under mass action, 2
_DIFFERENCE = 1e-4  # of a step, for a derivative
_INSIDE = 1e-9  # of a step or a cell: just off a wall, since a law may be 0/0 on it
_STILL = 1e-7  # of the flow two steps away: what a rate that is zero on a wall has at _INSIDE
_RATES = 1 << 22  # held at once: 32 MB, and still thousands of points for each of 2,000 laws


def reaction_rates(system: System, field: Field, polynomials: Polynomials) -> np.ndarray:
    """(n,) the integral of the field times L f, where L is the Fokker-Planck generator."""
    mesh = field.mesh
    reference, weights = quadrature(mesh.dimension, field.degree + polynomials.degree + 2)
    factors, terms = polynomials.kept_terms(system.jumps)
    sums = np.zeros(terms.shape[:2])
    for part in blocks(len(mesh.cells), len(weights) * sums.shape[1]):
        points = mesh.points(reference, part).reshape(-1, mesh.dimension)
        masses = (field.at(reference, part) * np.outer(mesh.volumes[part], weights)).ravel()
        sums += (_summed_rates(system, points, factors).T * masses) @ polynomials(points)
    return np.tensordot(sums, terms, 2)


def soft_walls(system: System, field: Field, time: float = 0.0) -> Facets:
    """Those on which the rates towards the wall fade over several molecules, as mass action does.

    Where they stop at once, the master equation reflects as the diffusion does. A wall that
    absorbs reflects nothing.
    """
    mesh, (cells, facing) = field.mesh, model_walls(system, field)
    inward = facet_normals(mesh, cells, facing)
    inward /= np.linalg.norm(inward, axis=1, keepdims=True)
    centres = facet_centres(mesh, cells, facing)[0]
    soft = np.zeros(len(cells), dtype=bool)
    for part in _parts(system, len(cells)):
        across = inward[part] @ system.jumps.T
        steps = _spacings(across)[:, None] * inward[part]
        on, one, two = (
            finite_rates(system, centres[part] + n * steps, time) for n in (_INSIDE, 1, 2)
        )
        first, second = ((rates * np.maximum(-across, 0.0)).sum(axis=1) for rates in (one, two))
        absorbs = (on * np.abs(across)).sum(axis=1) <= _STILL * second
        soft[part] = (second >= _SOFT * first) & ~absorbs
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
    shape = len(cells), len(weights)
    places, pushes = points.reshape(*shape, dimension), np.zeros((*shape, dimension))
    for part in _parts(system, *shape):
        across = inward[part] @ system.jumps.T
        rates = finite_rates(system, places[part], time)
        rates *= (np.abs(across) if unmatched else across)[:, None] / 2
        pushes[part] = rates @ (system.jumps @ polynomials.axes)
    masses = field.in_cells(owners, reference) * np.tile(weights, len(cells))
    values = polynomials(points) * masses[:, None]
    total = _combined(pushes.reshape(-1, dimension), values, polynomials.derivatives)
    return places, total.reshape(*shape, values.shape[1])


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
    step = np.repeat(step * (_DIFFERENCE * spacings / areas)[:, None], len(weights), axis=0)

    def integrals(at: np.ndarray) -> np.ndarray:
        masses = field.in_cells(owners, at) * np.outer(areas * spacings, weights).ravel()
        return masses @ terms(positions(field, owners, at))

    on_wall = integrals(reference)
    return on_wall / 2 - (integrals(reference + step) - on_wall) / _DIFFERENCE / 12


def slow_modes(
    system: System, field: Field, walls: Facets
) -> tuple[ProjectedGenerator, np.ndarray]:
    """The generator on the first and second moments, and the rates (n,) that ``walls`` add."""
    projection = project(system, *weighted_points(field.cut_off(), POINTS), 2)
    points, rates = reflection_rates(system, field, walls, projection.polynomials)
    return projection.with_walls(points, rates), rates.sum(axis=(0, 1))


def generated(system: System, polynomials: Polynomials, points: np.ndarray) -> np.ndarray:
    """(k, n) L f at points (k, d)."""
    factors, terms = polynomials.kept_terms(system.jumps)
    return _combined(_summed_rates(system, points, factors), polynomials(points), terms)


def _combined(factors: np.ndarray, values: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """(k, n) the sum of terms (q, n, n) of polynomials' values (k, n), with factors (k, q)."""
    return sum(c[:, None] * (values @ term) for c, term in zip(factors.T, terms, strict=True))


def _summed_rates(system: System, points: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """(k, q) the sums of the propensities at points (k, d), with factors (m, q)."""
    sums = np.empty((len(points), factors.shape[1]))
    for part in _parts(system, len(points)):
        sums[part] = finite_rates(system, points[part]) @ factors
    return sums


def _parts(system: System, count: int, points_each: int = 1) -> Iterator[slice]:
    """Slices of ``count`` items, small enough to hold every reaction's rate at their points."""
    step = max(1, _RATES // (points_each * len(system.jumps)))
    return (slice(start, start + step) for start in range(0, count, step))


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
    reference = just_inside(in_facet, facing, _INSIDE)[:, :, 1:].reshape(-1, dimension)
    return np.repeat(cells, len(weights)), reference, weights
