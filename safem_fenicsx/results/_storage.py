"""The saved density: a zip archive of one JSON header and plain arrays.

docs/results.md describes the format. Every later release must go on reading each version.
"""

import json
import math
import zipfile
import zlib
from typing import TYPE_CHECKING, Any, BinaryIO

from mpi4py import MPI

import numpy as np

from safem_fenicsx._errors import SafemError
from safem_fenicsx._parallel import on_root
from safem_fenicsx.fields import Field, basis, lagrange
from safem_fenicsx.meshing import Simplices
from safem_fenicsx.model import Frame, from_dict, to_dict
from safem_fenicsx.results._absorbed import Absorbed, Sheet
from safem_fenicsx.results._diagnostics import Diagnostics
from safem_fenicsx.results._files import FilePath, as_path, write_whole

if TYPE_CHECKING:
    from safem_fenicsx.results._density import Density

FORMAT, VERSION = "safem_fenicsx density", 1
_HEADER = "safem.json"
# The axes of each array: species, dimension, reactions, vertices, cells, corners and nodes.
_AXES = {
    "species_matrix": "sd",
    "species_offset": "s",
    "jumps": "md",
    "mean": "s",
    "covariance": "ss",
}
_FIELD_AXES = {"vertices": "vd", "cells": "ck", "nodes": "nd", "values": "cn"}
# Optional members, which earlier releases pass over: traps, states, and each sheet's own dimension.
_ABSORBED_AXES = {"traps": "tk", "states": "ad", "masses": "a", "drawn": "a"}
_SHEET_AXES = {"origin": "d", "axes": "de"}
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


def save(density: "Density", path: FilePath) -> None:
    """Write the file from rank 0. Collective."""
    on_root(density._comm, lambda: write_whole(path, lambda stream: _write(density, stream)))


def load(path: FilePath, comm: MPI.Intracomm) -> dict[str, Any]:
    """The fields of the saved density, read by rank 0. Collective."""
    return on_root(comm, lambda: _read(path))


def _write(density: "Density", stream: BinaryIO) -> None:
    frame, field = density._frame, density._field
    header: dict[str, Any] = {
        "format": FORMAT,
        "version": VERSION,
        "network": to_dict(density.network),
        "species": frame.species,
        "coordinates": frame.coordinates,
        "degree": int(field.degree),
        "time": density.time,
        "absorbed": density.absorbed,
        "extinction_rate": density.extinction_rate,
        "diagnostics": density.diagnostics.as_dict(),
    }
    arrays = {
        "species_matrix": frame.matrix,
        "species_offset": frame.offset,
        "jumps": frame.jumps,
        "mean": density._mean,
        "covariance": density._covariance,
        **_field_arrays(field),
    }
    if place := density._place:
        degrees = [int(sheet.field.degree) for sheet in place.sheets]
        header["absorbed_place"] = {"sheet_degrees": degrees, "error": place.error}
        arrays |= {f"absorbed_{name}": getattr(place, name) for name in _ABSORBED_AXES}
        for k, sheet in enumerate(place.sheets):
            own = {"origin": sheet.origin, "axes": sheet.axes, **_field_arrays(sheet.field)}
            arrays |= {f"sheet{k}_{name}": array for name, array in own.items()}
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header, indent=1))
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)


def _field_arrays(field: Field) -> dict[str, np.ndarray]:
    return {
        "vertices": field.mesh.vertices,
        "cells": field.mesh.cells,
        "nodes": lagrange(field.mesh.dimension, field.degree).points,
        "values": field.values,
    }


def _read(path: FilePath) -> dict[str, Any]:
    try:
        stream = as_path(path).open("rb")
    except OSError as error:
        raise SafemError(f"Cannot read {path} ({error.strerror}). Check the path.") from error
    foreign = SafemError(
        f"{path} is not a saved density. Give a file that Density.save or safem solve wrote; "
        "for a model, use load_model."
    )
    with stream:
        start = stream.read(64)
        # The header's name follows the 30 bytes that open a zip archive, even in a cut file.
        if not (start.startswith(b"PK\x03\x04") and start[30:].startswith(_HEADER.encode())):
            if len(start) >= 30 + len(_HEADER) or not b"PK\x03\x04".startswith(start[:4]):
                raise foreign
        try:
            with zipfile.ZipFile(stream) as archive:
                header = json.loads(archive.read(_stored(archive, _HEADER)))
                if header["format"] != FORMAT:
                    raise foreign
                if header["version"] > VERSION:
                    raise SafemError(
                        f"{path} was saved by a newer release (format {header['version']}; this "
                        f"one reads up to {VERSION}). Upgrade safem_fenicsx."
                    )
                return _fields(header, archive)
        except _DAMAGE as error:
            raise SafemError(
                f"{path} is cut short or damaged ({error}). Copy or save it again."
            ) from error


