"""A quick look at where the rate equations take a system, to choose its coordinates.

The mean field's compiled integrator comes after that choice, and SciPy's take longer to import
than a small solve lasts. A rough answer will do, so this is a two-stage Rosenbrock method in NumPy.
"""

import numpy as np

from safem_fenicsx.model.reduction._system import System

_MOST_STEPS = 400  # an oscillation never settles
_TOLERANCE = 0.02  # of a step: relative to each count, and to _FEWEST molecules for smaller ones
_FEWEST = 0.01
_HORIZON = 1e9  # in the times that the largest count would need to double at the first speed
_DIVERGED = 1e6  # times the largest starting count, or times itself if that is more
_HIGHEST_RATE = 1e150  # so that a pole gives a finite drift
_DIFFERENCE = 1e-7  # the relative step of the Jacobian
_GAMMA = 1 - 0.5**0.5  # makes the method L-stable


def long_run_counts(system: System) -> np.ndarray:
    """Rough counts (s,) of all species at late times, averaged over any oscillation.

    The walls are ignored, so a species that is consumed at zero comes out negative. Rates that
    depend on time keep their starting values.
    """
    jumps, unit = system.jumps.astype(float), np.eye(system.dimension)

    def drift(points: np.ndarray) -> np.ndarray:
        return np.minimum(np.fmax(system.evaluate(system.laws, points), 0), _HIGHEST_RATE) @ jumps

    x = system.initial
    with np.errstate(all="ignore"):
        scale, speed = 1 + np.abs(system.counts(x)).max(), np.abs(drift(x)).max()
        if speed == 0:
            return system.counts(x)
        times, points, step = [0.0], [x], 0.1 / speed
        for _ in range(_MOST_STEPS):
            nudges = _DIFFERENCE * (np.abs(x) + 1)
            drifts = drift(np.vstack([x, x + np.diag(nudges)]))
            try:
                inverse = np.linalg.inv(unit - _GAMMA * step * (drifts[1:] - drifts[0]).T / nudges)
            except np.linalg.LinAlgError:
                break
            first = inverse @ drifts[0]
            second = inverse @ (drift(x + step * first) - 2 * first)
            new = x + step * (1.5 * first + 0.5 * second)
            # Judged in all species, since an eliminated one may be a small difference.
            misses = system.species_matrix @ (inverse @ (first + second)) * step / 2
            error = np.abs(misses / (np.abs(system.counts(new)) + _FEWEST)).max() / _TOLERANCE
            if error <= 1:
                if np.abs(new).max() > _DIVERGED * max(scale, _DIVERGED):
                    break
                x = new
                times.append(times[-1] + step)
                points.append(x)
                if times[-1] > _HORIZON * scale / speed:
                    break
            step *= min(max(0.8 / np.sqrt(error), 0.2), 10) if error < np.inf else 0.2
    late = np.diff(np.maximum(times, times[-1] / 2))
    return system.counts(late @ points[1:] / late.sum() if late.any() else system.initial)
