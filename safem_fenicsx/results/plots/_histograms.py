"""A fitted model over the histograms of its data."""

import math
from typing import Any

import numpy as np

from safem_fenicsx.results._measured import CellGroup, Comparison
from safem_fenicsx.results.plots._axes import PLAIN, name_x

_MOST_BINS = 60
_SHOWN = 0.998  # of the cells; the rest would only stretch the axis


def draw_comparison(ax: Any, group: CellGroup, model: Comparison, log: bool) -> list[Any]:
    """Both as probabilities of one count, in the same bins. Returns what a legend needs."""
    counts, total = group.counts[:, group.species.index(model.species)], group.cells.sum()
    low, high = np.quantile(
        np.repeat(counts, group.cells), [1 - _SHOWN, _SHOWN] if not log else [0, 1]
    )
    visible = model.counts[model.probabilities > 0.02 * model.probabilities.max()]
    low, high = math.floor(visible.min(initial=low)), math.ceil(visible.max(initial=high))
    bins = min(_MOST_BINS, max(12, round(2 * total**0.4)))
    width = math.ceil((high - low + 1) / bins) if high - low > _MOST_BINS / 2 else 1
    edges = np.arange(low, high + width + 1, width) - 0.5
    seen = np.histogram(counts, edges, weights=group.cells)[0] / total / width
    spans = np.gradient(np.append(model.counts, model.counts[-1] + 1))[:-1]
    below, half = np.cumsum(model.probabilities * spans), spans / 2
    knots, below = np.append(model.counts[0] - half[0], model.counts + half), np.append(0.0, below)
    expected = np.diff(np.interp(edges, knots, below)) / width
    drawn = [ax.stairs(seen, edges, fill=True, color="0.8")]
    drawn += ax.plot(
        (edges[1:] + edges[:-1]) / 2, expected, marker="." if len(seen) <= 20 else None
    )
    if log:
        ax.set(yscale="log", ylim=(0.2 / total / width, None))
    ax.set_title(
        ", ".join(filter(None, [group.label, f"{total:,} cells"])), fontsize="medium", **PLAIN
    )
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    name_x(ax, model.species)
    ax.set_ylabel("probability")
    return drawn
