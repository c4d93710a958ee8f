"""Compiling forms, and keeping them on disk.

FFCx loads whatever library it finds, and a damaged one crashes the process. So each library gets a
checksum once it is complete, and whatever lacks or fails one is removed and compiled again.
"""

import fcntl
import functools
import hashlib
import os
import platform
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

import dolfinx
import ffcx
import llvmlite.binding
import ufl

from safem_fenicsx._cache import cache_directory
from safem_fenicsx._errors import SafemError, SolverError
from safem_fenicsx._parallel import shared_failure

# FFCx writes twelve products for each entry, which are three once the compiler may regroup them.
# Infinities and NaN keep their meaning, unlike under -ffast-math.
_FLAGS = (
    "-O3 -g0 -fno-math-errno -fassociative-math -fno-signed-zeros -fno-trapping-math "
    "-ffp-contract=fast"
)


def compile_form(form: ufl.Form, comm: MPI.Intracomm) -> dolfinx.fem.Form:
    """``dolfinx.fem.form``, tuned to this processor and cached on disk. Collective."""
    with shared_failure(comm):
        _read_configuration()
        folder = cache_directory("forms") / f"{_processor()}-{form.signature()[:24]}"
    # Another machine may have a disk of its own, so one rank on each looks after the folder.
    places = comm.allgather((MPI.Get_processor_name(), folder))
    in_charge = places.index(places[comm.rank]) == comm.rank
    with shared_failure(comm), ExitStack() as held:
        if in_charge and comm.rank > 0:
            held.enter_context(_alone_in(folder))
    with ExitStack() as held:
        with shared_failure(comm):
            if comm.rank == 0:
                held.enter_context(_alone_in(folder))
        flags = _FLAGS.split()
        if platform.machine() == "x86_64":
            flags.append("-march=native")
        options = {"cache_dir": folder, "cffi_extra_compile_args": flags, "timeout": 120}
        try:
            compiled = dolfinx.fem.form(form, jit_options=options)
        except MemoryError:
            raise
        except Exception as error:
            raise SolverError(
                f"The weak form could not be compiled ({error}). FEniCS needs a C compiler, "
                f"Python's headers, and room in {folder.parent}, which SAFEM_CACHE_DIR moves."
            ) from error
        if in_charge:
            _seal(folder)
    return compiled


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
