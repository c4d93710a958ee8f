"""A distribution given a condition, and what becomes of its errors."""

import dataclasses
import math

import numpy as np

from safem_fenicsx._errors import AccuracyWarning, ApproximationWarning, SafemError, warn
from safem_fenicsx.fields import moments, restricted
from safem_fenicsx.model import Condition, quoted
from safem_fenicsx.results._absorbed import Absorbed
from safem_fenicsx.results._diagnostics import Diagnostics, tol_of
from safem_fenicsx.results._joint import Joint
from safem_fenicsx.results._kinds import distribution_of

_DISJOINT = 2.0  # the L1 distance between densities that have nothing in common
_LEAST = 1e-290  # a smaller probability has lost its digits, and its reciprocal may overflow

Portion = tuple[float, np.ndarray, np.ndarray]
"""Some probability, with its mean (d,) and covariance (d, d)."""


def conditioned(joint: Joint, region: Condition, text: str) -> tuple[Joint, float, float]:
    """The distribution within a region, the region's probability, and how much was misplaced."""
    field, missed = restricted(joint.living.field.cut_off(), region)
    alive = 0.0 if field is None else joint.alive * float(field.integrals().sum())
    place, lost = (None, 0.0) if joint.place is None else joint.place.within(region)
    gone = 0.0 if place is None else place.mass
    share, missed = min(alive + gone, 1.0), joint.alive * missed + lost
    if not share > _LEAST:
        hint = " To count what has been absorbed, pass absorbed=True." * (
            joint.place is None and joint.absorbed > 0
        )
        raise SafemError(
            f"The condition {quoted(text)} has probability zero in this density, or too little "
            f"for it to hold, so nothing can be conditioned on it. Widen the condition.{hint}"
        )
    living = joint.living if field is None else distribution_of(field.normalised())
    if place is None or not gone:
        return Joint.of(living, joint.frame), share, missed
    place, absorbed = place.scaled(1 / (alive + gone)), gone / (alive + gone)
    pooled = _pooled([(1 - absorbed, *living.moments()), *_portions(place)])
    return (
        Joint.of(living, joint.frame, moments=pooled, absorbed=absorbed, place=place),
        share,
        missed,
    )


def magnified(diagnostics: Diagnostics, share: float, missed: float, text: str) -> Diagnostics:
    """Those of the conditional density, with a warning if it is doubtful.

    All the error of a density may lie within the condition, and is then divided by its probability.
    """
    error, tol, trust = diagnostics.error_estimate, tol_of(diagnostics), diagnostics.trust
    known = error if math.isfinite(error) else 0.0
    bound = min((known + 2 * missed) / share, _DISJOINT)
    warnings = [
        message for message in diagnostics.warnings if not trust or message != trust.warning
    ]
    if bound > tol:
        cause = f"the condition has a probability of only {share:.2g}"
        remedy = f"Solve again with tol={tol * share / 2:.1g}, or widen the condition."
        if 2 * missed > known:
            cause, remedy = "its boundary is too intricate to follow", "Pick from sample() instead."
        elif known > tol:
            cause = f"that of the whole density is {known:.2g}"
        warnings.append(
            f"Given {quoted(text)}, the error may be up to {bound:.2g}, above tol={tol:g}, because "
            f"{cause}. {remedy}"
        )
        warn(warnings[-1], AccuracyWarning)
    if trust is not None:
        trust = dataclasses.replace(trust, share=max(trust.share * share, _LEAST))
        if trust.warning:
            warnings.append(trust.warning)
            warn(trust.warning, ApproximationWarning)
    return dataclasses.replace(
        diagnostics,
        error_estimate=bound if math.isfinite(error) else error,
        negative_mass=min(diagnostics.negative_mass / share, 1.0),
        wall_mass=min(diagnostics.wall_mass / share, 1.0),
        trust=trust,
        warnings=tuple(warnings),
    )


def _portions(place: Absorbed) -> list[Portion]:
    portions = []
    for sheet in place.sheets:
        mean, covariance = moments(sheet.field)
        portions.append((sheet.mass, sheet.states(mean), sheet.axes @ covariance @ sheet.axes.T))
    if (mass := float(place.masses.sum())) > 0:
        portions.append((mass, *_spread(place.masses / mass, place.states)))
    return portions


def _pooled(portions: list[Portion]) -> tuple[np.ndarray, np.ndarray]:
    masses, means, covariances = map(np.array, zip(*portions, strict=True))
    mean, between = _spread(masses, means)
    return mean, between + np.tensordot(masses, covariances, 1)


def _spread(weights: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of points (n, d), exactly so in a count that they share."""
    origin = points[weights.argmax()]
    mean = origin + weights @ (points - origin)
    return mean, ((points - mean).T * weights) @ (points - mean)
