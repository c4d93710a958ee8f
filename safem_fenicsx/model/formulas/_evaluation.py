"""The values of formulas, and their derivatives along a direction, in NumPy."""

import functools
import math
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from safem_fenicsx.model.formulas._expression import CONDITIONS, LEAVES, Tree

_LeafValue = Callable[[Tree], Any]

# Fewer trees of one shape are quicker one by one than with their leaves gathered into arrays.
_SMALLEST_BATCH = 8
# The elements of an intermediate array that stay in the processor's cache, and the fewest points
# in a block that still repay a call of NumPy.
_BLOCK_ELEMENTS = 2**14
_FEWEST_POINTS = 32
# For these exponents, multiplying is quicker than the C library's pow.
_UNROLLED_POWERS = frozenset(range(1, 9))

# Each function, and its derivative from its argument x and its value y.
FUNCTIONS: dict[str, tuple[Callable[[Any], Any], Callable[[Any, Any], Any]]] = {
    "exp": (np.exp, lambda x, y: y),
    "log": (np.log, lambda x, y: 1 / x),
    "sqrt": (np.sqrt, lambda x, y: 0.5 / y),
    "abs": (np.abs, lambda x, y: np.where(x < 0, -1.0, 1.0)),
    "floor": (np.floor, lambda x, y: 0.0),
    "ceil": (np.ceil, lambda x, y: 0.0),
    "sin": (np.sin, lambda x, y: np.cos(x)),
    "cos": (np.cos, lambda x, y: -np.sin(x)),
    "tan": (np.tan, lambda x, y: 1 + y * y),
    "sinh": (np.sinh, lambda x, y: np.cosh(x)),
    "cosh": (np.cosh, lambda x, y: np.sinh(x)),
    "tanh": (np.tanh, lambda x, y: np.cosh(x) ** -2),
    "asin": (np.arcsin, lambda x, y: 1 / np.sqrt(1 - x * x)),
    "acos": (np.arccos, lambda x, y: -1 / np.sqrt(1 - x * x)),
    "atan": (np.arctan, lambda x, y: 1 / (1 + x * x)),
}
_UNARY = FUNCTIONS | {
    "neg": (operator.neg, lambda x, y: -1.0),
    "inv": (np.reciprocal, lambda x, y: -y * y),
    "not": (np.logical_not, lambda x, y: 0.0),
}
# These take two arguments or more, from left to right.
_BINARY: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "*": operator.mul,
    "min": np.minimum,
    "max": np.maximum,
    "and": np.logical_and,
    "or": np.logical_or,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}


def evaluate(tree: Tree, values: Mapping[Tree, Any]) -> Any:
    """The value, a scalar or an array, given that of each leaf. Undefined results are NaN."""
    with np.errstate(all="ignore"):
        return _value(tree, lambda leaf: np.float64(values[leaf]))


def values_at(
    trees: tuple[Tree, ...], points: np.ndarray, time: float | np.ndarray, constants: np.ndarray
) -> np.ndarray:
    """The values (..., m) of m trees at states (..., d), at one time or at one for each state."""
    shape = (*points.shape[:-1], len(trees))
    values = np.empty((math.prod(shape[:-1]), len(trees)))
    with np.errstate(all="ignore"):
        for place, batch, leaf in _blocks(trees, points, time, constants):
            values[place] = _by_point(_value(batch.tree, leaf), batch)
    return values.reshape(shape)


