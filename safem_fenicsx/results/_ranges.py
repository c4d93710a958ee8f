"""At which counts of a species a distribution is worth showing."""

import math
from weakref import WeakKeyDictionary

import numpy as np

from safem_fenicsx.results._absorbed import Absorbed
from safem_fenicsx.results._distribution import Distribution
from safem_fenicsx.results._joint import Joint
from safem_fenicsx.sampling import require_memory

_MOST_WHOLE_COUNTS = 1000  # are shown one by one; more would not be told apart
_CURVE = 1000  # points on a curve: about a pixel each
_EVEN = 0.6  # the share of an axis's points that are evenly spaced; the rest follow probability
_TAIL = 1e-4  # of the peak: what lies lower moves no quantile
_TABLE_FLOOR = 1e-6  # of the peak: how far out a table reaches
_WHOLE = 1e-9  # molecules from a whole count that are only rounding

# A figure asks for the same marginal for each of its panels.
_MARGINALS: WeakKeyDictionary[Distribution, dict[bytes, tuple[np.ndarray, np.ndarray]]] = (
    WeakKeyDictionary()
)


def profile(joint: Joint, name: str, floor: float) -> tuple[np.ndarray, np.ndarray]:
    """Counts and the marginal at them, as far out as it is ``floor`` times its peak.

    They also reach over all but that share of any absorbed probability that is counted, and of
    a distribution with discrete species.
    """
    counts, values = _marginal(joint.living, *joint.frame.map_to([name]))
    values = joint.alive * values
    shown = np.flatnonzero(values >= floor * values.max())
    if joint.living.discrete.any() and values.any():  # one state may tower over a heavy, wide hill
        below = _cumulative(counts, values) if len(counts) > 1 else np.ones(1)
        shown = np.union1d(shown, np.searchsorted(below, [floor, 1 - floor]))
    part = slice(max(shown[0] - 1, 0), shown[-1] + 2)
    if joint.place is None:
        return counts[part], values[part]
    more = _absorbed_counts(joint.place, *joint.frame.map_to([name]), floor)
    counts = np.union1d(counts[part], more) if joint.alive > 0 else more
    counts = np.unique(np.rint(counts)) if joint.discrete([name]) else counts
    return counts, joint.pdf([name], counts[:, None])


def quantiles(joint: Joint, name: str, shares: np.ndarray) -> np.ndarray:
    """Roughly, the counts below which the given shares of the probability lie."""
    counts, values = profile(joint, name, _TAIL)
    if joint.discrete([name]):
        return counts[np.searchsorted(np.cumsum(values), shares * values.sum())]
    return np.interp(shares, _cumulative(counts, values), counts)


def figure_axis(joint: Joint, name: str, floor: float, points: int) -> np.ndarray:
    """Increasing counts over the ``profile``, closer together where the probability is."""
    counts, values = profile(joint, name, floor)
    if joint.discrete([name]):
        if counts[-1] - counts[0] <= 2 * points:  # at least two, which gives a tile its width
            return np.arange(counts[0], max(counts[-1], counts[0] + 1) + 1.0)
        taken = counts[values > 0]  # those that the reactions skip would show as stripes
        return taken[np.unique(np.linspace(0, len(taken) - 1, points).round().astype(int))]
    even = (counts - counts[0]) / (counts[-1] - counts[0])
    shares = _EVEN * even + (1 - _EVEN) * _cumulative(counts, values)
    return np.interp(np.linspace(0, 1, points), shares, counts)


def table_axis(joint: Joint, name: str, points: int) -> np.ndarray:
    """Evenly spaced counts; whole ones, if any of them holds probability by itself."""
    low, high = profile(joint, name, _TABLE_FLOOR)[0][[0, -1]]
    if joint.discrete([name]):
        require_memory(high - low, 1, f"Read the pdf of {name} at fewer counts instead")
        return np.arange(low, high + 1.0)
    if joint.place is None:
        return np.linspace(low, high, points)
    # An exact count and its two neighbours give the trapezoid rule its whole probability.
    exact = np.rint(joint.place.exact_counts(joint.frame, name))[:, None] + [-1, 0, 1]
    low, high = math.floor(low) - 1, math.ceil(high) + 1
    counts = _whole_counts(low, high, points)
    return counts if len(counts) > high - low else np.union1d(counts, exact) + 0.0


def _whole_counts(low: float, high: float, points: int) -> np.ndarray:
    """All from one whole count to another, or ``points`` of them if they are many."""
    if high - low <= max(points, _MOST_WHOLE_COUNTS):
        return np.arange(low, high + 1.0)
    return np.rint(np.linspace(low, high, points))


def _marginal(
    living: Distribution, matrix: np.ndarray, offset: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    known, key = _MARGINALS.setdefault(living, {}), matrix.tobytes() + offset.tobytes()
    if key not in known:
        counts = living.grid(matrix[0], offset[0])
        known[key] = counts, living.pdf(matrix, offset, counts[:, None])
    return known[key]


def _absorbed_counts(
    place: Absorbed, matrix: np.ndarray, offset: np.ndarray, floor: float
) -> np.ndarray:
    states, masses = place.weighted()
    heights = states @ matrix[0] + offset[0]
    order = np.argsort(heights)
    shares = np.cumsum(masses[order]) / masses.sum()
    low, high = heights[order[np.searchsorted(shares, [floor / 10, 1 - floor / 10])]]
    first, last = np.floor(low + _WHOLE), max(np.ceil(high - _WHOLE), np.floor(low) + 1)
    return np.linspace(first, last, _CURVE)


def _cumulative(counts: np.ndarray, values: np.ndarray) -> np.ndarray:
    steps = np.diff(counts) * (values[1:] + values[:-1] + 1e-300)
    return np.append(0.0, np.cumsum(steps) / steps.sum())
