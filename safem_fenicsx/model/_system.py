"""A network in its independent coordinates: the one description that every later stage reads."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import sympy
from sympy.printing.numpy import NumPyPrinter

STATE = sympy.symbols("x0:3", real=True)
TIME = sympy.Symbol("t", real=True)


def constant_symbols(count: int) -> tuple[sympy.Symbol, ...]:
    """The symbols c0, c1, ... that stand for run-time values."""
    return tuple(sympy.Symbol(f"c{i}", real=True) for i in range(count))


@dataclass(frozen=True, eq=False)
class System:
    """A jump process in d = 1, 2 or 3 coordinates, measured in molecules.

    The laws hold only the symbols ``STATE``, ``TIME`` and ``constant_symbols``, never a name
    that the user chose. So no user's text reaches generated code, and networks that differ only
    in their values share everything that is compiled.

    Attributes:
        coordinates: Names of the d independent species.
        species: Names of all s varying species, the coordinates among them.
        species_matrix: (s, d). The counts are ``species_matrix @ x + species_offset``.
        species_offset: (s,).
        jumps: (m, d) integers, the change of the coordinates in each one-way reaction.
        laws: The m propensities. They are smooth wherever the model is: a mass-action law is
            its plain polynomial, valid where ``x`` is at or above ``supports``.
        supports: For each law, expressions that must all be >= 0 for the reaction to run.
            Elsewhere, and wherever its law is negative, its propensity is zero.
        labels: The m reactions as the user knows them, for messages.
        constants: Values of ``constant_symbols(len(constants))``.
        initial: (d,) starting counts.
        lower: (d,) the wall below each coordinate; 0 unless the user set another.
        upper: (d,) the wall above each coordinate; ``inf`` where there is none.
        wall_normals: (w, d) oblique walls, such as an eliminated species reaching zero. A state
            is allowed where ``wall_normals @ x + wall_offsets >= 0``.
        wall_offsets: (w,).
        set_aside: Products that only accumulate, and so are not among ``species``.
        mass_action: For each law, whether it is mass action, which needs no check of its sign.
        observables: Those of ``species`` that a rule sets, and no reaction consumes or makes.
        walled: The species whose walls the user asked for.
    """

    coordinates: tuple[str, ...]
    species: tuple[str, ...]
    species_matrix: np.ndarray
    species_offset: np.ndarray
    jumps: np.ndarray
    laws: tuple[sympy.Expr, ...]
    supports: tuple[tuple[sympy.Expr, ...], ...]
    labels: tuple[str, ...]
    constants: np.ndarray
    initial: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    wall_normals: np.ndarray
    wall_offsets: np.ndarray
    set_aside: tuple[str, ...] = ()
    mass_action: tuple[bool, ...] = ()
    observables: tuple[str, ...] = ()
    walled: tuple[str, ...] = ()

    @property
    def dimension(self) -> int:
        """The number of independent species."""
        return len(self.coordinates)

    @property
    def depends_on_time(self) -> bool:
        """Whether any rate changes with time."""
        return any(law.has(TIME) for law in self.laws)

    @property
    def walls(self) -> tuple[np.ndarray, np.ndarray]:
        """Inward normals (w, d) and offsets (w,) of all walls: ``normals @ x + offsets >= 0``.

        The lower walls come first, then the upper ones, then the oblique ones.
        """
        unit = np.eye(self.dimension)
        normals = np.vstack([unit, -unit, self.wall_normals])
        offsets = np.concatenate([-self.lower, self.upper, self.wall_offsets])
        return normals[np.isfinite(offsets)], offsets[np.isfinite(offsets)]

    def counts(self, points: np.ndarray) -> np.ndarray:
        """Counts of all species, (..., s), at points (..., d)."""
        return points @ self.species_matrix.T + self.species_offset

    def allows(self, points: np.ndarray) -> np.ndarray:
        """Which of the points (..., d) lie within all walls."""
        slack = 1e-9 * (1 + np.abs(points).max(axis=-1, keepdims=True))
        in_box = (points >= self.lower - slack) & (points <= self.upper + slack)
        inside = points @ self.wall_normals.T + self.wall_offsets >= -slack
        return in_box.all(axis=-1) & inside.all(axis=-1)

    def evaluate(
        self, expressions: tuple[sympy.Expr, ...], points: np.ndarray, time: float = 0.0
    ) -> np.ndarray:
        """Values (..., len(expressions)) of expressions in this system's symbols."""
        function = numpy_function(expressions, self.dimension, len(self.constants))
        values = np.empty((*points.shape[:-1], len(expressions)))
        with np.errstate(all="ignore"):
            for i, column in enumerate(
                function(*np.moveaxis(points, -1, 0), time, *self.constants)
            ):
                values[..., i] = column
        return values

    def propensities(self, points: np.ndarray, time: float = 0.0) -> np.ndarray:
        """Propensities (..., m), never negative, at points (..., d)."""
        values = np.maximum(self.evaluate(self.laws, points, time), 0.0)
        for k, support in enumerate(self.supports):
            if support:
                runs = (self.evaluate(support, points, time) >= 0).all(axis=-1)
                values[..., k] = np.where(runs, values[..., k], 0.0)
        return values

    def drift(self, points: np.ndarray, time: float = 0.0) -> np.ndarray:
        """The mean rate of change (..., d), the sum of jump times propensity."""
        return self.propensities(points, time) @ self.jumps

    def diffusion(self, points: np.ndarray, time: float = 0.0) -> np.ndarray:
        """The matrix D (..., d, d), half the sum of the jumps' outer squares times propensity."""
        squares = 0.5 * self.jumps[:, :, None] * self.jumps[:, None, :]
        return np.tensordot(self.propensities(points, time), squares, axes=1)


def describe(system: System, state: np.ndarray) -> str:
    """A state as text."""
    pairs = zip(system.coordinates, state, strict=False)
    return ", ".join(f"{name} = {count:.6g}" for name, count in pairs)


@functools.lru_cache(maxsize=512)
def numpy_function(
    expressions: tuple[sympy.Expr, ...], dimension: int, constants: int
) -> Callable[..., list[np.ndarray]]:
    """The expressions as a function of the coordinates, the time and the constants, in turn."""
    arguments = (*STATE[:dimension], TIME, *constant_symbols(constants))
    printer = _BroadcastingPrinter({"fully_qualified_modules": False, "inline": True})
    return sympy.lambdify(
        arguments, list(expressions), "numpy", printer=printer, cse=True, docstring_limit=0
    )


class _BroadcastingPrinter(NumPyPrinter):
    """Takes the arguments of And, Or, Min and Max two at a time.

    SymPy's own printer stacks them into one array, which fails on a mix of scalars and arrays.
    """

    def _pairwise(self, expression: sympy.Basic) -> str:
        names = {"And": "logical_and", "Or": "logical_or", "Min": "minimum", "Max": "maximum"}
        function = self._module_format(f"numpy.{names[type(expression).__name__]}")
        parts = map(self._print, expression.args)
        return functools.reduce(lambda left, right: f"{function}({left}, {right})", parts)

    _print_And = _print_Or = _print_Min = _print_Max = _pairwise
