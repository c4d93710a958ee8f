"""A network's first mesh and its pinned matrix, for the tests of the linear solvers."""

from mpi4py import MPI

import pytest

from safem_fenicsx.discretisation._problem import pose
from safem_fenicsx.fem._forms import make_operator
from safem_fenicsx.fem.solvers._hierarchy import pin_vertices
from safem_fenicsx.linalg._pinned import null_vector, pinned
from safem_fenicsx.linalg._solver import Method
from safem_fenicsx.meshing._layout import build

COMM = MPI.COMM_WORLD


def first_mesh(network, settings=None, finer=1.0, comm=COMM):
    problem = pose(network, None, 0, settings, comm)
    preview = problem.scout()
    layout = preview.layout.replace(spacing=preview.layout.spacing / finer)
    return problem, build(layout, comm, preview.wells), preview.wells


def pinned_matrix(problem, space, method):
    problem, meshed, wells = problem
    matrix = make_operator(problem.system, space).matrix(problem.system)
    return pinned(matrix, space, space.at_vertices(pin_vertices(meshed, wells)), method)


def assert_is_the_direct_solution(K, problem, guess=None):
    found = null_vector(K, guess)
    with pinned_matrix(problem, K.space, Method()) as direct:
        expected = null_vector(direct)
    assert found / found[K.pins] == pytest.approx(expected / expected[K.pins], abs=1e-7)
