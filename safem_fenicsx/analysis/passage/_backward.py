"""A first passage on one mesh, by the backward equation.

With the generator L, the mean time τ solves −Lτ = 1 and its variance solves −LV = 2 ∇τ·D∇τ, both
zero in the exits. The chance of one exit solves Lq = 0. The matrix of −L is the transpose of A.
"""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from safem_fenicsx._errors import SafemError
from safem_fenicsx._progress import stage
from safem_fenicsx.analysis._adapt import Attempt
from safem_fenicsx.analysis._green import Dual, GreenOperator
from safem_fenicsx.discretisation._problem import Problem
from safem_fenicsx.fem._exits import cut_mesh, edge_errors, stopping
from safem_fenicsx.fem._losses import losses
from safem_fenicsx.fem._space import make_space
from safem_fenicsx.fem.estimates._degrees import compared_degrees, coupling_errors
from safem_fenicsx.fem.estimates._dual_weighted import (
    at_least,
    noise_loads,
    wall_errors,
    wall_fluxes,
)
from safem_fenicsx.fem.estimates._truncation import ArtificialBoundary, artificial_boundary
from safem_fenicsx.fem.model_error._overshoot import model_terms
from safem_fenicsx.fields import Field, basis
from safem_fenicsx.meanfield import AbsorbingSet
from safem_fenicsx.meshing import TreeMesh
from safem_fenicsx.model import Condition

TOO_RARE = (
    "The passage is too rare for floating point: its time or the odds against it exceed 1e270. "
    "Move the target nearer, or use a smaller system."
)
_SLOWEST = 1.5  # at a corner of the target, the error can exceed what the last degree changed
_DOUBT = 5.0  # tolerances; values away from the start that may be further off are withheld


@dataclass(frozen=True, eq=False)
class Passage:
    """A question.

    Attributes:
        problem: The network and the tolerance.
        start: (d,).
        exits: The target, then ``before`` if it is given, then the traps.
        named: How many of the exits are not traps.
        wells: (w, d) those outside the exits.
        faces: The traps that are whole walls.
    """

    problem: Problem
    start: np.ndarray
    exits: Sequence[Condition]
    named: int
    wells: np.ndarray
    faces: list[AbsorbingSet]


@dataclass(frozen=True, eq=False)
class Solution:
    """Its answer on one mesh.

    Attributes:
        values: At the start: the mean time; the variance over that mean's square; and, with two
            named exits, the chance of the first.
        fields: The same from every state, NaN where it is in doubt.
        lost: The chance of ending in a trap.
        model_error: Finds the relative change that the master equation would make.
        residual: Of the linear solves.
    """

    values: np.ndarray
    fields: tuple[Field, ...]
    lost: float
    model_error: Callable[[], float]
    residual: float


@dataclass(frozen=True, eq=False)
class _Goal:
    """A backward solution, its value at the start, and the size of its right-hand side."""

    z: Dual
    value: float
    source: float


