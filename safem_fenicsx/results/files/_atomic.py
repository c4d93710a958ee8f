"""Writing a file whole or not at all."""

import contextlib
import errno
import io
import os
import secrets
import shutil
import signal
import stat
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

from safem_fenicsx._errors import SafemError

FilePath = str | os.PathLike[str]

_MOST_LINKS = 40  # that the kernel follows


def as_path(path: FilePath) -> Path:
    """The path, with ``~`` expanded."""
    with contextlib.suppress(TypeError, UnicodeError):
        if b"\0" not in os.fsencode(path):
            return Path(os.path.expanduser(path))
    raise SafemError(f"Expected the path of a file, not {path!r}.")


def require_writable(path: FilePath) -> None:
    """Refuse a path at which no file could be written, and leave nothing behind."""
    with refusing(path):
        if not _is_stream(as_path(path)):  # to open a pipe and close it would end its reader
            with _beside(path):
                pass


def write_whole(path: FilePath, write: Callable[[BinaryIO], object]) -> None:
    """Put what ``write`` writes at the path. If anything fails, an older file there survives.

    A pipe, a device or an open file such as /dev/stdout is written to, and not replaced.
    """
    with refusing(path):
        if _is_stream(as_path(path)):
            write(content := io.BytesIO())
            return _send(as_path(path), content.getvalue())
        with _beside(path) as (stream, target):
            write(stream)
            stream.flush()
            os.fsync(stream.fileno())
            _take_place(Path(stream.name), target)


def move_whole(draft: Path, path: Path) -> None:
    """Put a finished file, from the path's own file system, at the path."""
    with refusing(path), draft.open("rb") as finished:
        if path.is_symlink() or _is_stream(path):
            return write_whole(path, lambda stream: shutil.copyfileobj(finished, stream))
        _take_place(draft, path)


def draft_in(folder: Path) -> Path:
    """A hidden name that nothing in the folder has."""
    return folder / f".safem-{secrets.token_hex(8)}"


@contextlib.contextmanager
def refusing(path: FilePath) -> Iterator[None]:
    """Turn the operating system's errors into a refusal to write the path."""
    try:
        yield
    except OSError as error:
        remedy = "Choose another path."
        if isinstance(error, FileNotFoundError):
            remedy = f"Make the folder {os.path.dirname(os.path.realpath(as_path(path)))} first."
        elif error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            remedy = "Make room, or choose another path."
        elif error.errno in (errno.ENXIO, errno.EPIPE):
            remedy = "Nothing is reading from it. Start the reader first, or name a file."
        raise SafemError(f"Cannot write {path} ({error.strerror or error}). {remedy}") from error


@contextlib.contextmanager
def _beside(path: FilePath) -> Iterator[tuple[BinaryIO, Path]]:
    """A new file in the folder of the path, which is removed unless it has been renamed."""
    target = Path(os.path.realpath(as_path(path)))
    if target.exists() and not target.is_file():
        raise SafemError(f"Cannot write {path}: it is a folder, a disk or a socket. Name a file.")
    if target.exists() and not os.access(target, os.W_OK):
        raise SafemError(f"Cannot write {path}: it is read-only. Choose another path.")
    draft = draft_in(target.parent)
    try:
        with open(draft, "xb") as stream:
            yield stream, target
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _take_place(draft: Path, target: Path) -> None:
    if target.exists():
        draft.chmod(target.stat().st_mode & 0o777)
    os.replace(draft, target)


def _is_stream(path: Path) -> bool:
    try:
        mode = path.stat().st_mode
    except FileNotFoundError:
        return False
    return stat.S_ISFIFO(mode) or stat.S_ISCHR(mode) or _descriptor(path) is not None


def _descriptor(path: Path) -> int | None:
    """The open file of this process that the path stands for, if any.

    To replace that file would lose what was written to it before, and all that is written after.
    """
    for number in (1, 2):  # under any name, as in `safem ... -o log.csv > log.csv`
        with contextlib.suppress(OSError):
            if os.path.samestat(path.stat(), os.fstat(number)):
                return number
    for _ in range(_MOST_LINKS):
        if path.name.isdecimal() and path.parent.resolve() == Path("/dev/fd").resolve():
            return int(path.name)
        if not path.is_symlink():
            break
        path = path.parent / path.readlink()
    return None


def _send(path: Path, content: bytes) -> None:
    for printed in (sys.stdout, sys.stderr):  # what was printed earlier comes first
        with contextlib.suppress(AttributeError, OSError, ValueError):
            printed.flush()
    if threading.current_thread() is threading.main_thread():
        # Back to Python's choice from PETSc's, which is to abort if the reader has gone.
        chosen = signal.getsignal(signal.SIGPIPE)
        signal.signal(signal.SIGPIPE, signal.SIG_IGN if chosen is None else chosen)
    number = _descriptor(path)
    if number is None:
        number = os.open(path, os.O_WRONLY | os.O_NONBLOCK | os.O_NOCTTY)  # waits for no reader
        os.set_blocking(number, True)
    else:
        number = os.dup(number)  # which shares its place in the file
    with open(number, "wb") as stream:
        stream.write(content)
