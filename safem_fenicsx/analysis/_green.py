"""Solves with the generator, however rarely runs leave their wells.

When escape is rare, A is singular to rounding. So each well is pinned, as for the null vector, and
what is left is the small ``WellChain`` between the pins and the exits.
"""

import functools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from safem_fenicsx.discretisation import Discretisation, Dual, Space
from safem_fenicsx.linalg import EndValues, Pinned, WellChain, pinned


@dataclass(frozen=True, eq=False)
class GreenOperator:
    """The inverse of A. Its methods are collective.

    Attributes:
        space: The unknowns.
        K: A with w pins.
        committors: (w + e, size) the chance of ending at each pin, then at each of e exits.
        free: (size,) which unknowns are not fixed by lying in an exit.
    """

    space: Space
    K: Pinned
    committors: np.ndarray
    free: np.ndarray

    @classmethod
    def closed(cls, space: Space, K: Pinned) -> "GreenOperator":
        """That of runs which never end. It solves backward, for loads of stationary mean zero."""
        return cls(space, K, np.array(K.committors()), np.ones(space.size, dtype=bool))

    @functools.cached_property
    def chain(self) -> WellChain:
        """Where the runs from each pin end."""
        return WellChain(self.committors[:, self.K.pins].T)

    def forward(self, rhs: np.ndarray) -> np.ndarray:
        """The unknowns (size,) that solve A g = rhs, and are zero in the exits."""
        rhs = rhs * self.free
        through_pins = self.chain.passes(self.committors[: len(self.K.pins)] @ rhs)
        return self.K.solve(rhs + self.K.sources(through_pins))

    def backward(self, load: np.ndarray, at_exits: Sequence[float] | None = None) -> Dual:
        """Solve Aᵀz = load (size,), with a given value of z in each exit; by default zero."""
        exits = len(self.committors) - len(self.K.pins)
        ends = np.zeros(exits) if at_exits is None else np.array(at_exits)
        direct = self.K.solve(load * self.free, transposed=True)
        return self.spread(self.chain.expected(direct[self.K.pins], ends), direct)

    def spread(self, ends: EndValues, direct: np.ndarray | float = 0.0) -> Dual:
        """The expected value of what a run gets at its end, plus ``direct`` (size,)."""
        dofs = self.space.dofs
        likeliest = np.argmax([np.abs(row[dofs]).mean(axis=1) for row in self.committors], axis=0)
        shifted = direct + ends.gaps @ self.committors
        field = self.space.field(direct + ends.values @ self.committors)
        return Dual(field, field.with_values(shifted[likeliest[:, None], dofs]))


@contextmanager
def green_operator(
    discretisation: Discretisation, space: Space, wells: np.ndarray
) -> Iterator[GreenOperator]:
    """That of the runs which end at the exits, given a point (w, d) in each well. Collective."""
    method, A = discretisation.method(space), discretisation.absorbing_generator(space)
    pins = discretisation.pins(space, wells)
    with pinned(A.matrix, space, pins[A.free[pins]], method) as K:
        at_exits = [K.solve(intake, transposed=True) for intake in A.intakes]
        yield GreenOperator(space, K, np.array([*K.committors(), *at_exits]), A.free)
