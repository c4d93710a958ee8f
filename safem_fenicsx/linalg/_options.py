"""The user's PETSc options: which may apply, handing them over, and noticing those never read."""

import ctypes
import functools
import itertools
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

from safem_fenicsx._errors import SafemError, SolverError, warn

_PREFIXES = (f"safem{count}_" for count in itertools.count())
_READ: ContextVar[set[str] | None] = ContextVar("read", default=None)
_OUT_OF_MEMORY = 55  # PETSC_ERR_MEM
_NO_MEMORY = "PETSc could not allocate memory"
# SLEPc is handed an operator that is already shifted and inverted, and the error estimate relies on
# the control of the time steps. So of these families, only what changes neither is passed on.
_GUARDED = re.compile(r"(eps|st|ts|snes)_.*")
_HARMLESS = re.compile(
    r".*_(monitor|view|converged_reason).*|eps_(max_it|ncv|mpd|error_.*|krylovschur_restart)"
    r"|ts_(max_reject|max_step_rejections|max_snes_failures|error_if_step_fails)"
)
_EIGENSOLVERS = ("krylovschur", "arnoldi", "subspace", "power")
_LOOSEST_EIGENVALUES = 1e-6
_FACTORISATION = re.compile(r"pc_factor_mat_solver_type|mat_mumps_.*|pc_precision")


def by_name(given: Mapping[Any, Any] | None) -> dict[str, Any]:
    """The options under the names that PETSc reads. SLEPc's users write st_ before some."""
    options = {}
    for key, value in (given or {}).items():
        name = re.sub(r"^-*(st_(?=ksp_|pc_|mat_|sub_))?", "", str(key).lower())
        if not re.fullmatch(r"[a-z][a-z0-9_]{0,199}", name) or isinstance(value, Mapping):
            raise SafemError(
                f"petsc_options has {key!r:.80}: {value!r:.80}. Give each option's whole name and "
                'its value, as in {"ksp_rtol": 1e-12}, or None for a value if it takes none.'
            )
        options[name] = value
    return options


def keeping_full_precision(given: Mapping[str, Any] | None) -> dict[str, Any]:
    """The options, but for those that would replace a factorisation in double precision."""
    options = by_name(given)
    options.pop("pc_precision", None)
    if options.get("pc_type", "lu") != "lu":
        del options["pc_type"]
    return options


@contextmanager
def configured(
    solver: Any, defaults: Mapping[str, Any], given: Mapping[str, Any]
) -> Iterator[None]:
    """Set a PETSc or SLEPc object from options that no other object sees, the user's winning.

    The options last for the block, as a factorisation reads some only when it starts.
    """
    own = {name: value for name, value in by_name(given).items() if _applies(name, value)}
    options = {**defaults, **own}
    if own.get("pc_type", "lu") not in ("lu", "cholesky"):
        options = {k: v for k, v in options.items() if k in own or not _FACTORISATION.fullmatch(k)}
    if options.get("pc_type") == "ilu" and solver.getComm().size > 1:
        options["pc_type"] = "asm"  # PETSc's ILU is for one rank; this applies it to each part
    prefix, database = next(_PREFIXES), PETSc.Options()
    try:
        with translated_errors(given):
            for name, value in options.items():
                database[prefix + name] = value
            solver.setOptionsPrefix(prefix)
            solver.setFromOptions()
            yield
    except SolverError as error:
        # PETSc crashes in destroying a MUMPS that has refused an option, so that one is kept.
        if isinstance(error.__cause__, PETSc.Error) and any(map(_FACTORISATION.fullmatch, own)):
            solver.incRef()
        raise
    finally:
        if (read := _READ.get()) is not None:
            read.update(_labels({k: v for k, v in own.items() if _was_read(prefix + k)}))
        for name in options:
            del database[prefix + name]


@contextmanager
def translated_errors(given: Mapping[str, Any]) -> Iterator[None]:
    """Raise PETSc's errors as ours, naming the user's options."""
    try:
        yield
    except (PETSc.Error, SystemError) as raised:
        # slepc4py may wrap the error that PETSc's handler has set.
        error: Any = raised.__cause__ if isinstance(raised, SystemError) else raised
        if not isinstance(error, PETSc.Error):
            raise
        if error.ierr == _OUT_OF_MEMORY:
            raise MemoryError(_NO_MEMORY) from error
        remedy = (
            f"Check petsc_options={dict(given)}." if given else "The mesh may not fit in memory."
        )
        raise SolverError(f"PETSc failed. {remedy}\n{error}") from error


@contextmanager
def allocation_errors() -> Iterator[None]:
    """Raise PETSc's failure to allocate as a MemoryError. DOLFINx passes it on as mere text."""
    try:
        yield
    except RuntimeError as error:
        passed_on = f"PETSc error code is: {_OUT_OF_MEMORY}," in str(error)
        if passed_on or (isinstance(error, PETSc.Error) and error.ierr == _OUT_OF_MEMORY):
            raise MemoryError(_NO_MEMORY) from error
        raise


@dataclass(frozen=True, eq=False)
class OptionUse:
    """The options that one analysis has read, and its warning about the others."""

    read: set[str] = field(default_factory=set)
    warnings: list[str] = field(default_factory=list)

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Take note of what PETSc and SLEPc read in the block."""
        token = _READ.set(self.read)
        try:
            yield
        finally:
            _READ.reset(token)

    def warn_of_unread(self, given: Mapping[str, Any] | None, comm: MPI.Intracomm) -> None:
        """Warn, once, of the options that no rank has read. Collective."""
        if not given or self.warnings:
            return
        read = set().union(*comm.allgather(self.read))
        unread = [key for key, value in given.items() if not _labels({key: value}) <= read]
        if unread:
            self.warnings.append(
                f"These petsc_options had no effect: {', '.join(map(str, unread))}. Each is "
                "misspelt, is meant for a solver that was not used, or was held back because it "
                "would change the problem or void the error estimate. Correct or remove it."
            )
            warn(self.warnings[0])


def _applies(name: str, value: Any) -> bool:
    if name == "eps_type":
        return value in _EIGENSOLVERS
    if name == "eps_tol":
        try:
            return 0 < float(value) <= _LOOSEST_EIGENVALUES
        except (TypeError, ValueError, OverflowError):
            return False
    return not _GUARDED.fullmatch(name) or bool(_HARMLESS.fullmatch(name))


def _labels(options: Mapping[str, Any]) -> set[str]:
    """With their values, since some solvers have options of their own under the same names."""
    return {f"{name} {value}" for name, value in by_name(options).items()}


def _was_read(name: str) -> bool:
    answer = ctypes.c_int(0)
    _options_used()(None, name.encode(), ctypes.byref(answer))
    return bool(answer.value)


@functools.cache
def _options_used() -> Callable[..., int]:
    """PETSc's ``PetscOptionsUsed``, which only the latest petsc4py wraps."""
    return ctypes.CDLL(PETSc.__file__).PetscOptionsUsed
