"""One window on one discretisation: step across it, and estimate the error."""

from typing import cast

import numpy as np

from safem_fenicsx._progress import stage
from safem_fenicsx.analysis._adapt import Attempt
from safem_fenicsx.analysis.evolution._error_budget import error_budget, weighed
from safem_fenicsx.analysis.evolution._living import LivingPart
from safem_fenicsx.analysis.evolution._mass_balance import mass_balance
from safem_fenicsx.analysis.evolution._stepping import Stepped, step_across
from safem_fenicsx.analysis.evolution._window import WindowProblem, WindowSolution
from safem_fenicsx.discretisation import Discretisation, Evolving, Function


def attempt_window(task: WindowProblem, discretisation: Discretisation) -> Attempt[WindowSolution]:
    """The densities at the checks, with the indicators for a finer discretisation. Collective."""
    discretisation = cast(Evolving, discretisation)  # refining keeps the window's kind
    stepped = step_across(task, discretisation)
    with stage("estimate"):
        balance = mass_balance(task, discretisation, stepped)
        budget = error_budget(task, discretisation, stepped, balance)
        errors, singular = weighed(task, stepped, balance, budget, discretisation.refinements)

    times, masses = task.window.checks, task.start.mass - np.cumsum(balance.absorption.masses)
    end = LivingPart(
        times[-1],
        _of_mass(stepped.result[-1], masses[-1]),
        masses[-1],
        _error_so_far(stepped, budget.own[-1]),
        budget.lasting[-1],
    )
    same, shifts = np.eye(task.schedule.system.dimension), list(map(task.schedule.shift, times))
    solution = WindowSolution(
        densities=[p.mapped(same, shift) for p, shift in zip(stepped.result, shifts, strict=True)],
        masses=masses,
        errors=budget.total,
        leaks=balance.leaks,
        absorption=balance.absorption,
        wall_mass=budget.tails.mass,
        end=end.mapped(same, shifts[-1]),
        singular=singular,
    )
    return Attempt(solution, discretisation, stepped.dofs, errors)


def _of_mass(density: Function, mass: float) -> Function:
    own = density.integrals().sum()
    return density.with_values(density.values * mass / own) if own > 0 else density


def _error_so_far(stepped: Stepped, size: float) -> Function:
    """The window's own error, shaped like the last change of space, plus the inherited one."""
    change = stepped.last_change
    own = change.values * size / max(change.absolute_integrals().sum(), 1e-300)
    return change.with_values(own + stepped.last_inherited.values)
