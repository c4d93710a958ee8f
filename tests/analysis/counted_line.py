"""A second ``Discretisation``, which shares no code with ours: the master equation on a line."""

import dataclasses
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from safem_fenicsx.discretisation import AbsorbingGenerator, Balance, Problem, Space, Tails
from safem_fenicsx.linalg import Method, pinned


@dataclass(frozen=True)
class Probabilities:
    values: np.ndarray

    def __call__(self, points, outside=0.0):
        return self.values[np.rint(points[:, 0]).astype(int), 0]

    def with_values(self, values):
        return Probabilities(values)

    def integrals(self):
        return self.values[:, 0]

    def absolute_integrals(self):
        return np.abs(self.integrals())

    def mapped(self, matrix, offset):
        assert matrix == 1 and offset == 0
        return self

    def normalised(self):
        return Probabilities(self.values / self.values.sum())


class Counts(Space):
    @property
    def dofs(self):
        return np.arange(self.size)[:, None]

    def nodes(self):
        return self.dofs.astype(float)

    def field(self, whole):
        return Probabilities(whole[:, None])

    def unknowns(self, field):
        return field.integrals()

    def cell_loads(self, values=1.0):
        return values * np.ones(self.size)

    def point_load(self, point):
        return 1.0 * (np.arange(self.size) == point[0])


def petsc_matrix(dense, pattern):
    rows, columns = np.nonzero(pattern)
    csr = scipy.sparse.csr_array((dense[rows, columns], (rows, columns)))
    arrays = csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), csr.data
    return PETSc.Mat().createAIJ(csr.shape, csr=arrays, comm=PETSc.COMM_SELF)


@dataclass(frozen=True)
class CountedLine:
    """The counts from 0 to ``cells - 1`` of a species with steps of one. Runs stop at ``stop``."""

    problem: Problem
    cells: int
    stop: int | None = None
    degree: int = 0
    seconds: float = 0.0

    @property
    def rates(self):
        """(cells, cells) from the row to the column."""
        system = self.problem.system
        each = system.propensities(np.arange(self.cells, dtype=float)[:, None])
        up, down = (each[:, system.jumps[:, 0] == step].sum(axis=1) for step in (1, -1))
        return np.diag(up[:-1], 1) + np.diag(down[1:], -1)

    def matrix(self, dense):
        return petsc_matrix(dense, sum(np.eye(self.cells, k=k) for k in (-1, 0, 1)))

    def spaces(self):
        return [Counts(self.cells, slice(0, self.cells), MPI.COMM_SELF, MPI.COMM_SELF, 0)]

    def locate(self, points):
        return np.rint(points[:, 0]).astype(int)

    def near(self, points):
        return np.ones(self.cells, dtype=bool)

    def mass(self, space):
        return self.matrix(np.eye(self.cells))

    def generator(self, space):
        return self.matrix(np.diag(self.rates.sum(axis=1)) - self.rates.T)

    def absorbing_generator(self, space):
        free, A = np.arange(self.cells) != self.stop, self.generator(space)
        A.zeroRowsColumns([self.stop], 1.0)
        intake = np.where(free, self.rates[:, self.stop], 1.0)
        return AbsorbingGenerator(A, free, [intake, 0 * intake])

    def pins(self, space, wells):
        return np.unique(self.locate(wells).clip(0, self.cells - 1))

    def method(self, space):
        return Method()

    @contextmanager
    def hierarchy(self, wells, many_solves=False):
        with ExitStack() as held:

            def factorise(space):
                pins = self.pins(space, wells)
                return held.enter_context(pinned(self.generator(space), space, pins, Method()))

            yield SimpleNamespace(spaces=self.spaces(), factorise=factorise)

    def noise_loads(self, space, z):
        return (self.rates * (z.field.values.T - z.field.values) ** 2).sum(axis=1)

    def tails(self, density):
        """Ten times the last state's probability is more than a falling tail holds."""
        inside, one = density.absolute_integrals(), np.ones(1)
        return Tails(np.array([[self.cells]]), 10 * inside[-1:], one, one, inside)

    def balance(self, density):
        return Balance(0.0, self.tails(density), np.zeros(1), 1.0, (1.0, 1.0))

    def dual_weighted_tails(self, primal, dual, source):
        ends_runs = self.stop == self.cells - 1
        return self.tails(primal.with_values(primal.values * dual.values * (not ends_runs)))

    def no_error(self, *arguments):
        return np.zeros(self.cells)

    density_errors = dual_weighted_errors = exit_errors = boundary_loads = no_error

    def model_shift(self, *arguments):
        return 0.0

    extra_action = model_shift

    def finer(self, errors):
        return dataclasses.replace(self, cells=self.cells * 3 // 2)

    def affordable(self):
        return self
