"""Figures of functions of the state that are no densities: passage times and eigenfunctions."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from safem_fenicsx.results.plots._axes import PLAIN, panels

_POINTS = {1: 600, 2: 240, 3: 110}  # along each side, by dimension: a fraction of a second's work
_FEW = 60  # whole counts along an axis, which are then marked one by one

_SMOOTHING, _KEPT = (0.08, 0.04, 0.02), 0.6  # of a side; and of the known points, which must stay

Box = tuple[np.ndarray, np.ndarray]


def draw_function(
    values_at: Callable[[list[int], np.ndarray], np.ndarray],
    names: Sequence[str],
    discrete: np.ndarray,
    box: Box,
    ax: Any,
    *,
    heading: str,
    label: str,
    log: bool = False,
    signed: bool = False,
) -> tuple[list[list[int]], np.ndarray]:
    """Draw a curve, or a coloured plane for each pair of coordinates; of over three, curves.

    Args:
        values_at: Gives the values (n,) at counts (n, k) of the coordinates with these numbers.
            Both NaN, for a value that is not known, and -inf, for none at all, stay blank.
        names: The coordinates.
        discrete: (d,) which of them take whole counts only.
        box: The least and greatest counts (d,) to show.
        ax: Axes, a figure or None, as ``panels`` takes them.
        heading: Of a new figure.
        label: What the values are.
        log: Whether to use a logarithmic scale.
        signed: Whether to centre the colours on zero.

    Returns:
        The numbers of each panel's coordinates, and the axes.
    """
    from matplotlib.colors import CenteredNorm, LogNorm, Normalize

    together = 2 if len(names) in (2, 3) else 1
    groups = [list(g) for g in itertools.combinations(range(len(names)), together)]
    axes = panels(ax, len(groups), heading)
    for group, one in zip(groups, axes, strict=True):
        count = _POINTS.get(len(names), _POINTS[1])
        grid = np.meshgrid(*(_axis(box[0][i], box[1][i], count, discrete[i]) for i in group))
        values = values_at(group, np.column_stack([x.ravel() for x in grid])).reshape(grid[0].shape)
        values = np.where(_smooth_region(~np.isnan(values)) & (values > -np.inf), values, np.nan)
        values = np.where(values > 0, values, np.nan) if log else values
        one.set_xlabel(names[group[0]], **PLAIN)
        one.locator_params(axis="x", integer=discrete[group[0]], min_n_ticks=1)
        if len(group) == 1:
            # Between counts that the reactions skip, a line alone would not show.
            alone = np.isfinite(values[1:-1]) & np.isnan(values[:-2]) & np.isnan(values[2:])
            marked = discrete[group[0]] and (len(values) <= _FEW or alone.any())
            one.plot(grid[0], values, marker="." if marked else None)
            one.set_ylabel(label, **PLAIN)
            one.set_yscale("log" if log else "linear")
            continue
        norm = (
            CenteredNorm()
            if signed
            else LogNorm()
            if log and np.isfinite(values).any()
            else Normalize()
        )
        colours = "RdBu_r" if signed else "viridis"
        drawn = one.pcolormesh(*grid, values, norm=norm, cmap=colours, rasterized=True)
        one.figure.colorbar(drawn, ax=one, pad=0.02).set_label(label, **PLAIN)
        one.set_ylabel(names[group[1]], **PLAIN)
        one.locator_params(axis="x", nbins=5)
        one.locator_params(axis="y", integer=discrete[group[1]], min_n_ticks=1)
    return groups, axes


def _smooth_region(known: np.ndarray) -> np.ndarray:
    """A part of the known points of a plane, without the steps that the cells' edges leave."""
    from scipy import ndimage

    for share in _SMOOTHING if known.ndim == 2 and min(known.shape) > _FEW else ():
        blurred = ndimage.gaussian_filter(
            1.0 * known, share * np.array(known.shape), mode="nearest"
        )
        smooth = blurred > blurred[~known].max(initial=0.0)
        if smooth.sum() > _KEPT * known.sum():
            return smooth
    return known


def _axis(low: float, high: float, count: int, whole: bool) -> np.ndarray:
    if not whole:
        return np.linspace(low, high, count)
    high = max(high, low + 1)  # a single row of tiles would have no width
    return np.arange(low, high + 1, math.ceil((high - low + 1) / count))
