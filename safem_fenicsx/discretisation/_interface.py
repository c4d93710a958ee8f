"""The interface between the analyses and a discretisation.

With the mass matrix M and the generator A, the density evolves by M dp/dt = −A p. Each analysis is
linear algebra on those two, and an estimate of its error that it puts together from the indicators
below. Nothing else in an analysis knows what a cell is.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol, Self, TypeVar

import numpy as np
from petsc4py import PETSc

from safem_fenicsx.discretisation._estimates import Balance, Errors, Tails
from safem_fenicsx.discretisation._exits import AbsorbingGenerator
from safem_fenicsx.discretisation._problem import Problem
from safem_fenicsx.discretisation._space import Dual, F, Space
from safem_fenicsx.discretisation._stencil import Stencil
from safem_fenicsx.linalg import Method, Mixture, Pinned
from safem_fenicsx.model import System
from safem_fenicsx.results import Density, Diagnostics, Slope

NO_ROOM = "a finer mesh does not fit in memory"

S = TypeVar("S", bound=Space)


class Hierarchy(Protocol[S]):
    """The pinned generators of a discretisation's spaces, each helping to solve with the next."""

    @property
    def spaces(self) -> Sequence[S]:
        """Those to factorise, in this order."""

    def factorise(self, space: S) -> Pinned:
        """The next matrix, ready to solve with until the one after it is asked for."""


class Discretisation(Protocol[S, F]):
    """A problem on finitely many cells. It is immutable, and all its methods are collective.

    The PETSc objects that it makes belong to the enclosing ``petsc_scope``. It allocates nothing
    until it is used, and then raises ``MeshTooLargeError`` before it exceeds the problem's budget.

    Attributes:
        problem: What it discretises.
        refinements: How many times ``finer`` was called on the way to it.
    """

    problem: Problem
    refinements: int

    @property
    def degree(self) -> int:
        """That of the space whose solution is the result."""

    @property
    def worth_sharing(self) -> bool:
        """Whether many small steps on it are quicker on several ranks than on one."""

    @property
    def seconds(self) -> float:
        """About how long a stationary density takes on it, on one core."""
        return 0.0

    # The cells.

    @property
    def cells(self) -> int:
        """Their number."""

    @property
    def box(self) -> dict[str, tuple[float, float]]:
        """The range of each coordinate."""

    def locate(self, points: np.ndarray) -> np.ndarray:
        """(n,) the cell of each point (n, d), or -1."""

    def near(self, points: np.ndarray) -> np.ndarray:
        """(cells,) which hold one of the points (n, d), or lie beside one that does."""

    def walls_met(self, system: System) -> np.ndarray:
        """Which of ``system.walls`` the cells reach."""

    # The operators.

    def spaces(self) -> Sequence[S]:
        """The spaces whose solutions are compared to estimate the error, the poorest first."""

    def mass(self, space: S) -> PETSc.Mat:
        """M."""

    def generator(self, space: S) -> PETSc.Mat:
        """A, which loses no probability, with the pattern of M."""

    def absorbing_generator(self, space: S) -> AbsorbingGenerator:
        """A for the runs that end at the exits which the discretisation was made for."""

    def pins(self, space: S, wells: np.ndarray) -> np.ndarray:
        """An unknown near each of the wells (w, d), without repeats."""

    def method(self, space: S, *, many_solves: bool = False) -> Method:
        """The linear solvers that suit these matrices and fit in memory."""

    def hierarchy(
        self, wells: np.ndarray, *, many_solves: bool = False
    ) -> AbstractContextManager[Hierarchy[S]]:
        """A in every space, pinned in the wells (w, d), for one solve each or for many."""

    def noise_loads(self, space: S, z: Dual[F]) -> np.ndarray:
        """(size,) the load of L z² − 2 z L z, the rate at which z's variance grows along a run."""

    def derivatives(
        self, space: S, K: Pinned, wells: Mixture, stencils: Sequence[Stencil]
    ) -> tuple[list[F], list[Slope]]:
        """The stationary density's, at fixed counts; and at ``degree``, as results hold them."""

    # The error indicators.

    def density_errors(self, solutions: Sequence[F], time: float = 0.0) -> np.ndarray:
        """(cells,) the L1 error of the result, given the solution in each of the spaces."""

    def tails(self, density: F) -> Tails:
        """What a density would have beyond the artificial boundary."""

    def tails_opened(self, density: F, stencil: Stencil) -> np.ndarray | float:
        """(f,) what a unit of a parameter adds to those by itself, by hastening jumps beyond.

        A diffusion makes none, so there the derivative's own tails tell all.
        """
        return 0.0

    def balance(self, density: F) -> Balance:
        """A check of a stationary density, or one conditioned on survival, by its moments."""

    def dual_weighted_errors(self, primal: F, dual: F) -> np.ndarray:
        """(cells,) about |a(g − g_h, z − z_h)|: the error of a number that pairs g with z."""

    def dual_weighted_tails(self, primal: F, dual: F, source: np.ndarray | float) -> Tails:
        """The same for the truncation, given the size (cells,) of z's right-hand side."""

    def boundary_loads(self, space: S, primal: F, dual: F, source: float) -> np.ndarray:
        """(size,) about the right-hand side that the truncation leaves out of z's equation."""

    def exit_errors(self, space: S, primal: F, dual: F) -> np.ndarray:
        """(cells,) the same number's error from cells that do not follow an exit's edge."""

    # The step from the equation that is solved to the master equation.

    def model_shift(
        self,
        primal: F,
        dual: Dual[F],
        source: F | None = None,
        *,
        origin: np.ndarray | None = None,
        at_first_exit: float = 0.0,
    ) -> complex:
        """What it adds to the number that pairs g with z; NaN if that cannot be told.

        Args:
            primal: g.
            dual: z.
            source: −L z, if it is known.
            origin: (d,) a state that runs visit; by default the initial one.
            at_first_exit: The value of z there. In all other exits it is zero.
        """

    def extra_action(self, density: F, committor: F) -> float:
        """The logarithm of the factor by which it makes a crossing between wells rarer.

        Args:
            density: Where the runs from a well spend their time, in units of one crossing.
            committor: Their chance of getting across.
        """

    # The result.

    def moments(self, density: F) -> tuple[np.ndarray, np.ndarray]:
        """The mean (d,) and the covariance (d, d) of a density's positive part."""

    def density(self, solution: F, diagnostics: Diagnostics, **facts: Any) -> Density:
        """What the user gets. ``facts`` are the keywords of ``make_density``."""

    # Other discretisations.

    def finer(self, errors: Errors) -> Self | str:
        """One that should meet the tolerance, or come nearer to it; or why there is none."""

    def affordable(self) -> Self:
        """This one if it fits the budget, or if the settings fix it; or else a coarser one."""

    def alternative(self, errors: Errors) -> Self | None:
        """Another condition at the artificial boundary, where a stationary solve should try it."""

    def for_problem(self, problem: Problem) -> Self:
        """The same cells for other values of the constants, another budget or other ranks."""

    def reusable(self) -> AbstractContextManager[Self]:
        """The same, but keeping from one solve to the next whatever makes that quicker."""


