"""Absorbing states and faces: where a species is lost for good, and whether that can be reached.

Both questions are put to walkers that ignore how fast reactions are and ask only which can fire.
Their random choices have a fixed seed, so the answers are reproducible.
"""

import numpy as np

from safem_fenicsx.kernels import Kinetics, propensities, slack
from safem_fenicsx.model import System

_WALKERS = 64
_LONGEST = 1e9  # the most firings of one reaction in one move


class Traps:
    """Tells which species can never change again from a given state."""

    def __init__(self, system: System, kinetics: Kinetics) -> None:
        self._system, self._kinetics = system, kinetics
        self._jumps = system.jumps.astype(float)
        self._changes = self._jumps @ system.species_matrix.T  # (m, s)
        self._affects = np.abs(self._changes) > 1e-9
        self._varying = self._affects.any(axis=0)
        self._approach = -self._jumps @ kinetics.walls[:, : system.dimension].T  # (m, w)
        self._verdicts: dict[bytes, tuple[str, ...]] = {}

    def lost(self, points: np.ndarray) -> list[tuple[str, ...]]:
        """For each point (n, d), the species lost for good at the nearest whole state."""
        states = whole_states(self._kinetics, points)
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
        walkers = np.resize(whole_states(self._kinetics, origins), (_WALKERS, origins.shape[1]))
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
        gaps = slack(self._kinetics, states)[:, None, :] + 1e-9
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.floor(np.where(self._approach > 1e-9, gaps / self._approach, np.inf).min(2))

    def _enabled(self, states: np.ndarray) -> np.ndarray:
        # A propensity that is not a number counts as enabled: the samplers report it.
        return (propensities(self._kinetics, states) != 0) & (self._room(states) >= 1)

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
        lasts = propensities(self._kinetics, before_last)[walker, choice] > 0
        firings = np.where(lasts, firings, 1) * enabled[walker, choice]
        return states + firings[:, None] * self._jumps[choice]


def whole_states(kinetics: Kinetics, points: np.ndarray) -> np.ndarray:
    """The nearest whole numbers of molecules within the walls, for points (n, d)."""
    states, d = np.round(points) + 0.0, points.shape[1]
    for i in np.flatnonzero((slack(kinetics, states) < -1e-9).any(axis=1)):
        near = states[i] + np.indices((5,) * d).reshape(d, -1).T - 2
        outside = (slack(kinetics, near) < -1e-9).any(axis=1)
        states[i] = near[np.argmin(np.linalg.norm(near - points[i], axis=1) + 1e3 * outside)]
    return states
