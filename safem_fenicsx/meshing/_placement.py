"""The first layout, placed by the samples."""

import contextlib
import dataclasses
import functools
import itertools
import math

from mpi4py import MPI

import numpy as np

from safem_fenicsx._errors import MeshTooLargeError, SafemError
from safem_fenicsx._settings import Settings
from safem_fenicsx.meshing._clusters import Clusters, find_clusters
from safem_fenicsx.meshing._grid import stretch, unstretch
from safem_fenicsx.meshing._layout import Box, Layout
from safem_fenicsx.meshing._region import Region, ellipsoids
from safem_fenicsx.meshing._sizing import cheapest
from safem_fenicsx.model import System

# By degree: the estimated L1 error of a Gaussian on simplices with edges of one standard
# deviation; and the widest cuboid, in standard deviations, on which an estimate can be believed.
_GAUSSIAN_ERROR = {1: 0.12, 2: 2.2e-2, 3: 1.7e-3, 4: 1.35e-4}
WIDEST = {1: 0.6, 2: 1.0, 3: 1.6, 4: 2.2}
# The share of the tolerance that the first mesh aims at. Below three dimensions cells are cheap.
AIM = {1: 0.02, 2: 0.2, 3: 0.7}
_MOST_UNKNOWNS = {1: 10**7, 2: 10**7, 3: 10**6}
_ENOUGH = 30_000  # samples; more are thinned
_BENT = 2.5  # times the error of its clusters: a bent density has detail that they do not show
SPOT = 0.01  # of a cuboid: a demand of this radius splits only the one that it lies in
_MARGIN = 0.6  # the radius of a sample's ellipsoid, in standard deviations


