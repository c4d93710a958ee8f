"""What the master equation does to a forward solution g, beyond what the hybrid form does.

The form keeps two orders of each jump ν. With ∂ = ν·∇, and z̄ the mean of the two layers, the next
two orders add

    Σ ∫ U (∂²T / 4 − ∂³T / 24 − ∂³z̄ / 12) dx

to the number that pairs g with z. A fast reaction and its reverse cancel in it, as their flows do.
At a wall, a sum over whole states holds (1 − |ν·n|) / 2 molecules more of U T than the integral.
"""

from collections.abc import Iterator

import numpy as np

from safem_fenicsx.discretisation import Dual
from safem_fenicsx.fem._exits import FREE
from safem_fenicsx.fem.estimates._degrees import bands
from safem_fenicsx.fem.hybrid._exits import CutLayers
from safem_fenicsx.fem.hybrid._layers import Layers
from safem_fenicsx.fem.hybrid._moves import BEYOND, WALLED, Moves
from safem_fenicsx.fem.hybrid._space import integrated
from safem_fenicsx.fem.hybrid._terms import Slopes, flow, steps
from safem_fenicsx.fem.model_error._overshoot import overshoot, summed_defects
from safem_fenicsx.fields import (
    LayeredField,
    States,
    WholeStates,
    basis,
    facet_normals,
    facet_quadrature,
    just_inside,
    model_walls,
    whole_counts,
)
from safem_fenicsx.model import in_class

_SMOOTH = 1.5  # molecules; if a function bends within fewer, its derivatives say nothing of a jump
_BENT = 0.1  # of the linear part: the cubic part of a function that bends within its cell
_MOST_STATES = 1e5  # that are summed one by one
_RATES = 1e7  # states times moves: more would take over a gigabyte
_EDGES = 12  # layers that stand for all those in which an exit has an edge


def defect_loads(
    layers: Layers, g: LayeredField, time: float = 0.0, weights: np.ndarray | float = 1.0
) -> np.ndarray:
    """(S, c, nodes) the loads that give it for any z, with the derivatives moved on to U.

    ``weights`` (S, c) say how much of each cell counts.
    """
    mesh, moves, loads = layers.mesh, layers.moves, np.zeros_like(g.by_layer)
    weights = (weights * _smoothness(layers, g))[..., None]
    for channel, U, along, at_walls in _flows(layers, g, time):
        bend = along(along(U))
        second = integrated(mesh, g.degree, bend) * weights
        on_step = second / 4 + integrated(mesh, g.degree, along(bend)) * weights / 24
        on_step += at_walls * weights
        on_slope = along.transposed(on_step - second / 12) / 2
        for move in np.flatnonzero(moves.channels == channel):
            sources = np.flatnonzero(layers.targets[:, move] >= 0)
            gained = moves.chances[move] * (on_slope + on_step)[sources]
            np.add.at(loads, layers.targets[sources, move], gained)
            loads[sources] += moves.chances[move] * (on_slope - on_step)[sources]
    return loads


def paired_defect(
    layers: Layers, g: LayeredField, z: Dual[LayeredField], weights: np.ndarray | float = 1.0
) -> complex:
    """The number for one z, with the derivatives left on that."""
    total, smooth = 0j, _smoothness(layers, g, z.local)
    weights = (weights * np.ones(layers.shape) * smooth)[..., None]
    for channel, U, along, at_walls in _flows(layers, g, 0.0):
        loads, at_walls = integrated(layers.mesh, g.degree, U) * weights, at_walls * weights
        for chance, sources, T, slope in steps(layers, channel, z.local, z.field):
            terms = along(along(T / 4 - along(T) / 24 - slope / 12))
            total += chance * (loads[sources] * terms + at_walls[sources] * T).sum()
    return complex(total)


def crossing_defect(layers: Layers, density: LayeredField, committor: LayeredField) -> float:
    """The logarithm of the factor by which the master equation crosses more rarely, to first order.

    Each function is singular at one of the pins, so there the other takes the derivatives.
    """
    near = committor.by_layer.mean(axis=2) < 0.5
    before = (defect_loads(layers, density, weights=near) * committor.by_layer).sum()
    return -float(before + paired_defect(layers, density, Dual(committor, committor), ~near).real)


def exit_defect(
    layers: Layers,
    cut: CutLayers,
    origin: np.ndarray,
    g: LayeredField,
    z: Dual[LayeredField],
    source: LayeredField | None,
    at_first_exit: float,
) -> float:
    """The number for runs that end, with the depth at which their jumps land in the exits.

    Given −L z, whole states are summed where they are few. That alone serves where a continuous
    species dies out, since z is then like x log x.
    """
    system, free = layers.moves.system, cut.owners.reshape(layers.shape) == FREE
    whole, counted = _overshoots(layers, cut, origin, g, z.local)
    states = (
        None if source is None or system.bursts else whole_states(layers, g, origin, _MOST_STATES)
    )
    if source is None or states is None:
        at_walls = _at_walls(layers, g, source, free * _smoothness(layers, g, z.local))
        return paired_defect(layers, g, z, free).real + at_walls + whole
    flat = Dual(z.field.stacked, z.local.stacked)
    real = ~layers.moves.counted  # z itself tells which layers end a run
    summed = summed_defects(
        system, cut, states, g.stacked, flat, source.stacked, at_first_exit, real
    )
    return summed + whole - counted


