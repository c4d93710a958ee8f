"""The saved density: a zip archive of one JSON header and plain arrays.

docs/internals/format.md describes it. Every later release must go on reading each version.
"""

import json
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

from safem_fenicsx._errors import ModelError, SafemError
from safem_fenicsx.model import (
    Frame,
    Network,
    condition_of,
    constants_of,
    from_dict,
    has_burst,
    to_dict,
)
from safem_fenicsx.results._absorbed import Absorbed, Sheet
from safem_fenicsx.results._diagnostics import Diagnostics
from safem_fenicsx.results._distribution import COUNTED_FORMAT
from safem_fenicsx.results._joint import Joint
from safem_fenicsx.results._mesh_distribution import field_arrays
from safem_fenicsx.results.files._atomic import FilePath, as_path, write_whole
from safem_fenicsx.results.files._members import READERS, plain_member, read_arrays, read_field

FORMAT = "safem_fenicsx density"
RESULT_FORMAT = 3  # the first that holds events, and other results than densities
VERSION = 3  # the newest that this release reads
_ZIP_OPENING = 30  # bytes before the name of an archive's first member
_HEADER = "safem.json"
# The axes of each array: species, dimension and reactions.
_AXES = {
    "species_matrix": "sd",
    "species_offset": "s",
    "jumps": "md",
    "mean": "s",
    "covariance": "ss",
}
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
    condition: str | None


def write_saved(path: FilePath, saved: Saved) -> None:
    """Write the file, whole or not at all. Not collective."""
    write_whole(path, lambda stream: write_density(saved, stream))


def write_density(saved: Saved, stream: BinaryIO) -> None:
    """In the oldest format that holds it."""
    joint, frame, stored = saved.joint, saved.joint.frame, saved.joint.living.stored()
    # An earlier release could not read a burst, and would take no notice of a condition.
    newer = saved.condition is not None or any(map(has_burst, saved.network.reactions))
    version = max(stored.version, COUNTED_FORMAT if newer else 1)
    header: dict[str, Any] = {
        "format": FORMAT,
        "version": RESULT_FORMAT if saved.network.events else version,
        "network": to_dict(saved.network),
        "species": frame.species,
        "coordinates": frame.coordinates,
        **stored.entries,
        "time": saved.time,
        "absorbed": joint.absorbed,
        "extinction_rate": saved.extinction_rate,
        **({} if saved.condition is None else {"condition": saved.condition}),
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
    write_archive(stream, header, arrays)


def write_archive(stream: BinaryIO, header: dict[str, Any], members: dict[str, Any]) -> None:
    """The header, and then members that are arrays or bytes."""
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header, indent=1))
        for name, content in members.items():
            if isinstance(content, bytes):
                archive.writestr(zipfile.ZipInfo(name), content)
                continue
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, content, version=(1, 0), allow_pickle=False)


@contextmanager
def opened(
    path: FilePath, stream: BinaryIO | None = None
) -> Iterator[tuple[dict[str, Any], zipfile.ZipFile]]:
    """The header and the archive of a file, or of a stream that stands for it. Not collective.

    A file that is foreign or too new is refused, and so is one whose damage shows in the block.
    """
    try:
        stream = stream or as_path(path).open("rb")
    except OSError as error:
        raise SafemError(f"Cannot read {path} ({error.strerror}). Check the path.") from error
    foreign = SafemError(
        f"{path} is not a saved density or other result. Give a file that save or the safem "
        "command wrote; for a model, use load_model."
    )
    with stream:
        start = stream.read(_ZIP_OPENING + len(_HEADER))
        # The header's name follows the bytes that open a zip archive, even in a cut file.
        if not (
            start.startswith(b"PK\x03\x04") and start[_ZIP_OPENING:].startswith(_HEADER.encode())
        ):
            if len(start) >= _ZIP_OPENING + len(_HEADER) or not b"PK\x03\x04".startswith(start[:4]):
                raise foreign
        with refusing_damage(path), zipfile.ZipFile(stream) as archive:
            if archive.infolist()[0].header_offset:  # a cut file may end with a density within it
                raise EOFError("its end is missing")
            header = json.loads(archive.read(plain_member(archive, _HEADER)))
            if header["format"] != FORMAT:
                raise foreign
            if header["version"] > VERSION:
                raise SafemError(
                    f"{path} was saved by a newer release (format {header['version']}; this "
                    f"one reads up to {VERSION}). Upgrade safem_fenicsx."
                )
            yield header, archive


@contextmanager
def refusing_damage(path: FilePath) -> Iterator[None]:
    """Put what goes wrong in reading a file's content down to the file."""
    try:
        yield
    except _DAMAGE as error:
        raise SafemError(
            f"{path} is cut short or damaged ({error}). Copy or save it again."
        ) from error


def _place(archive: zipfile.ZipFile, dimension: int, entry: dict[str, Any]) -> Absorbed:
    sheets = []
    for k, degree in enumerate(entry["sheet_degrees"]):
        origin, axes = read_arrays(archive, f"sheet{k}_", _SHEET_AXES, d=dimension).values()
        sheets.append(Sheet(origin, axes, read_field(archive, f"sheet{k}_", axes.shape[1], degree)))
    arrays = read_arrays(archive, "absorbed_", _ABSORBED_AXES, d=dimension, k=dimension + 1)
    if (arrays["masses"] < 0).any() or any(sheet.mass <= 0 for sheet in sheets):
        raise ValueError("its absorbed probability is negative")
    return Absorbed(**arrays, sheets=tuple(sheets), error=float(entry["error"]))


def density_in(header: dict[str, Any], archive: zipfile.ZipFile) -> Saved:
    """That of an archive which is ``opened``."""
    species, coordinates = tuple(header["species"]), tuple(header["coordinates"])
    dimension, absorbed = len(coordinates), float(header["absorbed"])
    if not (set(coordinates) <= set(species) and 0 <= absorbed <= 1):
        raise ValueError("its coordinates or absorbed probability make no sense")
    arrays = read_arrays(archive, "", _AXES, s=len(species), d=dimension)
    place, kind = header.get("absorbed_place"), header.get("distribution", "mesh")
    if kind not in READERS or (kind != "mesh" and header["version"] < COUNTED_FORMAT):
        raise ValueError(f"format {header['version']} has no distribution {kind!r:.40}")
    matrix, offset, jumps = (arrays[name] for name in ("species_matrix", "species_offset", "jumps"))
    joint = Joint(
        READERS[kind](header, archive),
        Frame(coordinates, species, matrix, offset, jumps),
        arrays["mean"],
        arrays["covariance"],
        absorbed,
        None if place is None else _place(archive, dimension, place),
    )
    time, rate = header["time"], header.get("extinction_rate")
    saved = Saved(
        from_dict(header["network"]),
        Diagnostics.from_dict(header["diagnostics"]),
        joint,
        None if time is None else float(time),
        None if rate is None else float(rate),
        header.get("condition"),
    )
    _require_consistent(saved)
    return saved


def _require_consistent(saved: Saved) -> None:
    joint, trust = saved.joint, saved.diagnostics.trust
    counted = joint.living.discrete
    if counted.any() and saved.diagnostics.discrete != joint.discrete(joint.frame.species):
        raise ValueError("its header and its states differ in the species that are discrete")
    if trust is not None and not 0 < trust.share <= 1:
        raise ValueError("the probability of its condition makes no sense")
    if saved.condition is not None:
        try:
            condition_of(saved.condition, joint.frame, constants_of(saved.network), counted)
        except ModelError as error:
            raise ValueError("its condition cannot be read") from error
