"""The whole states within a mesh, where they are few enough to visit one by one."""

from dataclasses import dataclass

import numpy as np

from safem_fenicsx.fields._field import Field
from safem_fenicsx.meshing import Simplices
from safem_fenicsx.model import System, in_class

_BOX = 10  # times as many states are looked at, since a mesh seldom fills its box
_RATES = 1e7  # states times reactions: more would take over a gigabyte


@dataclass(frozen=True, eq=False)
class WholeStates:
    """The n states of one class.

    Attributes:
        counts: (n, d).
        cells: (n,) the cell of each.
        reference: (n, d) its place there.
        rates: (n, m) the propensities; zero for a jump through a wall.
        targets: (n, m) the state that each jump leads to, or -1 if that is off the mesh.
    """

    counts: np.ndarray
    cells: np.ndarray
    reference: np.ndarray
    rates: np.ndarray
    targets: np.ndarray

    def values(self, field: Field) -> np.ndarray:
        """(n,) those of a field on the same mesh."""
        return field.in_cells(self.cells, self.reference)


def whole_counts(mesh: Simplices, most: float) -> np.ndarray | None:
    """Those (n, d) in a mesh's box, in lexical order; None if it holds none, or over ``most``."""
    lower, upper = np.ceil(mesh.vertices.min(axis=0)), np.floor(mesh.vertices.max(axis=0))
    if mesh.volumes.sum() > most or not 0 < np.prod(upper - lower + 1) <= _BOX * most:
        return None
    shape = (upper - lower + 1).astype(int)
    return lower + np.indices(shape).reshape(len(shape), -1).T


def states_on(system: System, field: Field, origin: np.ndarray, most: float) -> WholeStates | None:
    """Those that the jumps join to the origin (d,); None if there are none or too many.

    That is over ``most``, or fewer in a network of very many reactions.
    """
    counts = whole_counts(field.mesh, most)
    if counts is None:
        return None
    lower, shape = counts[0], (counts[-1] - counts[0] + 1).astype(int)
    counts = counts[in_class(system.jumps, counts - np.rint(origin))]
    cells, reference = field.locate(counts)
    counts, cells, reference = (part[cells >= 0] for part in (counts, cells, reference))
    if not 0 < len(counts) * len(system.jumps) <= _RATES:
        return None
    numbers = np.full(shape + 2, -1)  # with a rim for all that lies beyond

    def places(states: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(np.moveaxis(np.clip(states - lower + 1, 0, shape + 1).astype(int), -1, 0))

    numbers[places(counts)] = np.arange(len(counts))
    ends = counts[:, None] + system.jumps
    rates = np.nan_to_num(system.propensities(counts), posinf=0.0) * system.allows(ends)
    return WholeStates(counts, cells, reference, rates, numbers[places(ends)])
