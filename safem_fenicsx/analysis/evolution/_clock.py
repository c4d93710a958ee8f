"""Rates that depend on time: a later origin for the clock, and the times at which they jump."""

import dataclasses
import functools

import numpy as np
import sympy

from safem_fenicsx.analysis.evolution._comoving import Comoving
from safem_fenicsx.model import STATE, TIME, System, constant_symbols

_GRID = 2**15


def starting_at(system: System, time: float) -> System:
    """The system whose time 0 is this one's ``time``. A new time compiles nothing."""
    if not system.depends_on_time:
        return system
    laws = _delayed(system.laws, len(system.constants))
    return dataclasses.replace(system, laws=laws, constants=np.append(system.constants, time))


def rate_jumps(system: System, since: float, until: float) -> np.ndarray:
    """The times strictly between these two at which a law takes another branch, in order."""
    found = [np.empty(0)]
    for switch in _switches(system.laws):
        grid = np.linspace(since, until, _GRID + 1)
        values = _values(system, switch, grid)
        (cells,) = np.nonzero(values[1:] != values[:-1])
        before, after = grid[cells], grid[cells + 1]
        for _ in range(45):
            middle = (before + after) / 2
            same = _values(system, switch, middle) == values[cells]
            before, after = np.where(same, middle, before), np.where(same, after, middle)
        found.append(after)
    times, slack = np.sort(np.concatenate(found)), 1e-12 * until
    return times[(np.diff(times, prepend=since) > slack) & (times < until - slack)]


def is_steady(system: System, since: float, until: float) -> bool:
    """Whether the rates are constant between two times that no ``rate_jumps`` separate."""
    if isinstance(system, Comoving):
        return False
    middle = (since + until) / 2
    switches = _switches(system.laws)
    taken = {switch: _values(system, switch, np.array([middle]))[0] for switch in switches}
    branch = {
        switch.args[0].cond if switch.is_Piecewise else switch: (
            sympy.sympify(bool(value)) if switch.is_Piecewise else sympy.Float(value)
        )
        for switch, value in taken.items()
    }
    return not any(law.xreplace(branch).has(TIME) for law in system.laws)


@functools.lru_cache(maxsize=64)
def _delayed(laws: tuple[sympy.Expr, ...], constants: int) -> tuple[sympy.Expr, ...]:
    origin = constant_symbols(constants + 1)[-1]
    return tuple(law.xreplace({TIME: TIME + origin}) for law in laws)


@functools.lru_cache(maxsize=64)
def _switches(laws: tuple[sympy.Expr, ...]) -> tuple[sympy.Expr, ...]:
    """Piecewise constant functions of time alone, which change wherever a law may jump."""
    kinds = (sympy.core.relational.Relational, sympy.floor, sympy.ceiling)
    parts = {part for law in laws for part in law.atoms(*kinds)}
    return tuple(
        sympy.Piecewise((1, part), (0, True), evaluate=False) if part.is_Relational else part
        for part in sorted(parts, key=sympy.default_sort_key)
        if part.has(TIME) and not part.has(*STATE)
    )


def _values(system: System, switch: sympy.Expr, times: np.ndarray) -> np.ndarray:
    points = np.zeros((len(times), system.dimension))
    return np.nan_to_num(system.evaluate((switch,), points, times)[:, 0])  # type: ignore[arg-type]
