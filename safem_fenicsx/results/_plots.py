"""Figures of densities. Matplotlib is imported only when one is drawn."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from safem_fenicsx._errors import SafemError
from safem_fenicsx.fields import weighted_points
from safem_fenicsx.model import listed
from safem_fenicsx.results._ranges import axis, profile, quantiles
from safem_fenicsx.results._summary import title

if TYPE_CHECKING:
    from safem_fenicsx.results._density import Density
    from safem_fenicsx.results._marginal import View

DECADES = 6  # the most that a logarithmic scale reaches below the peak
_LEAST_DECADES = 4
_LABEL = "probability density"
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
    figure = _new_figure() if ax is None else ax
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    figure.set_size_inches((6.0, 4.2) if count == 1 else (4.5 * columns, 3.3 * rows + 0.3))
    figure.set_layout_engine("constrained")
    if heading:
        figure.suptitle(heading, **PLAIN)
    return np.array([figure.add_subplot(rows, columns, k + 1) for k in range(count)])


def view(shown: "View", ax: Any, log: bool, style: Mapping[str, Any]) -> Any:
    """Draw one marginal or slice."""
    density = shown._density
    axes, decades = panels(ax, 1)[0], log_decades(density, log)
    if len(shown.species) == 1:
        counts = profile(density, shown.species[0], lowest_share(decades), shown._absorbed)[0]
        _curve(axes, shown, counts, decades, style)
    else:
        grid = _grid(shown, decades)
        values = shown.pdf(grid)
        drawn = _contours(axes, grid, values, values.max(), decades, style)
        _colour_bar(drawn, axes, log, _label(shown))
    if shown._held:
        axes.set_title(_held(shown), **PLAIN)
    return axes


def marginals(density: "Density", names: Sequence[str], ax: Any, log: bool) -> Any:
    """Draw the marginal of each species, then of each pair that has one."""
    if not names:
        raise SafemError(f"Name the species to plot, from {listed(density.species)}.")
    pairs = [p for p in itertools.combinations(names, 2) if len(density._frame.independent(p)) == 2]
    views = [density.marginal(chosen, absorbed=False) for chosen in (*names, *pairs)]
    axes = panels(ax, len(views), title(density))
    for shown, one in zip(views, axes, strict=True):
        shown.plot(one, log=log)
    return axes if len(axes) > 1 else axes[0]


def slices(density: "Density", name: str, at: ArrayLike | None, ax: Any, log: bool) -> Any:
    """Draw planes of one species side by side."""
    _require_three(density, "Slices")
    if at is None:
        counts = quantiles(density, name, np.array([0.02, 0.15, 0.38, 0.62, 0.85, 0.98]))
        at = np.round(counts, 1 - math.floor(math.log10(np.diff(counts).min())))
    planes = [density.slice({name: count}) for count in np.ravel(at)]
    if not planes:
        raise SafemError(f"Give at least one count of {name} to slice at.")
    decades = log_decades(density, log)
    grid = _grid(planes[0], decades)
    values = [plane.pdf(grid) for plane in planes]
    axes = panels(ax, len(planes), title(density))
    for plane, value, one in zip(planes, values, axes, strict=True):
        drawn = _contours(one, grid, value, np.max(values), decades, {})
        one.set_title(_held(plane), **PLAIN)
    _colour_bar(drawn, axes, log, _label(planes[0]))
    return axes if len(axes) > 1 else axes[0]


def isosurfaces(density: "Density", enclosing: ArrayLike, ax: Any) -> Any:
    """Draw nested, translucent surfaces of constant density."""
    from matplotlib import colormaps
    from matplotlib.colors import LightSource
    from matplotlib.patches import Patch
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    _require_three(density, "Isosurfaces")
    shares = np.ravel(enclosing)
    if shares.dtype.kind != "f" or not len(shares) or not ((shares > 0) & (shares < 1)).all():
        raise SafemError(f"enclosing takes probabilities between 0 and 1, not {enclosing!r}.")
    if ax is not None and getattr(ax, "name", None) != "3d":
        raise SafemError("Isosurfaces need 3D axes: figure.add_subplot(projection='3d').")
    shares = np.sort(shares)
    surfaces = _surfaces(density, shares)
    triangles = np.concatenate(surfaces)
    corners = triangles.reshape(-1, 3)
    lower, extent = corners.min(axis=0), np.ptp(corners, axis=0)
    if ax is None:
        ax = _new_figure(figsize=(6.4, 5.6), layout="constrained").add_subplot(projection="3d")
        ax.set_title(title(density), **PLAIN)
        ax.view_init(*_broadside((corners - lower) / extent))

    colours = colormaps["plasma"](np.linspace(0.9, 0.1, len(shares)))
    handles = [
        Patch(color=tuple(colour), label=f"{100 * share:g}% inside")
        for share, colour in zip(shares, colours, strict=True)
    ]
    colours[:, 3] = np.geomspace(1.0, 0.08, len(shares))
    faces = np.repeat(colours, [len(surface) for surface in surfaces], axis=0)
    # Matplotlib would shade in counts, where the axes differ in scale by orders of magnitude.
    sides = (triangles[:, 1:] - triangles[:, :1]) / extent
    normals = np.cross(sides[:, 0], sides[:, 1])
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
    lamp = LightSource(90 - ax.azim + 25, ax.elev + 25).direction
    faces[:, :3] *= 0.72 + 0.28 * np.abs(normals @ lamp)[:, None]
    # One collection, as only within one are faces drawn from back to front.
    ax.add_collection3d(Poly3DCollection(triangles, fc=faces, linewidth=0))
    ax.auto_scale_xyz(*corners.T)
    for label, name in zip((ax.xaxis, ax.yaxis, ax.zaxis), density.coordinates, strict=True):
        label.set_label_text(name, **PLAIN)
        label.get_major_locator().set_params(nbins=5)
        label.labelpad = 10
    ax.set_box_aspect(None, zoom=0.9)
    survivors = f"of the {1 - density.absorbed:.3g} not absorbed"
    ax.legend(
        handles=handles,
        loc="upper left",
        title=survivors if density.absorbed > density._tol else None,
    )
    return ax


def _surfaces(density: "Density", shares: np.ndarray) -> list[np.ndarray]:
    """The triangles (t, 3, 3) of the isosurface round each of the increasing probabilities."""
    try:
        from skimage.measure import marching_cubes
    except ImportError as error:
        raise SafemError(
            "Isosurfaces need scikit-image: pip install scikit-image. Or use plot_slices."
        ) from error

    shape = density._shape
    points, weights = weighted_points(shape, 20_000)
    heights = shape(points)
    falling = np.argsort(-heights)
    levels = np.interp(shares, np.cumsum(weights[falling]), heights[falling]) / heights.max()
    lines = [axis(density, name, (1 - shares[-1]) / 20, 64) for name in density.coordinates]
    values = shape(np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, 3))
    # A layer of zeros closes a surface that meets a wall.
    values = np.pad(values.reshape([len(line) for line in lines]) / heights.max(), 1)
    surfaces = []
    for share, level in zip(shares, levels, strict=True):
        if not 0 < level < values.max():
            raise SafemError(f"No surface can be drawn round {share:g}. Choose one nearer to 0.5.")
        nodes, faces, *_ = marching_cubes(values, level)
        counts = [np.interp(nodes[:, k] - 1, np.arange(64), lines[k]) for k in range(3)]
        surfaces.append(np.column_stack(counts)[faces])
    return surfaces


def _broadside(points: np.ndarray) -> tuple[float, float]:
    """The elevation and azimuth, in degrees, that show most of points (n, 3) in the unit cube."""
    thinnest = np.linalg.eigh(np.cov(points[:, :2].T))[1][:, 0]
    azimuth = math.degrees(math.atan2(thinnest[1], thinnest[0])) % 180 - 180
    # Seen along an axis, that axis has no length on the page.
    quadrant, within = divmod(azimuth, 90)
    return 20.0, 90 * quadrant + min(max(within, 25), 65)


def _new_figure(**options: Any) -> Any:
    import matplotlib.pyplot as plt

    return plt.figure(**options)


def log_decades(density: "Density", log: bool) -> int:
    """How far a logarithmic scale reaches below the peak; 0 for a linear one.

    It stops above the ripples of the discretisation, whose size the negative mass shows.
    """
    ripples = min(max(density.diagnostics.negative_mass, 10.0**-DECADES), 10.0**-_LEAST_DECADES)
    return math.floor(1e-9 - math.log10(ripples)) if log else 0


def lowest_share(decades: int) -> float:
    return 10.0**-decades if decades else 1e-3


def _label(shown: "View") -> str:
    """What the values are, and what they leave out."""
    density = shown._density
    if shown._absorbed is not None or density.absorbed <= density._tol:
        return _LABEL
    return f"{_LABEL}\nwithout the {density.absorbed:.3g} absorbed"


def _grid(shown: "View", decades: int) -> dict[str, np.ndarray]:
    density, names = shown._density, shown.species
    points = 100 if len(density.coordinates) == 3 else 200  # each then costs a line integral
    lines = (axis(density, name, lowest_share(decades), points, shown._absorbed) for name in names)
    return dict(zip(names, np.meshgrid(*lines), strict=True))


def _curve(
    ax: Any, shown: "View", counts: np.ndarray, decades: int, style: Mapping[str, Any]
) -> None:
    values = shown.pdf({shown.species[0]: counts})
    ax.plot(counts, values, **style)
    _name_x(ax, shown.species[0])
    ax.set_ylabel(_label(shown))
    if decades and values.max() > 0:
        lowest = values.max() * lowest_share(decades)
        earlier = ax.get_ylim()[0] if ax.get_yscale() == "log" and len(ax.lines) > 1 else lowest
        ax.set_yscale("log")
        ax.set_ylim(min(lowest, earlier), 2 * ax.dataLim.y1)
    elif ax.get_yscale() == "linear":
        ax.set_ylim(0, 1.05 * ax.dataLim.y1 or 1.0, auto=None)


def _contours(
    ax: Any,
    grid: Mapping[str, np.ndarray],
    values: np.ndarray,
    peak: float,
    decades: int,
    style: Mapping[str, Any],
) -> Any:
    from matplotlib.colors import LogNorm
    from matplotlib.ticker import MaxNLocator

    peak = peak or 1.0  # a slice may miss the mesh
    if decades:
        top = math.ceil(4 * math.log10(peak)) / 4
        levels = np.logspace(top - decades, top, 4 * decades + 1)
        scale = {"levels": levels, "norm": LogNorm(levels[0], levels[-1])}
        values = np.maximum(values, levels[0] / 10)
    else:
        scale = {"levels": MaxNLocator(24).tick_values(0, peak)}
    drawn = ax.contourf(*grid.values(), values, **{**scale, **style})
    across, up = grid
    _name_x(ax, across)
    ax.set_ylabel(up, **PLAIN)
    return drawn


def _colour_bar(drawn: Any, axes: Any, log: bool, label: str) -> None:
    from matplotlib.ticker import LogLocator, MaxNLocator

    ticks = LogLocator(numticks=DECADES + 2) if log else MaxNLocator(6, steps=[1, 2, 5, 10])
    bar = np.ravel(axes)[0].figure.colorbar(drawn, ax=axes, label=label, ticks=ticks, pad=0.02)
    if not log:
        bar.formatter.set_powerlimits((-2, 3))


def _name_x(ax: Any, name: str) -> None:
    ax.set_xlabel(name, **PLAIN)
    if ax.get_xscale() == "linear" and ax.dataLim.x1 >= 1e4:
        ax.locator_params(axis="x", nbins=4)  # long counts would run into each other


def _held(shown: "View") -> str:
    return ", ".join(f"{name} = {count:.10g}" for name, count in shown._held.items())


def _require_three(density: "Density", what: str) -> None:
    if len(density.coordinates) != 3:
        raise SafemError(
            f"{what} show a density of three coordinates, and this one has only "
            f"{listed(density.coordinates)}. Use plot."
        )
