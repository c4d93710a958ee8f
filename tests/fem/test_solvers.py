"""The fast linear algebra against the plain one: DOLFINx's matrices, and MUMPS in double."""

from contextlib import closing

from mpi4py import MPI

import exact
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

import safem_fenicsx as safem
from safem_fenicsx import Settings, models
from safem_fenicsx.fem.solvers._multigrid import Multigrid
from safem_fenicsx.fem.solvers._prolongation import Prolongation
from safem_fenicsx.linalg._pinned import null_vector
from safem_fenicsx.linalg._solver import Method

pytestmark = pytest.mark.filterwarnings("ignore::safem_fenicsx.ApproximationWarning")


@pytest.fixture(scope="module")
def chain():
    return first_mesh(models.linear_chain())


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_prolongation_keeps_the_function(chain, degree):
    coarse = space_of(chain, degree)
    fine = coarse.of_degree(degree + 1)
    values, raised = np.random.default_rng(0).normal(size=coarse.size), fine.vector()
    Prolongation(coarse, fine).prolong(coarse.vector(values), raised)
    assert fine.gather(raised) == pytest.approx(fine.unknowns(coarse.field(values)), abs=1e-11)


def test_restriction_keeps_the_loads(chain):
    coarse = space_of(chain, 2)
    fine = coarse.of_degree(3)
    by_cell, lowered = np.random.default_rng(0).random(len(fine.dofs)), coarse.vector()
    Prolongation(coarse, fine).restrict(fine.vector(fine.cell_loads(by_cell)), lowered)
    loads = coarse.cell_loads(by_cell)
    assert coarse.gather(lowered) == pytest.approx(loads, abs=1e-12 * loads.max())


def test_multigrid_finds_the_direct_solution(chain):
    coarse = space_of(chain, 3)
    fine = coarse.of_degree(4)
    with pinned_matrix(chain, coarse, Method()) as below:
        multigrid = Multigrid(coarse, fine, below.solver.ksp.getPC(), rough=False)
        with pinned_matrix(chain, fine, Method(preconditioners=(multigrid,), patience=90)) as K:
            assert_is_the_direct_solution(K, chain)
            assert K.solver.preconditioner is multigrid


def test_multigrid_over_every_degree_finds_the_direct_solution():
    elements, by_multigrid = first_mesh(models.linear_chain(), finer=3.3), []
    with closing(factorisations(elements, 3)) as hierarchy:
        for K in hierarchy:
            assert_is_the_direct_solution(K, elements)
            by_multigrid.append(isinstance(K.solver.preconditioner, Multigrid))
    assert by_multigrid == [True, True]


def test_the_iterative_solver_finds_the_direct_solution():
    def solved(solver):
        return safem.solve(models.linear_chain(), settings=Settings(solver=solver))

    iterated = solved("iterative")
    assert iterated.diagnostics.settings.solver == "iterative"
    assert safem.distance(iterated, solved("direct")) < 1e-7


def multigrid_steps(elements, highest):
    """The iterations at each degree that multigrid solves."""
    steps = {}
    with closing(factorisations(elements, highest)) as hierarchy:
        for K in hierarchy:
            K.solve(K.sources(np.ones(1)))
            if isinstance(K.solver.preconditioner, Multigrid):
                steps[K.space.degree] = K.solver.ksp.getIterationNumber()
    return steps


@pytest.mark.slow
def test_multigrid_from_degree_one_needs_no_more_steps_on_a_finer_mesh():
    coarse, fine = (
        multigrid_steps(first_mesh(models.linear_chain(), finer=finer), 3) for finer in (3.6, 5.4)
    )
    assert set(coarse) == set(fine) == {2, 3}
    assert all(fine[degree] <= coarse[degree] + 3 for degree in (2, 3))


@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
def test_multigrid_needs_about_as_many_steps_on_several_ranks_as_on_one():
    network = exact.random_linear(3, 0).network()
    alone, together = (
        multigrid_steps(first_mesh(network, finer=2.0, comm=comm), 4)
        for comm in (MPI.COMM_SELF, COMM)
    )
    assert set(alone) == set(together) == {3, 4}
    assert all(together[degree] <= alone[degree] + 2 for degree in (3, 4))


def test_multigrid_lets_go_of_the_matrices_of_every_degree():
    elements, matrices = first_mesh(models.linear_chain(), finer=2.0), []
    with closing(factorisations(elements, 4)) as hierarchy:
        for K in hierarchy:
            null_vector(K)
            matrices.append(K.solver.ksp.getOperators()[0])
    assert [matrix.getRefCount() for matrix in matrices] == [1, 1, 1]


def test_a_small_matrix_is_ordered_cheaply_unless_many_solves_follow(chain):
    space = space_of(chain, 2)

    def ordering(method):
        with pinned_matrix(chain, space, method) as K:
            assert_is_the_direct_solution(K, chain)
            return K.solver.ksp.getPC().getFactorMatrix().getMumpsIcntl(7)

    minimum_fill, choice_of_mumps = 2, 7
    assert ordering(Method()) == minimum_fill
    assert ordering(Method(many_solves=True)) == choice_of_mumps


class Feeble:
    """A preconditioner that only scales, on rank 0 by a factor of its own."""

    def __init__(self, factor):
        self.factor, self.calls = factor if COMM.rank == 0 else 1.0, 0

    def apply(self, _, rhs, x):
        self.calls += 1
        x.array[:] = rhs.array_r
        x.array[:] *= self.factor


@pytest.mark.parametrize("factor", [1.0, np.nan])
def test_a_hopeless_iteration_is_left_early_for_a_factorisation(chain, factor):
    space, feeble = space_of(chain, 3), Feeble(factor)
    with pinned_matrix(chain, space, Method(preconditioners=(feeble,), patience=30)) as K:
        assert_is_the_direct_solution(K, chain)
        assert K.solver.kind == "direct"
    assert 0 < feeble.calls < 15
