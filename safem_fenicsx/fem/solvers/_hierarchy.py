"""The pinned matrices of one degree after another, each helping to solve with the next."""

import dataclasses
from collections.abc import Generator
from contextlib import ExitStack

import numpy as np

from safem_fenicsx._errors import SolverError
from safem_fenicsx.discretisation._problem import Problem
from safem_fenicsx.fem._forms import Operator, make_operator
from safem_fenicsx.fem._outflow import drain
from safem_fenicsx.fem._space import Space, make_space
from safem_fenicsx.fem.estimates._truncation import artificial_boundary
from safem_fenicsx.fem.solvers._multigrid import Multigrid
from safem_fenicsx.fem.solvers._policy import iterating_pays, multigrid_patience
from safem_fenicsx.fem.solvers._reuse import Reuse
from safem_fenicsx.fem.solvers._schwarz import Schwarz
from safem_fenicsx.linalg._pinned import Pinned, pinned
from safem_fenicsx.linalg._solver import LinearSolver, Method
from safem_fenicsx.meshing import TreeMesh, islands, nearest_vertices

Rungs = Generator[tuple[Operator, Pinned], None, None]
"""The form and the pinned matrix of one degree after another."""


def factorisations(
    problem: Problem,
    meshed: TreeMesh,
    wells: np.ndarray,
    degrees: range,
    *,
    reused: bool,
    earlier: Reuse | None = None,
    drained: bool = False,
) -> Rungs:
    """The pinned matrix of each degree in turn, ready to solve with. Collective; close it.

    Unless they are to be ``reused`` for many solves, each may precondition the next.
    ``earlier`` holds the work of other solves on this mesh, and takes in that of this one.
    If ``drained``, a strong drift passes through the artificial walls; that needs a single well.
    """
    system, mesh, earlier = problem.system, meshed.simplices, earlier or Reuse()
    vertices, forms = pin_vertices(meshed, wells), earlier.forms
    exact, size = len(vertices) > 1, (len(mesh.cells), system.dimension)
    stale = {} if exact or reused else dict(earlier.factors)
    iterated = {
        degree
        for degree in degrees
        if not (exact or reused or degree in stale)
        and iterating_pays(*size, degree, problem.settings)
    }
    automatic, patience = problem.settings.solver is None, multigrid_patience(*size, degrees[-1])
    # Factors that are kept for later solves must be those of the whole matrix.
    in_parts = automatic and problem.comm.size > 1 and not earlier.roomy
    # Degree 1 may be needed only as multigrid's coarsest level.
    first = 1 if 2 in iterated and automatic else degrees[0]
    methods = {d: problem.method(size[0], d, exact=exact) for d in range(first, degrees.stop)}
    space = forms[min(forms)].space if forms else make_space(mesh, first, problem.comm)
    below, walls = None, artificial_boundary(system, meshed) if drained else None
    with ExitStack() as held:
        for degree, method in methods.items():
            if degree not in forms:
                own = space if degree == space.degree else space.of_degree(degree)
                forms[degree] = make_operator(system, own)
            lower, space = space, forms[degree].space
            pins, multigrid = space.at_vertices(vertices), None
            if degree in iterated and below is not None:
                multigrid = _multigrid(below.solver, lower, space, iterated, method)
            if multigrid is None:
                held.close()
            if degree in stale:
                method = dataclasses.replace(method, preconditioners=(stale[degree],))
            elif degree in iterated:
                # Degree 2 is factorised whole, as the coarse level of degree 3.
                split = in_parts and degree > 2 and method.chain[0] != "iterative"
                schwarz = Schwarz(space, pins[0], method.chain[0]) if split else None
                tried = filter(None, [multigrid, schwarz])
                method = dataclasses.replace(method, preconditioners=(*tried,), patience=patience)
            elif degree == 1 and 2 in iterated:
                method = dataclasses.replace(method, many_solves=True)
            matrix = earlier.matrix(forms[degree], system)
            losses = None if walls is None else drain(matrix, system, space, walls)
            below = held.enter_context(pinned(matrix, space, pins, method, losses))
            if degree in degrees:
                yield forms[degree], below
                if not exact:
                    earlier.keep(degree, below.solver)


def _multigrid(
    below: LinearSolver, lower: Space, space: Space, iterated: set[int], method: Method
) -> Multigrid | None:
    """Multigrid over the solver of the degree below, unless it has no prospect."""
    nested = isinstance(below.preconditioner, Multigrid)
    # Where it failed at degree 3 it will at 4 too, which tries only if it cannot be factorised.
    failed = lower.degree == 3 and 3 in iterated and not nested
    if below.kind == "iterative" or (failed and method.chain[0] != "iterative"):
        return None
    rough = (nested and lower.degree == 2) or isinstance(below.preconditioner, Schwarz)
    return Multigrid(lower, space, below.ksp.getPC(), rough=rough)


def pin_vertices(meshed: TreeMesh, wells: np.ndarray) -> np.ndarray:
    """The vertex nearest each well (w, d), without repeats."""
    vertices = np.unique(nearest_vertices(meshed.simplices, wells))
    if len(vertices) > 1 and np.ptp(islands(meshed.simplices)[vertices]):
        raise SolverError(
            "No way was found between the wells, so their weights cannot be computed. Give a box "
            "around all of them with Settings(box=..., far_cells=True)."
        )
    return vertices
