"""The local maxima of a density that stand out from its wiggles."""

import itertools

import numpy as np

from safem_fenicsx.fields._count_peaks import Allows, neighbours, steps_between
from safem_fenicsx.fields._field import Field, blocks
from safem_fenicsx.fields._flooding import Passes, hill_of_each, standing_out
from safem_fenicsx.fields._layers import LayeredField
from safem_fenicsx.meshing import shared_facets

_STEPS = {1: 4, 2: 2, 3: 1}  # samples along an edge for each degree; fewer where they cost more
_TIE = 1e-9  # relative: two cells' values on their common facet differ by rounding
_BESIDE = 1e-2  # of a cell: a top this near to the mesh's edge lies on it
_SEARCHES, _SHRINK = 30, 0.6  # place a top to 1e-7 of its cell; over 1/2, so that steps overlap


def peaks(
    field: Field, prominence: float, min_mass: float, allows: Allows
) -> list[tuple[np.ndarray, float]]:
    """The position (d,) and mass of each peak, heaviest first, as ``standing_out`` finds them."""
    samples, sides = _samples(field), shared_facets(field.mesh)
    heights, edges = _across_facets(field, samples, np.array(sides))

    def summit_at(cell: int, _: float) -> tuple[np.ndarray, bool]:
        top = _climb(field, cell, samples[:, 1:])
        return top, _on_artificial_wall(field, cell, top, allows)

    hill = _hills(heights, edges)
    return standing_out(hill, heights, field.integrals(), edges, summit_at, prominence, min_mass)


def layered_peaks(
    field: LayeredField, prominence: float, min_mass: float, allows: Allows, jumps: np.ndarray
) -> list[tuple[np.ndarray, float]]:
    """The same where a path may also step to a neighbouring layer, as the jumps (m, d) suggest."""
    stacked, count = field.stacked, len(field.mesh.cells)
    samples, starts = _samples(stacked), np.arange(len(field.states)) * field.mesh.cells.size
    sides = np.array(shared_facets(field.mesh))[:, None] + starts[:, None]
    heights, within = _across_facets(stacked, samples, sides.reshape(2, -1))
    parts = [within]
    for step in steps_between(field.states, jumps[:, field.discrete]):
        pairs = (count * neighbours(field.states, step)[..., None] + np.arange(count)).reshape(
            2, -1
        )
        for part in blocks(pairs.shape[1], len(samples)):
            one, other = (stacked.at(samples[:, 1:], cells) for cells in pairs[:, part])
            parts.append((pairs[0, part], pairs[1, part], np.minimum(one, other).max(axis=1)))
    first, second, passes = map(np.concatenate, zip(*parts, strict=True))
    steepest = np.argsort(-np.maximum(heights[first], heights[second]), kind="stable")
    edges = first[steepest], second[steepest], passes[steepest]

    def summit_at(cell: int, _: float) -> tuple[np.ndarray, bool]:
        def in_layer(places: np.ndarray) -> np.ndarray:
            return field.points(np.full(len(places), cell), places)

        layer, own = field.layer(cell // count), cell % count
        top = _climb(layer, own, samples[:, 1:])
        piled = _on_artificial_wall(layer, own, top, lambda places: allows(in_layer(places)))
        return in_layer(top[None])[0], piled

    hill = _hills(heights, edges)
    return standing_out(hill, heights, field.integrals(), edges, summit_at, prominence, min_mass)


def _samples(field: Field) -> np.ndarray:
    """Barycentric points (q, d + 1) at which each cell is looked at."""
    dimension = field.mesh.dimension
    steps = field.degree * _STEPS[dimension] if field.degree > 1 else 1
    rows = itertools.product(range(steps + 1), repeat=dimension + 1)
    return np.array([row for row in rows if sum(row) == steps]) / steps


def _across_facets(
    field: Field, samples: np.ndarray, sides: np.ndarray
) -> tuple[np.ndarray, Passes]:
    """The height of each cell, and the passes through ``shared_facets`` (2, f)."""
    in_cells, at_facets = [], []
    for part in blocks(len(field.values), len(samples)):
        values = field.at(samples[:, 1:], part)
        in_cells.append(values.max(axis=1))
        at_facets.append(np.column_stack([values[:, on == 0].max(axis=1) for on in samples.T]))
    first, second = sides // samples.shape[1]
    passes = np.concatenate(at_facets).ravel()[sides].min(axis=0)  # a condition may cut one off
    return np.concatenate(in_cells), (first, second, passes)


def _hills(heights: np.ndarray, edges: Passes) -> np.ndarray:
    """Most cells have their top on a pass to a higher cell, and join the first without a loop."""
    first, second, passes = edges
    low = np.where(heights[first] < heights[second], first, second)
    uphill = np.flatnonzero(passes >= heights[low] * (1 - _TIE))
    uphill = uphill[np.unique(low[uphill], return_index=True)[1]]
    return hill_of_each(len(heights), first[uphill], second[uphill])


def _on_artificial_wall(field: Field, cell: int, point: np.ndarray, allows: Allows) -> bool:
    """Whether the mesh ends next to the point, where the model does not."""
    size = np.ptp(field.mesh.vertices[field.mesh.cells[cell]], axis=0)
    around = point + _BESIDE * size * np.array(list(itertools.product((-1, 1), repeat=len(point))))
    return bool(((field.locate(around)[0] < 0) & allows(around)).any())


def _climb(field: Field, cell: int, samples: np.ndarray) -> np.ndarray:
    """The maximum nearest to the top of a cell, by a search on a shrinking grid."""
    cells = np.array([cell])
    best = field.mesh.points(samples, cells)[0, field.at(samples, cells).argmax()]
    corners = field.mesh.vertices[field.mesh.cells[cell]]
    offsets = np.array(list(itertools.product((0, -1, 1, -2, 2), repeat=len(best))))
    step = np.ptp(corners, axis=0) / (4 * field.degree)
    for _ in range(_SEARCHES):
        trials = best + offsets * step
        best, step = trials[field(trials, outside=-np.inf).argmax()], _SHRINK * step
    return best
