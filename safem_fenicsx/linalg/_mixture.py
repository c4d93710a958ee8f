"""The stationary density as a mixture of its wells, however rarely they exchange probability."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from safem_fenicsx.linalg._pinned import Pinned, null_vector
from safem_fenicsx.linalg._well_chain import UNDERFLOW, WellChain

_STEP = 1e-4  # in the logarithm of a transfer: its square is the error of the central difference


@dataclass(frozen=True, eq=False)
class Mixture:
    """The stationary density as a sum of one part for each of w pins.

    Attributes:
        parts: (w, size) the unknowns of the density that a source at each pin keeps up.
        masses: (w,) their integrals.
        chain: Where each pin's source ends.
    """

    parts: np.ndarray
    masses: np.ndarray
    chain: WellChain

    def shares(self, factors: np.ndarray | float = 1.0) -> np.ndarray:
        """(w,) the probability in each part, were the transfers multiplied by ``factors``."""
        shares = np.maximum(self.chain.balance(factors) * np.abs(self.masses), 1e-300)
        return shares / shares.sum()

    @property
    def unknowns(self) -> np.ndarray:
        """(size,) the stationary density."""
        return (self.shares() / np.abs(self.masses)) @ self.parts


def stationary(
    K: Pinned,
    integrals: np.ndarray,
    guess: np.ndarray | None = None,
    options: Mapping[str, Any] | None = None,
) -> Mixture:
    """The null vector of A, given the integrals (size,) of the basis. Collective.

    With one well, SLEPc finds it from the ``guess``, under the user's ``options``. With several,
    an eigensolver would lose their weights to rounding, so each pin's part is solved for.
    """
    if len(K.pins) == 1:
        part = null_vector(K, guess, options)
        return Mixture(part[None] / (part @ integrals), np.ones(1), WellChain(np.ones((1, 1))))
    parts = K.responses()
    return Mixture(parts, parts @ integrals, WellChain(parts[:, K.pins] * K.strengths))


def stationary_slope(
    K: Pinned, wells: Mixture, loads: np.ndarray, integrals: np.ndarray, dilation: np.ndarray
) -> np.ndarray:
    """The derivative (size,) of the stationary density: A p′ = −A′ p, with ∫ p′ = 0. Collective.

    Args:
        K: The matrix that gave ``wells``.
        wells: The density.
        loads: (w, size) A′ times each well's part.
        integrals: (size,) those of the basis.
        dilation: (size,) their derivatives, where the basis moves.
    """
    slopes = np.array([K.solve(-load) for load in loads])
    gains = (slopes @ integrals + wells.parts @ dilation) / wells.masses
    growth = _log_slopes(wells, slopes[:, K.pins] * K.strengths) + gains
    shares = wells.shares()
    factors = growth - shares @ growth - gains
    return shares / np.abs(wells.masses) @ (slopes + factors[:, None] * wells.parts)


def _log_slopes(wells: Mixture, slopes: np.ndarray) -> np.ndarray:
    """(w,) the derivative of the logarithm of each share, from those (w, w) of the transfers.

    Like the transfers themselves, their derivatives are accurate however small they are.
    """
    transfers = wells.chain.transfers
    known = np.abs(transfers) > UNDERFLOW
    rates = np.where(known, slopes, 0.0) / np.where(known, transfers, 1.0)
    step = _STEP / max(np.abs(rates).max(), 1e-300)
    more, less = (wells.shares(np.exp(sign * step * rates)) for sign in (1, -1))
    return np.log(more / less) / (2 * step)
