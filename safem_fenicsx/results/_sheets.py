"""From the quadrature points at which probability left a mesh, to a density where it lies.

Those points are a good part of a standard deviation apart. They give the moments, but a
probability or a marginal needs the polynomials that they stand for.
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from safem_fenicsx.fields import Field, basis, quadrature
from safem_fenicsx.meanfield import AbsorbingSet
from safem_fenicsx.meshing import Simplices
from safem_fenicsx.results._absorbed import Absorbed, Sheet

_ON_THE_SHEET = 1e-3  # molecules; the sheets of one set are a whole molecule apart
_ROUNDING = 1e-9  # of the counts


@dataclass(frozen=True, eq=False)
class _SheetCells:
    """The facets, or the edges, of a mesh in an absorbing set, lifted to where states land.

    Attributes:
        free: (e,) the coordinates that tell the set's states apart.
        empty: A sheet on those cells, with no probability.
    """

    free: list[int]
    empty: Sheet

    def gathered(self, points: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which points (n, d) lie here, and the values of their masses' L2 projection."""
        field, places = self.empty.field, points[:, self.free]
        cells, reference = field.locate(places)
        here = (cells >= 0) & (
            np.abs(self.empty.states(places) - points).max(axis=1) < _ON_THE_SHEET
        )
        loads = np.zeros_like(field.values)
        if here.any():
            shapes = basis(len(self.free), field.degree, reference[here])
            np.add.at(loads, cells[here], masses[here, None] * shapes)
        inverse = _inverse_mass(len(self.free), field.degree)
        return here, loads @ inverse / field.mesh.volumes[:, None]


class SheetBuilder:
    """What has come to rest in the absorbing sets of one mesh so far."""

    def __init__(self, sets: Sequence[AbsorbingSet], mesh: Simplices, degree: int) -> None:
        self.mesh = mesh
        found = (
            _sheet_cells(absorbing, height, mesh, degree)
            for absorbing in sets
            for height in range(int(absorbing.depth) + 1)
        )
        self._cells = [cells for cells in found if cells is not None]
        self._values = [cells.empty.field.values for cells in self._cells]
        self._states: dict[tuple[float, ...], float] = {}

    def add(self, points: np.ndarray, masses: np.ndarray) -> None:
        """Take in masses (n,) at points (n, d). Those on no sheet, as in a corner, stay states."""
        for k, cells in enumerate(self._cells):
            here, values = cells.gathered(points, masses)
            self._values[k] = self._values[k] + values
            points, masses = points[~here], masses[~here]
        for state, mass in zip(map(tuple, points.tolist()), masses.tolist(), strict=True):
            self._states[state] = self._states.get(state, 0.0) + mass

    def absorbed(self) -> Absorbed:
        """All of it."""
        sheets = []
        for cells, values in zip(self._cells, self._values, strict=True):
            field = cells.empty.field.with_values(values)
            if (mass := field.integrals().sum()) > 0:
                field = field.with_values(mass * field.cut_off().values)
                sheets.append(dataclasses.replace(cells.empty, field=field))
        states = np.reshape(list(self._states), (-1, self.mesh.dimension))
        apart = Absorbed.at(states, np.array(list(self._states.values())))
        return dataclasses.replace(apart, sheets=tuple(sheets))


def _sheet_cells(
    absorbing: AbsorbingSet, height: float, mesh: Simplices, degree: int
) -> _SheetCells | None:
    dimension, spread = mesh.dimension, mesh.dimension - len(absorbing.walls)
    if not spread:
        return None
    gaps = np.abs(mesh.vertices @ absorbing.normals.T + absorbing.offsets).max(axis=1)
    within = gaps < _ROUNDING * (1 + np.abs(mesh.vertices).max(initial=0.0))
    parts = list(itertools.combinations(range(dimension + 1), spread + 1))
    cells = mesh.cells[within[mesh.cells].sum(axis=1) > spread][:, parts].reshape(-1, spread + 1)
    cells = np.unique(np.sort(cells[within[cells].all(axis=1)], axis=1), axis=0)
    if not len(cells):
        return None

    def equations(free: list[int]) -> np.ndarray:
        return np.vstack([np.eye(dimension)[free], absorbing.normals])

    choices = map(list, itertools.combinations(range(dimension), spread))
    free = max(choices, key=lambda free: abs(np.linalg.det(equations(free))))
    inverse = np.linalg.inv(equations(free))
    places = absorbing.nearest(mesh.vertices, height)[:, free]
    flipped = Simplices(places, cells).volumes < 0
    cells[flipped, :2] = cells[flipped, 1::-1]
    own = Simplices(places, cells)
    own = own.select(own.volumes > 0)
    # The flow through a wall is a polynomial of the full degree. A sink is seen by fewer points.
    degree = degree if absorbing.is_face else 1
    field = Field(own, degree, np.zeros((len(own.cells), len(_inverse_mass(spread, degree)))))
    origin = inverse[:, spread:] @ (height - absorbing.offsets)
    return _SheetCells(free, Sheet(origin, inverse[:, :spread], field))


@functools.cache
def _inverse_mass(dimension: int, degree: int) -> np.ndarray:
    """The inverse of the mass matrix of a cell of volume 1."""
    points, weights = quadrature(dimension, 2 * degree)
    shapes = basis(dimension, degree, points)
    return np.linalg.inv((shapes.T * weights) @ shapes)
