"""The zeros of the mean field, by Newton's method from every scale of copy number."""

import numpy as np

from safem_fenicsx.meanfield._flow import jacobian, zeros
from safem_fenicsx.meanfield._seeds import seeds_around, wide_seeds
from safem_fenicsx.model import System

# In each round. No number of seeds would cover many axes; there, trajectories find the attractors.
_SEEDS_PER_AXIS, _MOST_SEEDS = 200, 600
_ROUNDS = 6  # a dense row of states is found a few at a time, from its known ones
# More states than either of these mean a continuum of them. Five toggle switches have 243.
_MOST_STATES, _MOST_STATES_PER_AXIS = 200, 30
_SAME = 1e-6  # relative distance; Newton's method ends a hundred times closer than this


def find_zeros(system: System, *, drift_only: bool | None = None) -> np.ndarray:
    """Zeros (n, d) from all scales, then from among those found until there are no more."""
    count, initial = min(_SEEDS_PER_AXIS * system.dimension, _MOST_SEEDS), system.initial[None]
    seeds = np.vstack([initial, wide_seeds(system, initial, count)])
    states = with_zeros_from(system, np.empty((0, system.dimension)), seeds, drift_only=drift_only)
    for _ in range(1, _ROUNDS):
        known = len(states)
        seeds = seeds_around(system, states if known else initial, count)
        states = with_zeros_from(system, states, seeds, drift_only=drift_only)
        if len(states) == known:
            break
    return states


def with_zeros_from(
    system: System, states: np.ndarray, seeds: np.ndarray, *, drift_only: bool | None = None
) -> np.ndarray:
    """The states (n, d), followed by any others that the seeds (k, d) lead to."""
    found = np.maximum(zeros(system, seeds, drift_only=drift_only), 0.0)
    most = max(_MOST_STATES, _MOST_STATES_PER_AXIS * system.dimension)
    return distinct_points(np.vstack([states, found]), _SAME, most)


def distinct_points(points: np.ndarray, tolerance: float, most: int) -> np.ndarray:
    """The first of each cluster of points (n, d) that agree to a relative tolerance."""
    kept: list[np.ndarray] = []
    left = points
    while len(left) and len(kept) < most:
        kept.append(first := left[0])
        left = left[(np.abs(left - first) > tolerance * (np.abs(first) + 1)).any(axis=1)]
    return np.reshape(kept, (-1, points.shape[1]))


def are_stable(system: System, states: np.ndarray, *, drift_only: bool | None = None) -> np.ndarray:
    """(n,) which of the zeros (n, d) attract."""
    slopes = (jacobian(system, state, drift_only=drift_only) for state in states)
    return np.array([np.linalg.eigvals(J).real.max() < 0 for J in slopes], dtype=bool)
