"""The propensities as UFL expressions."""

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np
import sympy
import ufl

from safem_fenicsx._errors import ModelError
from safem_fenicsx.model import STATE, System, crossed, switches


def _floor(x: Any) -> Any:
    return x - 0.5 - ufl.atan(ufl.tan(np.pi * (x - 0.5))) / np.pi  # UFL has no floor


def _folded(combine: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda *terms: functools.reduce(combine, terms)


_UFL: dict[Any, Callable[..., Any]] = {
    sympy.Add: _folded(operator.add),
    sympy.Mul: _folded(operator.mul),
    sympy.Min: _folded(ufl.min_value),
    sympy.Max: _folded(ufl.max_value),
    sympy.And: _folded(ufl.And),
    sympy.Or: _folded(ufl.Or),
    sympy.Not: ufl.Not,
    sympy.ITE: lambda test, yes, no: ufl.Or(ufl.And(test, yes), ufl.And(ufl.Not(test), no)),
    sympy.StrictLessThan: ufl.lt,
    sympy.LessThan: ufl.le,
    sympy.StrictGreaterThan: ufl.gt,
    sympy.GreaterThan: ufl.ge,
    sympy.Eq: ufl.eq,
    sympy.Ne: ufl.ne,
    sympy.Pow: operator.pow,
    sympy.Abs: abs,
    sympy.log: ufl.ln,
    sympy.floor: _floor,
    sympy.ceiling: lambda x: -_floor(-x),
    **{
        getattr(sympy, name): getattr(ufl, name)
        for name in ("exp", "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan")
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
    known |= {STATE[axis]: position[axis] for axis in range(system.dimension)}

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
    return Propensities(expressions, _degree(system.laws), update)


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
def _state_free_parts(expressions: tuple[sympy.Expr, ...]) -> tuple[sympy.Expr, ...]:
    parts: dict[sympy.Expr, None] = {}

    def visit(node: sympy.Basic) -> None:
        if isinstance(node, sympy.Expr) and not node.has(*STATE):
            if not node.is_number:
                parts[node] = None
        else:
            for argument in node.args:
                visit(argument)

    for expression in expressions:
        visit(expression)
    return tuple(parts)


def _translate(node: sympy.Basic, known: dict[sympy.Basic, Any]) -> Any:
    if node in known:
        return known[node]
    if isinstance(node, sympy.Expr) and node.is_number:
        return int(node) if node.is_Integer else float(node)
    if isinstance(node, sympy.Piecewise):
        value: Any = 0
        for branch, test in reversed(node.args):
            chosen = _translate(branch, known)
            value = (
                chosen
                if test == sympy.true
                else ufl.conditional(_translate(test, known), chosen, value)
            )
        return value
    if node.func not in _UFL:
        raise ModelError(
            f"The function {node.func.__name__} of a species cannot be put in a finite-element "
            "form. Write the rate law without it."
        )
    return _UFL[node.func](*(_translate(argument, known) for argument in node.args))


@functools.lru_cache(maxsize=256)
def _degree(laws: tuple[sympy.Expr, ...]) -> int | None:
    def degree(node: sympy.Expr) -> float:
        if not node.has(*STATE):
            return 0
        if node.is_Add or node.is_Mul:
            return (max if node.is_Add else sum)(map(degree, node.args))  # type: ignore[operator]
        if node.is_Pow and node.exp.is_Integer and node.exp > 0:
            return degree(node.base) * int(node.exp)
        return 1 if node.is_Symbol else np.inf

    highest = max(map(degree, laws))
    return int(highest) if highest <= 8 else None
