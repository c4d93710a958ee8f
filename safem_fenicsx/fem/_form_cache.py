"""Compiling forms, and keeping them on disk.

FFCx loads whatever library it finds, and a damaged one crashes the process. So each library gets a
checksum once it is complete, and whatever lacks or fails one is removed and compiled again.
"""

import fcntl
import functools
import hashlib
import os
import platform
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

import dolfinx
import ffcx
import llvmlite.binding
import ufl
from dolfinx.fem.forms import CompiledForm

from safem_fenicsx._cache import cache_directory
from safem_fenicsx._errors import SafemError, SolverError
from safem_fenicsx._progress import compiling

# FFCx writes twelve products for each entry, which are three once the compiler may regroup them.
# Infinities and NaN keep their meaning, unlike under -ffast-math.
_FLAGS = (
    "-O3 -g0 -fno-math-errno -fassociative-math -fno-signed-zeros -fno-trapping-math "
    "-ffp-contract=fast"
)
_PATIENCE = 120  # seconds to wait for another process, where the file system has no locks


def compile_form(form: ufl.Form, name: str) -> CompiledForm:
    """The form's machine code, tuned to this processor and cached on disk. Not collective.

    Of the processes that share a cache, the first compiles and the others wait for it.
    """
    _read_configuration()
    folder = cache_directory("forms") / f"{_processor()}-{form.signature()[:24]}"
    flags = _FLAGS.split() + ["-march=native"] * (platform.machine() == "x86_64")
    options = {"cache_dir": folder, "cffi_extra_compile_args": flags, "timeout": _PATIENCE}
    if not any(folder.glob("*.sha256")):
        compiling(name)
    with _alone_in(folder):
        try:
            compiled = dolfinx.fem.compile_form(MPI.COMM_SELF, form, jit_options=options)
        except MemoryError:
            raise
        except Exception as error:
            raise SolverError(
                f"The weak form could not be compiled ({error}). FEniCS needs a C compiler, "
                f"Python's headers, and room in {folder.parent}, which SAFEM_CACHE_DIR moves."
            ) from error
        _seal(folder)
    return compiled


def bind(
    compiled: CompiledForm,
    V: dolfinx.fem.FunctionSpace,
    functions: Sequence[dolfinx.fem.Function] = (),
    constants: Sequence[dolfinx.fem.Constant] = (),
) -> dolfinx.fem.Form:
    """The form on a space, with data for its coefficients and constants, oldest first."""
    form = compiled.ufl_form
    return dolfinx.fem.create_form(
        compiled,
        [V] * len(form.arguments()),
        V.mesh,
        {},
        dict(zip(form.coefficients(), functions, strict=True)),
        dict(zip(form.constants(), constants, strict=True)),
    )


@contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    """Lock a form's folder, and clear it of what is damaged or was left unfinished."""
    with ExitStack() as held:
        try:
            folder.mkdir(exist_ok=True, parents=True)
            lock, locked = held.enter_context(open(folder / "lock", "w")), False
            with suppress(OSError):  # some cluster file systems have no locks
                fcntl.flock(lock, fcntl.LOCK_EX)
                locked = True
            for module in {path.name.partition(".")[0] for path in folder.glob("libffcx*")}:
                # Without the lock, what has no checksum may be another process's work in progress.
                if not _is_intact(folder, module) and (locked or _record(folder, module).exists()):
                    for path in folder.glob(f"{module}.*"):
                        path.unlink(missing_ok=True)
        except OSError as error:
            raise SafemError(
                f"Cannot use the cache {folder} ({error.strerror}). Delete it, or set "
                "SAFEM_CACHE_DIR to a writable folder."
            ) from error
        yield


def _is_intact(folder: Path, module: str) -> bool:
    with suppress(OSError):
        marked = all((folder / f"{module}{suffix}").is_file() for suffix in (".c", ".c.cached"))
        return marked and _record(folder, module).read_bytes() == _checksum(folder, module)
    return False


def _seal(folder: Path) -> None:
    """Record the checksum of each new library. If that fails, it is only compiled again."""
    with suppress(OSError):
        for finished in folder.glob("libffcx*.c.cached"):
            module = finished.name.partition(".")[0]
            if not _record(folder, module).exists():
                _record(folder, module).write_bytes(_checksum(folder, module))


def _record(folder: Path, module: str) -> Path:
    return folder / f"{module}.sha256"


def _checksum(folder: Path, module: str) -> bytes:
    libraries = sorted(folder.glob(f"{module}.*so"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, libraries))).hexdigest().encode()


@functools.cache
def _read_configuration() -> None:
    """DOLFINx and FFCx read files in the user's home once, and fail if that cannot be entered."""
    for read in (dolfinx.jit.get_options, ffcx.get_options):
        try:
            read()
        except (PermissionError, NotADirectoryError):
            previous = os.environ.get("XDG_CONFIG_HOME")
            os.environ["XDG_CONFIG_HOME"] = str(cache_directory("forms"))
            try:
                read()
            finally:
                del os.environ["XDG_CONFIG_HOME"]
                if previous is not None:
                    os.environ["XDG_CONFIG_HOME"] = previous


@functools.cache
def _processor() -> str:
    """A name for this processor's instruction set, as unlike machines may share one cache."""
    features = ""
    with suppress(RuntimeError):
        features = llvmlite.binding.get_host_cpu_features().flatten()
    name = llvmlite.binding.get_host_cpu_name()
    return hashlib.sha256(f"{name} {features}".encode()).hexdigest()[:8]
