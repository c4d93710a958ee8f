"""A first passage on one discretisation, by the backward equation.

With the generator L, the mean time τ solves −Lτ = 1 and its variance solves −LV = Lτ² − 2τ Lτ,
both zero in the exits. The chance of one exit solves Lq = 0. The matrix of −L is A's transpose.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from safem_fenicsx._errors import SafemError
from safem_fenicsx._progress import stage
from safem_fenicsx.analysis._adapt import Attempt
from safem_fenicsx.analysis._green import GreenOperator, green_operator
from safem_fenicsx.discretisation import Discretisation, Dual, Errors, Function, at_least

_RAREST = 1e-270
TOO_RARE = (
    "The passage is too rare for floating point: its time or the odds against it exceed 1e270. "
    "Move the target nearer, or use a smaller system."
)
_SLOWEST = 1.5  # at a corner of the target, the error can exceed what the last degree changed
_WITHHELD = 5.0  # tolerances; values away from the start that may be further off are withheld


@dataclass(frozen=True, eq=False)
class Passage:
    """A question.

    Attributes:
        start: (d,).
        named: 1 for a target alone, or 2 with ``before``. The exits after those are extinctions.
        wells: (w, d) those outside the exits.
    """

    start: np.ndarray
    named: int
    wells: np.ndarray


@dataclass(frozen=True, eq=False)
class Goal:
    """A backward solution.

    Attributes:
        z: The solution.
        value: Its value at the start.
        source: The size of its right-hand side.
        power: That of ``value`` which is wanted, and so the factor on its relative error.
    """

    z: Dual
    value: float
    source: float
    power: float = 1.0


@dataclass(frozen=True, eq=False)
class PassageSolution:
    """The answer on one discretisation.

    Attributes:
        values: At the start: the mean time; the variance over that mean's square; and, with two
            named exits, the chance of the first.
        fields: The same from every state, NaN where it is in doubt.
        lost: The chance of ending in an extinction.
        residual: Of the linear solves.
        goals: The solutions in the last space.
        occupation: The time that runs from the start spend in each state.
    """

    values: np.ndarray
    fields: Sequence[Any]
    lost: float
    residual: float
    goals: Sequence[Goal]
    occupation: Function


def attempt_passage(passage: Passage, discretisation: Discretisation) -> Attempt[PassageSolution]:
    """Solve in the last two spaces, and weigh each error by the time that runs spend there."""
    *poorer, space = discretisation.spaces()[-2:]
    if not (source := space.point_load(passage.start)).any():
        raise SafemError("The start lies outside the box. Widen the box, or leave it unset.")
    rough: list[Goal] = []
    for each in poorer:
        with green_operator(discretisation, each, passage.wells) as A:
            rough = _goals(discretisation, A, passage)
    with green_operator(discretisation, space, passage.wells) as A:
        goals = _goals(discretisation, A, passage)
        if A.chain.beyond_floats or (passage.named > 1 and abs(goals[2].value) < _RAREST):
            raise SafemError(TOO_RARE)
        occupation, rough = space.field(A.forward(source)), rough or goals
        extinctions = np.arange(len(A.committors) - len(A.K.pins)) >= passage.named
        lost = A.backward(0 * source, extinctions).field(passage.start[None])[0]
        kept = goals if space.degree == discretisation.degree else rough
        with stage("estimate"):
            fields = []
            for goal, other, own in zip(goals, rough, kept, strict=True):
                sure = _sure(discretisation, A, occupation, goal, other)
                sure[discretisation.locate(passage.start[None])] = True
                values = np.where(sure[:, None], own.z.field.values, np.nan)
                fields.append(own.z.field.with_values(values))

    with stage("estimate"):
        pairs = zip(goals, rough, strict=True)
        errors = [_errors(discretisation, A, occupation, goal, other) for goal, other in pairs]
    tails = max((each.tails for each in errors), key=lambda one: one.mass)
    tails = dataclasses.replace(tails, inside=errors[0].tails.inside)
    worst = Errors(np.max([each.cells for each in errors], axis=0), tails)
    values = np.abs([goal.value for goal in kept])
    solution = PassageSolution(values, fields, abs(lost), A.K.solver.residual, goals, occupation)
    return Attempt(solution, discretisation, space.size, worst)


def model_error(passage: Passage, attempt: Attempt[PassageSolution]) -> float:
    """The relative change that the master equation would make to the time or to the chance."""
    occupation, shifts = attempt.result.occupation, []
    for goal, at_target in zip(attempt.result.goals[::2], (0.0, 1.0), strict=False):
        g = occupation.with_values(occupation.values / abs(goal.value))
        source = g.with_values(np.full_like(g.values, goal.source))
        shift = attempt.discretisation.model_shift(
            g, goal.z, source, origin=passage.start, at_first_exit=at_target
        )
        shifts.append(shift)
    return float(np.abs(shifts).max())


def _goals(discretisation: Discretisation, A: GreenOperator, passage: Passage) -> list[Goal]:
    def at_start(z: Dual) -> float:
        return float(z.field(passage.start[None])[0]) or 1e-300

    time = A.backward(A.space.cell_loads())
    mean = at_start(time)
    scaled = Dual(*(each.with_values(each.values / mean) for each in (time.field, time.local)))
    variance = A.backward(discretisation.noise_loads(A.space, scaled))
    spread = at_start(variance)
    goals = [Goal(time, mean, 1.0), Goal(variance, spread, abs(spread / mean), power=0.5)]
    if passage.named > 1:
        first = np.arange(len(A.committors) - len(A.K.pins)) == 0
        chance = A.backward(np.zeros(A.space.size), first)
        goals.append(Goal(chance, at_start(chance), 0.0))
    return goals


def _errors(
    discretisation: Discretisation, A: GreenOperator, occupation: Function, goal: Goal, rough: Goal
) -> Errors:
    weight = goal.power / abs(goal.value)
    g = occupation.with_values(occupation.values * weight)
    wrong = A.chain.unresolved or goal.value <= 0
    change = 1.0 if wrong else _SLOWEST * weight * abs(goal.value - rough.value)
    cells = at_least(discretisation.dual_weighted_errors(g, goal.z.local), change)
    cells += discretisation.exit_errors(A.space, g, goal.z.field)
    return Errors(cells, discretisation.dual_weighted_tails(g, goal.z.local, goal.source))


def _sure(
    discretisation: Discretisation, A: GreenOperator, occupation: Function, goal: Goal, rough: Goal
) -> np.ndarray:
    """(cells,) where neither the cells' size nor the artificial boundary may spoil a goal."""
    z, space = goal.z.field, A.space
    missed = A.backward(discretisation.boundary_loads(space, occupation, goal.z.local, goal.source))
    change = z.values - space.field(space.unknowns(rough.z.field)).values
    doubt = (np.abs(missed.field.values) + np.abs(change)).mean(axis=1)
    return doubt <= _WITHHELD * discretisation.problem.tol * np.abs(z.values).mean(axis=1)
