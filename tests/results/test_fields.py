"""Piecewise polynomials under affine maps, and their meshes' facets."""

import numpy as np
import pytest
from known_densities import grid_mesh, interpolate

from safem_fenicsx.meshing import boundary_facets, shared_facets


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("sign", [1, -1])
def test_an_affine_image_is_the_density_of_the_mapped_counts(dimension, sign):
    generator, mesh = np.random.default_rng(0), grid_mesh([np.linspace(0, 1, 3)] * dimension)
    field = interpolate(lambda x: 1 + (x @ np.arange(1, dimension + 1)) ** 3, mesh, 3)
    matrix = np.triu(np.full((dimension, dimension), 2.0))
    matrix[0] *= sign
    image, points = field.mapped(matrix, np.ones(dimension)), generator.random((20, dimension))
    assert image(points @ matrix.T + 1) == pytest.approx(field(points) / 2**dimension)
    assert (image.mesh.volumes > 0).all()


def test_each_facet_of_a_cube_is_shared_or_on_its_surface():
    mesh = grid_mesh([np.linspace(0, 1, 4)] * 3)
    centres = (mesh.vertices[mesh.cells].sum(axis=1, keepdims=True) - mesh.vertices[mesh.cells]) / 3
    first, second = (centres.reshape(-1, 3)[side] for side in shared_facets(mesh))
    outer = centres[boundary_facets(mesh)]
    assert first == pytest.approx(second) and len(first) == (4 * 162 - 108) // 2
    assert np.abs(outer - 0.5).max(axis=1) == pytest.approx(np.full(108, 0.5))
