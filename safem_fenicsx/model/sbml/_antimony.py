"""From Antimony to SBML, with one meaning under every release of libAntimony."""

import importlib.util
import json
import re
import subprocess
import sys
from dataclasses import dataclass

from safem_fenicsx._errors import ModelError
from safem_fenicsx.model._names import quoted

ANTIMONY_SECONDS = 20
_ANTIMONY_BYTES = 2 * 2**30

_TOKEN = re.compile(
    r"(?P<notes>```.*?(?:```|\Z))"
    r'|"(?P<string>(?:[^"\\\n]|\\.)*+|[^"\n]*+)"|(?P<unclosed>")'
    r"|/\*.*?(?:\*/|\Z)|(?://|#)[^\n]*"  # comments
    r"|(?:\\[ \t]*)?\n",  # the end of a line, which a backslash continues
    re.DOTALL,
)
_OPERATOR = re.compile(r"[ \t]*(?:[+*^),]|/(?![/*])|[-=](?!>))")
_WITHOUT_ESCAPES = str.maketrans('"\n', "' ", "\\")
_EMPTY_SIDE = re.compile(
    r'(?P<string>"[^"\n]*")'
    r"|(?P<before>(?:^|[;:)])[ \t]*)[0∅Ø](?=[ \t]*[-=]>)"
    r"|(?P<arrow>[-=]>[ \t]*)[0∅Ø](?=[ \t]*(?:;|$))",
    re.MULTILINE,
)
_WRITER = re.compile(
    r"^[ \t]*(?://|#)[ \t]*Created by libAntimony v(\d{1,4})\.(\d{1,4})", re.MULTILINE
)

# libAntimony expands modules and functions without limit and can crash on deep formulas, so it
# runs in a process of its own, with a cap on its time and memory.
_CONVERTER = """
import json, resource, sys
text, sys.path[:], room = json.load(sys.stdin)
import antimony
try:
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_AS, (room, room))
except (ValueError, OSError):
    pass
read = antimony.loadAntimonyString(text) >= 0
sbml = antimony.getSBMLString(antimony.getMainModuleName()) if read else None
print()
print(json.dumps([sbml, None if sbml else antimony.getLastError(), antimony.__version__]))
"""


@dataclass(frozen=True)
class Releases:
    """The (major, minor) releases of libAntimony that a model has been through.

    Attributes:
        writer: The one that the text's header names, if it has one.
        reader: The one that turned the text into SBML.
    """

    writer: tuple[int, ...] | None
    reader: tuple[int, ...]


def from_antimony(text: str) -> tuple[str, Releases]:
    """The model as SBML."""
    header = _WRITER.search(text)
    sbml, complaint, version = _converted(joined := _vetted(text))
    if not sbml and (parted := _vetted(text, parting=True)) != joined:
        sbml = _converted(parted)[0]
    if not sbml:
        reason = " ".join(str(complaint).split())[:500]
        raise ModelError(f"The model is neither SBML nor valid Antimony. {reason}")
    writer = tuple(map(int, header.groups())) if header else None
    return sbml, Releases(writer, tuple(map(int, re.findall(r"\d+", version)[:2])))


def _vetted(text: str, *, parting: bool = False) -> str:
    """The text with its comments and its empty sides blank, unless it is refused.

    With ``parting``, a comment of several lines ends a statement, unless an operator is beside it.
    """
    owed = 0  # line breaks within a statement move to its end, which keeps line numbers true

    def blank(match: re.Match[str]) -> str:
        nonlocal owed
        owed += match[0].count("\n")
        if match["unclosed"]:
            line = text.count("\n", 0, match.start()) + 1
            raise ModelError(f"The quoted text on line {line} of the model has no end. Close it.")
        if match["string"] is not None:
            # Only later releases know escapes, and all must agree on where a string ends.
            return f'"{match["string"].translate(_WITHOUT_ESCAPES)}"'
        parts = parting and match[0].startswith("/*") and "\n" in match[0]
        if match[0] != "\n" and not (parts and not _beside_operator(match)):
            return '"-"' if match["notes"] else " "
        breaks, owed = "\n" * owed, 0
        return breaks

    text = _TOKEN.sub(blank, text).replace("\u00a0", " ")
    text = _EMPTY_SIDE.sub(lambda m: m["string"] or f"{m['before'] or m['arrow'] or ''} ", text)
    code = re.sub(r'"[^"\n]*"', '""', text)
    if re.search(r'\bimport\b[\s\\]*"', code, re.IGNORECASE):
        raise ModelError(
            "The Antimony model imports another file, and imports are never followed. Paste that "
            "file's text in place of the import."
        )
    if odd := re.search(r"[^\0-\x7f]", code):
        line = code.count("\n", 0, odd.start()) + 1
        raise ModelError(
            f"Antimony allows {quoted(odd[0])} (line {line}) only in comments and quoted text. "
            "Replace it with ASCII characters."
        )
    return text


def _beside_operator(comment: re.Match[str]) -> bool:
    before = comment.string[max(comment.start() - 200, 0) : comment.start()].rstrip(" \t")
    ends_open = before.endswith(tuple("+-*/^(,:=")) and not before.endswith("*/")
    return ends_open or bool(_OPERATOR.match(comment.string, comment.end()))


def _converted(text: str) -> tuple[str | None, str | None, str]:
    """The SBML or else the complaint, and the version of libAntimony."""
    if importlib.util.find_spec("antimony") is None:
        raise ModelError(
            "The model is not XML, and reading it as Antimony needs the package antimony. Install "
            "it with 'pip install antimony', or, where it has no wheel, export the model as SBML."
        )
    try:
        done = subprocess.run(
            [sys.executable, "-P", "-c", _CONVERTER],
            input=json.dumps([text + "\n", [str(p) for p in sys.path if p], _ANTIMONY_BYTES]),
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            timeout=ANTIMONY_SECONDS,
            check=True,
        )
    except subprocess.TimeoutExpired:
        raise ModelError(
            f"Antimony did not read the model within {ANTIMONY_SECONDS} s, the limit. Its modules "
            "or functions may expand without bound; simplify them."
        ) from None
    except subprocess.CalledProcessError as error:
        reason = error.stderr.strip().rpartition("\n")[2][:200] or f"status {error.returncode}"
        raise ModelError(
            f"Antimony failed on the model ({reason}). Simplify it, or export it as SBML."
        ) from None
    sbml, complaint, version = json.loads(done.stdout.splitlines()[-1])
    return sbml, complaint, version
