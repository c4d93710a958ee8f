"""The propensities as UFL expressions."""

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np
import ufl

from safem_fenicsx.model import (
    CONDITIONS,
    LEAVES,
    System,
    Tree,
    contains,
    crossed,
    literal,
    polynomial_degree,
    switches,
)


def _floor(x: Any) -> Any:
    return x - 0.5 - ufl.atan(ufl.tan(np.pi * (x - 0.5))) / np.pi  # UFL has no floor


def _folded(combine: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda *terms: functools.reduce(combine, terms)


_UFL: dict[str, Callable[..., Any]] = {
    "+": _folded(operator.add),
    "*": _folded(operator.mul),
    "neg": operator.neg,
    "inv": lambda x: 1 / x,
    "min": _folded(ufl.min_value),
    "max": _folded(ufl.max_value),
    "and": _folded(ufl.And),
    "or": _folded(ufl.Or),
    "not": ufl.Not,
    "<": ufl.lt,
    "<=": ufl.le,
    ">": ufl.gt,
    ">=": ufl.ge,
    "==": ufl.eq,
    "!=": ufl.ne,
    "^": operator.pow,
    "abs": abs,
    "log": ufl.ln,
    "floor": _floor,
    "ceil": lambda x: -_floor(-x),
    **{
        name: getattr(ufl, name)
        for name in "exp sqrt sin cos tan sinh cosh tanh asin acos atan".split()
    },
}


@dataclass(frozen=True, eq=False)
class Propensities:
    """The propensities on a mesh.

    Attributes:
        expressions: One UFL expression for each reaction.
        degree: Their highest polynomial degree, or None if one is no polynomial.
        update: ``update(system, time)`` loads the values of a system of the same structure.
    """

    expressions: list[Any]
    degree: int | None
    update: Callable[[System, float], None]


def propensities(system: System, mesh: dolfinx.mesh.Mesh) -> Propensities:
    """Translate the laws. All that does not depend on the state goes into one ``fem.Constant``."""
    hoisted = _state_free_parts(system.laws + sum(system.supports, ()))
    constant = dolfinx.fem.Constant(mesh, np.zeros(len(hoisted) + 1))
    position = ufl.SpatialCoordinate(mesh)
    known = {part: constant[i] for i, part in enumerate(hoisted)}
    known |= {("state", axis): position[axis] for axis in range(system.dimension)}

    expressions = []
    for law, support in zip(system.laws, system.supports, strict=True):
        # A law that is a plain number would leave UFL without a mesh to differentiate on.
        value = _translate(law, known) + constant[len(hoisted)]
        tests = [ufl.ge(_translate(bound, known), 0) for bound in support]
        runs = functools.reduce(ufl.And, tests, ufl.gt(value, 0))
        expressions.append(ufl.conditional(runs, value, 0))
    bridges = [_bridge(k, mesh, expressions) for k, law in enumerate(system.laws) if switches(law)]

    def update(system: System, time: float = 0.0) -> None:
        constant.value[:-1] = system.evaluate(hoisted, system.initial, time)
        for bridge in bridges:
            bridge(system, time)

    update(system)
    degree = max(map(polynomial_degree, system.laws))
    return Propensities(expressions, int(degree) if degree <= 8 else None, update)


def _bridge(k: int, mesh: dolfinx.mesh.Mesh, expressions: list[Any]) -> Callable[..., None]:
    """Make law k continuous, by interpolating it linearly in the cells where it jumps.

    A jump in D puts a delta function in div D, which quadrature would miss however fine the mesh.
    """
    linear = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 1)))
    marker = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    expressions[k] = ufl.conditional(ufl.gt(marker, 0.5), linear, expressions[k])
    nodes = linear.function_space.tabulate_dof_coordinates()[:, : mesh.geometry.dim]
    corners = nodes[linear.function_space.dofmap.list]

    def update(system: System, time: float) -> None:
        linear.x.array[:] = system.propensities(nodes, time)[:, k]
        cells = marker.function_space.dofmap.list[:, 0]
        marker.x.array[cells] = crossed(system, system.laws[k], corners, time)

    return update


@functools.lru_cache(maxsize=256)
def _state_free_parts(expressions: tuple[Tree, ...]) -> tuple[Tree, ...]:
    parts: dict[Tree, None] = {}

    def visit(node: Tree) -> None:
        if node[0] not in CONDITIONS and not contains(node, "state"):
            if literal(node) is None:
                parts[node] = None
        elif node[0] not in LEAVES:
            for argument in node[1:]:
                visit(argument)

    for expression in expressions:
        visit(expression)
    return tuple(parts)


def _translate(node: Tree, known: dict[Tree, Any]) -> Any:
    if node in known:
        return known[node]
    if (value := literal(node)) is not None:
        return int(value) if value.is_integer() else value
    arguments = [_translate(argument, known) for argument in node[1:]]
    if node[0] != "piecewise":
        return _UFL[node[0]](*arguments)
    result = arguments[-1]
    for branch, test in zip(arguments[-3::-2], arguments[-2::-2], strict=True):
        result = ufl.conditional(test, branch, result)
    return result
