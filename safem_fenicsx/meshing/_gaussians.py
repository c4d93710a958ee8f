"""What a mesh needs for a density whose clusters are Gaussian: reach, sizes and diagonal."""

import functools
import itertools
import math

import numpy as np

from safem_fenicsx.meshing._clusters import Clusters
from safem_fenicsx.meshing._grid import stretch, unstretch
from safem_fenicsx.meshing._region import Region, ellipsoids
from safem_fenicsx.model import System

# By degree: the estimated L1 error of a Gaussian on simplices with edges of one standard
# deviation; and the widest cuboid, in standard deviations, on which an estimate can be believed.
_GAUSSIAN_ERROR = {1: 0.12, 2: 2.2e-2, 3: 1.7e-3, 4: 1.35e-4}
WIDEST = {1: 0.6, 2: 1.0, 3: 1.6, 4: 2.2}
_BENT = 2.5  # times the error of its clusters: a bent density has detail that they do not show
_MARGIN = 0.6  # the radius of a sample's ellipsoid, in standard deviations
_SHELL = {1: 4, 2: 40, 3: 300}  # by dimension, samples enough to close a shell about a cluster
_CORE = 0.3  # however few the samples, they are taken to reach all but this mass


def cluster_errors(
    clusters: Clusters, unit: np.ndarray, mirrored: tuple[bool, ...], degree: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each cluster's width (k,) in units, and its relative L1 error (k,) on cuboids of one unit."""
    widths = np.mean((clusters.widths / unit) ** -2, axis=1) ** -0.5
    errors = _GAUSSIAN_ERROR[degree] * _edge_roughness(clusters, unit, mirrored, degree)
    return widths, errors * (_BENT if len(clusters.shares) > 1 else 1.0)


def beyond_the_samples(
    system: System, points: np.ndarray, clusters: Clusters, tail: float, graded: bool
) -> Region:
    """Ellipsoids about the samples, and about copies pushed out to where a Gaussian has this
    ``tail`` left. The samples alone thin out while far more mass is left."""
    dense = gaussian_radius(system, _SHELL[system.dimension] / np.bincount(clusters.labels))[
        clusters.labels
    ]
    needed = gaussian_radius(system, tail) - _MARGIN
    distances = np.maximum(clusters.distances, 1e-9)
    moved = np.minimum(distances * needed / dense, needed + _MARGIN / 3)
    centres, outer = clusters.centres[clusters.labels], moved > distances
    pushed = centres + (moved / distances)[:, None] * (stretch(points, graded) - centres)
    pushed = np.clip(unstretch(pushed, graded), system.lower, system.upper)
    radii = _MARGIN * clusters.widths[clusters.labels]
    return ellipsoids(
        np.vstack([points, pushed[outer]]), np.vstack([radii, radii[outer]]), graded=graded
    )


def gaussian_radius(system: System, mass: np.ndarray | float) -> np.ndarray:
    """The radius outside which a standard Gaussian has this mass."""
    radii, beyond = _gaussian_tails(system.dimension)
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
    system: System, clusters: Clusters, unit: np.ndarray, graded: bool, degree: int
) -> tuple[bool, ...]:
    """The mirroring that lays the path diagonal best along the noise and the density's ridge.

    The error is about the ridge's ``_edge_roughness`` times the size of the stiffness entries,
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
