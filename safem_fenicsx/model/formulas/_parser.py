"""Reading formulas and conditions. The text is parsed, never run as Python."""

import functools
import math
import re
from collections.abc import Callable, Mapping
from typing import NoReturn

from safem_fenicsx._errors import ModelError
from safem_fenicsx.model._names import KEYWORDS, NAME, quoted, suggestion
from safem_fenicsx.model.formulas import _expression
from safem_fenicsx.model.formulas._evaluation import FUNCTIONS
from safem_fenicsx.model.formulas._expression import (
    COMPARISONS,
    CONDITIONS,
    MAX_DEPTH,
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

MAX_LENGTH = 500_000

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+\u2212]?[0-9]+)?)"
    rf"|(?P<name>{NAME.pattern})"
    r"|(?P<sign>\*\*|&&|\|\||[<>=!]=|\S)"
)
_SPELLINGS = {
    "**": "^",
    "&": "and",
    "&&": "and",
    "|": "or",
    "||": "or",
    "!": "not",
    "~": "not",
    "≤": "<=",
    "≥": ">=",
    "≠": "!=",
    "\u2212": "-",
    "\u2013": "-",
    **dict.fromkeys("\u00d7\u00b7\u22c5", "*"),
}
_BINDING = {"or": 1, "and": 2, "+": 5, "-": 5, "*": 6, "/": 6, "^": 8}
_BINDING.update(dict.fromkeys(COMPARISONS, 4))
_ALIASES = {"ln": "log", "ceiling": "ceil", "power": "pow"}
_ALIASES.update({f"arc{f}": f"a{f}" for f in ("sin", "cos", "tan", "sinh", "cosh", "tanh")})


def _root_of_square(x: Tree, shift: int) -> Tree:
    return ("sqrt", total(("^", x, number(2)), number(shift)))


def _truncated(x: Tree) -> Tree:
    return ("piecewise", ("ceil", x), ("<", x, ZERO), ("floor", x))


# Functions written in terms of those that every later stage knows, with their argument counts.
_REWRITES: dict[str, tuple[int, Callable[..., Tree]]] = {
    "pow": (2, lambda x, y: ("^", x, y)),
    "log10": (1, lambda x: quotient(("log", x), ("log", number(10)))),
    "log2": (1, lambda x: quotient(("log", x), ("log", number(2)))),
    "sign": (1, lambda x: ("piecewise", ONE, (">", x, ZERO), number(-1), ("<", x, ZERO), ZERO)),
    "asinh": (1, lambda x: ("log", total(x, _root_of_square(x, 1)))),
    "acosh": (1, lambda x: ("log", total(x, _root_of_square(x, -1)))),
    "atanh": (1, lambda x: ("log", ("sqrt", quotient(total(ONE, x), total(ONE, ("neg", x)))))),
    "quotient": (2, lambda x, y: _truncated(quotient(x, y))),
    "rem": (2, lambda x, y: total(x, ("neg", product(y, _truncated(quotient(x, y)))))),
    "mod": (2, lambda x, y: total(x, ("neg", product(y, ("floor", quotient(x, y)))))),
    "time": (0, lambda: _expression.TIME_LEAF),
}


def call(function: str, arguments: list[Tree]) -> Tree:
    """The tree of a function of arguments; a ValueError says what is wrong with the call."""
    function = _ALIASES.get(function, function)
    if function == "piecewise":
        if len(arguments) < 3 or len(arguments) % 2 == 0:
            raise ValueError("write piecewise(value, condition, ..., value otherwise)")
        parts = [as_condition(a) if i % 2 else as_number(a) for i, a in enumerate(arguments)]
        return ("piecewise", *parts)
    arguments = [as_number(argument) for argument in arguments]
    if function == "initial":
        if len(arguments) != 1 or arguments[0][0] != "name":
            raise ValueError("initial takes the name of one species")
        return ("initial", arguments[0][1])
    if function in ("min", "max"):
        if not arguments:
            raise ValueError(f"{function} needs arguments")
        return (function, *arguments) if len(arguments) > 1 else arguments[0]
    if function not in _REWRITES and function not in FUNCTIONS:
        known = [*FUNCTIONS, *_REWRITES, "min", "max", "piecewise", "initial"]
        raise ValueError(
            f"there is no function {quoted(function)}, and a product needs its *. "
            + suggestion(function, known)
        )
    count, rewrite = _REWRITES.get(function, (1, lambda x: (function, x)))
    if len(arguments) != count:
        raise ValueError(f"{function} takes {count} argument(s), not {len(arguments)}")
    return rewrite(*arguments)


