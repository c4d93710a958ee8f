"""Counts of which each molecule is seen only with some chance: binomial thinning."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from safem_fenicsx.results._joint import Joint
from safem_fenicsx.sampling import require_memory

_NODES_A_WIDTH = 3  # of the narrowest factor that is summed over continuous counts


def captured_pmf(
    joint: Joint, names: Sequence[str], points: np.ndarray, capture: np.ndarray
) -> np.ndarray:
    """The probability (n,) of seeing whole counts (n, k), at each species' efficiency (k,)."""
    seen, places = zip(
        *(np.unique(column, return_inverse=True) for column in points.T), strict=True
    )
    widths = np.diag(np.linalg.pinv(joint.moments_of(names)[1] + np.eye(len(names)) / 12)) ** -0.5
    axes = [
        (own, np.ones(len(own))) if chance == 1 else _nodes(joint, name, chance, width)
        for name, chance, width, own in zip(names, capture, widths, seen, strict=True)
    ]
    sizes = [max(len(nodes), len(own)) for (nodes, _), own in zip(axes, seen, strict=True)]
    require_memory(
        float(math.prod(sizes)) + max(sizes) * max(map(len, seen)), 8, "Observe fewer species"
    )
    table = joint.pdf(
        names, np.stack(np.meshgrid(*(nodes for nodes, _ in axes), indexing="ij"), -1)
    )
    for (nodes, weights), chance, own in zip(axes, capture, seen, strict=True):
        kernel = (
            np.eye(len(own)) if chance == 1 else _kernel(nodes.tobytes(), own.tobytes(), chance)
        )
        table = np.tensordot(table, kernel * weights[:, None], (0, 0))
    whole = [name for name, chance in zip(names, capture, strict=True) if chance == 1]
    return table[tuple(places)] * (joint.spread(whole) if whole else 1.0)


def captured_moments(
    mean: np.ndarray, covariance: np.ndarray, capture: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean (k,) and covariance (k, k) of what is seen."""
    lost = np.diag(capture * (1 - capture) * np.maximum(mean, 0.0))
    return capture * mean, covariance * np.outer(capture, capture) + lost


def _nodes(joint: Joint, name: str, chance: float, width: float) -> tuple[np.ndarray, np.ndarray]:
    """True counts to sum over, and their weights. Continuous ones are spaced as their root."""
    (row,), (offset,) = joint.frame.map_to([name])
    counts = joint.living.grid(row, offset)
    low, high = max(math.floor(counts[0]), 0), math.ceil(counts[-1])
    if joint.place is not None or joint.discrete([name]):
        counts = np.arange(0.0 if joint.place is not None else low, high + 1.0)
        return counts, np.ones(len(counts))
    mean = max(float(joint.moments_of([name])[0][0]), 1.0)
    pitch = min(1.0, math.sqrt((1 - chance) / chance), width / math.sqrt(mean)) / _NODES_A_WIDTH
    pitch = 2.0 ** math.floor(math.log2(pitch))  # so that nearby values share their nodes
    last_whole = pitch**-2
    steps = np.arange(*(math.floor(2 * max(x**0.5 - 1 / pitch, 0) / pitch) for x in (low, high)))
    roots = 1 / pitch + pitch * (np.append(steps, steps[-1:] + 1) + 1) / 2
    whole = np.arange(low, min(high, last_whole) + 1.0)
    return np.append(whole, roots**2), np.append(np.where(whole > 0, 1.0, 0.5), pitch * roots)


@functools.lru_cache(maxsize=16)
def _kernel(nodes: bytes, seen: bytes, chance: float) -> np.ndarray:
    """(true, seen) the binomial probabilities. Derivatives ask for the same many times."""
    from scipy.special import gammaln

    n, m = np.frombuffer(nodes)[:, None], np.frombuffer(seen)
    rest = np.maximum(n - m, 0.0)
    logs = gammaln(n + 1) - gammaln(m + 1) - gammaln(rest + 1)
    return np.exp(logs + m * math.log(chance) + rest * math.log1p(-chance)) * (n >= m)
