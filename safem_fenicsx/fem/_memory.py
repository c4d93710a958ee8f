"""How much memory a solve needs, and which solvers fit."""

import math
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import psutil

from safem_fenicsx._settings import Settings
from safem_fenicsx.fem._linear import HAS_MIXED_PRECISION, Method

_SMALL = 4000  # unknowns; below this the factorisation is too quick for single precision to pay


def memory_budget(settings: Settings, comm: MPI.Intracomm) -> float:
    """Bytes that all ranks together may use. Collective."""
    available = psutil.virtual_memory().available
    # A container or a batch job sees the whole machine's memory, but is killed at its own limit.
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            available = min(available, int(Path(limit).read_text()))
    machines = len(set(comm.allgather(MPI.Get_processor_name())))
    return machines * comm.allreduce(settings.memory or 0.7 * available, op=MPI.MIN)


def unknowns(cells: float, dimension: int, degree: int) -> float:
    """About how many unknowns a mesh has."""
    return 1.15 * cells * degree**dimension / math.factorial(dimension)


def bytes_needed(cells: float, dimension: int, degree: int, solver: str) -> float:
    """About the peak memory of a solve, beyond that of the libraries."""
    count = unknowns(cells, dimension, degree)
    entries = (
        0.8 * cells * math.comb(degree + dimension, dimension) ** 2 / (4 if degree == 1 else 1)
    )
    # Nested dissection fills n^(4/3) entries in three dimensions, and n log n in two.
    fill = {1: 10 * count, 2: 7 * count * math.log2(count + 2), 3: 16 * count ** (4 / 3)}[dimension]
    factors = {
        "iterative": 12 * entries,
        "mixed": 6 * fill + 20 * entries,
        "direct": 11 * fill + 28 * entries,
    }
    return 450 * cells + 16 * entries + factors[solver]


def choose_method(
    cells: int,
    dimension: int,
    degree: int,
    settings: Settings,
    budget: float,
    *,
    exact: bool = False,
) -> Method:
    """The solvers to try, of those that fit the budget; none, if the mesh is too large for all.

    ``exact`` asks for double precision throughout, which alone keeps tiny values accurate.
    """
    if exact:
        wanted = ["direct"]
    elif settings.solver is not None:
        wanted = list(dict.fromkeys([settings.solver, "direct"]))
    elif dimension < 3 or unknowns(cells, dimension, degree) < _SMALL:
        wanted = ["direct"]
    else:
        wanted = ["mixed", "direct", "iterative"]
    fits = [
        solver
        for solver in wanted
        if bytes_needed(cells, dimension, degree, solver) <= budget
        and (solver != "mixed" or HAS_MIXED_PRECISION)
    ]
    if settings.solver is None and "direct" in fits and "iterative" in fits:
        fits.remove("iterative")
    return Method(tuple(fits), settings.petsc_options or {})


def iterating_pays(cells: int, dimension: int, degree: int, settings: Settings) -> bool:
    """Whether to try multigrid over the lower degrees, before factorising."""
    if settings.petsc_options:  # they are meant for the solver that the user expects
        return False
    # Degree 1 is a poor guide to degree 2, which is also the cheapest to factorise.
    large = dimension == 3 and unknowns(cells, 3, degree) > (4 if degree == 2 else 2) * _SMALL
    return settings.solver == "iterative" or (settings.solver is None and large)


def multigrid_patience(cells: int, dimension: int, degree: int) -> int:
    """About how many multigrid iterations take as long as one factorisation."""
    return min(int(32 * (1 + unknowns(cells, dimension, degree) / 1e5)), 300)
