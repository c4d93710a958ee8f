"""Surfaces of constant density in three coordinates."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safem_fenicsx._errors import SafemError
from safem_fenicsx.results._diagnostics import Diagnostics, tol_of
from safem_fenicsx.results._joint import Joint
from safem_fenicsx.results._ranges import figure_axis
from safem_fenicsx.results.plots._axes import PLAIN, new_figure
from safem_fenicsx.results.plots._densities import three_to_show

_DRAWS = 100_000  # fix what a surface encloses to 0.002 or better
_LINES = 64  # of the grid along each axis; more make the figure slow to turn


def draw_isosurfaces(
    joint: Joint, diagnostics: Diagnostics, title: str, enclosing: ArrayLike, ax: Any
) -> Any:
    """Draw nested, translucent surfaces of constant density."""
    from matplotlib import colormaps
    from matplotlib.colors import LightSource
    from matplotlib.patches import Patch
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    names = three_to_show(joint, "Isosurfaces")
    shares = np.ravel(enclosing)
    if shares.dtype.kind != "f" or not len(shares) or not ((shares > 0) & (shares < 1)).all():
        raise SafemError(f"enclosing takes probabilities between 0 and 1, not {enclosing!r}.")
    if ax is not None and getattr(ax, "name", None) != "3d":
        raise SafemError("Isosurfaces need 3D axes: figure.add_subplot(projection='3d').")
    shares = np.sort(shares)
    surfaces = _surfaces(joint, names, shares)
    triangles = np.concatenate(surfaces)
    corners = triangles.reshape(-1, 3)
    lower, extent = corners.min(axis=0), np.ptp(corners, axis=0)
    if ax is None:
        ax = new_figure(figsize=(6.4, 5.6), layout="constrained").add_subplot(projection="3d")
        ax.set_title(title, **PLAIN)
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
    for label, name in zip((ax.xaxis, ax.yaxis, ax.zaxis), names, strict=True):
        label.set_label_text(name, **PLAIN)
        label.get_major_locator().set_params(nbins=5, integer=bool(joint.discrete([name])))
        label.labelpad = 10
    ax.set_box_aspect(None, zoom=0.9)
    survivors = f"of the {joint.alive:.3g} not absorbed"
    ax.legend(
        handles=handles,
        loc="upper left",
        title=survivors if joint.absorbed > tol_of(diagnostics) else None,
    )
    return ax


def _surfaces(joint: Joint, names: tuple[str, ...], shares: np.ndarray) -> list[np.ndarray]:
    """The triangles (t, 3, 3) of the isosurface round each of the increasing probabilities."""
    try:
        from skimage.measure import marching_cubes
    except ImportError as error:
        raise SafemError(
            "Isosurfaces need scikit-image: pip install scikit-image. Or use plot_slices."
        ) from error

    matrix, offset = joint.frame.map_to(names)
    draws = joint.living.draw(_DRAWS, np.random.default_rng(0))
    heights = joint.living.pdf(matrix, offset, draws @ matrix.T + offset)
    levels = np.quantile(heights, 1 - shares) / heights.max()
    if joint.discrete(names) == names:  # round the states at that height, and not through them
        lower = (heights[heights / heights.max() < level].max(initial=0.0) for level in levels)
        levels = (levels + np.fromiter(lower, float) / heights.max()) / 2
    lines = [figure_axis(joint, name, (1 - shares[-1]) / 20, _LINES) for name in names]
    points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, 3)
    values = joint.living.pdf(matrix, offset, points)
    # A layer of zeros closes a surface that meets a wall.
    values = np.pad(values.reshape([len(line) for line in lines]) / heights.max(), 1)
    surfaces = []
    for share, level in zip(shares, levels, strict=True):
        if not 0 < level < values.max():
            raise SafemError(f"No surface can be drawn round {share:g}. Choose one nearer to 0.5.")
        nodes, faces, *_ = marching_cubes(values, level)
        counts = [
            np.interp(x - 1, np.arange(len(line)), line)
            for x, line in zip(nodes.T, lines, strict=True)
        ]
        surfaces.append(np.column_stack(counts)[faces])
    return surfaces


def _broadside(points: np.ndarray) -> tuple[float, float]:
    """The elevation and azimuth, in degrees, that show most of points (n, 3) in the unit cube."""
    thinnest = np.linalg.eigh(np.cov(points[:, :2].T))[1][:, 0]
    azimuth = math.degrees(math.atan2(thinnest[1], thinnest[0])) % 180 - 180
    # Seen along an axis, that axis has no length on the page.
    quadrant, within = divmod(azimuth, 90)
    return 20.0, 90 * quadrant + min(max(within, 25), 65)
