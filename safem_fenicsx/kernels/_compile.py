"""Marking functions for Numba, which is imported only when Python first calls a kernel.

The marked functions stay plain Python. They may call each other, by their global names.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: F) -> F:
    """Mark a function that kernels call. It is compiled along with them, and may make no array."""
    function.__dict__["forceinline"] = False
    return function


def inlined(function: F) -> F:
    """Like ``compiled``, for a function that costs less than a call of it would."""
    function.__dict__["forceinline"] = True
    return function


def kernel(what: str, *, allocates: bool = False) -> Callable[[F], F]:
    """Mark a function that Python calls. Its first call loads it from disk, or compiles it.

    Args:
        what: Its name in the line of progress that says what is being compiled.
        allocates: Whether it makes arrays. That takes long to compile, so the kernels of a first
            solve take their working space as arguments.
    """

    def decorate(function: F) -> F:
        @functools.cache
        def dispatcher() -> Any:
            from safem_fenicsx.kernels._numba import dispatcher_of

            return dispatcher_of(function, what, allocates)

        return cast(F, functools.wraps(function)(lambda *arguments: dispatcher()(*arguments)))

    return decorate
