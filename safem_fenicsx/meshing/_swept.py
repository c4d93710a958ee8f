"""The first layout of a density that changes: all that a series of clouds of runs sweeps over."""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from safem_fenicsx._settings import Settings
from safem_fenicsx.meshing._choice import ON_AXES, Choice
from safem_fenicsx.meshing._clusters import Clusters, find_clusters
from safem_fenicsx.meshing._gaussians import AIM, WIDEST, beyond_the_samples, cluster_errors
from safem_fenicsx.meshing._grid import stretch, unstretch
from safem_fenicsx.meshing._layout import Layout
from safem_fenicsx.meshing._placement import SPOT, place
from safem_fenicsx.meshing._region import Region, ellipsoids
from safem_fenicsx.meshing._sizing import cheapest
from safem_fenicsx.meshing.charts._chart import SPECIES, Charted
from safem_fenicsx.model import System, starting_at

_ALIKE, _SLACK = 1.25, 1.1  # the runs cannot tell sizes apart within the first factor
_RIPPLES = 1.6  # cuboids about a point, over which its projection rings


@dataclass(frozen=True, eq=False)
class Footprint:
    """What the density at one time asks of a mesh.

    Attributes:
        system: The network, with its clock at 0 then.
        settings: As ``with_defaults`` returns them.
        tol: The L1 error to aim at.
        points: (n, d) the runs, in counts.
        clusters: Theirs, whose widths are to be resolved.
        cover: The region that the density fills.
        choice: The chart in whose places the clusters and the cover lie.
    """

    system: System
    settings: Settings
    tol: float
    points: np.ndarray
    clusters: Clusters
    cover: Region
    choice: Choice = ON_AXES

    @functools.cached_property
    def layout(self) -> Layout:
        """The one that a stationary density with these samples would get."""
        return _as_stationary([self])

    def narrowed(self, factor: float) -> "Footprint":
        """The same, but asking for cells that are smaller by this factor."""
        widths, precisions = factor * self.clusters.widths, self.clusters.precisions / factor**2
        clusters = dataclasses.replace(self.clusters, widths=widths, precisions=precisions)
        return dataclasses.replace(self, clusters=clusters)


def footprint_of(
    system: System,
    time: float,
    points: np.ndarray,
    settings: Settings,
    *,
    tol: float,
    tail: float,
    narrowest: float,
    choice: Choice = ON_AXES,
) -> Footprint:
    """That of runs (n, d), leaving out a probability of ``tail``.

    No standard deviation under ``narrowest`` molecules is resolved.
    """
    graded, seen = (
        settings.grading == "sqrt" and choice.chart == SPECIES,
        Charted(system, choice.chart),
    )
    places = choice.chart.places(points)
    stretched, step = (
        stretch(places, graded),
        narrowest * np.linalg.norm(seen.gradients(places), axis=2),
    )
    resolution = (stretch(places + step, graded) - stretched) * 12**0.5  # of a uniform cloud
    clusters = find_clusters(stretched, resolution)
    cover = beyond_the_samples(seen, places, clusters, tail, graded)
    return Footprint(starting_at(system, time), settings, tol, points, clusters, cover, choice)


def swept_cuboids(base: Layout, footprints: Sequence[Footprint], also: Sequence[Region]) -> int:
    """About how many cuboids ``swept_layout`` would have, on the walls and axes of ``base``."""
    layout, largest = _sizes(base, footprints, also)
    root = largest.min() * 2 ** np.floor(np.log2(largest.max() / largest.min()))
    sizes = 0.5 ** np.maximum(np.ceil(np.log2(root / largest) - 1e-6), 0)
    demands = _demands(layout, footprints, sizes)
    return len(layout.replace(spacing=layout.spacing * root, demands=demands).tree())


def swept_layout(footprints: Sequence[Footprint], also: Sequence[Region]) -> Layout:
    """The cheapest that resolves each cluster of each footprint, and covers some regions too.

    If the settings fix the levels, it has those.
    """
    settings = footprints[0].settings
    if settings.H is not None:
        return _as_stationary(footprints)
    layout, largest = _sizes(footprints[-1].layout, footprints, also)
    return cheapest(
        layout,
        sizes=largest,
        errors=np.full(len(largest), 1e-9 / len(largest)),  # none: ``largest`` alone decides
        cuboids=np.ones(len(largest)),
        largest=largest,
        order=(settings.degree or 4) + 1,
        budget=1.0,
        demands=lambda sizes, _: _demands(layout, footprints, sizes),
    )


def split_at(layout: Layout, point: np.ndarray) -> Layout:
    """The layout with one more split at a point start, where most of the first error is made."""
    tree, graded, point = layout.tree(), layout.graded, layout.chart.places(point[None])[0]
    lower, upper = tree.corners()
    size = tree.sizes[((lower <= point) & (point <= upper)).all(axis=1)].min(initial=1.0)
    corner = stretch(point, graded) + size * layout.spacing / 2
    split = ellipsoids(point[None], SPOT * size * layout.spacing, size / 2, graded)
    ripples = ellipsoids(point[None], _RIPPLES * size * layout.spacing, graded=graded)
    return layout.replace(
        origin=unstretch(corner, graded),
        cover=layout.cover | ripples,
        demands=layout.demands | split,
    )


def _as_stationary(footprints: Sequence[Footprint]) -> Layout:
    points, last = np.vstack([each.points for each in footprints]), footprints[-1]
    extremes = points.min(axis=0), points.max(axis=0)
    return place(last.system, points, extremes, (), last.settings, last.tol, choice=last.choice)


def _sizes(
    base: Layout, footprints: Sequence[Footprint], also: Sequence[Region]
) -> tuple[Layout, np.ndarray]:
    """A layout of the whole cover, and the largest size that each cluster allows, in its roots.

    The density is whole at every time, so each footprint may use all of the tolerance.
    """
    clusters, degree = [each.clusters for each in footprints], footprints[0].settings.degree or 4
    unit = np.exp(np.mean([part.shares @ np.log(part.widths) for part in clusters], axis=0))
    budget, allowed = AIM[len(unit)] * footprints[0].tol, []
    for part in clusters:
        widths, errors = cluster_errors(part, unit, base.mirrored, degree)
        allowed.append(np.minimum((budget / errors) ** (1 / (degree + 1)), WIDEST[degree] * widths))
    largest = np.concatenate(allowed)
    largest = np.where(largest > largest.max() / _ALIKE, largest.max() / _SLACK, _SLACK * largest)
    cover = functools.reduce(operator.or_, [*also, *(each.cover for each in footprints)])
    return base.replace(cover=cover, spacing=unit), largest


def _demands(layout: Layout, footprints: Sequence[Footprint], sizes: np.ndarray) -> Region:
    """The region that asks, at each run, for the size of its cluster."""
    firsts = np.cumsum([0, *(len(each.clusters.shares) for each in footprints[:-1])])
    labels = [each.clusters.labels + first for each, first in zip(footprints, firsts, strict=True)]
    points, wanted = np.vstack([each.points for each in footprints]), sizes[np.concatenate(labels)]
    fine = wanted < 1 - 1e-3
    return layout.around(points[fine], SPOT * layout.spacing, wanted[fine])
