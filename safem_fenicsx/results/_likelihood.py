"""The likelihood of measured counts, kept finite and smooth for outliers."""

import math
from collections.abc import Sequence

import numpy as np

from safem_fenicsx.results._capture import captured_moments, captured_pmf
from safem_fenicsx.results._joint import Joint

_TAIL_FREEDOM = 4  # of the outliers' Student t law: heavy tails, but still a variance


def log_probabilities(
    joint: Joint,
    names: Sequence[str],
    points: np.ndarray,
    outliers: float,
    capture: np.ndarray | None = None,
) -> np.ndarray:
    """The logarithm (n,) of ``(1 - outliers) * pmf + outliers * tail`` at whole counts (n, k).

    With ``capture`` (k,), each molecule of a species is seen only with that chance.
    """
    mean, covariance = joint.moments_of(names)
    if capture is None or (capture == 1).all():
        pmf = joint.pmf(names, points)
    else:
        mean, covariance = captured_moments(mean, covariance, capture)
        pmf = captured_pmf(joint, names, points, capture)
    # A count is a molecule wide. Were it all but certain, the tail's density would pass 1 there.
    covariance = covariance + np.diag(np.isin(names, joint.discrete(names))) / 12
    tail = _log_tail(points, mean, covariance) + math.log(joint.frame.state_volume(names))
    with np.errstate(divide="ignore"):
        regular = np.log1p(-float(outliers)) + np.log(pmf)
        return np.logaddexp(regular, np.log(float(outliers)) + tail)


def _log_tail(points: np.ndarray, mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The log density (n,) of the Student t law with this centre and scale matrix."""
    if np.linalg.eigvalsh(covariance)[0] < 1e-9 + 1e-14 * np.trace(covariance):
        covariance = covariance + np.eye(len(mean)) / 12  # an exact count is a molecule wide
    kept, factor = len(mean), np.linalg.cholesky(covariance)
    whitened = np.linalg.solve(factor, (points - mean).T) / math.sqrt(_TAIL_FREEDOM)
    constant = (
        math.lgamma((_TAIL_FREEDOM + kept) / 2)
        - math.lgamma(_TAIL_FREEDOM / 2)
        - kept / 2 * math.log(_TAIL_FREEDOM * math.pi)
        - np.log(np.diag(factor)).sum()
    )
    # hypot, so that no finite count overflows
    return constant - (_TAIL_FREEDOM + kept) * np.log(
        np.hypot.reduce(whitened, axis=0, initial=1.0)
    )
