"""The states that follow a distribution through time: dropped behind it, and added ahead."""

from dataclasses import dataclass

import numpy as np

from safem_fenicsx._progress import stage
from safem_fenicsx.discretisation import Problem
from safem_fenicsx.fields import CountField, States, keys_of
from safem_fenicsx.lattice._cost import most_states
from safem_fenicsx.lattice._crossing import Crossing, Stretch, crossing
from safem_fenicsx.lattice._domain import CHEAP
from safem_fenicsx.lattice._graph import graph_of
from safem_fenicsx.lattice._spread import Tiling, spread_in_classes
from safem_fenicsx.model import System, held_at

_ROOM = 4  # times the memory of a stationary solve, for the sinks and the steps' vectors
_GROWTH = 2  # the factor on the number of states at which a spread stops
_TILES_ACROSS = 16  # a lattice, which is some ten standard deviations wide
_LEAST_COST = 1.0  # of a tile: what a Gaussian falls by, 2.5 deviations out
_RIPPLES = 4  # times the deepest negative value: what an implicit step leaves behind
_WORTH_DROPPING = 0.25  # of the states; fewer might only have to be added again


def most_over_time(problem: Problem) -> float:
    """The most states that a window can have."""
    return most_states(problem) / _ROOM


@dataclass(frozen=True, eq=False)
class LatticeWindow:
    """A distribution on the states that are to hold it for a while.

    Attributes:
        problem: What is solved.
        field: The probabilities. They are never negative, and lack what was lost.
    """

    problem: Problem
    field: CountField

    def across(self, stretch: Stretch, tol: float) -> Crossing:
        """What becomes of it, by steps that err by ``tol`` in L1. Collective."""
        with stage("assembly"):
            graph = graph_of(self._held(stretch), self.field.states, idle_too=not stretch.steady)
        return crossing(self.problem, graph, self.field.integrals(), stretch, tol)

    def holding(self, probabilities: np.ndarray) -> "LatticeWindow":
        """The same states with other probabilities (n,)."""
        field = self.field.with_values(np.maximum(probabilities, 0.0)[:, None])
        return LatticeWindow(self.problem, field)

    def trimmed(self, later: np.ndarray, visits: np.ndarray, loss: float) -> "LatticeWindow":
        """Without the states through which, together, about ``loss`` would pass.

        Args:
            later: (j, n) the probabilities from now on.
            visits: (n,) how often a run that stayed in each state would leave it in that time.
            loss: A probability.
        """
        ripples = -_RIPPLES * later.min(axis=1, keepdims=True)
        weights = np.where(later > ripples, later, 0.0).max(axis=0) * (1 + visits)
        weights = np.maximum(weights, self.field.integrals())
        order = np.argsort(weights)
        count = int(np.searchsorted(np.cumsum(weights[order]), loss))
        if not _WORTH_DROPPING * len(order) < count < len(order):
            return self
        kept = np.sort(order[count:])
        states = States(self.field.states.counts[kept])
        return LatticeWindow(self.problem, CountField(states, self.field.values[kept]))

    def grown(self, crossed: Crossing, stretch: Stretch, loss: float) -> "LatticeWindow":
        """With more states beyond the sinks, such that they would have gathered about ``loss``."""
        system, states = self._held(stretch), self.field.states
        masses, level = crossed.sunk[-1], loss / len(crossed.sinks)
        seeds, credits = crossed.sinks[masses > level], np.log(masses[masses > level] / level)
        tiling = tiling_over_time(system, states)
        limits = {"enough": max(_GROWTH * len(states), CHEAP), "most": most_over_time(self.problem)}
        states = spread_in_classes(system, states, seeds, credits, tiling, **limits)
        return LatticeWindow(self.problem, CountField(states, self.field(states.counts)[:, None]))

    def _held(self, stretch: Stretch) -> System:
        system = self.problem.system
        middle = stretch.since + stretch.span / 2
        return held_at(system, middle)


def tiling_over_time(system: System, states: States) -> Tiling:
    """Tiles of a part of the lattice's mean thickness along each axis, and at least a jump."""
    keys, units = keys_of(states.counts), keys_of(np.eye(system.dimension, dtype=np.int64))
    lines = [
        len(np.unique(keys - counts.astype(np.uint64) * unit))
        for counts, unit in zip(states.counts.T, units, strict=True)
    ]
    widths = np.maximum(len(states) / np.array(lines) / _TILES_ACROSS, np.abs(system.jumps).max(0))
    return Tiling(widths, _LEAST_COST)
