"""What a lattice costs, and which linear solvers suit it."""

import math
from dataclasses import dataclass

import numpy as np

from safem_fenicsx._errors import MeshTooLargeError
from safem_fenicsx.discretisation import Problem
from safem_fenicsx.linalg import Method, keeping_full_precision

# Bytes: for each unknown, each of its counts and each of its edges; and each entry of the factors.
_PER_UNKNOWN, _PER_COUNT, _PER_EDGE, _PER_FILL = 400, 40, 100, 10
# Seconds on one core: for each edge in all but the solver; for an operation of the factorisation;
# and for an edge in one iteration.
_EDGE, _OPERATION, _ITERATION = 1.5e-6, 1e-10, 1e-8
_DISSECTING = 3e-5  # seconds of factorising for each unknown, from which the best ordering pays
_STEPS_ACROSS = 3  # iterations for each state along the longest axis
_PATIENCE = 20.0  # seconds that a factorisation may take, where only it keeps tiny values accurate
MANY_SOLVES = 30  # with one matrix, in a passage or a spectrum
_MOST_INDICES = 2**31 - 1


@dataclass(frozen=True)
class Work:
    """The predicted cost of a lattice.

    Attributes:
        unknowns: Their number.
        edges: About the number of entries in the matrix.
        longest: The states along its longest axis.
        fill: The entries of its factors.
        operations: What it takes to find them.
    """

    unknowns: float
    edges: float
    longest: float
    fill: float
    operations: float

    @property
    def factorising(self) -> float:
        """Seconds."""
        return _OPERATION * self.operations

    @property
    def iterating(self) -> float:
        """Seconds."""
        return _ITERATION * self.edges * _STEPS_ACROSS * self.longest

    @property
    def thin(self) -> bool:
        """Whether the best ordering would take longer than it saves."""
        return self.factorising < _DISSECTING * self.unknowns

    def seconds(self, solves: float = 1) -> float:
        """Those of the whole work, with so many solves."""
        return _EDGE * self.edges + min(self.factorising, solves * self.iterating)


def work_of(unknowns: float, edges: float, extents: np.ndarray) -> Work:
    """That of a box with the proportions of these extents (d,), under nested dissection."""
    sides = np.sort(np.maximum(extents, 1.0))
    for _ in range(len(sides)):  # the lattice fills only part of its box; no side falls below 1
        excess = np.log(sides).sum() - math.log(max(unknowns, 1.0))
        sides = np.maximum(sides / math.exp(excess / max(np.count_nonzero(sides > 1), 1)), 1.0)
    faces, boxes, fill, operations = np.zeros(len(sides)), 1.0, edges, 0.0
    while sides.max() > 1:
        axis, volume = sides.argmax(), sides.prod()
        cut, rim = volume / sides[axis], faces @ (volume / sides)
        fill += boxes * cut * (cut + 2 * rim)
        operations += boxes * 2 * cut * (cut**2 / 3 + cut * rim + rim**2)
        faces[axis], boxes = 1 + faces[axis] / 2, 2 * boxes
        sides[axis] = (sides[axis] - 1) / 2
        if sides[axis] < 1:
            boxes, sides[axis] = boxes * sides[axis], 1.0
    return Work(unknowns, edges, float(np.max(extents)), fill, operations)


def seconds_to_solve(
    unknowns: float, edges: float, extents: np.ndarray, solves: float = 1
) -> float:
    """About how long some solves with one matrix take on one core, by the quicker way."""
    return work_of(unknowns, edges, extents).seconds(solves)


def most_states(problem: Problem) -> float:
    """More than this cannot fit in memory, whichever solver is used. Every rank holds them all."""
    system = problem.system
    edges = len(system.laws)
    each = _PER_UNKNOWN * (1 + len(system.bursts)) + _PER_COUNT * system.dimension
    return min(
        problem.budget / problem.comm.size / (each + _PER_EDGE * edges), _MOST_INDICES / edges
    )


def can_factorise(problem: Problem, work: Work) -> bool:
    """Whether the factors fit beside all the rest."""
    rest = work.unknowns / (1 + len(problem.system.bursts)) / most_states(problem)
    return rest * problem.budget + _PER_FILL * work.fill <= problem.budget


def choose_method(problem: Problem, work: Work, *, precise: bool, factorised: bool) -> Method:
    """The solvers to try. An iteration comes first where it is far the quicker.

    Args:
        problem: What is solved.
        work: The cost.
        precise: Whether tiny values matter, so that a factorisation is worth a wait.
        factorised: Whether an iteration has proved too rough.
    """
    options, chosen = problem.settings.petsc_options or {}, problem.settings.solver
    precise, fits = precise or problem.precise, can_factorise(problem, work)
    slow = work.factorising > max(
        work.iterating * (MANY_SOLVES if precise else 2), _PATIENCE * precise
    )
    if chosen is None and not factorised and (slow or not fits):
        chosen = "iterative"
    if chosen == "iterative" and not factorised and (slow or not precise or not fits):
        return Method(("iterative", "direct")[: 1 + fits], options)
    if not fits:
        raise MeshTooLargeError(
            f"The factors of {work.unknowns:,.0f} states need about "
            f"{_PER_FILL * work.fill / 1e9:.3g} GB, and the budget is {problem.budget / 1e9:.3g} "
            "GB. Leave the solver unset, count fewer species, or raise Settings.memory."
        )
    options = keeping_full_precision(options) if precise else options
    return Method(("direct",), options, thin=work.thin)
