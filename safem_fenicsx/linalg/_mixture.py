"""The null vector for several wells, however rarely they exchange probability.

Between the pins, probability moves as a small Markov chain. Its transfers come out of solves with
K as products of small numbers, never as differences, so they keep their relative accuracy far
below the rounding error. Nothing here reads the chain's diagonal, which does not.
"""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from safem_fenicsx.linalg._pinned import Pinned

UNDERFLOW = 1e-280


@dataclass(frozen=True, eq=False)
class Mixture:
    """The stationary density as a sum of one part for each of w pins.

    Attributes:
        parts: (w, size) the unknowns of the density that a unit source at each pin keeps up.
        masses: (w,) their integrals.
        transfers: (w, w) the share of each pin's source (row) that ends at each pin (column).
    """

    parts: np.ndarray
    masses: np.ndarray
    transfers: np.ndarray

    @property
    def chain(self) -> np.ndarray:
        """The transfers, made positive. One is negative only on a mesh too coarse for it."""
        return np.maximum(np.abs(self.transfers), UNDERFLOW)

    def shares(self, factors: np.ndarray | float = 1.0) -> np.ndarray:
        """(w,) the probability in each part, were the transfers multiplied by ``factors``."""
        shares = np.maximum(_balance(self.chain * factors) * np.abs(self.masses), 1e-300)
        return shares / shares.sum()

    @property
    def unknowns(self) -> np.ndarray:
        """(size,) the stationary density."""
        return (self.shares() / np.abs(self.masses)) @ self.parts


def mixture(K: Pinned, integrals: np.ndarray) -> Mixture:
    """Solve for each pin's part, given the integrals (size,) of the basis. Collective."""
    parts = responses(K)
    return Mixture(parts, parts @ integrals, parts[:, K.pins] * K.strengths)


def responses(K: Pinned, *, transposed: bool = False) -> np.ndarray:
    """(w, size) for each pin, the density that a unit source there keeps up. Collective.

    Transposed, they are the probabilities of ending at each pin.
    """
    amounts = np.diag(K.strengths) if transposed else np.eye(len(K.pins))
    return np.array([K.solve(K.sources(row), transposed=transposed) for row in amounts])


def solve_backward(K: Pinned, wells: Mixture, endings: np.ndarray, load: np.ndarray) -> np.ndarray:
    """Solve Aᵀz = load, for a load (size,) whose stationary mean is zero. Collective.

    Returns:
        (w, size): z less its value at each pin in turn. Between rarely switching wells z is huge,
        so its variation near a pin survives rounding only in that pin's row.
    """
    direct = K.solve(load, transposed=True)
    chain = [[Fraction(share) for share in row] for row in wells.chain]
    right = [Fraction(value) for value in direct[K.pins]]
    # Σ_j chain[i][j] (z_i − z_j) = right[i], in exact arithmetic, with z = 0 in the heaviest well.
    ground, *order = np.argsort(-wells.shares())
    for step, last in reversed(list(enumerate(order))):
        rest = [ground, *order[:step]]
        leaving = sum(chain[last][j] for j in rest)
        right[last] /= leaving
        for j in rest:
            chain[last][j] /= leaving
        for i in rest:
            right[i] += chain[i][last] * right[last]
            for j in rest:
                chain[i][j] += chain[i][last] * chain[last][j]
    z = {ground: Fraction(0)}
    for well in order:
        z[well] = right[well] + sum(chain[well][j] * value for j, value in z.items())
    bound, wells_in_turn = Fraction(10**300), range(len(z))
    gaps = [[min(max(z[j] - z[i], -bound), bound) for j in wells_in_turn] for i in wells_in_turn]
    return direct + np.array(gaps, dtype=float) @ endings


def _balance(transfers: np.ndarray) -> np.ndarray:
    """The sources (w,) at which each pin takes in what it gives out, by the elimination of
    Grassmann, Taksar and Heyman, which never subtracts."""
    shares = transfers.copy()
    for last in range(len(shares) - 1, 0, -1):
        shares[:last, last] /= shares[last, :last].sum()
        shares[:last, :last] += np.outer(shares[:last, last], shares[last, :last])
    sources = np.ones(len(shares))
    for well in range(1, len(shares)):
        sources[well] = sources[:well] @ shares[:well, well]
        sources[: well + 1] /= sources[: well + 1].max()
    return sources
