"""Why a system cannot be sampled, and the checks on what a caller asks for."""

import math
import numbers
import os
from collections.abc import Sequence

import numpy as np

from safem_fenicsx._errors import ExtinctionError, ModelError, SafemError, UnboundedGrowthError
from safem_fenicsx.model import MAX_COUNT, System, describe

SAMPLERS = ("gillespie", "tau", "langevin")


def extinction(lost: Sequence[str], evidence: str) -> ExtinctionError:
    """The refusal for species that die out, or stop changing."""
    return ExtinctionError(
        f"{_listed(lost)} {'is' if len(lost) == 1 else 'are'} lost for good: {evidence}, and no "
        "reaction changes the count again. So there is no stationary density to find. Use "
        "safem.quasi_stationary for the density given survival, or safem.evolve for the density "
        f"over time, or keep the count away from zero with walls={{{lost[0]!r}: 1}}."
    )


def unbounded(names: Sequence[str], evidence: str) -> UnboundedGrowthError:
    """The refusal for species that grow without bound."""
    return UnboundedGrowthError(
        f"{_listed(names)} {'grows' if len(names) == 1 else 'grow'} without bound: {evidence}. So "
        "there is no stationary density. Add a reaction that removes the excess, or set an upper "
        "wall with walls=, or use safem.evolve for the density over a finite time."
    )


def too_many(system: System, state: np.ndarray) -> ModelError:
    """The refusal for a network that is bounded, but beyond the limit on counts."""
    return ModelError(
        f"The mean field settles at {describe(system, state)}, too many molecules to count one "
        f"by one (the limit is {MAX_COUNT:.0e}). Model a smaller system, or hold the most abundant "
        "species with fixed=."
    )


def undefined_rate(system: System, state: np.ndarray, rates: np.ndarray) -> ModelError:
    """The refusal for a propensity that is infinite or not a number."""
    k = int(np.argmax(np.nan_to_num(rates, nan=math.inf, posinf=math.inf)))
    return ModelError(
        f"The propensity of {system.labels[k]} is {rates[k]} at {describe(system, state)}, which a "
        "run reached. Define the law there, or keep the state out with walls=."
    )


def check_options(
    sampler: str | None,
    seed: int,
    T: float | None = None,
    Q: float | None = None,
    B: float | None = None,
) -> None:
    """Refuse options that make no sense. None stands for one that is still to be chosen."""
    if sampler is not None and not (isinstance(sampler, str) and sampler in SAMPLERS):
        raise SafemError(f"sampler must be one of {', '.join(SAMPLERS)}, not {sampler!r}.")
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or seed < 0:
        raise SafemError(f"seed must be a whole number, 0 or more, not {seed!r}.")
    for name, value in (("T", T), ("Q", Q), ("B", B)):
        if value is None:
            continue
        if not (is_number(value) and (0 < value < 1e300 or (name == "B" and value == 0))):
            least = "0 or more" if name == "B" else "above 0"
            raise SafemError(f"{name} must be a finite number {least}, not {value!r}.")


def is_number(value: object) -> bool:
    """Whether a value is a real number, which a truth value is not."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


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


def _listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))
