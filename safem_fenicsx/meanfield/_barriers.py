"""The barriers between wells: the least action of a path from each well to a saddle."""

from dataclasses import dataclass, replace

import numpy as np

from safem_fenicsx.meanfield._action import action, extra_action, minimum_action_path, resampled
from safem_fenicsx.meanfield._attractors import Attractor
from safem_fenicsx.meanfield._flow import jacobian
from safem_fenicsx.meanfield._noise_units import distances, noise_units
from safem_fenicsx.meanfield._portrait import PhasePortrait
from safem_fenicsx.meanfield._saddle_paths import SaddlePath
from safem_fenicsx.model import System

_NODES = 32  # of a path that is minimised
_FINER = 16  # times as many measure it, since a coarse path's midpoints dodge part of the cost
# The share of the action that a better path may yet save; and that if both searches, on both
# numbers of nodes, agree to within the last.
_MISSED, _MISSED_BY_ALL, _AGREED = 0.2, 0.1, 0.02
_LINE_NODES, _LINE_ERROR = 4000, 1e-3  # of the integral in one dimension
_RARE = 40.0  # the action of an excursion whose share of the time is below any tolerance
_AT_SADDLE = 1.0  # in ``noise_units``: how near to a steady state a saddle path must pass


@dataclass(frozen=True, eq=False)
class Barrier:
    """The action S of a transfer between wells, whose chance is about exp(-S).

    Attributes:
        least: A low estimate.
        most: The action of the best path found; infinite if the barrier is not known.
        extra: How much higher that path's action is under the master equation.
    """

    least: float = 0.0
    most: float = np.inf
    extra: float = 0.0


def barriers(
    system: System, portrait: PhasePortrait, lowest: float
) -> dict[tuple[Attractor, Attractor], Barrier]:
    """The barrier of each ordered pair of joined wells. One under ``lowest`` may stay unknown."""
    bounds: dict[tuple[Attractor, Attractor], Barrier] = {}
    for path in portrait.saddle_paths:
        a, b = path.ends
        if a is b:
            continue
        found = _over(system, portrait, path, lowest)
        for pair, new in zip(((a, b), (b, a)), found, strict=True):
            old = bounds.get(pair, new)
            best = min(old, new, key=lambda barrier: barrier.most)
            bounds[pair] = replace(best, least=min(old.least, new.least))
    return bounds


def without_rare_loops(system: System, portrait: PhasePortrait) -> PhasePortrait:
    """The portrait less the excursions over a saddle and back that no run ever makes."""

    def is_rare(path: SaddlePath) -> bool:
        loop = path.ends[0] is path.ends[1]
        return loop and all(side.least > _RARE for side in _over(system, portrait, path, _RARE))

    kept = tuple(path for path in portrait.saddle_paths if not is_rare(path))
    return replace(portrait, saddle_paths=kept)


def _over(
    system: System, portrait: PhasePortrait, path: SaddlePath, lowest: float
) -> list[Barrier]:
    """The barriers from either end of a path."""
    points, saddles = path.points, portrait.steady_states[~portrait.stable]
    gaps = distances(points, saddles).min(axis=1, initial=np.inf)
    top = int(gaps.argmin())
    if gaps[top] >= _AT_SADDLE or any(end.period for end in path.ends):
        return [Barrier()] * 2
    return _both_sides(system, [points[: top + 1], points[top:][::-1]], lowest)


def _both_sides(system: System, climbs: list[np.ndarray], lowest: float) -> list[Barrier]:
    """The barriers of paths (k, d) that each lead from a well to the saddle."""
    if system.dimension == 1:
        return [_on_a_line(system, climb) for climb in climbs]
    # The search may miss the best path, such as a spiral out of a focus. The linear noise does not
    # miss that, and a cubic potential has a third of the height of its parabola.
    limits = [_parabola(system, climb[0], climb[-1]) / 3 for climb in climbs]
    if max(limits) < lowest:
        return [Barrier()] * len(climbs)
    return [_minimised(system, *pair) for pair in zip(climbs, limits, strict=True)]


def _on_a_line(system: System, climb: np.ndarray) -> Barrier:
    """There is only one path, so S is an integral."""
    path = resampled(climb, _LINE_NODES)
    S = float(action(system, path))
    return Barrier((1 - _LINE_ERROR) * S, (1 + _LINE_ERROR) * S, extra_action(system, path))


def _minimised(system: System, climb: np.ndarray, limit: float) -> Barrier:
    """Search from the drift's own path, reversed, and from the straight one."""
    guesses = resampled(climb, _NODES), resampled(climb[[0, -1]], _NODES)
    coarse = np.array([minimum_action_path(system, guess) for guess in guesses])
    fine = np.array([resampled(path, _FINER * _NODES) for path in coarse])
    rough, actions = action(system, coarse), action(system, fine)
    agreed = max(*rough, *actions) < (1 + _AGREED) * min(*rough, *actions)
    least = min(limit, (1 - (_MISSED_BY_ALL if agreed else _MISSED)) * float(rough.min()))
    return Barrier(least, float(actions.min()), extra_action(system, fine[actions.argmin()]))


def _parabola(system: System, well: np.ndarray, saddle: np.ndarray) -> float:
    """By how much the logarithm of the well's Gaussian, in ``noise_units``, falls to the saddle."""
    if (covariance := linear_noise(system, well)) is None:
        return 0.0
    offset = 2 * noise_units(well) * (noise_units(saddle) - noise_units(well))
    return float(offset @ np.linalg.solve(covariance, offset) / 2)


def linear_noise(system: System, well: np.ndarray) -> np.ndarray | None:
    """(d, d) the covariance of a well's Gaussian, unless the drift does not hold it."""
    from scipy.linalg import solve_continuous_lyapunov

    J = jacobian(system, well, drift_only=True)
    if not np.linalg.eigvals(J).real.max() < 0:
        return None
    # Counts are whole, so no width is below that of one molecule.
    return solve_continuous_lyapunov(J, -2 * system.diffusion(well)) + np.eye(len(J)) / 12
