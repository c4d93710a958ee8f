"""The choice of independent species, which changes as an evolution goes on.

A density beside the wall of an eliminated species is a thin, slanting ridge that cuboids fit
badly. So each window's mesh spans the species that are scarcest then: an enzyme's product at
first, and its substrate at last.
"""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from safem_fenicsx.analysis.evolution._pilot_runs import Course, Snapshot
from safem_fenicsx.analysis.evolution._window import Passage, State
from safem_fenicsx.discretisation import Problem
from safem_fenicsx.fields import Field
from safem_fenicsx.meanfield import absorbing_sets
from safem_fenicsx.model import Frame, System, reduce, starting_at

_FEW = 5.0  # molecules; smaller differences of count decide nothing


@dataclass(frozen=True, eq=False)
class Chart:
    """The problem in other coordinates, which are ``matrix @ x + offset`` of the results' own."""

    problem: Problem
    course: Course
    matrix: np.ndarray
    offset: np.ndarray

    @classmethod
    def of(
        cls,
        problem: Problem,
        course: Course,
        origin: float,
        names: tuple[str, ...],
        points: np.ndarray,
    ) -> "Chart":
        """The chart of the named species, given the clock's origin and some states (n, d)."""
        matrix, offset = Frame.of(problem.system).map_to(names)
        if names != problem.system.coordinates:
            keep = not problem.system.set_aside
            system = reduce(problem.network, keep_products=keep, coordinates=names)
            system = starting_at(system, origin) if origin else system
            traps = absorbing_sets(system, points @ matrix.T + offset, course.moments)
            problem = dataclasses.replace(problem, system=system)
            course = dataclasses.replace(course, system=system, traps=traps)
        return cls(problem, course, matrix, offset)

    def enter(self, state: State) -> State:
        """A state in these coordinates."""
        return _state_at(state, self.matrix, self.offset)

    def leave(self, passage: Passage) -> Passage:
        """A passage in the results' coordinates."""
        matrix = np.linalg.inv(self.matrix)
        offset = -matrix @ self.offset
        exits = passage.absorption.points @ matrix.T + offset
        return dataclasses.replace(
            passage,
            fields=[field.mapped(matrix, offset) for field in passage.fields],
            absorption=dataclasses.replace(passage.absorption, points=exits),
            end=_state_at(passage.end, matrix, offset),
        )


def scarcest(system: System, mean: np.ndarray, loyalty: float) -> tuple[str, ...]:
    """The independent species with the fewest molecules at a state (d,).

    A coordinate gives way only to a species that is ``loyalty`` times scarcer.
    """
    if system.dimension == 1:
        return system.coordinates
    counts = dict(zip(system.species, np.maximum(system.counts(mean), 0.0) + _FEW, strict=True))
    real = [name for name in system.species if name not in system.observables]
    ranked = sorted(real, key=lambda n: counts[n] / (loyalty if n in system.coordinates else 1.0))
    chosen = Frame.of(system).independent(ranked)
    if set(chosen) == set(system.coordinates):
        return system.coordinates
    return tuple(name for name in real if name in chosen)


def while_suited(system: System, batches: Iterator[list[Snapshot]]) -> Iterator[list[Snapshot]]:
    """The snapshots up to the first for which other coordinates would be far better."""
    for batch in batches:
        for count, shot in enumerate(batch, 1):
            if scarcest(system, shot.points.mean(axis=0), 4.0) != system.coordinates:
                yield batch[:count]
                return
        yield batch


def _state_at(state: State, matrix: np.ndarray, offset: np.ndarray) -> State:
    place, error = state.place, state.error
    return dataclasses.replace(
        state,
        place=place.mapped(matrix, offset) if isinstance(place, Field) else matrix @ place + offset,
        error=None if error is None else error.mapped(matrix, offset),
    )
