"""What a mesh needs for a density whose clusters are Gaussian: reach, sizes and diagonal."""

import functools
import itertools
import math

import numpy as np

from safem_fenicsx.meshing._clusters import Clusters
from safem_fenicsx.meshing._grid import stretch, unstretch
from safem_fenicsx.meshing._region import Region, ellipsoids
from safem_fenicsx.meshing.charts._chart import Charted
from safem_fenicsx.model import System

# The share of the tolerance that the first mesh aims at. Below three dimensions cells are cheap.
AIM = {1: 0.02, 2: 0.2, 3: 0.7}
TAIL = 0.1  # the share that may lie beyond the cover of the samples
# By degree: the estimated L1 error of a Gaussian on simplices with edges of one standard
# deviation; and the widest cuboid, in standard deviations, on which an estimate can be believed.
_GAUSSIAN_ERROR = {1: 0.12, 2: 2.2e-2, 3: 1.7e-3, 4: 1.35e-4}
WIDEST = {1: 0.6, 2: 1.0, 3: 1.6, 4: 2.2}
_BENT = 2.5  # times the error of its clusters: a bent density has detail that they do not show
_MARGIN = 0.6  # the radius of a sample's ellipsoid, in standard deviations
_SHELL = {1: 4, 2: 40, 3: 300}  # by dimension, samples enough to close a shell about a cluster
_BEAD = 12**0.5  # the length of an even stretch, in its standard deviations
_CORE = 0.3  # however few the samples, they are taken to reach all but this mass


