"""What the master equation adds to a time, a chance or a rate that ends at exits.

Beside the jumps on the way, there is where they land. A diffusion stops on an exit's edge. The
master equation stops on the first whole state past it, which acts as if the edge lay further out:
by nothing at ``X >= 100``, by one molecule at ``X > 100``, and by about a third of a burst.
"""

import numpy as np

from safem_fenicsx.discretisation import Dual
from safem_fenicsx.fem._exits import FREE, CutMesh
from safem_fenicsx.fem.model_error._jump_terms import changes, jump_terms
from safem_fenicsx.fields import (
    Field,
    WholeStates,
    facet_centres,
    facet_normals,
    gradient,
    states_on,
)
from safem_fenicsx.meanfield import absorbing_sets, in_absorbing_set, reached
from safem_fenicsx.meshing import boundary_facets
from safem_fenicsx.model import System, class_count, in_class

_MOST_STATES = 1e5  # that are summed one by one
_MOST_IF_STIFF = 1e6  # since the series reads low where a fast reaction crosses an exit's edge
_FACETS = 200  # those that stand for a long edge
_STARTS = 48  # tried along each jump through a facet
_ROUNDS = 12  # of the iteration for the shift, which gains a digit in each two or three


def model_terms(
    system: System,
    cut: CutMesh,
    origin: np.ndarray,
    g: Field,
    z: Dual,
    source: Field | None = None,
    at_first_exit: float = 0.0,
) -> float:
    """What is added to the number that pairs g with z. NaN below degree 3.

    Args:
        system: The network.
        cut: The mesh and its exits.
        origin: (d,) a state that runs visit.
        g: The forward solution.
        z: The backward solution.
        source: -L z, if it is known.
        at_first_exit: The value of z there. In all other exits and traps it is zero.
    """
    if z.local.degree < 3:
        return np.nan
    most = _MOST_IF_STIFF if cut.mesh.layout.fast else _MOST_STATES
    states = None if source is None else states_on(system, g, origin, most)
    whole, counted = overshoot(system, cut, origin, g, z.local)
    if source is None or states is None:
        return jump_terms(system, cut.mesh, g, z, source).real + whole
    return summed_defects(system, cut, states, g, z, source, at_first_exit) + whole - counted


def summed_defects(
    system: System,
    cut: CutMesh,
    states: WholeStates,
    g: Field,
    z: Dual,
    source: Field,
    at_first_exit: float,
    continuous: np.ndarray | bool = True,
) -> float:
    """The sum of g (A z - L z) over the states. Only ``continuous`` coordinates (d,) make traps.

    The mesh's errors enter it only as a product, where high derivatives would be mostly noise.
    """
    traps = absorbing_sets(system, states.counts, np.zeros(1), continuous)

    def final(counts: np.ndarray) -> np.ndarray:
        ended = np.where(
            reached(cut.conditions, counts) | in_absorbing_set(traps, counts), 0.0, np.nan
        )
        return np.where(reached(cut.conditions[:1], counts), at_first_exit, ended)

    here, local, targets = states.values(z.field), states.values(z.local), states.targets
    finals = final(states.counts)
    steps = changes(here[targets] - here[:, None], local[targets] - local[:, None], here[:, None])
    ends, (rows, kinds) = finals[targets], np.nonzero(targets < 0)
    ends[rows, kinds] = final(states.counts[rows] + system.jumps[kinds])
    steps = np.where(np.isnan(ends), steps * (targets >= 0), ends - here[:, None])
    defects = (states.rates * steps).sum(axis=1) + states.values(source)
    return float((states.values(g) * np.isnan(finals)) @ defects) * class_count(system.jumps)


def overshoot(
    system: System, cut: CutMesh, origin: np.ndarray, g: Field, local: Field
) -> tuple[float, float]:
    """∮ (n·D∇g) (n·∇z) s, for the edge's shift s; and the part in ``summed_defects``."""
    free = np.flatnonzero(cut.owners == FREE)
    g, local = g.part(free), local.part(free)
    mesh = g.mesh
    cells, facing = boundary_facets(mesh)
    on_facet = np.arange(mesh.dimension + 1) != facing[:, None]
    in_exit = np.isin(mesh.cells[cells], cut.mesh.simplices.cells[cut.owners != FREE])
    on_edge = (in_exit | ~on_facet).all(axis=1)
    cells, facing = cells[on_edge], facing[on_edge]
    if not len(cells):
        return 0.0, 0.0
    centres, reference = facet_centres(mesh, cells, facing)
    inward = facet_normals(mesh, cells, facing)
    normals = inward / np.linalg.norm(inward, axis=1, keepdims=True)

    def slopes(field: Field) -> np.ndarray:
        parts = np.moveaxis(gradient(field), 2, 0)
        return np.transpose([field.with_values(p).in_cells(cells, reference) for p in parts])

    noise = np.nan_to_num(system.diffusion(centres))
    gains = np.einsum("fi,fij,fj->f", inward, noise, slopes(g)) * (normals * slopes(local)).sum(1)
    sizes = np.cumsum(np.abs(gains))
    if not 0 < sizes[-1] < np.inf:
        return 0.0, 0.0
    chosen = np.searchsorted(sizes, (np.arange(_FACETS) + 0.5) / _FACETS * sizes[-1])
    shifts = _shifts(system, cut, origin, centres[chosen], normals[chosen])
    whole, counted = shifts @ np.sign(gains[chosen]) * sizes[-1] / _FACETS
    return float(whole), float(counted)


def _shifts(
    system: System, cut: CutMesh, origin: np.ndarray, points: np.ndarray, normals: np.ndarray
) -> np.ndarray:
    """(2, f) the mean depth at which jumps land, at points (f, d) of the edge.

    Runs visit a state beside the edge in proportion to its distance from the shifted edge. The
    second row is what is left if that is taken for its distance from the edge itself.
    """
    back = (np.arange(_STARTS) + 0.5) / _STARTS * 4 - 1.5
    jumps = np.unique(system.jumps, axis=0)
    sums = np.zeros((2, 2, len(points)))  # of rate × height ** (0, 1) × depth ** (0, 1)
    for jump in jumps:
        starts = np.rint(points[:, None] - back[:, None] * jump)
        flat = starts.reshape(-1, system.dimension)
        enters = system.allows(flat) & ~reached(cut.conditions, flat)
        enters &= system.allows(flat + jump) & reached(cut.conditions, flat + jump)
        enters &= in_class(jumps, flat - np.rint(origin))
        states, which = np.unique(flat[enters], axis=0, return_inverse=True)
        alike = system.only(np.flatnonzero((system.jumps == jump).all(axis=1)))
        here = np.zeros(len(flat))
        here[enters] = np.nan_to_num(alike.propensities(states), posinf=0.0).sum(1)[which.ravel()]
        across = np.maximum(-normals @ jump, 0.0)[:, None]
        rate = here.reshape(len(points), -1) * across
        height = np.einsum("fsd,fd->fs", starts - points[:, None], normals).clip(0.0)
        depth = (across - height).clip(0.0)
        sums += np.sum([[rate, rate * depth], [rate * height, rate * height * depth]], axis=-1)
    shifts = np.full(len(points), 0.5)
    for _ in range(_ROUNDS):
        flows, depths = sums[1] + shifts * sums[0]
        shifts = depths / np.maximum(flows, 1e-300)
    noise = np.einsum("fi,fij,fj->f", normals, np.nan_to_num(system.diffusion(points)), normals)
    each = 4 / _STARTS * class_count(system.jumps) / np.maximum(noise, 1e-300)
    return np.array([shifts, each * sums[1, 1]])
