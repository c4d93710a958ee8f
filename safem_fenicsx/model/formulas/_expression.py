"""Formulas as trees of tuples, which keep their shape whatever their values are.

A tree is ``(operator, *arguments)``. Sums and products take any number of arguments, with
``("neg", a)`` for a term that is subtracted and ``("inv", a)`` for a factor that divides.
``("piecewise", value, condition, ..., value otherwise)`` takes the first case that holds.

Any tree may have the leaves ``("number", 2.0)``, never negative, and ``("time",)``. A network's
formulas add ``("name", "X")`` and ``("initial", "X")``. The laws of a ``System`` have
``("state", i)`` and ``("constant", j)`` instead.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from safem_fenicsx._errors import ModelError

Tree = tuple[Any, ...]

MAX_DEPTH = 64
MAX_NODES = 10_000
MAX_MODEL_NODES = 200_000
LEAVES = ("number", "name", "initial", "time", "state", "constant")
TIME_LEAF: Tree = ("time",)
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
CONDITIONS = (*COMPARISONS, "and", "or", "not")


def number(value: float) -> Tree:
    """A literal."""
    return ("neg", ("number", -float(value))) if value < 0 else ("number", float(value) + 0.0)


ZERO, ONE = number(0), number(1)


def total(*terms: Tree) -> Tree:
    """A sum, with inner sums opened."""
    return _joined("+", terms, ZERO)


def product(*factors: Tree) -> Tree:
    """A product, with inner products opened."""
    return _joined("*", factors, ONE)


def quotient(numerator: Tree, denominator: Tree) -> Tree:
    """One tree divided by another."""
    return product(numerator, ("inv", denominator))


def _joined(kind: str, parts: tuple[Tree, ...], empty: Tree) -> Tree:
    if sum(len(part) for part in parts if part[0] == kind) > MAX_NODES:
        raise _too_large("A formula")
    flat = [inner for part in parts for inner in (part[1:] if part[0] == kind else [part])]
    return (kind, *flat) if len(flat) > 1 else flat[0] if flat else empty


def as_number(tree: Tree) -> Tree:
    """A condition counts as 1 where it holds and 0 elsewhere."""
    return ("piecewise", ONE, tree, ZERO) if tree[0] in CONDITIONS else tree


def as_condition(tree: Tree) -> Tree:
    """A number counts as true unless it is 0."""
    return tree if tree[0] in CONDITIONS else ("!=", tree, ZERO)


def leaves(tree: Tree) -> Iterator[Tree]:
    """Every leaf, from left to right."""
    return (node for node in subtrees(tree) if node[0] in LEAVES)


def subtrees(tree: Tree) -> Iterator[Tree]:
    """The tree and all its parts, each before its own parts."""
    waiting = [tree]
    while waiting:
        node = waiting.pop()
        yield node
        if node[0] not in LEAVES:
            waiting += node[:0:-1]


def contains(tree: Tree, *kinds: str) -> bool:
    """Whether the tree has a leaf or an operator of these kinds, such as "time" or "floor"."""
    return any(node[0] in kinds for node in subtrees(tree))


def literal(tree: Tree) -> float | None:
    """The value of a plain number of either sign; None for any other tree."""
    if tree[0] == "neg" and tree[1][0] == "number":
        return -tree[1][1]
    return tree[1] if tree[0] == "number" else None


def polynomial_degree(tree: Tree) -> float:
    """The degree in the state; infinite for what is no polynomial in it."""
    kind, *parts = tree
    if kind in LEAVES:
        return int(kind == "state")
    degrees = [polynomial_degree(part) for part in parts]
    if kind in ("+", "neg") or not any(degrees):
        return max(degrees)
    if kind == "*":
        return sum(degrees)
    exponent = literal(parts[1]) if kind == "^" else None
    return degrees[0] * int(exponent) if exponent and exponent > 0 == exponent % 1 else math.inf


def names(tree: Tree) -> list[str]:
    """The names whose current value the tree reads, each once."""
    return list(dict.fromkeys(leaf[1] for leaf in leaves(tree) if leaf[0] == "name"))


def substitute(tree: Tree, replacement: Callable[[Tree], Tree]) -> Tree:
    """The tree with each leaf replaced."""
    if tree[0] in LEAVES:
        return replacement(tree)
    arguments = [substitute(argument, replacement) for argument in tree[1:]]
    if tree[0] in ("+", "*"):
        return _joined(tree[0], tuple(arguments), ZERO)
    return (tree[0], *arguments)


def with_names(tree: Tree, formulas: Mapping[str, Tree]) -> Tree:
    """The tree with these formulas in place of their names."""
    return substitute(tree, lambda leaf: formulas.get(leaf[1], leaf) if leaf[0] == "name" else leaf)


def at_start(tree: Tree) -> Tree:
    """The tree with every name at its starting value, and time at zero."""
    return substitute(
        tree,
        lambda leaf: (
            ("initial", leaf[1]) if leaf[0] == "name" else ZERO if leaf == TIME_LEAF else leaf
        ),
    )


def checked_size(tree: Tree, what: str) -> Tree:
    """The tree, unless it is too deep or too large."""
    size(tree, what)
    return tree


def size(tree: Tree, what: str) -> int:
    """The number of nodes, if within the limits. Shared branches count each time."""
    level, nodes = [tree], 1
    for _ in range(MAX_DEPTH + 1):
        branches = [node for node in level if node[0] not in LEAVES]
        nodes += sum(len(node) - 1 for node in branches)
        if nodes > MAX_NODES:
            raise _too_large(what)
        if not branches:
            return nodes
        level = [argument for node in branches for argument in node[1:]]
    raise ModelError(f"{what} is nested more than {MAX_DEPTH} deep, the limit. Simplify it.")


def _too_large(what: str) -> ModelError:
    return ModelError(
        f"{what} has more than {MAX_NODES} terms and operations once written out in full, which "
        "is the limit. Simplify it."
    )


class Budget:
    """Limits the size of all of a model's formulas together."""

    def __init__(self) -> None:
        self._left = MAX_MODEL_NODES

    def spend(self, tree: Tree, what: str) -> Tree:
        """The tree, unless it is beyond the limits alone or with those before it."""
        self._left -= size(tree, what)
        if self._left < 0:
            raise ModelError(
                f"The model's formulas have more than {MAX_MODEL_NODES} terms and operations in "
                "all once written out in full, which is the limit. Simplify them."
            )
        return tree


