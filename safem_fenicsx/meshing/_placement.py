"""The first layout, placed by the samples."""

import contextlib
import dataclasses
import functools

from mpi4py import MPI

import numpy as np

from safem_fenicsx._arrays import thinned
from safem_fenicsx._errors import MeshTooLargeError, SafemError
from safem_fenicsx._settings import Settings
from safem_fenicsx.meshing._choice import ON_AXES, Choice
from safem_fenicsx.meshing._clusters import Clusters, find_clusters
from safem_fenicsx.meshing._gaussians import (
    AIM,
    TAIL,
    WIDEST,
    best_mirroring,
    beyond_the_samples,
    cluster_errors,
    cuboid_sides,
    gaussian_radius,
)
from safem_fenicsx.meshing._grid import stretch, unstretch
from safem_fenicsx.meshing._layout import Box, Layout
from safem_fenicsx.meshing._region import Region, ellipsoids
from safem_fenicsx.meshing._sizing import cheapest
from safem_fenicsx.meshing._tube_layout import tube_cover
from safem_fenicsx.meshing.charts._chart import SPECIES, Charted
from safem_fenicsx.meshing.charts._tube import Tube
from safem_fenicsx.model import System

_TRAIL_TAIL = 0.25  # the share of the tolerance that may lie beside the cover of a line
SPOT = 0.01  # of a cuboid: a demand of this radius splits only the one that it lies in
_SLIVER, _LOOSER = 0.1, 1.5  # a cluster of a smaller share, or a line, may have so much wider cells
_STEEP_LEVELS = 3  # halvings where a line is steep; the error estimate asks for any more
_LONGEST_LINE = 20_000  # points; more would only slow the searches
# What a workstation can solve for. Only a thin density, of more than a few clusters, can need more.
_MOST_UNKNOWNS, _FEW_CLUSTERS = {1: 10**7, 2: 10**7, 3: 10**6}, 4

# Samples: the most that are clustered, and the most that are placed as they are. Beyond that so
# many are kept of all, and of each cluster, and all that are so many standard deviations out.
_MOST_CLUSTERED, _ENOUGH = 300_000, 30_000
_KEPT, _KEPT_EACH, _OUTLIER = 6000, 400, 4
_GOLDEN = 0.6180339887  # its multiples pick evenly, whatever period the samples have


