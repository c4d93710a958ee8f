"""Where a rate law jumps, as a function of the state."""

import functools

import numpy as np
import sympy

from safem_fenicsx.model._system import STATE, System


@functools.lru_cache(maxsize=1024)
def switches(law: sympy.Expr) -> tuple[sympy.Expr, ...]:
    """Piecewise constant functions of the state, which change wherever the law may jump."""
    tests = [
        sympy.Piecewise((1, t), (0, True)) for t in law.atoms(sympy.core.relational.Relational)
    ]
    steps = [*tests, *law.atoms(sympy.floor, sympy.ceiling)]
    return tuple(sorted((step for step in steps if step.has(*STATE)), key=sympy.default_sort_key))


def crossed(system: System, law: sympy.Expr, corners: np.ndarray, time: float = 0.0) -> np.ndarray:
    """Which cells, given by their corners (cells, d + 1, d), a jump of the law passes through."""
    return np.ptp(system.evaluate(switches(law), corners, time), axis=1).any(axis=1)
