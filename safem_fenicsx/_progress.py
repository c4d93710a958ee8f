"""Progress on stderr, from rank 0 alone, and the time spent in each stage."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from mpi4py import MPI

from tqdm import tqdm

from safem_fenicsx._errors import SafemError

_SHOWN: ContextVar[bool] = ContextVar("shown", default=False)
_HUSHED: ContextVar[bool] = ContextVar("hushed", default=False)
_TIMINGS: ContextVar[dict[str, float] | None] = ContextVar("timings", default=None)


@contextmanager
def showing(comm: MPI.Intracomm, progress: bool) -> Iterator[None]:
    """Show the notes and bars of the block, if this or an enclosing block asks for them."""
    try:
        progress = bool(progress)
    except (TypeError, ValueError):
        raise SafemError(f"progress must be True or False, not {progress!r:.60}.") from None
    token = _SHOWN.set(_SHOWN.get() or (progress and comm.rank == 0))
    try:
        yield
    finally:
        _SHOWN.reset(token)


@contextmanager
def unshown() -> Iterator[None]:
    """Show none of the block's notes and bars, since it is one step of very many."""
    token = _SHOWN.set(False)
    try:
        yield
    finally:
        _SHOWN.reset(token)


def note(text: str) -> None:
    """One line of progress."""
    if _SHOWN.get():
        _write(text)


def compiling(what: str) -> None:
    """Explain the pause that follows, for ``what`` such as "the Gillespie loop".

    Unlike progress it is said unasked, since a first solve would otherwise seem to hang.
    """
    if MPI.COMM_WORLD.rank == 0 and not _HUSHED.get():
        _write(f"safem: compiling {what}, once for this machine ...")


@contextmanager
def hushed(wanted: bool) -> Iterator[None]:
    """If wanted, leave even that unsaid in the block."""
    token = _HUSHED.set(wanted)
    try:
        yield
    finally:
        _HUSHED.reset(token)


def bar(total: float, label: str) -> tqdm:
    """A progress bar, which appears only if the work takes a while."""
    layout = "{desc} {percentage:3.0f}% |{bar}| {remaining} left"
    interval = 0.2 if sys.stderr.isatty() else 10.0  # a log file keeps every redraw
    return tqdm(
        total=total,
        desc=label,
        bar_format=layout,
        delay=1.0,
        mininterval=interval,
        leave=False,
        disable=not _SHOWN.get(),
    )


@contextmanager
def stopwatch() -> Iterator[dict[str, float]]:
    """Collect the seconds that this rank spends in each ``stage`` of the block."""
    timings: dict[str, float] = {}
    token = _TIMINGS.set(timings)
    try:
        yield timings
    finally:
        _TIMINGS.reset(token)


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Charge the block's time to ``name``, less that of the stages inside it."""
    timings = _TIMINGS.get()
    if timings is None:
        yield
        return
    start, charged = time.perf_counter(), sum(timings.values())
    try:
        yield
    finally:
        inner = sum(timings.values()) - charged
        timings[name] = timings.get(name, 0.0) + time.perf_counter() - start - inner


def _write(line: str) -> None:
    if sys.stderr is not None:  # a program without a console has none
        tqdm.write(line, file=sys.stderr)
        sys.stderr.flush()
