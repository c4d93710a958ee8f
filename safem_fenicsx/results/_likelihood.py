"""The likelihood of measured counts, kept finite and smooth for outliers."""

import math

import numpy as np

TAIL_FREEDOM = 4  # of the Student t law that outliers are taken to follow


def log_densities(
    pdf: np.ndarray, points: np.ndarray, mean: np.ndarray, covariance: np.ndarray, outliers: float
) -> np.ndarray:
    """The logarithm (n,) of ``(1 - outliers) * pdf + outliers * tail`` at points (n, k)."""
    with np.errstate(divide="ignore"):
        regular = np.log1p(-outliers) + np.log(pdf)
        return np.logaddexp(regular, np.log(outliers) + log_tail(points, mean, covariance))


def log_tail(points: np.ndarray, mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The log density (n,) of the Student t law with this centre and scale matrix."""
    if np.linalg.eigvalsh(covariance)[0] < 1e-9 + 1e-14 * np.trace(covariance):
        covariance = covariance + np.eye(len(mean)) / 12  # an exact count is a molecule wide
    kept, factor = len(mean), np.linalg.cholesky(covariance)
    whitened = np.linalg.solve(factor, (points - mean).T) / math.sqrt(TAIL_FREEDOM)
    constant = (
        math.lgamma((TAIL_FREEDOM + kept) / 2)
        - math.lgamma(TAIL_FREEDOM / 2)
        - kept / 2 * math.log(TAIL_FREEDOM * math.pi)
        - np.log(np.diag(factor)).sum()
    )
    # hypot, so that no finite count overflows
    return constant - (TAIL_FREEDOM + kept) * np.log(np.hypot.reduce(whitened, axis=0, initial=1.0))
