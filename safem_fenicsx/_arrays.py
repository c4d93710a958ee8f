"""Small things done to arrays in several packages."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np


def thinned(rows: Any, most: int) -> Any:
    """No more than ``most`` rows of an array or a list, at equal steps from the first."""
    return rows[:: 1 + len(rows) // most]


def for_json(value: Any, *, strict: bool = False) -> Any:
    """Nested data in JSON's types: a pair for a complex number, and text for what has none.

    Python writes NaN and infinity, which other programs refuse. ``strict`` makes them null.
    """
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, complex):
        value = [value.real, value.imag]
    if isinstance(value, Mapping):
        return {str(key): for_json(item, strict=strict) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [for_json(item, strict=strict) for item in value]
    if strict and isinstance(value, float) and not math.isfinite(value):
        return None
    return value if isinstance(value, str | int | float | None) else str(value)
