"""Densities that interpolate known functions on graded meshes, with no solve."""

import functools
import itertools

from mpi4py import MPI

import numpy as np
from scipy.stats import multivariate_normal

from safem_fenicsx.fields._field import Field, lagrange
from safem_fenicsx.meshing._simplices import Simplices
from safem_fenicsx.model import Network, Reaction, reduce
from safem_fenicsx.results import Diagnostics
from safem_fenicsx.results._make_density import make_density

DIAGNOSTICS = Diagnostics(error_estimate=1e-4, tol=1e-3, dofs=1, cells=1, residual=1e-14)


def grid_mesh(lines):
    """The path simplices of the grid with the given counts along each axis."""
    dimension, shape = len(lines), [len(line) for line in lines]
    vertices = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, dimension)
    index = np.arange(len(vertices)).reshape(shape)
    first = index[(slice(-1),) * dimension].ravel()
    strides = np.array(index.strides) // index.itemsize
    paths = [np.cumsum([0, *strides[list(p)]]) for p in itertools.permutations(range(dimension))]
    cells = (first[:, None, None] + np.array(paths)).reshape(-1, dimension + 1)
    flipped = Simplices(vertices, cells).volumes < 0
    cells[flipped, :2] = cells[flipped, 1::-1]
    return Simplices(vertices, cells)


def interpolate(function, mesh, degree):
    points = mesh.points(lagrange(mesh.dimension, degree).points)
    values = function(points.reshape(-1, mesh.dimension)).reshape(points.shape[:2])
    return Field(mesh, degree, values).normalised()


def normal_field(law, cells, degree=4, reach=6.5):
    """A SciPy normal law on a graded mesh that covers only an ellipsoid."""
    even = np.linspace(-1, 1, cells + 1)
    graded = reach * (0.7 * even + 0.3 * even**3)
    mesh = grid_mesh(
        [m + s * graded for m, s in zip(law.mean, np.diag(law.cov) ** 0.5, strict=True)]
    )
    centred = mesh.vertices - law.mean
    radii = np.einsum("vi,ij,vj->v", centred, np.linalg.inv(law.cov), centred) ** 0.5
    return interpolate(law.pdf, mesh.select(radii[mesh.cells].min(axis=1) < reach), degree)


def free_network(names):
    """Species that are made and decay, each by itself."""
    return Network([Reaction(f"<-> {name}", rate=(100, 1)) for name in names])


def density_of(field, network=None, coordinates=None, diagnostics=DIAGNOSTICS, **options):
    coordinates = coordinates or "XYZ"[: field.mesh.dimension]
    network = network or free_network(coordinates)
    system = reduce(network, coordinates=tuple(coordinates))
    options = {"quiet": True, **options}
    return make_density(network, system, field, diagnostics, MPI.COMM_WORLD, **options)


def enzyme_network():
    """Five species in three coordinates, with E + C = 300 and S + C + P + Q = 900."""
    return Network(
        [
            Reaction("S + E <-> C", rate=("k_on", 1)),
            Reaction("C -> E + P", rate=1),
            Reaction("P -> Q", rate=1),
            Reaction("Q -> S", rate=1),
        ],
        parameters={"k_on": 0.002},
        initial={"S": 900, "E": 300},
        name="Enzyme",
    )


ENZYME_LAW = multivariate_normal([120, 100, 110], [[120, 30, 0], [30, 100, -20], [0, -20, 90]])
# The rows of S, E, C, P and Q in the coordinates C, P and Q, and their offsets.
ENZYME_ROWS = {
    "S": ([-1, -1, -1], 900),
    "E": ([-1, 0, 0], 300),
    "C": ([1, 0, 0], 0),
    "P": ([0, 1, 0], 0),
    "Q": ([0, 0, 1], 0),
}


@functools.cache
def enzyme_density(cells=14):
    return density_of(normal_field(ENZYME_LAW, cells), enzyme_network(), "CPQ")


def enzyme_law(names):
    """The exact law of some of the species."""
    rows, offsets = (np.array(part) for part in zip(*map(ENZYME_ROWS.get, names), strict=True))
    return multivariate_normal(rows @ ENZYME_LAW.mean + offsets, rows @ ENZYME_LAW.cov @ rows.T)
