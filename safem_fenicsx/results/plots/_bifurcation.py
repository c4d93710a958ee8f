"""The stochastic bifurcation diagram: densities and their modes over the deterministic branches."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from safem_fenicsx.meanfield import BifurcationDiagram
from safem_fenicsx.results._joint import Joint
from safem_fenicsx.results._ranges import profile
from safem_fenicsx.results.plots._axes import PLAIN, legend, lowest_share

_ROWS = 600  # of the shading: about a pixel each


@dataclass(frozen=True, eq=False)
class Column:
    """At one value of the parameter: the density, and the counts and probability of each mode."""

    joint: Joint
    modes: Sequence[tuple[Mapping[str, float], float]]


def draw_bifurcations(
    axes: np.ndarray,
    names: Sequence[str],
    parameter: str,
    columns: Mapping[float, Column | None],
    diagram: BifurcationDiagram,
    decades: int,
) -> None:
    """Draw one species on each of the axes, with one colour bar and one legend.

    A value without a column is shown as failed. ``decades`` is 0 for a linear scale.
    """
    values = np.array(sorted(columns))
    solved = {value: column for value, column in columns.items() if column is not None}
    for name, ax in zip(names, axes, strict=True):
        if _is_geometric(values):
            ax.set_xscale("log")
        shading = _shade(ax, name, values, solved, diagram, decades)
        limits = ax.get_xlim(), ax.get_ylim()
        _draw_rate_equations(ax, name, diagram)
        _draw_modes(ax, name, solved)
        ax.set(xlim=limits[0], ylim=limits[1])
        ax.set_xlabel(parameter, **PLAIN)
        ax.set_ylabel(name, **PLAIN)
        if any(column.joint.discrete([name]) for column in solved.values()):
            ax.locator_params(axis="y", integer=True, min_n_ticks=1)
    axes[0].figure.colorbar(shading, ax=axes, label="density / its peak", pad=0.02)
    handles, labels = axes[0].get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    legend(axes[0], [*entries.values()], [*entries])


def _shade(
    ax: Any,
    name: str,
    values: np.ndarray,
    solved: Mapping[float, Column],
    diagram: BifurcationDiagram,
    decades: int,
) -> Any:
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap, LogNorm, Normalize

    floor, index = lowest_share(decades), diagram.species.index(name)
    profiles = {value: _outline(column.joint, name, floor) for value, column in solved.items()}
    ends = [count for counts, _ in profiles.values() for count in counts[[0, -1]]]
    ends += [counts[name] for column in solved.values() for counts, _ in column.modes]
    ends += [count for b in diagram.branches if b.stable for count in b.counts[:, index]]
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
        _edges(values, _is_geometric(values)),
        rows,
        shades,
        cmap=colours.with_extremes(bad="0.85"),
        norm=LogNorm(floor, 1) if decades else Normalize(0, 1),
        rasterized=True,
    )


def _outline(joint: Joint, name: str, floor: float) -> tuple[np.ndarray, np.ndarray]:
    """Counts and heights that straight lines join into the marginal."""
    if not joint.frame.independent([name]):  # a constant
        return joint.moments_of([name])[0], np.ones(1)
    counts, heights = profile(joint, name, floor)
    if joint.discrete([name]):
        return np.ravel(counts[:, None] + [-0.5, 0.5]), np.repeat(heights, 2)
    return counts, heights


def _draw_rate_equations(ax: Any, name: str, diagram: BifurcationDiagram) -> None:
    index = diagram.species.index(name)
    for branch in diagram.branches:
        style, label = ("-", "stable state") if branch.stable else ("--", "unstable state")
        ax.plot(
            branch.values, branch.counts[:, index], style, color="k", linewidth=1.2, label=label
        )
    if diagram.swings:
        values = np.repeat([value for value, _ in diagram.swings], 2)
        counts = np.ravel([extremes[:, index] for _, extremes in diagram.swings])
        ax.plot(values, counts, "k_", label="extremes of a cycle")


def _draw_modes(ax: Any, name: str, solved: Mapping[float, Column]) -> None:
    dots = [(value, at[name], mass) for value, one in solved.items() for at, mass in one.modes]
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
