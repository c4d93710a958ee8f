"""Checks on the arguments with which a result is read."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safem_fenicsx._errors import SafemError
from safem_fenicsx._settings import require_plain
from safem_fenicsx.model import Frame, listed
from safem_fenicsx.sampling import require_memory

_WHOLE = 1e-6  # molecules from a whole count that are only rounding


def checked(counts: Mapping[str, ArrayLike]) -> Mapping[str, ArrayLike]:
    """The counts, unless they would be misread or fill the memory. ``Frame`` checks the rest."""
    columns = [counts[name] for name in counts.keys()] if hasattr(counts, "keys") else []
    require_plain("the counts", columns)
    try:
        shape = np.broadcast_shapes(*(np.asarray(column, dtype=float).shape for column in columns))
    except OverflowError:
        raise SafemError("A count is too large for floating point. Leave it out.") from None
    except (TypeError, ValueError):
        return counts
    require_memory(math.prod(shape), len(columns), "Read fewer counts at a time")
    return counts


def whole_states(
    frame: Frame, counts: Mapping[str, ArrayLike], discrete: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The coordinates (..., d) at counts by species, and which of them (...) can be states.

    A count that follows from the ``discrete`` coordinates (d,) is read as the nearest whole one.
    """
    points = frame.states(checked(counts))
    if not discrete.any():
        return points, np.ones(points.shape[:-1], dtype=bool)
    names, given = frame.read(counts)
    matrix, offset = frame.map_to(names)
    given = np.where(matrix[:, ~discrete].any(axis=1), given, np.floor(given + 0.5))
    with np.errstate(invalid="ignore"):
        points = (given - offset) @ np.linalg.inv(matrix).T
        whole = np.where(discrete, np.rint(points), points)
        return whole, ~(np.abs(points - whole) > _WHOLE).any(axis=-1)


def measured_cells(
    frame: Frame, counts: Mapping[str, ArrayLike], outliers: float
) -> tuple[tuple[str, ...], np.ndarray]:
    """For a likelihood: the independent species that were measured, and their counts (n, k)."""
    require_fraction("outliers", outliers)
    names, points = frame.read(checked(counts))
    if len({np.shape(counts[name]) for name in counts.keys()}) > 1:
        raise SafemError("The arrays of counts differ in shape. Give them for the same cells.")
    if not np.isfinite(points).all():
        raise SafemError("The counts must be finite. Leave the other cells out.")
    return names, points.reshape(-1, len(names))


def species_to_plot(frame: Frame, species: Any) -> tuple[str, ...]:
    """The species that were named, or by default the coordinates."""
    names = frame.coordinates if species is None else as_names(species)
    if not names:
        raise SafemError(f"Name the species to plot, from {listed(frame.species)}.")
    frame.map_to(names)  # refuses unknown ones
    return names


def item_of(densities: tuple[Any, ...], index: Any, keys: str) -> Any:
    """An item or a slice. A time or a value in place of the index is a likely slip."""
    try:
        return densities[index]
    except TypeError:
        raise SafemError(
            f"A density is picked by its place among the {keys}, such as 0 or -1, not by {index!r}."
        ) from None


def as_names(given: Any) -> tuple[str, ...]:
    """One name, or a list of them, as a tuple."""
    given = given.tolist() if isinstance(given, np.ndarray) else given
    return tuple(given) if isinstance(given, list | tuple) else (given,)


def require_fraction(name: str, value: float) -> None:
    """Refuse anything but a number from 0 to below 1."""
    if not (isinstance(value, numbers.Real) and 0 <= value < 1):
        raise SafemError(f"{name} must be a number from 0 to below 1, not {value!r}.")
