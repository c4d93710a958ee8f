"""The peaks of a distribution of whole counts."""

from collections.abc import Callable

import numpy as np

from safem_fenicsx.fields._counts import CountField, States
from safem_fenicsx.fields._flooding import hill_of_each, standing_out

_PILED = 1e-3  # of the probability: a lattice is grown until far less is piled against its rim
_FAINT = 1e-4  # of the least hill's mass: states that hold less between them are left out
_LONGEST = 2  # molecules of one species in a slanted step: more could leap over a valley
_ACROSS = 1e-6  # molecules off the span of some steps: less is only rounding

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
    """(k, d) the steps that join neighbours: the least along each axis and each jump (m, d).

    Where the reactions or a condition skip counts, the shortest steps across the gaps are added.
    """
    counts, dimension = states.counts, states.counts.shape[1]
    moves = np.vstack([np.eye(dimension), np.rint(jumps)]).astype(np.int64)
    moves = moves[moves.any(axis=1)]
    moves //= np.gcd.reduce(moves, axis=1, keepdims=True)
    moves *= np.sign(moves[np.arange(len(moves)), (moves != 0).argmax(axis=1)])[:, None]
    moves = np.unique(moves[np.abs(moves).max(axis=1) <= _LONGEST], axis=0)
    steps = moves[[(states.after(move) >= 0).any() for move in moves]]
    while not len(steps) or np.linalg.matrix_rank(steps) < dimension:
        gaps = counts - counts[np.abs(counts - counts.mean(axis=0)).sum(axis=1).argmin()]
        gaps = gaps[np.abs(gaps - gaps @ (np.linalg.pinv(steps) @ steps)).max(axis=1) > _ACROSS]
        if not len(gaps):
            break
        steps = np.vstack([steps, gaps[np.linalg.norm(gaps, axis=1).argmin()]])
    return steps


def neighbours(states: States, step: np.ndarray) -> np.ndarray:
    """(2, e) the pairs of states that are a step (d,) apart."""
    targets = states.after(step)
    sources = np.flatnonzero(targets >= 0)
    return np.array([sources, targets[sources]])
