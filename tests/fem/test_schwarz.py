"""The factorisation in parts: how the mesh is shared out, and its solutions against MUMPS's."""

import dataclasses
from contextlib import closing

import numpy as np
import pytest
from pinned_problems import (
    COMM,
    assert_is_the_direct_solution,
    factorisations,
    first_mesh,
    pinned_matrix,
    space_of,
)

from safem_fenicsx import Settings, models
from safem_fenicsx.fem._outflow import through_pressed
from safem_fenicsx.fem.estimates._truncation import artificial_boundary
from safem_fenicsx.fem.solvers._multigrid import Multigrid
from safem_fenicsx.fem.solvers._schwarz import Schwarz
from safem_fenicsx.fem.solvers._subdomains import _border_takers, subdomains
from safem_fenicsx.linalg._pinned import null_vector, pinned
from safem_fenicsx.linalg._solver import Method

pytestmark = pytest.mark.filterwarnings("ignore::safem_fenicsx.ApproximationWarning")


@pytest.fixture(scope="module")
def chain():
    return first_mesh(models.linear_chain())


@pytest.fixture(scope="module")
def cycle():
    return first_mesh(models.oregonator())


def in_parts(elements, space):
    """A method with nothing to fall back on."""
    (pin,) = elements.pins(space, elements.attached_to)
    return Method((), preconditioners=(Schwarz(space, pin, "direct"),), patience=60)


def from_below(elements, space):
    """The solution of one degree less, which is the guess that a solve starts from."""
    lower = space.of_degree(space.degree - 1)
    with pinned_matrix(elements, lower, Method()) as K:
        return space.unknowns(lower.field(null_vector(K)))


def test_one_rank_answers_for_each_unknown_of_a_stage(chain):
    space = space_of(chain, 3)

    def ranks_with(unknowns):
        return COMM.allreduce(np.bincount(unknowns, minlength=space.size))

    own, seam = subdomains(space)
    assert (ranks_with(own.unknowns[own.kept]) == 1).all()
    in_seam = ranks_with(seam.unknowns[seam.kept])
    assert np.array_equal(in_seam, ranks_with(seam.unknowns) > 0)
    is_own = np.isin(space.dofs, own.unknowns)
    shared_cells = is_own.any(axis=1) & ~is_own.all(axis=1)
    assert shared_cells.any() == (COMM.size > 1)
    assert in_seam[space.dofs[shared_cells]].all()


@pytest.mark.parametrize("ranks", [2, 3, 8])
def test_one_border_is_shared_evenly(chain, ranks):
    mesh = chain.mesh.simplices
    across = mesh.vertices[mesh.cells][..., 0].mean(axis=1)
    homes = (across > np.median(across)).astype(int)
    takers = _border_takers(mesh, homes, ranks)
    border = np.intersect1d(mesh.cells[homes == 0], mesh.cells[homes == 1])
    assert np.array_equal(np.flatnonzero(takers >= 0), border)
    assert np.ptp(np.bincount(takers[border], minlength=ranks)) <= 1


def test_two_borders_go_whole_to_two_ranks(chain):
    mesh = chain.mesh.simplices
    across = mesh.vertices[mesh.cells][..., 0].mean(axis=1)
    slabs = np.searchsorted(np.quantile(across, [0.2, 0.8]), across)
    takers = _border_takers(mesh, slabs % 2, 2)
    borders = [np.intersect1d(mesh.cells[slabs == 1], mesh.cells[slabs == k]) for k in (0, 2)]
    assert sorted(np.unique(takers[border]).tolist() for border in borders) == [[0], [1]]


def test_the_density_is_the_direct_one(chain):
    space = space_of(chain, 3)
    with pinned_matrix(chain, space, in_parts(chain, space)) as K:
        assert_is_the_direct_solution(K, chain, from_below(chain, space))
        assert (K.solver.kind, K.solver.setting) == ("preconditioned", "direct")


def test_factorising_in_place_leaves_the_matrix_as_it_was(chain):
    space = space_of(chain, 2)

    def diagonal(method):
        with pinned_matrix(chain, space, method) as K:
            return space.gather(K.solver.matrix.getDiagonal())

    assert diagonal(in_parts(chain, space)) == pytest.approx(diagonal(Method()), rel=1e-13, abs=0)


@pytest.mark.parametrize("box", [(70, 130), (60, 140), (70, 131)])
def test_one_rank_may_have_every_cell(box):
    elements = first_mesh(models.birth_death(), Settings(H=0, box={"X": box}))
    space = space_of(elements, 3)
    with pinned_matrix(elements, space, in_parts(elements, space)) as K:
        assert_is_the_direct_solution(K, elements, from_below(elements, space))


def test_it_serves_as_the_coarse_level_of_multigrid(chain):
    coarse = space_of(chain, 3)
    fine = coarse.of_degree(4)
    with pinned_matrix(chain, coarse, in_parts(chain, coarse)) as below:
        null_vector(below, from_below(chain, coarse))
        multigrid = Multigrid(coarse, fine, below.solver.ksp.getPC(), rough=True)
        with pinned_matrix(chain, fine, Method((), preconditioners=(multigrid,), patience=90)) as K:
            assert_is_the_direct_solution(K, chain)


def test_walls_that_drain_give_the_direct_density(cycle):
    space, system = space_of(cycle, 3), cycle.problem.system
    guess, boundary = from_below(cycle, space), artificial_boundary(system, cycle.mesh)

    def density(method):
        matrix = cycle.generator(space)
        (outflow,) = through_pressed(system, space.simplices, boundary, space.degree)
        outflow.adder(space)(matrix, 0.0)
        losses = outflow.loads(space)
        assert losses.any()
        with pinned(matrix, space, cycle.pins(space, cycle.attached_to), method, losses) as K:
            found = null_vector(K, guess)
        return found / found.sum()

    assert np.abs(density(in_parts(cycle, space)) - density(Method())).sum() < 1e-7


def test_a_useless_guess_costs_no_accuracy(chain):
    space = space_of(chain, 3)
    method = dataclasses.replace(in_parts(chain, space), chain=("direct",))
    with pinned_matrix(chain, space, method) as K:
        assert_is_the_direct_solution(K, chain, np.random.default_rng(0).normal(size=space.size))


def test_one_step_drains_what_is_supplied(chain):
    space = space_of(chain, 3)
    rhs, x = np.random.default_rng(0).random(space.size), space.vector()
    with pinned_matrix(chain, space, in_parts(chain, space)) as K:
        null_vector(K, from_below(chain, space))
        K.solver.ksp.getPC().apply(space.vector(rhs), x)
        assert space.product(K.solver.matrix, space.gather(x)).sum() == pytest.approx(rhs.sum())
        matrix = K.solver.ksp.getOperators()[0]
    assert matrix.getRefCount() == 1


@pytest.mark.skipif(COMM.size == 1, reason="one rank factorises the whole")
def test_a_cycle_is_solved_in_parts_in_a_few_steps(cycle):
    below, steps = None, {}
    with closing(factorisations(cycle, 3)) as hierarchy:
        for K in hierarchy:
            guess = K.sources(np.ones(1)) if below is None else K.space.unknowns(below)
            below = K.space.field(K.solve(K.sources(K.strengths * guess[K.pins]), guess=guess))
            steps[type(K.solver.preconditioner)] = K.solver.ksp.getIterationNumber()
    assert steps[Schwarz] <= 6 * COMM.size
