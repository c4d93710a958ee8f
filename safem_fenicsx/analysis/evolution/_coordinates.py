"""The choice of independent species, which changes as an evolution goes on.

A density beside the wall of an eliminated species is a thin, slanting ridge that cuboids fit
badly. So each window's cells span the species that are scarcest then: an enzyme's product at
first, and its substrate at last.
"""

import dataclasses
import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from safem_fenicsx._errors import SafemError
from safem_fenicsx._parallel import on_root
from safem_fenicsx.analysis.evolution._pilot_runs import Snapshot
from safem_fenicsx.analysis.evolution._schedule import Schedule
from safem_fenicsx.discretisation import Problem
from safem_fenicsx.meanfield import phase_portrait
from safem_fenicsx.model import Frame, System, reduce, starting_at

_FEW = 5.0  # molecules; smaller differences of count decide nothing
# How many times scarcer a species must be to replace a coordinate: when a window begins anyway,
# and to end one for it.
_BETWEEN_WINDOWS, _WITHIN_A_WINDOW = 1.5, 4.0


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The problem in the coordinates ``matrix @ x + offset``, where x are those of the results."""

    problem: Problem
    schedule: Schedule
    matrix: np.ndarray
    offset: np.ndarray

    @classmethod
    def of(
        cls,
        problem: Problem,
        schedule: Schedule,
        origin: float,
        names: tuple[str, ...],
        points: np.ndarray,
    ) -> "Coordinates":
        """Those of the named species, given the clock's origin and some states (n, d)."""
        matrix, offset = Frame.of(problem.system).map_to(names)
        if names != problem.system.coordinates:
            keep = not problem.system.set_aside
            system = reduce(problem.network, keep_products=keep, coordinates=names)
            system = starting_at(system, origin) if origin else system
            problem = dataclasses.replace(problem, system=system)
            schedule = schedule.for_system(system, points @ matrix.T + offset)
        return cls(problem, schedule, matrix, offset)

    @property
    def inverse(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrix and the offset that lead back to the results' coordinates."""
        matrix = np.linalg.inv(self.matrix)
        return matrix, -matrix @ self.offset

    @functools.cached_property
    def wells(self) -> np.ndarray | None:
        """Points (n, d) in the wells and on the paths between them, if every run ends in a well.

        Collective on first use.
        """
        if self.schedule.system.depends_on_time or self.schedule.absorbing:
            return None
        return on_root(self.problem.comm, functools.partial(_wells, self.schedule.system))


def scarcest(
    system: System, mean: np.ndarray, hysteresis: float = _BETWEEN_WINDOWS
) -> tuple[str, ...]:
    """The independent species with the fewest molecules at a state (d,).

    A coordinate gives way only to a species that is ``hysteresis`` times scarcer.
    """
    if system.dimension == 1:
        return system.coordinates
    counts = dict(zip(system.species, np.maximum(system.counts(mean), 0.0) + _FEW, strict=True))
    counts |= {name: counts[name] / hysteresis for name in system.coordinates}
    real = [name for name in system.species if name not in system.observables]
    chosen = Frame.of(system).independent(sorted(real, key=counts.__getitem__))
    if set(chosen) == set(system.coordinates):
        return system.coordinates
    return tuple(name for name in real if name in chosen)


def while_suited(system: System, batches: Iterator[list[Snapshot]]) -> Iterator[list[Snapshot]]:
    """The snapshots up to the first for which other coordinates would be far better."""
    for batch in batches:
        for count, shot in enumerate(batch, 1):
            if scarcest(system, shot.points.mean(axis=0), _WITHIN_A_WINDOW) != system.coordinates:
                yield batch[:count]
                return
        yield batch


def _wells(system: System) -> np.ndarray | None:
    try:
        portrait = phase_portrait(system)
    except SafemError:  # there is no stationary density
        return None
    return np.vstack([portrait.wells, *portrait.paths])
