"""A condition on the counts, such as ``X > 2 * Y``, as a set of states."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import sympy

from safem_fenicsx._errors import SafemError
from safem_fenicsx.model._formula import parse_condition
from safem_fenicsx.model._frame import Frame
from safem_fenicsx.model._network import Network
from safem_fenicsx.model._system import STATE, numpy_function


@dataclass(frozen=True)
class Condition:
    """A set of states.

    Attributes:
        levels: Functions whose zero sets bound it.
        holds: Whether a state belongs, (n,), from the signs (n, levels) of those functions.
        flat: Whether all those functions are affine.
    """

    levels: tuple[Callable[[np.ndarray], np.ndarray], ...]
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


def condition_of(text: str, frame: Frame, values: Mapping[str, float]) -> Condition:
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
    return Condition(levels, holds, flat=all(_is_affine(part) for part in signs))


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
