"""What an evolution's wells hold if they switch at the master equation's rates instead.

Kramers' rates between the wells, under both equations, give the factor between the two weights
of each well over time. Their prefactors are rough, so it is applied to the weights that were found.
"""

from collections.abc import Sequence

import numpy as np

from safem_fenicsx._errors import SafemError
from safem_fenicsx.analysis.evolution._mesh_densities import centres
from safem_fenicsx.meanfield import (
    Attractor,
    barriers,
    follow,
    jacobian,
    noise_units,
    phase_portrait,
)
from safem_fenicsx.model import System, held_at
from safem_fenicsx.results import Density, field_of

_ROUGH = 30.0  # the factor by which Kramers' rates may be off
_HELD_AT = (0.25, 0.5, 0.99)  # of the last time, just before which a rate may jump
_DEEPEST = 600  # a larger action would underflow
_STARTS, _STEPS = 16, 600  # followed down to their wells, and for how long
_SETTLED = 1e8  # switches, after which the weights change no more


def switching_errors(
    system: System, starts: np.ndarray, densities: Sequence[Density], spans: Sequence[float]
) -> Sequence[float | None]:
    """The L1 error of the weights in each density, these times after the starts (n, d).

    None if there is one well or none; NaN where the switching cannot be judged. Not collective.
    """
    if not system.depends_on_time:
        return _at_fixed_rates(system, starts, densities, spans)
    # The rates are held as they are at a few times, and the worst counts.
    held = [held_at(system, part * max(spans)) for part in _HELD_AT]
    errors = [_at_fixed_rates(one, None, densities, spans) for one in held]
    known = [each for each in errors if each[0] is not None]
    return np.max(known, axis=0).tolist() if known else errors[0]


def _at_fixed_rates(
    system: System, starts: np.ndarray | None, densities: Sequence[Density], spans: Sequence[float]
) -> Sequence[float | None]:
    """Without starts, each density is taken to have begun in the well that explains it best."""
    nothing = [None] * len(densities)
    try:
        portrait = phase_portrait(system)
    except SafemError:
        return nothing
    wells = list(portrait.living)
    if len(wells) < 2:
        return nothing
    slopes = [jacobian(system, attractor.well) for attractor in wells]
    paces = np.abs(np.linalg.eigvals(slopes).real).min(axis=1) / (2 * np.pi)
    if paces.max() * max(spans) < 1:  # the wells have hardly settled, let alone switched
        return [0.0] * len(densities)
    if densities[0].discrete:  # the barriers are those of a diffusion in every species
        return [np.nan] * len(densities)
    rates = np.zeros((2, len(wells), len(wells)))
    for (origin, end), barrier in barriers(system, portrait, 0.0).items():
        if origin in wells and end in wells:
            if barrier.most == np.inf:
                return [np.nan] * len(densities)
            pace = paces[wells.index(origin)]
            actions = barrier.most + np.array([0.0, barrier.extra])
            rates[:, wells.index(origin), wells.index(end)] = pace * np.exp(
                -actions.clip(0, _DEEPEST)
            )
    firsts = np.eye(len(wells))
    if starts is not None:
        ends = np.array([follow(system, start, _STEPS).points[-1] for start in starts[:_STARTS]])
        firsts = np.bincount(_nearest(wells, ends), minlength=len(wells))[None] / len(ends)

    errors = []
    for p, span in zip(densities, spans, strict=True):
        homes = _nearest(wells, centres(field_of(p)))
        found = np.bincount(homes, field_of(p).cut_off().integrals(), len(wells))
        ours, theirs = (_weights(firsts, one, span) for one in rates)
        best = np.abs(ours - found).sum(axis=1).argmin()
        ours, theirs = ours[best], theirs[best]
        found = np.where(found < p.diagnostics.error_estimate, ours, found)
        found = np.clip(found, ours / _ROUGH, ours * _ROUGH)
        moved = found * theirs / ours
        errors.append((1 - p.absorbed) * np.abs(moved / moved.sum() - found / found.sum()).sum())
    return list(map(float, errors))


def _weights(first: np.ndarray, rates: np.ndarray, span: float) -> np.ndarray:
    import scipy.linalg

    span = min(span, _SETTLED / max(rates.max(), 1e-290))
    generator = rates - np.diag(rates.sum(axis=1))
    return np.maximum(first @ scipy.linalg.expm(generator * span), 1e-280)


def _nearest(wells: Sequence[Attractor], points: np.ndarray) -> np.ndarray:
    places = noise_units(np.array([attractor.well for attractor in wells]))
    return np.linalg.norm(noise_units(points)[:, None] - places, axis=2).argmin(axis=1)
