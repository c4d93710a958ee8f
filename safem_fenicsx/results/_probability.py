"""The probability of a condition, by cutting the cells along its surfaces."""

import functools
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import sympy

from safem_fenicsx._errors import SafemError
from safem_fenicsx.fem._field import Field
from safem_fenicsx.meshing._simplices import Level, Simplices, cut_along
from safem_fenicsx.model import Network
from safem_fenicsx.model._formula import parse_condition
from safem_fenicsx.model._system import STATE, numpy_function
from safem_fenicsx.results._frame import Frame
from safem_fenicsx.results._sections import piece_integrals

_PIECES = 30_000  # cells along a curved surface are halved until there are more than this
_NEGLIGIBLE = 1e-12  # of the probability along the surface


@dataclass(frozen=True)
class Region:
    """A set of states.

    Attributes:
        levels: Functions whose zero sets bound it.
        holds: Whether a state belongs, (n,), from the signs (n, levels) of those functions.
        flat: Whether all those functions are affine.
    """

    levels: tuple[Level, ...]
    holds: Callable[[np.ndarray], np.ndarray]
    flat: bool

    def signs(self, points: np.ndarray) -> np.ndarray:
        """(n, levels) the side of each surface on which points (n, d) lie."""
        values = [level(points) for level in self.levels]
        return np.sign(np.reshape(values, (len(values), len(points)))).T

    def contains(self, points: np.ndarray) -> np.ndarray:
        """Which of the points (n, d) belong."""
        return self.holds(self.signs(points))


def constants_of(network: Network) -> dict[str, float]:
    """The names beside the varying species that a condition may use, with their values."""
    fixed = {name: network.initial[name] for name in network.fixed}
    return {**network.parameters, "volume": network.volume, **fixed}


def region_of(text: str, frame: Frame, values: Mapping[str, float]) -> Region:
    """Read a condition on the frame's species, in which other names have the given values."""
    state = STATE[: len(frame.coordinates)]
    symbols = {name: sympy.Float(value, 17) for name, value in values.items()}
    for name, row, offset in zip(frame.species, frame.matrix, frame.offset, strict=True):
        symbols[name] = _exact(offset) + sum(_exact(a) * x for a, x in zip(row, state, strict=True))
    condition = parse_condition(text, symbols)

    signs: dict[sympy.Expr, sympy.Symbol] = {}

    def in_signs(node: sympy.Basic) -> sympy.Basic:
        if not isinstance(node, sympy.Rel):
            return node.func(*map(in_signs, node.args)) if node.args else node
        # Above and below the line apart, so that X / Y > 2 is bounded by planes.
        parts = (node.lhs - node.rhs).as_numer_denom()
        factors = [
            signs.setdefault(part, sympy.Dummy(real=True))
            if part.free_symbols
            else sympy.sign(part)
            for part in parts
        ]
        above, below = factors
        # A count of zero below the line, as in an absorbed state, is the limit from above.
        return node.func(above * (below + 1 - below**2), 0)

    # Partial functions, unlike closures, can be pickled.
    decision = in_signs(condition)
    holds = functools.partial(_holds, decision, tuple(signs.values()))
    levels = tuple(functools.partial(_level, part, text) for part in signs)
    return Region(levels, holds, flat=all(_is_affine(part) for part in signs))


def probability(field: Field, region: Region) -> tuple[float, float]:
    """The field's integral over the region, and its uncertainty, which is 0 if that is flat."""
    pieces, parents, masses = field.mesh, np.arange(len(field.values)), field.integrals()
    settled, stages = 0.0, []
    for halvings in itertools.count():
        sides, near = _sides(pieces, region)
        near &= np.abs(masses) >= _NEGLIGIBLE * np.abs(masses[near]).sum()
        settled += masses[~near & region.holds(sides)].sum()
        if not near.any():
            return float(settled), 0.0
        pieces, parents = pieces.select(near), parents[near]
        stages.append((settled, pieces, parents))
        if region.flat:
            return float(settled + _cut_mass(field, pieces, parents, region)), 0.0
        if halvings >= 20 or (halvings and len(parents) > _PIECES):
            break
        pieces, parents = _halved(pieces), np.repeat(parents, 2**pieces.dimension)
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


def _halved(mesh: Simplices) -> Simplices:
    corners = children(mesh.dimension) @ mesh.vertices[mesh.cells][:, None]
    vertices = corners.reshape(-1, mesh.dimension)
    return Simplices(vertices, np.arange(len(vertices)).reshape(-1, mesh.dimension + 1))


def _sides(mesh: Simplices, region: Region) -> tuple[np.ndarray, np.ndarray]:
    """The side (c, levels) on which each cell lies, and whether a surface may cross it (c,)."""
    sides = np.zeros((len(mesh.cells), len(region.levels)))
    near = np.zeros(len(mesh.cells), dtype=bool)
    edges = [] if region.flat else list(itertools.combinations(range(mesh.dimension + 1), 2))
    for column, level in enumerate(region.levels):
        values = level(mesh.vertices)[mesh.cells]
        bulge = np.zeros(len(values))
        for a, b in edges:
            middle = level((mesh.vertices[mesh.cells[:, a]] + mesh.vertices[mesh.cells[:, b]]) / 2)
            bulge = np.maximum(bulge, 3 * np.abs(middle - (values[:, a] + values[:, b]) / 2))
        near |= (values.min(axis=1) < bulge) & (values.max(axis=1) > -bulge)
        sides[:, column] = np.sign(values.sum(axis=1))
    return sides, near


def _cut_mass(field: Field, pieces: Simplices, parents: np.ndarray, region: Region) -> float:
    pieces, origin, sides = cut_along(pieces, region.levels)
    inside = region.holds(sides)
    chosen = Simplices(pieces.vertices, pieces.cells[inside])
    return float(piece_integrals(field, chosen, parents[origin[inside]]).sum())


def _holds(decision: sympy.Basic, signs: tuple[sympy.Symbol, ...], sides: np.ndarray) -> np.ndarray:
    return np.broadcast_to(np.asarray(_decider(decision, signs)(*sides.T), dtype=bool), len(sides))


@functools.lru_cache(maxsize=64)
def _decider(decision: sympy.Basic, signs: tuple[sympy.Symbol, ...]) -> Callable[..., np.ndarray]:
    return sympy.lambdify(signs, decision, modules="numpy")


def _level(expression: sympy.Expr, text: str, points: np.ndarray) -> np.ndarray:
    laws = numpy_function((expression,), points.shape[1], 0)
    with np.errstate(all="ignore"):
        values = np.asarray(laws(*points.T, 0.0)[0], dtype=float)
        undefined = np.isnan(values)
        if undefined.any():  # on a wall itself, as in X * log(X), the limit is meant
            values[undefined] = laws(*(points[undefined] + 1e-9).T, 0.0)[0]
    if np.isnan(values).any():
        raise SafemError(
            f"The condition {text!r} is not defined at every state of the density. "
            "Check its roots and logarithms."
        )
    return np.clip(values, -1e300, 1e300)


def _is_affine(expression: sympy.Expr) -> bool:
    terms = sympy.Add.make_args(expression)
    return all(term.is_number or term.as_coeff_Mul()[1].is_Symbol for term in terms)


def _exact(value: float) -> sympy.Rational:
    """A fraction, so that a conserved sum of species cancels to a number."""
    return sympy.Rational(float(value)).limit_denominator(10**6)
