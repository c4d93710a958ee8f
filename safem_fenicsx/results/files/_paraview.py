"""A density for DOLFINx, and through it for ParaView. Nothing else in results needs DOLFINx."""

import contextlib
import ctypes
import errno
import os
import shutil
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI

from safem_fenicsx._dolfinx import require_dolfinx
from safem_fenicsx._errors import SafemError
from safem_fenicsx._parallel import on_root, shared_failure
from safem_fenicsx.fields import to_function
from safem_fenicsx.results._joint import Joint
from safem_fenicsx.results.files._atomic import (
    FilePath,
    as_path,
    draft_in,
    move_whole,
    refusing,
    require_writable,
)

if TYPE_CHECKING:
    import dolfinx

PARAVIEW_SUFFIXES = (".pvd", ".bp")
_VTK_END = b"</VTKFile>"


def as_function(joint: Joint, comm: MPI.Intracomm) -> "dolfinx.fem.Function":
    """The density of what lives, on a distributed mesh of its own. Collective."""
    require_dolfinx()
    field = joint.living.as_field()
    function = to_function(field.with_values(joint.alive * field.values), comm)
    function.name = "pdf"
    return function


def require_exportable(path: FilePath, comm: MPI.Intracomm) -> None:
    """Refuse a path that ``for_paraview`` could not write. Collective."""
    target = as_path(path)
    if target.suffix.lower() not in PARAVIEW_SUFFIXES:
        raise SafemError(f"Cannot export to {path}. For ParaView, end the name in .pvd or .bp.")
    require_dolfinx()  # on every rank, since PETSc starts collectively
    if target.suffix.lower() == ".pvd":
        return on_root(comm, lambda: require_writable(target))
    import dolfinx.io

    if not hasattr(dolfinx.io, "VTXWriter"):
        raise SafemError("This DOLFINx was built without ADIOS2. Export to a .pvd file instead.")
    if on_root(comm, lambda: os.path.isfile(target)):
        raise SafemError(f"Cannot write the folder {path}, as a file has its name. Choose another.")
    on_root(comm, lambda: require_writable(target / "md.idx" if os.path.isdir(target) else target))


def for_paraview(path: FilePath, joint: Joint, time: float, comm: MPI.Intracomm) -> None:
    """Write the mesh and the density, at its full degree. Collective.

    The files are made in a hidden folder, and replace earlier ones only when all are whole.
    """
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
                _write_vtk(drafts / target.name, joint, time, comm)
            elif comm.rank == 0:
                _write_bp(drafts / target.name, joint, time)
        on_root(comm, publish)
    finally:
        if comm.rank == 0:
            shutil.rmtree(drafts, ignore_errors=True)
    comm.Barrier()


def _write_vtk(path: Path, joint: Joint, time: float, comm: MPI.Intracomm) -> None:
    import dolfinx.io

    function = as_function(joint, comm)
    # No traceback may keep the writer alive, as its destructor makes the folder and the file again.
    with contextlib.suppress(RuntimeError):
        with dolfinx.io.VTKFile(comm, path, "w") as file:
            file.write_function(function, time)
        return
    file = None
    raise OSError(errno.ENOSPC, "DOLFINx could not finish it, as on a full disk")


def _write_bp(path: Path, joint: Joint, time: float) -> None:
    """From one rank alone, since ADIOS2 would fail on one and leave the others waiting."""
    import dolfinx.io

    function, writer = as_function(joint, MPI.COMM_SELF), None
    try:
        writer = dolfinx.io.VTXWriter(MPI.COMM_SELF, path, [function], engine="BP4")
        writer.write(time)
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
