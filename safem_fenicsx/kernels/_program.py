"""A system as tables, which the same compiled code reads for every network.

Laws are evaluated in an array of registers: the d coordinates, the time, then numbers and
intermediate results. A propensity is a ``term``: a coefficient times three factors, each a
register plus a shift, and cut off at zero. Mass action needs nothing more. Any other part of a
law is first computed by the ``program``, whose instructions each combine two registers.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from safem_fenicsx.model import System, Tree

# A condition is 1 where it holds and -1 elsewhere. GATE is its second operand where the first is
# not negative, and else 0.
ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, MIN, MAX, GATE, LESS, AT_MOST = range(10)
FLOOR, EXP, LOG, SIN, SINH, TANH, ASIN, ATAN = range(10, 18)

# Indices are unsigned, which spares a test for those that count from the end.
_INSTRUCTION = np.dtype([(name, np.uint32) for name in ("operation", "result", "left", "right")])
_TERM = np.dtype(
    [("coefficient", float)]
    + [(f"shift{i}", float) for i in range(3)]
    + [(f"register{i}", np.uint32) for i in range(3)],
    align=True,
)
_FACTORS = 3

_FOLDED = {"min": MIN, "and": MIN, "max": MAX, "or": MAX, "^": POWER, "<": LESS, "<=": AT_MOST}
_UNARY = {
    "floor": FLOOR,
    "exp": EXP,
    "log": LOG,
    "sin": SIN,
    "sinh": SINH,
    "tanh": TANH,
    "asin": ASIN,
    "atan": ATAN,
}
_HALF, _RIGHT_ANGLE = ("number", 0.5), ("number", math.pi / 2)
# The other operators in terms of those. Every instruction but SIN is then monotonic in each
# operand on either side of zero, which makes it easy to bound a law over a span of time.
_REWRITTEN = {
    "neg": lambda a: ("+", ("number", 0.0), ("neg", a)),
    "not": lambda a: ("neg", a),
    "inv": lambda a: ("*", ("inv", a)),
    ">": lambda a, b: ("<", b, a),
    ">=": lambda a, b: ("<=", b, a),
    "==": lambda a, b: ("and", ("<=", a, b), ("<=", b, a)),
    "!=": lambda a, b: ("not", ("==", a, b)),
    "sqrt": lambda a: ("^", a, _HALF),
    "abs": lambda a: ("max", a, ("neg", a)),
    "ceil": lambda a: ("neg", ("floor", ("neg", a))),
    "cos": lambda a: ("sin", ("+", a, _RIGHT_ANGLE)),
    "tan": lambda a: ("*", ("sin", a), ("inv", ("cos", a))),
    "cosh": lambda a: ("*", _HALF, ("+", ("exp", a), ("exp", ("neg", a)))),
    "acos": lambda a: ("+", _RIGHT_ANGLE, ("neg", ("asin", a))),
}


class Kinetics(NamedTuple):
    """What compiled code knows of a system with d coordinates and m reactions.

    Attributes:
        registers: The working space of the laws, so one thread's own.
        program: The instructions, in order.
        terms: (m,) the propensities.
        stepped: The coordinates at some value of which a law jumps.
        jumps: (m, d).
        normals: (w, d) of ``System.walls``.
        offsets: (w,).
        box_walls: How many of those, the first, bound a single coordinate.
    """

    registers: np.ndarray
    program: np.ndarray
    terms: np.ndarray
    stepped: np.ndarray
    jumps: np.ndarray
    normals: np.ndarray
    offsets: np.ndarray
    box_walls: int


def kinetics_of(system: System) -> Kinetics:
    """A system's tables, with registers of their own."""
    registers, *tables = _tables(system)
    return Kinetics(registers.copy(), *tables)


@functools.lru_cache(maxsize=16)
def _tables(system: System) -> Kinetics:
    assembler, (normals, offsets) = _Assembler(system), system.walls
    terms = list(map(assembler.term, system.laws, system.supports))
    return Kinetics(
        registers=np.array(assembler.registers),
        program=np.array(assembler.program, dtype=_INSTRUCTION),
        terms=np.array(terms, dtype=_TERM),
        stepped=np.array(sorted(assembler.stepped), dtype=np.uint32),
        jumps=np.array(system.jumps, dtype=float, order="C"),
        normals=np.array(normals, dtype=float, order="C"),
        offsets=np.array(offsets, dtype=float),
        box_walls=len(offsets) - len(system.wall_offsets),
    )


