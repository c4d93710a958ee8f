"""Numba's cache of machine code, kept in a folder of our choice and proof against damage.

Numba runs whatever it loads, so each entry carries a checksum. One that cannot be read, or cannot
be written, only costs a compilation.
"""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize, sigutils


class _Checksummed(caching.CompileResultCacheImpl):
    def reduce(self, compiled: Any) -> tuple[bytes, bytes]:
        data = serialize.dumps(super().reduce(compiled))
        return hashlib.sha256(data).digest(), data

    def rebuild(self, context: Any, entry: tuple[bytes, bytes]) -> Any:
        checksum, data = entry
        if hashlib.sha256(data).digest() != checksum:
            raise ValueError("The machine code is damaged.")
        return super().rebuild(context, pickle.loads(data))


class _Files(caching.FunctionCache):
    _impl_class = _Checksummed


class MachineCode(caching.NullCache):
    """A cache for one function. Numba calls it under its compiler's lock.

    The folder is asked for at the first call of the function, so that importing writes nothing.
    """

    def __init__(self, function: Callable[..., Any], folder: Callable[[], Path]) -> None:
        self._function, self._folder = function, folder
        self._files: Any = None

    def load_overload(self, signature: Any, context: Any) -> Any:
        files = self._opened()
        try:
            found = files.load_overload(signature, context)
        except Exception:  # unpickling damaged bytes can raise anything
            with suppress(OSError):
                files.flush()
            return None
        # Two processes that add different signatures at once may give them the same file.
        wanted = tuple(sigutils.normalize_signature(signature)[0])
        return found if found is not None and tuple(found.signature.args) == wanted else None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        files = self._opened()
        with suppress(Exception):  # a full disk, or an index that could not be replaced
            files.save_overload(signature, compiled)

    def _opened(self) -> Any:
        if self._files is None:
            config: Any = numba.config
            previous, config.CACHE_DIR = config.CACHE_DIR, str(self._folder())
            try:
                self._files = _Files(self._function)
            except (OSError, RuntimeError):  # the function's source is in no file
                self._files = caching.NullCache()
            finally:
                config.CACHE_DIR = previous
        return self._files
