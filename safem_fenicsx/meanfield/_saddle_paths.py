"""Polylines that join the attractors, through the saddles between them where there are any."""

import itertools
from dataclasses import dataclass

import numpy as np

from safem_fenicsx.meanfield._attractors import Attractor, AttractorSearch, fine_stride
from safem_fenicsx.meanfield._flow import follow, jacobian
from safem_fenicsx.meanfield._noise_units import distances, noise_units
from safem_fenicsx.meanfield._walls import slack
from safem_fenicsx.model import System

_ASIDE = 1e-3  # relative step off an unstable state, within which the field is still linear
_BISECTIONS = 24  # towards the border of two basins, to the integrator's own accuracy
_ROUGH_STEPS, _FINE_STEPS = 1000, 6000  # of a descent: to find its length, then to draw it
_COMPARED = 300  # points of a cycle, in a search for its nearest
_LINE_STEP, _MOST_LINE_POINTS = 0.05, 4000  # in ``noise_units``: a tenth of the noise
_ARRIVED = 0.01  # of the way from the start, and of a cycle's size
_ARRIVED_AT_MOST = 0.1  # in ``noise_units``, for the first of those


@dataclass(frozen=True, eq=False)
class SaddlePath:
    """Finely spaced points (k, d) from the well of one attractor to that of another."""

    ends: tuple[Attractor, Attractor]
    points: np.ndarray


def departures(system: System, state: np.ndarray) -> tuple[list[np.ndarray], bool]:
    """Points just off an unstable state, and whether they are the two sides of a saddle."""
    values, vectors = np.linalg.eig(jacobian(system, state))
    growing = vectors[:, values.real > 0]
    points = []
    for direction in np.hstack([growing.real, growing.imag]).T:
        if direction.any():
            step = _ASIDE * direction / np.abs(direction / (state + 1)).max()
            points += [p for p in (state - step, state + step) if slack(system, p).min() > 0]
    return points, growing.shape[1] == 1 and len(points) == 2


def saddle_path(system: System, sides: list[np.ndarray], ends: list[Attractor]) -> SaddlePath:
    """The path between two attractors, from a point on either side of what separates them."""
    first, second = (_descent(system, *pair) for pair in zip(sides, ends, strict=True))
    points = np.vstack([first[::-1], (sides[0] + sides[1]) / 2, second])
    return SaddlePath((ends[0], ends[1]), points)


def bridges(
    search: AttractorSearch, wells: list[Attractor], paths: list[SaddlePath]
) -> list[SaddlePath]:
    """As many paths as it takes, beside the given ones, to join all the wells."""
    group, added = {well: {well} for well in wells}, []

    def merge(a: Attractor, b: Attractor) -> None:
        joined = group[a] | group[b]
        group.update(dict.fromkeys(joined, joined))

    for path in paths:
        merge(*path.ends)
    apart = [(a, b) for a, b in itertools.combinations(wells, 2) if b not in group[a]]
    for a, b in sorted(apart, key=lambda pair: _nearest(*pair)[2]):
        if b not in group[a]:
            added.append(_bridge(search, a, b))
            merge(a, b)
    return added


def _bridge(search: AttractorSearch, a: Attractor, b: Attractor) -> SaddlePath:
    """Join attractors with no saddle between them that Newton's method can find."""
    if not (a.period or b.period):
        # Trajectories from either side of the basins' border run along it to a saddle, as on a
        # wall, and only then part.
        sides = [a.well, b.well]
        for _ in range(_BISECTIONS):
            middle = (sides[0] + sides[1]) / 2
            end = search.settle(middle)[0]
            if end not in (a, b):
                break
            sides[end is b] = middle
        else:
            return saddle_path(search.system, sides, [a, b])
    i, j, _ = _nearest(a, b)
    points = np.vstack([a.points[:i], _line(a.points[i], b.points[j]), b.points[j::-1]])
    return SaddlePath((a, b), points)


def _descent(system: System, start: np.ndarray, end: Attractor) -> np.ndarray:
    """The trajectory from ``start`` until it is close to an attractor, then on to its well."""
    rough = _until(follow(system, start, _ROUGH_STEPS).points, end)[0]
    points = follow(system, start, _FINE_STEPS, stride=fine_stride(rough)).points
    points, nearest = _until(points, end)
    return np.vstack([points, _line(points[-1], end.points[nearest])[1:], end.points[nearest::-1]])


def _until(points: np.ndarray, end: Attractor) -> tuple[np.ndarray, int]:
    """The points up to the first that is close to an attractor, and which of its own is nearest."""
    every = len(end.points) // _COMPARED + 1
    gaps = distances(points, end.points[::every])
    gap, size = gaps.min(axis=1), np.linalg.norm(np.ptp(noise_units(end.points), axis=0))
    close = min(_ARRIVED_AT_MOST, _ARRIVED * gap[0]) + _ARRIVED * size
    last = int(np.argmax(gap <= max(close, gap.min())))
    return points[: last + 1], every * int(np.argmin(gaps[last]))


def _line(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    length = np.linalg.norm(noise_units(a) - noise_units(b))
    return np.linspace(a, b, int(np.clip(length / _LINE_STEP, 2, _MOST_LINE_POINTS)))


def _nearest(a: Attractor, b: Attractor) -> tuple[int, int, float]:
    """Indices of the closest points of two attractors, and their distance."""
    every = max(len(a.points), len(b.points)) // _COMPARED + 1
    gaps = distances(a.points[::every], b.points[::every])
    i, j = np.unravel_index(np.argmin(gaps), gaps.shape)
    return every * int(i), every * int(j), float(gaps[i, j])
