"""What the master equation adds to a number that pairs a forward g with a backward z.

It is ∫ g (A − L) z, with the generators A of the jumps and L of the diffusion. Away from walls that
is a Taylor series. Beside one, z bends within a molecule or two, so states are taken singly.
"""

import math

import numpy as np

from safem_fenicsx.discretisation import Dual
from safem_fenicsx.fields import Field, along, blocks, gradient, quadrature
from safem_fenicsx.meanfield import absorbing_sets, in_absorbing_set
from safem_fenicsx.meshing import TreeMesh
from safem_fenicsx.model import System

_LAYER = 4.5  # molecules from a wall
_IDLE = 0.02  # of z's slope along the steepest jump: a jump with less only stirs what z ignores
_DECISIVE = 0.05  # of the variance that all the jumps give z
_FINE = {1: 200, 2: 24, 3: 9}  # by dimension, a quadrature degree that tells the states apart


def jump_terms(
    system: System, tree_mesh: TreeMesh, g: Field, z: Dual, source: Field | None = None
) -> complex:
    """The sum over the mesh, given -L z if it is known. NaN below degree 3."""
    if z.local.degree < 3:
        return math.nan
    mesh = g.mesh
    # High derivatives are noise in the slivers that a cut leaves.
    whole = mesh.volumes > np.linalg.det(tree_mesh.edges)[tree_mesh.cuboids] / 4**mesh.dimension
    beside = _heights(system, mesh.vertices).min(axis=1)[mesh.cells].min(axis=1) < _LAYER

    felt, total = _felt(system, g, z.local), 0j
    reference, weights = quadrature(mesh.dimension, g.degree + 1)
    for cells in _in_blocks(system, whole & ~beside, len(weights)):
        terms = _series(system, g, z.local, cells, reference)
        total += terms @ felt @ weights @ mesh.volumes[cells]
    if not beside.any():
        return complex(total)
    reference, weights = quadrature(mesh.dimension, _FINE[mesh.dimension])
    points = mesh.points(reference, np.flatnonzero(beside))
    # Along a wall z stays smooth, and differences would only add the mesh's kinks.
    crossing = np.abs(system.walls[0] @ system.jumps.T) > 1e-9
    in_layer = _heights(system, points) < _LAYER
    near = in_layer @ crossing.any(axis=1)
    states, which = np.unique(np.rint(points[near]), axis=0, return_inverse=True)
    exact, state_of = _at_states(system, g, z, source, states), np.zeros(near.shape, dtype=int)
    state_of[near], rows = which.ravel(), np.cumsum(beside) - 1
    for cells in _in_blocks(system, beside, len(weights)):
        terms = _series(system, g, z.local, cells, reference) * whole[cells, None, None]
        if len(states):
            terms = np.where(in_layer[rows[cells]] @ crossing, exact[state_of[rows[cells]]], terms)
        total += terms @ felt @ weights @ mesh.volumes[cells]
    return complex(total)


def _in_blocks(system: System, chosen: np.ndarray, points_each: int) -> list[np.ndarray]:
    """The chosen (cells,), in groups that are small enough to hold a value for each reaction."""
    cells = np.flatnonzero(chosen)
    return [cells[part] for part in blocks(len(cells), points_each * len(system.jumps))]


def _felt(system: System, g: Field, local: Field) -> np.ndarray:
    """(m,) which reactions change z. A fast one does not, and would only multiply its noise."""
    reference, weights = quadrature(g.mesh.dimension, 2)
    slopes, busy, spread = np.zeros((3, len(system.jumps)))
    scale = max(np.abs(local.values).max(), 1e-300)
    for cells in blocks(len(g.values), len(weights) * len(system.jumps)):
        masses = np.abs(g.at(reference, cells)) * np.outer(g.mesh.volumes[cells], weights)
        steps = np.abs(along(local.part(cells), system.jumps, reference, 1))
        rates = np.nan_to_num(system.propensities(g.mesh.points(reference, cells)))
        slopes += np.tensordot(steps, masses, 2)
        busy += np.tensordot(masses, rates, 2)
        spread += np.einsum("cq,cqm,mcq->m", masses, rates, (steps / scale) ** 2)
    steepest = np.argmax(busy * (slopes / max(slopes.max(), 1e-300)) ** 2)
    felt = (slopes >= _IDLE * slopes[steepest]) | (busy < busy[steepest] / _IDLE)
    # It may yet change z in a thin layer, where it carries runs over the edge of an exit.
    return felt | (spread > _DECISIVE * spread.sum())


