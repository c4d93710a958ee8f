"""What placing a mesh computes by itself, against SciPy."""

import numpy as np
import pytest
import scipy.sparse.csgraph
import scipy.stats

from safem_fenicsx.meshing import Simplices, islands
from safem_fenicsx.meshing._gaussians import gaussian_radius


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_radius_that_leaves_out_a_mass(dimension):
    masses = np.geomspace(1e-20, 0.3, 50)
    found = gaussian_radius(dimension, masses)
    assert found == pytest.approx(scipy.stats.chi.isf(masses, dimension), abs=1e-4)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("dimension", "count"), [(1, 900), (2, 350), (3, 200)])
def test_islands_are_the_connected_components(seed, dimension, count):
    cells = np.random.default_rng(seed).integers(1000, size=(count, dimension + 1))
    links = np.zeros((1000, 1000), dtype=bool)
    links[cells[:, :1], cells] = True
    pieces, expected = scipy.sparse.csgraph.connected_components(links, directed=False)
    found = islands(Simplices(np.zeros((1000, dimension)), cells))
    assert 1 < pieces < 900 and np.array_equal(np.unique(found, return_inverse=True)[1], expected)
