"""Where runs end in the layers: at the edges of exits, and in the model's absorbing states."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from safem_fenicsx._errors import SolverError
from safem_fenicsx.discretisation import Exits
from safem_fenicsx.fem._exits import EDGE_MARGIN, FREE, CutMesh
from safem_fenicsx.fem._outflow import RESOLVED_LAYER, Outflow, into_absorbing, positions_of
from safem_fenicsx.fem.hybrid._frozen import frozen_condition, frozen_level, in_layers, lifted
from safem_fenicsx.fem.hybrid._layers import Layers
from safem_fenicsx.fem.hybrid._moves import Moves
from safem_fenicsx.fem.hybrid._space import LayeredSpace, integrated
from safem_fenicsx.fem.hybrid._terms import flow
from safem_fenicsx.fields import LayeredField, States, barycentric_slopes, lagrange
from safem_fenicsx.meanfield import AbsorbingSet, in_absorbing_set, towards
from safem_fenicsx.meshing import Level, TreeMesh, cut_along
from safem_fenicsx.model import System

_ON_IT = 1e-6  # molecules from a wall
_ALONG = 1e-6  # molecules across an edge: a jump of less runs along it


@dataclass(frozen=True, eq=False)
class CutLayers(CutMesh):
    """One mesh that follows the exits' edges in every layer. ``owners`` has all S × c cells.

    A layer of absorbing states belongs to one more exit than there are conditions.

    Attributes:
        counted: (d,) which coordinates are counted.
        states: The state of each layer.
    """

    counted: np.ndarray
    states: States

    def nodes(self, degree: int) -> np.ndarray:
        points = in_layers(self.counted, self.states.counts, super().nodes(degree))
        return points.reshape(-1, *points.shape[2:])

    def layer(self, layer: int) -> CutMesh:
        """That of the continuous coordinates in one layer."""
        counts = self.states.counts[layer]
        conditions = [frozen_condition(each, self.counted, counts) for each in self.conditions]
        return CutMesh(self.mesh, conditions, self.owners.reshape(len(self.states), -1)[layer])


def cut_layers(whole: TreeMesh, exits: Exits | None, moves: Moves, states: States) -> CutLayers:
    """Cut the mesh along the exits, wherever their edges lie in any layer."""
    conditions, counts, counted = exits.conditions if exits else (), states.counts, moves.counted
    dead = absorbing_layers(exits.absorbing if exits else (), counted, states)

    def at_vertices(level: Level, vertices: np.ndarray) -> np.ndarray:
        return level(np.vstack(in_layers(counted, counts, vertices))).reshape(len(counts), -1)

    edges = []
    for level in (level for condition in conditions for level in condition.levels):
        values = at_vertices(level, whole.simplices.vertices)
        crossed = np.flatnonzero((values < 0).any(axis=1) & (values > 0).any(axis=1))
        distinct = crossed[np.unique(values[crossed], axis=0, return_index=True)[1]]
        edges += [frozen_level(level, counted, counts[layer]) for layer in distinct]
    mesh, parents, _ = cut_along(whole.simplices, edges)
    owners = np.full((len(counts), len(parents)), FREE)
    for number, condition in enumerate(conditions):
        sides = np.empty((owners.size, len(condition.levels)))
        for column, level in zip(sides.T, condition.levels, strict=True):
            column[:] = np.sign(
                at_vertices(level, mesh.vertices)[:, mesh.cells].sum(axis=2)
            ).ravel()
        owners[condition.holds(sides).reshape(owners.shape) & (owners == FREE)] = number
    if exits and exits.awaited and dead.any():
        so_far = TreeMesh(whole.layout, whole.tree, mesh, whole.cuboids[parents])
        met = CutLayers(so_far, conditions, owners.ravel(), counted, states).node_owners(1) != FREE
        dead &= ~_hopeful(Layers(moves, states, mesh), met.reshape(*owners.shape, -1))
    owners[dead[:, None] & (owners == FREE)] = len(conditions)
    free = (owners == FREE).any(axis=0)
    if not free.any():
        raise SolverError("No cell lies outside the target. Leave the box and H unset.")
    beside = np.isin(mesh.cells, mesh.cells[free]).sum(axis=1) >= mesh.dimension
    kept = TreeMesh(whole.layout, whole.tree, mesh.select(beside), whole.cuboids[parents[beside]])
    return CutLayers(kept, conditions, owners[:, beside].ravel(), counted, states)


def final_sets(exits: Exits | None, counted: np.ndarray) -> Sequence[AbsorbingSet]:
    """The absorbing sets in which a run ends as soon as it enters them."""
    if exits is None:
        return ()
    return [one for one in exits.absorbing if not exits.awaited or one.normals[:, ~counted].any()]


def absorbing_layers(
    sets: Sequence[AbsorbingSet], counted: np.ndarray, states: States
) -> np.ndarray:
    """(S,) the layers that are absorbing throughout."""
    whole = [one for one in sets if not one.normals[:, ~counted].any()]
    return in_absorbing_set(whole, lifted(counted, states.counts, np.zeros(np.sum(~counted))))


def outflows(layers: Layers, sets: Sequence[AbsorbingSet], degree: int) -> list[Outflow]:
    """The flows into the absorbing states that a continuous species leads to, layer by layer."""
    counted, found = layers.moves.counted, []
    partial = [one for one in sets if one.normals[:, ~counted].any()]
    living = np.flatnonzero(~absorbing_layers(sets, counted, layers.states))
    for layer in living if partial else ():
        system, counts = layers.system_in(layer), layers.states.counts[layer]
        left = [rest for one in partial if (rest := _left_of(one, system, counted, counts))]
        for outflow in (
            into_absorbing(system, layers.mesh, left, degree, RESOLVED_LAYER) if left else ()
        ):
            found.append(
                dataclasses.replace(outflow, cells=outflow.cells + layer * layers.shape[1])
            )
    return found


def absorbed_flow(
    layers: Layers,
    sets: Sequence[AbsorbingSet],
    through_walls: Sequence[Outflow],
    densities: Sequence[LayeredField],
    times: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Points (n, d), and the flow (times, n) into each: through walls, and into whole layers."""
    moves, mesh, counts, first = layers.moves, layers.mesh, layers.states.counts, densities[0]
    points, flows = [np.empty((0, len(moves.counted)))], [np.empty((len(times), 0))]
    for outflow in through_walls:
        cells = outflow.cells.repeat(outflow.reference.shape[1])
        points.append(first.points(cells, positions_of(first.stacked.mesh, outflow)))
        flows.append(outflow.flows(densities, times).reshape(len(times), -1))
    nodes = mesh.points(lagrange(mesh.dimension, first.degree).points)
    dead = absorbing_layers(sets, moves.counted, layers.states)
    fatal = (layers.targets >= 0) & dead[layers.targets.clip(0)] & ~dead[:, None]
    for channel in np.unique(moves.channels[fatal.any(axis=0)]):
        sources, kinds = np.nonzero(fatal & (moves.channels == channel))
        last = Layers(moves, States(counts[sources]), mesh)
        parts = (
            dataclasses.replace(p, states=last.states, values=np.vstack(p.by_layer[sources]))
            for p in densities
        )
        found = np.array([flow(last, channel, p, t) for p, t in zip(parts, times, strict=True)])
        found = integrated(mesh, first.degree, found) * moves.chances[kinds, None, None]
        flows.append(found.reshape(len(times), -1))
        # The flow is that at the middle of the jump.
        landed = layers.points(nodes + moves.jumps[channel] / 2, layers.targets[sources, kinds])
        points.append(landed.reshape(-1, len(moves.counted)))
    return np.vstack(points), np.hstack(flows)


