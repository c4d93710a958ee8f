"""Panels, labels and scales that all figures share."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from safem_fenicsx._errors import SafemError
from safem_fenicsx.results._diagnostics import Diagnostics

DECADES = 6  # the most that a logarithmic scale reaches below the peak
_LEAST_DECADES = 4
_LETTERS, _HANDLE = 58, 7  # that fit across a panel, and that an entry of a legend takes besides
_INVISIBLE = 1e-3  # of the peak, on a linear scale: under a pixel
# Names are the user's, and may hold $ or _.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def panels(ax: Any, count: int, heading: str | None = None) -> np.ndarray:
    """A flat array of ``count`` axes: the given ones, or those of a new figure.

    ``ax`` may also be an empty figure, which is then sized and filled.
    """
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    if ax is not None and not isinstance(ax, Figure):
        axes = np.ravel(np.array(ax, dtype=object))
        if len(axes) != count or not all(isinstance(one, Axes) for one in axes):
            raise SafemError(f"This plot has {count} panel(s). Give that many axes, or none.")
        return axes
    figure = new_figure() if ax is None else ax
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    figure.set_size_inches((6.0, 4.2) if count == 1 else (4.5 * columns, 3.3 * rows + 0.3))
    figure.set_layout_engine("constrained")
    if heading:
        figure.suptitle(heading, **PLAIN)
    return np.array([figure.add_subplot(rows, columns, k + 1) for k in range(count)])


def new_figure(**options: Any) -> Any:
    """A figure that pyplot knows of, and so will show."""
    import matplotlib.pyplot as plt

    return plt.figure(**options)


def log_decades(diagnostics: Diagnostics, log: bool) -> int:
    """How far a logarithmic scale reaches below the peak; 0 for a linear one.

    It stops above the ripples of the discretisation, whose size the negative mass shows.
    """
    ripples = min(max(diagnostics.negative_mass, 10.0**-DECADES), 10.0**-_LEAST_DECADES)
    return math.floor(1e-9 - math.log10(ripples)) if log else 0


def lowest_share(decades: int) -> float:
    """The least share of the peak that a scale of ``log_decades`` shows."""
    return 10.0**-decades if decades else _INVISIBLE


def name_x(ax: Any, name: str) -> None:
    """Label the horizontal axis with a species."""
    ax.set_xlabel(name, **PLAIN)
    if ax.get_xscale() == "linear" and ax.dataLim.x1 >= 1e4:
        ax.locator_params(axis="x", nbins=4)  # long counts would run into each other


def legend(
    ax: Any, handles: Sequence[Any], labels: Sequence[str], *, title: str | None = None
) -> None:
    """One that hides nothing: above the axes, or beside them if they have a title there."""
    across = max(1, _LETTERS // (max(map(len, labels)) + _HANDLE))
    place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": across}
    ax.yaxis.get_major_formatter().set_locs(ax.get_yticks())  # any factor stands there too
    if ax.get_title() or ax.yaxis.get_major_formatter().get_offset():
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    style = {"fontsize": "small", "frameon": False, "borderaxespad": 0.2, "columnspacing": 1.2}
    drawn = ax.legend(handles, ["-"] * len(labels), title=title, **place, **style)
    for text, label in zip(drawn.get_texts(), labels, strict=True):
        text.set(text=label, **PLAIN)  # one that began with _ would have been left out


def one_or_all(axes: np.ndarray) -> Any:
    """What a plot returns: the axes if there is one panel, and otherwise the flat array."""
    return axes if len(axes) > 1 else axes[0]
