"""The dual-weighted residual: the error of a number that pairs a forward g with a backward z.

A mean time, a probability and an eigenvalue are all of this kind. Whatever changes the operator by
δA changes the number by ∫ z δA g, be it the mesh, its artificial boundary, or the step from the
master equation to the Fokker-Planck equation. Every z here is less any constant in each cell.
"""

import dataclasses

import numpy as np

from safem_fenicsx.discretisation import Tails
from safem_fenicsx.fem._space import LagrangeSpace
from safem_fenicsx.fem.estimates._degrees import bands, smeared_jumps
from safem_fenicsx.fem.estimates._truncation import ArtificialBoundary
from safem_fenicsx.fields import Field, along, basis, blocks, gradient, quadrature
from safem_fenicsx.meshing import TreeMesh
from safem_fenicsx.model import System

_MARGIN = 1.5  # on the boundary's part, whose flux is known only roughly


def cell_errors(system: System, tree_mesh: TreeMesh, g: Field, z: Field) -> np.ndarray:
    """(cells,) about |a(g − g_h, z − z_h)|, with each one's highest degree for its error."""
    mesh = g.mesh
    corners = mesh.vertices[mesh.cells]
    edges, centres = tree_mesh.cell_edges(), corners.mean(axis=1)
    across = np.linalg.inv(edges)  # a displacement times this is in the cell's own edges
    diffusion = np.einsum("cia,cij,cja->ca", across, system.diffusion(centres), across)
    rates = g.degree**2 * diffusion + np.abs(np.einsum("ci,cia->ca", system.drift(centres), across))
    if fast := tree_mesh.layout.fast:
        rates[:, -fast:] *= _roughness_shares(z, edges)[:, -fast:]
    errors = rates.sum(axis=1) * bands(g)[:, -1] * bands(z)[:, -1] * mesh.volumes
    for k, cells, _, step in smeared_jumps(system, g, 0.0):
        change = np.ptp(z.values[cells].real, axis=1) + np.ptp(z.values[cells].imag, axis=1)
        slope = change * np.abs(system.jumps[k] @ across[cells]).sum(axis=1)
        errors[cells] += g.absolute_integrals()[cells] * step * slope
    return errors


def _roughness_shares(z: Field, edges: np.ndarray) -> np.ndarray:
    """(cells, d) how rough z is along each of the edges (cells, d, d), against the roughest.

    Along a fast reaction it is nearly constant, which offsets that reaction's rate.
    """
    slopes = np.moveaxis(gradient(z) @ edges.transpose(0, 2, 1), 2, 0)
    rough = np.transpose([bands(z.with_values(slope))[:, -2] for slope in slopes])
    return rough / np.maximum(rough.max(axis=1, keepdims=True), 1e-300)


def boundary_errors(
    boundary: ArtificialBoundary, g: Field, z: Field, source: np.ndarray | float
) -> Tails:
    """What each facet adds to the error, in the form that makes the mesh grow."""
    tails, source = boundary.tails(g), np.broadcast_to(source, len(g.values))
    errors = _MARGIN * np.abs(boundary.means(g)) * _fluxes(boundary, tails, z, source)
    return dataclasses.replace(tails, masses=errors / 2, inside=tails.inside * source)


def boundary_loads(
    boundary: ArtificialBoundary, space: LagrangeSpace, g: Field, z: Field, source: float
) -> np.ndarray:
    """(size,) the flux of z that the boundary holds back, spread over the cells beside it."""
    volumes = space.simplices.volumes
    fluxes = _fluxes(boundary, boundary.tails(g), z, np.full(len(volumes), source))
    return space.cell_loads(np.bincount(boundary.cells, fluxes, len(volumes)) / volumes)


def noise_loads(system: System, space: LagrangeSpace, z: Field) -> np.ndarray:
    """(size,) the integral of each basis function times 2 ∇z·D∇z."""
    mesh, loads = space.simplices, np.empty(z.values.shape)
    points, weights = quadrature(mesh.dimension, 3 * space.degree - 1)
    shapes = basis(mesh.dimension, space.degree, points)
    for cells in blocks(len(loads), len(weights) * len(system.jumps)):
        slopes = np.moveaxis(along(z.part(cells), system.jumps, points, 1), 0, 2)
        squares = (system.propensities(mesh.points(points, cells)) * slopes**2).sum(axis=2)
        loads[cells] = (squares * np.outer(mesh.volumes[cells], weights)) @ shapes
    return space.summed(loads)


def _fluxes(boundary: ArtificialBoundary, tails: Tails, z: Field, source: np.ndarray) -> np.ndarray:
    """(f,) about the flux of the exact z through each facet, which the mesh sets to 0.

    Args:
        boundary: The facets.
        tails: Those of g, for the length over which it decays.
        z: The backward solution.
        source: (cells,) the size of its right-hand side.
    """
    values = z.values[boundary.cells]
    slopes = 2 * np.abs(values - values.mean(axis=1, keepdims=True)).max(axis=1) / boundary.sides
    # In fine cells the boundary flattens z, but the source beyond it tells the true slope.
    layers = boundary.noise / np.maximum(np.abs(boundary.pull), 1e-300)
    depths = np.minimum(tails.lengths / tails.sizes * boundary.sides, layers)
    # Along a fast reaction z is nearly constant, which offsets that reaction's rate.
    return boundary.areas * (boundary.slow_noise * slopes + source[boundary.cells] * depths)
