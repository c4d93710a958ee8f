"""From the errors of some layers to better ones: more states, and a finer or a wider mesh."""

import dataclasses

import numpy as np

from safem_fenicsx.discretisation import Errors, Problem
from safem_fenicsx.fem._refinement import Convergence, good_enough, next_layout, obstacle_to
from safem_fenicsx.fem.hybrid._barriers import Barriers
from safem_fenicsx.fem.hybrid._frozen import counted_box
from safem_fenicsx.fem.hybrid._layers import Layers
from safem_fenicsx.fem.hybrid._rim import Rim
from safem_fenicsx.fem.hybrid._size import Size
from safem_fenicsx.fem.hybrid._truncation import parted
from safem_fenicsx.fields import States
from safem_fenicsx.meshing import Layout, TreeMesh, ellipsoids

_RIM_SHARE = 0.07  # of the tolerance, which the last layers may cost
_RIM_AIM = 0.01  # of the tolerance; a few more layers are cheaper than one more solve
_FEW_EDGES, _SHARPEST = 4, 2**13  # the most edges at which a first mesh is refined, and by how much


def next_layers(
    problem: Problem, mesh: TreeMesh, layers: Layers, rim: Rim, errors: Errors, known: Convergence
) -> tuple[Layout, States, Convergence] | str:
    """A better layout and states, and what is expected of them; or why there are none."""
    assert problem.settings.degree is not None
    states, (of_mesh, beyond, places) = layers.states, parted(layers, errors.tails)
    if (error := 2 * beyond.sum()) > _RIM_SHARE * problem.tol:
        flows = rim.flows(np.ones(len(states)), places)
        flows *= (beyond / np.maximum(flows.sum(axis=1), 1e-300))[:, None]
        states = rim.grown(flows, places, _RIM_AIM * problem.tol / error, counted_box(problem))
    size = Size.of(problem, layers.moves, states)
    on_mesh = Errors(errors.cells.reshape(layers.shape).sum(axis=0), of_mesh)
    step: tuple[Layout, Convergence] | str = "more states would not lower the error"
    if problem.settings.box:
        step = "probability reaches the walls of the box that was given"
    if not good_enough(on_mesh, problem.tol):
        step = next_layout(problem, mesh, problem.settings.degree, on_mesh, known, size)
    if not isinstance(step, str):
        return step[0], states, step[1]
    if len(states) <= len(layers.states):
        return step
    same_mesh = mesh.layout, states, dataclasses.replace(known, promise=None)
    return obstacle_to(problem, size, layers.shape[1]) or same_mesh


def sharp_at_edges(mesh: TreeMesh, layers: Layers, barriers: Barriers) -> Layout:
    """The layout with small cells at the edges of exits, if those are few; or else its own."""
    layout, shortfalls = mesh.layout, barriers.shortfalls(layers).max(axis=0)
    cells = np.flatnonzero(shortfalls > 1)
    if not 0 < len(cells) <= _FEW_EDGES:
        return layout
    # The vertex that an edge's own slope points to.
    ways = barriers.edges[:, cells, 0].sum(axis=0)
    ends = layers.centres[cells] + np.sign(ways)[:, None] * layers.sides[cells] / 2
    sizes = mesh.tree.sizes[mesh.cuboids[cells]] / np.minimum(4 * shortfalls[cells], _SHARPEST)
    sizes = 2 ** np.floor(np.log2(sizes))
    spots = ellipsoids(ends, sizes[:, None] * layout.spacing, sizes, layout.graded)
    return layout.replace(demands=layout.demands | spots)
