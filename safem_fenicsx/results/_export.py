"""Files for other programs: ParaView, and tables."""

import codecs
import contextlib
import csv
import ctypes
import dataclasses
import errno
import os
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from mpi4py import MPI

from safem_fenicsx._dolfinx import require_dolfinx
from safem_fenicsx._errors import SafemError
from safem_fenicsx._parallel import on_root, shared_failure
from safem_fenicsx.results._files import (
    FilePath,
    as_path,
    draft_in,
    move_whole,
    refusing,
    require_writable,
    write_whole,
)

if TYPE_CHECKING:
    from safem_fenicsx.results._density import Density

PARAVIEW_SUFFIXES = (".pvd", ".bp")
_VTK_END = b"</VTKFile>"


def require_exportable(path: FilePath, comm: MPI.Intracomm) -> None:
    """Refuse a path that ``for_paraview`` could not write. Collective."""
    target = as_path(path)
    if target.suffix.lower() not in PARAVIEW_SUFFIXES:
        raise SafemError(f"Cannot export to {path}. For ParaView, end the name in .pvd or .bp.")
    if target.suffix.lower() == ".pvd":
        return on_root(comm, lambda: require_writable(target))
    require_dolfinx()  # on every rank, since PETSc starts collectively
    import dolfinx.io

    if not hasattr(dolfinx.io, "VTXWriter"):
        raise SafemError("This DOLFINx was built without ADIOS2. Export to a .pvd file instead.")
    if on_root(comm, lambda: os.path.isfile(target)):
        raise SafemError(f"Cannot write the folder {path}, as a file has its name. Choose another.")
    on_root(comm, lambda: require_writable(target / "md.idx" if os.path.isdir(target) else target))


def for_paraview(density: "Density", path: FilePath) -> None:
    """Write the mesh and the density, at its full degree. Collective.

    The files are made in a hidden folder, and replace earlier ones only when all are whole.
    """
    comm = density._comm
    require_exportable(path, comm)  # DOLFINx would fail on one rank alone
    target = as_path(path)
    is_vtk = target.suffix.lower() == ".pvd"
    folder = target.parent if is_vtk else Path(os.path.realpath(target))

    def make_drafts() -> Path:
        with refusing(path):
            (drafts := draft_in(folder if folder.is_dir() else folder.parent)).mkdir()
        return drafts

    def publish() -> None:
        with refusing(path):
            files = list((drafts if is_vtk else drafts / target.name).iterdir())
            for file in files:
                _require_whole(file, is_vtk)
            if not folder.exists():
                os.replace(drafts / target.name, folder)
                return
            for file in files:
                require_writable(folder / file.name)
            # The index last, so that it never names a piece that is not there.
            for file in sorted(files, key=lambda file: file.name in (target.name, "md.idx")):
                move_whole(file, folder / file.name)

    drafts = on_root(comm, make_drafts)
    try:
        with shared_failure(comm), refusing(path):
            if is_vtk:  # it fails, if at all, after the ranks have spoken
                _write_vtk(density, drafts / target.name)
            elif comm.rank == 0:
                _write_bp(density, drafts / target.name)
        on_root(comm, publish)
    finally:
        if comm.rank == 0:
            shutil.rmtree(drafts, ignore_errors=True)
    comm.Barrier()


def _write_vtk(density: "Density", path: Path) -> None:
    import dolfinx.io

    function = density.function
    # No traceback may keep the writer alive, as its destructor makes the folder and the file again.
    with contextlib.suppress(RuntimeError):
        with dolfinx.io.VTKFile(density._comm, path, "w") as file:
            file.write_function(function, density.time or 0.0)
        return
    file = None
    raise OSError(errno.ENOSPC, "DOLFINx could not finish it, as on a full disk")


def _write_bp(density: "Density", path: Path) -> None:
    """From one rank alone, since ADIOS2 would fail on one and leave the others waiting."""
    import dolfinx.io

    if density._comm.size > 1:
        density = dataclasses.replace(density, _comm=MPI.COMM_SELF)
    function, writer = density.function, None
    try:
        writer = dolfinx.io.VTXWriter(density._comm, path, [function], engine="BP4")
        writer.write(density.time or 0.0)
        writer.close()
    except (RuntimeError, ValueError) as error:
        # Its destructor would try again, and abort the process. So it is never freed, and its
        # files stay open: emptied, they take no room.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(writer))
        for file in path.glob("*"):
            os.truncate(file, 0)
        raise OSError(errno.ENOSPC, "ADIOS2 could not finish it, as on a full disk") from error


def _require_whole(file: Path, is_vtk: bool) -> None:
    """DOLFINx does not notice when a piece is cut short."""
    with file.open("rb") as stream:
        os.fsync(stream.fileno())
        stream.seek(max(file.stat().st_size - 2 * len(_VTK_END), 0))
        if is_vtk and _VTK_END not in stream.read():
            raise OSError(errno.ENOSPC, f"{file.name} was cut short, as on a full disk")


def write_table(path: FilePath, rows: Iterable[Iterable[str | float]]) -> None:
    """Write CSV, with a quote before any text that a spreadsheet would take for a formula."""

    def write(stream: BinaryIO) -> None:
        text = codecs.getwriter("utf-8")(stream)
        csv.writer(text, lineterminator="\n").writerows(map(_as_text, row) for row in rows)

    write_whole(path, write)


def _as_text(cell: str | float) -> str | float:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell
