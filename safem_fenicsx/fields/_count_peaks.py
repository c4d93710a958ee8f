"""The peaks of a distribution of whole counts."""

from collections.abc import Callable

import numpy as np

from safem_fenicsx.fields._counts import CountField, States
from safem_fenicsx.fields._flooding import hill_of_each, standing_out

_PILED = 1e-3  # of the probability: a lattice is grown until far less is piled against its rim
_FAINT = 1e-4  # of the least hill's mass: states that hold less between them are left out

Allows = Callable[[np.ndarray], np.ndarray]
"""Which of the points (n, d) lie within the model's own walls."""


def count_peaks(
    field: CountField, prominence: float, min_mass: float, allows: Allows, jumps: np.ndarray
) -> list[tuple[np.ndarray, float]]:
    """The position (d,) and mass of each peak, heaviest first, as ``standing_out`` finds them."""
    kept = field.integrals() > _FAINT * min(min_mass, _PILED) / len(field.states)
    states, heights = States(field.states.counts[kept]), field.integrals()[kept]
    steps, nodes = steps_between(field.states, jumps), np.arange(len(states))
    uphill = nodes.copy()
    for step in steps:
        first, second = neighbours(states, step)
        for low, high in ((first, second), (second, first)):
            steeper = heights[high] > heights[uphill[low]]
            uphill[low[steeper]] = high[steeper]
    hill, borders = hill_of_each(len(nodes), nodes, uphill), [np.empty((2, 0), dtype=np.int64)]
    for step in steps:  # again, since all the edges of a large lattice would fill the memory
        pairs = neighbours(states, step)
        borders.append(pairs[:, hill[pairs[0]] != hill[pairs[1]]])
    first, second = np.hstack(borders)

    def summit_at(node: int, mass: float) -> tuple[np.ndarray, bool]:
        around = states.counts[node] + np.vstack([steps, -steps])
        on_rim = ((field.states.find(around) < 0) & allows(around.astype(float))).any()
        return states.counts[node].astype(float), bool(on_rim and mass < _PILED)

    edges = first, second, np.minimum(heights[first], heights[second])
    return standing_out(hill, heights, heights, edges, summit_at, prominence, min_mass)


def steps_between(states: States, jumps: np.ndarray) -> np.ndarray:
    """(k, d) the shortest step that joins any states, along each axis and each jump (m, d).

    So counts that the reactions skip make no valley, and a long jump leaps over none.
    """
    dimension = states.counts.shape[1]
    jumps = np.vstack([np.eye(dimension), np.rint(jumps)]).astype(np.int64)
    jumps = jumps[jumps.any(axis=1)]
    directions = jumps // np.gcd.reduce(jumps, axis=1, keepdims=True)
    directions *= np.sign(directions[np.arange(len(jumps)), (jumps != 0).argmax(axis=1)])[:, None]
    # A multiple is whole in every count's own spacing.
    spacing = np.maximum(np.gcd.reduce(states.counts - states.counts[0], axis=0), 1)
    steps = []
    for direction in np.unique(directions, axis=0):
        least = np.lcm.reduce(spacing // np.gcd(spacing, direction))
        trials = (least * times * direction for times in range(1, np.abs(jumps).max() + 2))
        steps += [next((s for s in trials if (states.after(s) >= 0).any()), 0 * direction)]
    return np.array([step for step in steps if step.any()], dtype=np.int64).reshape(-1, dimension)


def neighbours(states: States, step: np.ndarray) -> np.ndarray:
    """(2, e) the pairs of states that are a step (d,) apart."""
    targets = states.after(step)
    sources = np.flatnonzero(targets >= 0)
    return np.array([sources, targets[sources]])
