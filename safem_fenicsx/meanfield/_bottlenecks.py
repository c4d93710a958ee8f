"""Where the drift nearly vanishes, as it does just after a well has merged with its saddle.

No steady state marks such a place, and yet runs that start there linger, which is a slow mode.
"""

import numpy as np

from safem_fenicsx.meanfield._flow import follow
from safem_fenicsx.meanfield._noise_units import from_noise_units, noise_units
from safem_fenicsx.meanfield._portrait import PhasePortrait
from safem_fenicsx.meanfield._seeds import seeds_around
from safem_fenicsx.model import System

_SEEDS, _STEPS = 150, 60
_APART = 2.0  # in ``noise_units``, which is four standard deviations of a Poisson law


def bottlenecks(system: System, portrait: PhasePortrait, rate: float) -> list[np.ndarray]:
    """The trajectories (k, d) from those that a run may leave more slowly than at this rate.

    Against a drift b, a run stays put for a time t with a chance of about exp(-t b·D⁻¹b / 4).
    """
    known = np.vstack([portrait.steady_states, portrait.wells])
    seeds = seeds_around(system, known, _SEEDS)
    places, rates = _minima(system, noise_units(seeds))
    covered, paths = noise_units(np.vstack([known, *portrait.cycles])), []
    for place in places[np.argsort(rates)[: np.count_nonzero(rates < rate)]]:
        if np.linalg.norm(covered - place, axis=1).min() > _APART:
            paths.append(follow(system, from_noise_units(place), 600).points)
            covered = np.vstack([covered, noise_units(paths[-1])])
    return paths


def _minima(system: System, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Local minima (n, d) of b·D⁻¹b / 4 in ``noise_units``, and its values (n,) there.

    This is the method of Levenberg and Marquardt, from all the places at once.
    """
    unit, damping = np.eye(system.dimension), np.ones(len(places))
    lower, upper = noise_units(system.lower + 1), noise_units(system.upper)

    def residuals(at: np.ndarray) -> np.ndarray:
        points = from_noise_units(at)
        noise = np.nan_to_num(4 * system.diffusion(points), posinf=0.0)
        noise += (1e-12 * np.trace(noise, axis1=1, axis2=2) + 1e-100)[:, None, None] * unit
        drift = np.nan_to_num(system.drift(points), posinf=0.0, neginf=0.0)
        whitened = np.linalg.solve(np.linalg.cholesky(noise), drift[..., None])[..., 0]
        return np.where(system.allows(points)[:, None], whitened.clip(-1e50, 1e50), 1e50)

    here, moved = residuals(places), np.zeros(len(places))
    for _ in range(_STEPS):
        slopes = np.stack([residuals(places + 1e-5 * e) - here for e in unit], axis=2) / 1e-5
        square = slopes.transpose(0, 2, 1) @ slopes
        square += (damping[:, None, None] * square + 1e-100) * unit
        step = -np.linalg.solve(square, slopes.transpose(0, 2, 1) @ here[..., None])[..., 0]
        trial = np.clip(places + step.clip(-places / 2, places), lower, np.minimum(upper, 1e8))
        there = residuals(trial)
        better = np.square(there).sum(axis=1) < np.square(here).sum(axis=1)
        moved = np.linalg.norm(trial - places, axis=1) * better
        places, here = (
            np.where(better[:, None], *pair) for pair in ((trial, places), (there, here))
        )
        damping = np.clip(damping * np.where(better, 0.3, 4.0), 1e-9, 1e9)
    settled = (moved < 0.01) & (places < 1e7).all(axis=1)
    return places[settled], np.square(here[settled]).sum(axis=1)