def place(
    system: System,
    points: np.ndarray,
    extremes: Box,
    paths: tuple[np.ndarray, ...],
    settings: Settings,
    tol: float,
    comm: MPI.Intracomm = MPI.COMM_SELF,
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
    """
    graded, degree = settings.grading == "sqrt", settings.degree or 4
    ranges = np.maximum(extremes[1] - extremes[0], 1.0)
    walls = (system.lower, system.upper)
    given = _given_box(system, settings)
    box = given
    if box is None and settings.beta2 is not None:
        margin = settings.beta2 * ranges
        box = np.maximum(extremes[0] - margin, walls[0]), np.minimum(extremes[1] + margin, walls[1])

    thinned, clusters = _clustered(points, graded, 300_000 if settings.H is None else _ENOUGH)
    unit = np.exp(np.log(clusters.widths[clusters.labels]).mean(axis=0))

    if settings.beta1 is not None:
        cover = ellipsoids(points, settings.beta1 * ranges)
    else:
        cover = beyond_the_samples(system, thinned, clusters, tol / 10, graded)
    trail = np.vstack([evenly(path, unit, graded) for path in paths] or [points[:0]])
    if len(trail) and (settings.beta1 is None or not settings.far_cells):
        cover |= ellipsoids(trail, _radius(system, tol / 4) * unit, graded=graded)

    layout = Layout(
        cover=cover,
        demands=cover,
        spacing=unit,
        origin=unstretch(clusters.centres[clusters.shares.argmax()], graded),
        walls=walls,
        limits=given or (box if box is not None and not settings.adapt else walls),
        box=box,
        clips=tuple(
            functools.partial(height, normal, offset)
            for normal, offset in zip(system.wall_normals, system.wall_offsets, strict=True)
        ),
        graded=graded,
        mirrored=(False,) * system.dimension,
        reach=float(settings.refinement == "paper"),
        far_cells=bool(settings.far_cells),
        max_cuboids=settings.max_cuboids or np.inf,
    )
    if settings.diagonal == "oriented":
        layout = layout.replace(mirrored=_mirrored(system, clusters, unit, graded, degree))
    if settings.H is not None:
        return _with_levels(layout, system, settings.H)

    def demands(sizes: np.ndarray, root: float) -> Region:
        wanted = sizes[clusters.labels]
        region = ellipsoids(thinned[wanted < 1], SPOT * unit, wanted[wanted < 1], graded)
        steep = _steepness(system, trail, unit * root, graded)
        levels = np.clip(np.ceil(np.log2(steep / (1.5 * WIDEST[degree]) + 1e-9)), 0, 3)
        return region | ellipsoids(trail, unit, 0.5**levels, graded)

    widths, errors = cluster_errors(clusters, unit, layout.mirrored, degree)
    # A sliver of the samples does not set the size for all.
    largest = WIDEST[degree] * widths * np.where(clusters.shares < 0.1, 1.5, 1.0)
    if len(largest) > 4 and settings.memory is None and settings.max_cuboids is None:
        root = largest.max()
        coarsest = demands(0.5 ** np.ceil(np.log2(root / largest) - 1e-6), root)
        _require_meshable(layout.replace(spacing=unit * root, demands=coarsest), degree)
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


def cluster_errors(
    clusters: Clusters, unit: np.ndarray, mirrored: tuple[bool, ...], degree: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each cluster's width (k,) in units, and its relative L1 error (k,) on cuboids of one unit."""
    widths = np.mean((clusters.widths / unit) ** -2, axis=1) ** -0.5
    errors = _GAUSSIAN_ERROR[degree] * _edge_roughness(clusters, unit, mirrored, degree)
    return widths, errors * (_BENT if len(clusters.shares) > 1 else 1.0)


def _require_meshable(layout: Layout, degree: int) -> None:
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


def _clustered(points: np.ndarray, graded: bool, most: int) -> tuple[np.ndarray, Clusters]:
    """Enough of the samples, and their clusters. Only the crowded clusters are thinned."""
    points = points[:: 1 + len(points) // most]
    stretched = stretch(points, graded)
    clusters = find_clusters(stretched, stretch(points + 1, graded) - stretched)
    if len(points) <= _ENOUGH:
        return points, clusters
    chances = np.maximum(6000, 400 / clusters.shares)[clusters.labels] / len(points)
    # An outlier may be all that is seen of a rare excursion.
    kept = (np.arange(len(points)) * 0.6180339887 % 1 < chances) | (clusters.distances > 4)
    labels, distances = clusters.labels[kept], clusters.distances[kept]
    return points[kept], dataclasses.replace(clusters, labels=labels, distances=distances)


def beyond_the_samples(
    system: System, points: np.ndarray, clusters: Clusters, tail: float, graded: bool
) -> Region:
    """Ellipsoids about the samples, and about copies pushed out to where a Gaussian has this
    ``tail`` left. The samples alone thin out while far more mass is left."""
    shell = {1: 4, 2: 40, 3: 300}[system.dimension]  # samples enough to close a shell
    dense = _radius(system, shell / np.bincount(clusters.labels))[clusters.labels]
    needed = _radius(system, tail) - _MARGIN
    distances = np.maximum(clusters.distances, 1e-9)
    moved = np.minimum(distances * needed / dense, needed + 0.2)
    centres, outer = clusters.centres[clusters.labels], moved > distances
    pushed = centres + (moved / distances)[:, None] * (stretch(points, graded) - centres)
    pushed = np.clip(unstretch(pushed, graded), system.lower, system.upper)
    radii = _MARGIN * clusters.widths[clusters.labels]
    return ellipsoids(
        np.vstack([points, pushed[outer]]), np.vstack([radii, radii[outer]]), graded=graded
    )


def _given_box(system: System, settings: Settings) -> Box | None:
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


def _radius(system: System, mass: np.ndarray | float) -> np.ndarray:
    """The radius outside which a standard Gaussian has this mass."""
    radii, beyond = _gaussian_tails(system.dimension)
    return np.interp(-np.log(np.minimum(mass, 0.3)), -np.log(beyond), radii)


@functools.cache
def _gaussian_tails(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Radii, and the mass beyond each. It spares a small solve the import of SciPy."""
    radii = np.linspace(0, 12, 601)
    bell, ends = np.exp(-(radii**2) / 2), np.array([math.erfc(r / math.sqrt(2)) for r in radii])
    return radii, {1: ends, 2: bell, 3: ends + math.sqrt(2 / math.pi) * radii * bell}[dimension]


def height(normal: np.ndarray, offset: float, points: np.ndarray) -> np.ndarray:
    return points @ normal + offset


def evenly(path: np.ndarray, unit: np.ndarray, graded: bool) -> np.ndarray:
    """Points along a line, half a unit apart, or as near that as 20 000 points allow."""
    stretched = stretch(path, graded)
    along = np.append(0.0, np.cumsum(np.linalg.norm(np.diff(stretched, axis=0) / unit, axis=1)))
    places = np.linspace(0, along[-1], min(2 + int(2 * along[-1]), 20_000))
    return unstretch(np.column_stack([np.interp(places, along, x) for x in stretched.T]), graded)


def _lengths(points: np.ndarray, size: np.ndarray, graded: bool) -> np.ndarray:
    """The sides (n, d), in molecules, of a cuboid of this stretched size at each point."""
    return 2 * size * stretch(points, True) if graded else np.broadcast_to(size, points.shape)


def _steepness(system: System, points: np.ndarray, size: np.ndarray, graded: bool) -> np.ndarray:
    """By how much log p changes along the flow, across a cuboid at each point."""
    lengths = _lengths(points, size, graded)
    drift = system.drift(points) / lengths
    along = drift / lengths
    noise = np.einsum("ni,nij,nj->n", along, system.diffusion(points), along)
    return np.nan_to_num(np.linalg.norm(drift, axis=1) ** 3 / np.maximum(noise, 1e-300))


def _mirrored(
    system: System, clusters: Clusters, unit: np.ndarray, graded: bool, degree: int
) -> tuple[bool, ...]:
    """The mirroring that lays the path diagonal best along the noise and the density's ridge.

    The error is about the ridge's ``_edge_roughness`` times the size of the stiffness entries,
    which the diagonal lowers when it follows the signs of D.
    """
    centres = unstretch(clusters.centres, graded)
    lengths = _lengths(centres, unit, graded)
    D = np.nan_to_num(system.diffusion(centres)) / (lengths[:, :, None] * lengths[:, None, :])
    traces = np.maximum(np.trace(D, axis1=1, axis2=2), 1e-300)

    def error(mirrored: tuple[bool, ...]) -> float:
        signs = np.where(mirrored, -1, 1)
        aligned = np.einsum("i,kij,j->k", signs, D, signs) / traces - 1
        stiffness = 1 - aligned / len(unit)
        return clusters.shares @ (_edge_roughness(clusters, unit, mirrored, degree) * stiffness)

    flips = itertools.product((False, True), repeat=len(unit) - 1)
    return min(((False, *others) for others in flips), key=error)


def _edge_roughness(
    clusters: Clusters, unit: np.ndarray, mirrored: tuple[bool, ...], degree: int
) -> np.ndarray:
    """(k,) the mean over a path simplex's edges of (length in standard deviations)^(degree + 1)."""
    edges = []
    for order in itertools.permutations(np.diag(np.where(mirrored, -unit, unit))):
        corners = np.cumsum([np.zeros(len(unit)), *order], axis=0)
        edges += [b - a for a, b in itertools.combinations(corners, 2)]
    squares = np.einsum("ei,kij,ej->ke", edges, clusters.precisions, edges)
    return np.mean(squares ** ((degree + 1) / 2), axis=1)
