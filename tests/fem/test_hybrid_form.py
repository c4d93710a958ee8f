"""The hybrid's matrices, against the two equations that they lie between."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
from hybrid_networks import self_repression, three_stage

from safem_fenicsx import Network, Reaction, Settings
from safem_fenicsx.analysis._first import for_long_run, look_ahead
from safem_fenicsx.discretisation import pose
from safem_fenicsx.fem._assembly import generator
from safem_fenicsx.fields import LayeredField, States, lagrange
from safem_fenicsx.linalg import petsc_scope


def discretised(network, discrete, **settings):
    problem = pose(network, 0.1, 0, Settings(**settings), MPI.COMM_WORLD, discrete=discrete)
    return for_long_run(problem, look_ahead(problem))


def dense(space, matrix):
    return np.transpose([space.product(matrix, column) for column in np.eye(space.size)])


@pytest.mark.parametrize("unbinding", [30, 3e3, 3e5])
def test_no_mode_grows_however_fast_the_binding(unbinding):
    # Cells of two or three molecules hold the short waves that a Taylor series would amplify.
    box = {"G": (0, 1), "P": (180, 250)}
    cells = discretised(self_repression(unbinding)[0], ["G"], box=box, H=5, degree=2)
    with petsc_scope(MPI.COMM_WORLD):
        space = cells.spaces()[-1]
        A, M = dense(space, cells.generator(space)), dense(space, cells.mass(space))
    rates = np.sort(scipy.linalg.eigvals(A, M).real)
    assert abs(rates[0]) < 1e-5
    assert rates[1] > 1
    assert np.abs(A.sum(axis=0)).max() < 1e-12 * np.abs(A).max()


def test_it_is_the_papers_form_for_reactions_that_neither_change_nor_read_the_layer():
    reactions = [Reaction("-> 3 X", 300), Reaction("2 X ->", 0.01), Reaction("X ->", 2)]
    network = Network([Reaction("G <-> Off", (2, 5)), *reactions], initial={"G": 1})
    cells = discretised(network, ["Off"], box={"Off": (0, 1), "X": (130, 200)}, H=4, degree=3)
    with petsc_scope(MPI.COMM_WORLD):
        space = cells.spaces()[-1]
        A, M = dense(space, cells.generator(space)), dense(space, cells.mass(space))
        alone = pose(Network(reactions), None, 0, None, MPI.COMM_WORLD).system
        papers = dense(space.plane, generator(alone, space.plane))
    assert cells.states.counts.tolist() == [[0], [1]]
    switching = np.kron(M[::2, ::2], [[2, -5], [-2, 5]])
    assert A == pytest.approx(np.kron(papers, np.eye(2)) + switching, abs=1e-9)


def test_its_layers_sum_to_the_master_equation_if_no_switch_reads_the_protein():
    network, process = three_stage(1000)
    cells = discretised(network, ["G", "M"])
    with petsc_scope(MPI.COMM_WORLD):
        space = cells.spaces()[0]
        p = np.random.default_rng(0).random(space.size)
        changes = -space.product(cells.generator(space), p).reshape(-1, len(cells.states)).sum(0)
    masses, counts = space.field(p).counted().integrals(), cells.states.counts
    expected, states = np.zeros(len(counts)), np.column_stack([counts, 0 * masses])
    for (jump, _), rates in zip(process.channels, process.rates(states), strict=True):
        targets = cells.states.find(counts + jump[:2])
        flows = rates * masses * (targets >= 0)
        expected += np.bincount(targets.clip(0), flows, len(counts)) - flows
    assert changes == pytest.approx(expected, abs=1e-9 * np.abs(expected).max())


def test_a_field_on_other_layers_and_cells_keeps_its_mass_and_mean():
    network = self_repression(30)[0]
    old, new = (
        discretised(network, ["G"], box={"G": (0, 1), "P": ends}, H=H, far_cells=True)
        for ends, H in (((150, 290), 3), ((100, 330), 4))
    )
    mesh = old.mesh.simplices
    places = mesh.points(lagrange(1, 4).points)[:, :, 0]
    values = (places - 150) ** 3 * (290 - places)
    field = LayeredField(old.problem.counted, States(np.array([[1]])), mesh, 4, values)
    space = new.spaces()[-1]
    (load,), nodes = new.loads(field, [space]), space.nodes()
    assert load.sum() == pytest.approx(field.integrals().sum(), rel=1e-3)
    assert load @ nodes / load.sum() == pytest.approx(old.moments(field)[0], rel=1e-3)
