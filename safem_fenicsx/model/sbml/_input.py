"""From a model file's bytes to SBML text that is safe to hand to libSBML."""

import itertools
import os
import re
from xml.parsers import expat

from safem_fenicsx._errors import ModelError
from safem_fenicsx._text import decoded
from safem_fenicsx.model._names import quoted
from safem_fenicsx.model._network import MAX_REACTIONS, MAX_SPECIES
from safem_fenicsx.model.sbml._antimony import Releases, from_antimony
from safem_fenicsx.model.sbml._archives import unpacked

MAX_BYTES = 20_000_000
MAX_XML_DEPTH = 200
MAX_XML_CHILDREN = 10_000

# Packages for drawings, groupings and flux bounds, none of which bears on the kinetics.
IGNORED_PACKAGES = ("layout", "render", "groups", "fbc")
_IGNORED_NAMESPACE = re.compile(rf".*/sbml/level3/version\d+/({'|'.join(IGNORED_PACKAGES)})/")


def read_text(path: str | os.PathLike[str]) -> str:
    """The text of a file in any common encoding, or of the model in an archive."""
    try:
        with open(os.path.expanduser(path), "rb") as file:
            data = unpacked(file, MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ModelError(
            f"Cannot read the model {quoted(os.fspath(path))}: {reason}. Give the path of an SBML "
            "or Antimony file on this machine."
        ) from None
    require_size(len(data))
    try:
        text = decoded(data)
    except UnicodeError as error:
        raise ModelError(f"The file's text is cut or damaged ({error}). Save it again.") from None
    if "\0" in text:
        raise ModelError("The file is not text. Give an SBML or Antimony file.")
    return text


def require_size(size: int) -> None:
    """Refuse a model beyond the limit on bytes."""
    if size > MAX_BYTES:
        raise ModelError(
            f"The model is larger than {MAX_BYTES // 10**6} MB, the limit. Remove its annotations "
            "or reduce it."
        )


def to_sbml(text: str) -> tuple[str, Releases | None]:
    """SBML, from text that is either SBML or Antimony, and for Antimony its releases."""
    text = re.sub(r"\r\n?", "\n", text).lstrip("\ufeff").rstrip("\x1a \t\n")
    if not text.strip():
        raise ModelError("The model file is empty. Give an SBML or Antimony file.")
    if text.lstrip().startswith("<"):
        return _vetted_xml(text), None
    sbml, releases = from_antimony(text)
    require_size(len(sbml))
    return _vetted_xml(sbml), releases


def _vetted_xml(text: str) -> str:
    """The root element alone, once it is known to be SBML within the limits.

    Drawings, notes and annotations are cut out, since libSBML reports many of their flaws as
    flaws of the model.
    """
    body = text.lstrip()
    skipped = text[: len(text) - len(body)].count("\n")
    data = body.encode("utf-8", errors="replace")
    parser = expat.ParserCreate("utf-8")
    children = [0]
    root: list[int] = []
    room = {"reaction": MAX_REACTIONS, "species": MAX_SPECIES}

    # For each open element: its name, the prefixes of ignored packages, and whether it is cut.
    parents: list[tuple[str, frozenset[str], bool]] = [("", frozenset(), False)]
    edges: list[int] = []  # the bytes at which a cut begins and ends, in turn

    def mark(cut: bool) -> None:
        if cut != len(edges) % 2:
            edges.append(parser.CurrentByteIndex)

    def start(tag: str, attributes: dict[str, str]) -> None:
        prefix, _, name = tag.rpartition(":")
        parent, ignored, cut = parents[-1]
        ignored = _ignored_prefixes(ignored, attributes)
        # A function's annotation may say that it draws a random number.
        remark = name == "notes" or (name == "annotation" and parent != "functionDefinition")
        cut = cut or (bool(root) and (remark or prefix in ignored))
        parents.append((name, ignored, cut))
        mark(cut)
        if not root:
            root.extend([parser.CurrentByteIndex, parser.CurrentLineNumber + skipped])
            if name != "sbml":
                raise ModelError(
                    f"The file is XML but not SBML: its root element is {quoted(tag)}. Export the "
                    "model as SBML."
                )
        children[-1] += 1
        if len(children) > MAX_XML_DEPTH or children[-1] > MAX_XML_CHILDREN:
            raise ModelError(
                f"The XML is nested more than {MAX_XML_DEPTH} deep, or has an element with more "
                f"than {MAX_XML_CHILDREN} children, which are the limits. Simplify the model."
            )
        children.append(0)
        if tag in room and not cut:
            room[tag] -= 1
            if room[tag] < 0:
                raise ModelError(
                    f"The model has more than {MAX_REACTIONS} reactions or {MAX_SPECIES} species, "
                    "which are the limits. Reduce it."
                )

    def end(_: str) -> None:
        children.pop()
        mark(parents.pop()[2])

    def entity(name: str, *_: object) -> None:
        raise ModelError(
            f"The file uses the XML entity {quoted(name)}. Entities are never expanded; write its "
            "text in place and remove the DOCTYPE."
        )

    parser.StartElementHandler = start
    parser.EndElementHandler = end
    parser.EntityDeclHandler = parser.SkippedEntityHandler = entity
    try:
        parser.Parse(data, True)
    except expat.ExpatError as error:
        raise ModelError(
            f"The file is not well-formed XML: {expat.ErrorString(error.code)} on line "
            f"{error.lineno + skipped}. It may be cut short; export or download it again."
        ) from None
    # Dropping the prologue drops any DOCTYPE. The blank lines keep libSBML's line numbers true.
    offset, line = root
    parts = [data[first:last] for first, last in itertools.pairwise([offset, *edges, len(data)])]
    parts[1::2] = [b"\n" * part.count(b"\n") for part in parts[1::2]]
    return '<?xml version="1.0" encoding="UTF-8"?>' + "\n" * (line - 1) + b"".join(parts).decode()


def _ignored_prefixes(outer: frozenset[str], attributes: dict[str, str]) -> frozenset[str]:
    """The prefixes that stand for ignored packages within an element; "" is that of plain tags."""
    declared = {
        key.partition(":")[2]: uri
        for key, uri in attributes.items()
        if key.partition(":")[0] == "xmlns"
    }
    if not declared:
        return outer
    return outer.difference(declared).union(
        prefix for prefix, uri in declared.items() if _IGNORED_NAMESPACE.match(uri)
    )
