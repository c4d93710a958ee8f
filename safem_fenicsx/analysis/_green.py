"""Solves with an operator that loses probability, however rarely it does.

When escape is rare, A is singular to rounding. So each well is pinned, as for the null vector, and
what is left is a small Markov chain between the pins and the exits. Its rates come out of the
solves with their relative accuracy, and the chain itself is solved with hundreds of digits.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import mpmath
import numpy as np

from safem_fenicsx.fem._space import Space
from safem_fenicsx.fields import Field
from safem_fenicsx.linalg._mixture import UNDERFLOW, responses
from safem_fenicsx.linalg._pinned import Pinned

_PRECISE = mpmath.mp.clone()
_PRECISE.dps = 650  # enough to subtract the largest floats and keep the smallest
_LARGEST = 1e290


@dataclass(frozen=True, eq=False)
class Dual:
    """A solution z of the backward equation.

    Attributes:
        field: z itself.
        local: In each cell, z less its value at the likeliest end. In a deep well z is huge, and
            its variation survives rounding only here. Use it for derivatives.
    """

    field: Field
    local: Field


@dataclass(frozen=True, eq=False)
class GreenOperator:
    """The operator A, ready to solve with. Its methods are collective.

    Attributes:
        space: The unknowns.
        K: A with w pins.
        endings: (w + e, size) the chance of ending at each pin, then at each of e exits.
        free: (size,) which unknowns are not fixed by lying in an exit.
    """

    space: Space
    K: Pinned
    endings: np.ndarray
    free: np.ndarray

    @property
    def transfers(self) -> np.ndarray:
        """(w, w + e) the chance that a run from each pin ends at each other pin or exit."""
        chances = self.endings[:, self.K.pins].T.copy()
        np.fill_diagonal(chances, 0.0)
        return chances

    @property
    def unresolved(self) -> bool:
        """Whether the mesh is so coarse that a well's rate of loss is negative."""
        return bool((self.transfers.sum(axis=1) < -UNDERFLOW).any())

    @property
    def beyond_floats(self) -> bool:
        """Whether some well holds its runs for longer than floating point can tell."""
        return bool((self._visits > 1e-3 / UNDERFLOW).any())

    def forward(self, rhs: np.ndarray) -> np.ndarray:
        """The unknowns (size,) that solve A g = rhs, and are zero in the exits."""
        rhs = rhs * self.free
        through_pins = (self.endings[: len(self.K.pins)] @ rhs) @ self._visits
        return self.K.solve(rhs + self.K.sources(_floats(through_pins)))

    def backward(self, load: np.ndarray, at_exits: Sequence[float] | None = None) -> Dual:
        """Solve Aᵀz = load (size,), with a given value of z in each exit; by default zero."""
        pins = self.K.pins
        ends = np.zeros(len(self.endings) - len(pins)) if at_exits is None else np.array(at_exits)
        direct = self.K.solve(load * self.free, transposed=True)
        gains = _precise(direct[pins]) + self._chain[:, len(pins) :] @ _precise(ends)
        return self.spread(np.append(self._visits @ gains, _precise(ends)), direct)

    def spread(self, at_ends: np.ndarray, direct: np.ndarray | float = 0.0) -> Dual:
        """The expected value of what a run gets at its end (w + e,), plus ``direct`` (size,)."""
        dofs = self.space.dofs
        likeliest = np.argmax([np.abs(row[dofs]).mean(axis=1) for row in self.endings], axis=0)
        shifted = direct + _floats(at_ends[None] - at_ends[:, None]) @ self.endings
        field = self.space.field(direct + _floats(at_ends) @ self.endings)
        return Dual(field, field.with_values(shifted[likeliest[:, None], dofs]))

    def slow_modes(self, overlaps: np.ndarray) -> list[tuple[complex, np.ndarray, np.ndarray]]:
        """The w modes of the chain, slowest first: eigenvalue, right and left vector (w,).

        ``overlaps`` (w, w) holds the integrals of each ending (row) times each pin's density.
        """
        inverse = _PRECISE.matrix(overlaps.tolist()) ** -1
        loss = _PRECISE.matrix(self._generator.T.tolist())
        values, left, right = _PRECISE.eig(inverse * (loss * loss - loss), left=True)
        left = left * inverse
        modes = []
        for k, value in enumerate(values):
            pair = (np.array(list(vector)) for vector in (right[:, k], left[k, :]))
            parts, ends = (vector / max(vector, key=abs) for vector in pair)
            modes.append((complex(value), _floats(parts), ends))
        return sorted(modes, key=lambda mode: abs(mode[0]))

    @functools.cached_property
    def _chain(self) -> np.ndarray:
        # A transfer is negative only on a mesh too coarse for it.
        chain = np.maximum(np.abs(self.transfers), UNDERFLOW)
        np.fill_diagonal(chain, 0.0)
        return _precise(chain)

    @functools.cached_property
    def _generator(self) -> np.ndarray:
        """(w, w) the identity less the transfers, from the transfers alone."""
        return np.diag(self._chain.sum(axis=1)) - self._chain[:, : len(self._chain)]

    @functools.cached_property
    def _visits(self) -> np.ndarray:
        """(w, w) how often a run from each pin is caught by each pin before it exits."""
        if not len(self.K.pins):
            return np.zeros((0, 0))
        return np.array((_PRECISE.matrix(self._generator.tolist()) ** -1).tolist(), dtype=object)


def escape(
    space: Space, K: Pinned, intakes: Sequence[np.ndarray] = (), free: np.ndarray | None = None
) -> GreenOperator:
    """Find where the runs end. Collective.

    Args:
        space: The unknowns.
        K: The pinned matrix, with rows and columns of the identity where ``free`` is False.
        intakes: For each exit, the rate (size,) at which it takes from each free unknown, and 1 at
            its own fixed ones.
        free: By default all.
    """
    at_exits = [K.solve(intake, transposed=True) for intake in intakes]
    endings = np.array([*responses(K, transposed=True), *at_exits])
    return GreenOperator(
        space, K, endings, np.ones(space.size, dtype=bool) if free is None else free
    )


def _precise(values: np.ndarray) -> np.ndarray:
    return np.vectorize(_PRECISE.mpf, otypes=[object])(values)


def _floats(values: np.ndarray) -> np.ndarray:
    plain = np.vectorize(lambda value: float(value.real), otypes=[float])(values)
    return np.clip(plain, -_LARGEST, _LARGEST)
