"""The maximum of a likelihood, by SciPy's trust-region method with bounds.

That method takes least squares. It reads its cost from their sum alone, and its model from their
slopes, so the residuals are made up to give it the likelihood, the gradient and the information.
"""

import contextlib
import math
from collections.abc import Callable

import numpy as np
import scipy.optimize

from safem_fenicsx._errors import SafemError, holding_warnings, warn
from safem_fenicsx._progress import note
from safem_fenicsx.analysis.fitting._likelihood import Likelihood, Point
from safem_fenicsx.results import Diagnostics

_GAIN = 1e-4  # in the log-likelihood, that a further step must promise
_FLAT = 10.0  # the least curvature in that promise, lest a ridge be followed for ever
_FARTHEST = 2.5  # a longer step could lead to far more states than any before
_INSIDE = 1e-3  # how far from a bound the search begins; on it, SciPy's first step is tiny
_AT_A_BOUND = 1e-5
_MOST_EVALUATIONS, _MOST_ROUNDS = 300, 6
_SETTLED = 0.1  # the gain on fresh cells, under which they were placed near enough to the maximum


class _Done(Exception):
    """No step promises enough."""


def climb(
    likelihood: Callable[[np.ndarray], Point],
    first: Point,
    bounds: np.ndarray,
    *,
    gain: float = _GAIN,
    flat: float = _FLAT,
    shown: Callable[[Point], None] = lambda point: None,
) -> tuple[Point, bool]:
    """The best point from a first, and whether it is a maximum. Equal bounds hold a parameter."""
    free, points = bounds[:, 0] < bounds[:, 1], [first]
    if _promise(first, bounds, flat) < gain:
        return first, True
    margin = np.minimum(_INSIDE, np.ptp(bounds, axis=1) / 4)
    origin = np.clip(first.place, bounds[:, 0] + margin, bounds[:, 1] - margin)
    offset, models = abs(first.value) + 1e3, dict[bytes, tuple[np.ndarray, np.ndarray]]()

    def residuals(step: np.ndarray) -> np.ndarray:
        place = origin.copy()
        place[free] += step
        try:
            if np.abs(place - points[-1].place).max() > _FARTHEST:
                raise SafemError("too far")
            with holding_warnings():
                point = first if np.array_equal(place, first.place) else likelihood(place)
        except SafemError:
            if not models:
                raise
            return np.full(free.sum() + 1, np.inf)  # SciPy then steps back
        if point.value > points[-1].value or not models:
            points.append(point)
            shown(point)
            if _promise(point, bounds, flat) < gain:
                raise _Done
        cost = max(2 * (first.value - point.value) + 4 * offset, 0.0)
        curvature = _definite(point.information[np.ix_(free, free)], flat / 100)
        models[step.tobytes()] = _as_squares(cost, point.gradient[free], curvature)
        return models[step.tobytes()][0]

    limits = tuple((bounds - origin[:, None])[free].T)
    with contextlib.suppress(_Done):
        found = scipy.optimize.least_squares(
            residuals,
            np.zeros(free.sum()),
            lambda step: models[step.tobytes()][1],
            limits,
            ftol=None,
            gtol=None,
            xtol=1e-7,
            max_nfev=_MOST_EVALUATIONS,
        )
        # Steps also shrink to nothing where the cells' own rounding hides the last gains.
        return points[-1], found.status > 0 and _promise(points[-1], bounds, flat) < _SETTLED
    return points[-1], True


def maximum(
    likelihood: Likelihood, place: np.ndarray, label: str
) -> tuple[Point, bool, list[Diagnostics]]:
    """Climb, and again on cells that are placed where that ends, until it gains next to nothing.

    Returns:
        The point, whether it is a maximum, and the diagnostics of each group's density near it.
    """

    def shown(point: Point) -> None:
        note(f"{label}log-likelihood {point.value:.3f} at {likelihood.text(point.place)}")

    surveyed, first = likelihood.survey(place), likelihood(place)
    for count in range(_MOST_ROUNDS):
        point, converged = climb(likelihood, first, likelihood.scale.bounds, shown=shown)
        if point.value - first.value < _SETTLED and (count or converged):
            return point, converged, surveyed
        try:
            surveyed, first = likelihood.survey(point.place), likelihood(point.place)
        except SafemError as error:
            warn(f"The best values that were found could not be checked by a full solve: {error}")
            break
    return point, False, surveyed


def held_at_bounds(point: Point, bounds: np.ndarray) -> np.ndarray:
    """(P,) which parameters the likelihood presses against a bound that they are as good as at."""
    gaps = np.abs(np.where(point.gradient > 0, bounds[:, 1], bounds[:, 0]) - point.place)
    pressed = np.abs(point.gradient) > np.minimum(gaps, 1.0) * np.diag(point.information)
    return (gaps < _AT_A_BOUND) | ((gaps < 2 * _INSIDE) & pressed)


def _promise(point: Point, bounds: np.ndarray, flat: float) -> float:
    """About what the best step within the bounds would gain."""
    free = bounds[:, 0] < bounds[:, 1]
    if not free.any():
        return 0.0
    root = np.linalg.cholesky(_definite(point.information[np.ix_(free, free)], flat))
    wanted = np.linalg.solve(root, point.gradient[free])
    limits = (bounds - point.place[:, None])[free]
    best = scipy.optimize.lsq_linear(root.T, wanted, tuple(limits.T), method="bvls")
    return float(wanted @ wanted / 2 - best.cost)


def _as_squares(
    cost: float, gradient: np.ndarray, curvature: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Residuals and their slopes, for twice a cost with minus this gradient."""
    root = np.linalg.cholesky(curvature)
    own = -np.linalg.solve(root, gradient)
    if (excess := 2 * (own @ own) / max(cost, 1e-300)) > 1:  # such a gain is not to be had
        root, own = root * math.sqrt(excess), own / math.sqrt(excess)
    return np.append(own, math.sqrt(max(cost - own @ own, 0.0))), np.vstack([root.T, 0 * own])


def _definite(matrix: np.ndarray, least: float) -> np.ndarray:
    values, axes = np.linalg.eigh(matrix)
    return axes * np.maximum(values, max(least, 1e-13 * values.max())) @ axes.T
