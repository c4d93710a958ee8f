"""The saved density: a zip archive of one JSON header and plain arrays.

docs/internals/format.md describes it. Every later release must go on reading each version.
"""

import json
import math
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

from safem_fenicsx._errors import SafemError
from safem_fenicsx.fields import Field, basis, lagrange
from safem_fenicsx.meshing import Simplices
from safem_fenicsx.model import Frame, Network, from_dict, to_dict
from safem_fenicsx.results._absorbed import Absorbed, Sheet
from safem_fenicsx.results._diagnostics import Diagnostics
from safem_fenicsx.results._distribution import Distribution
from safem_fenicsx.results._joint import Joint
from safem_fenicsx.results._mesh_distribution import MeshDistribution, field_arrays
from safem_fenicsx.results.files._atomic import FilePath, as_path, write_whole

FORMAT = "safem_fenicsx density"
VERSION = 1  # the newest that this release reads
_ZIP_OPENING = 30  # bytes before the name of an archive's first member
_HIGHEST_DEGREE = 16  # far above any solve's, so that a damaged header makes no huge element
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


@dataclass(frozen=True, eq=False)
class Saved:
    """What a file holds of a ``Density``."""

    network: Network
    diagnostics: Diagnostics
    joint: Joint
    time: float | None
    extinction_rate: float | None


def write_saved(path: FilePath, saved: Saved) -> None:
    """Write the file, whole or not at all. Not collective."""
    write_whole(path, lambda stream: _write(saved, stream))


def _write(saved: Saved, stream: BinaryIO) -> None:
    joint, frame, stored = saved.joint, saved.joint.frame, saved.joint.living.stored()
    header: dict[str, Any] = {
        "format": FORMAT,
        "version": stored.version,
        "network": to_dict(saved.network),
        "species": frame.species,
        "coordinates": frame.coordinates,
        **stored.entries,
        "time": saved.time,
        "absorbed": joint.absorbed,
        "extinction_rate": saved.extinction_rate,
        "diagnostics": saved.diagnostics.as_dict(),
    }
    arrays = {
        "species_matrix": frame.matrix,
        "species_offset": frame.offset,
        "jumps": frame.jumps,
        "mean": joint.mean,
        "covariance": joint.covariance,
        **stored.arrays,
    }
    if place := joint.place:
        degrees = [int(sheet.field.degree) for sheet in place.sheets]
        header["absorbed_place"] = {"sheet_degrees": degrees, "error": place.error}
        arrays |= {f"absorbed_{name}": getattr(place, name) for name in _ABSORBED_AXES}
        for k, sheet in enumerate(place.sheets):
            own = {"origin": sheet.origin, "axes": sheet.axes, **field_arrays(sheet.field)}
            arrays |= {f"sheet{k}_{name}": array for name, array in own.items()}
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header, indent=1))
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)


def read_saved(path: FilePath) -> Saved:
    """Read the file, or refuse it with the cause. Not collective."""
    try:
        stream = as_path(path).open("rb")
    except OSError as error:
        raise SafemError(f"Cannot read {path} ({error.strerror}). Check the path.") from error
    foreign = SafemError(
        f"{path} is not a saved density. Give a file that Density.save or safem solve wrote; "
        "for a model, use load_model."
    )
    with stream:
        start = stream.read(_ZIP_OPENING + len(_HEADER))
        # The header's name follows the bytes that open a zip archive, even in a cut file.
        if not (
            start.startswith(b"PK\x03\x04") and start[_ZIP_OPENING:].startswith(_HEADER.encode())
        ):
            if len(start) >= _ZIP_OPENING + len(_HEADER) or not b"PK\x03\x04".startswith(start[:4]):
                raise foreign
        try:
            with zipfile.ZipFile(stream) as archive:
                header = json.loads(archive.read(_member(archive, _HEADER)))
                if header["format"] != FORMAT:
                    raise foreign
                if header["version"] > VERSION:
                    raise SafemError(
                        f"{path} was saved by a newer release (format {header['version']}; this "
                        f"one reads up to {VERSION}). Upgrade safem_fenicsx."
                    )
                return _saved(header, archive)
        except _DAMAGE as error:
            raise SafemError(
                f"{path} is cut short or damaged ({error}). Copy or save it again."
            ) from error


def _member(archive: zipfile.ZipFile, name: str) -> zipfile.ZipInfo:
    """A member that is not compressed, and so cannot take more memory than the file's size."""
    member = archive.getinfo(name)
    if member.compress_type != zipfile.ZIP_STORED:
        raise ValueError(f"{name} has been compressed")
    return member


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(_member(archive, f"{name}.npy")) as member:
        np.lib.format.read_magic(member)
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(member)
        if dtype.kind not in {"cells": "iu", "drawn": "b"}.get(name.split("_")[-1], "iuf"):
            raise ValueError(f"{name} holds {dtype}")
        array = np.frombuffer(member.read(), dtype).reshape(shape, order="F" if fortran else "C")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} is not finite")
    return array.astype(dtype.newbyteorder("="))


def read_arrays(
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
    if not (1 <= dimension <= 3 and 1 <= degree <= _HIGHEST_DEGREE):
        raise ValueError("its dimension or degree make no sense")
    count = math.comb(degree + dimension, dimension)
    arrays = read_arrays(archive, prefix, _FIELD_AXES, d=dimension, k=dimension + 1, n=count)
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
        origin, axes = read_arrays(archive, f"sheet{k}_", _SHEET_AXES, d=dimension).values()
        sheets.append(Sheet(origin, axes, _field(archive, f"sheet{k}_", axes.shape[1], degree)))
    arrays = read_arrays(archive, "absorbed_", _ABSORBED_AXES, d=dimension, k=dimension + 1)
    if (arrays["masses"] < 0).any() or any(sheet.mass <= 0 for sheet in sheets):
        raise ValueError("its absorbed probability is negative")
    return Absorbed(**arrays, sheets=tuple(sheets), error=float(entry["error"]))


def _mesh_distribution(header: dict[str, Any], archive: zipfile.ZipFile) -> Distribution:
    return MeshDistribution(_field(archive, "", len(header["coordinates"]), header["degree"]))


READERS: dict[str, Callable[[dict[str, Any], zipfile.ZipFile], Distribution]] = {
    "mesh": _mesh_distribution
}
"""For each kind of distribution, what undoes its ``stored``. A ``ValueError`` means damage."""


def _saved(header: dict[str, Any], archive: zipfile.ZipFile) -> Saved:
    species, coordinates = tuple(header["species"]), tuple(header["coordinates"])
    dimension, absorbed = len(coordinates), float(header["absorbed"])
    if not (set(coordinates) <= set(species) and 0 <= absorbed <= 1):
        raise ValueError("its coordinates or absorbed probability make no sense")
    arrays = read_arrays(archive, "", _AXES, s=len(species), d=dimension)
    place = header.get("absorbed_place")
    matrix, offset, jumps = (arrays[name] for name in ("species_matrix", "species_offset", "jumps"))
    joint = Joint(
        READERS[header.get("distribution", "mesh")](header, archive),
        Frame(coordinates, species, matrix, offset, jumps),
        arrays["mean"],
        arrays["covariance"],
        absorbed,
        None if place is None else _place(archive, dimension, place),
    )
    time, rate = header["time"], header.get("extinction_rate")
    return Saved(
        from_dict(header["network"]),
        Diagnostics.from_dict(header["diagnostics"]),
        joint,
        None if time is None else float(time),
        None if rate is None else float(rate),
    )