def walls_reached(cells: Discretisation, system: System) -> np.ndarray:
    """(k, d + 1) the normal and the offset of each of a system's walls that the cells meet."""
    return np.column_stack(system.walls)[cells.walls_met(system)]


class Lasting(Discretisation[S, F], Protocol[S, F]):
    """What steps in time need of a discretisation besides."""

    def generator_over_time(self, space: S) -> Callable[[float], PETSc.Mat]:
        """A at any time, with what absorbing states and the artificial boundary take.

        It has the pattern of M. Each call overwrites the last one's matrix.
        """

    def tails_over_time(
        self, densities: Sequence[F], since: float, times: np.ndarray
    ) -> tuple[Tails, np.ndarray]:
        """The most ``tails`` at any of the times, and what (f,) might have left for good."""


class Evolving(Lasting[S, F], Protocol[S, F]):
    """And what a window of ``evolve`` needs, which takes over from another."""

    def absorbed_flow(
        self, densities: Sequence[F], times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Points (n, d), and the flow (times, n) from each into the model's absorbing states."""

    def boundary_flow(self, densities: Sequence[F], times: np.ndarray) -> np.ndarray:
        """(times,) the flow out through the artificial boundary."""

    def loads(self, source: F | np.ndarray, spaces: Sequence[S]) -> list[np.ndarray]:
        """In each space, the load (size,) of a function on other cells, or of a point (d,).

        What lies on none of these cells is lost.
        """
