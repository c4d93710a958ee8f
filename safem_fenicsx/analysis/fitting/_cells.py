"""From a table's columns to groups of cells: which are counts, times and conditions."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from safem_fenicsx._errors import SafemError, warn
from safem_fenicsx._settings import is_finite
from safem_fenicsx.analysis.fitting._table import Table, read_table
from safem_fenicsx.model import MAX_COUNT, Network, listed, quoted, suggestion
from safem_fenicsx.results import CellGroup

MAX_CONDITIONS, MAX_TIMES = 200, 1000
_TIME = "time"


def cell_groups(
    network: Network, fitted: Sequence[str], data: Any, observed: Any, time: Any, where: Any
) -> tuple[CellGroup, ...]:
    """The arguments are those of ``fit``. Not collective."""
    if not (time is None or time is False or isinstance(time, str)):
        raise SafemError(f"time must name the column of the times, not {quoted(time)}.")
    if not isinstance(where, Mapping | None) or not all(isinstance(x, str) for x in where or ()):
        raise SafemError(f"where must be a dict such as {{'time': 0}}, not {quoted(where)}.")
    asked = observed_columns(network, observed)
    table = read_table(
        data, [*(asked or _observable(network)).values(), *([time] if time else []), *(where or ())]
    )
    places = {name: table.require(column) for name, column in asked.items()}
    places = places or _named_after(table, network, [*_observable(network)])
    if not places:
        raise SafemError(
            f"No column of {table.source} is named after a species. Say which counts which, as in "
            f"observed={{{network._varying[-1]!r}: {(*table.header, '')[0]!r}}}."
        )
    for column, value in (where or {}).items():
        table = _selected(table, column, value)
    counts = np.column_stack([_counts(table, place) for place in places.values()])
    table, counts = _with_counts(table, counts, list(places))
    when = _time_column(table, time, places)
    settable = [*network.parameters, *(x for x in network.species if x not in network._varying)]
    given = _named_after(table, network, settable, taken=[*places.values(), when])
    if both := [name for name in given if name in fitted]:
        raise SafemError(
            f"{table.source} has a column for {listed(both)}, which is also to be fitted. Rename "
            "the column, or fit other parameters."
        )
    conditions = np.reshape(
        [_settings(table, place) for place in given.values()], (len(given), len(counts))
    ).T
    times = np.zeros(len(counts)) if when is None else _settings(table, when)
    if when is not None:
        table.refuse(
            times < 0, when, "lies before the start", "Count the time from the start, at 0"
        )
    _require_few(table, conditions, MAX_CONDITIONS, list(given))
    _require_few(table, times[:, None], MAX_TIMES, ["the time"])
    return _grouped(counts, list(places), conditions, list(given), None if when is None else times)


def observed_columns(network: Network, observed: Any) -> dict[str, str]:
    """For each species that was named, the column that counts it."""
    if observed is None:
        return {}
    names = [observed] if isinstance(observed, str) else observed
    if not (isinstance(names, Mapping | list | tuple) and names):
        raise SafemError(
            "observed must name species, or give each its column as in {'M': 'RNA_total'}; not "
            f"{quoted(observed)}."
        )
    known = _observable(network)
    pairs = names.items() if isinstance(names, Mapping) else zip(names, names, strict=True)
    columns = {}
    for name, column in pairs:
        if not (isinstance(name, str) and name in known):
            raise SafemError(
                f"{quoted(name)} is no varying species to observe. {suggestion(name, known)}"
            )
        columns[name] = str(column)
    return columns


def _observable(network: Network) -> dict[str, str]:
    return {name: name for name in (*network._varying, *network._definition["observables"])}


def _named_after(
    table: Table, network: Network, names: Sequence[str], taken: Sequence[int | None] = ()
) -> dict[str, int]:
    """The columns of those names that have one, but for any that spells another of the model's."""
    known, places = {*network.parameters, *network.species, *_observable(network)}, {}
    for name in names:
        place = table.find(name)
        if place is not None and place not in taken:
            if table.header[place].strip() not in known - {name}:
                places[name] = place
    for place in {*places.values()}:
        if len(rivals := [name for name in places if places[name] == place]) > 1:
            raise SafemError(
                f"The column {quoted(table.header[place])} of {table.source} could stand for "
                f"{listed(rivals, 'or')}. Spell it as the one that is meant."
            )
    return places


