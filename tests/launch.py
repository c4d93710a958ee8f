"""Python in processes of its own, as a user would start it."""

import os
import subprocess
import sys
from pathlib import Path

TESTS = Path(__file__).resolve().parent


def environment():
    """That of a user who has this checkout's package, and has not chosen a Matplotlib backend."""
    # Inherited, the variables of this process's MPI would make a child try to join it.
    own = ("MPLBACKEND", "OMPI_MCA_ess", "OMPI_MCA_orte", "OMPI_APP", "PMIX_", "PMI_", "HYDRA_")
    variables = {name: value for name, value in os.environ.items() if not name.startswith(own)}
    paths = filter(None, [str(TESTS.parent), str(TESTS), variables.get("PYTHONPATH")])
    return variables | {"PYTHONPATH": os.pathsep.join(paths)}


def on_ranks(ranks, *arguments, cwd=None, limit=600, **variables):
    """Run Python on some ranks. After ``limit`` seconds they are all ended, with status 124."""
    launcher = ["mpiexec", "-n", ranks] if ranks > 1 else []
    command = ["timeout", "--kill-after=10", limit, *launcher, sys.executable, *arguments]
    return subprocess.run(
        [str(part) for part in command],
        cwd=cwd,
        env=environment() | {"MPLBACKEND": "Agg"} | variables,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
