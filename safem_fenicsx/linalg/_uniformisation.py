"""The solution of dp/dt = −A p for a constant generator of jumps, by uniformisation.

If no state is left faster than at the rate Λ, then P = 1 − A / Λ is a matrix of probabilities, and
the solution is the mean of Pᵏ p over a Poisson number k of mean Λ t. Nothing is factorised or
subtracted, but the work grows with Λ t.
"""

import math

import numpy as np
from petsc4py import PETSc

from safem_fenicsx._parallel import concatenate
from safem_fenicsx._progress import stage
from safem_fenicsx.linalg._lifetimes import destroy, owned
from safem_fenicsx.linalg._unknowns import Unknowns

_BLOCK = 16  # powers that are weighed and added up together
# So many standard deviations and so many terms on either side leave out less of Poisson's law.
_DEVIATIONS, _TERMS, _LEFT_OUT = 7.5, 12, 1e-13


def products_to_uniformise(events: float) -> float:
    """The number of products with P, for this value of Λ t."""
    return events + _DEVIATIONS * math.sqrt(events) + _TERMS


class Uniformisation:
    """Advances probabilities. Collective.

    Args:
        space: The unknowns.
        A: The operator, with all its diagonal entries stored.
    """

    def __init__(self, space: Unknowns, A: PETSc.Mat) -> None:
        self._space, self._P = space, owned(A.copy())
        self._rate = max(A.getDiagonal(space.vector()).max()[1], 1e-300)
        self._P.scale(-1 / self._rate)
        self._P.shift(1.0)

    def advance(
        self, starts: np.ndarray, since: float, times: np.ndarray, tols: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """As ``Exponential.advance``. The errors are only those of rounding, whatever ``tols``."""
        means = self._rate * (times - since)
        with stage("stepping"):
            found = np.array([self._run(start, means) for start in starts])
        rounding = np.finfo(float).eps * products_to_uniformise(means[-1])
        return found, np.full(len(starts), _LEFT_OUT + rounding)

    def _run(self, start: np.ndarray, means: np.ndarray) -> np.ndarray:
        space, own = self._space, start[self._space.owned]
        firsts, weights = zip(*map(_poisson_blocks, means), strict=True)
        lasts = np.add(firsts, [len(each) for each in weights])
        powers, sums = np.empty((_BLOCK, len(own))), np.zeros((len(means), len(own)))
        sizes, comm = (len(own), space.size), space.petsc_comm
        vectors = [owned(PETSc.Vec().createWithArray(row, sizes, comm=comm)) for row in powers]
        powers[0] = own
        for block in range(lasts.max()):
            for k in range(0 if block else 1, _BLOCK):
                self._P.mult(vectors[k - 1], vectors[k])
            if block >= firsts[0]:
                due = np.flatnonzero(np.less_equal(firsts, block) & (block < lasts))
                shares = np.reshape([weights[j][block - firsts[j]] for j in due], (-1, _BLOCK))
                sums[due] += shares @ powers
        destroy(*vectors)
        return concatenate(space.comm, sums.T).T


def _poisson_blocks(mean: float) -> tuple[int, np.ndarray]:
    """The first block of counts that matters, and the probabilities (blocks, counts) from there."""
    reach = products_to_uniformise(mean) - mean
    first, last = int(max(mean - reach, 0) // _BLOCK), int((mean + reach) // _BLOCK)
    counts = np.arange(first * _BLOCK + 1, (last + 1) * _BLOCK)
    logs = np.append(0.0, np.cumsum(np.log(max(mean, 1e-300) / counts)))
    weights = np.exp(logs - logs.max())
    return first, (weights / weights.sum()).reshape(-1, _BLOCK)
