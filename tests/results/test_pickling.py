"""Every result can be sent to another process, and works there."""

import copy
import pickle
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

import safem_fenicsx as safem
from safem_fenicsx import Settings, models

COMM = MPI.COMM_WORLD
AT = {"X": np.array([90.0, 100.0, 110.0])}
GRID = {"M": 50.0, "P": np.array([950.0, 1000.0])}

READINGS = {
    "density": lambda p: [*p.pdf(AT), p.probability("X > 105"), p.modes()[0].mass, p.l2_norm],
    "marginal": lambda marginal: marginal.pdf(GRID),
    "slice": lambda plane: [*plane.pdf({"P": GRID["P"]}), plane.weight],
    "evolution": lambda result: [*result.mean["X"], *result[-1].pdf(AT)],
    "survivors": lambda p: [p.extinction_rate, *p.pdf(AT)],
    "passage": lambda passage: passage.probability_from({"X": [70, 100, 130]}),
    "spectrum": lambda spectrum: spectrum.eigenfunction(1, AT),
    "sensitivity": lambda slopes: [*slopes["k1"].pdf(AT), *slopes.log_likelihood_gradient(AT)],
    "sweep": lambda sweep: [*sweep[0].pdf(AT), *sweep.failures, sweep.modes[0][0].mass],
    "accuracy": lambda test: [test.relative_difference, safem.distance(test.fine, test.coarse)],
    "samples": lambda samples: samples.moments().mean,
    "plan": lambda plan: [len(plan.cells), *plan.in_region(AT["X"])],
    "network": lambda network: [*network.parameters.values()],
    "settings": lambda settings: settings.box["X"],
    "error": lambda error: [isinstance(error, safem.ModelError), len(str(error))],
}


def readings(results):
    return {
        name: (str(result), np.array(READINGS[name](result), dtype=float).tolist())
        for name, result in results.items()
    }


@pytest.fixture(scope="module")
def results():
    """Results that have been read, and so have filled their caches, on a communicator of ours."""
    comm, network = COMM.Dup(), models.birth_death()
    gene = safem.solve(models.gene_expression(), comm=comm)
    with pytest.warns(safem.SafemWarning):
        sweep = safem.sweep(network, "k1", [100, -1], comm=comm)
    found = {
        "density": safem.solve(network, comm=comm),
        "marginal": gene.marginal("M", "P"),
        "slice": gene.slice({"M": 50}),
        "evolution": safem.evolve(network, [1, 2], start={"X": 100}, comm=comm),
        "survivors": safem.quasi_stationary(network, absorbing="X <= 80", comm=comm),
        "passage": safem.first_passage(
            network, {"X": 100}, "X >= 120", before="X^2 <= 6400", comm=comm
        ),
        "spectrum": safem.spectrum(network, 2, comm=comm),
        "sensitivity": safem.sensitivity(network, comm=comm),
        "sweep": sweep,
        "accuracy": safem.accuracy_test(network, Settings.paper(H=6), comm=comm),
        "samples": safem.sampling.simulate(network, comm=comm),
        "plan": safem.meshing.plan_mesh(network, comm=comm),
        "network": network,
        "settings": Settings(box={"X": (1, 200)}),
        "error": sweep.failures[-1],
    }
    assert found["density"].function.name == "pdf" and found["plan"].mesh.comm.size == COMM.size
    readings(found)
    return found


def test_results_work_after_a_gather(results, shared_tmp_path):
    gathered = COMM.gather(results)
    if COMM.rank == 0:  # and the others take no part
        theirs = gathered[-1]
        assert readings(theirs) == readings(results)
        assert theirs["density"].function.function_space.mesh.comm.size == 1
        assert theirs["plan"].mesh.comm.size == 1
        theirs["density"].save(shared_tmp_path / "p")
        theirs["sweep"].to_csv(shared_tmp_path / "sweep.csv")
        assert len(list(shared_tmp_path.iterdir())) == 2
    assert copy.copy(results["density"])._comm is results["density"]._comm


@pytest.mark.serial
def test_results_work_in_another_process(results, tmp_path):
    (tmp_path / "sent").write_bytes(pickle.dumps(results))
    script = f"""
import pickle, sys
results = pickle.load(open("sent", "rb"))
sys.path.append({str(Path(__file__).parent)!r})
from test_pickling import readings
pickle.dump(readings(results), open("read", "wb"))
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, timeout=300)
    assert pickle.loads((tmp_path / "read").read_bytes()) == readings(results)
