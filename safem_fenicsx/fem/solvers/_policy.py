"""How much memory a solve needs, and which solvers fit."""

import functools
import math

from mpi4py import MPI

import basix
import numpy as np
import psutil
import scipy.linalg
from petsc4py import PETSc

from safem_fenicsx._errors import MeshTooLargeError
from safem_fenicsx._machine import room_in_cgroups, room_in_process
from safem_fenicsx._parallel import shared_failure
from safem_fenicsx._settings import Settings
from safem_fenicsx.linalg._lifetimes import destroy
from safem_fenicsx.linalg._options import keeping_full_precision
from safem_fenicsx.linalg._solver import Method, has_mixed_precision

_SHARE = 0.7  # of the free memory
_ADDRESSED = 0.5  # of the free address space, where what is reserved and never touched counts too
# Bytes of address space that the first solve takes for good: for the work space of up to four
# copies of BLAS, and for Numba's compiler.
_BLAS, _COMPILER = 3.5e8, 2e8
_SMALL = 4000  # unknowns; below this the factorisation is too quick for single precision to pay


def memory_budget(settings: Settings, comm: MPI.Intracomm) -> float:
    """Bytes that all ranks together may use. Collective."""
    with shared_failure(comm):
        own = _ADDRESSED * _address_space()
    # A container or a batch job sees the whole machine's memory, but is killed at its own limit.
    limit = room_in_cgroups()
    wanted = settings.memory or _SHARE * min(psutil.virtual_memory().available, limit)
    machines = len(set(comm.allgather(MPI.Get_processor_name())))
    shared = machines * comm.allreduce(min(wanted, limit), op=MPI.MIN)
    return min(shared, comm.size * comm.allreduce(own, op=MPI.MIN))


def _address_space() -> float:
    """Bytes that ulimit leaves this rank for its meshes."""
    is_first = not _start_blas.cache_info().currsize
    if is_first and (room := room_in_process()) < _BLAS + _COMPILER:
        raise MeshTooLargeError(
            f"ulimit -v or -d leaves {room / 1e9:.2g} GB of memory, and the libraries need "
            f"{(_BLAS + _COMPILER) / 1e9:.2g} GB for any solve. Raise the limit."
        )
    _start_blas()
    return max(room_in_process() - is_first * _COMPILER, 0.0)


@functools.cache
def _start_blas() -> None:
    """Let each BLAS take its work space now, since it ends the process if it is refused later."""
    square = np.eye(200) + 1
    np.linalg.solve(square, square)
    scipy.linalg.lu_factor(square)
    basix.create_element(basix.ElementFamily.P, basix.CellType.triangle, 2)
    matrix = PETSc.Mat().createDense(square.shape, array=square, comm=PETSc.COMM_SELF)
    destroy(matrix.matMult(matrix), matrix)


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
        and (solver != "mixed" or has_mixed_precision())
    ]
    if settings.solver is None and "direct" in fits and "iterative" in fits:
        fits.remove("iterative")
    options = settings.petsc_options or {}
    return Method(tuple(fits), keeping_full_precision(options) if exact else options)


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
