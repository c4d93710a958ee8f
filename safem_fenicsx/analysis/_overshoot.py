"""What a time, a chance or a rate gains because jumps land beyond the edge of an exit.

A diffusion stops on the edge. The master equation stops on the first whole state past it, which
acts as if the edge lay further out: by nothing at ``X >= 100``, by one molecule at ``X > 100``,
and by about a third of a burst.
"""

import numpy as np

from safem_fenicsx.analysis._exits import FREE, Carved, reached
from safem_fenicsx.fem._escape import Backward
from safem_fenicsx.fem._facets import facet_normals
from safem_fenicsx.fem._field import Field
from safem_fenicsx.fem._jump_terms import jump_terms, lattice_terms
from safem_fenicsx.fem._motion import gradient
from safem_fenicsx.meshing._simplices import boundary_facets
from safem_fenicsx.model._system import System

_FACETS = 200  # those that stand for a long edge
_STARTS = 48  # tried along each jump through a facet
_ROUNDS = 12  # of the iteration for the shift, which gains a digit in each two or three


def model_terms(
    system: System, carved: Carved, g: Field, z: Backward, source: Field | None = None
) -> float:
    """What the master equation adds to the number that pairs g with z. NaN below degree 3."""
    if source is not None and z.local.degree >= 3 and (carved.owners == FREE).all():
        if (total := lattice_terms(system, g, z, source)) is not None:
            return total
    within = jump_terms(system, carved.meshed, g, z, source).real
    return within + _overshoot(system, carved, g, z.local)


def _overshoot(system: System, carved: Carved, g: Field, local: Field) -> float:
    """∮ (n·D∇g) (n·∇z) s, for the edge's shift s."""
    free = np.flatnonzero(carved.owners == FREE)
    g, local = g.part(free), local.part(free)
    mesh = g.mesh
    cells, facing = boundary_facets(mesh)
    on_facet = np.arange(mesh.dimension + 1) != facing[:, None]
    in_exit = np.isin(mesh.cells[cells], carved.meshed.simplices.cells[carved.owners != FREE])
    on_edge = (in_exit | ~on_facet).all(axis=1)
    cells, facing, on_facet = cells[on_edge], facing[on_edge], on_facet[on_edge]
    if not len(cells):
        return 0.0
    barycentric = on_facet / mesh.dimension
    centres = np.einsum("fv,fvd->fd", barycentric, mesh.vertices[mesh.cells[cells]])
    inward = facet_normals(mesh, cells, facing)
    normals = inward / np.linalg.norm(inward, axis=1, keepdims=True)

    def slopes(field: Field) -> np.ndarray:
        parts = np.moveaxis(gradient(field), 2, 0)
        return np.transpose(
            [field.with_values(p).in_cells(cells, barycentric[:, 1:]) for p in parts]
        )

    noise = np.nan_to_num(system.diffusion(centres))
    gains = np.einsum("fi,fij,fj->f", inward, noise, slopes(g)) * (normals * slopes(local)).sum(1)
    sizes = np.cumsum(np.abs(gains))
    if not 0 < sizes[-1] < np.inf:
        return 0.0
    chosen = np.searchsorted(sizes, (np.arange(_FACETS) + 0.5) / _FACETS * sizes[-1])
    shifts = _shifts(system, carved, centres[chosen], normals[chosen])
    return float(np.sign(gains[chosen]) @ shifts * sizes[-1] / _FACETS)


def _shifts(system: System, carved: Carved, points: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """(f,) the mean depth at which jumps land, at points (f, d) of the edge.

    Runs visit a state beside the edge in proportion to its distance from the shifted edge.
    """
    back = (np.arange(_STARTS) + 0.5) / _STARTS * 4 - 1.5
    rates, heights, depths = [], [], []
    for k, jump in enumerate(system.jumps):
        starts = np.rint(points[:, None] - back[:, None] * jump)
        flat = starts.reshape(-1, system.dimension)
        enters = system.allows(flat) & ~reached(carved.exits, flat)
        enters &= system.allows(flat + jump) & reached(carved.exits, flat + jump)
        across = np.maximum(-normals @ jump, 0.0)[:, None]
        here = np.nan_to_num(system.propensities(starts)[..., k], posinf=0.0)
        rates.append(enters.reshape(here.shape) * here * across)
        heights.append(np.einsum("fsd,fd->fs", starts - points[:, None], normals).clip(0.0))
        depths.append((across - heights[-1]).clip(0.0))
    rate, height, depth = map(np.hstack, (rates, heights, depths))
    shifts = np.full(len(points), 0.5)
    for _ in range(_ROUNDS):
        flows = rate * (height + shifts[:, None])
        shifts = (flows * depth).sum(axis=1) / np.maximum(flows.sum(axis=1), 1e-300)
    return shifts
