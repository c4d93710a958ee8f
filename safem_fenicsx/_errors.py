"""Refusals and warnings."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Generic, TypeVar

T = TypeVar("T")


class SafemError(Exception):
    """A refusal. The message names the cause and the remedy."""


class ModelError(SafemError):
    """The model is malformed, or uses something that cannot be solved."""


class ExtinctionError(SafemError):
    """The process is absorbed, so it has no stationary density."""


class UnboundedGrowthError(SafemError):
    """A species grows without bound, so there is no stationary density."""


class MeshTooLargeError(SafemError):
    """The mesh or its factorisation would not fit in memory."""


class SolverError(SafemError):
    """The linear algebra failed, or its answer failed the residual check."""


class NotCountableError(SafemError):
    """The question has an answer only for continuous counts, so that is worth a try."""


REFUSALS = {kind.__name__: kind for kind in SafemError.__subclasses__()}


class SafemWarning(UserWarning):
    """A result, or a reading of the model, that deserves a second look."""


class AccuracyWarning(SafemWarning):
    """The tolerance was not met."""


class ApproximationWarning(SafemWarning):
    """The Fokker-Planck equation may be far from the master equation here."""


_HELD: ContextVar[list[SafemWarning] | None] = ContextVar("held", default=None)


def warn(message: str, category: type[SafemWarning] = SafemWarning) -> None:
    """Issue a warning that points at the caller's line, however deep we are."""
    if (held := _HELD.get()) is not None:
        held.append(category(message))
        return
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def holding_warnings() -> Iterator[list[SafemWarning]]:
    """Collect the block's warnings in a list, and give none."""
    token = _HELD.set(held := list[SafemWarning]())
    try:
        yield held
    finally:
        _HELD.reset(token)


@dataclass(frozen=True, eq=False)
class Recorded(Generic[T]):
    """A result, and the warnings that were held back on the way to it."""

    result: T
    warnings: tuple[SafemWarning, ...]

    def replayed(self) -> T:
        """The result, once its warnings have been given."""
        for warning in self.warnings:
            warn(str(warning), type(warning))
        return self.result


def recorded(task: Callable[[], T], dropped: tuple[type[Exception], ...] = ()) -> Recorded[T]:
    """Hold back a task's warnings. They come with a refusal, unless it is of a ``dropped`` kind."""
    try:
        with holding_warnings() as held:
            return Recorded(task(), tuple(held))
    except dropped:
        raise
    except SafemError:
        Recorded(None, tuple(held)).replayed()
        raise
