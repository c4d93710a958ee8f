"""The probability of a condition, by cutting the cells along its surfaces."""

import functools
import itertools

import numpy as np

from safem_fenicsx.fields._field import Field
from safem_fenicsx.fields._sections import piece_integrals
from safem_fenicsx.meshing import Simplices, cut_along
from safem_fenicsx.model import Condition

_PIECES = 30_000  # cells along a curved surface are halved until there are more than this
_NEGLIGIBLE = 1e-12  # of the probability along the surface
_HALVINGS = 20  # in one dimension pieces stay few, and are then a millionth of a cell
_BULGE = 3  # times the bend at an edge's middle: a safe bound on that within the cell


def probability(field: Field, region: Condition) -> tuple[float, float]:
    """The field's integral over the region, and its uncertainty, which is 0 if that is flat."""
    pieces, parents, masses = field.mesh, np.arange(len(field.values)), field.integrals()
    settled, stages = 0.0, []
    for halvings in itertools.count():
        sides, near = sides_of(pieces, region)
        near &= np.abs(masses) >= _NEGLIGIBLE * np.abs(masses[near]).sum()
        settled += masses[~near & region.holds(sides)].sum()
        if not near.any():
            return float(settled), 0.0
        pieces, parents = pieces.select(near), parents[near]
        stages.append((settled, pieces, parents))
        if region.flat:
            return float(settled + _cut_mass(field, pieces, parents, region)), 0.0
        if halvings >= _HALVINGS or (halvings and len(parents) > _PIECES):
            break
        pieces, parents = halved(pieces), np.repeat(parents, 2**pieces.dimension)
        masses = piece_integrals(field, pieces, parents)
    coarse, fine = (known + _cut_mass(field, near, of, region) for known, near, of in stages[-2:])
    # Flat pieces miss a curved surface by the square of their size.
    return float(fine + (fine - coarse) / 3), float(abs(fine - coarse) / 3)


@functools.cache
def children(dimension: int) -> np.ndarray:
    """Barycentric corners (2^d, d + 1, d + 1) of the equal parts that halve a simplex's edges."""
    paths = []
    for start in itertools.product((0, 1), repeat=dimension):
        for axes in itertools.permutations(range(dimension)):
            steps = np.vstack([start, np.eye(dimension)[list(axes)]])
            paths.append(np.cumsum(steps, axis=0) / 2)
    # The simplex is taken as 1 >= x >= y >= z >= 0, which the path simplices of a grid fill.
    corners = -np.diff(paths, axis=2, prepend=1.0, append=0.0)
    return corners[(corners >= 0).all(axis=(1, 2))]


def halved(mesh: Simplices) -> Simplices:
    """The ``children`` of each cell in turn, which share no vertices and may be inside out."""
    corners = children(mesh.dimension) @ mesh.vertices[mesh.cells][:, None]
    vertices = corners.reshape(-1, mesh.dimension)
    return Simplices(vertices, np.arange(len(vertices)).reshape(-1, mesh.dimension + 1))


def sides_of(mesh: Simplices, region: Condition) -> tuple[np.ndarray, np.ndarray]:
    """The side (c, levels) on which each cell lies, and whether a surface may cross it (c,)."""
    sides = np.zeros((len(mesh.cells), len(region.levels)))
    near = np.zeros(len(mesh.cells), dtype=bool)
    edges = [] if region.flat else list(itertools.combinations(range(mesh.dimension + 1), 2))
    for column, level in enumerate(region.levels):
        values = level(mesh.vertices)[mesh.cells]
        bulge = np.zeros(len(values))
        for a, b in edges:
            middle = level((mesh.vertices[mesh.cells[:, a]] + mesh.vertices[mesh.cells[:, b]]) / 2)
            bulge = np.maximum(bulge, _BULGE * np.abs(middle - (values[:, a] + values[:, b]) / 2))
        near |= (values.min(axis=1) < bulge) & (values.max(axis=1) > -bulge)
        sides[:, column] = np.sign(values.sum(axis=1))
    return sides, near


def _cut_mass(field: Field, pieces: Simplices, parents: np.ndarray, region: Condition) -> float:
    pieces, origin, sides = cut_along(pieces, region.levels)
    inside = region.holds(sides)
    chosen = Simplices(pieces.vertices, pieces.cells[inside])
    return float(piece_integrals(field, chosen, parents[origin[inside]]).sum())
