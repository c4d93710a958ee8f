"""Distances between densities on different meshes."""

import numpy as np

from safem_fenicsx._errors import SafemError
from safem_fenicsx.fields import Field, blocks, children, quadrature
from safem_fenicsx.meshing import Simplices
from safem_fenicsx.model import listed
from safem_fenicsx.results._density import Density

_POWERS = {"L1": 1, "L2": 2, "l1": 1, "l2": 2, 1: 1, 2: 2}
_POINTS = 500_000  # a mesh with fewer quadrature points than this gets a finer rule


def distance(p: Density, q: Density, norm: str | int = "L1") -> float:
    """The distance between two densities of the same species, on any two meshes.

    Densities that differ in a constant species do not overlap, so their L1 distance is 2.

    Args:
        p: One density. The distance is measured in its coordinates.
        q: The other.
        norm: "L1", the integral of ``|p - q|``, from 0 to 2; or "L2", the square root of the
            integral of ``(p - q)**2``, to be set beside ``p.l2_norm``.
    """
    if not (isinstance(p, Density) and isinstance(q, Density)):
        kinds = f"{type(p).__name__} and {type(q).__name__}"
        raise SafemError(f"distance takes two densities, not {kinds}.")
    if not isinstance(norm, str | int) or norm not in _POWERS:
        raise SafemError(f"norm={norm!r} is not known. Use 'L1' or 'L2'.")
    shared = [name for name in p.coordinates if name in q.species]
    if not len(q._frame.independent(shared)) == len(p.coordinates) == len(q.coordinates):
        raise SafemError(
            f"A density of {listed(p.coordinates)} has no distance from one of "
            f"{listed(q.coordinates)}. Compare densities of the same species."
        )
    first, second = p._positive, _mapped(q._positive, *q._frame.map_to(p.coordinates))
    power = _POWERS[norm]
    if _lie_apart(p, q):
        parts = (_share(field, _zero(field), power) for field in (first, second))
        return float(sum(parts) ** (1 / power))
    return float((_share(first, second, power) + _share(second, first, power)) ** (1 / power))


def _lie_apart(p: Density, q: Density) -> bool:
    """Whether a species is constant in one density, and has other counts in the other."""
    names = [n for n in p.species if n in q.species and n in p.network.species]
    (rows, counts), (other_rows, other_counts) = p._frame.map_to(names), q._frame.map_to(names)
    still, other_still = ~rows.any(axis=1), ~other_rows.any(axis=1)
    same = still & other_still & np.isclose(counts, other_counts, rtol=1e-9, atol=1e-6)
    return bool(((still | other_still) & ~same).any())


def _zero(field: Field) -> Field:
    return field.with_values(np.zeros_like(field.values))


def _mapped(field: Field, matrix: np.ndarray, offset: np.ndarray) -> Field:
    """The density of ``matrix @ x + offset``. Its cells may be negatively oriented."""
    if np.array_equal(matrix, np.eye(len(matrix))) and not offset.any():
        return field
    mesh = Simplices(field.mesh.vertices @ matrix.T + offset, field.mesh.cells)
    return Field(mesh, field.degree, field.values / abs(np.linalg.det(matrix)))


def _share(own: Field, other: Field, power: int) -> float:
    """The integral of ``|own - other|**power * own / (own + other)``.

    The two shares add up to the whole. Each is taken on the mesh that was made for the density
    in its numerator, so neither mesh need cover or resolve the other's density.
    """
    mesh, dimension = own.mesh, own.mesh.dimension
    masses = np.abs(own.values).max(axis=1) * np.abs(mesh.volumes)
    cells = np.flatnonzero(masses > 1e-13 * masses.sum() / len(masses))
    points, weights = _rule(own, other, len(cells))
    total = 0.0
    for part in blocks(len(cells), len(weights)):
        a = np.maximum(own.at(points, cells[part]), 0.0)
        b = other(mesh.points(points, cells[part]).reshape(-1, dimension))
        b = np.maximum(b, 0.0).reshape(a.shape)
        share = np.divide(a, a + b, out=np.zeros_like(a), where=a > 0)
        total += (np.abs(a - b) ** power * share) @ weights @ np.abs(mesh.volumes[cells[part]])
    return total


def _rule(own: Field, other: Field, cells: int) -> tuple[np.ndarray, np.ndarray]:
    """Reference points (q, d) and weights (q,) for so many of the cells of ``own``."""
    dimension, ratio = own.mesh.dimension, len(other.values) / len(own.values)
    # The difference holds the error of ``own``, a degree higher than it. Between a large mesh and
    # a much finer one of the same degree, it is instead nearly a polynomial on the finer cells.
    large = max(len(own.values), len(other.values)) > _POINTS
    nested = large and own.degree == other.degree and not 1 / 4 < ratio < 4
    points, weights = quadrature(dimension, 2 * own.degree + (0 if nested else 2))
    parts = children(dimension)[:, :, 1:]
    least = len(weights) * (len(parts) if nested and ratio > 1 else 1)
    while len(weights) < least or cells * len(weights) * len(parts) <= _POINTS:
        barycentric = np.column_stack([1 - points.sum(axis=1), points])
        points = (barycentric @ parts).reshape(-1, dimension)
        weights = np.tile(weights, len(parts)) / len(parts)
    return points, weights
