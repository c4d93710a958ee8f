"""The model inside a gzip file or a COMBINE archive, unpacked in memory and up to a limit."""

import gzip
import io
import posixpath
import re
import urllib.parse
import zipfile
import zlib
from typing import BinaryIO
from xml.parsers import expat

from safem_fenicsx._errors import ModelError, warn
from safem_fenicsx.model._names import listed, quoted

_GZIP, _ZIP = b"\x1f\x8b", b"PK\x03\x04"
_OTHERS = (b"BZh9", b"\xfd7zXZ")
_MANIFEST = "manifest.xml"
_NEVER_MODELS = (".", "manifest.", "metadata.")
_MODEL_FORMAT, _WRAPPER_FORMAT = re.compile("sbml|antimony"), re.compile("sed-?ml|omex")
_COMMENT = re.compile(rb"<!--.*?(?:-->|\Z)", re.DOTALL)
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError)


def unpacked(file: BinaryIO, most: int) -> bytes:
    """The bytes of a plain file or of the model in an archive, cut off after ``most`` of them."""
    data = file.read(most)
    if len(data) == most and not data.startswith(_ZIP):
        return data
    if len(data) == most and not file.seekable():
        raise ModelError("The archive is too large to read from a pipe. Save it, and load that.")
    try:
        if data.startswith(_GZIP):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(most)
        elif data.startswith(_ZIP):
            # The limit is on the model, and not on the data that may lie beside it.
            with zipfile.ZipFile(file if file.seekable() else io.BytesIO(data)) as archive:
                data = _member(archive, _model_name(archive, most), most)
    except (*_DAMAGE, expat.ExpatError) as error:
        raise ModelError(
            f"The archive is cut short, damaged or locked ({str(error)[:200]}). Download it "
            "again, or unpack it and load the model inside."
        ) from None
    if data.startswith((_GZIP, _ZIP, *_OTHERS)):
        raise ModelError(
            "The file is an archive within an archive, or one that is neither gzip nor COMBINE. "
            "Unpack it, and load the model inside."
        )
    return data


def _member(archive: zipfile.ZipFile, name: str, most: int) -> bytes:
    # For its other methods, zipfile puts no bound on what one read unpacks.
    if archive.getinfo(name).compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ModelError(
            f"{quoted(name)} is compressed by another method than deflate. Unpack the archive, "
            "and load the model inside."
        )
    with archive.open(name) as member:
        return member.read(most)


def _model_name(archive: zipfile.ZipFile, most: int) -> str:
    """The model that the manifest names; failing that, the one file that could be a model."""
    members = {_plain_path(name): name for name in archive.namelist()}
    entries = _entries(_member(archive, members[_MANIFEST], most)) if _MANIFEST in members else {}
    entries = {
        n if n in members else urllib.parse.unquote(n): entry for n, entry in entries.items()
    }

    def kind(name: str) -> str:
        """The manifest's word for a file; where that is as vague as application/xml, its own."""
        stated = entries[name][0] if name in entries else ""
        if _MODEL_FORMAT.search(stated) or name.lower().endswith((".sbml", ".ant")):
            return "model"
        if _WRAPPER_FORMAT.search(stated) or name.lower().endswith(".sedml"):
            return "wrapper"
        if name in members and (name.lower().endswith(".xml") or "xml" in stated):
            head = _member(archive, members[name], 4096).replace(b"\0", b"")
            if root := re.search(rb"<(?:[\w.-]+:)?([\w.-]+)", _COMMENT.sub(b"", head)):
                return {b"sbml": "model", b"sedML": "wrapper"}.get(root[1], "other")
            return "model" if name not in entries else "other"  # the reader will say what it is
        return "other"

    masters = [name for name, (_, is_master) in entries.items() if is_master]
    plain = [n for n in members if not posixpath.basename(n).startswith(_NEVER_MODELS)]
    stated = [name for name, (form, _) in entries.items() if _MODEL_FORMAT.search(form)]
    names = [name for name in masters if kind(name) == "model"] or stated
    names = names or [name for name in plain if kind(name) == "model"]
    if not names:
        raise ModelError("The archive holds no SBML or Antimony file. Give one that does.")
    if len(names) > 1:
        raise ModelError(
            f"The archive holds several models ({listed(map(quoted, names))}), and its manifest "
            "does not mark just one as the master. Unpack it, and load the one that you want."
        )
    if names[0] not in members:
        raise ModelError(
            f"The archive's manifest names the model {quoted(names[0])}, which is not in it. "
            "Nothing outside the archive is read; load that file itself."
        )
    if names[0] not in masters and (others := [n for n in masters if kind(n) == "other"]):
        warn(
            f"The archive's master, {quoted(others[0])}, is not marked as SBML or Antimony, so "
            f"{quoted(names[0])} is read. If the master is the model, unpack it and load that."
        )
    return members[names[0]]


def _entries(manifest: bytes) -> dict[str, tuple[str, bool]]:
    """Each file in a manifest: its format, and whether it is marked as the master."""
    entries: dict[str, tuple[str, bool]] = {}

    def start(tag: str, attributes: dict[str, str]) -> None:
        if tag.rpartition(":")[2] == "content":
            is_master = attributes.get("master", "").strip().lower() in ("true", "1")
            name = _plain_path(attributes.get("location", ""))
            entries[name] = attributes.get("format", "").lower(), is_master

    def entity(*_: object) -> None:
        raise ValueError("its manifest declares XML entities, which are never expanded")

    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.EntityDeclHandler = start, entity
    try:
        parser.Parse(manifest.lstrip(), True)
    except LookupError as error:  # an encoding that Python does not know
        raise ValueError(str(error)) from None
    return entries


def _plain_path(name: str) -> str:
    return posixpath.normpath(name.replace("\\", "/")).lstrip("/")