class _Assembler:
    """Turns laws into terms, and gathers the registers and the program that these need."""

    def __init__(self, system: System) -> None:
        self._constants, self._dimension = system.constants, system.dimension
        self.registers = [0.0] * (system.dimension + 1)
        self.program: list[tuple[int, int, int, int]] = []
        self.stepped: set[int] = set()
        self._known: dict[tuple[object, ...], int] = {}
        self._placed: dict[Tree, int] = {}
        self._axes_read = {i: {i} for i in range(system.dimension)}

    def term(self, law: Tree, support: tuple[Tree, ...]) -> tuple[float, ...]:
        """The row of ``terms`` for a law that holds where all of ``support`` is not negative."""
        bounds = [self._shifted(bound) for bound in support]
        least = dict.fromkeys(range(self._dimension), 0.0) | dict(sorted(bounds, reverse=True))

        def is_count(factor: tuple[int, float]) -> bool:
            """Only what is not negative where the reaction runs may be cut off by itself."""
            return factor[1] >= least.get(factor[0], math.inf)

        coefficient, factors, rest = 1.0, [], []
        for part in _factors(law):
            if (value := self._value(part)) is not None and value >= 0:
                coefficient *= value
            elif part[0] in ("state", "+") and is_count(found := self._shifted(part)):
                factors.append(found)
            else:
                rest.append(part)
        if rest or not set(bounds) <= set(factors):
            other = ("*", *rest) if len(rest) != 1 else rest[0]
            for bound in support:
                other = ("gate", bound, other)
            factors.append(self._shifted(other))
        while len(factors) > _FACTORS:
            pair = [self._cut_off(*factors.pop()) for _ in range(2)]
            factors.append((self._emit(MULTIPLY, *pair), 0.0))
        factors += [(self._number(1.0), 0.0)] * (_FACTORS - len(factors))
        return coefficient, *(shift for _, shift in factors), *(at for at, _ in factors)

    def _value(self, tree: Tree) -> float | None:
        """The value of a constant or a number, perhaps negated or inverted; else None."""
        if tree[0] in ("neg", "inv") and (value := self._value(tree[1])):
            return -value if tree[0] == "neg" else 1 / value
        if tree[0] == "constant":
            return float(self._constants[tree[1]])
        return float(tree[1]) if tree[0] == "number" else None

    def _shifted(self, tree: Tree) -> tuple[int, float]:
        """A register, and what to add to it to get the tree's value."""
        if tree[0] != "+":
            return self._register(tree), 0.0
        varying = [part for part in tree[1:] if self._value(part) is None]
        return self._register(("+", *varying)), sum(self._value(part) or 0.0 for part in tree[1:])

    def _cut_off(self, register: int, shift: float) -> int:
        shifted = self._emit(ADD, register, self._number(shift))
        return self._emit(MAX, shifted, self._number(0.0))

    def _register(self, tree: Tree) -> int:
        """Where the program leaves the tree's value."""
        if tree not in self._placed:  # a rewritten operator may name its argument twice
            self._placed[tree] = self._place(tree)
        return self._placed[tree]

    def _place(self, tree: Tree) -> int:
        kind, *parts = tree
        if (value := self._value(tree)) is not None:
            return self._number(value)
        if kind in ("state", "time"):
            return parts[0] if parts else self._dimension
        if kind in _REWRITTEN:
            for part in parts:  # first, or deep laws would run out of Python's stack
                self._register(part)
            return self._register(_REWRITTEN[kind](*parts))  # type: ignore[operator]
        if kind == "+":
            return self._chain(parts, ADD, "neg", SUBTRACT, 0.0)
        if kind == "*":
            return self._chain(parts, MULTIPLY, "inv", DIVIDE, 1.0)
        registers = [self._register(part) for part in parts]
        if kind == "piecewise":
            return self._piecewise(registers)
        if kind in _UNARY:
            return self._emit(_UNARY[kind], registers[0], registers[0])
        operation = GATE if kind == "gate" else _FOLDED[kind]
        return functools.reduce(functools.partial(self._emit, operation), registers)

    def _chain(self, parts: list[Tree], join: int, inverse: str, undo: int, unit: float) -> int:
        """A sum or a product. Dividing last keeps X / N at exactly 1 when X = N."""
        direct = [self._register(part) for part in parts if part[0] != inverse]
        result = functools.reduce(
            functools.partial(self._emit, join), direct or [self._number(unit)]
        )
        for part in parts:
            if part[0] == inverse:
                result = self._emit(undo, result, self._register(part[1]))
        return result

    def _piecewise(self, registers: list[int]) -> int:
        result = registers[-1]
        for value, condition in zip(registers[-3::-2], registers[-2::-2], strict=True):
            otherwise = self._emit(GATE, self._emit(SUBTRACT, self._number(0.0), condition), result)
            result = self._emit(ADD, self._emit(GATE, condition, value), otherwise)
        return result

    def _number(self, value: float) -> int:
        if (value,) not in self._known:
            self._known[value,] = len(self.registers)
            self.registers.append(value)
        return self._known[value,]

    def _emit(self, operation: int, left: int, right: int) -> int:
        """The register of an instruction's result. No instruction is in the program twice."""
        if (operation, left, right) not in self._known:
            result = self._known[operation, left, right] = len(self.registers)
            self.registers.append(0.0)
            self.program.append((operation, result, left, right))
            axes = self._axes_read.get(left, set()) | self._axes_read.get(right, set())
            self._axes_read[result] = axes
            if operation in (LESS, AT_MOST, FLOOR):
                self.stepped |= axes
        return self._known[operation, left, right]


def _factors(tree: Tree) -> list[Tree]:
    """The parts of a product, with inner products and squares of coordinates written out."""
    if tree[0] == "*":
        return [factor for part in tree[1:] for factor in _factors(part)]
    if tree[0] == "^" and tree[1][0] == "state" and tree[2] in (("number", 2), ("number", 3)):
        return [tree[1]] * int(tree[2][1])
    return [tree]
