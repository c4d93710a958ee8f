"""Where a rate law jumps, as a function of the state."""

import functools

import numpy as np

from safem_fenicsx.model.formulas._expression import (
    COMPARISONS,
    Tree,
    as_number,
    contains,
    subtrees,
)
from safem_fenicsx.model.reduction._system import System


@functools.lru_cache(maxsize=1024)
def switches(law: Tree) -> tuple[Tree, ...]:
    """Piecewise constant functions of the state, which change wherever the law may jump."""
    return tuple(as_number(step) for step in steps(law) if contains(step, "state"))


def steps(law: Tree) -> list[Tree]:
    """The comparisons and roundings in a law, each once."""
    kinds = (*COMPARISONS, "floor", "ceil")
    return list(dict.fromkeys(node for node in subtrees(law) if node[0] in kinds))


def crossed(system: System, law: Tree, corners: np.ndarray, time: float = 0.0) -> np.ndarray:
    """Which cells, given by their corners (cells, d + 1, d), a jump of the law passes through."""
    return np.ptp(system.evaluate(switches(law), corners, time), axis=1).any(axis=1)
