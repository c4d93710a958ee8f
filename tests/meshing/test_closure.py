"""The tree and its closure, on random trees."""

import itertools
import math

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from safem_fenicsx import MeshTooLargeError
from safem_fenicsx.meshing._closure import count_simplices, triangulate
from safem_fenicsx.meshing._grid import Grid, fit_grid
from safem_fenicsx.meshing._octree import grow_tree
from safem_fenicsx.meshing._region import ellipsoids
from safem_fenicsx.meshing._search import locator
from safem_fenicsx.meshing._simplices import clip

COMM = MPI.COMM_WORLD
seeds = st.integers(0, 2**32)
dimensions = pytest.mark.parametrize("dimension", [1, 2, 3])


def random_tree(dimension, seed, cubes=False, trimmed=False):
    rng = np.random.default_rng(seed)
    roots = rng.integers(1, 4, dimension)
    lower = rng.uniform(0, 50, dimension)
    upper = lower + (roots if cubes else rng.uniform(1, 1000, dimension))
    grid = Grid(lower, upper, roots, graded=not cubes and bool(rng.integers(2)))
    count = rng.integers(1, 6)
    sizes = 0.5 ** rng.integers(0, 11, count)
    radii = sizes[:, None] * (upper - lower) / roots * rng.uniform(0.01, 1, (count, dimension))
    demands = ellipsoids(rng.uniform(lower, upper, (count, dimension)), radii, sizes)
    cover = ellipsoids(demands.lower, 0.2 * (upper - lower)) if trimmed else None
    tree = grow_tree(grid, demands, cover=cover, reach=0 if dimension == 3 else rng.integers(2))
    return tree, tuple(bool(flip) for flip in rng.integers(2, size=dimension))


def facets_and_counts(mesh):
    corners = itertools.combinations(range(mesh.dimension + 1), mesh.dimension)
    facets = np.sort(np.vstack([mesh.cells[:, list(which)] for which in corners]), axis=1)
    keys = facets @ len(mesh.vertices) ** np.arange(mesh.dimension)
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    return mesh.vertices[facets[first]], counts


def on_box(points, grid):
    return ((points == grid.lower).all(axis=1) | (points == grid.upper).all(axis=1)).any(axis=1)


@dimensions
@given(seeds)
def test_the_mesh_is_conforming_and_fills_the_box(dimension, seed):
    tree, mirrored = random_tree(dimension, seed)
    mesh, cuboids = triangulate(tree, mirrored, COMM)
    facets, counts = facets_and_counts(mesh)
    assert np.array_equal(counts, np.where(on_box(facets, tree.grid), 1, 2))
    assert mesh.volumes.min() > 0
    assert mesh.volumes.sum() == pytest.approx(np.prod(tree.grid.upper - tree.grid.lower), 1e-10)
    lower, upper = tree.corners()
    assert np.bincount(cuboids, mesh.volumes) == pytest.approx((upper - lower).prod(axis=1), 1e-7)
    assert count_simplices(tree, mirrored) == len(mesh.cells)


@pytest.mark.serial
@dimensions
@given(seeds)
def test_shape_quality_does_not_depend_on_the_depth(dimension, seed):
    mesh, _ = triangulate(*random_tree(dimension, seed, cubes=True), COMM)
    corners = mesh.vertices[mesh.cells]
    diameters = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=-1).max(axis=(1, 2))
    # The worst shapes on the unit cuboid's 3^d lattice: half a square, and the cone from the centre
    # over half a face, of volume 1/12 and diameter √2.
    worst = {1: 1.0, 2: 0.25, 3: (1 / 12) / math.sqrt(2) ** 3}[dimension]
    assert (mesh.volumes / diameters**dimension).min() > worst * (1 - 1e-6)


@pytest.mark.serial
@dimensions
@given(seeds)
def test_touching_cuboids_differ_by_one_level_at_most(dimension, seed):
    tree, _ = random_tree(dimension, seed)
    lower = tree.indices * tree.sizes[:, None]
    upper = lower + tree.sizes[:, None]
    some = np.random.default_rng(seed).integers(len(tree), size=100)
    touching = ((lower[some, None] <= upper) & (upper[some, None] >= lower)).all(axis=-1)
    assert np.abs(tree.levels[some, None] - tree.levels)[touching].max() <= 1


@dimensions
@given(seeds)
def test_a_mesh_without_far_cells_has_no_cracks(dimension, seed):
    tree, mirrored = random_tree(dimension, seed, trimmed=True)
    mesh, _ = triangulate(tree, mirrored, COMM)
    facets, counts = facets_and_counts(mesh)
    assert counts.max() <= 2
    outer = facets[counts == 1]
    lower, upper = tree.corners()
    step = 1e-3 * (upper - lower).min(axis=0) * (np.ptp(outer, axis=1) == 0)
    find = locator(mesh)
    sides = [find(outer.mean(axis=1) + sign * step)[0] >= 0 for sign in (-1, 1)]
    assert (sides[0] != sides[1]).all()


