"""The model inside a gzip file or a COMBINE archive, unpacked in memory and up to a limit."""

import gzip
import io
import posixpath
import urllib.parse
import zipfile
import zlib
from xml.parsers import expat

from safem_fenicsx._errors import ModelError
from safem_fenicsx.model._names import listing, quoted

_GZIP, _ZIP = b"\x1f\x8b", b"PK\x03\x04"
_OTHERS = (b"BZh9", b"\xfd7zXZ")
_MANIFEST = "manifest.xml"
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError)


def unpacked(data: bytes, most: int) -> bytes:
    """The model's bytes, cut off after ``most`` of them. A plain file is returned as it is."""
    try:
        if data.startswith(_GZIP):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(most)
        elif data.startswith(_ZIP):
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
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
    """The SBML file that the manifest names; failing that, the one file that could be a model."""
    members = {_plain_path(name): name for name in archive.namelist()}
    listed = (
        _sbml_entries(_member(archive, members[_MANIFEST], most)) if _MANIFEST in members else {}
    )
    names = [name for name, is_master in listed.items() if is_master] or list(listed)
    names = names or [
        name
        for name in members
        if name.lower().endswith((".xml", ".sbml", ".ant"))
        and not posixpath.basename(name).startswith((".", "manifest.", "metadata."))
    ]
    if not names:
        raise ModelError("The archive holds no SBML or Antimony file. Give one that does.")
    if len(names) > 1:
        raise ModelError(
            f"The archive holds several models ({listing(map(quoted, names))}), and its manifest "
            "does not mark just one as the master. Unpack it, and load the one that you want."
        )
    for name in (names[0], urllib.parse.unquote(names[0])):
        if name in members:
            return members[name]
    raise ModelError(
        f"The archive's manifest names the model {quoted(names[0])}, which is not in it. Nothing "
        "outside the archive is read; load that file itself."
    )


def _sbml_entries(manifest: bytes) -> dict[str, bool]:
    """Each SBML file in a manifest, and whether it is marked as the master."""
    entries: dict[str, bool] = {}

    def start(tag: str, attributes: dict[str, str]) -> None:
        if tag.rpartition(":")[2] == "content" and "sbml" in attributes.get("format", "").lower():
            is_master = attributes.get("master", "").strip().lower() in ("true", "1")
            entries[_plain_path(attributes.get("location", ""))] = is_master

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
