"""How much steeper the master equation's tails are than the Fokker-Planck equation's.

Along a coordinate that reaction k changes by u, the logarithm of a density falls at the rate t
that solves Σ α (exp(u t) - 1) = 0. The diffusion keeps two terms of that exponential. The small
difference adds up over the way to a barrier, and so multiplies the rate of crossing it.
"""

import numpy as np
import scipy.optimize
from scipy.special import exprel

_FARTHEST = 4.0  # times the diffusion's rate; a way that no reaction can take has no root
_STEEPEST = 6.0  # of u t; beyond it, a stray point of no weight would decide the sum


def extra_decay(rates: np.ndarray, steps: np.ndarray) -> float:
    """The master equation's t less the diffusion's, for rates α and steps u of one shape."""
    flows = rates * steps
    diffusive = -2 * flows.sum() / max((flows * steps).sum(), 1e-300)

    def excess(factor: float) -> float:
        return float((flows * exprel(np.minimum(factor * diffusive * steps, _STEEPEST))).sum())

    if not excess(0.0) * excess(_FARTHEST) < 0:
        return float(diffusive * (_FARTHEST - 1))
    return float(diffusive * (scipy.optimize.brentq(excess, 0.0, _FARTHEST, xtol=1e-8) - 1))
