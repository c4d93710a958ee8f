"""Parsing the command line, running its command, and turning failures into an exit status."""

import argparse
import contextlib
import io
import json
import os
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import safem_fenicsx
from safem_fenicsx._arrays import for_json
from safem_fenicsx._dolfinx import require_dolfinx
from safem_fenicsx._errors import SafemError, SafemWarning
from safem_fenicsx.cli._analyses import (
    CORRELATION,
    EVOLVE,
    PASSAGE,
    QUASI_STATIONARY,
    SENSITIVITY,
    SOLVE,
    SPECTRUM,
    SWEEP,
)
from safem_fenicsx.cli._command import Command
from safem_fenicsx.cli._fit import FIT
from safem_fenicsx.cli._flags import StoreLast
from safem_fenicsx.cli._info import INFO
from safem_fenicsx.cli._model import add_model_options, network_of
from safem_fenicsx.cli._outputs import add_output_options, checked_paths, output_for
from safem_fenicsx.cli._plot import PLOT

if TYPE_CHECKING:
    from mpi4py import MPI

# To add a subcommand, define a Command and list it here.
COMMANDS = (
    *(SOLVE, EVOLVE, PASSAGE, SPECTRUM, CORRELATION, QUASI_STATIONARY, SENSITIVITY, SWEEP),
    *(FIT, PLOT, INFO),
)
_REFUSED, _INTERRUPTED, _CLOSED_PIPE = 1, 130, 141  # a malformed command line gives 2
# Launchers set one of these: MPICH and Intel MPI, Open MPI, MVAPICH, Cray's two, and Slurm.
_RANK_VARIABLES = (
    "PMI_RANK",
    "PMI_ID",
    "PMIX_RANK",
    "OMPI_COMM_WORLD_RANK",
    "MV2_COMM_WORLD_RANK",
    "PALS_RANKID",
    "ALPS_APP_PE",
    "SLURM_PROCID",
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status. Collective; only rank 0 prints."""
    errors = sys.stderr
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors != "backslashreplace":
            stream.reconfigure(errors="backslashreplace")  # names need not be in the locale
    # Starting MPI takes longer than the help does, so a process that runs alone parses first.
    launched = "mpi4py.MPI" in sys.modules or any(name in os.environ for name in _RANK_VARIABLES)
    with _silenced(_world() if launched else None):
        try:
            options = _parsed(arguments)
        except SystemExit as stop:
            return int(stop.code or 0)
    with _silenced(comm := _world()):
        try:
            if comm is None:
                require_dolfinx()  # says what to install
            return _run(options.command, options, comm)
        except SafemError as error:
            print(f"safem: error: {error}", file=sys.stderr, flush=True)
            return _REFUSED
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return _CLOSED_PIPE
        except KeyboardInterrupt:
            print("safem: interrupted", file=sys.stderr, flush=True)
            status = _INTERRUPTED
        except MemoryError:
            print("safem: error: Out of memory. Ask for a larger --tol.", file=errors, flush=True)
            status = _REFUSED
        except Exception:
            if comm is None or comm.size == 1:
                raise
            traceback.print_exc(file=errors)
            status = _REFUSED
    if comm is not None and comm.size > 1:
        comm.Abort(status)  # the other ranks may be waiting for this one
    return status


def _parsed(arguments: Sequence[str] | None) -> argparse.Namespace:
    """Names of parameters may follow a flag, which argparse alone does not allow."""
    options, rest = (parser := make_parser()).parse_known_args(arguments)
    if not hasattr(options, "parameters") or any(word.startswith("-") for word in rest):
        return parser.parse_args(arguments) if rest else options
    options.parameters = [*options.parameters, *rest]
    return options


def _run(command: Command, options: argparse.Namespace, comm: Any) -> int:
    from safem_fenicsx._parallel import on_root
    from safem_fenicsx._progress import hushed

    written, failures = [], []
    with _plain_warnings() as messages:
        network = on_root(comm, lambda: network_of(options)) if command.takes_model else None
        paths = checked_paths(command, options, comm)
        with hushed(options.quiet):
            result = command.run(network, options)
        try:
            for path in paths:
                try:
                    output_for(command, path).write(result, path, options)
                    written.append(path)
                except SafemError as error:
                    failures.append(str(error))
        finally:  # whatever happens to a file, the answer is not lost
            if threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGPIPE, signal.SIG_IGN)  # PETSc would abort at `| head`
            if options.json:
                data = ({"model": network.name} if network else {}) | {**command.data(result)}
                data |= {"warnings": messages, "files": written}
                _show(json.dumps(for_json(data, strict=True), indent=2, allow_nan=False))
            else:
                wrote = f"\n\nWrote {', '.join(written)}" if written else ""
                _show(f"{result}{wrote}")
    if failures:
        raise SafemError(" ".join(failures))
    return 0


def _show(text: str) -> None:
    try:
        print(text, flush=True)
    except BrokenPipeError:  # the reader has seen enough
        raise
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes at exit
        raise SafemError(f"Cannot write the summary ({error.strerror}). Free some space.") from None


def make_parser() -> argparse.ArgumentParser:
    """The parser of the whole command line, which imports nothing heavy."""
    parser = argparse.ArgumentParser(
        prog="safem",
        description=safem_fenicsx.__doc__,
        epilog="Try 'safem solve schloegl', and 'safem solve --help'.",
    )
    parser.add_argument("--version", action="version", version=f"safem {safem_fenicsx.__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in COMMANDS:
        # Without abbreviations, a later option cannot change what a script's options mean.
        own = subparsers.add_parser(
            command.name, help=command.summary, description=command.summary, allow_abbrev=False
        )
        own.register("action", None, StoreLast)  # for every flag that names no action
        own.set_defaults(command=command)
        if command.takes_model:
            add_model_options(own)
        command.add_options(own)
        add_output_options(own, command)
        own.add_argument("--json", action="store_true", help="print the result as JSON")
        own.add_argument("-q", "--quiet", action="store_true", help="show no progress")
    return parser


def _world() -> "MPI.Intracomm | None":
    """All ranks, or None without a working MPI, where the help and the version still work."""
    try:
        from mpi4py import MPI
    except (ImportError, OSError, RuntimeError):
        return None
    return MPI.COMM_WORLD


@contextlib.contextmanager
def _silenced(comm: "MPI.Intracomm | None") -> Iterator[None]:
    """Drop what any rank but the first prints."""
    with contextlib.ExitStack() as stack:
        if comm is not None and comm.rank > 0:
            stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
            stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
        yield


@contextlib.contextmanager
def _plain_warnings() -> Iterator[list[str]]:
    """Print each of our warnings once, without a file and line, and collect them."""
    messages: list[str] = []
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *rest: Any, **named: Any) -> None:
        if not issubclass(category, SafemWarning):
            usual(message, category, *rest, **named)
        elif str(message) not in messages:
            messages.append(str(message))
            print(f"safem: warning: {message}", file=sys.stderr, flush=True)

    with warnings.catch_warnings():
        warnings.simplefilter("always", SafemWarning)
        warnings.showwarning = show
        yield messages
