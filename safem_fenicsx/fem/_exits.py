"""Sets of states that end a run, and the operator that stops at them.

The mesh is cut along each exit's edge, and every unknown in an exit is fixed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from safem_fenicsx._errors import SolverError
from safem_fenicsx.discretisation import AbsorbingGenerator, Space
from safem_fenicsx.fem._assembly import generator
from safem_fenicsx.fem._outflow import Outflow
from safem_fenicsx.fem._space import LagrangeSpace
from safem_fenicsx.fields import Field, lagrange
from safem_fenicsx.linalg import owned
from safem_fenicsx.meanfield import towards
from safem_fenicsx.meshing import TreeMesh, cut_along, locator
from safem_fenicsx.model import Condition, System

FREE = -1  # in place of an exit's number
_ON_THE_EDGE = 1e-8  # of a level's range in a cell: the rounding that a cut leaves
_VOTERS = 4  # the degree of the nodes that tell which exit a cell borders, whatever is solved with
EDGE_MARGIN = 1.5  # on the error of flat pieces, which is known to first order


@dataclass(frozen=True, eq=False)
class CutMesh:
    """A mesh that follows the exits' edges, and keeps one layer of cells within them.

    Attributes:
        mesh: That mesh.
        conditions: The exits. Where they overlap, the first counts.
        owners: (cells,) the exit that each cell lies in, or ``FREE``.
    """

    mesh: TreeMesh
    conditions: Sequence[Condition]
    owners: np.ndarray

    def nodes(self, degree: int) -> np.ndarray:
        """(cells, nodes, d) where they lie."""
        mesh = self.mesh.simplices
        return mesh.points(lagrange(mesh.dimension, degree).points)

    def node_owners(self, degree: int) -> np.ndarray:
        """(cells, nodes) the exit of each node's cell, or one whose edge it lies on, as a wall."""
        nodes = self.nodes(degree)
        owners = np.repeat(self.owners[:, None], nodes.shape[1], axis=1)
        for number, condition in enumerate(self.conditions):
            if not condition.levels:
                continue
            values = np.stack(
                [level(nodes.reshape(-1, nodes.shape[2])) for level in condition.levels]
            )
            values = values.reshape(-1, *owners.shape)
            values[np.abs(values) <= _ON_THE_EDGE * np.ptp(values, axis=2, keepdims=True)] = 0.0
            signs = np.sign(values).reshape(len(values), -1).T
            on_edge = (condition.holds(signs) & (signs == 0).any(axis=1)).reshape(owners.shape)
            owners[on_edge & (owners == FREE)] = number
        return owners

    def unknown_owners(self, space: Space) -> np.ndarray:
        """(size,) the exit that fixes each unknown, or ``FREE``."""
        nodes, owners = self.node_owners(space.degree), np.full(space.size, FREE)
        for number in reversed(range(len(self.conditions) + 1)):
            owners[space.dofs[nodes == number]] = number
        return owners


def cut_mesh(whole: TreeMesh, conditions: Sequence[Condition]) -> CutMesh:
    """Cut the mesh along the exits."""
    if not conditions:
        return CutMesh(whole, conditions, np.full(len(whole.cuboids), FREE, dtype=np.int8))
    levels = [level for condition in conditions for level in condition.levels]
    mesh, parents, sides = cut_along(whole.simplices, levels)
    owners, first = np.full(len(parents), FREE), 0
    for number, condition in enumerate(conditions):
        inside = condition.holds(sides[:, first : first + len(condition.levels)])
        owners[inside & (owners == FREE)] = number
        first += len(condition.levels)
    if not (owners == FREE).any():
        raise SolverError("No cell lies outside the target. Leave the box and H unset.")
    beside = np.isin(mesh.cells, mesh.cells[owners == FREE]).sum(axis=1) >= mesh.dimension
    kept = replace(whole, simplices=mesh.select(beside), cuboids=whole.cuboids[parents[beside]])
    return CutMesh(kept, conditions, owners[beside])


def absorbing_generator(
    A: PETSc.Mat, cut: CutMesh, space: Space, outflows: Sequence[Outflow]
) -> AbsorbingGenerator:
    """Make A stop at the exits, and lose what flows into absorbing states. Collective.

    Where probability flows out through a wall, no unknown is fixed: the density does not vanish
    there. Each outflow counts for the exit that it borders, or else for one more exit.
    """
    owners, count = cut.unknown_owners(space), len(cut.conditions)
    in_exit = np.isin(np.arange(space.size), space.dofs[cut.owners != FREE])
    for outflow in outflows:
        drained = space.dofs[outflow.cells].ravel()
        owners[drained[~in_exit[drained]]] = FREE
    free = owners == FREE
    members = [owners == number for number in range(count + 1)]
    intakes = [np.where(free, -space.product(A, one, transposed=True), one) for one in members]
    for outflow in outflows:
        votes = (cut.node_owners(_VOTERS)[outflow.cells, :, None] == np.arange(count + 1)).sum(1)
        bordered = np.where(votes.any(axis=1), votes.argmax(axis=1), count)
        for number in np.unique(bordered):
            # Apart from A, whose columns cancel only to rounding.
            drain = owned(A.duplicate())
            outflow.part(bordered == number).adder(space)(drain, 0.0)
            intakes[number] += free * space.product(drain, free, transposed=True)
            A.axpy(1.0, drain, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            drain.destroy()
    if not np.any(intakes):
        raise SolverError(
            "The mesh does not reach the states that end a run. Widen the box, or leave it unset."
        )
    fixed = np.flatnonzero(~free[space.owned]) + space.owned.start
    A.zeroRowsColumns(fixed.astype(PETSc.IntType), 1.0)
    return AbsorbingGenerator(A, free, intakes)


def edge_errors(
    system: System, cut: CutMesh, space: LagrangeSpace, g: Field, z: Field
) -> np.ndarray:
    """(cells,) what flat pieces in place of a curved edge add to ∫ g. Collective."""
    curved = [number for number, condition in enumerate(cut.conditions) if not condition.flat]
    if not curved:
        return np.zeros(len(g.values))
    mesh, owners = space.simplices, cut.unknown_owners(space)
    A = generator(system, space)
    arrivals = space.product(A, space.unknowns(g))
    A.destroy()
    outer = np.isin(owners[space.dofs], curved) & (cut.owners == FREE)[:, None]
    points = mesh.points(lagrange(mesh.dimension, space.degree).points)[outer]
    steps = np.array([towards(level, points) for n in curved for level in cut.conditions[n].levels])
    lengths = np.square(steps).sum(axis=2)
    step = steps[lengths.argmin(axis=0), np.arange(len(points))]
    misses = sum(np.abs(z(points + s, np.nan) - z.values[outer]) for s in (step, -step))
    dofs = space.dofs[outer]
    shares = np.abs(arrivals)[dofs] / np.bincount(dofs)[dofs]
    return np.bincount(
        np.nonzero(outer)[0], EDGE_MARGIN * shares * np.nan_to_num(misses), len(g.values)
    )


def overlooked(cut: CutMesh, points: np.ndarray) -> np.ndarray:
    """Those of the points (n, d), all in exits, that lie in a cell which borders on none."""
    mesh = cut.mesh.simplices
    bordering = np.isin(mesh.cells, mesh.cells[cut.node_owners(1) != FREE]).any(axis=1)
    cells = locator(mesh)(points)[0]
    return points[(cells >= 0) & ~bordering[cells]]
