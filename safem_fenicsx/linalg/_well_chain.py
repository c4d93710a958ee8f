"""The small Markov chain by which probability moves between pinned wells, and on to exits.

Its transfers come out of solves as products of small numbers, never as differences, so they keep
their relative accuracy far below the rounding error. The chance of staying at a pin does not, and
nothing here reads it. The elimination is that of Grassmann, Taksar and Heyman, which never
subtracts. Only differences between the wells' values need more digits than a float has.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

UNDERFLOW = 1e-280  # a rarer transfer is lost among the subnormal numbers of the solve
_DIGITS = 650  # enough to subtract the largest floats and keep the smallest
_LARGEST = 1e290  # leaves room to sum over a mesh


@dataclass(frozen=True, eq=False)
class EndValues:
    """A value at each of the n pins and exits.

    Attributes:
        values: (n,).
        gaps: (n, n) the column's value less the row's, even where rounding hides it in ``values``.
    """

    values: np.ndarray
    gaps: np.ndarray


@dataclass(frozen=True, eq=False)
class WellChain:
    """The chain between w pins and e exits.

    Attributes:
        transfers: (w, w + e) the chance that a run from each pin ends at each pin, then each exit.
            One is negative only on a mesh too coarse for it, and its size is then taken.
    """

    transfers: np.ndarray

    @property
    def unresolved(self) -> bool:
        """Whether the chance of leaving some well is negative."""
        leaving = np.where(np.eye(*self.transfers.shape, dtype=bool), 0.0, self.transfers)
        return bool((leaving.sum(axis=1) < -UNDERFLOW).any())

    @property
    def beyond_floats(self) -> bool:
        """Whether some well holds its runs for longer than floating point can tell."""
        return bool((self._visits > 1e-3 / UNDERFLOW).any())

    def balance(self, factors: np.ndarray | float = 1.0) -> np.ndarray:
        """Without exits, the sources (w,) at which each pin takes in what it gives out.

        The transfers are first multiplied by ``factors``. The largest source is 1.
        """
        reduced = _eliminated(self._positive * factors)[0]
        sources = np.ones(len(reduced))
        for well in range(1, len(reduced)):
            sources[well] = sources[:well] @ reduced[:well, well]
            sources[: well + 1] /= sources[: well + 1].max()
        return sources

    def passes(self, arrivals: np.ndarray) -> np.ndarray:
        """(w,) how much passes through each pin before it exits, given what first arrives (w,)."""
        return _floats((_precise(arrivals)[:, None] * self._visits).sum(axis=0))

    def expected(self, gains: np.ndarray, at_exits: np.ndarray) -> EndValues:
        """What a run gathers: ``gains`` (w,) each time it leaves a pin, and (e,) where it exits.

        Without exits the gains must balance, and the values are known but for a constant.
        """
        at_exits, count = _precise(at_exits), len(gains)
        each = _precise(gains) + (_precise(self._positive[:, count:]) * at_exits).sum(axis=1)
        return _end_values(np.append((self._visits * each).sum(axis=1), at_exits))

    def modes(self, overlaps: np.ndarray) -> list[tuple[complex, np.ndarray, EndValues]]:
        """The w modes, slowest first: eigenvalue, right vector (w,) and left vector.

        ``overlaps`` (w, w) holds the integrals of each committor (row) times each pin's density.
        In that product, a mode's two vectors give 1.
        """
        numbers, rates = _arithmetic(), _precise(self._positive)
        inverse = numbers.matrix(overlaps.tolist()) ** -1
        loss = numbers.matrix((np.diag(rates.sum(axis=1)) - rates[:, : len(rates)]).T.tolist())
        values, lefts, rights = numbers.eig(inverse * (loss * loss - loss), left=True)
        lefts = lefts * inverse
        modes = []
        for k, value in enumerate(values):
            right, left = np.array(list(rights[:, k])), np.array(list(lefts[k, :]))
            right = _floats(right / max(right, key=abs))
            modes.append((complex(value), right, _end_values(left / (left @ overlaps @ right))))
        return sorted(modes, key=lambda mode: abs(mode[0]))

    def survival(self, stays: np.ndarray, shares: np.ndarray, times: np.ndarray) -> np.ndarray:
        """(2, k) what has not exited by some times (k,), and the rate at which it does then.

        It begins in ``shares`` (w,) at the pins, and ``stays`` (w,) so long at each visit.
        """
        numbers, rates = _arithmetic(), _precise(self._positive) / _precise(stays)[:, None]
        moves = rates[:, : len(rates)] - np.diag(rates.sum(axis=1))
        values, rights = numbers.eig(numbers.matrix(moves.T.tolist()))
        parts = numbers.lu_solve(rights, numbers.matrix(shares.tolist()))
        sizes = [sum(rights[:, k]) * parts[k] for k in range(len(values))]
        terms = [
            [size * numbers.exp(value * t) for size, value in zip(sizes, values, strict=True)]
            for t in times
        ]
        terms = np.array(terms, dtype=object)
        return _floats(np.array([terms.sum(axis=1), -terms @ np.array(values, dtype=object)]))

    @functools.cached_property
    def _positive(self) -> np.ndarray:
        rates = np.maximum(np.abs(self.transfers), UNDERFLOW)
        np.fill_diagonal(rates, 0.0)
        return rates

    @functools.cached_property
    def _visits(self) -> np.ndarray:
        """(w, w) how often a run from each pin leaves each pin before it exits.

        Without exits, the busiest pin stands for one: a slight imbalance does least harm there.
        """
        count, ends = self.transfers.shape
        if ends > count:
            return _inverse(_precise(self._positive))
        busiest = int(self.balance().argmax())
        others, visits = np.delete(np.arange(count), busiest), _precise(np.zeros((count, count)))
        grounded = self._positive[np.ix_(others, [*others, busiest])]
        visits[np.ix_(others, others)] = _inverse(_precise(grounded))
        return visits


def _eliminated(rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Take the wells out of a chain (w, w + e), the last first, and pass their transfers on.

    Returns:
        The LU factors (w, w) less their signs, and the pivots (w,): the rate at which each well
        is left, for the exits and the wells before it.
    """
    count = len(rates)
    reduced, pivots = rates[:, :count].copy(), rates[:, count:].sum(axis=1)
    for last in range(count - 1, 0, -1):
        exiting = pivots[last]
        pivots[last] = exiting + reduced[last, :last].sum()
        reduced[:last, last] /= pivots[last]
        reduced[:last, :last] += np.outer(reduced[:last, last], reduced[last, :last])
        pivots[:last] += reduced[:last, last] * exiting
    return reduced, pivots


def _inverse(rates: np.ndarray) -> np.ndarray:
    """(w, w) the inverse of minus the generator of a chain (w, w + e) that has exits."""
    (reduced, pivots), rows = _eliminated(rates), _precise(np.eye(len(rates)))
    for last in range(len(rows) - 1, 0, -1):
        rows[:last] += np.outer(reduced[:last, last], rows[last])
    for well in range(len(rows)):
        onward = (reduced[well, :well, None] * rows[:well]).sum(axis=0)
        rows[well] = (rows[well] + onward) / pivots[well]
    return rows


def _end_values(values: np.ndarray) -> EndValues:
    return EndValues(_floats(values), _floats(values[None] - values[:, None]))


@functools.cache
def _arithmetic() -> Any:
    import mpmath  # a solve with one well does without it

    numbers = mpmath.mp.clone()
    numbers.dps = _DIGITS
    return numbers


def _precise(values: np.ndarray) -> np.ndarray:
    return np.vectorize(_arithmetic().mpf, otypes=[object])(np.asarray(values, dtype=float))


def _floats(values: np.ndarray) -> np.ndarray:
    plain = np.vectorize(lambda value: float(value.real), otypes=[float])(values)
    return np.clip(plain, -_LARGEST, _LARGEST)
