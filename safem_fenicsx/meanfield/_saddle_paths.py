"""Polylines that join the attractors, through the saddles between them where there are any."""

import itertools

import numpy as np

from safem_fenicsx.meanfield._attractors import Attractor, Search, fine_stride
from safem_fenicsx.meanfield._flow import follow, jacobian
from safem_fenicsx.meanfield._noise_units import noise_units
from safem_fenicsx.meanfield._seeds import slack

Link = tuple[Attractor, Attractor, np.ndarray]


def departures(search: Search, state: np.ndarray) -> tuple[list[np.ndarray], bool]:
    """Points just off an unstable state, and whether they are the two sides of a saddle."""
    values, vectors = np.linalg.eig(jacobian(search.system, state))
    growing = vectors[:, values.real > 0]
    points = []
    for direction in np.hstack([growing.real, growing.imag]).T:
        if direction.any():
            step = 1e-3 * direction / np.abs(direction / (state + 1)).max()
            points += [p for p in (state - step, state + step) if slack(search.system, p).min() > 0]
    return points, growing.shape[1] == 1 and len(points) == 2


def through(search: Search, sides: list[np.ndarray], ends: list[Attractor]) -> Link:
    """The link between two attractors, from a point on either side of what separates them."""
    first, second = (_descent(search, *pair) for pair in zip(sides, ends, strict=True))
    return ends[0], ends[1], np.vstack([first[::-1], (sides[0] + sides[1]) / 2, second])


def connected(search: Search, wells: list[Attractor], links: list[Link]) -> list[Link]:
    """The links among ``wells``, with as many more as it takes to join them all."""
    links = [link for link in links if link[0] in wells and link[1] in wells]
    group = {well: {well} for well in wells}

    def merge(a: Attractor, b: Attractor) -> None:
        joined = group[a] | group[b]
        group.update(dict.fromkeys(joined, joined))

    for a, b, _ in links:
        merge(a, b)
    for a, b in sorted(itertools.combinations(wells, 2), key=lambda pair: _nearest(*pair)[2]):
        if b not in group[a]:
            links.append(_bridge(search, a, b))
            merge(a, b)
    return links


def _bridge(search: Search, a: Attractor, b: Attractor) -> Link:
    """Join attractors with no saddle between them that Newton's method can find."""
    i, j, _ = _nearest(a, b)
    if not (a.period or b.period):
        # Trajectories from either side of the basins' border run along it to a saddle, as on a
        # wall, and only then part.
        sides = [a.well, b.well]
        for _ in range(24):
            middle = (sides[0] + sides[1]) / 2
            end = search.settle(middle)[0]
            if end not in (a, b):
                break
            sides[end is b] = middle
        else:
            return through(search, sides, [a, b])
    return a, b, np.vstack([a.points[:i], _line(a.points[i], b.points[j]), b.points[j::-1]])


def _descent(search: Search, start: np.ndarray, end: Attractor) -> np.ndarray:
    """The trajectory from ``start`` until it is close to an attractor, then on to its well."""
    rough = _until(follow(search.system, start, 1000).points, end)[0]
    points = follow(search.system, start, 6000, stride=fine_stride(rough)).points
    points, nearest = _until(points, end)
    return np.vstack([points, _line(points[-1], end.points[nearest])[1:], end.points[nearest::-1]])


def _until(points: np.ndarray, end: Attractor) -> tuple[np.ndarray, int]:
    """The points up to the first that is close to an attractor, and which of its own is nearest."""
    every = len(end.points) // 300 + 1
    targets = noise_units(end.points[::every])
    distances = np.linalg.norm(noise_units(points)[:, None] - targets, axis=2)
    gap = distances.min(axis=1)
    close = min(0.1, 0.01 * gap[0]) + 0.01 * np.linalg.norm(np.ptp(targets, axis=0))
    last = int(np.argmax(gap <= max(close, gap.min())))
    return points[: last + 1], every * int(np.argmin(distances[last]))


def _line(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    length = np.linalg.norm(noise_units(a) - noise_units(b))
    return np.linspace(a, b, int(np.clip(20 * length, 2, 4000)))


def _nearest(a: Attractor, b: Attractor) -> tuple[int, int, float]:
    """Indices of the closest points of two attractors, and their distance."""
    every = max(len(a.points), len(b.points)) // 300 + 1
    gaps = noise_units(a.points[::every])[:, None] - noise_units(b.points[::every])
    distances = np.linalg.norm(gaps, axis=2)
    i, j = np.unravel_index(np.argmin(distances), distances.shape)
    return every * int(i), every * int(j), float(distances[i, j])
