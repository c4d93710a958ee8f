"""A density carried through time on one mesh, with what it loses on the way."""

import itertools
from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from safem_fenicsx.analysis.evolution._comoving import Comoving
from safem_fenicsx.analysis.evolution._pilot_runs import Course
from safem_fenicsx.fem import FiniteElements, LagrangeSpace, Outflow, projected
from safem_fenicsx.fields import Field
from safem_fenicsx.linalg import Exponential, Method, RungeKutta, destroy
from safem_fenicsx.model import is_steady


def transport(
    course: Course,
    elements: FiniteElements,
    space: LagrangeSpace,
    losses: Sequence[Outflow],
    method: Method,
    loads: Sequence[tuple[np.ndarray, int, float]],
    since: float,
    times: np.ndarray,
    step: float,
) -> list[tuple[list[Field], float]]:
    """Solve M dp/dt = −A(t) p from several starts, which share the factorisations. Collective.

    Args:
        course: The network and the times at which its rates change.
        elements: The discretisation.
        space: One of its spaces.
        losses: Terms to add to the weak form.
        method: How to factorise.
        loads: For each start, its load, the degree of that load, and the L1 error allowed.
        since: The time of the starts.
        times: Increasing later times.
        step: A guess at the first step's length.

    Returns:
        For each start, the fields at the times, and the error that the time steps made.
    """
    system, generator, M = course.seen, elements.generator_over_time(space), elements.mass(space)
    adders = [loss.adder(space) for loss in losses]

    def operator(time: float) -> PETSc.Mat:
        A = generator(time)
        for add in adders:
            add(A, time)
        return A

    found = [[projected(space, M, load, degree)] for load, degree, _ in loads]
    errors, made = np.zeros(len(loads)), [since]
    slack = 1e-12 * course.end
    jumps = course.jumps[(course.jumps > since + slack) & (course.jumps < times[-1] - slack)]
    for begin, end in itertools.pairwise([since, *jumps, times[-1]]):
        stops = np.append(times[(times > begin) & (times < end)], end)
        if not isinstance(system, Comoving) and is_steady(system, begin, end):
            solver = Exponential(
                space, space.nodes(), M, operator((begin + end) / 2), method, min(step, end - begin)
            )
        else:
            solver = RungeKutta(space, system.dimension, M, operator, method, course.marks)  # type: ignore[assignment]
        with solver:
            starts = np.array([states[-1] for states in found])
            tols = np.array([tol for *_, tol in loads]) / (len(jumps) + 1)
            results, spent = solver.advance(starts, begin, stops, tols)
        for states, result in zip(found, results, strict=True):
            states.extend(result)
        errors += spent
        made.extend(stops)
    destroy(M)
    kept = np.searchsorted(made, times)
    return [
        ([space.field(states[k]) for k in kept], float(error))
        for states, error in zip(found, errors, strict=True)
    ]


def outflow(
    losses: Sequence[Outflow], fields: Sequence[Field], times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Points (n, d), and the probability (times, n) that leaves through each per unit time."""
    mesh = fields[0].mesh
    points, flows = [np.empty((0, mesh.dimension))], [np.empty((len(times), 0))]
    for loss in losses:
        corners = mesh.vertices[mesh.cells[loss.cells]]
        places = corners[:, :1] + loss.reference @ (corners[:, 1:] - corners[:, :1])
        points.append(places.reshape(-1, mesh.dimension))
        flows.append(loss.flows(fields, times).reshape(len(times), -1))
    return np.vstack(points), np.hstack(flows)
