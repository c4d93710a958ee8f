"""Compiling with numba, and keeping the machine code on disk.

Numba replaces its cache files atomically, and each folder is for one kind of processor. So any
number of processes may fill the cache at once.
"""

import functools
import hashlib
import importlib.util
import os
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import llvmlite.binding
import numba
from llvmlite import ir
from numba import types
from numba.core.ccallback import CFunc
from numba.extending import intrinsic

from safem_fenicsx._cache import cache_directory
from safem_fenicsx.kernels._machine_code import MachineCode

F = TypeVar("F", bound=Callable[..., Any])

# No compiled function allocates, so reference counting would only slow the calls between them.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}
_COMPILER = ("_compile", "_machine_code")
_ARRAY = types.CPointer(types.float64)
_RATES = types.void(*[types.float64] * 4, _ARRAY, _ARRAY)


def cached(**options: Any) -> Callable[[F], F]:
    """``numba.njit``, with our cache. Its own writes beside the source, and trusts its files."""

    def decorate(function: F) -> F:
        dispatcher = numba.njit(**options)(function)
        dispatcher._cache = MachineCode(function, _folder)
        return cast(F, dispatcher)

    return decorate


def compiled(function: F) -> F:
    """Mark a function that only compiled code calls."""
    jit = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)
    return cast(F, jit(function))


def inlined(function: F) -> F:
    """Like ``compiled``, for a function that must never cost a call."""
    jit = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True, **_OPTIONS)
    return cast(F, jit(function))


def kernel(function: F) -> F:
    """Mark a function that Python calls. Its first call loads it from disk, or compiles it."""
    machine_code = None

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal machine_code
        if machine_code is None:
            signature = tuple(numba.typeof(argument) for argument in arguments)
            options = {"nogil": True, "no_cfunc_wrapper": True, **_OPTIONS}
            dispatcher: Any = cached(**options)(function)
            dispatcher.compile(signature)
            dispatcher.disable_compile()
            machine_code = dispatcher
        return machine_code(*arguments)

    return cast(F, call)


def callback(function: Callable[..., None]) -> Any:
    """Compile ``function(x0, x1, x2, t, constants, rates)`` for use through ``call_rates``."""
    signature = _RATES.args, _RATES.return_type
    result = CFunc(function, signature, locals={}, options=dict(_OPTIONS))
    result._cache = MachineCode(function, _folder)
    result.compile()
    return result


@functools.cache
def load(source: str) -> ModuleType:
    """Import generated source from the cache, where numba needs it as a file."""
    name = "safem_kernel_" + hashlib.sha256(source.encode()).hexdigest()[:24]
    path = _folder() / f"{name}.py"
    with suppress(OSError):  # without the file it still runs, but its machine code is not kept
        if not path.is_file() or path.read_bytes() != source.encode():
            with tempfile.TemporaryDirectory(dir=path.parent) as drafts:
                draft = Path(drafts, path.name)
                draft.write_bytes(source.encode())
                os.utime(draft, (1e9, 1e9))  # so that a second writer does not outdate the first
                draft.replace(path)
    module = importlib.util.module_from_spec(importlib.machinery.ModuleSpec(name, None))
    module.__file__ = str(path)
    sys.modules[name] = module
    exec(compile(source, path, "exec"), module.__dict__)
    return module


def _folder() -> Path:
    return cache_directory(f"kernels/{_edition()}")


@functools.cache
def _edition() -> str:
    """What machine code depends on. Numba alone would miss a change to a function it inlined."""
    digest = hashlib.sha256(f"{numba.__version__} {sys.version}".encode())
    digest.update(llvmlite.binding.get_host_cpu_name().encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        if b"@compiled" in (text := path.read_bytes()) or path.stem in _COMPILER:
            digest.update(text)
    return digest.hexdigest()[:16]


def _call_rates(_: Any, address: Any, x: Any, time: Any, constants: Any, rates: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arguments = [*(builder.extract_value(values[1], i) for i in range(3)), values[2]]
        for kind, value in zip(signature.args[3:], values[3:], strict=True):
            arguments.append(context.make_array(kind)(context, builder, value).data)
        callee = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(builder.inttoptr(values[0], callee.as_pointer()), arguments)
        return context.get_dummy_value()

    return types.void(address, x, types.float64, constants, rates), generate


def _select(_: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
    signature = types.float64(types.boolean, types.float64, types.float64)
    return signature, lambda context, builder, _, values: builder.select(*values)


# Calling by address lets one compiled driver serve every network.
call_rates: Any = intrinsic(_call_rates)
# A conditional expression with no branch, which is quicker both to compile and to run.
select: Any = intrinsic(_select)
