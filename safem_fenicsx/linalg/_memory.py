"""How much memory a solve may use."""

import functools

from mpi4py import MPI

import basix
import numpy as np
import psutil
from petsc4py import PETSc

from safem_fenicsx._errors import MeshTooLargeError
from safem_fenicsx._machine import room_in_cgroups, room_in_process
from safem_fenicsx._parallel import shared_failure
from safem_fenicsx._settings import Settings
from safem_fenicsx.linalg._lifetimes import destroy

_SHARE = 0.7  # of the free memory
_ADDRESSED = 0.5  # of the free address space, where what is reserved and never touched counts too
# Bytes of address space that the first solve takes for good: for the work space of up to four
# copies of BLAS, and for Numba's compiler.
_BLAS, _COMPILER = 3.5e8, 2e8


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
    if room_in_process() < np.inf:  # otherwise SciPy's is not worth the time of its import
        import scipy.linalg

        scipy.linalg.lu_factor(square)
    basix.create_element(basix.ElementFamily.P, basix.CellType.triangle, 2)
    matrix = PETSc.Mat().createDense(square.shape, array=square, comm=PETSc.COMM_SELF)
    destroy(matrix.matMult(matrix), matrix)