def values_and_slopes_at(
    trees: tuple[Tree, ...],
    points: np.ndarray,
    time: float | np.ndarray,
    constants: np.ndarray,
    directions: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """As ``values_at``, and the derivative (..., m) of each tree along its direction (m, d)."""
    shape = (*points.shape[:-1], len(trees))
    values, slopes = (np.empty((math.prod(shape[:-1]), len(trees))) for _ in range(2))
    with np.errstate(all="ignore"):
        for place, batch, leaf in _blocks(trees, points, time, constants):
            step = functools.partial(_step, directions, batch.columns)
            value, slope = _value_and_slope(batch.tree, leaf, step)
            values[place] = _by_point(value, batch)
            slopes[place] = 0.0 if slope is None else _by_point(slope, batch)
    return values.reshape(shape), slopes.reshape(shape)


class _Batch(NamedTuple):
    """One tree, or several of one shape as a tree whose leaves hold arrays of indices.

    Attributes:
        tree: Its value at n points broadcasts to (n,), or for several to (len(columns), n).
        columns: The place or places among all the trees.
    """

    tree: Tree
    columns: int | np.ndarray


@functools.lru_cache(maxsize=512)
def _batches(trees: tuple[Tree, ...]) -> tuple[list[_Batch], int]:
    """The trees in batches, and how many points to take at a time."""
    alike: dict[Tree, list[int]] = {}
    for k, tree in enumerate(trees):
        alike.setdefault(_shape(tree), []).append(k)
    batches, widest = [], 1
    for columns in alike.values():
        if len(columns) < _SMALLEST_BATCH:
            batches += [_Batch(trees[k], k) for k in columns]
        else:
            batches.append(_Batch(_stacked([trees[k] for k in columns]), np.array(columns)))
            widest = max(widest, len(columns))
    return batches, max(_BLOCK_ELEMENTS // widest, _FEWEST_POINTS)


def _shape(tree: Tree) -> Tree:
    if tree[0] in LEAVES:
        return tree if tree[0] == "number" else tree[:1]
    return (tree[0], *map(_shape, tree[1:]))


def _stacked(trees: list[Tree]) -> Tree:
    first = trees[0]
    if all(tree == first for tree in trees):
        return first
    if first[0] in LEAVES:
        return (first[0], np.array([tree[1] for tree in trees]))
    return (first[0], *(_stacked([tree[i] for tree in trees]) for i in range(1, len(first))))


def _blocks(
    trees: tuple[Tree, ...], points: np.ndarray, time: float | np.ndarray, constants: np.ndarray
) -> Iterator[tuple[Any, _Batch, _LeafValue]]:
    """For each block of points and each batch: its place in a table (n, m), and its leaves."""
    batches, length = _batches(trees)
    times = np.asarray(time, dtype=float)
    if times.ndim:
        times = np.broadcast_to(times, points.shape[:-1]).ravel()
    points, constants = points.reshape(-1, points.shape[-1]), np.asarray(constants, dtype=float)
    for first in range(0, len(points), length):
        rows = slice(first, first + length)
        states = np.ascontiguousarray(points[rows].T, dtype=float)
        leaf = functools.partial(_leaf, states, times[rows] if times.ndim else times[()], constants)
        for batch in batches:
            yield (rows, batch.columns), batch, leaf


def _leaf(states: np.ndarray, time: Any, constants: np.ndarray, leaf: Tree) -> Any:
    if leaf[0] == "state":
        value = states[leaf[1]]
        return value[0] if value.shape == (1,) else value  # a scalar is several times quicker
    if leaf[0] == "time":
        return time
    value = constants[leaf[1]]
    return value[:, None] if value.ndim else value


def _step(directions: np.ndarray, columns: int | np.ndarray, leaf: Tree) -> Any:
    """The derivative of a coordinate along the directions of a batch; None if it is zero."""
    step = directions[columns, leaf[1]]
    if not step.ndim:  # a scalar's own methods are slow
        return np.float64(step) if step else None
    return step[:, None].astype(float) if step.any() else None


def _by_point(value: Any, batch: _Batch) -> Any:
    return value if isinstance(batch.columns, int) else np.atleast_2d(value).T


def _value(tree: Tree, leaf: _LeafValue) -> Any:
    kind = tree[0]
    if kind in LEAVES:
        return np.float64(tree[1]) if kind == "number" else leaf(tree)
    if kind in _UNARY:
        return _UNARY[kind][0](_value(tree[1], leaf))
    if kind == "^":
        return _power(_value(tree[1], leaf), _value(tree[2], leaf))
    if kind == "piecewise":
        result = _value(tree[-1], leaf)
        for i in range(len(tree) - 3, 0, -2):
            result = np.where(_value(tree[i + 1], leaf), _value(tree[i], leaf), result)[()]
        return result
    result = _value(tree[1], leaf)
    for part in tree[2:]:
        if kind == "*" and part[0] == "inv":  # a true division keeps 49 / 49 at exactly 1
            result = result / _value(part[1], leaf)
        else:
            result = _BINARY[kind](result, _value(part, leaf))
    return result


def _power(base: Any, exponent: Any) -> Any:
    if base.ndim and not exponent.ndim and exponent in _UNROLLED_POWERS:
        return functools.reduce(operator.mul, [base] * int(exponent))
    return np.power(base, exponent)


def _value_and_slope(tree: Tree, leaf: _LeafValue, step: _LeafValue) -> tuple[Any, Any]:
    """Forward differentiation. A slope of None is zero, and costs nothing."""
    kind = tree[0]
    if kind in LEAVES or kind in CONDITIONS:
        return _value(tree, leaf), step(tree) if kind == "state" else None
    if kind == "piecewise":
        value, slope = _value_and_slope(tree[-1], leaf, step)
        for i in range(len(tree) - 3, 0, -2):
            holds, (case, rise) = _value(tree[i + 1], leaf), _value_and_slope(tree[i], leaf, step)
            value, slope = np.where(holds, case, value)[()], _either(holds, rise, slope)
        return value, slope
    value, slope = _value_and_slope(tree[1], leaf, step)
    if kind in _UNARY:
        function, derivative = _UNARY[kind]
        result = function(value)
        return result, None if slope is None else derivative(value, result) * slope
    for part in tree[2:]:
        divides = kind == "*" and part[0] == "inv"
        other = _value_and_slope(part[1] if divides else part, leaf, step)
        value, slope = _combined("/" if divides else kind, value, slope, *other)
    return value, slope


def _combined(kind: str, a: Any, da: Any, b: Any, db: Any) -> tuple[Any, Any]:
    """The value and the slope of an operation on two arguments with these slopes."""
    if kind == "+":
        return a + b, _plus(da, db)
    if kind == "*":
        return a * b, _plus(_times(da, b), _times(db, a))
    if kind == "/":
        value = a / b
        rise = da if db is None else _plus(da, -db * value)
        return value, None if rise is None else rise / b
    if kind == "^":
        value = _power(a, b)
        by_base = None if da is None else da * b * _power(a, b - 1)
        return value, _plus(by_base, None if db is None else db * value * np.log(a))
    return _BINARY[kind](a, b), _either(a >= b if kind == "max" else a <= b, da, db)


def _plus(a: Any, b: Any) -> Any:
    return b if a is None else a if b is None else a + b


def _times(slope: Any, factor: Any) -> Any:
    return None if slope is None else slope * factor


def _either(first: Any, a: Any, b: Any) -> Any:
    if a is None and b is None:
        return None
    return np.where(first, 0.0 if a is None else a, 0.0 if b is None else b)
