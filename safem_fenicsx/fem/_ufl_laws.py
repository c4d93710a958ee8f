"""The weak form with a network's own laws written out in UFL, for a mesh of the user's."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import dolfinx
import numpy as np
import ufl

from safem_fenicsx.fem._forms import SMOOTH_DEGREE, form_of_rates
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

_HIGHEST_DEGREE = 8  # of a polynomial law that is still worth an exact rule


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


def explicit_form(system: System, V: dolfinx.fem.FunctionSpace) -> ufl.Form:
    """The bilinear form, with a quadrature that is exact if the laws are polynomials."""
    degree = max(map(polynomial_degree, system.laws))
    degree = int(degree) if degree <= _HIGHEST_DEGREE else SMOOTH_DEGREE
    rates = _propensities(system, V.mesh)
    p, phi = ufl.TrialFunction(V), ufl.TestFunction(V)
    return form_of_rates(system.jumps.tolist(), rates, degree, p, phi)


def _propensities(system: System, mesh: dolfinx.mesh.Mesh) -> list[Any]:
    """What does not depend on the state is a ``Constant``, so new values compile nothing."""
    hoisted = _state_free_parts(system.laws + sum(system.supports, ()))
    constant = dolfinx.fem.Constant(mesh, np.append(system.evaluate(hoisted, system.initial), 0.0))
    position = ufl.SpatialCoordinate(mesh)
    known = {part: constant[i] for i, part in enumerate(hoisted)}
    known |= {("state", axis): position[axis] for axis in range(system.dimension)}

    expressions = []
    for k, (law, support) in enumerate(zip(system.laws, system.supports, strict=True)):
        # A law that is a plain number would leave UFL without a mesh to differentiate on.
        value = _translate(law, known) + constant[len(hoisted)]
        tests = [ufl.ge(_translate(bound, known), 0) for bound in support]
        rate = ufl.conditional(functools.reduce(ufl.And, tests, ufl.gt(value, 0)), value, 0)
        expressions.append(_bridged(system, k, mesh, rate) if switches(law) else rate)
    return expressions


def _bridged(system: System, k: int, mesh: dolfinx.mesh.Mesh, rate: Any) -> Any:
    """Law k, interpolated linearly in the cells where it jumps, as in ``_coefficients``."""
    linear = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 1)))
    marker = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    nodes = linear.function_space.tabulate_dof_coordinates()[:, : mesh.geometry.dim]
    corners = nodes[linear.function_space.dofmap.list]
    linear.x.array[:] = system.propensities(nodes)[:, k]
    cells = marker.function_space.dofmap.list[:, 0]
    marker.x.array[cells] = crossed(system, system.laws[k], corners)
    return ufl.conditional(ufl.gt(marker, 0.5), linear, rate)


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
