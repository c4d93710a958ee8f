"""Standard errors, and what the data leave undetermined."""

import contextlib
import math
from dataclasses import dataclass

import numpy as np

from safem_fenicsx._errors import SafemError, holding_warnings
from safem_fenicsx.analysis.fitting._likelihood import Likelihood, Point
from safem_fenicsx.analysis.fitting._profile import (
    FLAT_BESIDE_A_FIRM_ONE,
    WEAK,
    along_profile,
    covariance_of,
    interval_of,
)
from safem_fenicsx.analysis.fitting._search import held_at_bounds
from safem_fenicsx.results import LEVEL, joint_of

_FLAT = 1.5  # a standard error, on the scale of the search, that leaves a parameter undetermined
_STEP, _LONGEST_STEP = 0.05, 0.01  # of a standard error, and on that scale: for the curvature
_TIED = 0.95  # a correlation
_TRIAL = 1.5  # standard errors, at which the parabola is checked
_FINER = 8.0  # the factor on the tolerance of a mesh that checks the estimates
_SIMPLE = 0.06  # from a multiple of a half, within which an exponent is taken to be that


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """As the attributes of ``Fit``. ``intervals`` are those that it took to tell."""

    std: dict[str, float]
    covariance: np.ndarray
    undetermined: tuple[str, ...]
    at_bounds: tuple[str, ...]
    combinations: dict[str, tuple[float, float]]
    intervals: dict[tuple[str, float], tuple[float, float]]


def uncertainty_at(likelihood: Likelihood, best: Point) -> Uncertainty:
    """From the curvature at the maximum, and from profiles where that is slight."""
    names, scale = np.array(likelihood.question.names), likelihood.scale
    held, covariance = held_at_bounds(best, scale.bounds), np.zeros((len(names),) * 2)
    free = np.ix_(~held, ~held)
    if not held.all():
        covariance[free] = covariance_of(_curvature(likelihood, best, ~held))
    widths, intervals = np.sqrt(np.diag(covariance)), {}
    loose = widths > _FLAT
    for index in map(int, np.flatnonzero(~loose & ~held)):
        if widths[index] > WEAK or _falls_too_slowly(likelihood, best, index, widths[index]):
            ends = intervals[str(names[index]), LEVEL] = interval_of(likelihood, best, index, LEVEL)
            is_open = np.equal(ends, likelihood.question.bounds[index]).any()
            places = np.array([scale.places(np.full(len(names), end))[index] for end in ends])
            if widths[index] > WEAK or not np.isfinite(places).all():
                loose[index] = is_open
            else:  # as at a kink, where the curvature is no guide
                stretch = max(np.abs(places - best.place[index]).max() / 2 / widths[index], 1.0)
                covariance[index] *= stretch
                covariance[:, index] *= stretch
                widths[index] *= stretch
    # One that follows an undetermined one is held in only by the other's bound.
    tied = np.abs(covariance[loose]) > _TIED * np.outer(widths[loose], widths)
    loose |= (widths > WEAK) & tied.any(axis=0)
    slopes = np.where(held | loose, np.nan, scale.slopes(best.place))
    std = np.where(loose, np.inf, widths * slopes)
    together = loose & scale.logarithmic
    products = _combinations(
        names[together], best.place[together], covariance[np.ix_(together, together)]
    )
    return Uncertainty(
        dict(zip(names.tolist(), std.tolist(), strict=True)),
        covariance * np.outer(slopes, slopes),
        tuple(names[loose].tolist()),
        tuple(names[held].tolist()),
        products if products and _is_straight(likelihood, best, covariance) else {},
        intervals,
    )


def numerical_shift(likelihood: Likelihood, best: Point) -> float:
    """The standard errors by which a finer mesh would move the estimates.

    An error in L1 understates that, where a cell lies at a thin edge of the density.
    """
    if all(joint_of(found.density).living.discrete.all() for found in best.densities):
        return 0.0
    finer = Likelihood(likelihood.question, _FINER)
    try:
        with holding_warnings():
            finer.survey(best.place)
            change = finer(best.place).gradient - best.gradient
    except SafemError:
        return 0.0
    values, axes = np.linalg.eigh(best.information)
    return math.sqrt(np.sum((change @ axes) ** 2 / np.maximum(values, WEAK**-2)))


