"""The coefficients D, v, w and r of each block of the hybrid form.

A reaction takes layer s to s′ and moves x by ν. With q = α p_s, its flow is U = q − ½ ν·∇q, and

    d/dt Σ ∫ p φ = Σ ∫ U (φ_s′ − φ_s + ½ ν·∇(φ_s′ + φ_s)) dx.

That shifts by a Cayley transform, which is stable however fast the reaction is. The terms in φ_s
are the layer's loss, and those in φ_s′ the other layer's gain. Each is a ``block_form``, with
β = α − ½ ν·∇α, D = ¼ α ν νᵀ, v = ½ β ν, and w = ∓½ α ν, r = ±β.
"""

import numpy as np

from safem_fenicsx.fem._coefficients import bridge_jumps, upper_triangle
from safem_fenicsx.fem.hybrid._layers import Layers


def tables(jumps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The loss's and the gain's coefficients (2, C, n), for a unit of α and of ν·∇α."""
    rows, columns = np.transpose(upper_triangle(jumps.shape[1]))
    noise, one = jumps[:, rows] * jumps[:, columns] / 4, np.ones((len(jumps), 1))
    loss, gain = (
        [
            np.hstack([noise, jumps / 2, -sign * jumps / 2, sign * one]),
            np.hstack([0 * noise, -jumps / 4, 0 * jumps, -sign * one / 2]),
        ]
        for sign in (1, -1)
    )
    return np.array(loss), np.array(gain)


def channel_rates(
    layers: Layers, some: slice, cells: np.ndarray, reference: np.ndarray, time: float
) -> tuple[np.ndarray, np.ndarray]:
    """α and ν·∇α (s, cells, q, C) in some layers, at reference points (q, e) of some cells."""
    moves, mesh = layers.moves, layers.mesh
    points = layers.points(mesh.points(reference, cells), some)
    rates, slopes = moves.sliding.rates_and_slopes(points, time)
    if layers.stepped:
        for layer, *found in zip(range(some.start, some.stop), rates, slopes, strict=True):
            bridge_jumps(layers.system_in(layer), mesh, cells, reference, time, *found)
    if np.isnan(rates.sum()):  # where a law has no value, nothing runs
        rates, slopes = (np.where(np.isnan(rates), 0.0, part) for part in (rates, slopes))
    return rates @ moves.mixing, slopes @ moves.mixing