def attempt_passage(passage: Passage, meshed: TreeMesh) -> Attempt[Solution]:
    """Solve with two degrees, and weigh each error by the time that runs spend there."""
    problem, system = passage.problem, passage.problem.system
    cut = cut_mesh(meshed, passage.exits)
    mesh, (low, high) = cut.meshed.simplices, compared_degrees(problem.degree)[-2:]
    space = make_space(mesh, low, problem.comm)
    drains = losses(system, mesh, passage.faces, high)[0]
    with stopping(problem, cut, space, passage.wells, drains) as A:
        rough = _goals(passage, A)
    space = space.of_degree(high)
    with stopping(problem, cut, space, passage.wells, drains) as A:
        goals = _goals(passage, A)
        if A.beyond_floats or (passage.named > 1 and abs(goals[2].value) < 1e-270):
            raise SafemError(TOO_RARE)
        source = _point_source(A, passage.start)
        occupation = space.field(A.forward(source))
        in_traps = np.arange(len(passage.exits) + 1) >= passage.named
        lost = A.backward(0 * source, in_traps).field(passage.start[None])[0]
        with stage("estimate"):
            walls = artificial_boundary(system, cut.meshed)
            kept = goals if problem.degree == high else rough
            fields = [
                _where_sure(passage, A, walls, occupation, goal, other, own.z.field)
                for goal, other, own in zip(goals, rough, kept, strict=True)
            ]

    with stage("estimate"):
        errors, tails = [], []
        for number, (goal, other) in enumerate(zip(goals, rough, strict=True)):
            # The standard deviation errs by half as much as the variance.
            weight = (0.5 if number == 1 else 1.0) / abs(goal.value)
            g = occupation.with_values(occupation.values * weight)
            wrong = A.unresolved or goal.value <= 0
            change = 1.0 if wrong else _SLOWEST * weight * abs(goal.value - other.value)
            inner = at_least(coupling_errors(system, g, goal.z.local), change)
            errors.append(inner + edge_errors(problem, cut, space, g, goal.z.field))
            tails.append(wall_errors(walls, g, goal.z.local, goal.source))
        worst = max(tails, key=lambda one: one.masses.sum())

    def model_error() -> float:
        shifts = []
        for goal, at_target in zip(goals[::2], (0.0, 1.0), strict=False):  # the time, the chance
            g = occupation.with_values(occupation.values / abs(goal.value))
            rhs = g.with_values(np.full_like(g.values, goal.source))
            shifts.append(model_terms(system, cut, passage.start, g, goal.z, rhs, at_target))
        return float(np.abs(shifts).max())

    values = np.abs([goal.value for goal in kept])
    solution = Solution(values, tuple(fields), abs(lost), model_error, A.K.solver.residual)
    worst = dataclasses.replace(worst, inside=cut.gathered(tails[0].inside))
    return Attempt(solution, space.size, cut.gathered(np.max(errors, axis=0)), worst)


def _goals(passage: Passage, A: GreenOperator) -> list[_Goal]:
    def goal(z: Dual, source: float) -> _Goal:
        return _Goal(z, float(z.field(passage.start[None])[0]) or 1e-300, source)

    time = goal(A.backward(A.space.cell_loads()), 1.0)
    scaled = time.z.local.with_values(time.z.local.values / time.value)
    spread = goal(A.backward(noise_loads(passage.problem.system, A.space, scaled)), 0.0)
    goals = [time, dataclasses.replace(spread, source=abs(spread.value / time.value))]
    if passage.named > 1:
        goals.append(
            goal(A.backward(np.zeros(A.space.size), np.eye(len(passage.exits) + 1)[0]), 0.0)
        )
    return goals


def _point_source(A: GreenOperator, start: np.ndarray) -> np.ndarray:
    space, source = A.space, np.zeros(A.space.size)
    (cell,), reference = space.field(source).locate(start[None])
    if cell < 0:
        raise SafemError("The start lies outside the box. Widen the box, or leave it unset.")
    source[space.dofs[cell]] = basis(len(start), space.degree, reference)[0]
    return source


def _where_sure(
    passage: Passage,
    A: GreenOperator,
    walls: ArtificialBoundary,
    occupation: Field,
    goal: _Goal,
    rough: _Goal,
    field: Field,
) -> Field:
    """The field, with NaN in the cells that the mesh's coarseness or its walls may spoil."""
    z, volumes = goal.z.field, field.mesh.volumes
    source = np.full(len(volumes), goal.source)
    fluxes = wall_fluxes(walls, walls.tails(occupation), goal.z.local, source)
    missed = A.backward(
        A.space.cell_loads(np.bincount(walls.cells, fluxes, len(volumes)) / volumes)
    )
    doubt = np.abs(missed.field.values) + np.abs(
        z.values - rough.z.field.of_degree(z.degree).values
    )
    sure = doubt.mean(axis=1) <= _DOUBT * passage.problem.tol * np.abs(z.values).mean(axis=1)
    sure[field.locate(passage.start[None])[0]] = True
    return field.with_values(np.where(sure[:, None], field.values, np.nan))
