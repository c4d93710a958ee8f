"""Cancelling what cancels, so that a conserved sum is a constant and X^2 / X is defined at zero.

Only numbers and equal subtrees take part. A ``("constant", j)`` is a symbol, so the result does
not depend on its value.
"""

import sys
from collections.abc import Iterator, Mapping

from safem_fenicsx.model.formulas._evaluation import evaluate
from safem_fenicsx.model.formulas._expression import (
    CONDITIONS,
    LEAVES,
    ONE,
    ZERO,
    Tree,
    checked_size,
    leaves,
    literal,
    number,
    product,
    total,
)

TRUE: Tree = ("==", ZERO, ZERO)
FALSE: Tree = ("!=", ZERO, ZERO)

# The relative error that a few operations leave in a coefficient, such as 3 * (1 / 3).
FLOAT_ERROR = 8 * sys.float_info.epsilon


def simplified(tree: Tree) -> Tree:
    """The tree with like terms and equal factors merged, and what is decided worked out."""
    kind = tree[0]
    if kind in LEAVES:
        return tree
    parts = [simplified(part) for part in tree[1:]]
    tree = (kind, *parts)
    if kind in ("+", "neg"):
        return sum_of(terms_of(tree))
    if all(leaf[0] == "number" for leaf in leaves(tree)):
        value = evaluate(tree, {})
        return (TRUE if value else FALSE) if kind in CONDITIONS else number(value)
    if kind == "*":
        return _product(parts)
    if kind == "^" and parts[1] in (ZERO, ONE):
        return parts[0] if parts[1] == ONE else ONE
    if kind in ("and", "or"):
        neutral, deciding = (TRUE, FALSE) if kind == "and" else (FALSE, TRUE)
        parts = [deciding] if deciding in parts else [part for part in parts if part != neutral]
        return (kind, *parts) if len(parts) > 1 else parts[0]
    return _piecewise(parts) if kind == "piecewise" else tree


def terms_of(tree: Tree, scale: float = 1.0) -> dict[Tree, float]:
    """The coefficient of each distinct term of a sum, none of them zero; ``ONE`` for a number."""
    found: dict[Tree, list[float]] = {}
    for term, coefficient in _terms(tree, scale):
        found.setdefault(term, []).append(coefficient)
    return {term: added for term, each in found.items() if (added := _added(each))}


def sum_of(terms: Mapping[Tree, float]) -> Tree:
    """The tree of terms with these coefficients."""
    parts = []
    for term, coefficient in terms.items():
        size = number(abs(coefficient))
        part = size if term == ONE else term if size == ONE else product(size, term)
        parts.append(("neg", part) if coefficient < 0 else part)
    return total(*parts)


def _terms(tree: Tree, scale: float) -> Iterator[tuple[Tree, float]]:
    if tree[0] in ("+", "neg"):
        for part in tree[1:]:
            yield from _terms(part, scale if tree[0] == "+" else -scale)
    elif tree[0] == "number":
        yield ONE, scale * tree[1]
    elif tree[0] == "*" and tree[1][0] == "number":
        yield from _terms(product(*tree[2:]), scale * tree[1][1])
    else:
        yield tree, scale


def _added(coefficients: list[float]) -> float:
    result = sum(coefficients)
    exact = all(value.is_integer() for value in coefficients)
    return result if exact or not abs(result) < FLOAT_ERROR * max(map(abs, coefficients)) else 0.0


def _product(parts: list[Tree]) -> Tree:
    """A product of simplified factors, with its numbers as one in front."""
    coefficient, factors = 1.0, []
    for part in parts:
        if part[0] == "neg":
            coefficient, part = -coefficient, part[1]
        for factor in part[1:] if part[0] == "*" else [part]:
            if factor[0] == "number":
                coefficient *= factor[1]
            else:
                factors.append(factor)
    powers = [power for factor in factors for power in _powers(factor, 1.0)]
    exponents: dict[Tree, float] = {}
    for base, exponent in powers:
        exponents[base] = exponents.get(base, 0.0) + exponent
    # Otherwise the factors stay as written: (X / K)^12 is safer from overflow than X^12 / K^12.
    if len(exponents) < len(powers):
        factors = [_raised(base, exponent) for base, exponent in exponents.items() if exponent]
    return sum_of(terms_of(product(*factors), coefficient))


def _powers(tree: Tree, exponent: float) -> Iterator[tuple[Tree, float]]:
    """The bases and exponents of a tree raised to a whole exponent."""
    own = literal(tree[2]) if tree[0] == "^" else {"inv": -1.0, "sqrt": 0.5}.get(tree[0])
    if tree[0] == "*":
        for factor in tree[1:]:
            yield from _powers(factor, exponent)
    elif own is None:
        yield tree, exponent
    elif own.is_integer():
        yield from _powers(tree[1], own * exponent)
    else:
        yield tree[1], own * exponent


def _raised(base: Tree, exponent: float) -> Tree:
    if exponent < 0:
        return ("inv", _raised(base, -exponent))
    if exponent == 0.5:
        return ("sqrt", base)
    return base if exponent == 1 else ("^", base, number(exponent))


def _piecewise(parts: list[Tree]) -> Tree:
    cases: list[Tree] = []
    for value, holds in zip(parts[::2], (*parts[1::2], TRUE), strict=True):
        if holds == TRUE:
            break
        if holds != FALSE:
            cases += [value, holds]
    return ("piecewise", *cases, value) if cases else value


def as_fraction(tree: Tree) -> tuple[Tree, Tree]:
    """The numerator and the denominator of a simplified tree, over a common denominator."""
    kind, *parts = tree
    exponent = literal(parts[1]) if kind == "^" else None
    if kind == "inv":
        below, above = as_fraction(parts[0])
    elif kind in ("*", "neg"):
        aboves, belows = zip(*map(as_fraction, parts), strict=True)
        above, below = (kind, *aboves), product(*belows)
    elif kind == "+":
        over: dict[Tree, list[Tree]] = {}
        for above, below in map(as_fraction, parts):
            over.setdefault(below, []).append(above)
        above = total(
            *(
                product(total(*terms), *(other for other in over if other is not own))
                for own, terms in over.items()
            )
        )
        below = product(*over)
    elif exponent is not None:
        pair = as_fraction(parts[0]) if exponent.is_integer() else (parts[0], ONE)
        above, below = (_raised(part, abs(exponent)) for part in pair[:: 1 if exponent > 0 else -1])
    else:
        return tree, ONE
    return simplified(checked_size(above, "A condition")), simplified(below)
