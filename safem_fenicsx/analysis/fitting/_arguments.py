"""Checks on the arguments of a fit that concern its parameters."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from safem_fenicsx._errors import SafemError
from safem_fenicsx._settings import is_finite, require_integer
from safem_fenicsx.analysis.fitting._likelihood import Scale, values_of
from safem_fenicsx.model import Network, checked_number, listed, quoted, suggestion, value_of
from safem_fenicsx.results import FitQuestion

_SCATTER = math.log(10)  # how far further starts lie from the first, where no bound says
_MOST_STARTS = 1000


def checked_bounds(
    network: Network, names: Sequence[str], bounds: Any, chances: Collection[object]
) -> np.ndarray:
    """(P, 2). A positive value stays positive unless they say otherwise, and a chance under 1."""
    if not isinstance(bounds, Mapping | None):
        raise SafemError(
            f"bounds must be a dict such as {{{names[0]!r}: (0.1, 50)}}, not {quoted(bounds)}."
        )
    _require_fitted(bounds or {}, names, "bounds")
    rows = []
    for name in names:
        value = value_of(network, name, over_time=True)
        pair = (bounds or {}).get(name, (None, None))
        if not (isinstance(pair, tuple | list | np.ndarray) and len(pair) == 2) or not all(
            end is None or is_finite(end) or end in (-math.inf, math.inf) for end in pair
        ):
            raise SafemError(
                f"The bounds of {name} must be a pair of numbers or None, not {quoted(pair)}."
            )
        lower = (0.0 if value >= 0 else -math.inf) if pair[0] is None else float(pair[0])
        upper = math.inf if pair[1] is None else float(pair[1])
        upper = min(upper, 1.0) if name in chances else upper
        if not lower < upper:
            raise SafemError(
                f"The bounds of {name} are {lower:g} and {upper:g}. Give the lower first."
            )
        if value == 0 == lower:
            raise SafemError(
                f"{name} is 0, which gives the search no scale. Start it at a guess above 0, with "
                "network.replace(parameters=...) or --set."
            )
        _require_within(name, value, (lower, upper))
        rows.append((lower, upper))
    return np.array(rows)


def checked_capture(
    network: Network, capture: Any, observed: Sequence[str]
) -> dict[str, float | str]:
    """The efficiency of each observed species that has one: a number, or a parameter's name."""
    given = dict(capture) if isinstance(capture, Mapping) else dict.fromkeys(observed, capture)
    checked: dict[str, float | str] = {}
    for name, value in given.items() if capture is not None else ():
        if name not in observed:
            raise SafemError(
                f"capture names {quoted(name)}, which is not observed. "
                f"Name {listed(observed, 'or')}."
            )
        if isinstance(value, str) and value not in network.parameters:
            raise SafemError(
                f"capture names the unknown parameter {quoted(value)}. "
                f"{suggestion(value, network.parameters)}"
            )
        if isinstance(value, str) and isinstance(network._definition["parameters"][value], str):
            raise SafemError(f"The capture efficiency {value} is a formula. Give it a number.")
        number = network.parameters[value] if isinstance(value, str) else value
        if not (is_finite(number) and 0 < number <= 1):
            raise SafemError(
                f"The capture efficiency of {name} must lie above 0 and at most at 1, "
                f"not at {quoted(number)}."
            )
        checked[name] = value if isinstance(value, str) else float(value)
    return checked


def first_places(question: FitQuestion, starts: Any) -> np.ndarray:
    """(n, P) where the searches begin, on their scale."""
    scale, own = Scale.of(question), values_of(question, question.network)
    if isinstance(starts, list | tuple) and starts and all(isinstance(x, Mapping) for x in starts):
        for start in starts:
            _require_fitted(start, question.names, "starts")
        rows = [
            [
                checked_number(start.get(x, value), f"A start of {x}")
                for x, value in zip(question.names, own, strict=True)
            ]
            for start in starts
        ]
        for row in rows:
            for name, value, ends in zip(question.names, row, question.bounds, strict=True):
                _require_within(name, value, ends)
        places = np.array([scale.places(np.array(row)) for row in rows])
        if not np.isfinite(places).all():
            raise SafemError("A start has a rate at 0, which gives the search no scale. Raise it.")
        return places.clip(*scale.bounds.T)
    require_integer("starts", "None" if starts is None else starts, 1, _MOST_STARTS)
    first, others = scale.places(own).clip(*scale.bounds.T), int(starts) - 1
    bounded = np.isfinite(scale.bounds).all(axis=1, keepdims=True)
    ranges = np.where(bounded, scale.bounds, first[:, None] + [-_SCATTER, _SCATTER])
    lower, upper = ranges.clip(scale.bounds[:, :1], scale.bounds[:, 1:]).T
    # A Latin hypercube, so that few starts still span each range.
    random = np.random.default_rng(question.options["seed"])
    strata = random.permuted(np.tile(np.arange(others), (len(first), 1)), axis=1).T
    shares = (strata + random.random(strata.shape)) / max(others, 1)
    return np.vstack([first, lower + shares * (upper - lower)])


def _require_fitted(given: Mapping[str, Any], names: Sequence[str], keyword: str) -> None:
    for name in given:
        if name not in names:
            raise SafemError(
                f"{keyword} names {quoted(name)}, which is not fitted. {suggestion(name, names)}"
            )


def _require_within(name: str, value: float, ends: Any) -> None:
    if not ends[0] <= value <= ends[1]:
        raise SafemError(
            f"{name} starts at {value:g}, outside its bounds of {ends[0]:g} and {ends[1]:g}. Start "
            "it between them."
        )