_BINDING = {"or": 1, "and": 2, "not": 3, "+": 5, "*": 6, "inv": 6, "neg": 7, "^": 8}
_BINDING.update(dict.fromkeys(COMPARISONS, 4))


def format_number(value: float) -> str:
    """The shortest text that reads back as exactly this number."""
    return repr(float(value)).removesuffix(".0")


def to_text(tree: Tree, context: int = 0) -> str:
    """A formula that reads back as this tree; in brackets if it binds less than ``context``."""
    kind, *arguments = tree
    binding = _BINDING.get(kind, 9)
    if kind == "number":
        text = format_number(arguments[0])
    elif kind == "name":
        text = arguments[0]
    elif kind == "initial":
        text = f"initial({arguments[0]})"
    elif kind in ("+", "*"):
        inverse, sign = ("neg", "-") if kind == "+" else ("inv", "/")
        text = to_text(arguments[0], binding) + "".join(
            f" {sign} {to_text(part[1], binding + 1)}"
            if part[0] == inverse
            else f" {kind} {to_text(part, binding + 1)}"
            for part in arguments[1:]
        )
    elif kind in ("neg", "inv", "not"):
        prefix = {"neg": "-", "inv": "1 / ", "not": "not "}[kind]
        text = prefix + to_text(arguments[0], binding + 1)
    elif kind in _BINDING:
        joint = "^" if kind == "^" else f" {kind} "
        text = joint.join(to_text(part, binding + 1) for part in arguments)
    else:
        text = f"{kind}({', '.join(to_text(part) for part in arguments)})"
    return f"({text})" if binding < context else text
