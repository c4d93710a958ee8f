"""How large a hybrid problem is, before any of it is allocated."""

import math
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from safem_fenicsx._errors import MeshTooLargeError
from safem_fenicsx.discretisation import Problem
from safem_fenicsx.fem._forms import quadrature_rule
from safem_fenicsx.fem.hybrid._moves import Moves
from safem_fenicsx.fem.solvers._policy import entries, most_cuboids, unknowns
from safem_fenicsx.fields import States
from safem_fenicsx.lattice import Work, work_of
from safem_fenicsx.model import listed

# Bytes for an entry of the matrix with its copies, of its factors, and a rate at a point.
_PER_ENTRY, _PER_FACTOR, _PER_RATE = 60, 11, 40
_DEGREES = 1.5  # all of them take so many times as long as the highest
FEWEST_CELLS = {1: 4, 2: 30, 3: 300}  # that could show a density at all


@dataclass(frozen=True, eq=False)
class Size:
    """The cost of some layers, on a mesh of any number of cells.

    Attributes:
        problem: The degree and the budget.
        layers: Their number.
        blocks: The pairs of them that a move joins.
        sides: (k,) those of a box that has about their shape.
    """

    problem: Problem
    layers: int
    blocks: int
    sides: np.ndarray

    @classmethod
    def of(cls, problem: Problem, moves: Moves, states: States) -> "Size":
        """That of these layers."""
        ends = np.sort(np.column_stack([moves.targets(states), np.arange(len(states))]), axis=1)
        blocks = np.count_nonzero((ends >= 0) & (np.diff(ends, axis=1, prepend=-1) > 0))
        sides = np.ptp(states.counts, axis=0) + 1.0
        sides *= (len(states) / sides.prod()) ** (1 / len(sides))
        return cls(problem, len(states), int(blocks), sides)

    def unknowns(self, cells: float) -> float:
        """About how many there are."""
        return self.layers * unknowns(cells, self._dimension, self._degree)

    def work(self, cells: float) -> Work:
        """That of factorising, with the nodes of the mesh taken for a lattice."""
        nodes = unknowns(cells, self._dimension, self._degree) ** (1 / self._dimension)
        sides = np.append(self.sides, np.full(self._dimension, nodes))
        return work_of(self.unknowns(cells), self._entries(cells), sides)

    def bytes_needed(self, cells: float) -> float:
        """About the peak memory of a solve."""
        points = cells * len(quadrature_rule(self._dimension, self._degree)[1])
        rates = points * max(len(self.problem.system.jumps), self.layers)
        work = self.work(cells)
        return _PER_ENTRY * work.edges + _PER_FACTOR * work.fill + _PER_RATE * rates

    def fits(self, cells: float) -> bool:
        """Whether that is within the budget, and PETSc can count the entries."""
        countable = self._entries(cells) < np.iinfo(PETSc.IntType).max * self.problem.comm.size / 2
        return countable and self.bytes_needed(cells) <= self.problem.budget

    def seconds(self, cells: float) -> float:
        """About how long a solve takes on one core."""
        return _DEGREES * self.work(cells).seconds(math.inf) / 2

    def most_cuboids(self) -> float:
        """More than so many could not be held, even in a single layer."""
        return most_cuboids(self.problem, self._degree, self._dimension)

    def require_room(self, cells: float) -> None:
        """Refuse what does not fit."""
        if not self.fits(cells):
            problem = self.problem
            raise MeshTooLargeError(
                f"{self.layers:,} states of {listed(problem.counted_names)}, each with a mesh of "
                f"{cells:,.0f} cells, make about {self.unknowns(cells):,.0f} unknowns. They need "
                f"about {self.bytes_needed(cells) / 1e9:.3g} GB, and the budget is "
                f"{problem.budget / 1e9:.3g} GB. Count fewer species with discrete=, ask for a "
                "looser tol, or raise Settings.memory."
            )

    @property
    def _dimension(self) -> int:
        return int(np.count_nonzero(~self.problem.counted))

    @property
    def _degree(self) -> int:
        return max(self.problem.settings.degree or 0, 2)

    def _entries(self, cells: float) -> float:
        return self.blocks * entries(cells, self._dimension, self._degree)
