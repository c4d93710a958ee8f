"""A window's errors by cause, and how much room the tolerance leaves for each.

The cells' error is made anew in every window, and diffuses away. That of the time steps, and what
leaks through the artificial boundary, add up over the windows, each of which has a share.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from safem_fenicsx._errors import SolverError
from safem_fenicsx.analysis.evolution._mass_balance import MassBalance
from safem_fenicsx.analysis.evolution._mesh_densities import of_any_kind, shape_of, signed_moments
from safem_fenicsx.analysis.evolution._stepping import Stepped
from safem_fenicsx.analysis.evolution._window import WindowProblem
from safem_fenicsx.discretisation import Errors, Evolving, Function, Tails
from safem_fenicsx.fields import discrete_of

MOST_EVENTS = 1e13  # reactions, each of which adds a rounding error to the mass
ROUNDING_ADDS_UP = "rounding adds up over so long a time, whose limit solve gives"
_LEAKS = 0.5  # of the tolerance, for what leaves the cells in the whole evolution
_LEAST_ROOM = 0.03  # of the tolerance, for a window, whatever it inherits
_SLIGHT_ESCAPE = 0.03  # of a window's share of the leaks: not worth a search for the wells
_SLIGHT_ROUNDING = 0.1  # of the tolerance
# Standard deviations, in molecules, below which cells are refined only twice, and not at all.
_SUBMOLECULAR, _SINGULAR = 0.3, 1e-4


@dataclass(frozen=True, eq=False)
class ErrorBudget:
    """The L1 errors at a window's k checks.

    Attributes:
        cells: (k, cells) those of this window's cells.
        inherited: (k,) what is left of those of the earlier windows' cells.
        lasting: (k,) those of all time steps, leaks and escapes so far.
        tails: The most that lies beyond the artificial boundary.
        escapes: (f,) what the boundary held back, and might have left for good.
    """

    cells: np.ndarray
    inherited: np.ndarray
    lasting: np.ndarray
    tails: Tails
    escapes: np.ndarray

    @property
    def own(self) -> np.ndarray:
        """(k,) the sum over this window's cells."""
        return self.cells.sum(axis=1)

    @property
    def total(self) -> np.ndarray:
        """(k,) from all causes since the start."""
        return self.own + self.inherited + self.lasting + self.tails.error


def too_long(time: float) -> SolverError:
    """The refusal of a time that double precision cannot span."""
    return SolverError(
        f"A time of {time:g} spans over {MOST_EVENTS:.0e} reactions, which rounding does not let "
        "the steps follow. Ask for earlier times; solve gives the limit."
    )


def error_budget(
    task: WindowProblem, discretisation: Evolving, stepped: Stepped, balance: MassBalance
) -> ErrorBudget:
    """Estimate them. Collective."""
    start, times = task.start, task.window.checks
    each = zip(times, *stepped.by_space, strict=True)
    cells = np.array([discretisation.density_errors(solutions, time) for time, *solutions in each])
    inherited = np.zeros(len(times))
    inherited[:] = [error.absolute_integrals().sum() for error in stepped.inherited] or 0.0
    tails, escapes = discretisation.tails_over_time(stepped.result, start.time, times)
    slight = _SLIGHT_ESCAPE * _LEAKS * task.share * task.tol
    if escapes.sum() > slight and _holds_every_well(task, discretisation):
        escapes = np.zeros_like(escapes)
    escaped = escapes.sum() * (times - start.time) / (times[-1] - start.time)
    lasting = start.lasting_error + stepped.step_error + 2 * (np.abs(balance.leaks) + escaped)
    return ErrorBudget(cells, inherited, lasting, tails, escapes)


def weighed(
    task: WindowProblem,
    stepped: Stepped,
    balance: MassBalance,
    budget: ErrorBudget,
    refinements: int,
) -> tuple[Errors, bool]:
    """The indicators for ``adapt``, and whether some density is too narrow to refine for.

    It aims at the whole tolerance, so each error is scaled by the room that it has.
    """
    room, counts = _room(task, stepped, budget)
    shown = budget.own / room
    excess = np.where(counts, shown, 0.0)
    narrowest = _SUBMOLECULAR if refinements >= 2 else _SINGULAR
    singular = [k for k in np.flatnonzero(excess > 1) if _width(stepped.result[k]) < narrowest]
    excess[singular] = 0.0
    cells = task.tol * _indicators(budget.cells, excess, shown)

    tails, weight = budget.tails, task.tol / room[counts].min()
    leaked = np.clip(np.abs(balance.leaks).max() - stepped.step_error, 0.0, balance.explained)
    lasting = budget.escapes + leaked * tails.masses / max(tails.mass, 1e-300)
    masses = weight * tails.masses + lasting * max(weight, 1 / (_LEAKS * task.share))
    tails = dataclasses.replace(tails, masses=masses)
    return Errors(cells, tails, _obstacle(task, stepped, balance)), bool(singular)


def _holds_every_well(task: WindowProblem, discretisation: Evolving) -> bool:
    """Whether all that passes the boundary would come back. Collective."""
    wells = task.coordinates.wells if task.schedule.path is None else None
    if wells is None:
        return False
    return len(wells) == 1 or bool((discretisation.locate(wells) >= 0).all())


def _room(
    task: WindowProblem, stepped: Stepped, budget: ErrorBudget
) -> tuple[np.ndarray, np.ndarray]:
    """The error (k,) that the cells may make at each check, and (k,) at which checks it counts."""
    spent = budget.inherited + task.start.lasting_error + stepped.step_error
    room, counts = np.maximum(task.tol - spent, _LEAST_ROOM * task.tol), task.wanted.copy()
    if task.carried_tolerance:
        room[-1] *= min(task.carried_tolerance, 1.0) if counts[-1] else task.carried_tolerance
        counts[-1] = True
    return room, counts


def _indicators(cells: np.ndarray, excess: np.ndarray, shown: np.ndarray) -> np.ndarray:
    """(cells,) where to refine, from the errors (k, cells). They add up to the worst excess."""
    # An error is made on the way to the time at which it counts.
    ahead = np.maximum.accumulate(excess[::-1])[::-1]
    blame = np.maximum(excess, np.minimum(ahead / 2, shown)) ** 2 / (cells.sum(axis=1) + 1e-300)
    pattern = (blame[:, None] * cells).max(axis=0)
    return excess.max() * pattern / max(pattern.sum(), 1e-300)


def _width(density: Function) -> float:
    """The least standard deviation, in any direction of the continuous species."""
    real = ~discrete_of(of_any_kind(density))
    return float(np.sqrt(abs(np.linalg.eigvalsh(signed_moments(density)[1][real][:, real])[0])))


def _obstacle(task: WindowProblem, stepped: Stepped, balance: MassBalance) -> str:
    if np.abs(balance.leaks).max() - balance.explained <= _SLIGHT_ROUNDING * task.tol:
        return ""
    end, mean = task.window.checks[-1], signed_moments(shape_of(stepped.result[-1]))[0]
    events = task.schedule.in_frame.propensities(mean, end).sum() * (end - task.start.time)
    if not events > MOST_EVENTS:
        return ""
    if not stepped.result[-1].integrals().sum() > 0:  # there is nothing to go on from
        raise too_long(task.schedule.end)
    return ROUNDING_ADDS_UP
