"""The walls and corners that the process cannot leave again."""

import itertools
from dataclasses import dataclass

import numpy as np

from safem_fenicsx.model import System


@dataclass(frozen=True, eq=False)
class Trap:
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


def find_traps(system: System, points: np.ndarray, times: np.ndarray) -> list[Trap]:
    """The traps that hold at all the times, judged beside and beyond the points (n, d)."""
    normals, offsets = system.walls
    points = points[:: 1 + len(points) // 30]
    probes = np.vstack([points, points + 1.7, 2 * points + 5, points / 2, points / 50])
    traps: list[Trap] = []

    def holds(trap: Trap, height: float) -> bool:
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
            trap = Trap(chosen, normals[rows], offsets[rows], 0.0)
            if holds(trap, 0.0):
                deep = count == 1 and holds(trap, 0.5) and holds(trap, 1.0)
                traps.append(Trap(chosen, normals[rows], offsets[rows], float(deep)))
    return traps


def trapped(traps: list[Trap], points: np.ndarray, within: float = 1e-6) -> np.ndarray:
    """Which of the points (n, d) are in a trap."""
    near = [trap.distance(points) <= within for trap in traps]
    return np.any(near, axis=0) if near else np.zeros(len(points), dtype=bool)
