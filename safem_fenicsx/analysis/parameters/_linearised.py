"""From a density and its derivatives as functions, to the record that they are read from."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from safem_fenicsx.discretisation import Problem, Stencil, unjudged_density
from safem_fenicsx.fields import CountField, States
from safem_fenicsx.results import Sensitivity, Slope, best_moments, extrapolated

# The relative changes over which differences are taken: of moments, and of what is read later.
_MOMENT_STEP, _READING_STEP = 1e-4, 1e-6


def linearised(
    problem: Problem, density: Any, slopes: Sequence[Any], stencils: Sequence[Stencil], time: float
) -> Sensitivity:
    """Those of the density scaled to an integral of 1. Its error and trust are left blank."""
    if isinstance(density, CountField):
        density, *slopes = (each.with_values(each.values[:, :1]) for each in (density, *slopes))
    mass, found = density.integrals().sum() or 1.0, []
    density = density.with_values(density.values / mass)
    for slope, stencil in zip(slopes, stencils, strict=True):
        field = slope.with_values((slope.values - slope.integrals().sum() * density.values) / mass)
        offsets = stencil.slope(lambda system: system.species_offset)
        pace = max(field.absolute_integrals().sum(), 1e-100)
        mean, covariance = _moment_slopes(density, field, _MOMENT_STEP / pace)
        step = _READING_STEP / max(pace, np.abs(offsets).max())
        found.append(
            Slope(stencil.name, stencil.value, field, None, offsets, mean, covariance, step)
        )
    p = unjudged_density(problem, density, time)
    return Sensitivity(p, p.diagnostics, tuple(found), False)


def _moment_slopes(density: Any, field: Any, step: float) -> list[np.ndarray]:
    if isinstance(density, CountField):
        centred, changes = density.states.counts - density.moments()[0], field.integrals()
        return [changes @ centred, (centred.T * changes) @ centred]
    more, less = (best_moments(extrapolated(density, field, None, s)) for s in (step, -step))
    return [(a - b) / (2 * step) for a, b in zip(more, less, strict=True)]


def at_rest(
    problem: Problem, point: np.ndarray, time: float | None, values: Mapping[str, float]
) -> Sensitivity:
    """Exact counts (d,), which do not change with the parameters that have these values."""
    density = CountField(States.among(point[None]), np.ones((1, 1)))
    zeros = (np.zeros(n) for n in (len(problem.system.species), len(point), (len(point),) * 2))
    none: tuple[Any, ...] = density.with_values(np.zeros((1, 1))), None, *zeros, 1.0
    p = unjudged_density(problem, density, time)
    slopes = tuple(Slope(name, value, *none) for name, value in values.items())
    return Sensitivity(p, p.diagnostics, slopes, False)
