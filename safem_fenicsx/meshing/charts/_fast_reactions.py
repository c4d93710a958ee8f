"""Reactions that are far faster than the rest, and the totals that they conserve.

Only test functions of those totals see the slow reactions. So a mesh must have the totals among
its axes: otherwise the fast reactions' error swamps the slow ones, however fine the cells.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from safem_fenicsx.model import System

_GAP = 30.0  # the ratio of two rates of mixing at which the first counts as fast
_MOSTLY = 0.9  # of the probability, wherever which lies the same reactions must be fast


@dataclass(frozen=True, eq=False)
class Totals:
    """Sums of counts to take as coordinates.

    Attributes:
        sums: (d, d) whole numbers. The slowest total is first, and the last rows are species.
        fast: How many of the last ones the fast reactions change.
    """

    sums: np.ndarray
    fast: int = 0

    @property
    def are_species(self) -> bool:
        """Whether no sum has more than one species."""
        return np.count_nonzero(self.sums) == len(self.sums)


def slow_totals(
    system: System, rates: np.ndarray, covariances: np.ndarray, shares: np.ndarray
) -> Totals:
    """Those of k clusters, from their mean rates (k, m), covariances (k, d, d) and shares."""
    jumps, dimension = system.jumps.astype(float), system.dimension
    precisions = np.linalg.inv(covariances)

    def mixing(chosen: np.ndarray) -> np.ndarray:
        """(k, d) how fast some reactions (m,) mix each cluster, the fastest direction first."""
        noise = np.einsum("km,mi,mj->kij", rates * chosen, jumps, jumps)
        return -np.sort(-np.linalg.eigvals(noise @ precisions).real, axis=1)

    speeds = shares @ np.log(rates * np.einsum("mi,kij,mj->km", jumps, precisions, jumps) + 1e-300)
    fastest = _independent(jumps[np.argsort(-speeds, kind="stable")])
    slow, fast = np.empty((0, dimension)), 0
    for count in reversed(range(1, min(dimension, len(fastest)))):
        kept = _conserved(fastest[:count])
        others = (jumps @ kept.T).any(axis=1)
        gaps = mixing(~others)[:, count - 1] > _GAP * mixing(others)[:, 0]
        if shares @ gaps >= _MOSTLY:
            slow, fast = np.vstack([slow, kept]), fast or count
    # The narrowest species are the likeliest to lie at a wall, which their own axes then follow.
    narrowest = np.argsort(shares @ np.diagonal(covariances, axis1=1, axis2=2), kind="stable")
    return Totals(_independent(np.vstack([slow, np.eye(dimension)[narrowest]])), fast)


def _independent(rows: np.ndarray) -> np.ndarray:
    """Those of the rows (n, d) that are no combination of the ones before."""
    kept = rows[:0]
    for row in rows:
        if len(kept) < len(row) and np.linalg.matrix_rank(np.vstack([kept, row])) > len(kept):
            kept = np.vstack([kept, row])
    return kept


def _conserved(jumps: np.ndarray) -> np.ndarray:
    """(d - n, d) sums that independent jumps (n, d) conserve, with no minus sign if possible."""
    count, dimension = jumps.shape
    rows = []
    for axes in map(list, itertools.combinations(range(dimension), count + 1)):
        row = np.zeros(dimension, dtype=np.int64)
        for k, axis in enumerate(axes):
            row[axis] = (-1) ** k * round(np.linalg.det(np.delete(jumps[:, axes], k, axis=1)))
        if row.any():
            rows.append(row // np.gcd.reduce(row) * (1 if row.max() > 0 else -1))
    rows.sort(key=lambda row: (bool(row.min() < 0), np.count_nonzero(row)))
    return _independent(np.array(rows, dtype=float))
