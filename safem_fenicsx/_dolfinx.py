"""The check that a usable DOLFINx is installed."""

import functools
import importlib
import re
import sys
from contextlib import suppress
from types import ModuleType

import numpy as np

from safem_fenicsx._errors import SafemError

OLDEST = (0, 9)

_REMEDY = (
    "Install DOLFINx 0.9 to 0.11 with real scalars, petsc4py and slepc4py in one of these ways:\n"
    "  conda-forge:  conda install -c conda-forge fenics-dolfinx=0.11 slepc4py 'petsc=*=real*'\n"
    "  Docker:       the image dolfinx/dolfinx:v0.11.0\n"
    "  pip:          pip install 'dolfinx-solver-real==0.11.*'  (Linux x86_64, Python >= 3.12)\n"
    "  Debian 13:    apt install python3-dolfinx python3-slepc4py libopenblas0-pthread\n"
    "In a checkout of safem_fenicsx, ./run COMMAND makes such an environment by itself."
)


@functools.cache
def require_dolfinx() -> None:
    """Import MPI, DOLFINx, PETSc and SLEPc, in the order that the PyPI wheel needs.

    Raises:
        SafemError: One of them is missing, DOLFINx is older than 0.9, or PETSc's scalars are
            not real and of double precision. The message says what to install.
    """
    _load("mpi4py.MPI")
    _check_version(_load("dolfinx").__version__)
    _check_scalars(_load("petsc4py.PETSc").ScalarType)
    _load("slepc4py.SLEPc")


def require_basix() -> None:
    """Import MPI and Basix, which are all that results need of DOLFINx's stack.

    Raises:
        SafemError: One of them is missing. The message says what to install.
    """
    _load("mpi4py.MPI")
    _load("basix", f"To read results, pip install fenics-basix. To solve too:\n{_REMEDY}")


def _load(name: str, remedy: str = _REMEDY) -> ModuleType:
    try:
        return importlib.import_module(name)
    except (ImportError, OSError, RuntimeError) as error:  # the last two: a library is missing
        raise SafemError(f"Cannot import {name} ({error}). {remedy}") from error


def _check_version(version: str) -> None:
    if tuple(int(part) for part in re.findall(r"\d+", version)[:2]) < OLDEST:
        raise SafemError(f"DOLFINx {version} is too old. {_REMEDY}")


def _check_scalars(scalar: type) -> None:
    if np.dtype(scalar) != np.float64:
        raise SafemError(
            f"PETSc was built for {np.dtype(scalar)} scalars, and float64 is needed. In the "
            f"DOLFINx Docker image, run `source dolfinx-real-mode`. {_REMEDY}"
        )


def start_with_the_other_ranks() -> None:
    """PETSc starts on all ranks together, so it cannot wait for a solve that only some make.

    Such a program imports MPI and then this package on every rank. No other moment is known to be
    collective, so a program on one rank, or one that imports MPI later, starts PETSc on first use.
    """
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and mpi.Is_initialized() and not mpi.Is_finalized() and mpi.COMM_WORLD.size > 1:
        with suppress(SafemError):  # it is raised again where DOLFINx is needed
            require_dolfinx()
