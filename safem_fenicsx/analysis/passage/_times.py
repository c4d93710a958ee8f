"""The distribution of a passage time, from the density of the runs that have not yet ended.

That is stepped through time on the cells of the passage. Once what is left lies in wells that are
rarely left, rounding would drown its loss, and the chain between the wells takes over.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from safem_fenicsx._progress import stage
from safem_fenicsx.analysis._adapt import Attempt
from safem_fenicsx.analysis._green import GreenOperator, green_operator
from safem_fenicsx.analysis.passage._backward import Passage, attempt_passage
from safem_fenicsx.discretisation import Discretisation, Errors, Function, Problem, Space, at_least
from safem_fenicsx.linalg import Allowance, Exponential, projected, with_quick_solves
from safem_fenicsx.results import PassageTimes

_A_DECADE, _A_DEVIATION, _DEVIATIONS = 16, 6, 6  # rows of the table, and how far those of a bell go
_FIRST = 1e-4  # of the mean time or of the wells' own: the first row after 0
_AT_ONCE = 2 * _A_DECADE  # rows, whose densities are in memory together
_LEFT = 1e-3  # of the tolerance: the runs that need not be followed, and the steps' error
# Times the stay of a run at a pin: when the chain takes over; and if that proves too early, when
# rounding makes it.
_RARE, _LATEST = 1e4, 1e10
_SETTLED = 0.7  # of the tolerance: the miss of either moment, over the mean, that shows it
_JOINED, _PARTS, _MOST_TABLES = 0.2, 4, 6  # of the tolerance: a step's error that has it divided
_SLOPE = 8  # the error of a cubic's slope, times its step, over that of its values
_FEW = 4.0  # jumps
_CAUTION = 1.5  # on the change from the degree below
_SHARES = (0.03, 0.3, 0.7)  # of the runs: when the cells are blamed for the error


@dataclass(frozen=True, eq=False)
class _Tabled:
    """A table, the densities at some of its rows, and whether the chain gave any."""

    table: PassageTimes
    fields: dict[int, Function]
    chained: bool


def attempt_times(passage: Passage, discretisation: Discretisation) -> Attempt[PassageTimes]:
    """In each space, with the errors of the mean and the deviation beside those of any chance."""
    moments, problem = attempt_passage(passage, discretisation), discretisation.problem
    (mean, spread), tol = moments.result.values[:2], problem.tol
    spaces, work = discretisation.spaces()[-2:], Allowance(problem.patience.bounded)
    with green_operator(discretisation, spaces[0], passage.wells) as A:
        stay = (A.K.responses() @ A.space.cell_loads()).max() if len(A.K.pins) else math.inf
    times, rare = _rows(mean, mean * math.sqrt(spread), abs(stay), tol), _RARE
    step = functools.partial(_stepped, discretisation, passage, work)
    for _ in range(_MOST_TABLES):
        table = (found := step(spaces[-1], times, rare, None)).table
        between = _between_rows(table)
        # A pin's stay is that of the fastest reactions, and the wells may settle far later.
        unsettled = found.chained * np.abs(_moments_of(table, mean) - [1, math.sqrt(spread)]).max()
        if unsettled > _SETTLED * tol and rare == _RARE:
            rare = _LATEST
        elif (coarse := np.flatnonzero(between > _JOINED * tol)).size:
            finer = np.linspace(times[coarse], times[coarse + 1], _PARTS + 1)
            times = np.union1d(times, finer[1:-1])
        else:
            break
    rough = found if len(spaces) == 1 else step(spaces[0], table.times, rare, found)
    with stage("estimate"):
        change = _CAUTION * np.abs(table.survivals - rough.table.survival(table.times)).max()
        gaps = _CAUTION * np.abs(table.densities - rough.table.pdf(table.times))
        gaps += np.append(_SLOPE * between / np.diff(table.times), 0.0)
        gaps = np.maximum(gaps, np.maximum(np.roll(gaps, 1), np.append(gaps[1:], 0.0)))
        cells = moments.errors.cells
        if change > cells.sum() and (shared := sorted(found.fields.keys() & rough.fields.keys())):
            blame = [_gap(spaces[-1], found.fields[k], rough.fields[k]) for k in shared]
            cells = np.sum([each / max(each.sum(), 1e-300) for each in blame], axis=0)
            cells *= change / max(cells.sum(), 1e-300)
    own = between.max() + _LEFT * tol + unsettled * (unsettled > _SETTLED * tol)
    errors = Errors(at_least(cells, change + own), moments.errors.tails)
    if own > tol:
        errors = replace(errors, obstacle="its time scales are too many, or lie too far apart")
    table = _with_first_jumps(
        replace(table, density_errors=gaps, error=errors.total), passage, problem
    )
    return Attempt(table, discretisation, moments.dofs, errors)


def _between_rows(table: PassageTimes) -> np.ndarray:
    """(k - 1,) the error of the cubic in each step, from that of every other row alone."""
    rows, misses = len(table.times), np.zeros(len(table.times))
    for first in (0, 1) if rows > 4 else ():
        kept, skipped = slice(first, None, 2), slice(first + 1, rows - 1, 2)
        halved = PassageTimes(table.times[kept], table.survivals[kept], table.densities[kept])
        misses[skipped] = np.abs(halved.survival(table.times[skipped]) - table.survivals[skipped])
    return np.maximum(misses[:-1], misses[1:]) / 8


def _moments_of(table: PassageTimes, unit: float) -> np.ndarray:
    """The mean and the standard deviation of its time in some unit, by Simpson's rule."""
    ends = np.append(table.times, table.times[-1] * np.geomspace(1.1, 100, 50))
    times = np.array([ends[:-1], (ends[:-1] + ends[1:]) / 2, ends[1:]])
    weights = np.outer([1, 4, 1], np.diff(ends) / unit) / 6 * table.survival(times)
    mean, square = weights.sum(), 2 * (weights * (times / unit)).sum()
    return np.array([mean, math.sqrt(max(square - mean**2, 0.0))])


