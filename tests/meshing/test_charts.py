"""Trees in other coordinates than the species'."""

import dataclasses

from mpi4py import MPI

import dynamics
import numpy as np
import pytest

from safem_fenicsx import Settings, models
from safem_fenicsx.analysis._first import for_long_run, look_ahead
from safem_fenicsx.discretisation import pose
from safem_fenicsx.meshing import SPECIES, boundary_facets, build
from safem_fenicsx.meshing.charts._fast_reactions import slow_totals
from safem_fenicsx.meshing.charts._oblique import roundest
from safem_fenicsx.model import reduce


def first_elements(network, settings=None):
    problem = pose(network, None, 0, settings, MPI.COMM_SELF)
    return for_long_run(problem, look_ahead(problem))


@pytest.fixture(scope="module")
def tube():
    return first_elements(models.brusselator(1e6))


@pytest.mark.parametrize(
    ("rates", "slow"),
    [
        ({"A <-> B": (1e5, 1e5)}, [[1, 1]]),
        ({"2 A <-> B": (1e3, 1e5)}, [[1, 2]]),
        ({"A + B <-> C": (1e3, 1e5), "-> B": 100}, [[1, 0, 1], [0, 1, 1]]),
        ({"A <-> B": (1e5, 1e5), "B <-> C": (1e5, 1e5)}, [[1, 1, 1]]),
        ({"A <-> B": (2, 2)}, []),
    ],
)
def test_the_totals_are_those_that_the_fast_reactions_conserve(rates, slow):
    system = reduce(dynamics.network({"-> A": 100, "A ->": 1, "B ->": 1} | rates))
    d = system.dimension
    rates, poisson = system.propensities(np.full((1, d), 100.0)), 100 * np.eye(d)[None]
    totals = slow_totals(system, rates, poisson, np.ones(1))
    assert totals.fast == (d - len(slow)) % d
    assert sorted(totals.sums[: len(slow)].tolist()) == sorted(slow)


def test_the_roundest_triangles_are_equilateral():
    first, second = roundest(2).T
    lengths = np.linalg.norm([first, second, first + second], axis=1)
    assert lengths == pytest.approx(lengths[0])


def test_a_tube_s_places_and_counts_are_inverses(tube):
    chart, random = tube.layout.chart, np.random.default_rng(0)
    places = random.uniform([0, -3], [chart.period, 3], (200, 2))
    assert chart.places(chart.counts(places)) == pytest.approx(places, abs=1e-4)


@pytest.mark.parametrize("refined", [False, True])
def test_a_tube_is_a_conforming_ring_across_its_seam(tube, refined):
    layout = tube.layout
    if refined:
        spot = layout.around(layout.chart.counts(np.array([[0.01, 0.1]])), np.full(2, 1e-3), 1 / 8)
        layout = layout.replace(demands=layout.demands | spot)
    meshed = build(layout, MPI.COMM_SELF, tube.attached_to)
    mesh = meshed.simplices
    rim = len(boundary_facets(mesh)[0])
    edges = (3 * len(mesh.cells) + rim) / 2
    assert len(mesh.vertices) - edges + len(mesh.cells) == 0  # Euler's number of an annulus
    assert rim == 2 * meshed.tree.grid.roots[0] and not meshed.folded
    assert meshed.tree.sizes.min() == (1 / 8 if refined else 1)


def test_a_tube_that_folds_gives_way_to_the_next_chart(tube):
    cover = tube.layout.cover
    wide = dataclasses.replace(cover, radii=cover.radii * [1, 100])
    layout = tube.layout.replace(cover=wide, demands=wide, spacing=tube.layout.spacing * [1, 50])
    folded = dataclasses.replace(tube, layout=layout)
    assert folded.mesh.folded
    other = folded.affordable()
    assert not other.layout.chart.period and not other.mesh.folded


def test_a_wall_that_slants_through_the_tree_is_exact():
    elements = first_elements(dynamics.exchange(1e6, size=6))
    vertices = elements.mesh.simplices.vertices
    assert elements.layout.chart != SPECIES
    assert (vertices >= 0).all() and (vertices == 0).any(axis=0).all()


@pytest.mark.parametrize("settings", [Settings.paper(H=3), Settings(axes="species"), Settings(H=3)])
def test_settings_that_speak_of_the_species_axes_keep_them(settings):
    assert first_elements(dynamics.exchange(300), settings).layout.chart == SPECIES
