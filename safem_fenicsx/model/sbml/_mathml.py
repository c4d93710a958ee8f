"""libSBML's mathematics as formula trees."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import libsbml

from safem_fenicsx._errors import ModelError
from safem_fenicsx.model._names import quoted
from safem_fenicsx.model.formulas import _expression
from safem_fenicsx.model.formulas._expression import (
    ONE,
    ZERO,
    Tree,
    as_condition,
    as_number,
    number,
    product,
    quotient,
    total,
)
from safem_fenicsx.model.formulas._parser import call


def _by_type(prefix: str, table: Mapping[str, Any]) -> dict[int, Any]:
    return {getattr(libsbml, f"AST_{prefix}{key.upper()}"): value for key, value in table.items()}


_TRUE, _FALSE = (">", ONE, ZERO), ("<", ONE, ZERO)
_UNDEFINED = quotient(ZERO, ZERO)
_CONSTANTS = _by_type(
    "",
    {
        "constant_e": number(math.e),
        "constant_pi": number(math.pi),
        "constant_true": _TRUE,
        "constant_false": _FALSE,
        "name_time": _expression.TIME_LEAF,
        "name_avogadro": number(6.02214179e23),  # the value that SBML Level 3 fixes
    },
)
_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_SAME_NAME = ("abs", "ceiling", "exp", "floor", "ln", "max", "min", "quotient", "rem")
_FUNCTIONS = _by_type(
    "FUNCTION_",
    {f: f for f in (*_SAME_NAME, *_TRIGONOMETRIC, *(f"arc{f}" for f in _TRIGONOMETRIC))},
)
_RECIPROCALS = dict(zip(("csc", "sec", "cot", "csch", "sech", "coth"), _TRIGONOMETRIC, strict=True))
_OF_RECIPROCAL = _by_type("FUNCTION_ARC", _RECIPROCALS)
_RECIPROCAL_OF = _by_type("FUNCTION_", _RECIPROCALS)
_RELATIONS = _by_type(
    "RELATIONAL_", {"lt": "<", "leq": "<=", "gt": ">", "geq": ">=", "eq": "==", "neq": "!="}
)
_LOGIC = _by_type("LOGICAL_", {word: word for word in ("and", "or", "not", "xor", "implies")})


class MathReader:
    """Converts a model's mathematics, writing out its function definitions."""

    def __init__(self, model: libsbml.Model) -> None:
        self._definitions = {f.getId(): f for f in model.getListOfFunctionDefinitions()}
        self._bodies: dict[str, Tree | None] = {}
        self._budget = _expression.Budget()

    def read(self, node: libsbml.ASTNode, what: str) -> Tree:
        """The tree of a formula; ``what`` says in messages whose formula it is."""
        try:
            return self._budget.spend(as_number(self._convert(node)), f"The formula in {what}")
        except ValueError as error:
            raise ModelError(f"Cannot use {what}: {error}.") from None
        except RecursionError:
            raise ModelError(f"The formula in {what} is nested too deep. Simplify it.") from None

    def _convert(self, node: libsbml.ASTNode) -> Tree:
        kind = node.getType()
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if node.isNumber():
            return _literal(node)
        if kind == libsbml.AST_NAME:
            return ("name", node.getName())
        if kind == libsbml.AST_FUNCTION_DELAY:
            raise ValueError(
                "it has a delay, and the Fokker-Planck equation has no memory. Model the delay "
                "as an intermediate species"
            )
        parts = [self._convert(child) for child in _operands(node)]
        if kind == libsbml.AST_FUNCTION:
            return self._apply(node.getName(), parts)
        if kind == libsbml.AST_FUNCTION_PIECEWISE:
            parts += [_UNDEFINED] if len(parts) % 2 == 0 else []
            return call("piecewise", parts) if len(parts) > 1 else parts[0]
        if kind in _LOGIC:
            return _logic(_LOGIC[kind], [as_condition(part) for part in parts])
        tree = _arithmetic(kind, [as_number(part) for part in parts])
        if tree is None:
            name = node.getName() or node.getOperatorName()
            raise ValueError(
                f"{quoted(name)} with {len(parts)} argument(s) is not supported. Write the "
                "formula without it"
            )
        return tree

    def _apply(self, name: str, arguments: list[Tree]) -> Tree:
        definition = self._definitions.get(name)
        if definition is None or definition.getBody() is None:
            raise ValueError(f"the function {quoted(name)} is not defined. Define it")
        if "sbml.org/annotations/distribution" in definition.getAnnotationString():
            raise ValueError(f"{quoted(name)} draws a random number. Give a fixed value instead")
        count = definition.getNumArguments()
        if len(arguments) != count:
            raise ValueError(f"{quoted(name)} takes {count} argument(s), not {len(arguments)}")
        if name not in self._bodies:
            self._bodies[name] = None
            self._bodies[name] = _expression.checked_size(
                self._convert(definition.getBody()), f"The function {name}"
            )
        body = self._bodies[name]
        if body is None:
            raise ValueError(f"the function {quoted(name)} calls itself. Write it without that")
        bound = {
            ("name", definition.getArgument(i).getName()): as_number(argument)
            for i, argument in enumerate(arguments)
        }
        tree = _expression.substitute(body, lambda leaf: bound.get(leaf, leaf))
        return self._budget.spend(tree, f"A call of the function {name}")


