"""What every analysis starts from: checked arguments, the reduced system and its samples."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np

from safem_fenicsx._errors import MeshTooLargeError, SafemError
from safem_fenicsx._parallel import communicator, one_thread_per_rank, shared_failure
from safem_fenicsx._settings import DEFAULT_TOL, Settings, check_arguments
from safem_fenicsx.fem.solvers._policy import bytes_needed, choose_method, memory_budget
from safem_fenicsx.linalg._options import OptionUse, by_name
from safem_fenicsx.linalg._solver import Method
from safem_fenicsx.meshing import Preview, require_meshable, scout, with_defaults
from safem_fenicsx.model import Network, System, reduce


@dataclass(frozen=True, eq=False)
class Problem:
    """A question about a network, before anything is computed.

    Attributes:
        network: The model.
        system: Its reduced form.
        settings: The user's settings, with the choices that need no samples filled in.
        tol: The tolerance.
        tol_given: Whether the user asked for it.
        seed: Seed of the runs.
        comm: The ranks that share the work.
        budget: Bytes of memory for all of them.
        exact: Whether every solve needs a factorisation in double precision.
        option_use: What has become of the user's PETSc options.
    """

    network: Network
    system: System
    settings: Settings
    tol: float
    tol_given: bool
    seed: int
    comm: MPI.Intracomm
    budget: float
    exact: bool = False
    option_use: OptionUse = field(default_factory=OptionUse)

    @property
    def degree(self) -> int:
        """The polynomial degree of the result."""
        assert self.settings.degree is not None
        return self.settings.degree

    @property
    def most_cuboids(self) -> float:
        """More cuboids than this cannot fit in memory, whichever solver is used."""
        dimension = self.system.dimension
        return self.budget / bytes_needed(
            math.factorial(dimension), dimension, self.degree, "iterative"
        )

    def fits(self, cells: int, *, exact: bool = False) -> bool:
        """Whether a mesh can be solved on within the budget, error estimate included."""
        degree = max(self.degree, 2 if self.settings.adapt else 1)
        return bool(self._method(cells, degree, exact or self.exact).chain)

    def method(self, cells: int, degree: int, *, exact: bool = False) -> Method:
        """The linear solvers for a mesh. ``exact`` asks for double precision throughout."""
        exact = exact or self.exact
        method = self._method(cells, degree, exact)
        if not method.chain:
            solver = "direct" if exact else self.settings.solver or "iterative"
            needed = bytes_needed(cells, self.system.dimension, degree, solver)
            raise MeshTooLargeError(
                f"A mesh of {cells:,} cells of degree {degree} needs about {needed / 1e9:.3g} GB "
                f"with the {solver} solver, and the budget is {self.budget / 1e9:.3g} GB. Lower H "
                "or the degree, set max_cuboids, leave the solver unset, or raise Settings.memory."
            )
        return method

    def scout(self, *, every_well: bool = False) -> Preview:
        """Survey the mean field, simulate, and place the stationary density's first mesh."""
        arguments = (self.system, self.settings, self.tol, self.seed, self.comm)
        with within_memory():
            return scout(*arguments, every_well=every_well)

    def _method(self, cells: int, degree: int, exact: bool) -> Method:
        dimension = self.system.dimension
        return choose_method(cells, dimension, degree, self.settings, self.budget, exact=exact)


def pose(
    network: Network,
    tol: float | None,
    seed: int,
    settings: Settings | None,
    comm: MPI.Intracomm | None,
    *,
    exact: bool = False,
    **reduction: Any,
) -> Problem:
    """Check the arguments that all analyses share, and reduce the network. Collective.

    An analysis that follows one start gives ``reduction``, keywords for ``reduce``. Without any,
    the question is of the long run.
    """
    comm = communicator(comm)
    one_thread_per_rank()
    with shared_failure(comm):
        check_arguments(tol, seed, settings)
        settings = with_defaults(settings or Settings())
        by_name(settings.petsc_options)  # refuses what PETSc could not be given
        reduction = {"starts": settings.starts, "from_start": bool(reduction), **reduction}
        require_meshable(network, **reduction)
        system = reduce(network, **reduction)
    require_agreement(comm, (tol, seed, repr(settings), system.constants.tobytes()))
    budget = memory_budget(settings, comm)
    return Problem(
        network,
        system,
        settings,
        float(tol or DEFAULT_TOL),
        tol is not None,
        int(seed),
        comm,
        budget,
        exact,
    )


@contextmanager
def within_memory() -> Iterator[None]:
    """Refuse, as too large, the work of a block that runs out of memory."""
    try:
        yield
    except MemoryError as error:
        raise MeshTooLargeError(
            f"Memory ran out ({str(error) or 'an allocation failed'}). Ask for a looser tol or a "
            "lower H, or raise the limit of the job or of ulimit."
        ) from error


def slowest(comm: MPI.Intracomm, timings: Mapping[str, float]) -> dict[str, float]:
    """Each stage's time on the rank that took longest over it. Collective."""
    everyone = comm.allgather(dict(timings))
    names = dict.fromkeys(name for rank in everyone for name in rank)
    return {name: float(np.max([rank.get(name, 0.0) for rank in everyone])) for name in names}


def require_agreement(comm: MPI.Intracomm, arguments: tuple[Any, ...]) -> None:
    if len(set(comm.allgather(arguments))) > 1:
        raise SafemError(
            "The ranks were given different networks, settings, tolerances or seeds, but share "
            "one solve. Give them the same, or pass comm=MPI.COMM_SELF to let each solve its own."
        )
