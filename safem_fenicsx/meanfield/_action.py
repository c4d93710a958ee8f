"""The Freidlin-Wentzell action S of a path, whose chance is about exp(-S), and the path of least.

Passed at its best speed, a step s against the drift b costs |s| |b| - s·b, in the metric of the
inverse of 2 D.

The master equation's action differs. Along a coordinate that reaction k changes by u, the
logarithm of its density falls at the rate t that solves Σ α (exp(u t) - 1) = 0. The diffusion keeps
two terms of that exponential. The small difference adds up over the way to a barrier, and so
multiplies the rate of crossing it.
"""

import numpy as np

from safem_fenicsx.meanfield._least_squares import least_squares
from safem_fenicsx.meanfield._noise_units import from_noise_units, noise_units
from safem_fenicsx.model import System

_LEAST_NOISE = 1e-12  # of each axis's own, added so that rounding leaves D positive definite
_FASTEST = 1e100  # a propensity whose squares and sums stay finite
_GAIN = 1e-4  # of the action in one step, below which a path is taken to be the least
_FARTHEST = 4.0  # times the diffusion's rate; a way that no reaction can take has no root
_STEEPEST = 6.0  # of u t; beyond it, a stray point of no weight would decide the sum
_HALVINGS = 12  # of the bracket round t, after which a chord gives it to 1e-6


def action(system: System, paths: np.ndarray) -> np.ndarray:
    """(...) the action of paths (..., k, d) in counts; infinite where it cannot be told."""
    costs = np.square(_deviations(system, paths)).sum(axis=(-2, -1)) / 2
    return np.where(np.isnan(costs), np.inf, costs)


def resampled(path: np.ndarray, count: int) -> np.ndarray:
    """Points (count, d) along a path (k, d), at even steps in ``noise_units``."""
    nodes = noise_units(path)
    along = np.append(0.0, np.cumsum(np.linalg.norm(np.diff(nodes, axis=0), axis=1)))
    places = np.linspace(0, along[-1], count)
    return from_noise_units(np.column_stack([np.interp(places, along, axis) for axis in nodes.T]))


def minimum_action_path(system: System, guess: np.ndarray) -> np.ndarray:
    """The path (k, d) of least action near a ``resampled`` guess, with the same ends."""
    (count, d), nodes = guess.shape, noise_units(guess)
    spacing = float(np.linalg.norm(np.diff(nodes, axis=0), axis=1).mean())
    scale = np.sqrt(action(system, guess) / count)
    if not 0 < scale * spacing < np.inf:
        return guess

    def with_ends(inner: np.ndarray) -> np.ndarray:
        whole = np.tile(nodes, (len(inner), 1, 1))
        whole[:, 1:-1] = inner.reshape(len(inner), -1, d)
        return whole

    def residuals(inner: np.ndarray) -> np.ndarray:
        """For each step its deviations, and how much longer the next step is."""
        whole = with_ends(inner)
        lengths = np.linalg.norm(np.diff(whole, axis=1), axis=2, keepdims=True)
        uneven = np.diff(lengths, axis=1, append=lengths[:, -1:]) / spacing
        deviations = _deviations(system, from_noise_units(whole)) / scale
        return np.concatenate([deviations, uneven], axis=2).reshape(len(inner), -1)

    # A step's residuals feel three nodes, so every third node can be moved at once.
    node, axis = np.divmod(np.arange(d, (count - 1) * d), d)
    ahead = node - np.arange(count - 1).repeat(d + 1)[:, None]
    felt, group = (ahead >= 0) & (ahead < 3), node % 3 * d + axis
    h = 1e-6 * spacing

    def slopes(inner: np.ndarray, here: np.ndarray) -> np.ndarray:
        changes = residuals(inner + h * (group == np.arange(3 * d)[:, None])) - here
        return np.where(felt, changes[group].T / h, 0.0)[None]

    bounds = noise_units(system.lower)[axis], noise_units(system.upper)[axis]
    start = np.clip(nodes[1:-1].reshape(1, -1), *bounds)
    inner, _ = least_squares(residuals, slopes, start, bounds, gain=_GAIN)
    return from_noise_units(with_ends(inner)[0])


def whitened_drift(system: System, points: np.ndarray) -> np.ndarray:
    """The drift (..., d) in units of the noise. Waiting there costs its half square."""
    _, drift, noise = _coefficients(system, points)
    return np.linalg.solve(np.linalg.cholesky(noise), drift[..., None])[..., 0]


def extra_action(system: System, path: np.ndarray) -> float:
    """How much higher the action of a path (k, d) is under the master equation."""
    rates, drift, noise = _coefficients(system, (path[1:] + path[:-1]) / 2)
    vectors = np.stack([np.diff(path, axis=0), drift], axis=-1)
    pulls = np.linalg.solve(noise, vectors)
    step_square, drift_square = np.abs((vectors * pulls).sum(axis=1)).T
    speeds = np.sqrt(drift_square / np.maximum(step_square, 1e-300))
    momenta = speeds[:, None] * pulls[..., 0] - pulls[..., 1]  # the slope of -log(density)
    extras = _extra_decays(rates, momenta @ system.jumps.T)
    return float(extras @ (momenta * vectors[..., 0]).sum(axis=1))


def extra_decay(rates: np.ndarray, steps: np.ndarray) -> float:
    """The master equation's t less the diffusion's, for rates α and steps u of one shape."""
    return float(_extra_decays(rates.reshape(1, -1), steps.reshape(1, -1))[0])


def _extra_decays(rates: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """(n,) the same for each row of (n, m), by bisection on the ratio of the two."""
    flows = rates * steps
    diffusive = -2 * flows.sum(axis=1) / np.maximum((flows * steps).sum(axis=1), 1e-300)

    def excess(ratios: np.ndarray) -> np.ndarray:
        z = np.minimum((ratios * diffusive)[:, None] * steps, _STEEPEST)
        return (flows * np.divide(np.expm1(z), z, out=np.ones_like(z), where=z != 0)).sum(axis=1)

    low, width, sign = np.zeros(len(rates)), _FARTHEST, np.sign(flows.sum(axis=1))
    for _ in range(_HALVINGS):
        width /= 2
        low += width * (sign * excess(low + width) > 0)
    before, after = sign * excess(low), sign * excess(low + width)
    share = np.divide(before, before - after, out=np.ones_like(low), where=after < 0)
    return diffusive * (low + share * width - 1)


def _deviations(system: System, paths: np.ndarray) -> np.ndarray:
    """Vectors (..., k - 1, d) whose half squares add up to the action of paths (..., k, d)."""
    _, drift, noise = _coefficients(system, (paths[..., 1:, :] + paths[..., :-1, :]) / 2)
    vectors = np.stack([np.diff(paths, axis=-2), drift], axis=-1)
    whitened = np.linalg.solve(np.linalg.cholesky(noise), vectors)
    lengths = np.linalg.norm(whitened, axis=-2, keepdims=True) + 1e-100
    return (np.diff(whitened / lengths) * np.sqrt(lengths.prod(axis=-1, keepdims=True)))[..., 0]


def _coefficients(system: System, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The propensities, the drift, and 2 D made invertible. An undefined law counts as idle."""
    rates = np.minimum(np.nan_to_num(system.propensities(points), posinf=0.0), _FASTEST)
    noise = np.tensordot(rates, system.jumps[:, :, None] * system.jumps[:, None, :], axes=1)
    noise += (_LEAST_NOISE * noise + 1e-100) * np.eye(system.dimension)
    return rates, rates @ system.jumps, noise
