"""The first layout in a tube, where the density is nearly the same Gaussian all the way round."""

import math

import numpy as np

from safem_fenicsx.meshing._gaussians import AIM, TAIL, gaussian_radius, gaussian_size
from safem_fenicsx.meshing._region import Region
from safem_fenicsx.meshing.charts._chart import Charted
from safem_fenicsx.meshing.charts._tube import Tube
from safem_fenicsx.model import System

_STRAYS = 0.01  # of the samples may lie beyond the tube; the error estimate grows it for those
_BLUR = 1.3  # times the linear noise: the runs' own steps can widen a thin tube by so much
_WIDEST = 1.5  # times the linear noise: with wider samples it says too little of them
_DIRECTIONS = 12  # across a tube, in which its rim is tested for folds
_ACROSS = 1.1  # times a round Gaussian's cuboids, as here it lies along their edges
_TAIL = 0.4 * TAIL  # of the tolerance; the rim drains, which costs more than its tail
_FEWEST_SEGMENTS = 8


def holds(system: System, tube: Tube, points: np.ndarray, tol: float) -> bool:
    """Whether the samples (n, d) lie in the tube, and its rim does not fold."""
    if not (np.isfinite(tube.along).all() and (np.diff(tube.along) > 0).all()):
        return False
    widths, dimension = _widths(tube, points), system.dimension
    angles = np.linspace(0, 2 * np.pi, _DIRECTIONS if dimension == 3 else 2, endpoint=False)
    ring = np.column_stack([np.cos(angles), np.sin(angles)])[:, : dimension - 1]
    ring *= widths * _radius(dimension, tol)
    along = np.arange(0, tube.period, 0.5)
    rim = np.column_stack([along.repeat(len(ring)), np.tile(ring, (len(along), 1))])
    rim = rim[system.allows(tube.counts(rim))]
    folds = (np.linalg.det(Charted(system, tube).gradients(rim)) <= 0).any()
    return bool(widths.max() < _WIDEST and not folds)


def tube_cuboids(system: System, tube: Tube, points: np.ndarray, degree: int, tol: float) -> float:
    """About how many cuboids it has."""
    cover, spacing = tube_cover(system, tube, points, degree, tol)
    return float(tube.period / spacing[0] * np.prod(2 * cover.radii[0, 1:] / spacing[1:]))


def tube_cover(
    system: System, tube: Tube, points: np.ndarray, degree: int, tol: float
) -> tuple[Region, np.ndarray]:
    """The cover for some samples (n, d), and the size (d,) of the roots."""
    dimension = system.dimension
    radius, size = _radius(dimension, tol), gaussian_size(dimension, degree, AIM[dimension] * tol)
    across = 2 * radius / math.ceil(2 * radius / (_ACROSS * size) - 0.2)  # whole cuboids to the rim
    widths, start = _widths(tube, points), np.zeros((1, dimension))
    end = tube.period * np.eye(dimension)[:1]
    cover = Region(start, end, np.append(across, 0.99 * radius * widths)[None], np.ones(1))
    segments = max(math.ceil(tube.period / size), _FEWEST_SEGMENTS)
    return cover, np.append(tube.period / segments, across * widths)


def _radius(dimension: int, tol: float) -> float:
    return float(gaussian_radius(dimension - 1, _TAIL * tol))


def _widths(tube: Tube, points: np.ndarray) -> np.ndarray:
    """(d - 1,) the samples' standard deviations about the orbit, as their tails show them."""
    across = np.abs(tube.places(points)[:, 1:])
    seen = np.quantile(np.nan_to_num(across, nan=np.inf), 1 - _STRAYS, axis=0)
    widths = seen / gaussian_radius(1, _STRAYS)
    return np.where(widths > _BLUR, widths, 1.0)
