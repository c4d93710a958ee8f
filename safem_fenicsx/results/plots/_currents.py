"""The probability current, as arrows over a density or as a curve."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from safem_fenicsx.results._current import Current
from safem_fenicsx.results._diagnostics import Diagnostics
from safem_fenicsx.results._joint import Joint
from safem_fenicsx.results._ranges import profile
from safem_fenicsx.results._selection import Selection
from safem_fenicsx.results.plots._axes import PLAIN, lowest_share, name_x
from safem_fenicsx.results.plots._densities import draw_selection

_ARROWS = 26  # along each side
_FAINT = 0.02  # of the longest arrow; a shorter one is a dot
_PROBES = 4000  # draws, at which the current is read to see if it stands out from its error


def draw_current(
    joint: Joint,
    diagnostics: Diagnostics,
    current: Current,
    names: Sequence[str],
    ax: Any,
    log: bool,
) -> Any:
    """Of two species, arrows over their density. Of one, the current against its count."""
    lines = [profile(joint, name, lowest_share(0))[0] for name in names]
    if len(names) == 1:
        ax.axhline(0, color="0.75", linewidth=0.8)
        ax.plot(lines[0], current.at(names[0], names, lines[0][:, None]))
        name_x(ax, names[0])
        ax.set_ylabel("probability current")
    else:
        draw_selection(Selection(joint, tuple(names)), diagnostics, ax, log, {})
    rows = [joint.frame.species.index(name) for name in names]
    draws = joint.draw(_PROBES, np.random.default_rng(0))[:, rows]
    chances = np.maximum(joint.pdf(names, draws), 1e-300)
    if all(
        np.mean(np.abs(current.at(x, names, draws)) / chances) <= current.error(x) for x in names
    ):
        ax.set_title("no net current, within its error", **PLAIN)
    elif len(names) == 2:
        _arrows(ax, joint, current, names, lines)
    return ax


def _arrows(
    ax: Any, joint: Joint, current: Current, names: Sequence[str], lines: Sequence[np.ndarray]
) -> None:
    """Each is the mean over its patch, so that a thin ring is not missed between them."""
    spans = np.array([max(np.ptp(line), 1.0) for line in lines])
    fine = [np.linspace(line[0], line[-1], 4 * _ARROWS) for line in lines]
    fine = [
        np.unique(np.rint(x)) if joint.discrete([n]) else x
        for n, x in zip(names, fine, strict=True)
    ]
    points = np.stack(np.meshgrid(*fine, indexing="ij"), axis=-1).reshape(-1, 2)
    flows = np.column_stack([current.at(name, names, points) for name in names])
    patches = np.unique(
        np.floor((points - points[0]) / spans * (_ARROWS - 1e-6)), axis=0, return_inverse=True
    )[1].ravel()
    sizes = np.hypot(*(flows / spans).T) + 1e-300
    places = np.transpose(
        [np.bincount(patches, x * sizes) / np.bincount(patches, sizes) for x in points.T]
    )
    means = np.transpose([np.bincount(patches, x) / np.bincount(patches) for x in flows.T])
    lengths = np.hypot(*(means / spans).T)
    shown, limits = lengths > _FAINT * lengths.max(), ax.axis()
    style = {
        "angles": "xy",
        "scale_units": "xy",
        "pivot": "middle",
        "color": "white",
        "width": 0.004,
    }
    ax.quiver(*places[shown].T, *means[shown].T, scale=lengths.max() * _ARROWS / 1.4, **style)
    ax.axis(limits)
