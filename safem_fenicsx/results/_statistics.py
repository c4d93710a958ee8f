"""Quantiles and entropy, each with what the density's own error can do to it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from safem_fenicsx._errors import SafemError
from safem_fenicsx._settings import is_finite, require_flag, require_plain
from safem_fenicsx.fields import as_masses, grouped, nearest_counts
from safem_fenicsx.results._diagnostics import Diagnostics
from safem_fenicsx.results._joint import Joint

# The points at which a joint density is read; and a marginal of a mesh, where each is an integral.
_MOST_POINTS, _MOST_INTEGRALS = 200_000, 10_000
_QUADRATURE = 1e-4  # about the relative error of an expectation over continuous counts
_ROUNDING = 1e-12  # of a probability


def whole_error(diagnostics: Diagnostics) -> float:
    """About the L1 distance of a density from the master equation's, numerical error included."""
    return diagnostics.error_estimate + (diagnostics.trust.error if diagnostics.trust else 0.0)


def factor_of(model_error: float | None) -> float:
    """That by which the master equation's times may differ; 1 if it is not known."""
    return float(np.exp(min(np.nan_to_num(model_error or 0.0), 50.0)))


def stated(value: Any, error: Any, wanted: bool) -> Any:
    """What a reader returns: the value, or with ``error=True`` the pair."""
    require_flag("error", wanted)
    return (value, error()) if wanted else value


def numbers(given: Any, name: str, lower: float = -np.inf, upper: float = np.inf) -> np.ndarray:
    """A number or an array of them, within some limits."""
    require_plain(name, given)
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError, OverflowError):
        values = np.array(np.nan)
    if not ((values >= lower) & (values <= upper)).all():
        limits = f" from {lower:g} to {upper:g}" * bool(np.isfinite([lower, upper]).any())
        raise SafemError(
            f"{name} must be a number{limits}, or an array of those; not {given!r:.60}."
        )
    return values


def outcomes(joint: Joint, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray, float]:
    """Counts (n, k) of independent species and weights (n,) that integrate against their law.

    The last value is the error that this leaves in a mean, in standard deviations.
    """
    (matrix, offset), living, noise = joint.frame.map_to(names), joint.living, _QUADRATURE
    counted = len(joint.discrete(names)) == len(names)
    if len(names) == 1 and not counted:
        points = living.grid(matrix[0], offset[0])[:, None]
        weights = living.pdf(matrix, offset, points) * np.gradient(points[:, 0])
        weights[[0, -1]] /= 2
    else:
        points, (weights,) = as_masses([living.field.cut_off()])
        points = points @ matrix.T + offset
    points, weights = points[weights > 0], weights[weights > 0]
    weights = joint.alive * weights / weights.sum()
    most = _MOST_POINTS if len(names) == matrix.shape[1] else _MOST_INTEGRALS
    if counted:
        states, group = grouped(nearest_counts(points))
        points, weights, noise = states.counts.astype(float), np.bincount(group, weights), 0.0
    elif len(points) > most:
        levels = (np.arange(most) + 0.5) / most * weights.sum()
        points = points[np.searchsorted(np.cumsum(weights), levels)]
        weights, noise = np.full(most, joint.alive / most), most**-0.5
    if joint.place is not None:
        states, masses = joint.place.weighted()
        points = np.vstack([points, states @ matrix.T + offset])
        weights = np.append(weights, masses)
    return points[weights > 0], weights[weights > 0], noise


def quantiles_of(joint: Joint, name: str, shares: np.ndarray) -> np.ndarray:
    """The least counts that have these shares of the probability at or below them."""
    if not joint.frame.independent([name]) or not joint.moments_of([name])[1].any():
        return np.full(shares.shape, joint.moments_of([name])[0][0])
    points, weights, _ = _some(joint, [name])
    order = np.argsort(points[:, 0], kind="stable")
    counts, weights = points[order, 0], weights[order] / weights.sum()
    below = np.cumsum(weights)
    if joint.discrete([name]):
        return counts[np.minimum(np.searchsorted(below, shares - _ROUNDING), len(counts) - 1)]
    return np.interp(shares, below - weights / 2, counts)


def quantile_errors(joint: Joint, name: str, shares: np.ndarray, error: float) -> np.ndarray:
    """How far they move if the probability below them is off by half of an L1 error."""
    slack = min(error / 2 / max(_held(joint), _ROUNDING), 1.0) + _QUADRATURE * (
        not joint.discrete([name])
    )
    lower, own, upper = quantiles_of(
        joint, name, np.clip([shares - slack, shares, shares + slack], 0, 1)
    )
    # A continuous count may lie half a jump from the whole one.
    grain = 0.0
    if joint.frame.independent([name]) and not joint.discrete([name]):
        grain = joint.frame.state_volume([name]) / 2
    return np.maximum(upper - own, own - lower) + grain


def entropy_of(joint: Joint, species: Sequence[str], error: float) -> tuple[float, float]:
    """That of the species' whole counts in nats, and what an L1 error can change it by."""
    names = joint.frame.independent(species)
    if not (names and joint.moments_of(names)[1].any()):
        return 0.0, 0.0
    points, weights, noise = _some(joint, names)
    chances = joint.pmf(names, points) / weights.sum()
    weights, surprises = weights[chances > 0], -np.log(chances[chances > 0])
    mean = np.average(surprises, weights=weights)
    spread = math.sqrt(np.average((surprises - mean) ** 2, weights=weights))
    # The misplaced probability may lie in the tails, where each state is a large surprise.
    error = min(error / _held(joint), 2.0) + _ROUNDING
    return float(mean), error * (spread + math.log(2 / error + 1) / 2) + noise * spread


def in_base(nats: Sequence[float], base: float) -> list[float]:
    """Entropies in the logarithms of another base."""
    if not (is_finite(base) and base > 1):
        raise SafemError(f"base must be a number above 1, such as 2 for bits, not {base!r:.40}.")
    return [float(value / math.log(base)) for value in nats]


def _some(joint: Joint, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray, float]:
    if not _held(joint):
        raise SafemError(
            "All of the probability has been absorbed. Pass absorbed=True to count it."
        )
    return outcomes(joint, names)


def _held(joint: Joint) -> float:
    return joint.alive if joint.place is None else 1.0
