"""Splitting a net rate into its forward and backward parts, since noise depends on their sum.

Not every difference in a law is one of directions: X (X - 1) counts pairs, and k A (N - B) has
a pool N - B of free sites. So each way of reading the law as forward minus backward is judged by
which species each part vanishes with.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

from safem_fenicsx._errors import ModelError, warn
from safem_fenicsx.model.formulas import _expression
from safem_fenicsx.model.formulas._evaluation import evaluate
from safem_fenicsx.model.formulas._expression import ONE, TIME_LEAF, ZERO, Tree, product, total
from safem_fenicsx.model.sbml._document import Source, SourceReaction

_MOST_READINGS = 50  # a product of differences has exponentially many
_TRACE = 1e-30  # stands for an absent species, since zero would give 0 / 0
_NOTICEABLE = 1e-9  # a backward rate below this share of the forward one comes from the trace
_LEAST_RATE = 1e-15  # to compare with where the forward rate is zero


@dataclass(frozen=True)
class Context:
    """What the names in a model's formulas stand for.

    Attributes:
        source: The model.
        varying: The species that reactions change.
        rules: Each rule that depends on species or on time, with the rules in it written out.
        values: The starting value of each leaf.
    """

    source: Source
    varying: frozenset[str]
    rules: Mapping[str, Tree]
    values: Mapping[Tree, float]

    def written_out(self, tree: Tree) -> Tree:
        """The tree with its rules replaced by their formulas."""
        return _expression.checked_size(
            _expression.with_names(tree, self.rules), "A formula with its rules"
        )

    def opened(self, tree: Tree) -> Tree:
        """The formula of the rule that the tree names, or else the tree."""
        while tree[0] == "name" and tree[1] in self.rules:
            tree = self.source.rules[tree[1]]
        return tree

    def varies(self, tree: Tree) -> bool:
        """Whether the tree changes with the state or with time."""
        return any(
            leaf == TIME_LEAF or (leaf[0] == "name" and leaf[1] in self.varying)
            for leaf in _expression.leaves(self.written_out(tree))
        )


class _Reading(NamedTuple):
    """A law as ``forward - backward``, and the terms of the difference that this opens."""

    forward: Tree
    backward: Tree
    terms: list[Tree]


def directions(
    reaction: SourceReaction, change: Mapping[str, float], context: Context
) -> tuple[Tree | None, Tree | None]:
    """The forward and the backward rate; None for a direction that the law does not have.

    Args:
        reaction: The reaction.
        change: Its net change of each varying species.
        context: The meaning of the names.
    """
    law = context.written_out(reaction.law)
    # A species that the law does not read, such as a placeholder, says nothing about its parts.
    consumed = [name for name in _expression.names(law) if change.get(name, 0) < 0]
    made = [name for name in _expression.names(law) if change.get(name, 0) > 0]
    doubtful = None
    for reading in itertools.islice(_readings(reaction.law, context), _MOST_READINGS):
        verdict = _judge(reading, reaction, consumed, made, context)
        if verdict == "net":
            return reading[:2]
        if verdict == "either" and doubtful is None and _differences(law, context) == 1:
            doubtful = reading
    if doubtful and (reaction.flagged_reversible or not context.varies(doubtful.forward)):
        taken = "a net rate" if reaction.flagged_reversible else "one direction"
        warn(
            f"The difference in the law of reaction {reaction.name} may be forward minus backward, "
            f"or only slow one direction down, and the noise differs. It is read as {taken}, "
            "following the reaction's reversible flag. Change the flag if that is wrong."
        )
        if reaction.flagged_reversible:
            return doubtful[:2]
    if _changes_direction(law, consumed, made, reaction.flagged_reversible, context):
        raise ModelError(
            f"The law of reaction {reaction.name} is a net rate that cannot be split into its "
            "forward and backward parts, and the noise depends on their sum. Write it as "
            "forward - backward, or as two reactions."
        )
    negative, size = _signed(reaction.law, context)
    if negative and not _differences(law, context) and not _rate(law, context) > 0:
        return None, size
    return reaction.law, None


def _signed(tree: Tree, context: Context) -> tuple[bool, Tree]:
    """Whether the tree carries a minus sign, and the tree without it."""
    kind, *parts = context.opened(tree)
    if kind == "neg":
        negative, size = _signed(parts[0], context)
        return not negative, size
    if kind not in ("*", "inv", "+"):
        return False, tree
    signs, sizes = zip(*(_signed(part, context) for part in parts), strict=True)
    if not (all(signs) if kind == "+" else any(signs)):
        return False, tree
    if kind == "*":
        return sum(signs) % 2 == 1, product(*(size for size in sizes if size != ONE))
    return True, total(*sizes) if kind == "+" else ("inv", sizes[0])


def _as_difference(tree: Tree, context: Context) -> tuple[list[Tree], list[Tree]] | None:
    """The terms that a varying sum adds and those that it subtracts, if it has both."""
    if tree[0] != "+" or not context.varies(tree):
        return None
    terms = [_signed(term, context) for term in tree[1:]]
    added, taken = ([size for sign, size in terms if sign == minus] for minus in (False, True))
    return (added, taken) if added and taken else None


def _differences(tree: Tree, context: Context) -> int:
    if tree[0] in _expression.LEAVES:
        return 0
    own = _as_difference(tree, context) is not None
    return own + sum(_differences(part, context) for part in tree[1:])


def _readings(tree: Tree, context: Context) -> Iterator[_Reading]:
    """Ways to write the tree as one part minus another."""
    negative, size = _signed(tree, context)
    for first, second, terms in _unsigned_readings(context.opened(size), context):
        yield _Reading(second, first, terms) if negative else _Reading(first, second, terms)


def _unsigned_readings(tree: Tree, context: Context) -> Iterator[_Reading]:
    kind, *parts = tree
    if difference := _as_difference(tree, context):
        added, taken = difference
        yield _Reading(total(*added), total(*taken), added + taken)
    if kind == "*":
        for i, factor in enumerate(parts):
            for *pair, terms in _readings(factor, context):
                forward, backward = (product(*parts[:i], part, *parts[i + 1 :]) for part in pair)
                yield _Reading(forward, backward, terms)
    elif kind in ("+", "piecewise"):
        # Terms or branches such as k (A - B) run both ways themselves.
        branches = parts if kind == "+" else parts[::2]
        inner = [next(_readings(branch, context), None) for branch in branches]
        pairs = [
            reading[:2] if reading else _one_way(branch, context)
            for reading, branch in zip(inner, branches, strict=True)
        ]
        terms = [term for reading in inner if reading for term in reading.terms]
        sides = [list(side) for side in zip(*pairs, strict=True)]
        if terms and kind == "+":
            forward, backward = (total(*(part for part in side if part != ZERO)) for side in sides)
            yield _Reading(forward, backward, terms)
        elif kind == "piecewise" and all(set(side) != {ZERO} for side in sides):
            first, second = list(parts), list(parts)
            first[::2], second[::2] = sides
            yield _Reading((kind, *first), (kind, *second), terms or branches)


def _one_way(tree: Tree, context: Context) -> tuple[Tree, Tree]:
    negative, size = _signed(tree, context)
    return (ZERO, size) if negative else (size, ZERO)


def _order(tree: Tree, species: str) -> float:
    """The power with which the tree vanishes as the species does; a named exponent counts as 1."""
    kind, *parts = tree
    if kind in _expression.LEAVES:
        return math.inf if tree == ZERO else float(tree == ("name", species))
    if kind == "^":
        sign, exponent = (-1, parts[1][1]) if parts[1][0] == "neg" else (1, parts[1])
        return _order(parts[0], species) * sign * (exponent[1] if exponent[0] == "number" else 1)
    orders = [_order(part, species) for part in (parts[::2] if kind == "piecewise" else parts)]
    if kind in ("+", "piecewise", "max", "neg", "abs", "sin", "sinh", "tanh", "atan"):
        return min(orders)
    table = {"*": sum(orders), "inv": -orders[0], "sqrt": orders[0] / 2, "min": max(orders)}
    return table.get(kind, 0.0)


def _judge(
    reading: _Reading,
    reaction: SourceReaction,
    consumed: list[str],
    made: list[str],
    context: Context,
) -> Literal["net", "either", "not"]:
    """Whether the two parts of a reading are the reaction's two directions."""

    def vanishes(tree: Tree, names: Iterable[str]) -> bool:
        return any(_order(tree, name) > 0 for name in names)

    def contents(*trees: Tree) -> set[Tree]:
        leaves = {leaf for tree in trees for leaf in _expression.leaves(context.written_out(tree))}
        return leaves - {("name", name) for name in context.source.compartments}

    def names(*trees: Tree) -> set[str]:
        return {leaf[1] for leaf in contents(*trees) if leaf[0] == "name"}

    forward, backward = map(context.written_out, reading[:2])
    inside = names(*reading.terms)
    if len(inside) == 1 and _order(forward, *inside) > _order(backward, *inside) > 0:
        return "not"  # a falling factorial
    # Each direction stops when what it consumes runs out, and runs without what it makes.
    if (consumed and not vanishes(forward, consumed)) or vanishes(backward, consumed):
        return "not"
    if made and not vanishes(backward, made):
        return "not"
    reservoirs = [name for name, _ in reaction.reactants if name not in made]
    if consumed or (made and vanishes(forward, reservoirs) and not vanishes(backward, reservoirs)):
        return "net"
    # What is left is production from nothing. Here k1 - k2 X has a constant for each direction,
    # while k (N - X) may as well be one direction that draws on a pool.
    separate = all(names(term) - context.varying for term in reading.terms)
    separate |= contents(forward, backward) == contents(*reading.terms)
    if made:
        return "net" if separate else "either"
    return "either" if separate else "not"


def _rate(law: Tree, context: Context, absent: Iterable[str] = ()) -> float:
    """The law with some of every species present, and only a trace of those ``absent``."""
    present = {("name", name): context.values["name", name] or 1.0 for name in context.varying}
    traces = {("name", name): _TRACE for name in absent}
    return float(evaluate(law, {**context.values, **present, **traces}))


def _changes_direction(
    law: Tree, consumed: list[str], made: list[str], flagged: bool, context: Context
) -> bool:
    """Whether the law is positive without its products and negative without its reactants."""
    if not consumed:
        return False
    forward, backward = _rate(law, context, made), -_rate(law, context, consumed)
    if not made:
        # X (X - 1) is negative at a trace of X too, but by no more than a trace.
        return flagged and backward > _NOTICEABLE * max(abs(forward), _LEAST_RATE)
    return forward > 0 and backward > _NOTICEABLE * forward
