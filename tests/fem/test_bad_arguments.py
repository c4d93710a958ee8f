"""Communicators and function spaces of the wrong kind."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
from dolfinx.fem import functionspace

import safem_fenicsx as safem
from safem_fenicsx import Network, Reaction, Settings, models
from safem_fenicsx.fem import fokker_planck_form, stationary_function

COMM, NETWORK = MPI.COMM_WORLD, models.birth_death()
CALLS = {
    safem.solve: (NETWORK,),
    safem.spectrum: (NETWORK,),
    safem.sensitivity: (NETWORK,),
    safem.quasi_stationary: (NETWORK,),
    safem.first_passage: (NETWORK, {"X": 100}, "X >= 120"),
    safem.evolve: (NETWORK, [1]),
    safem.sweep: (NETWORK, "k1", [90]),
    safem.accuracy_test: (NETWORK, Settings.paper()),
    safem.load_density: ("p.safem",),
    safem.meshing.plan_mesh: (NETWORK,),
    safem.sampling.simulate: (NETWORK,),
}


@pytest.mark.parametrize("function", CALLS)
@pytest.mark.parametrize("comm", ["world", 0, MPI.COMM_NULL], ids=["text", "number", "null"])
def test_a_bad_communicator_is_refused(function, comm):
    with pytest.raises(safem.SafemError, match="^comm (must be|is MPI.COMM_NULL)"):
        function(*CALLS[function], comm=comm)


@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
def test_an_intercommunicator_is_refused():
    side = COMM.Split(min(COMM.rank, 1))
    between = side.Create_intercomm(0, COMM, int(COMM.rank == 0))
    with pytest.raises(safem.SafemError, match="intracommunicator"):
        safem.solve(NETWORK, comm=between)


def test_a_result_outlives_its_communicator(shared_tmp_path):
    comm = COMM.Dup()
    p, plan = safem.solve(NETWORK, comm=comm), safem.meshing.plan_mesh(NETWORK, comm=comm)
    assert len(plan.cells)
    comm.Free()
    assert p.probability("X > 0") == pytest.approx(1)
    for use in (lambda: p.function, lambda: p.save(shared_tmp_path / "p.safem"), lambda: plan.mesh):
        with pytest.raises(safem.SafemError, match="has been freed"):
            use()


def interval(lower=40, **options):
    return dolfinx.mesh.create_interval(COMM, 60, [lower, 170], **options)


def two_components():
    return functionspace(
        interval(), basix.ufl.mixed_element([basix.ufl.element("P", "interval", 1)] * 2)
    )


@pytest.mark.parametrize("function", [fokker_planck_form, stationary_function])
@pytest.mark.parametrize(
    ("space", "message"),
    [
        (lambda: None, "V must be a function space"),
        (interval, "V must be a function space"),
        (lambda: functionspace(interval(), ("P", 1, (2,))), "2 components"),
        (two_components, "2 components"),
        (lambda: functionspace(interval(dtype=np.float32), ("P", 1)), "float64"),
    ],
)
def test_a_bad_space_is_refused(function, space, message):
    with pytest.raises(safem.SafemError, match=message):
        function(NETWORK, space())


@pytest.mark.parametrize(
    ("network", "space", "message"),
    [
        (NETWORK, lambda: functionspace(interval(), ("DG", 1)), "continuous Lagrange"),
        (NETWORK, lambda: two_components().sub(0), "collapse"),
        (None, lambda: functionspace(interval(), ("P", 1)), "Network"),
        (Network([Reaction("-> X", rate=1)]), lambda: functionspace(interval(), ("P", 1)), "bound"),
    ],
)
def test_what_cannot_be_solved_on_a_space_is_refused(network, space, message):
    with pytest.raises(safem.SafemError, match=message):
        stationary_function(network, space())


def test_a_mesh_of_negative_counts_gets_a_warning():
    with pytest.warns(safem.SafemWarning, match="negative counts"):
        stationary_function(NETWORK, functionspace(interval(-20), ("P", 2)))
