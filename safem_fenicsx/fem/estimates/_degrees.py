"""The L1 error of a density, cell by cell, from its change with the degree or with the mesh."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

from mpi4py import MPI

import basix
import numpy as np

from safem_fenicsx._parallel import divided
from safem_fenicsx.fields import CELL_TYPES, Field, basis, blocks, quadrature
from safem_fenicsx.model import System, crossed, switches

# By dimension. With few cells the readings agree by chance more often, and margin costs little.
_SAFETY = {1: 3.0, 2: 2.0, 3: 1.6}
_DECAY_WEIGHT = 0.7  # of the reading from the orthogonal parts, where there is another to check it
_HALVING = 1.5  # times its error, what a solution of degree 1 changes by on cells twice as wide


def compared_degrees(degree: int) -> range:
    """The degrees to solve with, lowest first, to estimate the error at this degree."""
    return range(max(1, degree - 2), max(2, degree) + 1)


def bands(field: Field) -> np.ndarray:
    """(cells, degree + 1) the root mean square of the orthogonal part of each degree."""
    analysis, membership = _orthogonal(field.mesh.dimension, field.degree)
    scale = np.maximum(np.abs(field.values).max(axis=1, keepdims=True), 1e-300)  # no underflow
    return np.sqrt(np.square(np.abs(field.values / scale @ analysis)) @ membership) * scale


def difference(higher: Field, lower: Field) -> Field:
    """The difference of two fields on one mesh, the second of no higher degree."""
    return higher.with_values(higher.values - lower.of_degree(higher.degree).values)


def cell_errors(solutions: Sequence[Field], degree: int, comm: MPI.Intracomm) -> np.ndarray:
    """(cells,) the L1 error of the solution of this degree. Collective.

    The change from one degree to the next measures the error of the lower one. The higher one's
    is smaller by the factor that one degree gains. That factor is read twice, from the change
    before and from the decay of the orthogonal parts in each cell, and the worse reading counts.

    The sum is the estimate. Half of it is placed where the solution is rough and so makes the
    error, and half where the error shows.
    """

    def readings(cells: slice) -> np.ndarray:
        fields = [solution.part(cells) for solution in solutions]
        steps = [difference(higher, lower) for lower, higher in itertools.pairwise(fields)]
        parts = bands(fields[-1])[:, -2:] * fields[-1].mesh.volumes[:, None]
        return np.column_stack([parts, *(step.absolute_integrals() for step in steps)])

    best = solutions[-1]
    second, highest, *changes = divided(comm, len(best.values), readings).T
    gain = np.minimum(highest / np.maximum(second, 1e-300), 1.0)
    shown, made = changes[-1] * gain, highest * gain
    total = shown.sum()
    if len(changes) > 1:
        total = max(
            _DECAY_WEIGHT * total,
            changes[-1].sum() * min(1.0, changes[-1].sum() / changes[-2].sum()),
        )
    if degree < best.degree:
        total, shown, made = changes[-1].sum(), changes[-1], highest
    return _SAFETY[best.mesh.dimension] * total * (_shares(shown) + _shares(made)) / 2


def coarsening_errors(fine: Field, coarse: Field) -> np.ndarray:
    """(cells,) the L1 error of a solution of degree 1, from the one on cells twice as wide.

    In the limit the difference is three times the error. Before it, less.
    """
    mesh = fine.mesh
    points, weights = quadrature(mesh.dimension, 1 if len(mesh.cells) > 100_000 else 3)
    means = [
        np.abs(
            fine.at(points, part).ravel()
            - coarse(mesh.points(points, part).reshape(-1, mesh.dimension))
        )
        for part in blocks(len(mesh.cells), len(weights))
    ]
    return np.concatenate(means).reshape(-1, len(weights)) @ weights * mesh.volumes / _HALVING


def jump_errors(system: System, density: Field, time: float = 0.0) -> np.ndarray:
    """(cells,) the L1 error of smearing a rate law's jump over the cell that it crosses."""
    errors = np.zeros(len(density.values))
    for k, cells, corners, step in smeared_jumps(system, density, time):
        # The jump changes D, and so the density, in proportion. It also changes the slope of
        # log p, which shifts probability over the density's whole width.
        moved = np.abs(system.jumps @ system.jumps[k]) / (system.jumps[k] @ system.jumps[k])
        change = step / np.maximum(system.propensities(corners, time).mean(axis=1) @ moved, 1e-300)
        masses, mesh = density.absolute_integrals(), density.mesh
        centres = mesh.vertices[mesh.cells].mean(axis=1) @ np.sign(system.jumps[k])
        variance = np.cov(centres, aweights=masses, ddof=0)
        width = np.maximum(np.ptp(corners, axis=1).max(axis=1), np.sqrt(variance))
        errors[cells] += 2 * masses[cells] * change * (1 + width)
    return errors


def smeared_jumps(
    system: System, density: Field, time: float
) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
    """For each law that jumps: its index, the cells crossed, their corners, and its range there."""
    for k, law in enumerate(system.laws):
        if switches(law):
            corners = density.mesh.vertices[density.mesh.cells]
            cells = np.flatnonzero(crossed(system, law, corners, time))
            rates = system.propensities(corners[cells], time)[..., k]
            yield k, cells, corners[cells], np.ptp(rates, axis=1)


def _shares(values: np.ndarray) -> np.ndarray:
    return values / max(values.sum(), 1e-300)


@functools.cache
def _orthogonal(dimension: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The map from nodal values to orthonormal coefficients, and the degree that each is of."""
    points, weights = quadrature(dimension, 2 * degree)
    legendre = basix.tabulate_polynomials(
        basix.PolynomialType.legendre, CELL_TYPES[dimension], degree, points
    ) / math.sqrt(math.factorial(dimension))
    ends = [math.comb(k + dimension, dimension) for k in range(degree + 1)]
    degrees = np.searchsorted(ends, np.arange(ends[-1]), side="right")
    analysis = basis(dimension, degree, points).T @ (weights * legendre).T
    return analysis, np.eye(degree + 1)[degrees]
