"""No order of analyses, and no timing of Python's collector, leaves ranks waiting for each other.

Run as a script, this file is the program that each rank executes.
"""

import contextlib
import gc
import random
import sys
import warnings

from mpi4py import MPI

import cells
import genes
import numpy as np
import pytest
from launch import on_ranks
from petsc4py import PETSc

import safem_fenicsx as safem
from safem_fenicsx import Network, Reaction, Settings, _parallel, models
from safem_fenicsx.linalg._solver import LinearSolver

COMM = MPI.COMM_WORLD
BIRTH_DEATH, GENE, SWITCH = models.birth_death(), models.gene_expression(), models.schloegl()
DRIVEN = Network(
    [Reaction("-> X", propensity="200 * (1 + 0.5 * sin(3 * t))"), Reaction("X ->", rate=1)],
    initial={"X": 100},
)


@contextlib.contextmanager
def before_each_solve(interfere):
    solve = LinearSolver.solve

    def interfering(*arguments, **keywords):
        interfere()
        return solve(*arguments, **keywords)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(LinearSolver, "solve", interfering)
        yield


def stationary(comm):
    p = safem.solve(GENE, comm=comm)
    assert p.mean["P"] == pytest.approx(1000, rel=1e-3)
    return p.function


def multigrid(comm):
    p = safem.solve(models.linear_chain(), tol=5e-3, comm=comm)
    assert p.mean["X1"] == pytest.approx(120, rel=1e-3)


def passage(comm):
    found = safem.first_passage(SWITCH, {"X": 100}, "X >= 310", comm=comm)
    assert found.mean == pytest.approx(11.4, rel=0.1) and found.quantile(0.5) < found.mean


def survival(comm):
    assert safem.quasi_stationary(BIRTH_DEATH, absorbing="X <= 70", comm=comm).mean["X"] > 100


def spectrum(comm):
    assert safem.spectrum(BIRTH_DEATH, 2, comm=comm).eigenvalues[1] == pytest.approx(-1, rel=1e-2)


def sensitivity(comm):
    assert safem.sensitivity(BIRTH_DEATH, "k1", comm=comm).mean["X"] == pytest.approx(1, rel=1e-2)


def sweep(comm):
    # Fine enough that matrices and factorisations are kept from one value to the next.
    found = safem.sweep(GENE, "translation", [3.96, 3.98, 4, 4.02], tol=2e-5, comm=comm)
    assert found[0].mean["P"] == pytest.approx(990, rel=1e-3)


def evolution(comm):
    p = safem.evolve(GENE, [0.5], start=safem.solve(GENE, comm=comm), tol=3e-4, comm=comm)[0]
    assert p.mean["P"] == pytest.approx(1000, rel=1e-3)


def stepping(comm):
    exact = 200 - 70 / np.e + 10 * (np.sin(3) - 3 * np.cos(3))
    assert safem.evolve(DRIVEN, [1], comm=comm)[0].mean["X"] == pytest.approx(exact, rel=1e-2)


def counted_evolution(comm):
    """Explicit steps, implicit ones, and those under a rate that changes."""
    source = Reaction("-> X", propensity="piecewise(20 * t, t < 1, 20)")
    network = Network([source, Reaction("X ->", rate=1)])
    result = safem.evolve(network, [1, 2, 1e6], discrete="all", comm=comm)
    assert result.mean["X"][[0, 2]] == pytest.approx([20 / np.e, 20], rel=1e-3)


def counted(comm):
    p = safem.solve(genes.two_state(1, 2, 30), discrete="all", comm=comm)
    assert p.mean["M"] == pytest.approx(10, rel=1e-2)


def hybrid(comm):
    rates = {"F -> G": 5, "G -> F": 5, "G -> G + P": "k", "-> P": 500, "P ->": 1}
    gene, asked = genes.network(rates, {"k": 1000}, initial={"F": 1}), {"discrete": ["G"]}
    assert safem.solve(gene, comm=comm, **asked).mean["P"] == pytest.approx(1000, rel=1e-3)
    slopes = safem.sensitivity(gene, "k", comm=comm, **asked)
    assert slopes.mean["P"] == pytest.approx(0.5, rel=1e-2)
    return safem.first_passage(gene, {"P": 900}, "P >= 1200", comm=comm, **asked)


def fitting(comm):
    """Cells in time and at rest, from two starts; an interval; and derivatives on a mesh."""
    data = {"M": [3, 5, 8, 4, 6, 7, 2, 5] * 4, "t": [0, 30] * 16}
    network, asked = cells.supply(6, safem.Event(1, {"g": 2})), {"discrete": "all", "comm": comm}
    found = safem.fit(network, data, "k", time="t", start="stationary", starts=2, **asked)
    assert found.interval("k")[0] < found.values["k"] == pytest.approx(20 / 3, rel=1e-2)
    assert safem.fit(cells.supply(), data, "k", comm=comm).values["k"] == pytest.approx(5, rel=0.02)
    return safem.sensitivity(BIRTH_DEATH, "k1", times=[1], comm=comm)


