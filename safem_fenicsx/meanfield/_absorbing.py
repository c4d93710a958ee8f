"""The walls and corners that the process cannot leave again."""

import functools
import itertools
from dataclasses import dataclass

import numpy as np

from safem_fenicsx.meanfield._flow import propensities
from safem_fenicsx.meanfield._seeds import slack, whole_states
from safem_fenicsx.model import System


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
        return points - excess @ np.linalg.pinv(self.normals).T

    def escape_rate(self, system: System, points: np.ndarray, time: float) -> np.ndarray:
        """(n,) the total rate of the reactions that change the ``distance``."""
        crossing = (np.abs(system.jumps @ self.normals.T) > 1e-9).any(axis=1)
        return np.nan_to_num(system.propensities(points, time)[:, crossing]).sum(axis=1)


def absorbing_sets(system: System, points: np.ndarray, times: np.ndarray) -> list[AbsorbingSet]:
    """The traps that hold at all the times, judged beside and beyond the points (n, d)."""
    normals, offsets = system.walls
    points = points[:: 1 + len(points) // 30]
    probes = np.vstack([points, points + 1.7, 2 * points + 5, points / 2, points / 50])
    traps: list[AbsorbingSet] = []

    def holds(trap: AbsorbingSet, height: float) -> bool:
        # A hair inside the wall rounding cannot matter, and the rate is a hair of the one beyond.
        on, off = trap.nearest(probes, height + 1e-9), trap.nearest(probes, height + 1.5)
        kept = system.allows(on)
        return bool(kept.any()) and all(
            trap.escape_rate(system, on[kept], time).max()
            <= 1e-7 * trap.escape_rate(system, off[kept], time).max()
            for time in times
        )

    for count in range(1, system.dimension + 1):
        for chosen in itertools.combinations(range(len(offsets)), count):
            rows = list(chosen)
            within_another = any(set(trap.walls) <= set(chosen) for trap in traps)
            if within_another or np.linalg.matrix_rank(normals[rows]) < count:
                continue
            trap = AbsorbingSet(chosen, normals[rows], offsets[rows], 0.0)
            if holds(trap, 0.0):
                deep = count == 1 and holds(trap, 0.5) and holds(trap, 1.0)
                traps.append(AbsorbingSet(chosen, normals[rows], offsets[rows], float(deep)))
    return traps


def in_absorbing_set(
    traps: list[AbsorbingSet], points: np.ndarray, within: float = 1e-6
) -> np.ndarray:
    """Which of the points (n, d) are in a trap."""
    near = [trap.distance(points) <= within for trap in traps]
    return np.any(near, axis=0) if near else np.zeros(len(points), dtype=bool)


_WALKERS = 64
_LONGEST = 1e9  # the most firings of one reaction in one move


class _Walkers:
    """Tells which species can never change again from a given state."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._jumps = system.jumps.astype(float)
        self._changes = self._jumps @ system.species_matrix.T  # (m, s)
        self._affects = np.abs(self._changes) > 1e-9
        self._varying = self._affects.any(axis=0)
        self._approach = -self._jumps @ system.walls[0].T  # (m, w)
        self._verdicts: dict[bytes, tuple[str, ...]] = {}

    def lost(self, points: np.ndarray) -> list[tuple[str, ...]]:
        """For each point (n, d), the species lost for good at the nearest whole state."""
        states = whole_states(self._system, points)
        enabled = self._enabled(states)
        verdicts: list[tuple[str, ...]] = [()] * len(states)
        for i in np.flatnonzero((self._varying & ~(enabled @ self._affects)).any(axis=1)):
            key = states[i].tobytes()
            if key not in self._verdicts:
                self._verdicts[key] = self._frozen(states[i])
            verdicts[i] = self._verdicts[key]
        return verdicts

    def reachable(self, origins: np.ndarray) -> tuple[str, ...]:
        """The species that some sequence of reactions from ``origins`` (n, d) loses for good."""
        random = np.random.default_rng(0)
        walkers = np.resize(whole_states(self._system, origins), (_WALKERS, origins.shape[1]))
        # Each walker tries to use up one species, or a few together.
        species = len(self._varying)
        targets = np.eye(species, dtype=bool)[np.arange(_WALKERS) % species]
        targets[_WALKERS // 2 :] |= random.random((_WALKERS // 2, species)) < 0.5
        preference = -np.sign(np.round(targets @ self._changes.T, 6))
        for _ in range(24):
            walkers = self._move(walkers, preference, random, greedy=True)
        _, distinct = np.unique(self._enabled(walkers), axis=0, return_index=True)
        return self.union(self.lost(walkers[distinct]))

    def union(self, verdicts: list[tuple[str, ...]]) -> tuple[str, ...]:
        """All the names in some verdicts, in the system's order."""
        return tuple(name for name in self._system.species if any(name in v for v in verdicts))

    def _frozen(self, state: np.ndarray) -> tuple[str, ...]:
        random = np.random.default_rng(0)
        walkers, frozen = np.tile(state, (_WALKERS, 1)), self._varying.copy()
        for _ in range(12):
            enabled = self._enabled(walkers).any(axis=0)
            frozen &= ~(enabled @ self._affects)
            if not (frozen.any() and enabled.any()):
                break
            walkers = self._move(walkers, np.zeros((_WALKERS, len(enabled))), random, greedy=False)
        # A species that is merely left standing when another dies out is not the one to name.
        gone = frozen & (self._system.counts(state) < 0.5)
        return tuple(
            self._system.species[i] for i in np.flatnonzero(gone if gone.any() else frozen)
        )

    def _room(self, states: np.ndarray) -> np.ndarray:
        """How often each reaction could fire before a wall blocks it, (n, m)."""
        gaps = slack(self._system, states)[:, None, :] + 1e-9
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.floor(np.where(self._approach > 1e-9, gaps / self._approach, np.inf).min(2))

    def _enabled(self, states: np.ndarray) -> np.ndarray:
        # A propensity that is not a number counts as enabled: the samplers report it.
        return (propensities(self._system, states) != 0) & (self._room(states) >= 1)

    def _move(
        self, states: np.ndarray, preference: np.ndarray, random: np.random.Generator, greedy: bool
    ) -> np.ndarray:
        """Let each walker fire one reaction some number of times, the preferred ones first."""
        walker, enabled = np.arange(len(states)), self._enabled(states)
        choice = np.argmax(enabled * (2 + preference + random.random(enabled.shape)), axis=1)
        room = np.minimum(self._room(states)[walker, choice], _LONGEST)
        firings = np.floor(np.maximum(room, 1) ** random.random(len(states)))
        if greedy:
            most = np.maximum(room - random.integers(0, 4, len(states)), 1)
            exhaust = (room < _LONGEST) & (random.random(len(states)) < 0.5)
            firings = np.where((preference[walker, choice] > 0) | exhaust, most, 1)
        before_last = states + (firings[:, None] - 1) * self._jumps[choice]
        lasts = propensities(self._system, before_last)[walker, choice] > 0
        firings = np.where(lasts, firings, 1) * enabled[walker, choice]
        return states + firings[:, None] * self._jumps[choice]


_walkers = functools.lru_cache(maxsize=4)(_Walkers)


def lost_species(system: System, points: np.ndarray) -> list[tuple[str, ...]]:
    """For each point (n, d), the species lost for good at the nearest whole state."""
    return _walkers(system).lost(points)


def losable_species(system: System, origins: np.ndarray) -> tuple[str, ...]:
    """The species that some sequence of reactions from ``origins`` (n, d) loses for good."""
    return _walkers(system).reachable(origins)
