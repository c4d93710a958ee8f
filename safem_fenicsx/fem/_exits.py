"""Sets of states that end a run, and the operator that stops at them.

The mesh is cut along each exit's edge, and every unknown in an exit is fixed.
"""

import functools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from safem_fenicsx._errors import SolverError
from safem_fenicsx.analysis._green import GreenOperator, escape
from safem_fenicsx.discretisation._problem import Problem
from safem_fenicsx.fem._forms import make_operator
from safem_fenicsx.fem._losses import Loss
from safem_fenicsx.fem._space import Space
from safem_fenicsx.fields import Field, lagrange
from safem_fenicsx.linalg._lifetimes import owned
from safem_fenicsx.linalg._pinned import pinned
from safem_fenicsx.meanfield import AbsorbingSet, towards
from safem_fenicsx.meshing import TreeMesh, cut_along, height, locator, nearest_vertices
from safem_fenicsx.model import Condition

FREE = -1


def trap_region(trap: AbsorbingSet) -> Condition:
    """A trap as an exit."""
    walls = zip(trap.normals, trap.offsets - trap.depth, strict=True)
    levels = tuple(functools.partial(height, normal, offset) for normal, offset in walls)
    return Condition(levels, lambda signs: (signs <= 0).all(axis=1), flat=True)


@dataclass(frozen=True, eq=False)
class CutMesh:
    """A mesh that follows the exits' edges, and keeps one layer of cells within them.

    Attributes:
        meshed: That mesh.
        exits: The exits. Where they overlap, the first counts.
        owners: (cells,) the exit that each cell lies in, or ``FREE``.
        parents: (cells,) the cell of the uncut mesh that each lies in.
        uncut: The number of cells in the uncut mesh.
    """

    meshed: TreeMesh
    exits: Sequence[Condition]
    owners: np.ndarray
    parents: np.ndarray
    uncut: int

    def gathered(self, values: np.ndarray) -> np.ndarray:
        """Values (cells,) summed over each cell of the uncut mesh."""
        return np.bincount(self.parents, values, self.uncut)

    def node_owners(self, degree: int) -> np.ndarray:
        """(cells, nodes) the exit of each node's cell, or one whose edge it lies on, as a wall."""
        mesh = self.meshed.simplices
        nodes = mesh.points(lagrange(mesh.dimension, degree).points)
        owners = np.repeat(self.owners[:, None], nodes.shape[1], axis=1)
        for number, region in enumerate(self.exits):
            if not region.levels:
                continue
            values = np.stack([level(nodes.reshape(-1, mesh.dimension)) for level in region.levels])
            values = values.reshape(-1, *owners.shape)
            values[np.abs(values) <= 1e-8 * np.ptp(values, axis=2, keepdims=True)] = 0.0
            signs = np.sign(values).reshape(len(values), -1).T
            on_edge = (region.holds(signs) & (signs == 0).any(axis=1)).reshape(owners.shape)
            owners[on_edge & (owners == FREE)] = number
        return owners

    def unknown_owners(self, space: Space) -> np.ndarray:
        """(size,) the exit that fixes each unknown, or ``FREE``."""
        nodes, owners = self.node_owners(space.degree), np.full(space.size, FREE)
        for number in reversed(range(len(self.exits))):
            owners[space.dofs[nodes == number]] = number
        return owners


def cut_mesh(meshed: TreeMesh, exits: Sequence[Condition]) -> CutMesh:
    """Cut the mesh along the exits."""
    levels = [level for region in exits for level in region.levels]
    mesh, parents, sides = cut_along(meshed.simplices, levels)
    owners, first = np.full(len(parents), FREE), 0
    for number, region in enumerate(exits):
        inside = region.holds(sides[:, first : first + len(region.levels)])
        owners[inside & (owners == FREE)] = number
        first += len(region.levels)
    if not (owners == FREE).any():
        raise SolverError("No cell lies outside the target. Leave the box and H unset.")
    beside = np.isin(mesh.cells, mesh.cells[owners == FREE]).sum(axis=1) >= mesh.dimension
    parents = parents[beside]
    kept = TreeMesh(meshed.layout, meshed.tree, mesh.select(beside), meshed.cuboids[parents])
    return CutMesh(kept, exits, owners[beside], parents, len(meshed.cuboids))


