"""A density cut at its deep valleys.

One polynomial cannot follow several narrow hills, and mistakes its own wiggles for probability
that moves between them. So each hill is judged alone.
"""

import numpy as np

from safem_fenicsx.fields._field import Field
from safem_fenicsx.fields._moments import weighted_points

_DEEP = 0.2  # a valley's height, against that of the lower hill
_SLIGHT = 1e-3  # a hill with less of the probability is left out
_LIGHT = 0.03  # of the probability: a hill with less is cut off at any valley
_SHALLOWEST = 0.9  # the relative height of a valley that is more than the histogram's noise
_POINTS, _BINS = 2048, 40  # fifty to a bin


def hills(field: Field, share: float = 1.0) -> list[tuple[float, Field]]:
    """The share of the probability in each hill, heaviest first, and the field on its cells."""
    mesh, masses = field.mesh, np.maximum(field.integrals(), 0.0)
    # Drawn from the square root, so that a faint hill has points too.
    root = field.with_values(np.sqrt(np.maximum(field.values, 0.0)))
    points, weights = weighted_points(root, _POINTS)
    weights = weights * np.maximum(root(points), 0.0)
    weights /= weights.sum()
    # In square roots, hills at all counts are about equally wide.
    roots, centres = (np.sqrt(np.abs(x) + 1) for x in (points, mesh.vertices[mesh.cells].mean(1)))
    principal = np.linalg.eigh(np.atleast_2d(np.cov(roots.T, aweights=weights, ddof=0)))[1][:, -1]
    directions = [*np.eye(mesh.dimension), principal]
    valleys = [_valley(roots @ direction, weights) for direction in directions]
    best = int(np.argmin([depth for depth, _ in valleys]))
    beyond = centres @ directions[best] > valleys[best][1]
    if valleys[best][0] > _DEEP or beyond.all() or not beyond.any():
        return [(share, field)]
    found = []
    for side in (beyond, ~beyond):
        part = share * masses[side].sum() / masses.sum()
        found += hills(field.part(np.flatnonzero(side)), part) if part > _SLIGHT else []
    return sorted(found, key=lambda hill: -hill[0])


def _valley(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The relative height of the deepest valley in a histogram, and where it lies."""
    if not np.ptp(values) > 1e-9 * np.abs(values).max():
        return 1.0, 0.0
    counts, edges = np.histogram(values, _BINS, weights=weights)
    heights = np.convolve(counts, [1, 2, 1], "same") + _SLIGHT / _BINS
    sides = np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1]
    depths = heights / np.minimum(*sides)
    # However shallow its valley, a light hill far out has great leverage on a polynomial.
    light = np.minimum(np.cumsum(counts), 1 - np.cumsum(counts)) < _LIGHT
    depths = np.where(light & (depths < _SHALLOWEST), _DEEP * depths, depths)
    lowest = np.flatnonzero(depths == depths.min())
    middle = lowest[len(lowest) // 2]
    return float(depths[middle]), float(edges[middle : middle + 2].mean())