def _falls_too_slowly(likelihood: Likelihood, best: Point, index: int, width: float) -> bool:
    """Whether the likelihood stays far above the parabola of a standard error, on either side."""
    way = along_profile(best, likelihood.scale.bounds, index, FLAT_BESIDE_A_FIRM_ONE)
    return _least_drop(likelihood, best, _TRIAL * width * way) < _TRIAL**2 / 4


def _is_straight(likelihood: Likelihood, best: Point, covariance: np.ndarray) -> bool:
    """Whether the flattest ridge keeps products of powers. That of a sum soon bends away."""
    variances, axes = np.linalg.eigh(covariance)
    return _least_drop(likelihood, best, axes[:, -1]) < 1 + 1 / variances[-1]


def _least_drop(likelihood: Likelihood, best: Point, step: np.ndarray) -> float:
    """That of the log-likelihood, a step either way within the bounds."""
    drops = [math.inf]
    for place in _either_way(likelihood, best, step):
        with contextlib.suppress(SafemError), holding_warnings():
            drops.append(best.value - likelihood(place).value)
    return min(drops)


def _either_way(likelihood: Likelihood, best: Point, step: np.ndarray) -> list[np.ndarray]:
    (lower, upper), places = likelihood.scale.bounds.T, (best.place + step, best.place - step)
    return [place for place in places if ((place >= lower) & (place <= upper)).all()]


def _curvature(likelihood: Likelihood, best: Point, free: np.ndarray) -> np.ndarray:
    """Minus that of the free parameters, from differences of the gradient.

    Along a flat direction those are mostly noise, so the information stands for it there.
    """
    values, axes = np.linalg.eigh(best.information[np.ix_(free, free)])
    # The scores of so few distinct cells cannot scatter in every direction.
    few = sum(len(group.cells) for group in likelihood.question.groups) <= len(values)
    curvature, firm = np.diag(values), (values > _FLAT**-2) | few
    for k in np.flatnonzero(firm):
        step = np.zeros(len(free))
        length = min(_STEP / math.sqrt(max(values[k], 1.0)), _LONGEST_STEP)
        step[free] = length * axes[:, k]
        try:
            with holding_warnings():
                ends = [*map(likelihood, _either_way(likelihood, best, step)), best][:2]
        except SafemError:
            continue
        if len(ends) == 2:
            span = (ends[0].place - ends[1].place) @ step / length
            curvature[firm, k] = (
                axes[:, firm].T @ (ends[1].gradient - ends[0].gradient)[free] / span
            )
    return axes @ (curvature + curvature.T) / 2 @ axes.T


def _combinations(
    names: np.ndarray, logs: np.ndarray, covariance: np.ndarray
) -> dict[str, tuple[float, float]]:
    """The products of powers of undetermined parameters that are determined all the same."""
    variances, axes = np.linalg.eigh(covariance) if len(names) else (logs, covariance)
    rows, found = axes[:, variances < WEAK**2].T, {}
    for k in range(len(rows)):  # elimination leaves as few names in each as can be
        leads = np.flatnonzero(np.abs(rows[k]) > np.abs(rows[k]).max() / 2)
        rows[k] /= rows[k, leads[-1]]
        others = np.arange(len(rows)) != k
        rows[others] -= np.outer(rows[others, leads[-1]], rows[k])
    for row in rows:
        halves = np.round(2 * row) / 2
        powers = np.where(np.abs(row - halves) < _SIMPLE, halves, np.round(row, 2))
        if np.count_nonzero(powers) > 1:
            value = math.exp(powers @ logs)
            found[_product(names, powers)] = value, value * math.sqrt(row @ covariance @ row)
    return found


def _product(names: np.ndarray, powers: np.ndarray) -> str:
    def factors(sign: int) -> list[str]:
        own = ((name, sign * power) for name, power in zip(names, powers, strict=True))
        return [f"{name}" + f"^{power:g}" * bool(power != 1) for name, power in own if power > 0]

    return " / ".join([" * ".join(factors(1)) or "1", *factors(-1)])
