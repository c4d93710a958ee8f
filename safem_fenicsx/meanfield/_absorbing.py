"""Absorbing states: where a species is lost for good.

There are two questions, and neither answer gives the other.

``absorbing_sets`` is the diffusion's: which walls and corners can a continuous state not leave?
It gives planes, which a mesh can follow, and it allows for rates that change with time.

``lost_species`` and ``losable_species`` are the jump process's: which counts can never change again
from a whole state, and can such a state be reached? Thresholds and parity decide those as much as
walls do. They are put to walkers that ignore how fast reactions are and ask only which can fire.
Their random choices have a fixed seed, so the answers are reproducible.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from safem_fenicsx._arrays import thinned
from safem_fenicsx.kernels import propensities
from safem_fenicsx.meanfield._walls import (
    ROUNDING,
    inward,
    needed_walls,
    planes,
    slack,
    whole_states,
)
from safem_fenicsx.model import System, Tree, contains, polynomial_degree

_PROBED = 30  # of the given points, each at five scales
# A hair inside a wall rounding cannot matter, and a rate that vanishes on it is a hair of the rate
# where even a pair of molecules can react.
_HAIR, _BEYOND, _VANISHED = 1e-9, 1.5, 1e-7
_FEW_FACES = 300  # so many can all be tried: those of twelve walls in three dimensions

_WALKERS = 64
_SCOUTS = 8  # of them try each reaction that makes something once, to get down a long pathway
_WANDERING = 12  # moves at random, after the scouts have run out of new reactions
_HUNTING = 24  # moves towards a loss at least; emptying a pathway takes 2 d²
_LONGEST = 1e9  # the most firings of one reaction in one move
_WAY_IN = np.append([1.0, 0.99], 0.25 ** np.arange(1, 25))  # shares of a state, down to a molecule
_CANCELLED = 1e-14  # of a law's largest value: what is left of 1 - X^4 / (K^4 + X^4) far out


@dataclass(frozen=True, eq=False)
class AbsorbingSet:
    """Where k walls meet, and no reaction that leads away from them can fire.

    Attributes:
        walls: Their numbers among ``System.walls``.
        normals: (k, d) pointing inwards.
        offsets: (k,).
        depth: 1 if a last molecule cannot react either, as in ``2 X ->``; otherwise 0.
    """

    walls: tuple[int, ...]
    normals: np.ndarray
    offsets: np.ndarray
    depth: float

    @property
    def is_face(self) -> bool:
        """Whether it is one whole wall, through which probability simply flows out."""
        return len(self.walls) == 1 and not self.depth

    def distance(self, points: np.ndarray) -> np.ndarray:
        """The molecules (...) that must still go, from points (..., d)."""
        return np.maximum((points @ self.normals.T + self.offsets).sum(axis=-1) - self.depth, 0.0)

    def nearest(self, points: np.ndarray, height: float = 0.0) -> np.ndarray:
        """The points (n, d) moved to this height above each of the walls."""
        excess = points @ self.normals.T + self.offsets - height
        return points - excess @ self._inverse

    def escape_rate(self, system: System, points: np.ndarray, time: float) -> np.ndarray:
        """(n,) the total rate of the reactions that change the ``distance``."""
        return np.nan_to_num(system.propensities(points, time)[:, self.crossing(system)]).sum(1)

    def crossing(self, system: System) -> np.ndarray:
        """(m,) which reactions lead towards one of the walls, or away."""
        return (np.abs(system.jumps @ self.normals.T) > ROUNDING).any(axis=1)

    @functools.cached_property
    def _inverse(self) -> np.ndarray:
        return np.linalg.pinv(self.normals).T


def absorbing_sets(
    system: System, points: np.ndarray, times: np.ndarray, bounding: np.ndarray | bool = True
) -> list[AbsorbingSet]:
    """The widest sets that hold at all the times, judged beside and beyond the points (n, d).

    Only those count that have a wall of one of the ``bounding`` coordinates (d,).
    """
    points = thinned(points, _PROBED)
    # The shifts are off the whole counts, at which a falling factorial vanishes.
    probes = np.vstack([points, points + 1.7, 2 * points + 5, points / 2, points / 50])
    # A promoter has no room for those shifts, and would only be seen in the state it starts in.
    probes = np.vstack([probes, *(inward(system, x, 1.0) for x in 1.0 * points[:1])])
    # A wall that only touches a corner would give it a second name, and a hair inside that wall
    # is a hair outside another, where laws do not run.
    useful, sizes = set(needed_walls(system)), range(1, system.dimension + 1)
    few = sum(math.comb(len(useful), size) for size in sizes) <= _FEW_FACES
    if not few:
        useful = _stoppable(system, useful, probes, times)
    found: list[AbsorbingSet] = []
    candidates: set[tuple[int, ...]] = {
        (wall,) for wall in useful if (system.walls[0][wall] * bounding).any()
    }
    while candidates:
        faces, candidates = [_face(system, walls) for walls in sorted(candidates)], set()
        for face in faces:
            within_another = any({*known.walls} <= {*face.walls} for known in found)
            if within_another or np.linalg.matrix_rank(face.normals) < len(face.walls):
                continue
            holds = functools.partial(_holds, system, face, probes, times)
            if holds(0.0):
                deep = len(face.walls) == 1 and holds(0.5) and holds(1.0)
                found.append(replace(face, depth=float(deep)))
                continue
            further = useful - {*face.walls}
            if not few:  # some further wall must stop each reaction, so follow the choosiest
                brakes = _brakes(system, face, further, probes, times)
                further = min(brakes, key=len, default=set())
            candidates |= {tuple(sorted((*face.walls, wall))) for wall in further}
    return found


def in_absorbing_set(
    sets: Sequence[AbsorbingSet], points: np.ndarray, within: float = 1e-6
) -> np.ndarray:
    """Which of the points (n, d) are in one of the sets, to within so many molecules."""
    near = [absorbing.distance(points) <= within for absorbing in sets]
    return np.any(near, axis=0) if near else np.zeros(len(points), dtype=bool)


def _face(system: System, walls: tuple[int, ...]) -> AbsorbingSet:
    """Where the walls meet, as a candidate."""
    normals, offsets = system.walls
    return AbsorbingSet(walls, normals[list(walls)], offsets[list(walls)], 0.0)


def _holds(
    system: System, face: AbsorbingSet, probes: np.ndarray, times: np.ndarray, height: float
) -> bool:
    on, off = face.nearest(probes, height + _HAIR), face.nearest(probes, height + _BEYOND)
    kept = system.allows(on)
    return bool(kept.any()) and all(
        face.escape_rate(system, on[kept], time).max()
        <= _VANISHED * face.escape_rate(system, off[kept], time).max()
        for time in times
    )


def _brakes(
    system: System, face: AbsorbingSet, walls: set[int], probes: np.ndarray, times: np.ndarray
) -> list[set[int]]:
    """For each reaction that still leads off a face, those of the walls that slow it further."""
    others = sorted(walls)
    corners = [_face(system, (*face.walls, wall)).nearest(probes, _HAIR) for wall in others]
    points = np.array([face.nearest(probes, _BEYOND), face.nearest(probes, _HAIR), *corners])
    rates = np.nan_to_num([system.propensities(points, time) for time in times]).max(axis=0)
    off, on, cornered = rates[0], rates[1] * system.allows(points[1])[:, None], rates[2:]
    running = face.crossing(system) & (on.max(axis=0) > _VANISHED * off.max(axis=0))
    slowed = (cornered < (1 - _VANISHED) * on).any(axis=1)
    return [set(itertools.compress(others, column)) for column in slowed.T[running]]


def _stoppable(system: System, walls: set[int], probes: np.ndarray, times: np.ndarray) -> set[int]:
    """The walls, less those that are fed from a source, however indirectly."""
    brakes = {w: _brakes(system, _face(system, (w,)), walls - {w}, probes, times) for w in walls}
    while fed := {w for w in walls if not all(walls & some for some in brakes[w])}:
        walls = walls - fed
    return walls


def lost_species(system: System, points: np.ndarray) -> list[tuple[str, ...]]:
    """For each point (n, d), the species lost for good at the nearest whole state."""
    states, affects = whole_states(system, points), _changes(system) != 0
    idle = affects.any(axis=0) & ~(_enabled(system, states) @ affects)
    lost: list[tuple[str, ...]] = [()] * len(states)
    for i in np.flatnonzero(idle.any(axis=1)):
        lost[i] = _lost_at(system, tuple(states[i]))
    return lost


def losable_species(
    system: System, origins: np.ndarray, suspects: Sequence[tuple[str, ...]] = ()
) -> tuple[str, ...]:
    """The species that some sequence of reactions from ``origins`` (n, d) loses for good.

    Half of the walkers try to use up one species, and the rest several: a group of ``suspects``,
    which are known to be lost together somewhere, or a random group.
    """
    random, count = np.random.default_rng(0), len(system.species)
    half = max(_WALKERS // 2, count)
    walkers = np.resize(whole_states(system, origins), (2 * half, system.dimension))
    targets = np.eye(count, dtype=bool)[np.arange(2 * half) % count]
    targets[half:] |= random.random((half, count)) < 0.5
    for walker, group in zip(range(half, 2 * half, 2), itertools.cycle(suspects)):
        targets[walker] = np.isin(system.species, group)
    preference = -np.sign(np.round(targets @ _changes(system).T, 6))
    for _ in range(max(_HUNTING, 2 * system.dimension**2)):
        choice, room = _choose(system, walkers, preference, random)
        # Up to three molecules are spared, since another reaction may have to take the last.
        most = np.maximum(room - random.integers(0, 4, len(room)), 1)
        exhaust = (room < _LONGEST) & (random.random(len(room)) < 0.5)
        wanted = preference[np.arange(len(room)), choice] > 0
        walkers = _fire(system, walkers, choice, np.where(wanted | exhaust, most, 1) * (room > 0))
    _, distinct = np.unique(_enabled(system, walkers), axis=0, return_index=True)
    lost = set(itertools.chain(*lost_species(system, walkers[distinct])))
    return tuple(name for name in system.species if name in lost)


@functools.lru_cache(maxsize=4096)
def _lost_at(system: System, state: tuple[float, ...]) -> tuple[str, ...]:
    """The species that no walker from a whole state gets the chance to change."""
    random, changes = np.random.default_rng(0), _changes(system)
    walkers, frozen = np.tile(state, (_WALKERS, 1)), changes.any(axis=0)
    scouts, rows = np.arange(_WALKERS) < _SCOUTS, np.arange(_WALKERS)
    untried, moves = np.outer(scouts, (changes > 0).any(axis=1)), 0
    while moves < _WANDERING:
        choice, room = _choose(system, walkers, untried, random)
        frozen &= ~changes[_enabled(system, walkers).any(axis=0)].any(axis=0)
        if not (frozen.any() and room.any()):
            break
        scouting = untried[rows, choice] & (room > 0)
        untried[rows, choice] &= ~scouting
        moves += not scouting.any()
        # A scout passes on most of what it has; the others move by any order of magnitude.
        share = random.random(_WALKERS)
        firings = np.where(scouting, np.ceil(room * (1 - share / 2)), np.floor(room**share))
        walkers = _fire(system, walkers, choice, firings * (room > 0))
    # A species that is merely left standing when another dies out is not the one to name.
    gone = frozen & (system.counts(np.array(state)) < 0.5)
    return tuple(itertools.compress(system.species, gone if gone.any() else frozen))


def _changes(system: System) -> np.ndarray:
    """(m, s) what each reaction does to each species."""
    changes = system.jumps @ system.species_matrix.T
    return np.where(np.abs(changes) > ROUNDING, changes, 0.0)


def _enabled(system: System, states: np.ndarray) -> np.ndarray:
    """(n, m) which reactions can fire at whole states (n, d)."""
    needed = -system.jumps @ planes(system)[0].T - ROUNDING
    blocked = (slack(system, states)[:, None] < np.where(needed > 0, needed, -np.inf)).any(axis=2)
    # A propensity that is not a number counts as enabled: the samplers report it.
    running = propensities(system, states) != 0
    return (running | _rounded_away(system, states, ~(running | blocked))) & ~blocked


def _rounded_away(system: System, states: np.ndarray, zero: np.ndarray) -> np.ndarray:
    """(n, m) which of the ``zero`` rates are so only in floating point, as exp(-X) is far out.

    An analytic law that is positive somewhere on the way in from a state cannot be zero along a
    whole stretch of that way.
    """
    rounded = np.zeros_like(zero)
    for k in np.flatnonzero(zero.any(axis=0) & _may_round_away(system.laws)):
        way_in = _WAY_IN[:, None, None] * states[zero[:, k]]
        values = system.evaluate(system.laws[k : k + 1], way_in)[..., 0]
        noise = _CANCELLED * np.nan_to_num(values, posinf=0.0).max(axis=0)
        is_flat = (np.abs(values[:2]) < noise).all(axis=0)
        rounded[zero[:, k], k] = is_flat & ~(values < -noise).any(axis=0)
    return rounded


@functools.lru_cache(maxsize=16)
def _may_round_away(laws: tuple[Tree, ...]) -> np.ndarray:
    """(m,) which laws are analytic, and no polynomials."""
    smooth = [not contains(law, "piecewise", "min", "max", "abs", "floor", "ceil") for law in laws]
    return np.isinf([polynomial_degree(law) for law in laws]) & smooth


def _choose(
    system: System, states: np.ndarray, preference: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A reaction (n,) for each walker, a preferred one if it can, and how often (n,) it fits."""
    enabled = _enabled(system, states)
    choice = np.argmax(enabled * (2 + preference + random.random(enabled.shape)), axis=1)
    approach = -system.jumps[choice] @ planes(system)[0].T
    gaps = slack(system, states) + ROUNDING
    fits = np.divide(gaps, approach, out=np.full(gaps.shape, _LONGEST), where=approach > ROUNDING)
    return choice, np.floor(fits.min(axis=1).clip(0, _LONGEST)) * enabled.any(axis=1)


def _fire(system: System, states: np.ndarray, choice: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The states after so many firings, or after one if the reaction would stop on the way."""
    jumps = system.jumps[choice]
    before_last = states + np.maximum(counts - 1, 0)[:, None] * jumps
    lasts = propensities(system, before_last)[np.arange(len(states)), choice] > 0
    return states + np.where(lasts, counts, np.minimum(counts, 1))[:, None] * jumps
