"""Collective helpers, so that no rank is left waiting for one that failed."""

import functools
import os
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from mpi4py import MPI

import numpy as np
import threadpoolctl

from safem_fenicsx._errors import SafemError

T = TypeVar("T")


def communicator(comm: MPI.Intracomm | None) -> MPI.Intracomm:
    """The communicator to use when the caller may have left it unset."""
    return MPI.COMM_WORLD if comm is None else comm


@functools.cache
def one_thread_per_rank() -> None:
    """Keep BLAS from starting a thread for every core on every rank, unless the user asked."""
    chosen = {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"} & os.environ.keys()
    if MPI.COMM_WORLD.size > 1 and not chosen:
        threadpoolctl.threadpool_limits(1)


@contextmanager
def shared_failure(comm: MPI.Intracomm) -> Iterator[None]:
    """Raise on every rank what any rank raises in the block, which must not communicate."""
    failure: BaseException | None = None
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        failure = error
    failures = comm.allgather(_portable(failure)) if comm.size > 1 else []
    if failure is not None:
        raise failure
    for other in failures:
        if other is not None:
            raise other


def on_root(comm: MPI.Intracomm, task: Callable[[], T]) -> T:
    """Run ``task`` on rank 0 alone; every rank gets its result or its exception."""
    with shared_failure(comm):
        result = task() if comm.rank == 0 else None
    return comm.bcast(result) if comm.size > 1 else result  # type: ignore[return-value]


def share(comm: MPI.Intracomm, count: int) -> slice:
    """This rank's contiguous part of ``count`` items."""
    return slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def concatenate(comm: MPI.Intracomm, part: np.ndarray) -> np.ndarray:
    """Every rank's rows, in rank order, on every rank."""
    if comm.size == 1:
        return part
    sizes = comm.allgather(part.size)
    whole = np.empty(sum(sizes), dtype=part.dtype)
    comm.Allgatherv(np.ascontiguousarray(part).ravel(), (whole, sizes))
    return whole.reshape(-1, *part.shape[1:])


def divided(comm: MPI.Intracomm, count: int, task: Callable[[slice], np.ndarray]) -> np.ndarray:
    """The rows that ``task`` gives for all ``count`` items, each rank doing its share. Collective.

    The task must not communicate, and its share may be empty.
    """
    with shared_failure(comm):
        rows = task(share(comm, count))
    return concatenate(comm, rows)


def _portable(failure: BaseException | None) -> BaseException | None:
    try:
        return pickle.loads(pickle.dumps(failure))
    except Exception:
        return SafemError(f"Another rank failed with {type(failure).__name__}: {failure}")