def _series(
    system: System, g: Field, local: Field, cells: np.ndarray, reference: np.ndarray
) -> np.ndarray:
    """(cells, q, m) g α ((ν·∇)³z / 6 + (ν·∇)⁴z / 24).

    Where reactions nearly balance, the odd term nearly cancels, and the even one is as large.
    """
    part = local.part(cells)
    series = sum(along(part, system.jumps, reference, n) / math.factorial(n) for n in (3, 4))
    rates = system.propensities(part.mesh.points(reference))
    return rates * np.moveaxis(series, 0, 2) * g.at(reference, cells)[:, :, None]


def _at_states(
    system: System, g: Field, z: Dual, source: Field | None, states: np.ndarray
) -> np.ndarray:
    """(n, m) g (A − L) z at whole states (n, d), for each unit of volume that rounds to them."""
    rates = np.nan_to_num(system.propensities(states), posinf=0.0)
    slopes = [z.local.with_values(part) for part in np.moveaxis(gradient(z.local), 2, 0)]
    first = np.transpose([slope(states) for slope in slopes])
    second = np.array(
        [[s.with_values(part)(states) for part in np.moveaxis(gradient(s), 2, 0)] for s in slopes]
    )
    jumps = system.jumps
    squares = jumps[:, :, None] * jumps[:, None] / 2
    kept = rates * (first @ jumps.T + np.tensordot(second, squares, ((0, 1), (1, 2))))
    if source is not None:
        # At a wall that absorbs, z is like x log x, whose derivatives no polynomial has.
        sizes = np.abs(kept) + 1e-300
        shares = sizes / sizes.sum(axis=1, keepdims=True) * _near_trap(system, states)[:, None]
        kept -= shares * (kept.sum(axis=1) + source(states))[:, None]
    on_walls = (np.abs(_heights(system, states)) < 1e-6).sum(axis=1)  # half of their volume is cut
    masses = g(states) * 2.0**on_walls * system.allows(states)
    return np.nan_to_num(rates * _changes(system, z, states) - kept) * masses[:, None]


def changes(plain: np.ndarray, precise: np.ndarray, here: np.ndarray) -> np.ndarray:
    """Differences of z from where it has these values, given those of its field and of ``local``.

    The second has the digits, but is shifted by another constant in each basin.
    """
    return np.where(np.abs(plain - precise) <= 1e-9 * np.abs(here), precise, plain)


def _changes(system: System, z: Dual, states: np.ndarray) -> np.ndarray:
    """(n, m) what each jump adds to z: nothing through a wall, and NaN off the mesh."""
    here, local, columns = z.field(states), z.local(states), []
    jumps, which = np.unique(system.jumps, axis=0, return_inverse=True)
    for ends in states + jumps[:, None]:
        change = changes(z.field(ends, np.nan) - here, z.local(ends) - local, here)
        columns.append(np.where(system.allows(ends), change, 0.0))
    return np.transpose(columns)[:, which.ravel()]


def _near_trap(system: System, states: np.ndarray) -> np.ndarray:
    """Which of the states (n, d) are in the layer of a wall that absorbs, and not on it."""
    faces = [trap for trap in absorbing_sets(system, states, np.zeros(1)) if trap.is_face]
    return in_absorbing_set(faces, states, _LAYER) & ~in_absorbing_set(faces, states)


def _heights(system: System, points: np.ndarray) -> np.ndarray:
    normals, offsets = system.walls
    return points @ normals.T + offsets
