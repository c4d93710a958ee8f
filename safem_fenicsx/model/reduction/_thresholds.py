"""Conditions that were written for whole counts, made to mean the same between them.

Between ``X <= 99`` and ``X >= 100`` lies a sliver that holds no state of the network. A law is
undefined there, or takes a value that was never meant, and the diffusion has to cross it. And
``X == 100`` holds on a set that the diffusion does not see. Such thresholds move to the half-count.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from safem_fenicsx.model._channels import Channel
from safem_fenicsx.model.formulas import _expression
from safem_fenicsx.model.formulas._expression import (
    COMPARISONS,
    Tree,
    number,
    product,
    subtrees,
    total,
)
from safem_fenicsx.model.reduction._laws import linear_form, snapped

_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}


class _Test(NamedTuple):
    """The comparison of a sum of counts, with whole weights, and a threshold."""

    weights: tuple[float, ...]
    kind: str
    threshold: float

    @property
    def cuts(self) -> tuple[float, ...]:
        """The half-counts across which the outcome changes."""
        if self.kind in ("<=", ">"):
            return (math.floor(self.threshold) + 0.5,)
        if self.kind in ("<", ">="):
            return (math.ceil(self.threshold) - 0.5,)
        return (self.threshold - 0.5, self.threshold + 0.5) if self.threshold % 1 == 0 else ()


def without_slivers(
    channels: list[Channel], species: tuple[str, ...], values: Mapping[Tree, float]
) -> list[Channel]:
    """The reactions with the same laws at whole counts of the species, and no slivers between."""
    nodes = {node for c in channels for node in subtrees(c.law) if node[0] in COMPARISONS}
    tests = {node: test for node in nodes if (test := _as_test(node, species, values))}
    thresholds: dict[tuple[tuple[float, ...], float], set[float]] = {}
    for test in tests.values():
        for cut in test.cuts:
            thresholds.setdefault((test.weights, cut), set()).add(test.threshold)
    moved = {
        node: _at_half_counts(test, species)
        for node, test in tests.items()
        if len(test.cuts) == 2 or any(len(thresholds[test.weights, cut]) > 1 for cut in test.cuts)
    }

    def rewritten(tree: Tree) -> Tree:
        if tree[0] in _expression.LEAVES:
            return tree
        return moved.get(tree) or (tree[0], *map(rewritten, tree[1:]))

    return [dataclasses.replace(c, law=rewritten(c.law)) for c in channels] if moved else channels


def _as_test(node: Tree, species: tuple[str, ...], values: Mapping[Tree, float]) -> _Test | None:
    form = linear_form(total(node[1], ("neg", node[2])), species, values)
    if form is None or not form[0].any():
        return None
    used = form[0][form[0] != 0]
    unit = np.sign(used[0]) * np.abs(used).min()
    scaled = snapped(np.append(form[0], -form[1]) / unit)
    if not np.isfinite(scaled).all() or (scaled[:-1] % 1).any():
        return None
    *weights, threshold = scaled.tolist()
    return _Test(tuple(weights), node[0] if unit > 0 else _MIRRORED[node[0]], threshold)


def _at_half_counts(test: _Test, species: tuple[str, ...]) -> Tree:
    pairs = zip(test.weights, species, strict=True)
    count = total(*(product(number(weight), ("name", name)) for weight, name in pairs if weight))
    low, high = number(test.cuts[0]), number(test.cuts[-1])
    if test.kind == "==":
        return ("and", (">=", count, low), ("<", count, high))
    if test.kind == "!=":
        return ("or", ("<", count, low), (">=", count, high))
    return ("<" if test.kind in ("<", "<=") else ">=", count, low)
