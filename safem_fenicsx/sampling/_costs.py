"""What each sampler would cost, counted in Gillespie events so that no clock is involved."""

import math

import numpy as np

from safem_fenicsx.kernels import Kinetics, propensities, slack
from safem_fenicsx.meanfield import jacobian
from safem_fenicsx.model import System

STEP_COST = {"gillespie": 1.0, "tau": 40.0, "langevin": 60.0}

# Distances from the nearest wall, in jumps.
_FEW = 30  # below this the Langevin equation is a poor model, so an exact sampler may cost more
_MANY = 1e4  # above this, leaping gains nothing on it


def choose_sampler(
    system: System, kinetics: Kinetics, points: np.ndarray, duration: float, budget: float
) -> str:
    """The most exact sampler that covers ``duration`` for about ``budget`` events.

    Args:
        system: What is to be simulated.
        kinetics: The same, compiled.
        points: (n, d) states at which the runs spend about equal time.
        duration: The time to cover, summed over the runs.
        budget: In Gillespie events.
    """
    rates = np.nan_to_num(propensities(kinetics, points), posinf=0.0)
    steps = np.abs(system.jumps @ kinetics.walls[:, : system.dimension].T)  # (m, w)
    gaps = slack(kinetics, points)
    totals = rates.sum(axis=1)
    # The same limits on a leap as in the kernel, and a single event where a leap would not pay.
    fastest = [np.abs(np.linalg.eigvals(jacobian(system, x, drift_only=True))) for x in points]
    near_walls = (rates @ steps**2 / np.maximum(0.1 * gaps, 0.5) ** 2).max(axis=1)
    leaps = np.minimum(np.maximum(5 * np.max(fastest, axis=1), near_walls), totals)
    costs = {
        "gillespie": duration * totals.mean(),
        "tau": duration * leaps.mean() * STEP_COST["tau"],
    }
    room = float((gaps / np.maximum(steps.max(axis=0), 1)).min()) if gaps.size else math.inf
    for allowance in (3, 15) if room < _FEW else (3,):
        if costs["gillespie"] <= allowance * budget:
            return "gillespie"
        if costs["tau"] <= allowance * budget and room < _MANY:
            return "tau"
    return "langevin"