def cluster_errors(
    clusters: Clusters, unit: np.ndarray, mirrored: tuple[bool, ...], degree: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each cluster's width (k,) in units, and its relative L1 error (k,) on cuboids of one unit."""
    widths = np.mean((clusters.widths / unit) ** -2, axis=1) ** -0.5
    errors = _GAUSSIAN_ERROR[degree] * edge_roughness(clusters, _box(unit, mirrored), degree)
    return widths, errors * (_BENT if len(clusters.shares) > 1 else 1.0)


def gaussian_size(dimension: int, degree: int, error: float) -> float:
    """The side, in standard deviations, of the cubes on which a round Gaussian has this error."""
    roughness = np.mean(np.linalg.norm(_path_edges(np.eye(dimension)), axis=1) ** (degree + 1))
    return min((error / _GAUSSIAN_ERROR[degree] / roughness) ** (1 / (degree + 1)), WIDEST[degree])


def predicted_cuboids(
    system: System, clusters: Clusters, edges: np.ndarray, degree: int, tol: float
) -> float:
    """About how many cells with these edges (d, d), as columns, meet ``tol`` at best."""
    d, order = system.dimension, degree + 1
    errors = clusters.shares * _GAUSSIAN_ERROR[degree] * edge_roughness(clusters, edges, degree)
    errors *= (_BENT if len(errors) > 1 else 1.0) / (AIM[d] * tol)
    # Several clusters overlap like beads on a string, so each adds only a slice of its ellipsoid.
    width = 2 * gaussian_radius(d, TAIL * tol)
    extent = width ** (d - 1) * (width if len(errors) == 1 else _BEAD)
    cells = extent * clusters.volumes / abs(np.linalg.det(edges))
    return float(((cells**order * errors**d) ** (1 / (order + d))).sum() ** (1 + d / order))


def beyond_the_samples(
    system: System | Charted, points: np.ndarray, clusters: Clusters, tail: float, graded: bool
) -> Region:
    """Ellipsoids about the samples, and about copies pushed out to where a Gaussian has this
    ``tail`` left. The samples alone thin out while far more mass is left."""
    dimension = system.dimension
    shells = _SHELL[dimension] / np.bincount(clusters.labels)
    dense = gaussian_radius(dimension, shells)[clusters.labels]
    needed = gaussian_radius(dimension, tail) - _MARGIN
    distances = np.maximum(clusters.distances, 1e-9)
    moved = np.minimum(distances * needed / dense, needed + _MARGIN / 3)
    centres, outer = clusters.centres[clusters.labels], moved > distances
    pushed = centres + (moved / distances)[:, None] * (stretch(points, graded) - centres)
    pushed = np.clip(unstretch(pushed, graded), system.lower, system.upper)
    radii = _MARGIN * clusters.widths[clusters.labels]
    return ellipsoids(
        np.vstack([points, pushed[outer]]), np.vstack([radii, radii[outer]]), graded=graded
    )


def gaussian_radius(dimension: int, mass: np.ndarray | float) -> np.ndarray:
    """The radius outside which a standard Gaussian has this mass."""
    radii, beyond = _gaussian_tails(dimension)
    return np.interp(-np.log(np.minimum(mass, _CORE)), -np.log(beyond), radii)


@functools.cache
def _gaussian_tails(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Radii, and the mass beyond each. It spares a small solve the import of SciPy."""
    radii = np.linspace(0, 12, 601)
    bell, ends = np.exp(-(radii**2) / 2), np.array([math.erfc(r / math.sqrt(2)) for r in radii])
    return radii, {1: ends, 2: bell, 3: ends + math.sqrt(2 / math.pi) * radii * bell}[dimension]


def cuboid_sides(points: np.ndarray, size: np.ndarray, graded: bool) -> np.ndarray:
    """The sides (n, d), in molecules, of a cuboid of this stretched size at each point."""
    return 2 * size * stretch(points, True) if graded else np.broadcast_to(size, points.shape)


def best_mirroring(
    system: Charted, clusters: Clusters, unit: np.ndarray, graded: bool, degree: int
) -> tuple[bool, ...]:
    """The mirroring that lays the path diagonal best along the noise and the density's ridge.

    The error is about the ridge's ``edge_roughness`` times the size of the stiffness entries,
    which the diagonal lowers when it follows the signs of D.
    """
    centres = unstretch(clusters.centres, graded)
    lengths = cuboid_sides(centres, unit, graded)
    D = np.nan_to_num(system.diffusion(centres)) / (lengths[:, :, None] * lengths[:, None, :])
    traces = np.maximum(np.trace(D, axis1=1, axis2=2), 1e-300)

    def error(mirrored: tuple[bool, ...]) -> float:
        signs = np.where(mirrored, -1, 1)
        aligned = np.einsum("i,kij,j->k", signs, D, signs) / traces - 1
        stiffness = 1 - aligned / len(unit)
        roughness = edge_roughness(clusters, _box(unit, mirrored), degree)
        return clusters.shares @ (roughness * stiffness)

    return min(mirrorings(len(unit)), key=error)


def mirrorings(dimension: int) -> list[tuple[bool, ...]]:
    """One for each of a cuboid's diagonals."""
    return [(False, *flips) for flips in itertools.product((False, True), repeat=dimension - 1)]


def edge_roughness(clusters: Clusters, cell: np.ndarray, degree: int) -> np.ndarray:
    """(k,) the mean over a path simplex's edges of (length in standard deviations)^(degree + 1).

    The columns of ``cell`` (d, d) are the steps of the paths.
    """
    edges = _path_edges(cell)
    squares = np.einsum("ei,kij,ej->ke", edges, clusters.precisions, edges)
    return np.mean(squares ** ((degree + 1) / 2), axis=1)


def _path_edges(cell: np.ndarray) -> np.ndarray:
    edges = []
    for order in itertools.permutations(cell.T):
        corners = np.cumsum([np.zeros(len(cell)), *order], axis=0)
        edges += [b - a for a, b in itertools.combinations(corners, 2)]
    return np.array(edges)


def _box(unit: np.ndarray, mirrored: tuple[bool, ...]) -> np.ndarray:
    return np.diag(np.where(mirrored, -unit, unit))
