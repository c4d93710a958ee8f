"""The pinned matrices of one degree after another, each helping to solve with the next."""

import dataclasses
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any, Self

import numpy as np

from safem_fenicsx.discretisation import Problem
from safem_fenicsx.fem._assembly import generator
from safem_fenicsx.fem._outflow import through_pressed
from safem_fenicsx.fem._space import LagrangeSpace
from safem_fenicsx.fem.estimates._truncation import ArtificialBoundary
from safem_fenicsx.fem.solvers._multigrid import Multigrid
from safem_fenicsx.fem.solvers._policy import choose_method, iterating_pays, multigrid_patience
from safem_fenicsx.fem.solvers._schwarz import Schwarz
from safem_fenicsx.linalg import EarlierFactors, Method, Pinned, pinned


class DegreeHierarchy:
    """The ``Hierarchy`` of Lagrange spaces on one mesh. Collective; use it as a context manager.

    Args:
        problem: The network, the settings and the budget.
        spaces: Of rising degree.
        vertices: Those to pin. With several, every matrix is factorised in double precision.
        many_solves: Whether each matrix serves many solves, so that no iteration would pay.
        tube: Whether the mesh is one. Multigrid fails along a cycle, and the factors are sparse.
        earlier: The factors of other solves on this mesh. It takes in those of this one.
        drained: The boundary, if a strong drift is to pass through it. The pin feeds that in again.
    """

    def __init__(
        self,
        problem: Problem,
        spaces: Sequence[LagrangeSpace],
        vertices: np.ndarray,
        *,
        many_solves: bool = False,
        tube: bool = False,
        earlier: EarlierFactors | None = None,
        drained: ArtificialBoundary | None = None,
    ) -> None:
        self.spaces = spaces
        self._problem, self._vertices, self._drained = problem, vertices, drained
        self._cells, self._precise = len(spaces[0].simplices.cells), len(vertices) > 1
        self._tube, hopeless = tube, tube and problem.settings.solver is None
        self._earlier = None if self._precise or many_solves else earlier
        nearby = self._earlier.kept if self._earlier else {}
        self._iterated = {
            space.degree
            for space in spaces
            if not (self._precise or many_solves or hopeless or space.degree in nearby)
            and iterating_pays(problem, self._cells, space.degree)
        }
        self._held = ExitStack()
        self._below: tuple[LagrangeSpace, Pinned] | None = None

    def factorise(self, space: LagrangeSpace) -> Pinned:
        """The matrix of the next degree. Those below it end, unless they precondition it."""
        automatic = self._problem.settings.solver is None
        if self._below is None and space.degree == 2 and 2 in self._iterated and automatic:
            self.factorise(space.of_degree(1))  # only as the coarsest level of multigrid
        self._keep_factors()
        method, pins = self._method(space), space.at_vertices(self._vertices)
        if not any(isinstance(each, Multigrid) for each in method.preconditioners):
            self._held.close()
        system, losses = self._problem.system, None
        matrix = generator(system, space)
        if self._drained is not None:
            for outflow in through_pressed(system, space.simplices, self._drained, space.degree):
                outflow.adder(space)(matrix, 0.0)
                losses = outflow.loads(space)
        self._below = space, self._held.enter_context(pinned(matrix, space, pins, method, losses))
        return self._below[1]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: Any) -> None:
        if failure[0] is None:
            self._keep_factors()
        self._held.__exit__(*failure)

    def _keep_factors(self) -> None:
        if self._earlier and self._below and self._below[0] in self.spaces:
            self._earlier.keep(self._below[0].degree, self._below[1].solver)

    def _method(self, space: LagrangeSpace) -> Method:
        degree = space.degree
        method = choose_method(
            self._problem, self._cells, degree, precise=self._precise, tube=self._tube
        )
        below = self._below[1].solver if self._below else None
        if below and below.has_given_up("mixed") and "direct" in method.chain:
            method = dataclasses.replace(method, chain=("direct",))  # a higher degree is no better
        if self._earlier and degree in self._earlier.kept:
            return dataclasses.replace(method, preconditioners=(self._earlier.kept[degree],))
        if degree not in self._iterated:
            return dataclasses.replace(method, many_solves=degree == 1 and 2 in self._iterated)
        tried = filter(None, [self._multigrid(space, method), self._schwarz(space, method)])
        patience = multigrid_patience(self.spaces[-1].size)
        return dataclasses.replace(method, preconditioners=(*tried,), patience=patience)

    def _multigrid(self, space: LagrangeSpace, method: Method) -> Multigrid | None:
        """Multigrid over the solver of the degree below, unless it has no prospect."""
        if self._below is None:
            return None
        lower, below = self._below[0], self._below[1].solver
        nested = isinstance(below.preconditioner, Multigrid)
        # Where it failed at degree 3 it will at 4 too, which tries only if it cannot be factorised.
        failed = lower.degree == 3 and 3 in self._iterated and not nested
        if below.kind == "iterative" or (failed and method.chain[0] != "iterative"):
            return None
        rough = (nested and lower.degree == 2) or isinstance(below.preconditioner, Schwarz)
        return Multigrid(lower, space, below.ksp.getPC(), rough=rough)

    def _schwarz(self, space: LagrangeSpace, method: Method) -> Schwarz | None:
        """Factors by subdomain, unless those of the whole matrix are wanted.

        They are for later solves, and at degree 2 as the coarse level of degree 3.
        """
        whole = self._earlier or space.degree <= 2 or self._problem.settings.solver
        if whole or space.comm.size == 1 or method.chain[0] == "iterative":
            return None
        return Schwarz(space, space.at_vertices(self._vertices)[0], method.chain[0])
