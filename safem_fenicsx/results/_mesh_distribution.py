"""The distribution that finite elements give: a piecewise polynomial on simplices."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from safem_fenicsx._pickling import Picklable
from safem_fenicsx.fields import (
    Field,
    blocks,
    children,
    draw,
    l2_norm,
    lagrange,
    marginal_at,
    moments,
    peaks,
    probability,
    quadrature,
)
from safem_fenicsx.model import Condition
from safem_fenicsx.results._distribution import EMPTY, Distribution, Stored

_GRID = 1000  # values that are evenly spaced, and as many that follow the mesh: about a pixel each
_POINTS = 500_000  # a mesh with fewer quadrature points than this gets a finer rule
_NESTED = 4  # times the cells of another mesh, as one more level gives in two dimensions


@dataclass(frozen=True, eq=False)
class MeshDistribution(Picklable):
    """A ``Distribution`` of continuous coordinates.

    Attributes:
        field: The signed Galerkin solution, or any positive multiple of it.
    """

    field: Field

    @property
    def discrete(self) -> np.ndarray:
        return np.zeros(self.field.mesh.dimension, dtype=bool)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        # From degree 2 the Galerkin equations test with 1, x and x², so the signed field's moments
        # are nearly exact, where cutting off would thicken the tails.
        if self.field.degree >= 2:
            mean, covariance = moments(self.field)
            if is_definite(covariance):
                return mean, covariance
        return moments(self._positive)

    def pdf(self, matrix: np.ndarray, offset: np.ndarray, points: np.ndarray) -> np.ndarray:
        values = marginal_at(self._positive, matrix, offset, points)
        return np.maximum(values, 0.0)  # a polynomial can dip below zero between its nodes

    def probability(self, region: Condition) -> tuple[float, float]:
        return probability(self._positive, region)

    def draw(self, count: int, generator: np.random.Generator) -> np.ndarray:
        return draw(self._positive, count, generator)

    def peaks(
        self,
        prominence: float,
        min_mass: float,
        allows: Callable[[np.ndarray], np.ndarray],
        jumps: np.ndarray,
    ) -> list[tuple[np.ndarray, float]]:
        return peaks(self._positive, prominence, min_mass, allows)

    def grid(self, row: np.ndarray, offset: float) -> np.ndarray:
        return mesh_grid(np.unique(self.field.mesh.vertices @ row + offset))

    def l2_norm(self) -> float:
        return l2_norm(self._positive)

    def quadrature(
        self, other: Distribution
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        beside = other.field if isinstance(other, MeshDistribution) else self._positive
        return (block[1:] for block in comparing_points(self._positive, beside))

    def as_field(self) -> Field:
        return self._positive

    def stored(self) -> Stored:
        return Stored(1, {"degree": int(self.field.degree)}, field_arrays(self.field))

    @functools.cached_property
    def _positive(self) -> Field:
        return self.field.cut_off()


def is_definite(covariance: np.ndarray) -> bool:
    """Whether a density can have it."""
    variances = np.diag(covariance)
    if not (variances > 0).all():
        return False
    widths = np.sqrt(variances)
    return bool(np.linalg.eigvalsh(covariance / np.outer(widths, widths))[0] > 0)


def mesh_grid(knots: np.ndarray) -> np.ndarray:
    """A ``Distribution.grid``, from its increasing values at the vertices."""
    # The mesh is fine where the density is narrow, so its own spacing misses no peak.
    crowded = np.interp(np.linspace(0, len(knots) - 1, _GRID), np.arange(len(knots)), knots)
    return np.union1d(crowded, np.linspace(knots[0], knots[-1], _GRID))


def comparing_points(
    own: Field, other: Field
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
    """The cell (n,) of each point of a ``Distribution.quadrature``, and then that."""
    mesh = own.mesh
    masses = own.values.max(axis=1) * np.abs(mesh.volumes)
    cells = np.flatnonzero(masses > EMPTY * masses.mean())
    points, weights = _comparing_rule(own, other, len(cells))
    for part in blocks(len(cells), len(weights)):
        yield (
            np.repeat(cells[part], len(weights)),
            mesh.points(points, cells[part]).reshape(-1, mesh.dimension),
            np.outer(np.abs(mesh.volumes[cells[part]]), weights).ravel(),
            np.maximum(own.at(points, cells[part]), 0.0).ravel(),
        )


def field_arrays(field: Field) -> dict[str, np.ndarray]:
    """A field as it is saved. With its nodes, it can be read without Basix's conventions."""
    return {
        "vertices": field.mesh.vertices,
        "cells": field.mesh.cells,
        "nodes": lagrange(field.mesh.dimension, field.degree).points,
        "values": field.values,
    }


def _comparing_rule(own: Field, other: Field, cells: int) -> tuple[np.ndarray, np.ndarray]:
    """Reference points (q, d) and weights (q,) for so many of the cells of ``own``."""
    dimension, ratio = own.mesh.dimension, len(other.values) / len(own.values)
    # The difference holds the error of ``own``, a degree higher than it. Between a large mesh and
    # a much finer one of the same degree, it is instead nearly a polynomial on the finer cells.
    large = max(len(own.values), len(other.values)) > _POINTS
    nested = large and own.degree == other.degree and not 1 / _NESTED < ratio < _NESTED
    points, weights = quadrature(dimension, 2 * own.degree + (0 if nested else 2))
    parts = children(dimension)[:, :, 1:]
    least = len(weights) * (len(parts) if nested and ratio > 1 else 1)
    while len(weights) < least or cells * len(weights) * len(parts) <= _POINTS:
        barycentric = np.column_stack([1 - points.sum(axis=1), points])
        points = (barycentric @ parts).reshape(-1, dimension)
        weights = np.tile(weights, len(parts)) / len(parts)
    return points, weights
