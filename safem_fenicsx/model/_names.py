"""What counts as a name or a number in a model, and what to say when one is wrong."""

import difflib
import math
import numbers
import re
from collections.abc import Iterable

import numpy as np

from safem_fenicsx._errors import ModelError

_WORD = r"[^\W\d][\w\u0300-\u036f]*"
# A dot joins a reaction to its local parameter.
NAME = re.compile(rf"{_WORD}(?:\.{_WORD})*")
KEYWORDS = ("and", "or", "not")
_MOST_LISTED = 12


def quoted(text: object) -> str:
    """A user's text or value, cut to a length that suits a message."""
    shown = repr(text)
    return shown if len(shown) <= 120 else f"{shown[:100]}...{shown[-15:]}"


def checked_name(name: object, kind: str) -> str:
    """The name, once it is known that a formula could hold it."""
    if not isinstance(name, str) or not NAME.fullmatch(name) or name in KEYWORDS:
        raise ModelError(
            f"{quoted(name)} cannot name a {kind}. Use letters, digits and underscores, start "
            "with a letter or an underscore, and avoid the words and, or, not."
        )
    return name


def checked_number(value: object, what: str) -> float:
    """The value as a finite float."""
    if hasattr(value, "mask") and np.ma.is_masked(value):  # np.ma is slow to import
        raise ModelError(f"{what} is masked. Leave it out.")
    if getattr(value, "shape", None) == () and hasattr(value, "item"):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ModelError(f"{what} must be a number, not {quoted(value)}.")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise ModelError(f"{what} is {number}. Give it a finite value.")
    return number


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known names, or else lists them."""
    known, text = list(known), str(name)[:200].casefold()
    close = [other for other in known if text in (other.casefold(), *other.casefold().split("."))]
    close = close[:5] or difflib.get_close_matches(str(name)[:200], known, n=3, cutoff=0.5)
    if close:
        return f"Did you mean {' or '.join(map(repr, close))}?"
    return f"The known names are {listed(known)}." if known else "There are none."


def listed(names: Iterable[str], word: str = "and") -> str:
    """Names as they stand in a sentence, cut short when there are many."""
    names = list(names)
    if len(names) > _MOST_LISTED:
        names[_MOST_LISTED:] = [f"{len(names) - _MOST_LISTED} more"]
    return f"{', '.join(names[:-1])} {word} {names[-1]}" if len(names) > 1 else "".join(names)