def _with_first_jumps(table: PassageTimes, passage: Passage, problem: Problem) -> PassageTimes:
    """A diffusion says little of the runs that end within a few jumps."""
    moving = problem.system.jumps[:, ~problem.counted].any(axis=1)
    if not (pace := problem.system.propensities(passage.start[None])[0, moving].sum()):
        return table
    early, ended = table.times < _FEW / pace, float(1 - table.survival(np.array(_FEW / pace)))
    errors = table.density_errors + early * ended * pace
    return replace(table, density_errors=errors, grain=ended / _FEW)


def _rows(mean: float, std: float, stay: float, tol: float) -> np.ndarray:
    """From 0 to where, by Chebyshev's inequality, next to no run is left."""
    first, last = _FIRST * min(mean, stay), mean + std / math.sqrt(_LEFT * tol)
    times = np.geomspace(first, last, 1 + math.ceil(_A_DECADE * math.log10(last / first)))
    bell = mean + std * np.linspace(-_DEVIATIONS, _DEVIATIONS, 2 * _DEVIATIONS * _A_DEVIATION + 1)
    bell = bell[bell * (10 ** (1 / _A_DECADE) - 1) > std / _A_DEVIATION]
    apart = (times < bell.min(initial=np.inf)) | (times > bell.max(initial=0.0))
    return np.union1d(np.append(0.0, times[apart]), bell)


def _stepped(
    discretisation: Discretisation,
    passage: Passage,
    work: Allowance,
    space: Space,
    times: np.ndarray,
    rare: float,
    lead: _Tabled | None,
) -> _Tabled:
    """As far as any runs are left; or as far as a ``lead`` went, and with the same densities."""
    tol = _LEFT * discretisation.problem.tol
    ending, M = discretisation.absorbing_generator(space), discretisation.mass(space)
    M.zeroRowsColumns(np.flatnonzero(~ending.free).astype(PETSc.IntType), 1.0)
    living = ending.free * 1.0
    weights = [
        space.product(matrix, living, transposed=True) * living for matrix in (M, ending.matrix)
    ]
    state = space.point_load(passage.start) * living
    state = projected(space, M, state) if space.degree else state
    columns, fields, row, chained = [np.dot(weights, state)], {}, 0, False
    method = with_quick_solves(discretisation.method(space, many_solves=True), space.size)
    with green_operator(discretisation, space, passage.wells) as A:
        stays = A.K.responses() @ weights[0] if len(A.K.pins) else np.full(1, np.inf)
        while row < len(times) - 1 and (lead or columns[-1][0] > tol):
            if chained := bool(times[row] > rare * np.abs(stays).max()):
                columns += _by_the_chain(A, space.product(M, state), stays, times[row:])
                break
            stops = times[row + 1 : row + 1 + _AT_ONCE]
            matrices, first = (M, ending.matrix), stops[0] * 10 - times[row]
            with Exponential(space, space.nodes(), *matrices, method, first, work=work) as steps:
                (states,), _ = steps.advance(state[None], times[row], stops, np.array([tol / 10]))
            for state in states:
                row, before = row + 1, columns[-1][0]
                columns.append(np.dot(weights, state))
                passed = any(columns[-1][0] < 1 - share <= before for share in _SHARES)
                if (row in lead.fields) if lead else passed:
                    fields[row] = space.field(state)
    survivals, densities = np.transpose(columns)
    if discretisation.problem.system.bursts and not space.degree:
        # The steps leave the stages of a burst, which hold no probability, as they please.
        from scipy.interpolate import CubicSpline

        logs = np.log(later := times[1 : len(survivals)])
        densities[1:] = -CubicSpline(logs, survivals[1:])(logs, 1) / later
    if discretisation.problem.system.bursts:  # the start's own have not yet been passed on
        densities[0] = densities[1]
    if not discretisation.problem.counted.any():  # a point's first ripples soon cancel
        survivals[0], densities[0] = 1.0, 0.0
    kept = len(survivals)
    if not lead:
        kept = min(int(np.argmin(np.append(survivals > tol, False))) + 1, kept)
    return _Tabled(PassageTimes(times[:kept], survivals[:kept], densities[:kept]), fields, chained)


def _by_the_chain(
    A: GreenOperator, loads: np.ndarray, stays: np.ndarray, times: np.ndarray
) -> list[np.ndarray]:
    """The survival and its rate of loss at the later times, from the loads (size,) at the first."""
    shares = A.committors[: len(stays)] @ loads
    return list(np.transpose(A.chain.survival(np.abs(stays), shares, times[1:] - times[0])))


def _gap(space: Space, fine: Function, rough: Function) -> np.ndarray:
    return fine.with_values(
        fine.values - space.field(space.unknowns(rough)).values
    ).absolute_integrals()
