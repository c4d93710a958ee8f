"""Propensities in a system's own leaves, with every value moved into a run-time constant."""

import math
from collections.abc import Mapping

import numpy as np

from safem_fenicsx._errors import ModelError
from safem_fenicsx.model._channels import Channel
from safem_fenicsx.model._names import quoted
from safem_fenicsx.model.formulas import _expression
from safem_fenicsx.model.formulas._evaluation import evaluate
from safem_fenicsx.model.formulas._expression import CONDITIONS, TIME_LEAF, ZERO, Tree
from safem_fenicsx.model.formulas._simplify import simplified, sum_of

_LARGEST_EXPONENT = 12  # a whole exponent up to this is structure, so the law stays a polynomial
_MOST_CASES = 32
_ROUNDING = 1e-13  # relative, after the few operations that turn a concentration into a count


class Constants:
    """Collects the parts of formulas that do not change as the process runs.

    Attributes:
        trees: The formula of each constant, in the network's names.
    """

    def __init__(self, counts: Mapping[str, Tree], first: int = 0) -> None:
        """Take the tree of each varying species' count, and the index of the first constant."""
        self._varying, self._first = counts, first
        self.trees: list[Tree] = []

    def varies(self, tree: Tree) -> bool:
        """Whether the tree reads time or a varying species."""
        return any(
            leaf == TIME_LEAF or (leaf[0] == "name" and leaf[1] in self._varying)
            for leaf in _expression.leaves(tree)
        )

    def law(self, channel: Channel) -> Tree:
        """The propensity in the state, the time and new constants."""
        return simplified(self._shape(channel))

    def _shape(self, channel: Channel) -> Tree:
        if channel.orders is None:
            return _checked_cases(self._extract(channel.law), channel)
        # The offsets in a falling factorial are structure, not values.
        falling = [
            ("+", self._varying[name], _expression.number(-taken))
            for name, count in channel.orders
            if name in self._varying
            for taken in range(count)
        ]
        factors = channel.law[1:] if channel.law[0] == "*" else [channel.law]
        rest = (
            f for f in factors if not any(name in self._varying for name in _expression.names(f))
        )
        return _expression.product(
            _checked_cases(self._extract(_expression.product(*rest)), channel), *falling
        )

    def _constant(self, tree: Tree) -> Tree:
        self.trees.append(_expression.as_number(tree))
        leaf = ("constant", self._first + len(self.trees) - 1)
        return (">", leaf, ZERO) if tree[0] in CONDITIONS else leaf

    def _extract(self, tree: Tree) -> Tree:
        kind, *parts = tree
        if not self.varies(tree):
            return self._constant(tree)
        if kind in _expression.LEAVES:
            return tree if tree == TIME_LEAF else self._varying[tree[1]]
        if kind == "^" and _is_small_integer(parts[1]):
            return ("^", self._extract(parts[0]), parts[1])
        if kind not in ("+", "*"):
            return (kind, *map(self._extract, parts))
        steady = [part for part in parts if not self.varies(part)]
        shapes = [self._extract(part) for part in parts if self.varies(part)]
        if steady and all(part[0] == "inv" for part in steady):
            # Dividing keeps X / N at exactly 1 when X = N; a reciprocal would not.
            shapes.append(
                ("inv", self._constant(_expression.product(*(part[1] for part in steady))))
            )
        elif steady:
            shapes.append(self._constant((kind, *steady)))
        return (kind, *shapes)


def _checked_cases(shape: Tree, channel: Channel) -> Tree:
    """The shape, unless a comparison in it has more cases than the stated limit."""

    def cases(tree: Tree) -> int:
        if tree[0] in _expression.LEAVES:
            return 1
        count = math.prod(map(cases, tree[1:]))
        if tree[0] in _expression.COMPARISONS and count > _MOST_CASES:
            raise ModelError(
                f"The propensity of {quoted(channel.label)} compares piecewise values that have "
                f"more than {_MOST_CASES} cases, the limit. Simplify its conditions."
            )
        return count * (len(tree) // 2 if tree[0] == "piecewise" else 1)

    cases(shape)
    return shape


def _is_small_integer(tree: Tree) -> bool:
    tree = tree[1] if tree[0] == "neg" else tree
    return tree[0] == "number" and tree[1].is_integer() and tree[1] <= _LARGEST_EXPONENT


def snapped(values: np.ndarray, rounding: float = _ROUNDING) -> np.ndarray:
    """The values, made whole where they miss that by a rounding error, as from a concentration."""
    whole = values.round()
    return np.where(np.abs(values - whole) <= rounding * np.abs(values), whole, values)


def linear_tree(weights: np.ndarray) -> Tree:
    """The sum of the coordinates with these weights (d,)."""
    return sum_of({("state", int(i)): float(weights[i]) for i in np.flatnonzero(weights)})


def linear_form(
    tree: Tree, species: tuple[str, ...], values: Mapping[Tree, float]
) -> tuple[np.ndarray, float] | None:
    """The weights (s,) and the offset of a formula that is linear in the species, else None."""
    constants = Constants(dict.fromkeys(species, ZERO))

    def form(node: Tree) -> np.ndarray | None:
        kind, *parts = node
        if kind == "name" and node[1] in species:
            return np.eye(1, len(species) + 1, species.index(node[1]))[0]
        if not constants.varies(node):
            return np.append(np.zeros(len(species)), evaluate(node, values))
        varying = [part for part in parts if constants.varies(part)]
        if kind == "*" and len(varying) == 1:
            steady = _expression.product(*(part for part in parts if part is not varying[0]))
            inner = form(varying[0])
            return None if inner is None else inner * evaluate(steady, values)
        terms = [form(part) for part in parts] if kind in ("+", "neg") else [None]
        if any(term is None for term in terms):
            return None
        return np.sum(np.array(terms), axis=0) * (-1 if kind == "neg" else 1)

    with np.errstate(all="ignore"):
        result = form(tree)
    if result is None or not constants.varies(tree) or not np.isfinite(result).all():
        return None
    return result[:-1], float(result[-1])
