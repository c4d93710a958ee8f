"""Telling MUMPS which unknowns share an edge, a face or a cell, so that it orders them as one.

The ordering runs on one rank alone, and so limits what more ranks can gain. By blocks it takes
half the time at degree 4. Where blocks are smaller, the extra fill would cost more than that.
"""

import ctypes
import functools
import itertools
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from safem_fenicsx._parallel import concatenate
from safem_fenicsx.fem._space import Unknowns

_WORTH_IT = 4000  # unknowns


def order_by_blocks(pc: PETSc.PC, starts: np.ndarray) -> None:
    """Give a MUMPS factorisation its blocks' first rows, before it is set up. Collective."""
    set_blocks, size = _set_blocks(), pc.getOperators()[0].getSize()[0]
    if set_blocks is None or size < max(_WORTH_IT, 2 * len(starts)):
        return
    pc.setFactorSetUpSolverType()
    factor = pc.getFactorMatrix()
    # MUMPS counts from 1. PETSc copies both arrays.
    members = np.arange(1, size + 1, dtype=PETSc.IntType)
    bounds = np.append(starts, size).astype(PETSc.IntType) + 1
    failed = set_blocks(factor.handle, len(starts), members.ctypes.data, bounds.ctypes.data)
    if not pc.getComm().tompi4py().allreduce(bool(failed)):
        factor.setMumpsIcntl(15, 1)


def block_starts(space: Unknowns) -> np.ndarray:
    """The first of each run of unknowns that belong to one entity of the mesh. Collective."""
    dofmap, numbering = space.V.dofmap, space.V.dofmap.index_map
    labels = np.empty(numbering.size_local + numbering.num_ghosts, dtype=np.int32)
    for nodes in itertools.chain(*space.V.ufl_element().entity_dofs):
        if nodes:
            labels[dofmap.list[:, nodes]] = dofmap.list[:, nodes].min(axis=1, keepdims=True)
    own = np.flatnonzero(np.diff(labels[: numbering.size_local], prepend=-1))
    return concatenate(space.comm, own + space.owned.start)


@functools.cache
def _set_blocks() -> Callable[[int, int, int, int], int] | None:
    """PETSc's ``MatMumpsSetBlk``, which petsc4py does not wrap; None, if PETSc has none.

    ``Mat.setVariableBlockSizes`` would do on one rank, but on several MUMPS refuses its blocks.
    """
    if PETSc.Sys.getVersion() < (3, 25) or not PETSc.Sys.hasExternalPackage("mumps"):
        return None
    function = getattr(ctypes.CDLL(PETSc.__file__), "MatMumpsSetBlk", None)
    if function is not None:
        integer = np.ctypeslib.as_ctypes_type(PETSc.IntType)
        function.argtypes = [ctypes.c_void_p, integer, ctypes.c_void_p, ctypes.c_void_p]
    return function
