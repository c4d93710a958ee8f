import os
import signal
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")
# A shell starts a background job with Ctrl-C ignored, and the tests of Ctrl-C would never end.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_configure(config):
    """The workers of ``pytest -n`` fill the cores, so each starts with one thread for BLAS."""
    if config.getoption("numprocesses"):
        os.environ.setdefault("OMP_NUM_THREADS", "1")
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def world():
    """Not at import: workers would inherit the MPI world of the process that starts them."""
    from mpi4py import MPI

    return MPI.COMM_WORLD


def pytest_runtest_setup(item):
    if world().size > 1 and item.get_closest_marker("serial"):
        pytest.skip("runs in the serial suite")


@pytest.fixture(autouse=True)
def petsc_objects():
    """End the PETSc objects of a test that reaches below the analyses, as an analysis would."""
    if world().size == 1:
        yield
        return
    from safem_fenicsx.linalg._lifetimes import petsc_scope

    with petsc_scope(world()):
        yield


@pytest.fixture(scope="session")
def shared():
    """The folder of reference data beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "reference").is_dir():
        pytest.skip("the reference data (../shared) is not beside this checkout")
    return folder


@pytest.fixture
def shared_tmp_path(tmp_path):
    """A temporary folder that is the same on all ranks."""
    return world().bcast(tmp_path)


@pytest.fixture(scope="session")
def chain_table():
    """The linear chain's exact Fokker-Planck density."""
    import exact

    return exact.chain().table()
