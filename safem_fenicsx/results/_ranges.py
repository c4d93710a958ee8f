"""Where along each species a density is worth showing."""

from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

from safem_fenicsx.results._absorbed import Absorbed

if TYPE_CHECKING:
    from safem_fenicsx.results._density import Density

_PROFILES: WeakKeyDictionary["Density", dict[str, tuple[np.ndarray, np.ndarray]]] = (
    WeakKeyDictionary()
)


def profile(
    density: "Density", name: str, floor: float, absorbed: Absorbed | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Counts and the marginal at them, as far out as it is ``floor`` times its peak.

    With ``absorbed``, they also reach over all but that share of it.
    """
    known = _PROFILES.setdefault(density, {})
    if name not in known:
        known[name] = _whole_profile(density, name)
    counts, values = known[name]
    shown = np.flatnonzero(values >= floor * values.max())
    part = slice(max(shown[0] - 1, 0), shown[-1] + 2)
    if absorbed is None:
        return counts[part], values[part]
    more = _absorbed_counts(density, name, floor, absorbed)
    counts = np.union1d(counts[part], more) if density.absorbed < 1 else more
    return counts, density._pdf([name], counts[:, None], absorbed)


def quantiles(density: "Density", name: str, shares: np.ndarray) -> np.ndarray:
    """Roughly, the counts below which the given shares of the probability lie."""
    counts, values = profile(density, name, 1e-4)
    return np.interp(shares, _cumulative(counts, values), counts)


def axis(
    density: "Density", name: str, floor: float, points: int, absorbed: Absorbed | None = None
) -> np.ndarray:
    """Increasing counts over the ``profile``, closer together where the probability is."""
    counts, values = profile(density, name, floor, absorbed)
    even = (counts - counts[0]) / (counts[-1] - counts[0])
    return np.interp(
        np.linspace(0, 1, points), 0.6 * even + 0.4 * _cumulative(counts, values), counts
    )


def _whole_profile(density: "Density", name: str) -> tuple[np.ndarray, np.ndarray]:
    mesh, (matrix, offset) = density._field.mesh, density._frame.map_to([name])
    heights = mesh.vertices @ matrix[0] + offset[0]
    # The mesh is fine where the density is narrow, so its own spacing misses no peak.
    knots = np.unique(heights)
    crowded = np.interp(np.linspace(0, len(knots) - 1, 1000), np.arange(len(knots)), knots)
    counts = np.union1d(crowded, np.linspace(knots[0], knots[-1], 1000))
    return counts, density._pdf([name], counts[:, None])


def _absorbed_counts(density: "Density", name: str, floor: float, absorbed: Absorbed) -> np.ndarray:
    (states, masses), (matrix, offset) = absorbed.weighted(), density._frame.map_to([name])
    heights = states @ matrix[0] + offset[0]
    order = np.argsort(heights)
    shares = np.cumsum(masses[order]) / masses.sum()
    low, high = heights[order[np.searchsorted(shares, [floor / 10, 1 - floor / 10])]]
    return np.linspace(np.floor(low + 1e-9), max(np.ceil(high - 1e-9), np.floor(low) + 1), 1000)


def _cumulative(counts: np.ndarray, values: np.ndarray) -> np.ndarray:
    steps = np.diff(counts) * (values[1:] + values[:-1] + 1e-300)
    return np.append(0.0, np.cumsum(steps) / steps.sum())
