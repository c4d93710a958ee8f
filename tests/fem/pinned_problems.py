"""A network's first mesh and its pinned matrix, for the tests of the linear solvers."""

from mpi4py import MPI

import pytest

from safem_fenicsx.analysis._rungs import pin_vertices
from safem_fenicsx.analysis._study import begin
from safem_fenicsx.fem._forms import make_operator
from safem_fenicsx.fem._linear import Method
from safem_fenicsx.fem._null_vector import null_vector, pinned
from safem_fenicsx.meshing._layout import build

COMM = MPI.COMM_WORLD


def first_mesh(network, settings=None, finer=1.0, comm=COMM):
    study = begin(network, None, 0, settings, comm)
    scouting = study.scout()
    layout = scouting.layout.replace(spacing=scouting.layout.spacing / finer)
    return study, build(layout, comm, scouting.wells), scouting.wells


def pinned_matrix(problem, space, method):
    study, meshed, wells = problem
    matrix = make_operator(study.system, space).matrix(study.system)
    return pinned(matrix, space, space.at_vertices(pin_vertices(meshed, wells)), method)


def assert_is_the_direct_solution(K, problem, guess=None):
    found = null_vector(K, guess)
    with pinned_matrix(problem, K.space, Method()) as direct:
        expected = null_vector(direct)
    assert found / found[K.pins] == pytest.approx(expected / expected[K.pins], abs=1e-7)