class _Parser:
    """Precedence climbing over the tokens of one text."""

    def __init__(self, text: str) -> None:
        self.text, self.position, self.depth = text, 0, 0
        self.tokens: list[tuple[str, str, int]] = []
        for match in _TOKEN.finditer(text):
            word = _SPELLINGS.get(match[0], match[0])
            kind = word if match.lastgroup == "sign" or word in KEYWORDS else match.lastgroup
            self.tokens.append((str(kind), word, match.start()))
        self.tokens.append(("end", "", len(text)))

    @property
    def next(self) -> str:
        return self.tokens[self.position][0]

    def take(self) -> str:
        self.position += 1
        return self.tokens[self.position - 1][1]

    def fail(self, reason: str) -> NoReturn:
        stop = "" if reason.endswith((".", "?")) else "."
        raise ModelError(f"Cannot read the formula {quoted(self.text)}: {reason}{stop}") from None

    def unexpected(self, wanted: str) -> NoReturn:
        kind, word, start = self.tokens[self.position]
        if kind == "end":
            self.fail(f"it ends where {wanted} should follow")
        hint = "; a product needs its *" if kind in ("name", "number", "(") else ""
        self.fail(f"found {quoted(word)} at character {start + 1} instead of {wanted}{hint}")

    def expect(self, kind: str, wanted: str) -> None:
        if self.next != kind:
            self.unexpected(wanted)
        self.take()

    def expression(self, least: int = 0) -> Tree:
        self.depth += 1
        # A level of the tree takes at most two here: its operator and its brackets.
        if self.depth > 2 * MAX_DEPTH:
            self.fail(f"it is nested more than {MAX_DEPTH} deep, the limit. Simplify it")
        tree = self.operand()
        while (binding := _BINDING.get(self.next, -1)) >= least:
            tree = self.chain(tree, binding)
        self.depth -= 1
        return tree

    def chain(self, first: Tree, binding: int) -> Tree:
        """All the operators of one precedence that follow ``first``."""
        signs, parts = [], [first]
        while _BINDING.get(self.next) == binding:
            signs.append(self.take())
            parts.append(self.expression(binding if signs[-1] == "^" else binding + 1))
        if signs[0] in ("and", "or"):
            return (signs[0], *[self.condition(part, signs[0]) for part in parts])
        parts = [as_number(part) for part in parts]
        if signs[0] in COMPARISONS:
            links = list(zip(signs, parts, parts[1:], strict=False))
            return ("and", *links) if len(links) > 1 else links[0]
        if signs[0] == "^":
            return ("^", *parts)
        for i, sign in enumerate(signs, start=1):
            if sign in "-/":
                parts[i] = ("neg" if sign == "-" else "inv", parts[i])
        return total(*parts) if signs[0] in "+-" else product(*parts)

    def condition(self, tree: Tree, word: str) -> Tree:
        if tree[0] not in CONDITIONS:
            self.fail(f"'{word}' applies to comparisons, such as X > 3 and Y > 3")
        return tree

    def operand(self) -> Tree:
        kind = self.next
        if kind not in ("number", "name", "(", "+", "-", "not"):
            self.unexpected("a number, a name or a bracket")
        word = self.take()
        if kind == "number":
            value = float(word.replace("\u2212", "-"))
            if math.isinf(value):
                self.fail(f"{quoted(word)} is too large a number")
            return number(value)
        if kind == "name":
            return self.function(word) if self.next == "(" else ("name", word)
        if kind == "not":
            return ("not", self.condition(self.expression(3), "not"))
        if kind == "(":
            inner = self.expression()
            self.expect(")", "an operator or a closing bracket")
            return inner
        inner = as_number(self.expression(7))
        return ("neg", inner) if kind == "-" else inner

    def function(self, name: str) -> Tree:
        self.take()
        arguments = [] if self.next == ")" else [self.expression()]
        while self.next == ",":
            self.take()
            arguments.append(self.expression())
        self.expect(")", "an operator, a comma or a closing bracket")
        try:
            return call(name, arguments)
        except ValueError as error:
            self.fail(str(error))


@functools.lru_cache(maxsize=4096)
def _parse(text: str) -> Tree:
    if len(text) > MAX_LENGTH:
        raise ModelError(f"A formula is longer than {MAX_LENGTH} characters. Simplify it.")
    parser = _Parser(text)
    tree = parser.expression()
    parser.expect("end", "an operator")
    return _expression.checked_size(tree, f"The formula {quoted(text)}")


def parse_formula(formula: str | float) -> Tree:
    """The tree of a formula or of a plain number."""
    return as_number(_parse(formula)) if isinstance(formula, str) else number(formula)


def condition_names(text: str) -> list[str]:
    """The names that a condition reads."""
    return _expression.names(_parse(text)) if isinstance(text, str) else []


def parse_condition(text: str, symbols: Mapping[str, Tree]) -> Tree:
    """Read a condition such as ``"10 <= X < 20 and U > V"``.

    Args:
        text: Comparisons, joined by ``and``, ``or``, ``not``, ``&`` or ``|``.
        symbols: The tree that each name stands for.
    """
    tree = _parse(text) if isinstance(text, str) else ZERO
    if tree[0] not in CONDITIONS:
        raise ModelError(f"{quoted(text)} is not a condition. Write one such as 'X < 225'.")

    def leaf(node: Tree) -> Tree:
        if node[0] == "number":
            return node
        if node[0] == "name" and node[1] in symbols:
            return symbols[node[1]]
        name = _expression.to_text(node)
        raise ModelError(
            f"Unknown name {quoted(name)} in the condition {quoted(text)}. "
            + suggestion(name, symbols)
        )

    return _expression.substitute(tree, leaf)