def place(
    system: System,
    points: np.ndarray,
    extremes: Box,
    paths: tuple[np.ndarray, ...],
    settings: Settings,
    tol: float,
    comm: MPI.Intracomm = MPI.COMM_SELF,
    choice: Choice = ON_AXES,
    beyond: float | None = None,
) -> Layout:
    """Choose the region, the box and the cuboid sizes, as far as the settings leave them open.

    Args:
        system: The network.
        points: (n, d) samples.
        extremes: The least and greatest counts that the runs reached.
        paths: Lines (k, d) that the mesh must cover although no sample may lie on them.
        settings: As ``with_defaults`` returns them.
        tol: The L1 error to aim at.
        comm: The ranks that share the work.
        choice: The chart; the species' axes, if the settings speak of those.
        beyond: What takes the place of ``tol`` for the reach of the cover.
    """
    chart, degree = choice.chart, settings.degree or 4
    beyond = beyond or tol
    graded, seen = settings.grading == "sqrt" and chart == SPECIES, Charted(system, chart)
    normals, offsets = system.walls
    if chart == SPECIES:  # the grid itself ends at the others
        normals, offsets = system.wall_normals, system.wall_offsets
    common = functools.partial(
        Layout,
        chart=chart,
        fast=choice.fast,
        walls=(system.lower, system.upper),
        limits=fixed_box(system, settings, extremes) or chart.limits(system),
        box=_spanned_box(system, settings, extremes),
        clips=tuple(
            functools.partial(height, *wall) for wall in zip(normals, offsets, strict=True)
        ),
        graded=graded,
        mirrored=(False,) * system.dimension,
        reach=float(settings.refinement == "paper"),
        far_cells=bool(settings.far_cells),
        max_cuboids=settings.max_cuboids or np.inf,
    )
    if isinstance(chart, Tube):
        cover, unit = tube_cover(system, chart, thinned(points, _KEPT), degree, tol)
        origin = np.append(
            0.0, np.ceil(2 * cover.radii[0, 1:] / unit[1:]) * unit[1:] / 2
        )  # the rim
        return common(cover=cover, demands=cover, spacing=unit, origin=origin)

    most = _MOST_CLUSTERED if settings.H is None else _ENOUGH
    kept, clusters = _clustered(seen, thinned(points, most), graded)
    unit = np.exp(np.log(clusters.widths[clusters.labels]).mean(axis=0))

    if settings.beta1 is not None:
        cover = ellipsoids(points, settings.beta1 * _ranges(extremes))
    else:
        cover = beyond_the_samples(seen, kept, clusters, TAIL * beyond, graded)
    trail = np.vstack([evenly(chart.places(path), unit, graded) for path in paths] or [points[:0]])
    radius = gaussian_radius(system.dimension, _TRAIL_TAIL * tol)
    if len(trail) and (settings.beta1 is None or not settings.far_cells):
        cover |= ellipsoids(trail, radius * unit, graded=graded)

    origin = unstretch(clusters.centres[clusters.shares.argmax()], graded)
    layout = common(cover=cover, demands=cover, spacing=unit, origin=origin)
    if settings.diagonal == "oriented":
        layout = layout.replace(mirrored=best_mirroring(seen, clusters, unit, graded, degree))
    if settings.H is not None:
        return _with_levels(layout, system, settings.H)

    def demands(sizes: np.ndarray, root: float) -> Region:
        wanted = sizes[clusters.labels]
        region = ellipsoids(kept[wanted < 1], SPOT * unit, wanted[wanted < 1], graded)
        steep = _steepness(seen, trail, unit * root, graded)
        levels = np.clip(
            np.ceil(np.log2(steep / (_LOOSER * WIDEST[degree]) + 1e-9)), 0, _STEEP_LEVELS
        )
        # A coarser cell beside the line would let through far more than the line itself.
        return region | ellipsoids(trail, (radius + root) * unit, 0.5**levels, graded)

    widths, errors = cluster_errors(clusters, unit, layout.mirrored, degree)
    # A sliver of the samples does not set the size for all.
    largest = WIDEST[degree] * widths * np.where(clusters.shares < _SLIVER, _LOOSER, 1.0)
    if len(largest) > _FEW_CLUSTERS and settings.memory is None and settings.max_cuboids is None:
        root = largest.max()
        coarsest = demands(0.5 ** np.ceil(np.log2(root / largest) - 1e-6), root)
        _require_affordable(layout.replace(spacing=unit * root, demands=coarsest), degree)
    return cheapest(
        layout,
        sizes=widths,
        errors=clusters.shares * errors * widths ** (degree + 1),
        cuboids=clusters.volumes / unit.prod() / widths**system.dimension,
        largest=largest,
        order=degree + 1,
        budget=AIM[system.dimension] * tol,
        demands=demands,
        comm=comm,
    )


def _require_affordable(layout: Layout, degree: int) -> None:
    """Refuse a coarsest mesh that no workstation can solve on. Merely refining it takes minutes."""
    dimension = len(layout.spacing)
    most = _MOST_UNKNOWNS[dimension] / degree**dimension
    with contextlib.suppress(MeshTooLargeError):
        if len(layout.tree(most)) <= most:
            return
    raise MeshTooLargeError(
        "The density is too thin for its extent, as along the cycle of an oscillator with very "
        f"many molecules: its coarsest mesh has over {_MOST_UNKNOWNS[dimension]:,} unknowns. "
        "Use a smaller system size, or safem.sampling.simulate. To try regardless, on a large "
        "machine, give Settings(memory=...)."
    )


def _clustered(seen: Charted, samples: np.ndarray, graded: bool) -> tuple[np.ndarray, Clusters]:
    """The places of enough of the samples, and their clusters. Only crowded ones are thinned."""
    points = seen.chart.places(samples)
    stretched = stretch(points, graded)
    molecule = 1.0 if seen.chart == SPECIES else np.linalg.norm(seen.gradients(points), axis=2)
    clusters = find_clusters(stretched, stretch(points + molecule, graded) - stretched)
    if len(points) <= _ENOUGH:
        return points, clusters
    chances = np.maximum(_KEPT, _KEPT_EACH / clusters.shares)[clusters.labels] / len(points)
    # An outlier may be all that is seen of a rare excursion.
    kept = (np.arange(len(points)) * _GOLDEN % 1 < chances) | (clusters.distances > _OUTLIER)
    labels, distances = clusters.labels[kept], clusters.distances[kept]
    return points[kept], dataclasses.replace(clusters, labels=labels, distances=distances)


