"""What every analysis starts from: checked arguments and the reduced system."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from mpi4py import MPI

import numpy as np

from safem_fenicsx._errors import MeshTooLargeError, SafemError
from safem_fenicsx._parallel import communicator, one_thread_per_rank, shared_failure
from safem_fenicsx._settings import DEFAULT_TOL, Settings, check_arguments, with_defaults
from safem_fenicsx.discretisation._discrete import Discrete, reduce_counting
from safem_fenicsx.discretisation._patience import Patience
from safem_fenicsx.fields import AnyField
from safem_fenicsx.linalg import OptionUse, allocation_errors, by_name, memory_budget
from safem_fenicsx.model import Network, System
from safem_fenicsx.results import POOR, Density, Diagnostics, Trust, make_density

_PRECISE = 1.5  # times as long as a density: for factors in double precision, and more solves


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
        precise: Whether every solve needs a factorisation in double precision.
        option_use: What has become of the user's PETSc options.
        counted_names: The coordinates that are counted one by one. The others are continuous.
        why_counted: The reason, for the summary.
        automatic: Whether the analysis is still to choose which are.
        patience: The work that it may take.
        doubt: From this distance to the master equation, more species are counted if that is quick.
    """

    network: Network
    system: System
    settings: Settings
    tol: float
    tol_given: bool
    seed: int
    comm: MPI.Intracomm
    budget: float
    precise: bool = False
    option_use: OptionUse = field(default_factory=OptionUse)
    counted_names: tuple[str, ...] = ()
    why_counted: str = ""
    automatic: bool = False
    patience: Patience = field(default_factory=Patience)
    doubt: float = POOR

    @property
    def counted(self) -> np.ndarray:
        """(d,) which coordinates are counted."""
        return np.array([name in self.counted_names for name in self.system.coordinates])

    @property
    def countable(self) -> np.ndarray:
        """(d,) which are, or may yet be."""
        return self.counted | self.automatic

    @property
    def discrete(self) -> tuple[str, ...]:
        """The varying species that follow from the counted coordinates alone."""
        rows = zip(self.system.species, self.system.species_matrix, strict=True)
        return tuple(name for name, row in rows if row.any() and not row[~self.counted].any())

    def counting(self, counted: np.ndarray, why: str) -> "Problem":
        """The same question with a choice (d,) of the coordinates to count, and its reason."""
        names = tuple(self.system.coordinates[axis] for axis in np.flatnonzero(counted))
        return replace(self, counted_names=names, why_counted=why if names else "", automatic=False)

    @property
    def target(self) -> float | None:
        """The tolerance that the result answers to. A fixed mesh may have been given none."""
        return self.tol if self.tol_given or self.settings.adapt else None


def pose(
    network: Network,
    tol: float | None,
    seed: int,
    settings: Settings | None,
    comm: MPI.Intracomm | None,
    *,
    discrete: Discrete = (),
    precise: bool = False,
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
        system, counted = reduce_counting(network, discrete, settings, **reduction)
    shared = (tol, seed, repr(settings), system.constants.tobytes(), counted)
    require_agreement(comm, shared, "networks, settings, tolerances or seeds")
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
        precise,
        counted_names=counted or (),
        why_counted="as asked" if counted else "",
        automatic=counted is None,
        patience=Patience(tol is None and settings.memory is None, _PRECISE if precise else 1.0),
    )


@dataclass(frozen=True, eq=False)
class Options:
    """The keywords that all analyses share, for one that poses several problems.

    Attributes:
        aim: A tolerance in place of the default, which leaves the work bounded.
        doubt: ``Problem.doubt``.
    """

    discrete: Discrete
    tol: float | None
    seed: int
    settings: Settings | None
    comm: MPI.Intracomm | None
    aim: float | None = None
    doubt: float = POOR

    @property
    def arguments(self) -> tuple[Discrete, float | None, int, Settings | None, Any]:
        """Those that the user gave."""
        return self.discrete, self.tol, self.seed, self.settings, self.comm

    def posed(self, network: Network, **reduction: Any) -> Problem:
        """As ``pose``. Collective."""
        discrete, *others = self.arguments
        return self.adjusted(pose(network, *others, discrete=discrete, **reduction))  # type: ignore[arg-type]

    def adjusted(self, problem: Problem) -> Problem:
        """One that was posed with the ``arguments``, with the aim and the doubt."""
        return replace(problem, tol=self.tol or self.aim or problem.tol, doubt=self.doubt)


def unjudged_density(problem: Problem, function: AnyField, time: float | None = None) -> Density:
    """One that is only a step on the way to a result, and so has no error and no trust."""
    blank = Diagnostics(error_estimate=0.0, tol=problem.tol, dofs=0, cells=0, residual=0.0)
    network, system, trust = problem.network, problem.system, Trust(jumps=0.0)
    return make_density(network, system, function, blank, problem.comm, time=time, trust=trust)


@contextmanager
def within_memory() -> Iterator[None]:
    """Refuse, as too large, the work of a block that runs out of memory."""
    try:
        with allocation_errors():
            yield
    except MemoryError as error:
        raise MeshTooLargeError(
            f"Memory ran out ({str(error) or 'an allocation failed'}). Ask for a looser tol or a "
            "lower H, or raise the limit of the job or of ulimit."
        ) from error


def require_agreement(comm: MPI.Intracomm, arguments: Hashable, called: str) -> None:
    """Refuse ranks that were given different arguments, by what they are called. Collective."""
    if len(set(comm.allgather(arguments))) > 1:
        raise SafemError(
            f"The ranks were given different {called}, but share one solve. Give them the same, "
            "or pass comm=MPI.COMM_SELF to let each solve its own."
        )
