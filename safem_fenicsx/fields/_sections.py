"""Exact marginals of a piecewise polynomial, by integrating it over sections of its cells.

A plane ``y = const`` meets a simplex in one or two simplices of one dimension less, and a second
plane cuts those again. A corner counts as below the plane when its ``y`` is at or below the
constant. Neighbours compute the same crossings bit for bit, so a section that runs along their
common facet is counted exactly once.
"""

import functools
import itertools
import math

import numpy as np

from safem_fenicsx.fields._field import Field, lagrange, quadrature
from safem_fenicsx.kernels import compiled, kernel
from safem_fenicsx.meshing import Simplices

_FIRST = 3  # a corner is a row of three reference coordinates, then up to two values of y
_HAIR = 1e-10  # towards the centre, so that a point on a wall gets the limit from inside


def marginal_at(
    field: Field, matrix: np.ndarray, offset: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """The density (n,) of ``y = matrix @ x + offset`` at points (n, k), where x follows ``field``.

    The map is linear in the field, which may be signed, and exact to rounding. ``matrix`` (k, d)
    has rank k. With k = d nothing is integrated out, and this is a change of variables.
    """
    mesh, (kept, dimension) = field.mesh, matrix.shape
    values = np.zeros(len(points))
    finite = np.isfinite(points).all(axis=1)
    if not finite.any():
        return values
    if kept == dimension:
        x = (points[finite] - offset) @ np.linalg.inv(matrix).T
        values[finite] = field(x) / abs(np.linalg.det(matrix))
        return values

    centre = mesh.vertices.mean(axis=0)
    heights = np.ascontiguousarray((mesh.vertices - centre) @ matrix.T)
    queries = (points[finite] - offset - matrix @ centre) * (1 - _HAIR)
    rule, polynomials = _rule(dimension - kept, field.degree), _polynomials(field)
    cells = (np.ascontiguousarray(mesh.cells, dtype=np.int64), np.abs(mesh.volumes), heights)
    if kept == 1:
        distinct, back = np.unique(queries[:, 0], return_inverse=True)
        values[finite] = _one_species(cells, polynomials, rule, distinct)[back]
        return values

    # Strips of similar first count, each sorted by the second, let a cell find its queries.
    width = math.isqrt(len(queries))
    order = np.argsort(queries[:, 0], kind="stable")
    starts = queries[order[::width], 0]
    order = order[np.lexsort((queries[order, 1], np.arange(len(order)) // width))]
    first, second = np.ascontiguousarray(queries[order].T)
    found = _two_species(cells, polynomials, rule, first, second, starts, width)
    values[np.flatnonzero(finite)[order]] = found
    return values


def piece_integrals(field: Field, pieces: Simplices, parents: np.ndarray) -> np.ndarray:
    """(c,) the integral of the field over simplices that each lie in one of its cells."""
    dimension = pieces.dimension
    cells, parent = np.unique(parents, return_inverse=True)
    origins = field.mesh.vertices[field.mesh.cells[parents, :1]]
    inverses = field.mesh.inverse_jacobians(cells)[parent]
    corners = np.zeros((len(parents), dimension + 1, _FIRST))
    corners[..., :dimension] = (pieces.vertices[pieces.cells] - origins) @ inverses
    rule = _rule(dimension, field.degree)
    means = _piece_means(_polynomials(field), rule, corners, parents.astype(np.int64))
    return means * np.abs(pieces.volumes)


def _rule(dimension: int, degree: int) -> np.ndarray:
    """Rows of a weight and then a point's barycentric coordinates."""
    reference, weights = quadrature(dimension, degree)
    return np.ascontiguousarray(np.column_stack([weights, 1 - reference.sum(axis=1), reference]))


def _polynomials(field: Field) -> tuple[np.ndarray, np.ndarray, int, int]:
    dimension, degree = field.mesh.dimension, int(field.degree)
    nodal = np.ascontiguousarray(field.values, dtype=np.float64)
    return nodal, _to_monomials(dimension, degree), degree, dimension


@functools.cache
def _to_monomials(dimension: int, degree: int) -> np.ndarray:
    """The matrix from nodal values to coefficients, in the order that ``_mean`` reads them."""
    falling = itertools.product(range(degree, -1, -1), repeat=dimension)
    powers = np.array([row for row in falling if sum(row) <= degree])
    nodes = lagrange(dimension, degree).points
    return np.ascontiguousarray(np.linalg.inv((nodes[:, None, :] ** powers).prod(axis=2)))


@kernel("the integrals over parts of cells", allocates=True)
def _piece_means(
    polynomials: tuple, rule: np.ndarray, corners: np.ndarray, parents: np.ndarray
) -> np.ndarray:
    nodal, to_monomials, degree, dimension = polynomials
    means, coefficients = np.zeros(len(parents)), np.zeros(nodal.shape[1])
    for piece in range(len(parents)):
        if piece == 0 or parents[piece] != parents[piece - 1]:
            _convert(to_monomials, nodal[parents[piece]], 1.0, coefficients)
        means[piece] = _mean(coefficients, degree, dimension, corners[piece], rule)
    return means


@kernel("the marginal of one species", allocates=True)
def _one_species(
    cells: tuple, polynomials: tuple, rule: np.ndarray, queries: np.ndarray
) -> np.ndarray:
    """The marginal at increasing queries."""
    corners_of, volumes, heights = cells
    nodal, to_monomials, degree, dimension = polynomials
    totals, coefficients = np.zeros(len(queries)), np.zeros(nodal.shape[1])
    corners, pieces, shares = np.zeros((4, 5)), np.zeros((2, 4, 5)), np.zeros(2)
    # Between two corners, a cell's share is a polynomial in y with this many coefficients.
    terms = degree + dimension
    nodes, newton = np.zeros(terms), np.zeros(terms)
    for k in range(terms):
        nodes[k] = 0.5 - 0.5 * math.cos(math.pi * (k + 0.5) / terms)
    for cell in range(len(corners_of)):
        _load(corners_of[cell], heights, corners)
        converted = False
        for gap in range(dimension):
            low, high = corners[gap, _FIRST], corners[gap + 1, _FIRST]
            if low == high:
                continue
            begin, end = _bisect(queries, low), _bisect(queries, high)
            if begin < end and not converted:
                _convert(to_monomials, nodal[cell], volumes[cell], coefficients)
                converted = True
            few = end - begin <= terms
            for k in range(min(end - begin, terms)):
                y = queries[begin + k] if few else low + nodes[k] * (high - low)
                newton[k] = 0.0
                for piece in range(_section(corners, dimension + 1, _FIRST, y, pieces, shares)):
                    mean = _mean(coefficients, degree, dimension, pieces[piece], rule)
                    newton[k] += shares[piece] * mean
                if few:
                    totals[begin + k] += newton[k]
            if few:
                continue
            for step in range(1, terms):
                for k in range(terms - 1, step - 1, -1):
                    newton[k] = (newton[k] - newton[k - 1]) / (nodes[k] - nodes[k - step])
            for query in range(begin, end):
                along, value = (queries[query] - low) / (high - low), 0.0
                for k in range(terms - 1, -1, -1):
                    value = value * (along - nodes[k]) + newton[k]
                totals[query] += value
    return totals


@kernel("the marginal of two species", allocates=True)
def _two_species(
    cells: tuple,
    polynomials: tuple,
    rule: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    starts: np.ndarray,
    width: int,
) -> np.ndarray:
    """The marginal of tetrahedra, at queries in strips of ``width`` that begin at ``starts``."""
    corners_of, volumes, heights = cells
    nodal, to_monomials, degree, dimension = polynomials
    totals, coefficients = np.zeros(len(first)), np.zeros(nodal.shape[1])
    corners, triangles, areas = np.zeros((4, 5)), np.zeros((2, 4, 5)), np.zeros(2)
    segments, lengths = np.zeros((2, 4, 5)), np.zeros(2)
    for cell in range(len(corners_of)):
        _load(corners_of[cell], heights, corners)
        low, high, bottom, top = corners[0, _FIRST], corners[3, _FIRST], np.inf, -np.inf
        for k in range(4):
            bottom, top = min(bottom, corners[k, _FIRST + 1]), max(top, corners[k, _FIRST + 1])
        converted, plane, count = False, np.nan, 0
        for strip in range(max(_bisect(starts, low) - 1, 0), _bisect(starts, high)):
            row = second[strip * width : (strip + 1) * width]
            for k in range(_bisect(row, bottom), len(row)):
                query = strip * width + k
                if second[query] > top:
                    break
                if first[query] != plane:
                    plane = first[query]
                    count = _section(corners, dimension + 1, _FIRST, plane, triangles, areas)
                    for piece in range(count):
                        _sort(triangles[piece], dimension, _FIRST + 1)
                for piece in range(count):
                    y = second[query]
                    if _section(triangles[piece], dimension, _FIRST + 1, y, segments, lengths):
                        if not converted:
                            _convert(to_monomials, nodal[cell], volumes[cell], coefficients)
                            converted = True
                        mean = _mean(coefficients, degree, dimension, segments[0], rule)
                        totals[query] += areas[piece] * lengths[0] * mean
    return totals


@compiled
def _section(
    corners: np.ndarray, count: int, column: int, y: float, pieces: np.ndarray, shares: np.ndarray
) -> int:
    """Cut a simplex whose ``count`` corners increase in ``column``, where that column is ``y``.

    Fills in the corners of the pieces, and each piece's part in the density of y at a uniform
    point of the simplex (de Boor's recurrence for a B-spline). Returns the number of pieces.
    """
    below = 0
    while below < count and corners[below, column] <= y:
        below += 1
    if below == 0 or below == count:
        return 0
    made = 2 if count == 4 and below == 2 else 1
    for piece in range(made):
        low, high, lowered = 0, count - 1, False
        shares[piece] = (count - 1) / (corners[high, column] - corners[low, column])
        for k in range(count - 1):
            along = (y - corners[low, column]) / (corners[high, column] - corners[low, column])
            for j in range(5):
                pieces[piece, k, j] = corners[low, j] + along * (corners[high, j] - corners[low, j])
            if k > 0:
                shares[piece] *= along if lowered else 1 - along
            lowered = high > below and (piece == 0 or low == below - 1)
            low, high = (low, high - 1) if lowered else (low + 1, high)
    return made


@compiled
def _mean(
    coefficients: np.ndarray, degree: int, dimension: int, corners: np.ndarray, rule: np.ndarray
) -> float:
    """The mean of a polynomial over a simplex."""
    total = 0.0
    for point in range(len(rule)):
        x = y = z = 0.0
        for k in range(rule.shape[1] - 1):
            share = rule[point, k + 1]
            x, y, z = (
                x + share * corners[k, 0],
                y + share * corners[k, 1],
                z + share * corners[k, 2],
            )
        index, in_x = 0, 0.0
        for left in range(degree + 1):
            in_y = 0.0
            for rest in range(left + 1 if dimension > 1 else 1):
                in_z = 0.0
                for _ in range(rest + 1 if dimension == 3 else 1):
                    in_z = in_z * z + coefficients[index]
                    index += 1
                in_y = in_y * y + in_z
            in_x = in_x * x + in_y
        total += rule[point, 0] * in_x
    return total


@compiled
def _load(vertices: np.ndarray, heights: np.ndarray, corners: np.ndarray) -> None:
    for k in range(len(vertices)):
        for axis in range(_FIRST):
            corners[k, axis] = 1.0 if k == axis + 1 else 0.0
        for j in range(heights.shape[1]):
            corners[k, _FIRST + j] = heights[vertices[k], j]
    _sort(corners, len(vertices), _FIRST)


@compiled
def _sort(corners: np.ndarray, count: int, column: int) -> None:
    for last in range(1, count):
        for k in range(last, 0, -1):
            if corners[k - 1, column] <= corners[k, column]:
                break
            for j in range(5):
                corners[k - 1, j], corners[k, j] = corners[k, j], corners[k - 1, j]


@compiled
def _convert(matrix: np.ndarray, values: np.ndarray, factor: float, result: np.ndarray) -> None:
    for i in range(len(values)):
        total = 0.0
        for j in range(len(values)):
            total += matrix[i, j] * values[j]
        result[i] = factor * total


@compiled
def _bisect(increasing: np.ndarray, value: float) -> int:
    """How many entries are below ``value``. (``np.searchsorted`` takes seconds to compile.)"""
    low, high = 0, len(increasing)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if increasing[middle] < value else (low, middle)
    return low