def correlation(comm):
    found = safem.correlation(BIRTH_DEATH, comm=comm)
    assert found.autocorrelation("X", 1) == pytest.approx(1 / np.e, rel=1e-2)


def accuracy(comm):
    return safem.accuracy_test(BIRTH_DEATH, Settings.paper(H=4, beta1=0.1), comm=comm)


def own_mesh(comm):
    import dolfinx

    mesh = safem.meshing.plan_mesh(BIRTH_DEATH, comm=comm).mesh
    p = safem.fem.stationary_function(BIRTH_DEATH, dolfinx.fem.functionspace(mesh, ("P", 2)))
    assert comm.allreduce(p.x.array.max(initial=0), MPI.MAX) == pytest.approx(0.04, rel=0.05)
    return p


def failure(comm):
    """An error from within SLEPc's iteration, whose traceback keeps all that was in use."""

    def fail():
        raise ZeroDivisionError

    with before_each_solve(fail), pytest.raises(ZeroDivisionError) as caught:
        safem.spectrum(BIRTH_DEATH, comm=comm)
    return caught.value


ANALYSES = [
    *(stationary, multigrid, passage, survival, spectrum, sensitivity, sweep),
    *(evolution, stepping, counted_evolution, counted, hybrid, accuracy, own_mesh, failure),
    *(fitting, correlation),
]


def live_handles():
    return [x for x in gc.get_objects() if issubclass(type(x), PETSc.Object) and x.handle]


@pytest.mark.filterwarnings("ignore::safem_fenicsx.ApproximationWarning")
@pytest.mark.parametrize("analysis", ANALYSES)
def test_an_analysis_leaves_no_petsc_object_to_the_collector(analysis):
    before = live_handles()
    gc.disable()
    try:
        _kept = analysis(COMM)
        left = [x for x in live_handles() if not any(x is old for old in before)]
    finally:
        gc.enable()
    assert not COMM.allreduce([type(x).__name__ for x in left])


def random_sequence(seed):
    """All analyses in any order, on any communicator. One rank collects; the others never do."""
    together, alone = random.Random(seed), random.Random(seed)
    collector, kept = together.randrange(COMM.size), []
    gc.disable()

    def collect(chance=0.2, generation=0):
        if COMM.rank == collector and alone.random() < chance:
            gc.collect(generation)

    for analysis in together.sample(ANALYSES, len(ANALYSES)):
        colour = together.choice([None, None, 0, COMM.rank // 2])
        comm = COMM if colour is None else COMM.Split(colour, -COMM.rank)
        with before_each_solve(collect):
            cycle = [analysis(comm)]
        cycle.append(cycle)  # so that only the collector can free the result
        kept += [cycle] * together.randrange(2)
        del cycle
        if colour is not None:
            comm.Free()
        collect(0.7, 2)
    return kept


def one_rank_fails():
    def fail():
        if COMM.rank == 1:
            raise ZeroDivisionError("on this rank only")

    _parallel._PATIENCE = 1.0
    with before_each_solve(fail):
        safem.first_passage(SWITCH, {"X": 100}, "X >= 310")


@pytest.mark.serial
@pytest.mark.parametrize(("ranks", "seed"), [(2, 0), (2, 1), (3, 2), (3, 3)])
@pytest.mark.slow
def test_random_sequences_of_analyses_end_cleanly(ranks, seed):
    done = on_ranks(ranks, __file__, seed)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("finished") == ranks


@pytest.mark.serial
def test_an_error_on_one_rank_in_mid_solve_ends_the_job():
    done = on_ranks(2, __file__, "fail")
    assert done.returncode != 0
    assert "on this rank only" in done.stderr and "Rank 1 failed alone" in done.stderr


@pytest.mark.serial
def test_one_rank_may_solve_alone():
    script = """
from mpi4py import MPI
import safem_fenicsx as safem
if MPI.COMM_WORLD.rank == 1:
    print(safem.solve(safem.models.birth_death(), comm=MPI.COMM_SELF).mean["X"])
MPI.COMM_WORLD.Barrier()
"""
    done = on_ranks(2, "-c", script, limit=200)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == pytest.approx(100, rel=1e-3)


if __name__ == "__main__":
    warnings.simplefilter("ignore", safem.ApproximationWarning)
    results = one_rank_fails() if sys.argv[1] == "fail" else random_sequence(int(sys.argv[1]))
    print("finished", flush=True)
