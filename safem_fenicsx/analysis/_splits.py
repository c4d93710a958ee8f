"""The ways to split the species into counted and continuous ones, and what each would cost."""

import math
from dataclasses import dataclass

import numpy as np

from safem_fenicsx.discretisation import Problem
from safem_fenicsx.lattice import MANY_SOLVES, predicted_states, seconds_to_solve
from safem_fenicsx.meshing import MOST_AXES
from safem_fenicsx.model import System
from safem_fenicsx.results import wall_heights

_FEW = 2.5  # jumps from a wall, within which a count is scarce
_OFTEN = 0.02  # of the samples: with more of them that near, a density cannot be trusted
_AT_WALL = 0.3  # of a run: with more of it at a wall, a density is not even worth a try
_NARROW = 2.0  # jumps: the least standard deviation that a density can stand for
_NEGLIGIBLE = 0.3  # seconds; a lattice that takes no longer is taken, since it is exact
# A hybrid is solved at three degrees, mostly twice, and has this many entries for each unknown.
_HYBRID_SOLVES, _ENTRIES = 3, {1: 20, 2: 70, 3: 200}
_ACROSS = {1: 60, 2: 50, 3: 30}  # its unknowns along a continuous axis
_RANGE = 1.4  # that of the states over that of the samples


@dataclass(frozen=True, eq=False)
class Glimpse:
    """Where a question's runs go.

    Attributes:
        points: (n, d) samples.
        wells: (w, d) a point in each well.
        runs: How many runs of equal length the samples are of, one after another; 0 if unknown.
        effort: The cost of the question, in stationary solves on the states of the samples.
    """

    points: np.ndarray
    wells: np.ndarray
    runs: int = 0
    effort: float = 1.0


@dataclass(frozen=True, eq=False)
class Split:
    """Which coordinates (d,) to count, and about how many unknowns and seconds that takes."""

    counted: np.ndarray
    unknowns: float
    seconds: float


def has_few_states(system: System) -> np.ndarray:
    """(d,) which coordinates the walls confine to a few counts, as they do a promoter."""
    return system.upper - system.lower < _FEW * _steps(system)


def is_always_at_a_wall(system: System, glimpse: Glimpse) -> bool:
    """Whether every run spends much of its time at some wall, whatever the weights of the wells."""
    at_wall = (_jumps_from_walls(system, glimpse.points) < 0.5).any(axis=1)
    return bool(glimpse.runs and at_wall.reshape(glimpse.runs, -1).mean(axis=1).min() > _AT_WALL)


def is_often_at_a_wall(system: System, points: np.ndarray, living: np.ndarray) -> bool:
    """Whether too many of some samples (n, d) are ``living`` (n,) and at a wall for a density."""
    return bool(((_jumps_from_walls(system, points) < 0.5).any(axis=1) & living).mean() > _AT_WALL)


def scarce(system: System, points: np.ndarray) -> np.ndarray:
    """(d,) which coordinates are too often near a wall, or too narrow, to be continuous."""
    near = (_jumps_from_walls(system, points) < _FEW).mean(axis=0) > _OFTEN
    found = has_few_states(system) | (points.std(axis=0) < _NARROW * _steps(system))
    return found | system.walls[0][near].any(axis=0)


def splits(problem: Problem, glimpse: Glimpse, needed: np.ndarray) -> list[Split]:
    """Those that count the needed coordinates (d,), the cheapest first.

    Further ones are counted from the narrowest up. With none needed, what is at fault is not known,
    and all are counted.
    """
    system, found = problem.system, []
    extents = 1 + np.ceil(_RANGE * np.ptp(glimpse.points, axis=0))
    extents = np.minimum(extents, system.upper - system.lower + 1)
    order = np.lexsort((extents, ~needed))
    least = max(needed.sum(), system.dimension - MOST_AXES) if needed.any() else system.dimension
    for count in range(least, system.dimension + 1):
        counted = np.isin(np.arange(system.dimension), order[:count])
        found.append(_split(problem, glimpse, counted, extents))
    return sorted(
        found, key=lambda s: 0.0 if s.counted.all() and s.seconds < _NEGLIGIBLE else s.seconds
    )


def _split(problem: Problem, glimpse: Glimpse, counted: np.ndarray, extents: np.ndarray) -> Split:
    system = problem.system
    states = predicted_states(system, glimpse.points, glimpse.wells, counted)
    states = min(states, np.prod(extents[counted])) * (1 + len(system.bursts))
    if counted.all():
        solves = MANY_SOLVES if problem.precise else 1
        seconds = seconds_to_solve(states, states * len(system.laws), extents, solves)
        return Split(counted, states, seconds)
    axes = np.count_nonzero(~counted)
    unknowns, sides = states * _ACROSS[axes] ** axes, np.where(counted, extents, _ACROSS[axes])
    seconds = seconds_to_solve(unknowns, unknowns * _ENTRIES[axes], sides, math.inf)
    return Split(counted, unknowns, _HYBRID_SOLVES * seconds)


def _steps(system: System) -> np.ndarray:
    """(d,) the shortest jump of each coordinate."""
    return np.where(system.jumps != 0, np.abs(system.jumps), np.inf).min(axis=0)


def _jumps_from_walls(system: System, points: np.ndarray) -> np.ndarray:
    """(n, w) how many of the shortest jumps towards each wall fit before it."""
    return np.floor(wall_heights(system, points) + 1e-9)
