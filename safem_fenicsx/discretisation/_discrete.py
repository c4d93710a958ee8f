"""The argument ``discrete=``: from what the user asks for to the coordinates that are counted."""

from collections.abc import Collection
from typing import Any

import numpy as np

from safem_fenicsx._errors import ModelError, SafemError
from safem_fenicsx._settings import Settings
from safem_fenicsx.meshing import MOST_AXES, require_meshable, require_surveyable
from safem_fenicsx.model import (
    Network,
    System,
    listed,
    quoted,
    reduce,
    suggestion,
)

Discrete = str | Collection[str]
"""The species to count one by one: "auto", "all", or their names."""


def reduce_counting(
    network: Network, discrete: Discrete, settings: Settings, **reduction: Any
) -> tuple[System, tuple[str, ...] | None]:
    """The reduced network, and its counted coordinates; None if the analysis is to choose them."""
    asked = checked_discrete(discrete)
    if asked == "auto" and (settings.H is not None or settings.box is not None):
        asked = ()  # they describe a mesh of all the species
    if not asked:
        require_meshable(network, **reduction)
    if asked == "auto":
        require_surveyable(network, **reduction)
    system = reduce(network, **reduction)
    if isinstance(asked, str):
        return system, system.coordinates if asked == "all" else None
    if not asked:
        return system, ()
    rows = _rows_of(asked, system, network)
    chosen = _spanning(system, asked)
    counted = tuple(name for name in chosen if name in asked)
    if np.count_nonzero(rows.any(axis=0)) > len(counted) and not reduction.get("coordinates"):
        system = reduce(network, **{**reduction, "coordinates": chosen, "quiet": True})
        rows = _rows_of(asked, system, network)
    counted = tuple(system.coordinates[axis] for axis in np.flatnonzero(rows.any(axis=0)))
    if len(continuous := [name for name in system.coordinates if name not in counted]) > MOST_AXES:
        raise ModelError(
            f"That leaves {len(continuous)} continuous species ({listed(continuous)}), and at most "
            f'{MOST_AXES} can be solved. Name more of them in discrete=, or use discrete="auto".'
        )
    return system, counted


def checked_discrete(discrete: object) -> str | tuple[str, ...]:
    """One of the two keywords, or names. Anything else is refused."""
    if isinstance(discrete, str):
        return discrete if discrete in ("auto", "all") else (discrete,)
    if isinstance(discrete, np.ndarray):
        discrete = discrete.tolist()
    if not (isinstance(discrete, Collection) and all(isinstance(name, str) for name in discrete)):
        raise SafemError(
            'discrete must be "auto", "all", or a list of the species to count one by one, which '
            f"may be empty; not {discrete!r:.60}."
        )
    return tuple(sorted(set(discrete)))


def _rows_of(names: tuple[str, ...], system: System, network: Network) -> np.ndarray:
    """(k, d) how the named species follow from the coordinates, if they take part at all."""
    known = (*system.species, *system.set_aside, *network.initial)
    for name in names:
        if name not in known:
            raise ModelError(
                f"discrete names {quoted(name)}, which is not a species. "
                + suggestion(name, (*system.species, "auto", "all"))
            )
    return system.species_matrix[[name in names for name in system.species]]


def _spanning(system: System, first: tuple[str, ...]) -> tuple[str, ...]:
    """Independent species, as many of them as possible from ``first``, in the network's order."""
    rows = dict(zip(system.species, system.species_matrix, strict=True))
    kept: list[str] = []
    for name in (*(n for n in system.coordinates if n in first), *first, *system.coordinates):
        if name in rows and name not in (*kept, *system.observables):
            if np.linalg.matrix_rank([rows[other] for other in (*kept, name)]) > len(kept):
                kept.append(name)
    return tuple(name for name in system.species if name in kept)
