"""Collective helpers, so that no rank is left waiting for one that failed."""

import functools
import os
import pickle
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TypeVar

from mpi4py import MPI

import numpy as np
import threadpoolctl

from safem_fenicsx._errors import SafemError

T = TypeVar("T")

_PATIENCE = 60.0  # seconds that a rank which has failed waits for the others to fail too


def communicator(comm: MPI.Intracomm | None) -> MPI.Intracomm:
    """The communicator to use when the caller may have left it unset."""
    if comm is None:
        return MPI.COMM_WORLD
    if isinstance(comm, MPI.Comm) and comm == MPI.COMM_NULL:
        raise SafemError(
            "comm is MPI.COMM_NULL: it has been freed, or this rank is no member of it. Call this "
            "only on the ranks of a communicator, and free it after the last use of its results."
        )
    if not isinstance(comm, MPI.Comm) or comm.Is_inter():
        raise SafemError(
            "comm must be an intracommunicator of mpi4py, such as MPI.COMM_WORLD or "
            f"MPI.COMM_SELF, not {comm!r:.80}."
        )
    return comm


@functools.cache
def one_thread_per_rank() -> None:
    """Keep BLAS from starting a thread for every core on every rank, unless the user asked."""
    chosen = {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"} & os.environ.keys()
    if MPI.COMM_WORLD.size > 1 and not chosen:
        import scipy.linalg  # noqa: F401 (it may bring its own BLAS, and only a loaded one is limited)

        threadpoolctl.threadpool_limits(1)


@contextmanager
def shared_failure(comm: MPI.Intracomm) -> Iterator[None]:
    """Raise on every rank what any rank raises in the block, which must not communicate."""
    communicator(comm)  # a result may outlive the one that it was computed on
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


@contextmanager
def failing_together(comm: MPI.Intracomm) -> Iterator[None]:
    """Let an error leave a block that communicates only if all ranks fail in it. Collective.

    Otherwise the others wait in a call that cannot be interrupted, so the whole job is ended.
    """
    if comm.size == 1:
        yield
        return
    spare = comm.Dup()
    try:
        yield
    except BaseException:
        everyone, deadline = spare.Ibarrier(), time.monotonic() + _PATIENCE
        while not everyone.Test():
            if time.monotonic() > deadline:
                traceback.print_exc()
                message = f"Rank {comm.rank} failed alone, and the others would wait for ever."
                print(message, "Ending them all.", file=sys.stderr, flush=True)
                time.sleep(0.5)  # or the launcher may drop the message
                comm.Abort(1)
            time.sleep(1e-3)
        raise
    finally:
        spare.Free()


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


def slowest(comm: MPI.Intracomm, timings: Mapping[str, float]) -> dict[str, float]:
    """Each stage's time on the rank that took longest over it. Collective."""
    everyone = comm.allgather(dict(timings))
    names = dict.fromkeys(name for rank in everyone for name in rank)
    return {name: float(np.max([rank.get(name, 0.0) for rank in everyone])) for name in names}


def _portable(failure: BaseException | None) -> BaseException | None:
    try:
        return pickle.loads(pickle.dumps(failure))
    except Exception:
        return SafemError(f"Another rank failed with {type(failure).__name__}: {failure}")