def _selected(table: Table, column: str, value: Any) -> Table:
    place = table.require(column)
    values = list(value) if isinstance(value, list | tuple | set) else [value]
    kept = (
        table.texts(place)
        .str.casefold()
        .isin([str(x).strip().casefold() for x in values])
        .to_numpy()
    )
    if numeric := [x for x in values if is_finite(x)]:
        kept = kept | np.isin(table.numbers(place, strict=False), numeric)
    if not kept.any():
        present = listed(map(quoted, table.texts(place).unique()))
        raise SafemError(
            f"No row of {table.source} has {quoted(value)} under {quoted(column)}. "
            f"It has {present}."
        )
    return table.only(kept)


def _counts(table: Table, place: int) -> np.ndarray:
    counts = table.numbers(place)
    table.refuse(
        counts < 0,
        place,
        "is negative",
        "Correct it, or leave the cell empty if it was not measured",
    )
    table.refuse(counts > MAX_COUNT, place, "is too large for a count", "Correct it")
    table.refuse(
        counts % 1 > 0,
        place,
        "is no whole count",
        "Give molecules, and round them yourself if that is right",
    )
    return counts


def _with_counts(table: Table, counts: np.ndarray, species: list[str]) -> tuple[Table, np.ndarray]:
    kept = ~np.isnan(counts).all(axis=1)
    if not kept.any():
        raise SafemError(f"{table.source} has no row with a count of {listed(species, 'or')}.")
    if not kept.all():
        rows = listed(map(str, table.rows[~kept]))
        warn(f"These rows of {table.source} have no count, and are left out: {rows}.")
    return table.only(kept), counts[kept]


def _time_column(table: Table, time: str | bool | None, counted: Mapping[str, int]) -> int | None:
    if isinstance(time, str):
        return table.require(time)
    place = None if time is False else table.find(_TIME)
    if place is not None and place not in counted.values() and table.texts(place).nunique() > 1:
        name = table.header[place].strip()
        raise SafemError(
            f"{table.source} has a column {name!r} with several times. For a time course, give "
            f"time={name!r} (--time {name}). For the stationary cells of one time, give "
            f"where={{{name!r}: 0}} (--where {name}=0); or time=False (--pool-times) for all."
        )
    return None


def _settings(table: Table, place: int) -> np.ndarray:
    values = table.numbers(place)
    table.refuse(~np.isfinite(values), place, "is no finite number", "Give every cell its value")
    return values + 0.0


def _require_few(table: Table, values: np.ndarray, most: int, names: Sequence[str]) -> None:
    if names and (count := len(np.unique(values, axis=0))) > most:
        raise SafemError(
            f"{table.source} has {count:,} different values of {listed(names)}, and the limit is "
            f"{most:,}, since each takes a solve. Group them, or rename a column that is not meant."
        )


def _grouped(
    counts: np.ndarray,
    species: list[str],
    conditions: np.ndarray,
    parameters: list[str],
    times: np.ndarray | None,
) -> tuple[CellGroup, ...]:
    import pandas as pd

    measured, when = ~np.isnan(counts), np.zeros(len(counts)) if times is None else times
    keys, groups = pd.DataFrame(np.column_stack([conditions, when, measured])), []
    for _, rows in sorted(keys.groupby(list(keys.columns)).indices.items()):
        first = rows[0]
        tally = pd.DataFrame(counts[rows][:, measured[first]]).value_counts(sort=False).sort_index()
        groups.append(
            CellGroup(
                dict(zip(parameters, conditions[first].tolist(), strict=True)),
                None if times is None else float(times[first]),
                tuple(name for name, own in zip(species, measured[first], strict=True) if own),
                tally.index.to_frame().to_numpy(dtype=float),
                tally.to_numpy(),
            )
        )
    return tuple(groups)
