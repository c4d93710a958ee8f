"""Curves and coloured planes of marginals and slices."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safem_fenicsx._errors import SafemError
from safem_fenicsx.model import listed
from safem_fenicsx.results._diagnostics import Diagnostics, tol_of
from safem_fenicsx.results._joint import Joint
from safem_fenicsx.results._ranges import figure_axis, profile, quantiles
from safem_fenicsx.results._selection import Selection
from safem_fenicsx.results.plots._axes import (
    DECADES,
    PLAIN,
    log_decades,
    lowest_share,
    name_x,
    one_or_all,
    panels,
)

_SLICES = np.array([0.02, 0.15, 0.38, 0.62, 0.85, 0.98])  # a normal law's, 0.8 std. apart
_PLANE_POINTS = 200  # along each side; half as many where each costs an integral
_MOST_PAIRED = 4  # independent species: the pairs of more would not fit on a page
_MOST_BARS = 100  # the sides of more would run together
_LOW_SHARE = 0.15  # of a normal law in a plane lies below that same share of its peak
_TOWERING = 4  # times the peak that this suggests: the colours then stop short of the true one


def draw_selection(
    shown: Selection, diagnostics: Diagnostics, ax: Any, log: bool, style: Mapping[str, Any]
) -> Any:
    """Draw one marginal or slice."""
    axes, decades = panels(ax, 1)[0], log_decades(diagnostics, log)
    if len(shown.species) == 1:
        _curve(axes, shown, decades, style)
        axes.set_ylabel(_label(shown, diagnostics))
    else:
        grid = _grid(shown, decades)
        values = shown.pdf(grid)
        top = _top_colour(shown, grid, values, log)
        drawn = _plane(axes, shown, grid, values, top, decades, style)
        _colour_bar(drawn, axes, log, _label(shown, diagnostics), top < values.max())
    if shown.held:
        axes.set_title(_held(shown), **PLAIN)
    return axes


def draw_marginals(
    joint: Joint, diagnostics: Diagnostics, title: str, names: Sequence[str], ax: Any, log: bool
) -> Any:
    """Draw the marginal of each species, then of each pair that has one."""
    for name in names:
        joint.frame.require_independent([name])
    pairs = [p for p in itertools.combinations(names, 2) if len(joint.frame.independent(p)) == 2]
    crowded = len(joint.frame.independent(names)) > _MOST_PAIRED
    groups = [*((name,) for name in names), *([] if crowded else pairs)]
    axes = panels(ax, len(groups), title)
    for group, one in zip(groups, axes, strict=True):
        draw_selection(Selection(joint, group), diagnostics, one, log, {})
    return one_or_all(axes)


def draw_slices(
    joint: Joint,
    diagnostics: Diagnostics,
    title: str,
    name: str,
    at: ArrayLike | None,
    ax: Any,
    log: bool,
) -> Any:
    """Draw planes of one species side by side."""
    names = three_to_show(joint, "Slices", name)
    if at is None:
        at = np.unique(quantiles(joint, name, _SLICES))
        if len(at) > 1 and not joint.discrete([name]):
            at = np.round(at, 1 - math.floor(math.log10(np.diff(at).min())))
    whole = Selection(joint, names)
    planes = [whole.holding({name: count}) for count in np.ravel(at)]
    if not planes:
        raise SafemError(f"Give at least one count of {name} to slice at.")
    decades = log_decades(diagnostics, log)
    grid = _grid(planes[0], decades)
    values = [plane.pdf(grid) for plane in planes]
    axes, top = panels(ax, len(planes), title), _top_colour(planes[0], grid, np.array(values), log)
    for plane, value, one in zip(planes, values, axes, strict=True):
        drawn = _plane(one, plane, grid, value, top, decades, {})
        one.set_title(_held(plane), **PLAIN)
    _colour_bar(drawn, axes, log, _label(planes[0], diagnostics), top < np.max(values))
    return one_or_all(axes)


def three_to_show(joint: Joint, what: str, *wanted: str) -> tuple[str, ...]:
    """The three coordinates. Of more, any species that is wanted, and then the widest."""
    names = joint.frame.coordinates
    if len(names) < 3:
        raise SafemError(
            f"{what} show a density of three coordinates, and this one has "
            f"only {listed(names)}. Use plot."
        )
    if len(names) == 3:
        return names
    widest = [names[k] for k in np.argsort(-np.diag(joint.moments_of(names)[1]), kind="stable")]
    chosen = joint.frame.independent([*wanted, *widest])[:3]
    return tuple(name for name in joint.frame.species if name in chosen)


def _label(shown: Selection, diagnostics: Diagnostics) -> str:
    """What the values are, and what they leave out."""
    joint, names = shown.joint, (*shown.species, *shown.held)
    counted = joint.discrete(names) == names
    label = "probability" if counted else "probability density"
    if joint.place is not None or joint.absorbed <= tol_of(diagnostics):
        return label
    return f"{label}\nwithout the {joint.absorbed:.3g} absorbed"


def _held(shown: Selection) -> str:
    return ", ".join(f"{name} = {count:.10g}" for name, count in shown.held.items())


def _grid(shown: Selection, decades: int) -> dict[str, np.ndarray]:
    joint, names = shown.joint, shown.species
    points = _PLANE_POINTS // 2 if len(joint.frame.coordinates) > 2 else _PLANE_POINTS
    lines = (figure_axis(joint, name, lowest_share(decades), points) for name in names)
    return dict(zip(names, np.meshgrid(*lines), strict=True))


def _curve(ax: Any, shown: Selection, decades: int, style: Mapping[str, Any]) -> None:
    (name,) = shown.species
    counts = profile(shown.joint, name, lowest_share(decades))[0]
    values = shown.pdf({name: counts})
    if shown.joint.discrete([name]):
        bars(ax, counts, values, style)
    else:
        ax.plot(counts, values, **style)
    name_x(ax, name)
    if decades and values.max() > 0:
        lowest = values.max() * lowest_share(decades)
        earlier = ax.get_ylim()[0] if ax.get_yscale() == "log" and len(ax.lines) > 1 else lowest
        ax.set_yscale("log")
        ax.set_ylim(min(lowest, earlier), 2 * ax.dataLim.y1)
    elif ax.get_yscale() == "linear":
        ax.set_ylim(0, 1.05 * ax.dataLim.y1 or 1.0, auto=None)


def bars(ax: Any, counts: np.ndarray, values: np.ndarray, style: Mapping[str, Any]) -> Any:
    """As one shaded outline, which takes a curve's style, and through which others can be seen."""
    across = np.ravel(counts[:, None] + [-0.5, -0.5, 0.5, 0.5])
    up = np.outer(values, [0, 1, 1, 0] if len(counts) <= _MOST_BARS else [1, 1, 1, 1]).ravel()
    up[[0, -1]] = 0.0
    (line,) = ax.plot(across, up, **{"linewidth": 0.8, **style})
    ax.fill_between(across, up, color=line.get_color(), alpha=0.25, linewidth=0)
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    return line


