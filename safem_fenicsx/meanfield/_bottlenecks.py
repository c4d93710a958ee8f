"""Where the drift nearly vanishes, as it does just after a well has merged with its saddle.

No steady state marks such a place, and yet runs that start there linger, which is a slow mode.
"""

import numpy as np

from safem_fenicsx.meanfield._action import whitened_drift
from safem_fenicsx.meanfield._flow import follow
from safem_fenicsx.meanfield._least_squares import least_squares
from safem_fenicsx.meanfield._noise_units import from_noise_units, noise_units
from safem_fenicsx.meanfield._portrait import PhasePortrait
from safem_fenicsx.meanfield._seeds import seeds_around
from safem_fenicsx.model import System

_SEEDS = 150
_STEPS = 600  # of the trajectory from a bottleneck, which is ample to reach an attractor
# In ``noise_units``:
_APART = 2.0  # four standard deviations of a Poisson law
_SETTLED = 0.01  # the last step of a search that has found a minimum
_FARTHEST = 1e8  # about the limit on counts; a search that comes within a tenth is running away
_NUDGE = 1e-5
_HUGE = 1e50  # a residual beyond the walls, whose squares still add up


def bottlenecks(system: System, portrait: PhasePortrait, rate: float) -> list[np.ndarray]:
    """The trajectories (k, d) from those that a run may leave more slowly than at this rate.

    Against a drift b, a run stays put for a time t with a chance of about exp(-t b·D⁻¹b / 4).
    """
    known = np.vstack([portrait.steady_states, portrait.wells])
    places, rates = _minima(system, noise_units(seeds_around(system, known, _SEEDS)))
    covered, paths = noise_units(np.vstack([known, *portrait.cycles])), []
    for place in places[np.argsort(rates)[: np.count_nonzero(rates < rate)]]:
        if np.linalg.norm(covered - place, axis=1).min() > _APART:
            paths.append(follow(system, from_noise_units(place), _STEPS).points)
            covered = np.vstack([covered, noise_units(paths[-1])])
    return paths


def _minima(system: System, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Local minima (n, d) of b·D⁻¹b / 4 in ``noise_units``, and its values (n,) there."""

    def residuals(at: np.ndarray) -> np.ndarray:
        points = from_noise_units(at)
        drift = whitened_drift(system, points).clip(-_HUGE, _HUGE) / 2**0.5
        return np.where(system.allows(points)[:, None], drift, _HUGE)

    def slopes(at: np.ndarray, here: np.ndarray) -> np.ndarray:
        nudges = _NUDGE * np.eye(system.dimension)
        return np.stack([residuals(at + nudge) - here for nudge in nudges], axis=2) / _NUDGE

    bounds = noise_units(system.lower + 1), np.minimum(noise_units(system.upper), _FARTHEST)
    places, moved = least_squares(residuals, slopes, np.clip(places, *bounds), bounds)
    places = places[(moved < _SETTLED) & (places < _FARTHEST / 10).all(axis=1)]
    return places, np.square(residuals(places)).sum(axis=1)
