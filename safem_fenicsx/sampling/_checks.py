"""Checks on what a caller asks of the samplers."""

import os
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from safem_fenicsx._errors import SafemError
from safem_fenicsx._settings import is_finite, require_plain
from safem_fenicsx.model import MAX_COUNT, System, describe

Starts: TypeAlias = (
    Mapping[str, float] | Sequence[Mapping[str, float] | Sequence[float] | float] | np.ndarray
)


def sample_count(system: System, runs: int, T: float, Q: float) -> int:
    """The samples in each run, if there is at least one and all of them fit in memory."""
    count = float(T) * float(Q) * (1 + 1e-12)
    if count < 1:
        raise SafemError(f"T * Q = {count:.3g} gives no sample. Raise T or Q.")
    require_memory(runs * count, system.dimension, "Lower Q or T")
    return int(count)


def require_memory(points: float, dimension: int, remedy: str) -> None:
    """Refuse more points than half of this machine's memory holds, working copies included."""
    needed = points * 8 * (2 * dimension + 6)
    available = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2
    if needed > available:
        raise SafemError(
            f"{points:.3g} samples need {needed / 1e9:.3g} GB of memory, and there is room for "
            f"{available / 1e9:.3g} GB. {remedy}."
        )


def checked_starts(system: System, starts: object, *, whole: bool = True) -> np.ndarray:
    """Starting points as an array (S, d), if they are counts within the walls."""
    names = ", ".join(system.coordinates)
    try:
        points = np.atleast_2d(np.array(starts, dtype=float))
    except (TypeError, ValueError, OverflowError):
        raise SafemError(f"starts must be rows of counts of {names}.") from None
    if system.dimension == 1 and len(points) == 1:
        points = points.reshape(-1, 1)
    if points.ndim != 2 or points.shape[1] != system.dimension or not len(points):
        raise SafemError(
            f"starts must be one or more rows of counts of {names}, not of shape {points.shape}."
        )
    if not (np.abs(points) <= MAX_COUNT).all():
        raise SafemError(f"starts must be finite counts, up to {MAX_COUNT:.0e} molecules.")
    for fault, wrong in (
        ("is negative or beyond a wall", ~system.allows(points) | (points < 0).any(axis=1)),
        ("is not a whole number of molecules", whole & (points % 1 != 0).any(axis=1)),
    ):
        if wrong.any():
            raise SafemError(f"The start {describe(system, points[wrong][0])} {fault}.")
    return points


def start_points(system: System, starts: Starts) -> np.ndarray:
    """Starts in any of the forms that ``simulate`` takes, as a checked array (S, d)."""
    require_plain("starts", starts)
    rows = [starts] if isinstance(starts, Mapping) else starts
    if isinstance(rows, list | tuple):
        rows = [state_of(system, row) if isinstance(row, Mapping) else row for row in rows]
    return checked_starts(system, rows)


def state_of(system: System, counts: Mapping[str, float]) -> list[float]:
    """The state with the given counts, and as many initial counts as those leave free."""
    for name, count in counts.items():
        if name not in system.species:
            raise SafemError(
                f"A start names {name!r}, but the species that vary are "
                f"{', '.join(system.species)}."
            )
        if not (is_finite(count) and abs(count) <= MAX_COUNT):
            raise SafemError(f"The start of {name} must be a count of molecules, not {count!r}.")
    named = [system.species.index(name) for name in counts]
    matrix = system.species_matrix[named]
    values = np.array(list(counts.values()), dtype=float) - system.species_offset[named]
    for axis, initial in zip(np.eye(system.dimension), system.initial, strict=True):
        wider = np.vstack([matrix, axis])
        if np.linalg.matrix_rank(wider) > (np.linalg.matrix_rank(matrix) if len(matrix) else 0):
            matrix, values = wider, np.append(values, initial)
    state = np.linalg.lstsq(matrix, values, rcond=None)[0]
    rounding = 1e-9 + 1e-14 * np.abs(values).max()
    if np.abs(matrix @ state - values).max() > rounding:
        raise SafemError(
            f"The start {dict(counts)} breaks a conservation law. Change the totals through the "
            f"network's initial counts, or give only {', '.join(system.coordinates)}."
        )
    return np.where(np.abs(state - state.round()) <= rounding, state.round() + 0.0, state).tolist()
