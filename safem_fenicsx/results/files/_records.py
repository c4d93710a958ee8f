"""A saved result of any other kind than a density: a tree of plain values, arrays and densities.

docs/internals/format.md describes it. A ``ValueError`` means damage.
"""

import io
import itertools
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

from safem_fenicsx._settings import Settings
from safem_fenicsx.fields import CountField, Field, LayeredField, discrete_of
from safem_fenicsx.model import Frame, Network, from_dict, to_dict
from safem_fenicsx.results._diagnostics import Diagnostics, settings_from, settings_to
from safem_fenicsx.results._kinds import distribution_of
from safem_fenicsx.results.files._archive import (
    FORMAT,
    RESULT_FORMAT,
    Saved,
    density_in,
    opened,
    write_archive,
    write_density,
)
from safem_fenicsx.results.files._atomic import FilePath, write_whole
from safem_fenicsx.results.files._members import plain_member, read_array, read_function

_TAG = "$"  # the key that marks what JSON cannot hold; no name in a model has this letter
_FRAME = ("coordinates", "species", "matrix", "offset", "jumps")


@dataclass(frozen=True, eq=False)
class Record:
    """The kind of a result, and what it holds. A density's ``content`` is a ``Saved``."""

    kind: str
    content: Any


def write_record(path: FilePath, record: Record) -> None:
    """Write the file, whole or not at all. Not collective."""

    def write(stream: BinaryIO) -> None:
        members: dict[str, Any] = {}
        content = _encoded(record.content, members, itertools.count())
        header = {"format": FORMAT, "version": RESULT_FORMAT, "result": record.kind}
        write_archive(stream, {**header, "content": content}, members)

    write_whole(path, write)


def read_record(path: FilePath) -> Record:
    """Read a saved result of any kind, or refuse it with the cause. Not collective."""
    with opened(path) as (header, archive):
        if "result" not in header:
            return Record("density", density_in(header, archive))
        return Record(str(header["result"]), _decoded(header["content"], archive))


def _encoded(value: Any, members: dict[str, Any], numbers: Any) -> Any:
    def inner(part: Any) -> Any:
        return _encoded(part, members, numbers)

    if isinstance(value, Mapping):
        return {key: inner(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [inner(part) for part in value]
    if isinstance(value, np.ndarray) and np.iscomplexobj(value):
        return {_TAG: "complex", "real": inner(value.real), "imaginary": inner(value.imag)}
    if isinstance(value, np.ndarray):
        members[name := str(next(numbers))] = value
        return {_TAG: "array", "member": name}
    if isinstance(value, Field | CountField | LayeredField):
        return _function(value, members, f"{next(numbers)}_", inner)
    if isinstance(value, Saved):
        write_density(value, stream := io.BytesIO())
        members[name := f"{next(numbers)}.safem"] = stream.getvalue()
        return {_TAG: "density", "member": name}
    if isinstance(value, Frame):
        return {_TAG: "frame", **{name: inner(getattr(value, name)) for name in _FRAME}}
    plain: dict[type, Any] = {
        Network: to_dict,
        Diagnostics: Diagnostics.as_dict,
        Settings: settings_to,
    }
    if type(value) in plain:
        return {_TAG: type(value).__name__.lower(), "data": plain[type(value)](value)}
    return value.item() if isinstance(value, np.generic) else value


def _function(field: Any, members: dict[str, Any], prefix: str, inner: Any) -> dict[str, Any]:
    """As a distribution is stored, but the values may be complex, and NaN in whole cells."""
    if np.iscomplexobj(field.values):
        real, imaginary = (field.with_values(x) for x in (field.values.real, field.values.imag))
        return {_TAG: "complex function", "real": inner(real), "imaginary": inner(imaginary)}
    unknown = np.flatnonzero(np.isnan(field.values).any(axis=1))
    stored = distribution_of(field.with_values(np.nan_to_num(field.values))).stored()
    facts = {"prefix": prefix, "dimension": len(discrete_of(field))}
    members |= {prefix + name: array for name, array in stored.arrays.items()}
    return {_TAG: "function", **facts, **stored.entries, "unknown": inner(unknown)}


def _decoded(value: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(value, list):
        return tuple(_decoded(part, archive) for part in value)
    if not isinstance(value, dict):
        return value
    plain = {"network": from_dict, "diagnostics": Diagnostics.from_dict, "settings": settings_from}
    if (tag := value.get(_TAG)) in plain:
        return plain[tag](value["data"])
    parts = {key: _decoded(part, archive) for key, part in value.items() if key != _TAG}
    if tag is None:
        return parts
    if tag == "array":
        return read_array(archive, parts["member"], finite=False)
    if tag == "complex":
        return parts["real"] + 1j * parts["imaginary"]
    if tag == "complex function":
        return parts["real"].with_values(parts["real"].values + 1j * parts["imaginary"].values)
    if tag == "function":
        field = read_function(archive, parts["prefix"], parts)
        field.values[parts["unknown"]] = np.nan
        return field
    if tag == "frame":
        return Frame(**parts)
    if tag == "density":
        stream = io.BytesIO(archive.read(plain_member(archive, parts["member"])))
        with opened(parts["member"], stream) as inner:
            return density_in(*inner)
    raise ValueError(f"it holds an unknown {tag!r:.40}")
