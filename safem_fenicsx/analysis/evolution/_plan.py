"""One mesh for a stretch of time: how long the stretch is, and what the mesh must cover."""

import dataclasses
import functools
import operator
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from safem_fenicsx._settings import Settings
from safem_fenicsx.analysis.evolution._pilot_runs import Snapshot, change
from safem_fenicsx.meshing import (
    AIM,
    GAUSSIAN_ERROR,
    WIDEST,
    Clusters,
    Layout,
    Region,
    beyond_the_samples,
    cheapest,
    edge_roughness,
    ellipsoids,
    find_clusters,
    place,
    stretch,
    unstretch,
)
from safem_fenicsx.model import System, starting_at

# A mesh may always have this many cuboids, as a new one would cost more than a smaller one saves.
_CHEAP = {1: 100, 2: 500, 3: 500}
_SWEPT = 2.5  # and this many times those that one moment needs
_MOST_SNAPSHOTS = 240
_MOST_OUTPUTS = 128  # their fields are in memory together, for each degree
_FEWEST_SURVIVORS = 1e-3
_WIDENING = 2.5  # the log of the factor by which the width may change in one window
_LINGER = 30.0  # how many times its travelling time a window may last
_FREE_TRAVEL = 12.0  # standard deviations that a point start may move before it is resolved
# The least standard deviations, in molecules, that a first mesh resolves: on the way, and at the
# first wanted time.
_ON_THE_WAY, _NARROWEST = 0.8, 0.05


@dataclass(frozen=True, eq=False)
class Window:
    """A stretch of time with one mesh.

    Attributes:
        since: Its start.
        checks: Increasing times at which the density is looked at: the wanted ones, enough others
            to see its whole way, and last the window's end.
        step: A first guess at the length of a time step.
        layout: The first mesh.
        points: (n, d) places that the density visits.
        passing: Whether the density moves on, so that what runs into a wall is better let out.
    """

    since: float
    checks: np.ndarray
    step: float
    layout: Layout
    points: np.ndarray
    passing: bool


@dataclass(frozen=True, eq=False)
class _Shape:
    """A snapshot's clusters, and the region that its density fills."""

    shot: Snapshot
    clusters: Clusters
    cover: Region