def whole_states(
    layers: Layers, field: LayeredField, origin: np.ndarray, most: float
) -> WholeStates | None:
    """Those in the layers that the jumps join to the origin (d,); None if they are too many."""
    system, (count, simplices) = layers.moves.system, layers.shape
    places = whole_counts(layers.mesh, most / count)
    if places is None:
        return None
    moves, (cells, reference) = (
        Moves.of(system, np.ones_like(field.discrete)),
        field.in_mesh(places),
    )
    counts = np.vstack(layers.points(places))
    kept = np.tile(cells >= 0, count) & system.allows(counts)
    kept[kept] = in_class(moves.basis, counts[kept] - np.rint(origin))
    if not 0 < np.count_nonzero(kept) * len(moves.shifts) <= _RATES:
        return None
    layer, place = np.divmod(np.flatnonzero(kept), len(places))
    targets = moves.targets(States(counts[kept].astype(np.int64)))
    rates = moves.rates(counts[kept])[:, moves.channels] * moves.chances * (targets != WALLED)
    cells = layer * simplices + cells[place]
    return WholeStates(counts[kept], cells, reference[place], rates, np.maximum(targets, BEYOND))


def _smoothness(layers: Layers, *fields: LayeredField) -> np.ndarray:
    """(c,) about 1, unless the cell is small and one of the fields bends within a molecule or two.

    It is the same in all layers, or a fast reaction and its reverse would no longer cancel.
    """
    mesh = layers.mesh
    heights = mesh.volumes * mesh.dimension / layers.sides.prod(axis=1) * layers.sides.min(axis=1)
    bends = np.full(len(heights), 1e-30)
    for field in fields:
        parts = bands(field.stacked).reshape(*layers.shape, -1).sum(axis=0)
        bends = np.maximum(bends, parts[:, 3:].sum(axis=1) / np.maximum(parts[:, 1], 1e-300))
    normals, offsets = layers.system_in(0).walls
    # Nothing is smooth across a wall, and a pile against one is judged by itself.
    room = (layers.centres @ normals.T + offsets).min(axis=1, initial=np.inf)
    lengths = np.maximum(np.minimum(heights * np.sqrt(_BENT / bends), room), heights)
    return 1 / (1 + (_SMOOTH / lengths) ** 4)


def _flows(
    layers: Layers, g: LayeredField, time: float
) -> Iterator[tuple[int, np.ndarray, Slopes, np.ndarray]]:
    """For each channel that has a defect: U, its derivative, and the loads of its walls on T."""
    cells, inward, grams = _wall_facets(layers, g)
    for channel, jump in enumerate(layers.moves.jumps):
        extra = (np.abs(inward).max(axis=1) - np.abs(inward @ jump)) / 2
        if jump.any() or extra.any():
            U = flow(layers, channel, g, time)
            at_walls = np.zeros_like(U)
            on_facets = np.einsum("sfi,fij,f->sfj", U[:, cells], grams, extra)
            np.add.at(at_walls, (slice(None), cells), on_facets)
            yield channel, U, Slopes(layers, g.degree, jump), at_walls


def _at_walls(
    layers: Layers, g: LayeredField, source: LayeredField | None, weights: np.ndarray
) -> float:
    """The half molecule more of g times −L z. In a pile, it cancels that of the layer's U T."""
    if source is None:
        return 0.0
    cells, inward, grams = _wall_facets(layers, g)
    halves = weights[:, cells] * np.abs(inward).max(axis=1) / 2
    ours, theirs = g.by_layer[:, cells], source.by_layer[:, cells]
    return float(np.einsum("sf,sfi,fij,sfj->", halves, ours, grams, theirs))


def _wall_facets(layers: Layers, g: LayeredField) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cells (f,) at walls, the normals (f, e), and the basis's mean products on the facets."""
    mesh = layers.mesh
    cells, facing = model_walls(layers.system_in(0), g.layer(0))
    in_facet, weights = facet_quadrature(mesh.dimension, 2 * g.degree)
    reference = just_inside(in_facet, facing, 0.0)[:, :, 1:].reshape(-1, mesh.dimension)
    shapes = basis(mesh.dimension, g.degree, reference).reshape(
        len(cells), len(weights), g.values.shape[1]
    )
    grams = np.einsum("fqi,q,fqj->fij", shapes, weights, shapes)
    return cells, facet_normals(mesh, cells, facing), grams


def _overshoots(
    layers: Layers, cut: CutLayers, origin: np.ndarray, g: LayeredField, local: LayeredField
) -> np.ndarray:
    """The two sums of ``overshoot``, from layers picked by how much they are likely to add."""
    free, cells = cut.owners.reshape(layers.shape) == FREE, layers.mesh.cells
    sizes = g.absolute_integrals() * np.ptp(local.values, axis=1)
    likely = np.zeros(len(free))
    for layer in np.flatnonzero(free.any(axis=1) & ~free.all(axis=1)):
        beside = free[layer] & np.isin(cells, cells[~free[layer]]).any(axis=1)
        likely[layer] = sizes.reshape(layers.shape)[layer] @ beside
    total = np.zeros(2)
    if not 0 < likely.sum() < np.inf:
        return total
    picks = np.searchsorted(np.cumsum(likely), (np.arange(_EDGES) + 0.5) / _EDGES * likely.sum())
    for layer, count in zip(*np.unique(picks, return_counts=True), strict=True):
        system, start = layers.system_in(layer), origin[~layers.moves.counted]
        found = overshoot(system, cut.layer(layer), start, g.layer(layer), local.layer(layer))
        total += np.array(found) * count / _EDGES * likely.sum() / likely[layer]
    return total
