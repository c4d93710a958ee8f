"""The error of one number that pairs a forward solution g with a backward solution z.

A mean time, a probability and an eigenvalue are all of this kind. Whatever changes the operator by
δA changes the number by ∫ z δA g, be it the mesh, an artificial wall, or the step from the master
equation to the Fokker-Planck equation.
"""

import math

import numpy as np

from safem_fenicsx.fem._space import Space
from safem_fenicsx.fem.estimates._truncation import ArtificialBoundary, Tails
from safem_fenicsx.fields import Field, along, basis, quadrature
from safem_fenicsx.model import System

_HOPELESS = 10.0  # a larger relative error says no more than this one


def at_least(errors: np.ndarray, change: float) -> np.ndarray:
    """Relative errors (cells,), scaled up to the change from the degree below if that is more."""
    errors = np.nan_to_num(errors, nan=1.0, posinf=1.0) + 1e-300
    total = max(errors.sum(), change if math.isfinite(change) else _HOPELESS)
    return errors / errors.sum() * min(total, _HOPELESS)


def wall_fluxes(
    walls: ArtificialBoundary, tails: Tails, local: Field, source: np.ndarray
) -> np.ndarray:
    """(f,) about the flux of the exact z through each artificial wall, which the mesh sets to 0.

    Args:
        walls: The facets.
        tails: Those of g, for the length over which it decays.
        local: z, less any constant in each cell.
        source: (cells,) the size of the backward equation's right-hand side.
    """
    values = local.values[walls.cells]
    slopes = 2 * np.abs(values - values.mean(axis=1, keepdims=True)).max(axis=1) / walls.sides
    # In fine cells the wall flattens z, but the source beyond it tells what the slope should be.
    layers = walls.noise / np.maximum(np.abs(walls.pull), 1e-300)
    depths = np.minimum(tails.lengths / tails.sizes * walls.sides, layers)
    return walls.areas * (walls.noise * slopes + source[walls.cells] * depths)


def wall_errors(
    walls: ArtificialBoundary, g: Field, local: Field, source: np.ndarray | float
) -> Tails:
    """What each artificial wall adds to the error, in the form that makes the mesh grow."""
    tails, source = walls.tails(g), np.broadcast_to(source, len(g.values))
    # An Attempt doubles the masses, so this leaves a margin of 1.5.
    masses = 0.75 * walls.level(g, 1e-6) * wall_fluxes(walls, tails, local, source)
    return Tails(tails.points, masses, tails.lengths, tails.sizes, tails.inside * source)


def noise_loads(system: System, space: Space, local: Field) -> np.ndarray:
    """(size,) the integral of each basis function times 2 ∇z·D∇z."""
    mesh = space.simplices
    points, weights = quadrature(mesh.dimension, 3 * space.degree - 1)
    rates = system.propensities(mesh.points(points))
    squares = sum(
        rates[..., k] * slope**2 for k, slope in enumerate(along(local, system.jumps, points, 1))
    )
    loads = (squares * np.outer(mesh.volumes, weights)) @ basis(
        mesh.dimension, space.degree, points
    )
    return np.bincount(space.dofs.ravel(), loads.ravel(), space.size)
