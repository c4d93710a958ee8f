"""The local maxima of a density that stand out from its wiggles."""

import itertools
from collections.abc import Callable

import numpy as np

from safem_fenicsx.fields._field import Field, blocks
from safem_fenicsx.meshing import shared_facets

_STEPS = {1: 4, 2: 2, 3: 1}  # samples along an edge for each degree; fewer where they cost more
_TIE = 1e-9  # relative: two cells' values on their common facet differ by rounding
_BESIDE = 1e-2  # of a cell: a top this near to the mesh's edge lies on it
_SEARCHES, _SHRINK = 30, 0.6  # place a top to 1e-7 of its cell; over 1/2, so that steps overlap

Allows = Callable[[np.ndarray], np.ndarray]
"""Which of the points (n, d) lie within the model's own walls."""


def peaks(
    field: Field, prominence: float, min_mass: float, allows: Allows
) -> list[tuple[np.ndarray, float]]:
    """The position (d,) and mass of each peak, heaviest first.

    Hills are flooded from the top down. One joins a higher hill when the pass between them is
    above ``1 - prominence`` times its own height, when it weighs less than ``min_mass``, or when
    it is only probability piled against the edge of the mesh.
    """
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components

    dimension = field.mesh.dimension
    steps = field.degree * _STEPS[dimension] if field.degree > 1 else 1
    rows = itertools.product(range(steps + 1), repeat=dimension + 1)
    samples = np.array([row for row in rows if sum(row) == steps]) / steps
    in_cells, at_facets = [], []
    for part in blocks(len(field.values), len(samples)):
        values = field.at(samples[:, 1:], part)
        in_cells.append(values.max(axis=1))
        at_facets.append(np.column_stack([values[:, on == 0].max(axis=1) for on in samples.T]))
    heights = np.concatenate(in_cells)
    sides = shared_facets(field.mesh)
    first, second = (side // (dimension + 1) for side in sides)
    passes = np.concatenate(at_facets).ravel()[sides[0]]

    # Most cells have their top on a facet with a higher cell, and join it without a loop.
    low = np.where(heights[first] < heights[second], first, second)
    uphill = np.flatnonzero(passes >= heights[low] * (1 - _TIE))
    uphill = uphill[np.unique(low[uphill], return_index=True)[1]]
    links = coo_matrix((np.ones(len(uphill)), (first[uphill], second[uphill])), (len(heights),) * 2)
    count, hill = connected_components(links, directed=False)
    summit = np.zeros(count, dtype=np.int64)
    rising = np.argsort(heights, kind="stable")
    summit[hill[rising]] = rising
    masses = np.bincount(hill, field.integrals(), count)

    between = np.flatnonzero((hill[first] != hill[second]) & (passes > 0))
    between = between[np.argsort(-passes[between], kind="stable")]
    pairs = np.column_stack([hill[first[between]], hill[second[between]]])
    highest = np.sort(np.unique(pairs[:, 0] * np.int64(count) + pairs[:, 1], return_index=True)[1])
    owner = list(range(count))

    def owner_of(member: int) -> int:
        while owner[member] != member:
            owner[member] = owner[owner[member]]
            member = owner[member]
        return member

    def flood(joins: Callable[[int, int, float], bool]) -> list[int]:
        for pair, height in zip(pairs[highest].tolist(), passes[between[highest]], strict=True):
            lower, higher = sorted(map(owner_of, pair), key=lambda h: heights[summit[h]])
            for guest, host in ((lower, higher), (higher, lower)):
                if guest != host and joins(guest, host, height):
                    owner[guest] = host
                    masses[host] += masses[guest]
                    break
        return [h for h in range(count) if owner[h] == h and masses[h] >= max(min_mass, 1e-300)]

    flood(lambda guest, _, height: height > (1 - prominence) * heights[summit[guest]])
    kept = flood(lambda guest, host, _: masses[guest] < min(min_mass, masses[host]))
    tops = {h: _climb(field, summit[h], samples[:, 1:]) for h in kept}
    piled = {h for h in kept if _on_artificial_wall(field, summit[h], tops[h], allows)}
    piled -= set(sorted(kept, key=lambda h: -masses[h])[:1])
    kept = [h for h in flood(lambda guest, *_: guest in piled) if h in tops and h not in piled]
    return [(tops[h], float(masses[h])) for h in sorted(kept, key=lambda h: -masses[h])]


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
