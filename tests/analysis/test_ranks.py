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
from safem_fenicsx._parallel import shared_failure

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


@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
@pytest.mark.parametrize(
    ("tol", "message"), [(1e-3, "different networks, settings"), (-1, "tol must be")]
)
def test_arguments_that_differ_between_ranks_are_refused_on_all(tol, message):
    with pytest.raises(safem.SafemError, match=message):
        safem.solve(models.birth_death(), tol=tol if COMM.rank else 1e-2)


if __name__ == "__main__":
    test_an_error_on_one_rank_is_raised_on_all()
    test_arguments_that_differ_between_ranks_are_refused_on_all(-1, "tol must be")
    result = answers(COMM)
    if COMM.rank == 0:
        print(json.dumps(result))
