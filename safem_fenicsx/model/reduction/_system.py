"""A network in its independent coordinates: the one description that every later stage reads."""

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from safem_fenicsx.model.formulas._evaluation import values_and_slopes_at, values_at
from safem_fenicsx.model.formulas._expression import ZERO, Tree, contains
from safem_fenicsx.model.formulas._simplify import FLOAT_ERROR
from safem_fenicsx.model.reduction._bursts import Burst, bursts_among

# In molecules: how far from a wall to take the limit of what is 0 / 0 on it.
OFF_THE_WALL = 1e-9


@dataclass(frozen=True, eq=False)
class System:
    """A jump process in d coordinates, measured in molecules.

    The laws are trees whose leaves are ``("state", i)``, ``("constant", j)``, ``("number", v)``
    and ``("time",)``, never a name that the user chose. So no user's text reaches generated code,
    and networks that differ only in their values have the same laws.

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
        constants: The value of each ``("constant", j)``.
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
        bursts: The reactions of random size, for which some of the m stand in.
    """

    coordinates: tuple[str, ...]
    species: tuple[str, ...]
    species_matrix: np.ndarray
    species_offset: np.ndarray
    jumps: np.ndarray
    laws: tuple[Tree, ...]
    supports: tuple[tuple[Tree, ...], ...]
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
    bursts: tuple[Burst, ...] = ()

    @property
    def dimension(self) -> int:
        """The number of independent species."""
        return len(self.coordinates)

    @functools.cached_property
    def depends_on_time(self) -> bool:
        """Whether any rate changes with time."""
        return any(contains(law, "time") for law in self.laws)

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

    def allows(self, points: np.ndarray, rounding: float = 1e-9) -> np.ndarray:
        """Which of the points (..., d) lie within all walls, up to a relative rounding error."""
        slack = rounding * (1 + np.abs(points).max(axis=-1, keepdims=True))
        in_box = (points >= self.lower - slack) & (points <= self.upper + slack)
        inside = points @ self.wall_normals.T + self.wall_offsets >= -slack
        return in_box.all(axis=-1) & inside.all(axis=-1)

    def only(self, reactions: np.ndarray) -> "System":
        """The same with some of its reactions (k,), whose laws alone are then evaluated.

        Stand-ins that are parted from others of their burst become reactions like any other.
        """
        own = {name: getattr(self, name) for name in ("laws", "supports", "labels", "mass_action")}
        kept = {name: each and tuple(each[k] for k in reactions) for name, each in own.items()}
        bursts = bursts_among(self.bursts, list(reactions))
        return dataclasses.replace(self, jumps=self.jumps[reactions], bursts=bursts, **kept)

    def frame_velocity(self, time: float) -> np.ndarray:
        """(d,) the speed at which the coordinates themselves move. Only an evolution's ever do."""
        return np.zeros(self.dimension)

    def evaluate(
        self, expressions: tuple[Tree, ...], points: np.ndarray, time: float | np.ndarray = 0.0
    ) -> np.ndarray:
        """Values (..., len(expressions)) at points (..., d), at one time or at times (...)."""
        return values_at(expressions, points, time, self.constants)

    def propensities(self, points: np.ndarray, time: float | np.ndarray = 0.0) -> np.ndarray:
        """Propensities (..., m), never negative, at points (..., d)."""
        return self.evaluate(self._cut_laws, points, time)

    def rates_and_slopes(
        self, points: np.ndarray, time: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The propensities (..., m), and the derivative (..., m) of each along its own jump.

        The derivative is that of the branch taken, and zero where the propensity is cut to zero.
        """
        laws = self._cut_laws
        rates, slopes = values_and_slopes_at(laws, points, time, self.constants, self.jumps)
        undefined = np.isnan(slopes)
        if undefined.any():
            for k in np.flatnonzero(undefined.reshape(-1, len(laws)).any(axis=0)):
                where = undefined[..., k]
                slopes[..., k][where] = self._limit_of_slope(int(k), points[where], time)
        return rates, slopes

    def _limit_of_slope(self, k: int, points: np.ndarray, time: float) -> np.ndarray:
        """The slope of law k just inside the walls on which the rules give it as 0 * inf.

        That happens for 1 / (1 + K / X). Where it stays undefined, the jump runs along the wall.
        """
        law, jump = self._cut_laws[k : k + 1], self.jumps[k : k + 1]
        distance = OFF_THE_WALL + FLOAT_ERROR * np.abs(points).max(axis=1, keepdims=True)
        ahead, behind = points + distance * jump, points - distance * jump
        near = np.where(self.allows(ahead, rounding=0.0)[:, None], ahead, behind)
        limits = values_and_slopes_at(law, near, time, self.constants, jump)[1][:, 0]
        return np.where(np.isnan(limits), 0.0, limits)

    @functools.cached_property
    def _cut_laws(self) -> tuple[Tree, ...]:
        """The laws, with zero where they are negative or outside their supports."""
        laws = []
        for law, support in zip(self.laws, self.supports, strict=True):
            stops = [part for bound in support for part in (ZERO, ("<", bound, ZERO))]
            laws.append(("piecewise", *stops, ("max", law, ZERO)) if stops else ("max", law, ZERO))
        return tuple(laws)

    def drift(self, points: np.ndarray, time: float = 0.0) -> np.ndarray:
        """The mean rate of change (..., d), jump times propensity, as seen from the frame."""
        return self.propensities(points, time) @ self.jumps - self.frame_velocity(time)

    def diffusion(self, points: np.ndarray, time: float = 0.0) -> np.ndarray:
        """The matrix D (..., d, d), half the sum of the jumps' outer squares times propensity."""
        squares = 0.5 * self.jumps[:, :, None] * self.jumps[:, None, :]
        return np.tensordot(self.propensities(points, time), squares, axes=1)


def describe(system: System, state: np.ndarray) -> str:
    """A state as text."""
    pairs = zip(system.coordinates, state, strict=False)
    return ", ".join(f"{name} = {count:.6g}" for name, count in pairs)
