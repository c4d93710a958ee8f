"""A quick look at where the mean-field equations take a system."""

import warnings

import numpy as np

from safem_fenicsx.model.reduction._system import System

_MOST_STEPS = 400


def long_run_counts(system: System) -> np.ndarray:
    """Rough counts (s,) of all species at late times, averaged over any oscillation.

    The walls are ignored, so a species that is consumed at zero comes out negative. Rates that
    depend on time keep their starting values.
    """
    from scipy.integrate import LSODA

    jumps = system.jumps.astype(float)

    def drift(_: float, x: np.ndarray) -> np.ndarray:
        return np.minimum(np.fmax(system.evaluate(system.laws, x), 0.0), 1e150) @ jumps

    times, points = [0.0], [system.initial]
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        scale = 1 + np.abs(system.counts(system.initial)).max()
        speed = np.abs(drift(0, system.initial)).max()
        if speed == 0:
            return system.counts(system.initial)
        horizon = 1e9 * scale / speed
        solver = LSODA(drift, 0, system.initial, horizon, 0.01 / speed, rtol=1e-3, atol=1e-3)
        while solver.status == "running" and len(times) < _MOST_STEPS:
            solver.step()
            if not np.abs(solver.y).max() < 1e6 * scale + 1e12:
                break
            times.append(solver.t)
            points.append(solver.y.copy())
    late = np.diff(np.maximum(times, times[-1] / 2))
    return system.counts(late @ points[1:] / late.sum() if late.any() else system.initial)
