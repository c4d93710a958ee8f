"""A network's first mesh and its pinned matrix, for the tests of the linear solvers."""

import dataclasses

from mpi4py import MPI

import pytest

from safem_fenicsx.analysis._first import boxed, look_ahead
from safem_fenicsx.discretisation import pose
from safem_fenicsx.fem import elements_around
from safem_fenicsx.fem._space import lagrange_spaces
from safem_fenicsx.linalg import Method, pinned
from safem_fenicsx.linalg._pinned import null_vector

COMM = MPI.COMM_WORLD


def first_mesh(network, settings=None, finer=1.0, comm=COMM):
    problem = pose(network, None, 0, settings, comm)
    elements = elements_around(problem, boxed(problem, look_ahead(problem)))
    layout = elements.layout.replace(spacing=elements.layout.spacing / finer)
    return dataclasses.replace(elements, layout=layout, drained=False)


def space_of(elements, degree):
    return lagrange_spaces(elements.mesh.simplices, [degree], elements.problem.comm)[0]


def pinned_matrix(elements, space, method):
    pins = elements.pins(space, elements.attached_to)
    return pinned(elements.generator(space), space, pins, method)


def factorisations(elements, highest):
    """The pinned matrices of the elements' own hierarchy, up to a degree."""
    with elements.hierarchy(elements.attached_to) as hierarchy:
        yield from (hierarchy.factorise(s) for s in hierarchy.spaces if s.degree <= highest)


def assert_is_the_direct_solution(K, elements, guess=None):
    found = null_vector(K, guess)
    with pinned_matrix(elements, K.space, Method()) as direct:
        expected = null_vector(direct)
    assert found / found[K.pins] == pytest.approx(expected / expected[K.pins], abs=1e-7)
