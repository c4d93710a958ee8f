"""The stochastic bifurcation diagram: densities and their modes over the deterministic branches."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from safem_fenicsx.results._plots import PLAIN, log_decades, lowest_share
from safem_fenicsx.results._ranges import profile

if TYPE_CHECKING:
    from safem_fenicsx.results._sweep import Sweep

_ROWS = 600  # of the shading


def diagrams(sweep: "Sweep", names: Sequence[str], axes: np.ndarray, log: bool) -> None:
    """Draw one species on each of the axes, with one colour bar and one legend."""
    values = np.unique(sweep.values)
    geometric = _is_geometric(values)
    for name, ax in zip(names, axes, strict=True):
        if geometric:
            ax.set_xscale("log")
        shading = _shade(ax, sweep, name, values, _edges(values, geometric), log)
        limits = ax.get_xlim(), ax.get_ylim()
        _draw_rate_equations(ax, sweep, name)
        _draw_modes(ax, sweep, name)
        ax.set(xlim=limits[0], ylim=limits[1])
        ax.set_xlabel(sweep.parameter, **PLAIN)
        ax.set_ylabel(name, **PLAIN)
    axes[0].figure.colorbar(shading, ax=axes, label="density / its peak", pad=0.02)
    handles, labels = axes[0].get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    axes[0].legend(entries.values(), entries, fontsize="small", loc="best")


def _shade(
    ax: Any, sweep: "Sweep", name: str, values: np.ndarray, edges: np.ndarray, log: bool
) -> Any:
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap, LogNorm, Normalize

    decades = min(log_decades(p, log) for p in sweep._solved.values())
    profiles = {
        value: profile(p, name, lowest_share(decades))
        if p._frame.independent([name])
        else (np.array([p.mean[name]]), np.ones(1))  # a constant
        for value, p in sweep._solved.items()
    }
    ends = [count for counts, _ in profiles.values() for count in counts[[0, -1]]]
    ends += [mode.counts[name] for modes in sweep.modes for mode in modes]
    column = sweep._first.species.index(name)
    ends += [count for b in sweep._branches if b.stable for count in b.counts[:, column]]
    margin = 0.04 * np.ptp(ends) or 0.5
    rows = np.linspace(min(ends) - margin, max(ends) + margin, _ROWS + 1)
    shades = np.full((_ROWS, len(values)), np.nan)
    for value, (counts, heights) in profiles.items():
        shade = np.interp((rows[1:] + rows[:-1]) / 2, counts, heights, left=0, right=0)
        # A density narrower than a row still shows.
        np.maximum.at(shade, np.searchsorted(rows, counts) - 1, heights)
        shades[:, np.searchsorted(values, value)] = np.maximum(shade / heights.max(), 1e-300)
    colours = ListedColormap(colormaps["Blues"](np.linspace(0, 0.75, 256)))
    return ax.pcolormesh(
        edges,
        rows,
        shades,
        cmap=colours.with_extremes(bad="0.85"),
        norm=LogNorm(lowest_share(decades), 1) if log else Normalize(0, 1),
        rasterized=True,
    )


def _draw_rate_equations(ax: Any, sweep: "Sweep", name: str) -> None:
    column = sweep._first.species.index(name)
    for branch in sweep._branches:
        style, label = ("-", "stable state") if branch.stable else ("--", "unstable state")
        ax.plot(
            branch.values, branch.counts[:, column], style, color="k", linewidth=1.2, label=label
        )
    if sweep._swings:
        values, counts = zip(
            *((value, ends[:, column]) for value, ends in sweep._swings), strict=True
        )
        ax.plot(np.repeat(values, 2), np.ravel(counts), "k_", label="extremes of a cycle")


def _draw_modes(ax: Any, sweep: "Sweep", name: str) -> None:
    pairs = zip(sweep.values, sweep.modes, strict=True)
    dots = [(value, mode.counts[name], mode.mass) for value, modes in pairs for mode in modes]
    values, counts, masses = np.reshape(dots, (-1, 3)).T
    style = {"color": "tab:orange", "edgecolors": "k", "linewidths": 0.4, "zorder": 3}
    ax.scatter(values, counts, 7 + 33 * masses, label="mode, sized by weight", **style)


def _is_geometric(values: np.ndarray) -> bool:
    """Whether the values span over a decade, more evenly in their logarithm than in themselves."""
    if len(values) < 3 or not 0 < 10 * values[0] < values[-1]:
        return False
    linear, logarithmic = (np.diff(x).max() / np.ptp(x) for x in (values, np.log(values)))
    return bool(logarithmic < linear)


def _edges(values: np.ndarray, geometric: bool) -> np.ndarray:
    """The borders (n + 1,) of a column about each value."""
    if len(values) == 1:
        return values + np.array([-0.05, 0.05]) * (abs(values[0]) or 1.0)
    x = np.pad(np.log(values) if geometric else values, 1, "reflect", reflect_type="odd")
    edges = (x[1:] + x[:-1]) / 2
    return np.exp(edges) if geometric else edges
