"""The records of a problem whose runs end."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from safem_fenicsx.meanfield import AbsorbingSet
from safem_fenicsx.model import Condition


@dataclass(frozen=True, eq=False)
class Exits:
    """Where runs end.

    Attributes:
        conditions: The e sets of states at which they are stopped. Where two overlap, the first
            counts.
        absorbing: The model's own absorbing states, into which probability flows.
        awaited: Whether runs go on within those, for as long as they can still meet a condition.
            A gene that has opened for good may yet make the protein that is waited for.
    """

    conditions: Sequence[Condition]
    absorbing: Sequence[AbsorbingSet]
    awaited: bool = False


@dataclass(frozen=True, eq=False)
class AbsorbingGenerator:
    """The matrix A of runs that end, with the identity's rows and columns within the exits.

    Attributes:
        matrix: A.
        free: (size,) which unknowns are not fixed by lying in an exit.
        intakes: For each condition, and last for all other absorbing states, the rate (size,) at
            which it takes from each free unknown, and 1 at its own fixed ones.
    """

    matrix: PETSc.Mat
    free: np.ndarray
    intakes: Sequence[np.ndarray]


@dataclass(frozen=True, eq=False)
class Routes:
    """Where runs go before they end, which a first discretisation must cover.

    Attributes:
        stops: The sets of states that end them. Nothing within those needs cells.
        wells: (w, d) a point in each well outside the stops.
        settled: (n, d) samples of the wells.
        runs: Lines (k, d) that go with the drift, or not far against it.
        paths: Lines (k, d) far against the drift.
        ends: (n, d) where the runs and the paths end.
        returns: Those of the runs that lead back from a path. Coarse cells there would be a short
            cut for ripples, from the well to the exit.
    """

    stops: Sequence[Condition]
    wells: np.ndarray
    settled: np.ndarray
    runs: Sequence[np.ndarray]
    paths: Sequence[np.ndarray]
    ends: np.ndarray
    returns: Sequence[np.ndarray] = ()
