"""The errors that the cells of the layers make, in a density or in a number that pairs g with z."""

import numpy as np

from safem_fenicsx.discretisation import Dual
from safem_fenicsx.fem.estimates._degrees import (
    bands,
    jump_errors,
    smeared_jumps,
)
from safem_fenicsx.fem.hybrid._layers import Layers
from safem_fenicsx.fem.hybrid._space import LayeredSpace
from safem_fenicsx.fem.hybrid._terms import steps
from safem_fenicsx.fields import LayeredField, basis, quadrature
from safem_fenicsx.model import switches

# The layers drift in opposite ways, and so their errors mostly cancel. The sum of their sizes is
# 20 to 1000 times the error of a switch's weights or times.
_CANCELLING = 0.1


def weighted_errors(layers: Layers, g: LayeredField, z: LayeredField) -> np.ndarray:
    """(cells,) about |a(g − g_h, z − z_h)|, with each one's highest degree for its error.

    A reaction that changes the layer is judged by its own T, which a fast one keeps small.
    """
    moves, rates = layers.moves, layers.centre_rates
    across = moves.jumps[:, None] / layers.sides  # (C, c, e)
    own = (rates * ~moves.switching).transpose(1, 0, 2)
    pace = own @ (g.degree**2 / 2 * across**2).transpose(1, 0, 2)
    pace += np.abs(own @ across.transpose(1, 0, 2))
    errors = pace.sum(axis=2).T * _bands(z, z.by_layer)[..., -1]
    for channel in np.flatnonzero(moves.switching):
        reach = g.degree * np.abs(across[channel]).sum(axis=1)
        for chance, sources, T, _ in steps(layers, channel, z):
            parts = _bands(z, T)
            rough = parts[..., -1] + reach * parts[..., -2]
            errors[sources] += chance * rates[sources, :, channel] * rough
    errors *= _CANCELLING * _bands(g, g.by_layer)[..., -1] * layers.mesh.volumes
    return (errors + _smeared(layers, g, z)).ravel()


def law_errors(layers: Layers, density: LayeredField, time: float) -> np.ndarray:
    """(cells,) the L1 error of smearing a rate law's jump over the cell that it crosses."""
    errors, system = np.zeros(layers.shape), layers.moves.system
    if not layers.stepped:
        return errors.ravel()
    masses = density.absolute_integrals().reshape(layers.shape)
    turnover = np.tensordot(
        masses, np.nan_to_num(system.propensities(layers.points(layers.centres), time)), 2
    )
    sliding = layers.moves.sliding.jumps.any(axis=1)
    for layer in np.flatnonzero(masses.any(axis=1)):
        alone, field = layers.system_in(layer), density.layer(layer)
        if sliding.any():
            errors[layer] += jump_errors(alone.only(np.flatnonzero(sliding)), field, time)
        # The odds of the layers change as the flows between them do.
        for k, cells, _, step in smeared_jumps(alone, field, time):
            if not sliding[k]:
                errors[layer, cells] += masses[layer, cells] * step / max(turnover[k], 1e-300)
    return errors.ravel()


def noise_loads(layers: Layers, space: LayeredSpace, z: Dual[LayeredField]) -> np.ndarray:
    """(size,) the integral of each basis function times Σ α T²."""
    mesh = layers.mesh
    reference, weights = quadrature(mesh.dimension, 3 * space.degree)
    shapes, points = basis(mesh.dimension, space.degree, reference), mesh.points(reference)
    squares = np.zeros((*layers.shape, len(weights)))
    for channel in range(len(layers.moves.jumps)):
        rate = layers.moves.rate_and_slope(channel, layers.points(points))[0]
        for chance, sources, T, _ in steps(layers, channel, z.local, z.field):
            squares[sources] += chance * rate[sources] * (T @ shapes.T) ** 2
    return space.summed((squares * np.outer(mesh.volumes, weights)) @ shapes)


def _bands(like: LayeredField, values: np.ndarray) -> np.ndarray:
    """(s, c, degree + 1) the ``bands`` of values (s, c, nodes)."""
    flat = like.layer(0).with_values(values.reshape(-1, values.shape[2]))
    return bands(flat).reshape(*values.shape[:2], -1)


def _smeared(layers: Layers, g: LayeredField, z: LayeredField) -> np.ndarray:
    """(S, c) the flow that smearing a law's jump may misplace, times its T."""
    errors, moves = np.zeros(layers.shape), layers.moves
    if not layers.stepped:
        return errors
    masses = g.absolute_integrals().reshape(layers.shape)
    corners = layers.points(layers.mesh.vertices[layers.mesh.cells])
    spans = np.ptp(moves.rates(corners), axis=2)
    for channel, shares in enumerate(moves.mixing.T):
        laws = (moves.system.laws[k] for k in np.flatnonzero(shares))
        if tests := tuple(test for law in laws for test in switches(law)):
            crossed = np.ptp(moves.system.evaluate(tests, corners), axis=2).any(axis=2)
            flows = masses * spans[..., channel] * crossed
            for chance, sources, T, _ in steps(layers, channel, z):
                errors[sources] += chance * flows[sources] * np.abs(T).max(axis=2)
    return errors