def edge_errors(
    cut: CutLayers, space: LayeredSpace, arrivals: np.ndarray, z: LayeredField
) -> np.ndarray:
    """(cells,) what flat pieces in place of a curved edge add to ∫ g, given A g (size,)."""
    curved = [number for number, condition in enumerate(cut.conditions) if not condition.flat]
    outer = np.isin(cut.unknown_owners(space)[space.dofs], curved) & (cut.owners == FREE)[:, None]
    points, counted = cut.nodes(space.degree)[outer], cut.counted
    counts, places = points[:, counted], points[:, ~counted]
    step, shortest = np.zeros_like(places), np.full(len(places), np.inf)
    for level in (level for number in curved for level in cut.conditions[number].levels):
        other = towards(frozen_level(level, counted, counts), places)
        # A level of the counted species alone has no edge within a layer.
        length = np.where(other.any(axis=1), np.square(other).sum(axis=1), np.inf)
        step, shortest = (
            np.where((length < shortest)[:, None], other, step),
            np.fmin(length, shortest),
        )
    ends = (lifted(counted, counts, places + each) for each in (step, -step))
    misses, dofs = sum(np.abs(z(end, np.nan) - z.values[outer]) for end in ends), space.dofs[outer]
    shares = np.abs(arrivals)[dofs] / np.bincount(dofs, minlength=1)[dofs]
    errors = EDGE_MARGIN * shares * np.nan_to_num(misses)
    return np.bincount(np.nonzero(outer)[0], errors, len(z.values))


def _hopeful(layers: Layers, met: np.ndarray) -> np.ndarray:
    """(S,) the layers from which runs can get to an exit, given the vertices (S, c, e + 1) in one.

    The diffusion would take them there even against the direction of every jump.
    """
    moves, mesh, targets = layers.moves, layers.mesh, layers.targets
    within, at_edge = met.all(axis=2), met.sum(axis=2) == mesh.dimension
    running = (layers.centre_rates > 0) & ~within[..., None]
    ways = np.einsum("scv,cve->sce", 1.0 * met, barycentric_slopes(mesh, np.arange(met.shape[1])))
    crossing = ways @ moves.jumps.T > _ALONG * np.linalg.norm(ways, axis=2, keepdims=True)
    hopeful = (running & crossing & at_edge[..., None]).any(axis=(1, 2))
    for ends, channel in zip(targets.T, moves.channels, strict=True):
        hopeful |= (ends >= 0) & (running[..., channel] & within[ends.clip(0)]).any(axis=1)
    possible = running.any(axis=1)[:, moves.channels] & (targets >= 0)
    while (more := (possible & hopeful[targets.clip(0)]).any(axis=1) & ~hopeful).any():
        hopeful |= more
    return hopeful


def _left_of(
    states: AbsorbingSet, system: System, counted: np.ndarray, counts: np.ndarray
) -> AbsorbingSet | None:
    """The part of an absorbing set that lies in one layer, whose system this is."""
    offsets = states.offsets + states.normals[:, counted] @ counts
    real = states.normals[:, ~counted].any(axis=1)
    depth = states.depth - offsets[~real].sum()
    if depth < -_ON_IT:
        return None
    normals, offsets = states.normals[real][:, ~counted], offsets[real]
    known = np.column_stack(system.walls)
    same = np.abs(np.column_stack([normals, offsets])[:, None] - known).max(axis=2) < _ON_IT
    # A wall that the mesh does not end at cannot let anything out, so a sink stands for it.
    walls = tuple(same.argmax(axis=1).tolist()) if same.any(axis=1).all() else ()
    return AbsorbingSet(walls, normals, offsets, max(round(depth), 0))
