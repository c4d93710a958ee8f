"""Wells so deep that no mesh can weigh them, ranked by the heights of their barriers.

The chance of a transfer is about exp(-S), where S is the least action of a way from the well to
the saddle. Beyond S = 700 it underflows, and the mesh along the way grows with S to no purpose.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.optimize

from safem_fenicsx.meanfield._action import extra_decay
from safem_fenicsx.meanfield._attractors import Attractor
from safem_fenicsx.meanfield._flow import jacobian
from safem_fenicsx.meanfield._noise_units import from_noise_units, noise_units
from safem_fenicsx.meanfield._portrait import PhasePortrait
from safem_fenicsx.model import System, describe

_DEEP = 700.0  # exp(-700) is the end of floating point
_DECISIVE = 100.0  # a difference of barriers that no prefactor makes up for
_LASTING = 20.0  # a well with a higher barrier outlasts any experiment
_NODES = 32


@dataclass(frozen=True, eq=False)
class Ranking:
    """The wells that are worth a mesh.

    Attributes:
        portrait: The survey, without the others.
        notice: What the user must be told, if anything.
        decided: False if a well was left out although it may hold the probability.
        contested: Whether the master equation may give weight to a well that has none here.
    """

    portrait: PhasePortrait
    notice: str = ""
    decided: bool = True
    contested: bool = False


@dataclass(frozen=True, eq=False)
class Barrier:
    """A low and a high estimate of S, and the best way (k, d) found, in ``noise_units``."""

    least: float = 0.0
    most: float = np.inf
    way: np.ndarray | None = None


def rank_wells(system: System, portrait: PhasePortrait) -> Ranking:
    """Leave out the wells that have no weight, or whose weight cannot be known. Not collective."""
    wells, home = list(portrait.living), portrait.home
    if len(wells) < 2 or len(wells) < len(portrait.wells):
        return Ranking(portrait)
    bounds = barriers(system, portrait, _DECISIVE)
    notice = contest = ""
    cheap = _DEEP if system.dimension == 1 else 0.0  # on a line, even a weight of 1e-200 is cheap

    def neighbours(well: Attractor) -> list[Attractor]:
        return [other for other in wells if (well, other) in bounds]

    # What flows into a dead end flows back, so its barrier and its neighbour's give its weight.
    for well in wells * len(wells):
        if well in wells and len(neighbours(well)) == 1:
            (other,) = neighbours(well)
            out, back = bounds[well, other], bounds[other, well]
            if back.least > max(cheap, out.most + _DECISIVE):
                wells.remove(well)
                kept_out = back.least * (1 + extra_action(system, back) / back.most)
                if kept_out < out.most + extra_action(system, out) + _LASTING:
                    contest = _contested(system, well)
                if well is home:
                    if out.least > _LASTING:
                        notice = notice or _abandoned(system, well, out.least)
                    home = other
    ways = [bounds[pair] for pair in itertools.permutations(wells, 2) if pair in bounds]
    if not ways or min(way.least for way in ways) < _DEEP:
        return Ranking(_with_only(portrait, wells), contest or notice, contested=bool(contest))
    kept = home if home is not None and home in wells else wells[0]
    others = "; ".join(describe(system, well.well) for well in wells if well is not kept)
    notice = (
        "The wells switch too rarely for floating point to give their weights, so the stationary "
        f"density is not known. This is the density of the well near {describe(system, kept.well)} "
        f"alone. For another ({others}), start there with initial=."
    )
    return Ranking(_with_only(portrait, [kept]), notice, decided=False)


def _abandoned(system: System, well: Attractor, barrier: float) -> str:
    return (
        f"The initial counts lead to a well near {describe(system, well.well)}, which has no "
        "weight in the stationary density. But it lasts for some "
        f"1e{barrier / np.log(10):.0f} relaxation times or more, so a simulation stays there. "
        "For the density of that well, give a box around it with Settings(box=...)."
    )


def _contested(system: System, well: Attractor) -> str:
    return (
        f"The well near {describe(system, well.well)} has no weight under the Fokker-Planck "
        "equation, but the master equation's barriers differ by enough to give it some, or all. "
        "For the density of that well, give a box around it with Settings(box=...)."
    )


def _with_only(portrait: PhasePortrait, wells: list[Attractor]) -> PhasePortrait:
    if len(wells) == len(portrait.living):
        return portrait
    points = np.array([attractor.well for attractor in wells])
    gaps = noise_units(portrait.starts)[:, None] - noise_units(points)
    nearest = np.unique(np.linalg.norm(gaps, axis=2).argmin(axis=0))
    return replace(
        portrait,
        wells=points,
        living=tuple(wells),
        cycles=tuple(attractor.points for attractor in wells if attractor.period),
        links=tuple(link for link in portrait.links if {*link[:2]} <= {*wells}),
        starts=portrait.starts[nearest],
    )


def barriers(
    system: System, portrait: PhasePortrait, lowest: float
) -> dict[tuple[Attractor, Attractor], Barrier]:
    """The barrier of each ordered pair of linked wells. One under ``lowest`` may stay unknown."""
    bounds: dict[tuple[Attractor, Attractor], Barrier] = {}
    saddles = portrait.steady_states[~portrait.stable]
    for a, b, points in portrait.links:
        if a is b:
            continue
        gaps = np.linalg.norm(noise_units(points)[:, None] - noise_units(saddles), axis=2)
        top = int(gaps.min(axis=1, initial=np.inf).argmin())
        found = [Barrier()] * 2
        if gaps[top].min(initial=np.inf) < 1 and not (a.period or b.period):
            found = _both_sides(system, [points[: top + 1], points[top:][::-1]], lowest)
        for pair, new in zip(((a, b), (b, a)), found, strict=True):
            old = bounds.get(pair, new)
            best = min(old, new, key=lambda barrier: barrier.most)
            bounds[pair] = replace(best, least=min(old.least, new.least))
    return bounds


def extra_action(system: System, barrier: Barrier) -> float:
    """How much higher the barrier is under the master equation, along the same way."""
    assert barrier.way is not None
    nodes = _resampled(barrier.way, 4 * _NODES)
    points = from_noise_units(nodes)
    middles, noise = _noise(system, points)
    steps, drift = np.diff(points, axis=0), np.nan_to_num(system.drift(middles))
    pulls = np.linalg.solve(noise, np.stack([steps, drift], axis=-1))
    lengths = np.einsum("kd,kd->k", steps, pulls[..., 0]), (drift * pulls[..., 1]).sum(axis=1)
    speeds = np.sqrt(np.abs(lengths[1]) / np.maximum(lengths[0], 1e-300))
    slopes = speeds[:, None] * pulls[..., 0] - pulls[..., 1]  # of minus the density's logarithm
    rates = np.nan_to_num(system.propensities(middles), posinf=0.0)
    extras = [extra_decay(*pair) for pair in zip(rates, slopes @ system.jumps.T, strict=True)]
    return float(extras @ (slopes * steps).sum(axis=1))


def _both_sides(system: System, ways: list[np.ndarray], lowest: float) -> list[Barrier]:
    """The barriers of ways (k, d) that each lead from a well to the saddle."""
    if system.dimension == 1:  # there is only one way, so S is an integral
        lines = [_resampled(noise_units(way), 4000) for way in ways]
        actions = [_action(system, line) for line in lines]
        return [Barrier(0.999 * S, 1.001 * S, line) for S, line in zip(actions, lines, strict=True)]
    # The search may miss the best way, such as a spiral out of a focus. The linear noise does not
    # miss that, and a cubic potential has a third of the height of its parabola.
    limits = [_parabola(system, way[0], way[-1]) / 3 for way in ways]
    if max(limits) < lowest:
        return [Barrier()] * len(ways)
    found = []
    for way, limit in zip(ways, limits, strict=True):
        guesses = (noise_units(way), noise_units(way[[0, -1]]))
        lines = [_relaxed(system, _resampled(guess, _NODES)) for guess in guesses]
        actions = [_action(system, _resampled(nodes, 16 * _NODES)) for nodes in lines]
        least = min(limit, *(0.8 * _action(system, nodes) for nodes in lines))
        found.append(Barrier(least, min(actions), lines[np.argmin(actions)]))
    return found


def _parabola(system: System, well: np.ndarray, saddle: np.ndarray) -> float:
    """By how much the logarithm of the well's Gaussian, in ``noise_units``, falls to the saddle."""
    J = jacobian(system, well, drift_only=True)
    if not np.linalg.eigvals(J).real.max() < 0:
        return 0.0
    covariance = scipy.linalg.solve_continuous_lyapunov(J, -2 * system.diffusion(well))
    offset = 2 * noise_units(well) * (noise_units(saddle) - noise_units(well))
    # Counts are whole, so no width is below that of one molecule.
    return float(offset @ np.linalg.solve(covariance + np.eye(len(J)) / 12, offset) / 2)


