"""A condition on the counts, such as ``X > 2 * Y``, as a set of states."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from safem_fenicsx._errors import ModelError, SafemError
from safem_fenicsx.model._names import listed, quoted
from safem_fenicsx.model._network import Network
from safem_fenicsx.model.formulas._evaluation import values_at
from safem_fenicsx.model.formulas._expression import (
    COMPARISONS,
    ONE,
    ZERO,
    Tree,
    leaves,
    literal,
    number,
    polynomial_degree,
    product,
    subtrees,
    total,
)
from safem_fenicsx.model.formulas._parser import parse_condition
from safem_fenicsx.model.formulas._simplify import (
    FALSE,
    FLOAT_ERROR,
    TRUE,
    as_fraction,
    simplified,
    sum_of,
    terms_of,
)
from safem_fenicsx.model.reduction._frame import Frame
from safem_fenicsx.model.reduction._laws import linear_tree
from safem_fenicsx.model.reduction._system import OFF_THE_WALL

_LARGEST_DENOMINATOR = 10**6  # of the fractions that weights and totals are taken to be
_NO_CONSTANTS = np.empty(0)


@dataclass(frozen=True)
class Condition:
    """A set of states.

    Attributes:
        levels: Functions whose zero sets bound it.
        holds: Whether a state belongs, (n,), from the signs (n, levels) of those functions.
        flat: Whether all those functions are affine.
        reads: The coordinates on which each of them depends, if that is known.
        equated: The coordinates that ``==`` or ``!=`` reads, which must be counted.
    """

    levels: tuple[Callable[[np.ndarray], np.ndarray], ...]
    holds: Callable[[np.ndarray], np.ndarray]
    flat: bool
    reads: tuple[tuple[int, ...], ...] | None = None
    equated: tuple[int, ...] = ()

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


def condition_of(
    text: str, frame: Frame, values: Mapping[str, float], counted: np.ndarray | None = None
) -> Condition:
    """Read a condition on the frame's species, in which other names have the given values.

    It may test for equality only the coordinates that are ``counted`` (d,); by default none.
    """
    symbols = {name: number(value) for name, value in values.items()}
    for name, row, offset in zip(frame.species, frame.matrix, frame.offset, strict=True):
        symbols[name] = total(linear_tree(row), number(float(_fraction(offset))))
    levels: dict[Tree, Tree] = {}

    def sign(part: Tree) -> Tree:
        """The leaf that stands for the sign of a level function, or the sign of a number."""
        if not all(math.isfinite(leaf[1]) for leaf in leaves(part)):
            raise ModelError(
                f"The condition {quoted(text)} compares something that is not a real number. "
                "Check its divisions, roots and logarithms."
            )
        if (value := literal(part)) is not None:
            return number(np.sign(value))
        return levels.setdefault(_with_whole_weights(part), ("state", len(levels)))

    def in_signs(node: Tree) -> Tree:
        if node[0] not in COMPARISONS:
            return (node[0], *map(in_signs, node[1:]))
        # Above and below the line apart, so that X / Y > 2 is bounded by planes.
        above, below = map(sign, as_fraction(simplified(total(node[1], ("neg", node[2])))))
        # A count of zero below the line, as in an absorbed state, is the limit from above.
        return (node[0], product(above, ("piecewise", number(-1), ("<", below, ZERO), ONE)), ZERO)

    tree = parse_condition(text, symbols)
    equalities = (node for node in subtrees(tree) if node[0] in ("==", "!="))
    equated = _axes(*(simplified(total(a, ("neg", b))) for _, a, b in equalities))
    if loose := [frame.coordinates[k] for k in equated if counted is None or not counted[k]]:
        raise ModelError(
            f"The condition {quoted(text)} tests for equality, but counts of {listed(loose)} are "
            "continuous here. Use inequalities, such as 'X <= 0' or '4.5 < X < 5.5', or count "
            f"them with discrete={loose!r}."
        )
    decision = simplified(in_signs(tree))
    bounds = [] if decision in (TRUE, FALSE) else list(levels)
    # Partial functions, unlike closures, can be pickled.
    return Condition(
        levels=tuple(functools.partial(_level, bound, text) for bound in bounds),
        holds=functools.partial(_holds, decision),
        flat=all(polynomial_degree(bound) <= 1 for bound in bounds),
        reads=tuple(map(_axes, bounds)),
        equated=equated,
    )


def _axes(*trees: Tree) -> tuple[int, ...]:
    return tuple(sorted({leaf[1] for tree in trees for leaf in leaves(tree) if leaf[0] == "state"}))


def _holds(decision: Tree, sides: np.ndarray) -> np.ndarray:
    if decision in (TRUE, FALSE):
        return np.full(len(sides), decision == TRUE)
    return values_at((decision,), sides, 0.0, _NO_CONSTANTS)[:, 0] > 0


def _level(tree: Tree, text: str, points: np.ndarray) -> np.ndarray:
    values = values_at((tree,), points, 0.0, _NO_CONSTANTS)[:, 0]
    undefined = np.isnan(values)
    if undefined.any():  # on a wall itself, as in X * log(X), the limit is meant
        inside = points[undefined] + OFF_THE_WALL
        values[undefined] = values_at((tree,), inside, 0.0, _NO_CONSTANTS)[:, 0]
        if np.isnan(values).any():
            raise SafemError(
                f"The condition {text!r} is not defined at every state of the density. "
                "Check its roots and logarithms."
            )
    return np.clip(values, -1e300, 1e300)  # so that differences of levels are finite


def _with_whole_weights(level: Tree) -> Tree:
    """A positive multiple that is exactly zero at whole states on it, as X / 49 - 1 is not."""
    terms = terms_of(level)
    weights = [weight for term, weight in terms.items() if term != ONE]
    unit = min(map(abs, weights))
    if max(map(abs, terms.values())) > 2**53 * unit:
        return level
    multiple = math.lcm(*(_fraction(weight / unit).denominator for weight in weights))
    if multiple > _LARGEST_DENOMINATOR:
        return level
    scaled = {term: weight / unit * multiple for term, weight in terms.items()}
    whole = {term: float(round(weight)) for term, weight in scaled.items()}
    close = {term for term in terms if math.isclose(scaled[term], whole[term], rel_tol=FLOAT_ERROR)}
    if not close >= terms.keys() - {ONE}:
        return level
    return sum_of({term: (whole if term in close else scaled)[term] for term in terms})


def _fraction(value: float) -> Fraction:
    return Fraction(float(value)).limit_denominator(_LARGEST_DENOMINATOR)
