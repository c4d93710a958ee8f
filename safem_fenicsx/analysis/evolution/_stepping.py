"""M dp/dt = −A(t) p across one window, in each of a discretisation's spaces."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from safem_fenicsx._errors import SafemError
from safem_fenicsx._parallel import on_root
from safem_fenicsx._progress import stage
from safem_fenicsx.analysis.evolution._window import WindowProblem
from safem_fenicsx.discretisation import Evolving, Function, Space
from safem_fenicsx.linalg import Exponential, RungeKutta, destroy, projected
from safem_fenicsx.model import is_steady

_STEPPING = 0.05  # of the tolerance, for the time steps of the whole evolution
_ROUNDING = 1e-11  # no step can be asked for a smaller L1 error
_SAME_TIME = 1e-12  # of the last time; no piece is made so short


@dataclass(frozen=True, eq=False)
class Stepped:
    """The densities at a window's checks.

    Attributes:
        by_space: In each space, the poorest first.
        result: One of those lists.
        inherited: What has become of the start's ``error`` by each check, if it had one.
        last_change: At the end, from the second richest space to the richest.
        last_inherited: The last of ``inherited``, in the richest space too; or zero.
        step_error: The L1 error of the result's time steps.
        missed: The start's probability that lay on none of the cells.
        dofs: The result's unknowns.
    """

    by_space: list[list[Function]]
    result: list[Function]
    inherited: list[Function]
    last_change: Function
    last_inherited: Function
    step_error: float
    missed: float
    dofs: int


def step_across(task: WindowProblem, discretisation: Evolving) -> Stepped:
    """Carry the start on to the cells, and through the window. Collective."""
    problem, start = discretisation.problem, task.start
    if problem.comm.size > 1 and not discretisation.worth_sharing:
        alone = discretisation.for_problem(dataclasses.replace(problem, comm=MPI.COMM_SELF))
        return on_root(problem.comm, functools.partial(step_across, task, alone))
    spaces, loose = discretisation.spaces(), _STEPPING * task.tol
    second = spaces[-2:][0]  # good enough for an error, and cheaper than the richest
    with stage("transfer"):
        loads = discretisation.loads(start.density, spaces)
        error_loads = [] if start.error is None else discretisation.loads(start.error, [second])
    held = loads[-1].sum()
    if not abs(start.mass - held) < start.mass / 2:
        raise SafemError("The start lies outside the box. Widen the box, or leave it unset.")

    by_space, inherited = [], list[Function]()
    for space, load in zip(spaces, loads, strict=True):
        is_result = space.degree == discretisation.degree  # the others serve only the estimate
        starts = [load * (start.mass / held), *(error_loads if space is second else [])]
        tols = [max(loose * task.share, _ROUNDING) if is_result else loose / 2, loose]
        found, errors = _evolved(task, discretisation, space, starts, np.array(tols[: len(starts)]))
        by_space.append(found[0])
        if len(found) > 1:
            inherited = found[1]
        if is_result:
            result, step_error, dofs = found[0], float(errors[0]), space.size

    richest = spaces[-1]
    change = richest.unknowns(by_space[-1][-1]) - richest.unknowns(by_space[-2:][0][-1])
    left = richest.unknowns(inherited[-1]) if inherited else np.zeros(richest.size)
    ends = richest.field(change), richest.field(left)
    return Stepped(by_space, result, inherited, *ends, step_error, start.mass - held, dofs)


def _evolved(
    task: WindowProblem,
    discretisation: Evolving,
    space: Space,
    loads: Sequence[np.ndarray],
    tols: np.ndarray,
) -> tuple[list[list[Function]], np.ndarray]:
    """From each of n loads, the functions at the checks; and the steps' L1 errors (n,).

    The starts share the factorisations. A new piece of time begins wherever a rate jumps.
    """
    schedule, window = task.schedule, task.window
    method = discretisation.method(space, many_solves=True)
    generator, M = discretisation.generator_over_time(space), discretisation.mass(space)
    slack, cuts, checks = _SAME_TIME * schedule.end, schedule.discontinuities, window.checks
    cuts = cuts[(cuts > window.since + slack) & (cuts < checks[-1] - slack)]
    states, errors = np.array([projected(space, M, load) for load in loads]), np.zeros(len(loads))
    found: list[list[Function]] = [[] for _ in loads]
    tols = tols / (len(cuts) + 1)
    for begin, end in itertools.pairwise([window.since, *cuts, checks[-1]]):
        times = checks[(checks > begin) & (checks <= end)]
        stops = np.union1d(times, [end])
        if schedule.path is None and is_steady(schedule.system, begin, end):
            A, step = generator((begin + end) / 2), min(window.step, end - begin)
            with Exponential(space, space.nodes(), M, A, method, step) as exponential:
                reached, spent = exponential.advance(states, begin, stops, tols)
        else:
            dimension, breakpoints = schedule.system.dimension, schedule.breakpoints
            stepper = RungeKutta(space, dimension, M, generator, method, breakpoints)
            reached, spent = stepper.advance(states, begin, stops, tols)
        for functions, unknowns in zip(found, reached, strict=True):
            functions.extend(map(space.field, unknowns[: len(times)]))
        states, errors = reached[:, -1], errors + spent
    destroy(M)
    return found, errors