def _top_colour(
    shown: Selection, grid: Mapping[str, np.ndarray], values: np.ndarray, log: bool
) -> float:
    """The peak; or less, if a few tiles, such as those at zero, would leave all the rest dark."""
    peak = float(values.max())
    if log or not peak or not shown.joint.discrete(shown.species):
        return peak
    across, up = grid.values()
    # A tile stands for the counts back to the one before, so that at zero it stands for just one.
    widths = (np.diff(line, prepend=line[0] - 1) for line in (up[:, 0], across[0]))
    masses = (values * np.outer(*widths)).ravel()
    order = np.argsort(values, axis=None)
    low = order[np.searchsorted(np.cumsum(masses[order]), _LOW_SHARE * masses.sum())]
    usual = float(values.ravel()[low]) / _LOW_SHARE
    return usual if peak > _TOWERING * usual else peak


def _plane(
    ax: Any,
    shown: Selection,
    grid: Mapping[str, np.ndarray],
    values: np.ndarray,
    peak: float,
    decades: int,
    style: Mapping[str, Any],
) -> Any:
    """Filled contours; or tiles, since nothing lies between whole counts."""
    from matplotlib.colors import LogNorm, Normalize
    from matplotlib.ticker import MaxNLocator

    peak = peak or 1.0  # a slice may miss the mesh
    if decades:
        top = math.ceil(4 * math.log10(peak)) / 4
        levels = np.logspace(top - decades, top, 4 * decades + 1)
        scale = {"norm": LogNorm(levels[0], levels[-1])}
        values = np.maximum(values, levels[0] / 10)
    else:
        levels, scale = np.asarray(MaxNLocator(24).tick_values(0, peak)), {}
    if shown.joint.discrete(shown.species):
        tiles = {"norm": Normalize(0, peak), "shading": "nearest", "rasterized": True}
        drawn = ax.pcolormesh(*grid.values(), values, **{**tiles, **scale, **style})
        for axis, name in zip("xy", grid, strict=True):
            if shown.joint.discrete([name]) and getattr(ax, f"get_{axis}scale")() == "linear":
                ax.locator_params(axis=axis, integer=True, min_n_ticks=1)
    else:
        drawn = ax.contourf(*grid.values(), values, **{"levels": levels, **scale, **style})
    across, up = grid
    name_x(ax, across)
    ax.set_ylabel(up, **PLAIN)
    return drawn


def _colour_bar(drawn: Any, axes: Any, log: bool, label: str, passed: bool) -> None:
    from matplotlib.ticker import LogLocator, MaxNLocator

    ticks = LogLocator(numticks=DECADES + 2) if log else MaxNLocator(6, steps=[1, 2, 5, 10])
    options = {"label": label, "ticks": ticks, "pad": 0.02, **({"extend": "max"} if passed else {})}
    bar = np.ravel(axes)[0].figure.colorbar(drawn, ax=axes, **options)
    if not log:
        bar.formatter.set_powerlimits((-2, 3))
