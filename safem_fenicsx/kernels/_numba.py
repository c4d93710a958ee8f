"""All that reaches below Numba's public interface: how kernels are compiled, and their cache.

Numba's own cache writes beside the source, trusts damaged files, misses a change to a function
that is called, and takes most of a second to load parts of the compiler that it does not need.
Ours has one file for each kernel and signature, named by all that it depends on. Files are replaced
atomically, so any number of processes may fill it at once. Each carries a checksum. One that
cannot be read, or cannot be written, only costs a compilation.
"""

import functools
import hashlib
import pickle
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import numba
import numpy as np
from numba.core import caching, compiler, compiler_machinery, lowering, serialize, typed_passes
from numba.core.runtime import rtsys

from safem_fenicsx import _progress
from safem_fenicsx._cache import cache_directory

_CHECKSUM = hashlib.sha256().digest_size


def dispatcher_of(function: Any, what: str, allocates: bool) -> Any:
    """What compiles a kernel for the types that it is called with, or loads it."""
    dispatcher = _jit(function, allocates, nogil=True)
    dispatcher._cache = _MachineCode(function, what, allocates)
    return dispatcher


@functools.cache
def _jit(function: Any, allocates: bool, **options: bool) -> Any:
    """``numba.njit`` of a copy of the function, which names the compiled forms of its callees."""
    names = dict(function.__globals__)
    for name, value in _globals(function):
        if hasattr(value, "forceinline"):
            names[name] = _jit(value, False, no_cpython_wrapper=True, forceinline=value.forceinline)
    return numba.njit(
        FunctionType(function.__code__, names),
        pipeline_class=_Compiler,
        error_model="numpy",
        no_cfunc_wrapper=True,
        _nrt=allocates,
        **options,
    )


def _globals(function: Any) -> list[tuple[str, Any]]:
    return [(name, function.__globals__.get(name)) for name in function.__code__.co_names]


class _CompactLower(lowering.Lower):
    """Our loops run over a few species. Unrolling them doubles the compiling, and gains nothing."""

    def pre_lower(self) -> None:
        super().pre_lower()
        self.function.attributes.add("optsize")


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _CompactLowering(typed_passes.NativeLowering):
    _name = "safem_compact_lowering"
    lowering_class: Any = _CompactLower


class _Compiler(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (_CompactLowering if kind is typed_passes.NativeLowering else kind, description)
            for kind, description in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]


class _MachineCode(caching.NullCache):
    """The cache of one kernel. Numba calls it under its compiler's lock."""

    def __init__(self, function: Any, what: str, allocates: bool) -> None:
        self._function, self._what, self._allocates = function, what, allocates

    def load_overload(self, signature: Any, context: Any) -> Any:
        path = self._path(signature, context)
        with suppress(Exception):  # no file, or one that this Numba cannot use
            content = path.read_bytes()
            checksum, data = content[:_CHECKSUM], content[_CHECKSUM:]
            if hashlib.sha256(data).digest() == checksum:
                if self._allocates:
                    rtsys.initialize(context)
                return compiler.CompileResult._rebuild(context, *pickle.loads(data))
        _progress.compiling(self._what)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        path = self._path(signature, result.target_context)
        with suppress(Exception), tempfile.TemporaryDirectory(dir=path.parent) as drafts:
            data, draft = serialize.dumps(result._reduce()), Path(drafts, path.name)
            draft.write_bytes(hashlib.sha256(data).digest() + data)
            draft.replace(path)

    def _path(self, signature: Any, context: Any) -> Path:
        key = [numba.__version__, sys.version, context.codegen().magic_tuple(), self._allocates]
        key += [(str(kind), list(getattr(kind, "fields", ()))) for kind in signature]
        key += _ingredients(self._function, set())
        digest = hashlib.sha256(Path(__file__).read_bytes() + repr(key).encode()).hexdigest()
        return cache_directory("kernels") / f"{self._function.__name__}-{digest[:24]}.nbc"


def _ingredients(function: Any, seen: set[Any]) -> Iterator[object]:
    """A function's code, the global values that Numba freezes in it, and those of its callees."""
    seen.add(function)
    code = function.__code__
    yield function.__module__, function.__name__, vars(function), code.co_code, code.co_names
    yield [value for value in code.co_consts if not isinstance(value, CodeType)]
    for _, value in _globals(function):
        if isinstance(value, FunctionType) and value not in seen:
            yield from _ingredients(value, seen)
        elif isinstance(value, np.ndarray):
            yield value.tobytes()
        elif isinstance(value, int | float | tuple | np.generic):
            yield value