def plan_window(
    system: System,
    first: Snapshot,
    batches: Iterator[list[Snapshot]],
    wanted: np.ndarray,
    settings: Settings,
    tol: float,
    tail: float,
    held: Region | None,
) -> Window:
    """Follow the runs for as long as one small mesh can hold their way.

    Args:
        system: The network.
        first: The runs at the start.
        batches: The snapshots that follow. One is at the first wanted time.
        wanted: The times still to come, in order.
        settings: As ``with_defaults`` returns them.
        tol: The L1 error to aim at.
        tail: The probability that may lie beyond the mesh.
        held: What the density fills at the start; None if it is a point.
    """
    graded = settings.grading == "sqrt"

    def shape_of(shot: Snapshot) -> _Shape:
        least = _NARROWEST if shot.time == wanted[0] else _ON_THE_WAY
        stretched = stretch(shot.points, graded)
        floor = (stretch(shot.points + least, graded) - stretched) * 12**0.5
        clusters = find_clusters(stretched, floor)
        cover = beyond_the_samples(system, shot.points, clusters, 10 * tail, graded)
        if held is None and shot.time == wanted[0]:  # the mesh's error at the point still shows
            clusters = dataclasses.replace(
                clusters, widths=0.88 * clusters.widths, precisions=clusters.precisions / 0.88**2
            )
        return _Shape(shot, clusters, cover)

    def is_resolved(shot: Snapshot) -> bool:
        # A mesh keeps the moments of a point, and diffusion soon forgets the rest. So a point
        # need not be resolved until it is wanted, has moved some way, or is being absorbed.
        return (
            held is not None
            or shot.time >= wanted[0]
            or shot.travel > _FREE_TRAVEL
            or shot.survival < 0.99
        )

    early: list[Region] = [held] if held is not None else []
    shapes, base, seen = [shape_of(first)] if held is not None else [], None, [first]

    def layout_of(chosen: list[_Shape], *, best: bool = False) -> Layout:
        assert base is not None
        cover = functools.reduce(operator.or_, early + [shape.cover for shape in chosen])
        return _sized(base.replace(cover=cover), chosen, settings.degree or 4, tol, best)

    for batch in batches:
        known = len(shapes)
        for shot in batch:
            if shot is batch[-1] or shot.time == wanted[0] or _differs(seen[-1], shot):
                seen.append(shot)
                shape = shape_of(shot)
                if is_resolved(shot):
                    shapes.append(shape)
                else:
                    early.append(shape.cover)
        if settings.H is not None or not shapes:
            continue
        base = base or _placed(system, shapes[-1:], settings, tol)
        alone = _sized(base.replace(cover=shapes[-1].cover), shapes[-1:], settings.degree or 4, tol)
        most = max(_CHEAP[system.dimension], _SWEPT * len(alone.tree()))
        if len(layout_of(shapes).tree()) > most:
            fits, fails = max(known, 1 if held is None else 2), len(shapes)
            while fails - fits > 1:
                middle = (fits + fails) // 2
                small = len(layout_of(shapes[:middle]).tree()) <= most
                fits, fails = (middle, fails) if small else (fits, middle)
            shapes = shapes[:fits]
            break
        # Ripples in cells far beyond an early, narrow density would spoil its moments.
        if change(shapes[0].shot.points, shapes[-1].shot.points)[1] > _WIDENING:
            break
        crowded = np.count_nonzero(wanted <= seen[-1].time) > _MOST_OUTPUTS
        if crowded or len(shapes) > _MOST_SNAPSHOTS or seen[-1].survival < _FEWEST_SURVIVORS:
            break

    shapes = shapes or [shape_of(seen[-1])]
    times = np.array([shape.shot.time for shape in shapes])
    # Open walls suit a density on the move. One at rest would drain through them.
    moving = times[times <= _open_until([shot for shot in seen if shot.time <= times[-1]])]
    passing = settings.H is None and bool((moving > first.time).any())
    times = moving if passing else times
    passing &= held is not None  # so would the ripples of a point, and take mass with them
    reached = wanted[wanted <= times[-1]][: _MOST_OUTPUTS if settings.H is None else None]
    # Ending on a wanted time saves a check.
    on_time = len(reached) and (
        len(reached) == _MOST_OUTPUTS or reached[-1] >= times[(len(times) - 1) // 2]
    )
    until = reached[-1] if on_time else times[-1]
    shapes = shapes[: np.searchsorted(times, until) + 1]
    base = _placed(system, shapes if settings.H is not None else shapes[-1:], settings, tol)
    layout = base if settings.H is not None else layout_of(shapes, best=True)

    if held is None and settings.H is None:
        layout = _about_point(layout, first.points[0])
    checks = np.union1d(times[(times > first.time) & (times < until)], np.append(reached, until))
    checks = checks[checks <= until]
    near = [shape.shot.time for shape in shapes if shape.shot.travel < 12] or [checks[0]]
    step = min(max(near[-1], checks[0]), until) - first.time
    points = np.vstack(
        [first.points[:8], *(s.shot.points[:8] for s in shapes[:: 1 + len(shapes) // 6])]
    )
    return Window(
        first.time,
        checks,
        min(step, 30 * (checks[0] - first.time)),
        layout,
        points,
        passing,
    )


def _about_point(layout: Layout, point: np.ndarray) -> Layout:
    """The layout with one more split at a point start, where most of the first error is made."""
    tree = layout.tree()
    lower, upper = tree.corners()
    size = tree.sizes[((lower <= point) & (point <= upper)).all(axis=1)].min(initial=1.0)
    corner = stretch(point, layout.graded) + size * layout.spacing / 2
    split = ellipsoids(point[None], 0.01 * size * layout.spacing, size / 2, layout.graded)
    ripples = ellipsoids(point[None], 1.6 * size * layout.spacing, graded=layout.graded)
    return layout.replace(
        origin=unstretch(corner, layout.graded),
        cover=layout.cover | ripples,
        demands=layout.demands | split,
    )


def _open_until(shots: list[Snapshot]) -> float:
    """The time until which the runs can be said to be on the move."""
    away = [k for k, shot in enumerate(shots) if change(shot.points, shots[-1].points)[0] > 2]
    return shots[0].time + (_LINGER * (shots[away[-1] + 1].time - shots[0].time) if away else 0.0)


def _differs(before: Snapshot, after: Snapshot) -> bool:
    """Whether the density has changed enough to be worth another look."""
    moved = after.travel - before.travel + 2 * (after.spread - before.spread)
    return moved > 1 or before.survival - after.survival > 0.02 * before.survival


def _placed(system: System, shapes: list[_Shape], settings: Settings, tol: float) -> Layout:
    """The layout that a stationary density with these samples would get."""
    points = np.vstack([shape.shot.points for shape in shapes])
    extremes = points.min(axis=0), points.max(axis=0)
    system = starting_at(system, shapes[-1].shot.time)
    return place(system, points, extremes, (), settings, tol)


def _sized(
    layout: Layout, shapes: list[_Shape], degree: int, tol: float, best: bool = False
) -> Layout:
    """The layout that resolves each cluster of each shape. ``best`` tries several root sizes."""
    clusters = [shape.clusters for shape in shapes]
    unit = np.exp(np.mean([part.shares @ np.log(part.widths) for part in clusters], axis=0))
    budget = AIM[len(unit)] * tol

    def allowed(part: Clusters) -> np.ndarray:
        widths = np.mean((part.widths / unit) ** -2, axis=1) ** -0.5
        error = GAUSSIAN_ERROR[degree] * edge_roughness(part, unit, layout.mirrored, degree)
        error *= 2.5 if len(part.shares) > 1 else 1.0  # as for a stationary density
        return np.minimum((budget / error) ** (1 / (degree + 1)), WIDEST[degree] * widths)

    parts = [allowed(part) for part in clusters]
    offsets = np.cumsum([0] + [len(part) for part in parts])
    labels = np.concatenate([c.labels + at for c, at in zip(clusters, offsets, strict=False)])
    points, largest = np.vstack([shape.shot.points for shape in shapes]), np.concatenate(parts)
    # Sizes within a quarter of each other are as good as the runs can tell.
    largest = np.where(largest > largest.max() / 1.25, largest.max() / 1.1, 1.1 * largest)

    def demands(sizes: np.ndarray, root: float) -> Region:
        fine = sizes[labels] < 0.999
        return ellipsoids(points[fine], 0.01 * unit, sizes[labels][fine], layout.graded)

    layout = layout.replace(spacing=unit)
    if best:
        negligible = np.full(len(largest), 1e-9 / len(largest))
        return cheapest(
            layout,
            sizes=largest,
            errors=negligible,
            cuboids=np.ones(len(largest)),
            largest=largest,
            order=degree + 1,
            budget=1.0,
            demands=demands,
        )
    root = largest.min() * 2 ** np.floor(np.log2(largest.max() / largest.min()))
    sizes = 0.5 ** np.maximum(np.ceil(np.log2(root / largest) - 1e-6), 0)
    return layout.replace(spacing=unit * root, demands=demands(sizes, root))
