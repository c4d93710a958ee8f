"""Why a system cannot be sampled."""

import math
from collections.abc import Sequence

import numpy as np

from safem_fenicsx._errors import ExtinctionError, ModelError, UnboundedGrowthError
from safem_fenicsx.model import MAX_COUNT, System, describe, listed
from safem_fenicsx.sampling._statistics import relaxation_lag


def extinction(lost: Sequence[str], evidence: str) -> ExtinctionError:
    """The refusal for species that die out, or stop changing."""
    return ExtinctionError(
        f"{listed(lost)} {'is' if len(lost) == 1 else 'are'} lost for good: {evidence}, and no "
        "reaction changes the count again. So there is no stationary density to find. Use "
        "safem.quasi_stationary for the density given survival, or safem.evolve for the density "
        f"over time, or keep the count away from zero with walls={{{lost[0]!r}: 1}}."
    )


def unbounded(names: Sequence[str], evidence: str) -> UnboundedGrowthError:
    """The refusal for species that grow without bound."""
    return UnboundedGrowthError(
        f"{listed(names)} {'grows' if len(names) == 1 else 'grow'} without bound: {evidence}. So "
        "there is no stationary density. Add a reaction that removes the excess, or set an upper "
        "wall with walls=, or use safem.evolve for the density over a finite time."
    )


def outgrown(names: Sequence[str], evidence: str) -> UnboundedGrowthError:
    """The same, when only a finite time is asked about."""
    return UnboundedGrowthError(
        f"{listed(names)} {'grows' if len(names) == 1 else 'grow'} without bound: {evidence} "
        "before the last time. Ask for earlier times, or limit the growth."
    )


def too_many(system: System, state: np.ndarray) -> ModelError:
    """The refusal for a network that is bounded, but beyond the limit on counts."""
    return ModelError(
        f"The mean field settles at {describe(system, state)}, too many molecules to count one "
        f"by one (the limit is {MAX_COUNT:.0e}). Model a smaller system, or hold the most abundant "
        "species with fixed=."
    )


def undefined_rate(system: System, state: np.ndarray, time: float, rates: np.ndarray) -> ModelError:
    """The refusal for a propensity that is infinite or not a number."""
    k = int(np.argmax(np.nan_to_num(rates, nan=math.inf, posinf=math.inf)))
    place = describe(system, state) + (f" and time {time:.6g}" if system.depends_on_time else "")
    return ModelError(
        f"The propensity of {system.labels[k]} is {rates[k]} at {place}, which a "
        "run reached. Define the law there, or keep the state out with walls=."
    )


def wandering(system: System, series: np.ndarray) -> UnboundedGrowthError:
    """The refusal for runs (S, n, d) that never forget their past, however long they are."""
    lags = np.array([relaxation_lag(series[..., [i]]) for i in range(system.dimension)])
    lags[~np.isfinite(lags)] = 0
    names = [system.coordinates[i] for i in np.flatnonzero(lags >= lags.max() / 2)]
    return unbounded(names, "the longer the runs, the further they wander")
