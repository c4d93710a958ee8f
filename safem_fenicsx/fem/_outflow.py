"""Letting probability out through the artificial walls that a strong drift presses on.

A reflecting wall is harmless where the drift points away from it. But along a fast flow, such as
the spike of an oscillator, every outer corner of the mesh's staircase is a well that the model
does not have, and the finer the mesh the more of the probability it traps. So there the flow passes
through, and the pin feeds in again what was lost.
"""

import dataclasses

import numpy as np
from petsc4py import PETSc

from safem_fenicsx.fem._losses import Loss
from safem_fenicsx.fem._space import Space
from safem_fenicsx.fem.estimates._truncation import ArtificialBoundary, Tails
from safem_fenicsx.fields import Field, facet_quadrature
from safem_fenicsx.meshing import Simplices
from safem_fenicsx.model import System

_HELD = 2.0  # a wall still reflects a drift that raises log p by this much across a cuboid


def drain(matrix: PETSc.Mat, system: System, space: Space, walls: ArtificialBoundary) -> np.ndarray:
    """Add ∮ s p φ to A, where s is the outward speed. Collective.

    Returns:
        (size,) the rate at which each unknown loses probability.
    """
    if not len(pressed(walls)):
        return np.zeros(space.size)
    loss = _outflow(system, space.simplices, walls, space.degree)
    loss.adder(space)(matrix, 0.0)
    return np.bincount(space.dofs[loss.cells].ravel(), loss.loads(space.degree).ravel(), space.size)


def leaks(system: System, walls: ArtificialBoundary, density: Field) -> np.ndarray:
    """(f,) the rate at which probability drains through each facet."""
    rates = np.zeros(len(walls.cells))
    if len(facets := pressed(walls)):
        loss = _outflow(system, density.mesh, walls, density.degree)
        rates[facets] = (loss.loads(density.degree) * density.values[loss.cells]).sum(axis=1)
    return rates


def with_outflow(tails: Tails, rates: np.ndarray, mixing_time: float) -> Tails:
    """The tails, plus what ``leaks``: that is out of place until the process has mixed."""
    # Ripples carry far more out and in again than is lost, and a wider mesh would not lessen them.
    net = rates.sum()
    if not net:
        return tails
    shares = np.maximum(rates * np.sign(net), 0.0)
    lost = shares / shares.sum() * min(abs(net) * mixing_time, 2.0) / 2
    lengths = np.where(lost > tails.masses, tails.sizes / 2, tails.lengths)
    return dataclasses.replace(tails, masses=np.maximum(tails.masses, lost), lengths=lengths)


def pressed(walls: ArtificialBoundary) -> np.ndarray:
    """The indices of the facets that drain."""
    return np.flatnonzero(-walls.pull * walls.sides > _HELD * walls.noise)


def _outflow(system: System, mesh: Simplices, walls: ArtificialBoundary, degree: int) -> Loss:
    facets = pressed(walls)
    barycentric, weights = facet_quadrature(mesh.dimension, 2 * degree)
    points = barycentric @ walls.corners[facets]
    corners = mesh.vertices[mesh.cells[walls.cells[facets]]]
    reference = (points - corners[:, :1]) @ mesh.inverse_jacobians(walls.cells[facets])
    speeds = np.einsum("fqi,fi->fq", system.drift(points), walls.normals[facets])
    speeds -= (_HELD * walls.noise / walls.sides)[facets, None]
    sinks = np.maximum(np.nan_to_num(speeds), 0.0) * weights * walls.areas[facets, None]
    return Loss(walls.cells[facets], reference, lambda time: sinks)
