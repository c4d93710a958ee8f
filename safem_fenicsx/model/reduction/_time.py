"""Rates that depend on time: another origin for the clock, and the times at which they jump."""

import dataclasses
import functools

import numpy as np

from safem_fenicsx.model.formulas._expression import (
    CONDITIONS,
    LEAVES,
    TIME_LEAF,
    Tree,
    contains,
    number,
    substitute,
)
from safem_fenicsx.model.formulas._simplify import FALSE, TRUE, simplified
from safem_fenicsx.model.reduction._discontinuities import steps
from safem_fenicsx.model.reduction._system import System

_INTERVALS = 2**15  # in which jumps are sought; a pulse shorter than one may be missed
_BISECTIONS = 80  # of such an interval, which reach the precision of a double at any time
# Jumps that are closer than this part of their time are one. At either end, it is of the last time.
_SAME_TIME = 1e-12


def starting_at(system: System, time: float) -> System:
    """The system whose time 0 is this one's ``time``. Its laws are the same for every time."""
    if not system.depends_on_time:
        return system
    return _with_clock(system, ("+", TIME_LEAF, ("constant", len(system.constants))), time)


def held_at(system: System, time: float) -> System:
    """The system whose rates stay as they are at this time."""
    if not system.depends_on_time:
        return system
    return _with_clock(system, ("constant", len(system.constants)), time)


def _with_clock(system: System, clock: Tree, constant: float) -> System:
    laws = [substitute(law, lambda x: clock if x == TIME_LEAF else x) for law in system.laws]
    constants = np.append(system.constants, constant)
    return dataclasses.replace(system, laws=tuple(laws), constants=constants)


def rate_jumps(system: System, since: float, until: float) -> np.ndarray:
    """The times strictly between these two at which a law takes another branch, in order."""
    found = [np.empty(0)]
    for step in _time_steps(system.laws):
        grid = np.linspace(since, until, _INTERVALS + 1)
        values = _step_values(system, step, grid)
        (cells,) = np.nonzero(values[1:] != values[:-1])
        before, after = grid[cells], grid[cells + 1]
        for _ in range(_BISECTIONS):
            middle = (before + after) / 2
            same = _step_values(system, step, middle) == values[cells]
            before, after = np.where(same, middle, before), np.where(same, after, middle)
        found.append(after)
    times, slack = np.sort(np.concatenate(found)), _SAME_TIME * until
    times = times[(times > since + slack) & (times < until - slack)]
    return times[np.diff(times, prepend=since) > _SAME_TIME * times]


def is_steady(system: System, since: float, until: float) -> bool:
    """Whether the laws are constant between two times that no ``rate_jumps`` separate."""
    middle = np.array([(since + until) / 2])
    taken = {step: _step_values(system, step, middle)[0] for step in _time_steps(system.laws)}

    def decided(tree: Tree) -> Tree:
        if tree not in taken:
            return tree if tree[0] in LEAVES else (tree[0], *map(decided, tree[1:]))
        return (TRUE if taken[tree] else FALSE) if tree[0] in CONDITIONS else number(taken[tree])

    timed = (law for law in system.laws if contains(law, "time"))
    return not any(contains(simplified(decided(law)), "time") for law in timed)


def signals(system: System) -> tuple[Tree, ...]:
    """The largest parts of the laws that are functions of time alone, other than time itself."""

    def within(tree: Tree) -> list[Tree]:
        if tree[0] in LEAVES or not contains(tree, "time"):
            return []
        if tree[0] in CONDITIONS or contains(tree, "state"):
            return [part for branch in tree[1:] for part in within(branch)]
        return [tree]

    return tuple(dict.fromkeys(part for law in system.laws for part in within(law)))


@functools.lru_cache(maxsize=64)
def _time_steps(laws: tuple[Tree, ...]) -> tuple[Tree, ...]:
    """Piecewise constant functions of time alone, which change wherever a law may jump."""
    found = dict.fromkeys(step for law in laws for step in steps(law))
    return tuple(step for step in found if contains(step, "time") and not contains(step, "state"))


def _step_values(system: System, step: Tree, times: np.ndarray) -> np.ndarray:
    points = np.zeros((len(times), system.dimension))
    return np.nan_to_num(system.evaluate((step,), points, times)[:, 0])