def _resampled(line: np.ndarray, count: int) -> np.ndarray:
    along = np.append(0.0, np.cumsum(np.linalg.norm(np.diff(line, axis=0), axis=1)))
    places = np.linspace(0, along[-1], count)
    return np.column_stack([np.interp(places, along, axis) for axis in line.T])


def _action(system: System, nodes: np.ndarray) -> float:
    return float(np.square(_deviations(system, nodes)).sum() / 2)


def _deviations(system: System, nodes: np.ndarray) -> np.ndarray:
    """Vectors whose half squares add up to the action of lines (..., k, d) in ``noise_units``.

    Passed at its best speed, a step s against the drift b costs |s| |b| - s·b, in the metric of
    the inverse of 2 D.
    """
    points = from_noise_units(nodes)
    middles, noise = _noise(system, points)
    vectors = np.stack([np.diff(points, axis=-2), np.nan_to_num(system.drift(middles))], axis=-1)
    whitened = np.linalg.solve(np.linalg.cholesky(noise), vectors)
    lengths = np.linalg.norm(whitened, axis=-2, keepdims=True) + 1e-100
    return (np.diff(whitened / lengths) * np.sqrt(lengths.prod(axis=-1, keepdims=True)))[..., 0]


def _noise(system: System, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The middles of the steps of lines (..., k, d), and 2 D there, made invertible."""
    middles = (points[..., 1:, :] + points[..., :-1, :]) / 2
    noise = 2 * np.nan_to_num(system.diffusion(middles), posinf=0.0)
    floor = 1e-12 * np.trace(noise, axis1=-2, axis2=-1)[..., None, None] + 1e-100
    return middles, noise + floor * np.eye(points.shape[-1])


def _relaxed(system: System, nodes: np.ndarray) -> np.ndarray:
    """The line (k, d) of least action near this one, with the same ends and even steps."""
    spacing = float(np.linalg.norm(np.diff(nodes, axis=0), axis=1).mean())
    scale = np.sqrt(_action(system, nodes) / len(nodes))
    if not 0 < scale * spacing < np.inf:
        return nodes

    def lines(inner: np.ndarray) -> np.ndarray:
        whole = np.tile(nodes, (len(inner), 1, 1))
        whole[:, 1:-1] = inner.reshape(len(inner), -1, nodes.shape[1])
        return whole

    def residuals(inner: np.ndarray) -> np.ndarray:
        whole = lines(inner)
        uneven = np.diff(np.linalg.norm(np.diff(whole, axis=1), axis=2)) / spacing
        return np.hstack([_deviations(system, whole).reshape(len(inner), -1) / scale, uneven])

    def slopes(inner: np.ndarray) -> np.ndarray:
        step = 1e-6 * spacing
        return (residuals(inner + step * np.eye(len(inner))) - residuals(inner[None])).T / step

    lower, upper = (np.tile(noise_units(w), len(nodes) - 2) for w in (system.lower, system.upper))
    start = np.clip(nodes[1:-1].ravel(), lower, upper)
    best = scipy.optimize.least_squares(
        lambda inner: residuals(inner[None])[0], start, slopes, (lower, upper), max_nfev=60
    )
    return lines(best.x[None])[0]