@dimensions
def test_the_mesh_is_the_same_on_any_number_of_ranks(dimension):
    tree, mirrored = random_tree(dimension, 3)
    together, alone = (triangulate(tree, mirrored, comm)[0] for comm in (COMM, MPI.COMM_SELF))
    assert np.array_equal(together.cells, alone.cells)
    assert np.array_equal(together.vertices, alone.vertices)


@pytest.mark.parametrize("mirrored", [(False, False, False), (False, True, False)])
def test_a_plain_cuboid_is_six_tetrahedra_around_its_diagonal(mirrored):
    grid = Grid(np.zeros(3), np.ones(3), np.ones(3, dtype=int), graded=False)
    tree = grow_tree(grid, ellipsoids(np.full((1, 3), 0.5), np.ones(3)))
    mesh, _ = triangulate(tree, mirrored, COMM)
    assert mesh.volumes == pytest.approx([1 / 6] * 6)
    for end in (np.array(mirrored), 1 - np.array(mirrored)):
        assert (mesh.vertices[mesh.cells] == end).all(axis=-1).any(axis=1).all()


@pytest.mark.serial
@dimensions
@given(seeds)
def test_clipping_keeps_exactly_a_corner_simplex(dimension, seed):
    tree, mirrored = random_tree(dimension, seed)
    grid = tree.grid
    legs = (grid.upper - grid.lower) * np.random.default_rng(seed).choice([1, 0.5, 0.83], dimension)

    def level(points):
        return 1 - ((points - grid.lower) / legs).sum(axis=-1)

    mesh, _ = clip(triangulate(tree, mirrored, COMM)[0], level)
    assert mesh.volumes.min() > 0
    assert mesh.volumes.sum() == pytest.approx(legs.prod() / math.factorial(dimension), rel=1e-6)
    facets, counts = facets_and_counts(mesh)
    outer = on_box(facets, grid) | (np.abs(level(facets)) < 1e-7).all(axis=1)
    assert np.array_equal(counts, np.where(outer, 1, 2))


@pytest.mark.serial
@given(seeds)
def test_the_region_agrees_with_testing_every_ellipsoid(seed):
    rng = np.random.default_rng(seed)
    centres, radii = rng.uniform(0, 10, (57, 3)), rng.uniform(0.1, 1, (57, 3))
    lower = rng.uniform(0, 10, (200, 3))
    upper = lower + rng.uniform(0, 1, (200, 3))
    nearest = np.clip(centres, lower[:, None], upper[:, None])
    expected = (np.square((nearest - centres) / radii).sum(axis=-1) < 1).any(axis=1)
    assert np.array_equal(ellipsoids(centres, radii).meets(lower, upper), expected)


def test_the_papers_rule_is_read_jointly():
    grid = Grid(np.zeros(2), np.full(2, 64.0), np.ones(2, dtype=int), graded=False)
    region = ellipsoids(np.array([[4.5, 4.5], [59.5, 59.5]]), np.full(2, 0.1), 0.5**6)
    tree = grow_tree(grid, region, reach=1)
    # Each point splits the 3 x 3 cuboids of level 5 about it, and nothing near (4.5, 59.5).
    assert np.count_nonzero(tree.levels == 6) == 2 * 9 * 4


def test_the_cap_stops_refinement_and_the_memory_limit_refuses():
    grid = Grid(np.zeros(3), np.ones(3), np.ones(3, dtype=int), graded=False)
    everywhere = ellipsoids(np.full((1, 3), 0.5), np.ones(3), 0.5**12)
    assert len(grow_tree(grid, everywhere, max_cuboids=4000)) == 512
    with pytest.raises(MeshTooLargeError, match="Lower H"):
        grow_tree(grid, everywhere, refuse_above=4000)


@pytest.mark.serial
@given(seeds, st.booleans())
def test_a_fitted_grid_covers_its_span_within_its_limits(seed, graded):
    rng = np.random.default_rng(seed)
    floor, first, last, ceiling = np.sort(rng.uniform(0, 100, (4, 3)), axis=0)
    ceiling[0], spacing = np.inf, rng.uniform(0.1, 20, 3)
    grid = fit_grid((first, last), (floor, ceiling), spacing, (first + last) / 2, graded)
    assert (np.diff([floor, grid.lower, first, last, grid.upper, ceiling], axis=0) >= 0).all()
    assert (grid.spacing <= spacing * (1 + 1e-9)).all()
