"""Which chart a tree is to live in: that whose mesh is predicted to have the fewest cells."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from safem_fenicsx._arrays import thinned
from safem_fenicsx._settings import Settings
from safem_fenicsx.meanfield import Attractor, noisy_cycle
from safem_fenicsx.meshing._clusters import Clusters, find_clusters
from safem_fenicsx.meshing._dimension import MOST_AXES
from safem_fenicsx.meshing._gaussians import edge_roughness, mirrorings, predicted_cuboids
from safem_fenicsx.meshing._tube_layout import holds, tube_cuboids
from safem_fenicsx.meshing.charts._chart import SPECIES, Chart, Charted
from safem_fenicsx.meshing.charts._fast_reactions import Totals, slow_totals
from safem_fenicsx.meshing.charts._oblique import Oblique
from safem_fenicsx.meshing.charts._tube import Tube, tube_round
from safem_fenicsx.model import System

_SAMPLES = 8000  # that are enough to choose by
_WORTH = 1.5  # times fewer cells, for which the species' axes are given up
_ACROSS_THE_FLOW = 3.0  # times the predicted cuboids, which any other mesh of a cycle is refined to
_FEW = 100  # cuboids; so few cost less than leaving the species' axes could save
_CLEAR = 1.5  # of a cluster's standard deviations, by which its samples must miss a slanting wall
_ABUNDANT = 10  # molecules; with fewer, a density on the move needs its wall along an axis
# The settings that speak of the species' axes, and the values with which they leave them open.
_LEFT_OPEN = {
    "axes": (None, "dynamics"),
    "grading": ("sqrt",),
    "diagonal": ("oriented",),
    "refinement": ("tight",),
    "far_cells": (False,),
    **dict.fromkeys(("H", "box", "beta1", "beta2"), (None,)),
}


@dataclass(frozen=True, eq=False)
class Choice:
    """A chart, and how many of its last axes are the directions of fast reactions."""

    chart: Chart = SPECIES
    fast: int = 0


ON_AXES = Choice()


def charts_for(
    system: System, points: np.ndarray, cycle: Attractor | None, settings: Settings, tol: float
) -> list[Choice]:
    """The best for some samples (n, d), and then those to fall back on if it folds.

    The last never does. ``cycle`` is the only attractor, if that is one. Not collective.
    """
    if not _is_open(system, settings):
        return [ON_AXES]
    points, degree = thinned(points, _SAMPLES), settings.degree or 4
    plain = Oblique.upright(np.eye(system.dimension), np.ones(system.dimension, dtype=bool))
    clusters = _clusters(system, plain, points)
    totals = _totals(system, plain, points, clusters)
    if totals.fast and (not totals.are_species or totals.fast < system.dimension - 1):
        return [Choice(chart, totals.fast) for chart in _along_totals(system, points, totals)]

    def cuboids(edges: np.ndarray) -> float:
        return predicted_cuboids(system, clusters, edges, degree, tol)

    unit = np.exp(clusters.shares @ np.log(clusters.widths))
    boxes = [np.diag(np.where(flips, -unit, unit)) for flips in mirrorings(system.dimension)]
    on_axes = cuboids(
        min(boxes, key=lambda e: clusters.shares @ edge_roughness(clusters, e, degree))
    )
    options = [(on_axes / _WORTH, ON_AXES)]
    if on_axes > _FEW or settings.axes:
        oblique = _leaning(system, points, Oblique.upright(totals.sums, plain.graded))
        options.append((cuboids(totals.sums.T @ oblique.edges), Choice(oblique, totals.fast)))
        if cycle and (tube := _tube(system, points, cycle, tol)):
            cost = tube_cuboids(system, tube, points, degree, tol) / _ACROSS_THE_FLOW
            options.append((cost, Choice(tube)))
    ranked = [choice for _, choice in sorted(options, key=lambda option: option[0])]
    return ranked[: ranked.index(ON_AXES) + 1]


def chart_near(system: System, state: np.ndarray, settings: Settings) -> Choice:
    """That for a density which moves on from about a state (d,): the slow totals, if there are any.

    Its shape is not known yet, and Poisson's lies along the equilibria of fast reactions.
    """
    if system.dimension > MOST_AXES or not _is_open(system, settings):
        return ON_AXES
    state, linear = np.maximum(state, 0.0), np.zeros(system.dimension, dtype=bool)
    rates, covariance = np.nan_to_num(system.propensities(state[None])), np.diag(state + 1)
    totals = slow_totals(system, rates, covariance[None], np.ones(1))
    upright = Oblique.upright(totals.sums, linear)
    if not totals.fast or totals.are_species or (state < _ABUNDANT).any():
        return ON_AXES
    slopes = np.linalg.inv(upright.edges) @ totals.sums
    precision = np.linalg.inv(slopes @ covariance @ slopes.T)
    return Choice(upright.leaning(upright.places(state[None])[0], precision, linear), totals.fast)


def _is_open(system: System, settings: Settings) -> bool:
    return system.dimension > 1 and all(getattr(settings, k) in v for k, v in _LEFT_OPEN.items())


def _along_totals(system: System, points: np.ndarray, totals: Totals) -> Iterator[Oblique]:
    """A chart that is graded where it can be, and one that is linear and so cannot fold."""
    slow = np.arange(system.dimension) < system.dimension - totals.fast
    # A cuboid's centre must lie on the diagonal of its slow face, as it does without grading.
    graded = (totals.sums >= 0).all(axis=1) & ~(slow & (slow.sum() > 1))
    for chosen in (graded, np.zeros_like(graded)):
        yield _leaning(system, points, Oblique.upright(totals.sums, chosen))


def _leaning(system: System, points: np.ndarray, upright: Oblique) -> Oblique:
    clusters, places = _clusters(system, upright, points), upright.places(points)
    species = np.count_nonzero(upright.sums, axis=1) == 1
    lower, upper = upright.limits(system)
    margins = _CLEAR * clusters.widths[clusters.labels]
    level = species & ((places - margins < lower) | (places + margins > upper)).any(axis=0)
    # A thin cluster counts for its cells, and not for the square of its thinness.
    scales = np.linalg.det(clusters.precisions) ** (1 / system.dimension)
    weights = clusters.shares / np.sqrt(scales)
    precision = np.tensordot(weights, clusters.precisions, 1) / weights.sum()
    return upright.leaning(clusters.centres[clusters.shares.argmax()], precision, level)


def _clusters(system: System, chart: Oblique, points: np.ndarray) -> Clusters:
    places = chart.places(points)
    return find_clusters(places, np.linalg.norm(Charted(system, chart).gradients(places), axis=2))


def _totals(system: System, chart: Oblique, points: np.ndarray, clusters: Clusters) -> Totals:
    members = np.eye(len(clusters.shares))[clusters.labels] / np.bincount(clusters.labels)
    rates = members.T @ np.nan_to_num(system.propensities(points), posinf=0.0)
    slopes = Charted(system, chart).gradients(clusters.centres)
    covariances = np.linalg.inv(slopes.transpose(0, 2, 1) @ clusters.precisions @ slopes)
    with contextlib.suppress(np.linalg.LinAlgError):
        return slow_totals(system, rates, covariances, clusters.shares)
    return Totals(np.eye(system.dimension))


def _tube(system: System, points: np.ndarray, cycle: Attractor, tol: float) -> Tube | None:
    with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        if (noisy := noisy_cycle(system, cycle)) and holds(
            system, tube := tube_round(noisy), points, tol
        ):
            return tube
    return None