def _stored(archive: zipfile.ZipFile, name: str) -> zipfile.ZipInfo:
    """A member that is not compressed, and so cannot take more memory than the file's size."""
    member = archive.getinfo(name)
    if member.compress_type != zipfile.ZIP_STORED:
        raise ValueError(f"{name} has been compressed")
    return member


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(_stored(archive, f"{name}.npy")) as member:
        np.lib.format.read_magic(member)
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(member)
        if dtype.kind not in {"cells": "iu", "drawn": "b"}.get(name.split("_")[-1], "iuf"):
            raise ValueError(f"{name} holds {dtype}")
        array = np.frombuffer(member.read(), dtype).reshape(shape, order="F" if fortran else "C")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} is not finite")
    return array.astype(dtype.newbyteorder("="))


def _arrays(
    archive: zipfile.ZipFile, prefix: str, axes_of: dict[str, str], **sizes: int
) -> dict[str, np.ndarray]:
    """Members whose shapes agree with each other, and with the sizes that are known."""
    arrays = {name: _array(archive, prefix + name) for name in axes_of}
    for name, axes in axes_of.items():
        shape = arrays[name].shape
        if shape != tuple(map(sizes.setdefault, axes, shape)) or len(shape) != len(axes):
            raise ValueError(f"{prefix}{name} has the shape {shape}")
    return arrays


def _field(archive: zipfile.ZipFile, prefix: str, dimension: int, degree: int) -> Field:
    if not (1 <= dimension <= 3 and 1 <= degree <= 16):
        raise ValueError("its dimension or degree make no sense")
    count = math.comb(degree + dimension, dimension)
    arrays = _arrays(archive, prefix, _FIELD_AXES, d=dimension, k=dimension + 1, n=count)
    vertices, cells, nodes, values = arrays.values()
    if not (0 <= cells.min() and cells.max() < len(vertices)):
        raise ValueError("its cells are out of range")
    if not np.allclose(nodes, lagrange(dimension, degree).points, rtol=0, atol=1e-14):
        # Saved under a Basix that placed or numbered the nodes differently.
        values = np.linalg.solve(basis(dimension, degree, nodes), values.T).T
    return Field(Simplices(vertices, cells), degree, values)


def _place(archive: zipfile.ZipFile, dimension: int, entry: dict[str, Any]) -> Absorbed:
    sheets = []
    for k, degree in enumerate(entry["sheet_degrees"]):
        origin, axes = _arrays(archive, f"sheet{k}_", _SHEET_AXES, d=dimension).values()
        sheets.append(Sheet(origin, axes, _field(archive, f"sheet{k}_", axes.shape[1], degree)))
    arrays = _arrays(archive, "absorbed_", _ABSORBED_AXES, d=dimension, k=dimension + 1)
    if (arrays["masses"] < 0).any() or any(sheet.mass <= 0 for sheet in sheets):
        raise ValueError("its absorbed probability is negative")
    return Absorbed(**arrays, sheets=tuple(sheets), error=float(entry["error"]))


def _fields(header: dict[str, Any], archive: zipfile.ZipFile) -> dict[str, Any]:
    species, coordinates = tuple(header["species"]), tuple(header["coordinates"])
    dimension, absorbed = len(coordinates), float(header["absorbed"])
    if not (set(coordinates) <= set(species) and 0 <= absorbed <= 1):
        raise ValueError("its coordinates or absorbed probability make no sense")
    arrays = _arrays(archive, "", _AXES, s=len(species), d=dimension)
    place = header.get("absorbed_place")
    matrix, offset, jumps = (arrays[name] for name in ("species_matrix", "species_offset", "jumps"))
    rate = header.get("extinction_rate")
    return {
        "network": from_dict(header["network"]),
        "diagnostics": Diagnostics.from_dict(header["diagnostics"]),
        "_frame": Frame(coordinates, species, matrix, offset, jumps),
        "_field": _field(archive, "", dimension, header["degree"]),
        "_mean": arrays["mean"],
        "_covariance": arrays["covariance"],
        "time": None if header["time"] is None else float(header["time"]),
        "absorbed": absorbed,
        "extinction_rate": None if rate is None else float(rate),
        "_place": None if place is None else _place(archive, dimension, place),
    }
