"""When PETSc objects end: at the same line on every rank, whatever Python's collector does.

The collector runs at different times on different ranks. If it drops a handle before the object's
other holder, such as a solver, is destroyed, the object goes with that holder; if after, it waits
among PETSc's garbage. So some ranks keep an object that others have freed, and with it PETSc's
inner communicator, which the others then wait to make anew.

So pass each new object to ``owned``; ``Unknowns.vector`` and assembly do so themselves. Make it
on ``Unknowns.petsc_comm``, so that nothing of it can outlast its mesh.
"""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeVar

from mpi4py import MPI

from petsc4py import PETSc

from safem_fenicsx._parallel import failing_together

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class _Owned:
    """Objects in the order of their making, and PETSc's communicators for them.

    An object of one rank may go at any time, so it is held weakly, and ends early if it can.
    """

    shared: list[Any] = field(default_factory=list)
    local: weakref.WeakValueDictionary[int, Any] = field(
        default_factory=weakref.WeakValueDictionary
    )
    comms: dict[int, PETSc.Comm] = field(default_factory=dict)
    copies: list[MPI.Intracomm] = field(default_factory=list)


_SCOPE: ContextVar[_Owned | None] = ContextVar("scope", default=None)


def owned(made: T) -> T:
    """Leave a PETSc or SLEPc object to the enclosing scope. It may be destroyed sooner."""
    scope = _SCOPE.get()
    if scope is None:
        return made
    comm = made.getComm()  # type: ignore[attr-defined]
    if comm.size == 1:
        scope.local[id(made)] = made
        return made
    if comm.fortran not in scope.comms:
        scope.comms[comm.fortran] = comm.duplicate()  # a reference, so that it stays on all ranks
    scope.shared.append(made)
    return made


def own_communicator(comm: MPI.Intracomm) -> MPI.Intracomm:
    """A copy for ``Unknowns.petsc_comm`` that ends with the scope, where no mesh has one."""
    scope = _SCOPE.get()
    if scope is None or comm.size == 1:
        return comm
    scope.copies.append(comm.Dup())
    return scope.copies[-1]


@contextmanager
def petsc_scope(comm: MPI.Intracomm) -> Iterator[None]:
    """Destroy all that is ``owned`` in the block, however it ends. Collective."""
    scope = _Owned()
    token = _SCOPE.set(scope)
    try:
        with failing_together(comm):
            yield
    finally:
        _SCOPE.reset(token)
        destroy(*reversed(scope.shared), *scope.local.values())
        for inner in scope.comms.values():
            PETSc.garbage_cleanup(inner)  # the objects that had no owner
            inner.destroy()
        for copy in scope.copies:
            copy.Free()


def destroy(*objects: Any) -> None:
    """Make room before the scope ends. Collective, so never for a ``finally`` clause."""
    for made in objects:
        made.destroy()
