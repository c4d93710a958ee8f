"""What correlated series say about their own relaxation and their own error."""

import math
from statistics import NormalDist

import numpy as np

_FALSE_ALARMS = 1e-4  # how often runs that do mix are said to disagree


def _correlation_lags(series: np.ndarray) -> np.ndarray:
    """After how many samples each run (runs, n, d) has forgotten where it was, (runs,).

    That is the lag at which the autocorrelation first falls to 1/e, for the slowest of the
    coordinates and of the principal axes. A run that never moves gets ``inf``.
    """
    runs, n, _ = series.shape
    if n < 4:
        return np.full(runs, math.nan)
    centred = series - series.mean(axis=1, keepdims=True)
    centred /= np.maximum(np.sqrt((centred**2).mean(axis=1, keepdims=True)), 1e-9)
    axes = np.linalg.eigh(centred.transpose(0, 2, 1) @ centred)[1]
    signals = np.concatenate([centred, centred @ axes], axis=2).transpose(0, 2, 1)
    size = 1 << (2 * n - 1).bit_length()
    covariance = np.fft.irfft(np.abs(np.fft.rfft(signals, size)) ** 2)[..., :n]
    moves = covariance[..., 0] > 1e-6 * n
    correlation = covariance / np.maximum(covariance[..., :1], 1e-300)
    after = np.maximum(np.argmax(correlation < 1 / math.e, axis=2), 1)[..., None]
    logs = np.log(np.clip(correlation, 1e-3, None))
    above, below = np.take_along_axis(logs, after - 1, 2), np.take_along_axis(logs, after, 2)
    lags = (after - 1 + (above + 1) / np.maximum(above - below, 1e-9))[..., 0]
    return np.where(moves.any(axis=1), np.where(moves, lags, 0).max(axis=1), math.inf)


def relaxation_lag(series: np.ndarray) -> float:
    """The median of ``_correlation_lags`` over the runs that move."""
    lags = _correlation_lags(series[:64, :20_000])
    moving = lags[np.isfinite(lags)]
    return float(np.median(moving)) if len(moving) else float(lags[0])


def batch_error(values: np.ndarray, length: int) -> tuple[np.ndarray, bool]:
    """Standard errors (k,) of the mean of values (runs, n, k), from batches of ``length``.

    Returns:
        The errors, and whether the runs agree as well as their batches do. If they do not, each
        run counts as one batch.
    """
    runs, n, k = values.shape
    count = n // length
    if runs * count < 2:
        return np.full(k, math.nan), False
    means = values[:, : count * length].reshape(runs, count, length, k).mean(axis=2)
    error = np.sqrt(means.var(axis=(0, 1), ddof=1) / (runs * count))
    if runs == 1 or count == 1:
        return error, True
    between = means.mean(axis=1).var(axis=0, ddof=1) / runs
    within = means.var(axis=1, ddof=1).mean(axis=0) / (runs * count)
    agree = not _significant((between / (within + 1e-20)).max(), runs - 1, runs * (count - 1))
    return error if agree else np.maximum(error, np.sqrt(between)), agree


def _significant(ratio: float, between: int, within: int) -> bool:
    """Whether Fisher's test rejects a ratio of variances with these degrees of freedom."""
    # The quantile is above that of a normal law, which mostly spares a solve the import of SciPy.
    if not ratio > 1 + NormalDist().inv_cdf(1 - _FALSE_ALARMS) * math.sqrt(2 / between):
        return False
    from scipy.special import fdtri

    return bool(ratio > fdtri(between, within, 1 - _FALSE_ALARMS))
