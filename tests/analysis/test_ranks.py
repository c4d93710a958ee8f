"""The same answer, and the same refusals, on any number of ranks.

Run as a script, this file is the program that each rank executes.
"""

import json
import os
import subprocess
import sys

from mpi4py import MPI

import numpy as np
import pytest

import safem_fenicsx as safem
from safem_fenicsx import Settings, models
from safem_fenicsx._parallel import divided, shared_failure
from safem_fenicsx.analysis._first import for_long_run, look_ahead
from safem_fenicsx.discretisation._problem import pose
from safem_fenicsx.fem.estimates._degrees import cell_errors
from safem_fenicsx.fem.estimates._truncation import artificial_boundary
from safem_fenicsx.fields._field import Field, lagrange
from safem_fenicsx.meshing._layout import build
from safem_fenicsx.meshing._sizing import refined

COMM = MPI.COMM_WORLD


def answers(comm):
    """Densities at some points, from each kind of solve, and what a one-rank failure does."""
    grid = np.linspace(20, 220, 9)
    lone_cell = Settings(H=0, box={"X": (70, 130)})  # all other ranks own no cell
    solves = [
        (models.birth_death(), lone_cell, {"X": grid}),
        (models.toggle_switch(), None, {"U": grid[:, None], "V": grid}),
        (models.linear_chain(), Settings(solver="iterative"), {"X1": grid, "X2": 100, "X3": 95}),
        (models.oregonator(), None, {"X1": grid[:, None], "X2": grid, "X3": 24_000}),
    ]
    values = []
    for network, settings, points in solves:
        p = safem.solve(network, settings=settings, comm=comm)
        values.append((p.pdf(points).ravel() / p.pdf(points).max()).tolist())
        values.append([p.diagnostics.dofs, p.diagnostics.error_estimate, *p.mean.values()])
    assert all(other == values for other in comm.allgather(values))
    return values


def assert_same(first, second):
    for a, b in zip(first, second, strict=True):
        assert a == pytest.approx(b, rel=1e-7, abs=1e-7)


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore::safem_fenicsx.ApproximationWarning")
@pytest.mark.slow
def test_one_two_and_three_ranks_agree():
    alone = answers(MPI.COMM_SELF)
    # Open MPI marks this process's environment, and a nested mpiexec would join its world.
    own = ("OMPI_MCA_ess", "OMPI_MCA_orte", "OMPI_APP", "PMIX_", "PMI_", "HYDRA_")
    environment = {key: value for key, value in os.environ.items() if not key.startswith(own)}
    for ranks in ("2", "3"):
        command = ["mpiexec", "-n", ranks, sys.executable, "-m", "mpi4py", __file__]
        done = subprocess.run(command, capture_output=True, text=True, timeout=280, env=environment)
        assert done.returncode == 0, done.stderr
        assert_same(json.loads(done.stdout.splitlines()[-1]), alone)


def test_an_error_on_one_rank_is_raised_on_all():
    with pytest.raises(safem.ModelError, match="only here"), shared_failure(COMM):
        if COMM.rank == COMM.size - 1:
            raise safem.ModelError("only here")


@pytest.mark.parametrize("count", [0, 1, 7])
def test_divided_work_does_each_item_once_and_keeps_the_order(count):
    items, done = np.arange(2.0 * count).reshape(count, 2), []

    def squares(mine):
        done.extend(range(count)[mine])
        return items[mine] ** 2

    assert np.array_equal(divided(COMM, count, squares), items**2)
    assert COMM.allreduce(done) == list(range(count))


def test_divided_work_that_fails_on_one_rank_fails_on_all():
    def task(mine):
        if mine.stop == 7:
            raise MemoryError("in the last share")
        return np.zeros(7)[mine]

    with pytest.raises(MemoryError, match="last share"):
        divided(COMM, 7, task)


@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
@pytest.mark.parametrize(
    ("network", "settings"),
    [
        (models.birth_death(), Settings(H=0, box={"X": (70, 130)})),  # fewer cells than ranks
        (models.toggle_switch(), None),
        (models.linear_chain(), None),
    ],
)
def test_ranks_that_share_the_placement_and_the_estimate_find_what_one_does(network, settings):
    def steps(comm):
        problem = pose(network, None, 0, settings, comm)
        preview = look_ahead(problem)
        meshed = build(for_long_run(problem, preview).layout, comm, preview.wells)
        mesh, points = meshed.simplices, preview.points
        nodes = {k: mesh.points(lagrange(mesh.dimension, k).points) for k in (2, 3, 4)}
        scaled = {k: (x - points.mean(axis=0)) / points.std(axis=0) for k, x in nodes.items()}
        bells = [Field(mesh, k, np.exp(-(x**2).sum(axis=2) / 2)) for k, x in scaled.items()]
        errors = cell_errors(bells, 4, comm)
        tails = artificial_boundary(problem.system, meshed).tails(bells[-1], comm)
        finer = refined(meshed, meshed.layout.cover, errors, 5, errors.sum() / 10, comm).tree()
        return mesh.vertices, errors, tails.masses, tails.inside, *finer.corners()

    for together, alone in zip(steps(COMM), steps(MPI.COMM_SELF), strict=True):
        np.testing.assert_allclose(together, alone, rtol=1e-9, atol=1e-12 * alone.max())


@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
@pytest.mark.parametrize(
    ("tol", "message"), [(1e-3, "different networks, settings"), (-1, "tol must be")]
)
def test_arguments_that_differ_between_ranks_are_refused_on_all(tol, message):
    with pytest.raises(safem.SafemError, match=message):
        safem.solve(models.birth_death(), tol=tol if COMM.rank else 1e-2)


QUESTIONS = {
    "target": lambda network, k: safem.first_passage(network, target=f"X >= {120 + k}"),
    "start": lambda network, k: safem.first_passage(network, {"X": 100 + 30 * k}, "X >= 120"),
    "before": lambda network, k: safem.first_passage(
        network, {"X": 100}, "X >= 120", before="X <= 80" if k else None
    ),
    "count": lambda network, k: safem.spectrum(network, 3 + k),
    "absorbing": lambda network, k: safem.quasi_stationary(network, absorbing=f"X >= {140 + k}"),
    "times": lambda network, k: safem.evolve(network, [1 + k]),
}


@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
@pytest.mark.parametrize("name", QUESTIONS)
def test_questions_that_differ_between_ranks_are_refused_on_all(name):
    with pytest.raises(safem.SafemError, match=f"ranks were given different .*{name}"):
        QUESTIONS[name](models.birth_death(), min(COMM.rank, 1))


@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
@pytest.mark.parametrize("name", ["target", "count", "absorbing"])
def test_a_question_that_is_bad_on_one_rank_is_refused_on_all(name):
    with pytest.raises(safem.SafemError):
        QUESTIONS[name](models.birth_death(), float("nan") if COMM.rank else 0)


if __name__ == "__main__":
    test_an_error_on_one_rank_is_raised_on_all()
    test_arguments_that_differ_between_ranks_are_refused_on_all(-1, "tol must be")
    result = answers(COMM)
    if COMM.rank == 0:
        print(json.dumps(result))