def fixed_box(system: System, settings: Settings, extremes: Box) -> Box | None:
    """The box that the settings forbid a mesh to leave, given the extremes of the runs."""
    fixed = settings.box is not None or not settings.adapt
    return _spanned_box(system, settings, extremes) if fixed else None


def _spanned_box(system: System, settings: Settings, extremes: Box) -> Box | None:
    if settings.box is not None or settings.beta2 is None:
        return given_box(system, settings)
    margin = settings.beta2 * _ranges(extremes)
    lower, upper = extremes[0] - margin, extremes[1] + margin
    return np.maximum(lower, system.lower), np.minimum(upper, system.upper)


def _ranges(extremes: Box) -> np.ndarray:
    return np.maximum(extremes[1] - extremes[0], 1.0)


def given_box(system: System, settings: Settings) -> Box | None:
    """The corners of the user's box, within the walls."""
    if settings.box is None:
        return None
    if set(settings.box) != set(system.coordinates):
        raise SafemError(
            f"The box names {', '.join(map(str, settings.box)) or 'no species'}. Give "
            f"(lower, upper) for exactly these: {', '.join(system.coordinates)}."
        )
    try:
        lower, upper = np.array([settings.box[name] for name in system.coordinates], float).T
    except (TypeError, ValueError):
        lower = upper = np.array([np.nan])
    lower, upper = np.maximum(lower, system.lower), np.minimum(upper, system.upper)
    if not (np.isfinite(upper) & (lower < upper)).all():
        raise SafemError(
            f"The box {settings.box} is empty, unbounded or beyond the walls. "
            "Give each species a pair of finite counts, the lower one first."
        )
    return lower, upper


def _with_levels(layout: Layout, system: System, H: int | tuple[int, ...]) -> Layout:
    """The layout that halves the box H times wherever the cover lies."""
    if np.ndim(H) and np.size(H) != system.dimension:
        raise SafemError(
            f"H={H} must be one number, or one for each of {', '.join(system.coordinates)}."
        )
    levels = np.broadcast_to(H, system.dimension)
    lower, upper = layout.box or np.clip(layout.cover.bounds, *layout.limits)
    length = stretch(upper, layout.graded) - stretch(lower, layout.graded)
    cover = layout.cover
    sizes = np.full(len(cover.sizes), 0.5 ** levels.min())
    return layout.replace(
        demands=Region(cover.lower, cover.upper, cover.radii, sizes),
        spacing=length * 0.5 ** (levels - levels.min()),
        origin=lower,
        box=(lower, upper),
    )


def height(normal: np.ndarray, offset: float, points: np.ndarray) -> np.ndarray:
    """(n,) how far points (n, d) are above a plane, in units of its normal."""
    return points @ normal + offset


def trail_of(layout: Layout, line: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """The places (n, d) along a line of counts (k, d), ``evenly`` in a layout's own units."""
    places = layout.chart.places(line)
    if layout.chart.period:
        places[:, 0] = np.unwrap(places[:, 0], period=layout.chart.period)
    return evenly(places, unit, layout.graded)


def evenly(path: np.ndarray, unit: np.ndarray, graded: bool) -> np.ndarray:
    """Points along a line, half a unit apart, or as near that as their limit allows."""
    stretched = stretch(path, graded)
    along = np.append(0.0, np.cumsum(np.linalg.norm(np.diff(stretched, axis=0) / unit, axis=1)))
    places = np.linspace(0, along[-1], min(2 + int(2 * along[-1]), _LONGEST_LINE))
    return unstretch(np.column_stack([np.interp(places, along, x) for x in stretched.T]), graded)


def _steepness(system: Charted, points: np.ndarray, size: np.ndarray, graded: bool) -> np.ndarray:
    """By how much log p changes along the flow, across a cuboid at each point."""
    lengths = cuboid_sides(points, size, graded)
    drift = system.drift(points) / lengths
    along = drift / lengths
    noise = np.einsum("ni,nij,nj->n", along, system.diffusion(points), along)
    return np.nan_to_num(np.linalg.norm(drift, axis=1) ** 3 / np.maximum(noise, 1e-300))
