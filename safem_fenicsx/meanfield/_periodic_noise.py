"""A limit cycle to many digits, and the linear noise across it."""

from dataclasses import dataclass

import numpy as np

from safem_fenicsx._arrays import thinned
from safem_fenicsx.kernels import propensities
from safem_fenicsx.meanfield._attractors import Attractor
from safem_fenicsx.meanfield._noise_units import noise_units
from safem_fenicsx.model import System

_NODES, _MOST_NODES = 300, 5000
_RESIDUAL = 0.01  # of the noise's width, in a period
_RESIDUALS = 1e-8, 1e-4  # the bounds on it, relative to the counts
_DIFFERENCE = 1e-6  # of a count, for the Jacobian


@dataclass(frozen=True, eq=False)
class NoisyCycle:
    """One period of the drift's orbit, at k nodes, of which the last is the first again.

    Attributes:
        times: (k,).
        points: (k, d).
        velocities: (k, d).
        accelerations: (k, d).
        noises: (k, d, d) the matrix D.
        covariances: (k, d, d) those of the linear noise. Their part along the orbit is arbitrary.
    """

    times: np.ndarray
    points: np.ndarray
    velocities: np.ndarray
    accelerations: np.ndarray
    noises: np.ndarray
    covariances: np.ndarray


def noisy_cycle(system: System, attractor: Attractor) -> NoisyCycle | None:
    """That near an attractor, unless the drift has no stable cycle there. Not collective."""
    with np.errstate(all="ignore"):
        if (orbit := _collocated(system, attractor)) is None:
            return None
        times, points = orbit
        velocities = _drift(system, points)
        covariances = _covariances(system, times, points, velocities)
        accelerations = np.einsum("kij,kj->ki", _jacobians(system, points), velocities)
    if covariances is None or not np.isfinite(accelerations).all():
        return None
    return NoisyCycle(
        times, points, velocities, accelerations, system.diffusion(points), covariances
    )


def _drift(system: System, points: np.ndarray) -> np.ndarray:
    return propensities(system, np.ascontiguousarray(points)) @ system.jumps


def _jacobians(system: System, points: np.ndarray) -> np.ndarray:
    columns = []
    for axis, unit in enumerate(np.eye(system.dimension)):
        step = _DIFFERENCE * (np.abs(points[:, axis, None]) + 1)
        change = _drift(system, points + step * unit) - _drift(system, points - step * unit)
        columns.append(change / (2 * step))
    return np.stack(columns, axis=2)


def _collocated(system: System, attractor: Attractor) -> tuple[np.ndarray, np.ndarray] | None:
    """Times (k,) and points (k, d) of the periodic solution."""
    from scipy.integrate import solve_bvp

    nodes = np.unique(
        np.append(thinned(np.arange(len(attractor.times)), _NODES), -1) % len(attractor.times)
    )
    scale, period = attractor.points.mean(axis=0) + 1, attractor.period
    guess = attractor.points[nodes] / scale
    heading = _drift(system, attractor.points[:1])[0] / scale
    heading /= np.linalg.norm(heading)

    def slopes(_: np.ndarray, y: np.ndarray, stretch: np.ndarray) -> np.ndarray:
        return (_drift(system, y.T * scale) * (stretch[0] * period / scale)).T

    def closing(first: np.ndarray, last: np.ndarray, _: np.ndarray) -> np.ndarray:
        return np.append(last - first, heading @ (first - guess[0]))

    tol = float(np.clip(_RESIDUAL / noise_units(scale).max(), *_RESIDUALS))
    phases = attractor.times[nodes] / attractor.times[-1]
    if not (np.isfinite(heading).all() and (np.diff(phases) > 0).all()):
        return None
    found = solve_bvp(slopes, closing, phases, guess.T, [1.0], tol=tol, max_nodes=_MOST_NODES)
    points = found.y.T * scale
    points[-1] = points[0]
    same = np.ptp(points, axis=0).max() > np.ptp(attractor.points, axis=0).max() / 2
    return (found.x * found.p[0] * period, points) if found.success and same else None


def _covariances(
    system: System, times: np.ndarray, points: np.ndarray, velocities: np.ndarray
) -> np.ndarray | None:
    """The periodic solution of C′ = J C + C Jᵀ + 2 D, less what spreads along the orbit."""
    from scipy.linalg import expm

    (count, d), widths = points.shape, noise_units(points).mean(axis=0)
    middles, steps = (points[1:] + points[:-1]) / 2, np.diff(times)[:, None, None]
    J, unit = _jacobians(system, middles) * widths / widths[:, None], np.eye(d)
    # Each step is an affine map of C's entries, and so a linear one of those and a 1.
    rates = np.zeros((count - 1, d * d + 1, d * d + 1))
    rates[:, :-1, :-1] = _paired(J, unit[None]) + _paired(unit[None], J)
    rates[:, :-1, -1] = (2 * system.diffusion(middles) / np.outer(widths, widths)).reshape(
        -1, d * d
    )
    if not np.isfinite(rates).all():
        return None
    maps, along = expm(rates * steps), velocities[1:] / widths
    along /= np.linalg.norm(along, axis=1, keepdims=True)
    across = unit - along[:, :, None] * along[:, None]
    maps[:, :-1] = _paired(across, across) @ maps[:, :-1]
    so_far = [np.eye(d * d + 1)]
    for step in maps:
        so_far.append(step @ so_far[-1])
    turn, added = so_far[-1][:-1, :-1], so_far[-1][:-1, -1]
    if not (np.isfinite(so_far[-1]).all() and np.abs(np.linalg.eigvals(turn)).max() < 1):
        return None
    first = np.append(np.linalg.solve(np.eye(d * d) - turn, added), 1.0)
    return (np.array(so_far) @ first)[:, :-1].reshape(count, d, d) * np.outer(widths, widths)


def _paired(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """(k, d², d²) the maps from the entries of C to those of ``left @ C @ right.T``."""
    product = left[:, :, None, :, None] * right[:, None, :, None, :]
    return product.reshape(len(product), -1, left.shape[1] ** 2)