@contextmanager
def stopping(
    problem: Problem, cut: CutMesh, space: Space, wells: np.ndarray, losses: Sequence[Loss] = ()
) -> Iterator[GreenOperator]:
    """The operator, factorised. Collective.

    Where one of the ``losses`` drains a wall, no unknown is fixed: the density does not vanish
    there. Each counts for the exit that it borders, or else for one more exit.
    """
    mesh, owners = space.simplices, cut.unknown_owners(space)
    in_exit = np.isin(np.arange(space.size), space.dofs[cut.owners != FREE])
    for loss in losses:
        drained = space.dofs[loss.cells].ravel()
        owners[drained[~in_exit[drained]]] = FREE
    free = owners == FREE
    method = problem.method(len(mesh.cells), space.degree)
    A = make_operator(problem.system, space).matrix(problem.system)
    members = [owners == number for number in range(len(cut.exits) + 1)]
    intakes = [np.where(free, -space.product(A, one, transposed=True), one) for one in members]
    for loss in losses:
        nodes = cut.node_owners(4)[loss.cells, :, None]
        votes = (nodes == np.arange(len(members))).sum(axis=1)
        bordered = np.where(votes.any(axis=1), votes.argmax(axis=1), len(cut.exits))
        for number in np.unique(bordered):
            # Apart from A, whose columns cancel only to rounding.
            drain = owned(A.duplicate())
            _part(loss, bordered == number).adder(space)(drain, 0.0)
            intakes[number] += free * space.product(drain, free, transposed=True)
            A.axpy(1.0, drain, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            drain.destroy()
    if not np.any(intakes):
        raise SolverError(
            "The mesh does not reach the states that end a run. Widen the box, or leave it unset."
        )
    fixed = np.flatnonzero(~free[space.owned]) + space.owned.start
    A.zeroRowsColumns(fixed.astype(PETSc.IntType), 1.0)
    pins = space.at_vertices(np.unique(nearest_vertices(mesh, wells)).astype(int))
    with pinned(A, space, pins[free[pins]], method) as K:
        yield escape(space, K, intakes, free)


def edge_errors(problem: Problem, cut: CutMesh, space: Space, g: Field, z: Field) -> np.ndarray:
    """(cells,) what flat pieces in place of a curved edge add to ∫ g. Collective."""
    curved = [number for number, region in enumerate(cut.exits) if not region.flat]
    if not curved:
        return np.zeros(len(g.values))
    mesh, owners = space.simplices, cut.unknown_owners(space)
    A = make_operator(problem.system, space).matrix(problem.system)
    arrivals = space.product(A, space.unknowns(g))
    A.destroy()
    outer = np.isin(owners[space.dofs], curved) & (cut.owners == FREE)[:, None]
    points = mesh.points(lagrange(mesh.dimension, space.degree).points)[outer]
    steps = np.array([towards(level, points) for n in curved for level in cut.exits[n].levels])
    lengths = np.square(steps).sum(axis=2)
    step = steps[lengths.argmin(axis=0), np.arange(len(points))]
    misses = sum(np.abs(z(points + s, np.nan) - z.values[outer]) for s in (step, -step))
    dofs = space.dofs[outer]
    shares = np.abs(arrivals)[dofs] / np.bincount(dofs)[dofs]
    return np.bincount(np.nonzero(outer)[0], 1.5 * shares * np.nan_to_num(misses), len(g.values))


def overlooked(cut: CutMesh, points: np.ndarray) -> np.ndarray:
    """Those of the points (n, d), all in exits, that lie in a cell which borders on none."""
    mesh = cut.meshed.simplices
    bordering = np.isin(mesh.cells, mesh.cells[cut.node_owners(1) != FREE]).any(axis=1)
    cells = locator(mesh)(points)[0]
    return points[(cells >= 0) & ~bordering[cells]]


def _part(loss: Loss, chosen: np.ndarray) -> Loss:
    return Loss(loss.cells[chosen], loss.reference[chosen], lambda time: loss.rates(time)[chosen])
