"""Profile-likelihood intervals: how far a parameter can go, with the others fitted anew."""

import math
import statistics

import numpy as np

from safem_fenicsx._errors import SafemError, holding_warnings, warn
from safem_fenicsx._progress import note
from safem_fenicsx.analysis.fitting._likelihood import Likelihood, Point, values_of
from safem_fenicsx.analysis.fitting._search import climb, held_at_bounds
from safem_fenicsx.results import Fit

_DECADE = math.log(10)  # the longest step
_PRIOR = 30.0  # the standard error, on the scale of the search, of what the data say nothing of
WEAK = 0.25  # such an error, beyond which a parabola is no guide
# For the fits at each value. Those of a weak parameter must find their way back along a ridge from
# far out on it. Those of a firm one gain nothing by following a ridge out.
_GAIN, _FLAT, FLAT_BESIDE_A_FIRM_ONE = 1e-3, 0.03, 2.0
_GAIN_BESIDE_A_FIRM_ONE = 0.01
_CLOSE = 0.02  # in the root of twice the drop: Newton's step from there lands on the end
_OPEN_FROM, _FARTHEST = 2 * _DECADE, 7 * _DECADE  # an end is open if the drop levels off by then
_LEVEL = 3e-3  # what the drop may then grow by in a step
_MOST_STEPS = 25
_BETTER = 0.2  # in the log-likelihood, than the supposed maximum


def profile_interval(found: Fit, name: str, level: float) -> tuple[float, float]:
    """As ``Fit.interval``."""
    likelihood = Likelihood(found._question)
    place = likelihood.scale.places(values_of(found._question, found.network))
    with holding_warnings():
        likelihood.survey(place)
        best = likelihood(place)
    return interval_of(likelihood, best, found.parameters.index(name), level)


def interval_of(
    likelihood: Likelihood, best: Point, index: int, level: float
) -> tuple[float, float]:
    """That of one parameter, in its own units. An open end is its bound."""
    note(f"the profile of {likelihood.question.names[index]}")
    height, ends = statistics.NormalDist().inv_cdf((1 + level) / 2), []
    for side, bound in zip((-1, 1), likelihood.question.bounds[index], strict=True):
        end = _end(likelihood, best, index, side, height)
        ends.append(
            bound if end is None else likelihood.scale.values(np.full(len(best.place), end))[index]
        )
    return float(ends[0]), float(ends[1])


def covariance_of(curvature: np.ndarray, least: float = 0.0) -> np.ndarray:
    """The inverse of a curvature (P, P), which stays finite along flat directions."""
    values, axes = np.linalg.eigh(curvature)
    return axes / (np.maximum(values, least) + _PRIOR**-2) @ axes.T


def along_profile(point: Point, bounds: np.ndarray, index: int, least: float) -> np.ndarray:
    """(P,) how all follow a change of one, to first order. Those at a bound stay there."""
    free, way = ~held_at_bounds(point, bounds), np.zeros(len(bounds))
    free[index] = True
    way[free] = covariance_of(point.information[np.ix_(free, free)], least)[free[:index].sum()]
    return way / way[index]


def _end(likelihood: Likelihood, best: Point, index: int, side: int, height: float) -> float | None:
    """Where the root of twice the drop reaches a height, by Newton's method; None if nowhere."""
    bounds, origin = likelihood.scale.bounds, best.place[index]
    room = min(abs(bounds[index, (side + 1) // 2] - origin), _FARTHEST)
    inner, outer, last = 0.0, math.inf, best
    width = math.sqrt(covariance_of(best.information)[index, index])
    distance, least = height * width, FLAT_BESIDE_A_FIRM_ONE * (width < WEAK)
    for _ in range(_MOST_STEPS):
        distance = min(distance, inner + _DECADE, room)
        try:
            value = origin + side * distance
            point = _profiled(likelihood, last, index, value, least) if distance > inner else last
        except SafemError as error:
            if distance - inner > min(width, _DECADE) / 8:  # a nearer end may yet show
                distance = (inner + distance) / 2
                continue
            if inner < _DECADE:  # further out, it was level for as long as it could be followed
                _warn_of_failure(likelihood, last, index, error)
            return None
        # What is left of the others' gradients would swamp this one's, were it not taken out.
        slope = -side * along_profile(point, bounds, index, least) @ point.gradient
        drop, rise = best.value - point.value, last.value - point.value
        if drop < -_BETTER:
            _warn_of_better(likelihood, point, -drop)
            return None
        root = math.sqrt(2 * max(drop, 0.0))
        aimed = distance + (height - root) * root / slope if slope > 0 and root else math.inf
        if abs(root - height) < _CLOSE:
            trusted = abs(aimed - distance) < _CLOSE * distance
            return origin + side * min(aimed if trusted else distance, room)
        last = point if root < 2 * height else last  # one far outside is a poor guide
        inner, outer = (distance, outer) if root < height else (inner, distance)
        if math.isinf(outer) and (inner >= room or (inner >= _OPEN_FROM - 1e-9 and rise < _LEVEL)):
            return None
        distance = aimed if inner < aimed < outer else min((inner + outer) / 2, inner + _DECADE)
        if outer - inner < 1e-6:
            break
    return origin + side * outer if math.isfinite(outer) else None


def _profiled(likelihood: Likelihood, last: Point, index: int, value: float, least: float) -> Point:
    """The best point with one parameter held, taking no curvature to be under the ``least``."""
    bounds, change = likelihood.scale.bounds.copy(), value - last.place[index]
    moves = np.clip(along_profile(last, bounds, index, least) * change, -_DECADE, _DECADE)
    bounds[index] = value
    with holding_warnings():
        first = likelihood(np.clip(last.place + moves, *bounds.T))
        gain = _GAIN_BESIDE_A_FIRM_ONE if least else _GAIN
        point, converged = climb(likelihood, first, bounds, gain=gain, flat=least or _FLAT)
    if not converged:
        raise SafemError("The other parameters found no maximum there.")
    return point


def _warn_of_failure(likelihood: Likelihood, last: Point, index: int, error: SafemError) -> None:
    warn(
        f"The profile of {likelihood.question.names[index]} could not be followed beyond "
        f"{likelihood.text(last.place)}, so that end of its interval is left open. {error}"
    )


def _warn_of_better(likelihood: Likelihood, point: Point, gain: float) -> None:
    warn(
        f"The profile met values that are more likely than the fit's, by {gain:.2g}: "
        f"{likelihood.text(point.place)}. So that end of the interval is left open. Fit again "
        "from there, or with more starts."
    )