def literal_value(node: libsbml.ASTNode) -> float:
    """The value of a number."""
    if node.getType() != libsbml.AST_REAL_E:
        return node.getValue()
    # libSBML multiplies mantissa and power, which turns 1.1e2 into 110.00000000000001.
    mantissa, _, power = f"{node.getMantissa()!r}".partition("e")
    return float(f"{mantissa}e{int(power or 0) + node.getExponent()}")


def _literal(node: libsbml.ASTNode) -> Tree:
    value = literal_value(node)
    if math.isnan(value):
        return _UNDEFINED
    return quotient(number(math.copysign(1, value)), ZERO) if math.isinf(value) else number(value)


def _operands(node: libsbml.ASTNode) -> list[libsbml.ASTNode]:
    """The children; libSBML stores a long sum or product as a chain, which is opened here."""
    kind = node.getType()
    later: list[libsbml.ASTNode] = []
    while True:
        children = [node.getChild(i) for i in range(node.getNumChildren())]
        chained = kind in (libsbml.AST_PLUS, libsbml.AST_TIMES) and children
        if not chained or children[0].getType() != kind:
            return children + later[::-1]
        node = children[0]
        later += children[:0:-1]


def _logic(word: str, parts: list[Tree]) -> Tree:
    if word in ("and", "or"):
        empty = _TRUE if word == "and" else _FALSE
        return (word, *parts) if len(parts) > 1 else parts[0] if parts else empty
    if word == "xor":
        result = parts[0] if parts else _FALSE
        for part in parts[1:]:
            either, both = ("or", result, part), ("and", result, part)
            result = ("and", either, ("not", both))
        return result
    if len(parts) != (1 if word == "not" else 2):
        raise ValueError(f"'{word}' has {len(parts)} argument(s). Correct the formula")
    return ("not", parts[0]) if word == "not" else ("or", ("not", parts[0]), parts[1])


def _arithmetic(kind: int, parts: list[Tree]) -> Tree | None:
    if kind in _FUNCTIONS:
        return call(_FUNCTIONS[kind], parts)
    if kind in _RELATIONS and len(parts) > 1:
        return _logic("and", [(_RELATIONS[kind], *pair) for pair in itertools.pairwise(parts)])
    if kind in (libsbml.AST_PLUS, libsbml.AST_TIMES):
        return total(*parts) if kind == libsbml.AST_PLUS else product(*parts)
    match kind, parts:
        case libsbml.AST_MINUS, [x]:
            return ("neg", x)
        case libsbml.AST_MINUS, [x, y]:
            return total(x, ("neg", y))
        case libsbml.AST_DIVIDE, [x, y]:
            return quotient(x, y)
        case libsbml.AST_POWER | libsbml.AST_FUNCTION_POWER, [x, y]:
            return ("^", x, y)
        case libsbml.AST_FUNCTION_ROOT, [x] | [("number", 2), x]:
            return ("sqrt", x)
        case libsbml.AST_FUNCTION_ROOT, [degree, x]:
            return ("^", x, quotient(ONE, degree))
        case libsbml.AST_FUNCTION_LOG, [x]:
            return call("log10", [x])
        case libsbml.AST_FUNCTION_LOG, [base, x]:
            return quotient(("log", x), ("log", base))
        case libsbml.AST_FUNCTION_FACTORIAL, [("number", n)] if n.is_integer() and n < 171:
            return number(math.factorial(int(n)))
        case _, [x] if kind in _RECIPROCAL_OF:
            return quotient(ONE, (_RECIPROCAL_OF[kind], x))
        case _, [x] if kind in _OF_RECIPROCAL:
            return call(f"arc{_OF_RECIPROCAL[kind]}", [quotient(ONE, x)])
    return None
