"""The place and the moments of the probability that was absorbed.

Where nothing reacts any more, it stays where it left the mesh. Where other species live on, as
prey do without predators, runs follow it.
"""

import collections
import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from safem_fenicsx.analysis.evolution._pilot_runs import Course
from safem_fenicsx.analysis.evolution._sheets import Heap
from safem_fenicsx.analysis.evolution._window import Absorption
from safem_fenicsx.discretisation import Problem
from safem_fenicsx.meanfield import AbsorbingSet, in_absorbing_set
from safem_fenicsx.meshing import Simplices
from safem_fenicsx.model import starting_at
from safem_fenicsx.results import Absorbed, joined
from safem_fenicsx.sampling import ensemble

_MOST_RUNS = 20_000
_LAST_FEW = 16  # molecules, whose reactions decide whether one is left over


@dataclass(frozen=True, eq=False)
class Part:
    """Some probability, with its mean (d,) and covariance (d, d), and its mass's relative doubt."""

    mass: float
    mean: np.ndarray
    covariance: np.ndarray
    doubt: float = 0.0

    @classmethod
    def at(cls, points: np.ndarray, masses: np.ndarray, doubt: float = 0.0) -> "Part":
        """The part that has masses (n,), not all zero, at points (n, d)."""
        weights = masses / masses.sum()
        mean = points[0] + weights @ (points - points[0])  # exact, if the points are one
        covariance = (weights * (points - mean).T) @ (points - mean)
        return cls(float(masses.sum()), mean, covariance, doubt)


def pooled(parts: Sequence[Part]) -> Part:
    """The parts together. One of negative mass is taken away."""
    masses = np.array([part.mass for part in parts])
    between = Part.at(np.array([part.mean for part in parts]), masses)
    within = np.tensordot(masses / masses.sum(), [part.covariance for part in parts], 1)
    return Part(between.mass, between.mean, between.covariance + within)


@dataclass(frozen=True, eq=False)
class Deposit:
    """Masses (n,) that were absorbed at points (n, d) between two times, with their doubt."""

    since: float
    until: float
    points: np.ndarray
    masses: np.ndarray
    doubt: float = 0.0


def deposits_of(course: Course, absorption: Absorption, times: Sequence[float]) -> list[Deposit]:
    """What was absorbed between each two of the times."""
    (chosen,) = np.nonzero(absorption.masses > 0)
    if not len(chosen):
        return []
    points, sources, chances = _landings(course, absorption.points, times[-1])
    deposits = []
    for k in chosen:
        shares = absorption.shares[k, sources] * chances
        kept = shares > 1e-9 * shares.max()
        masses = shares[kept] / shares[kept].sum() * absorption.masses[k]
        deposits.append(Deposit(times[k], times[k + 1], points[kept], masses, absorption.doubts[k]))
    return deposits


def _landings(course: Course, points: np.ndarray, time: float) -> tuple[np.ndarray, ...]:
    """The states (m, d) in which probability that leaves at the points (n, d) is absorbed.

    Also the point (m,) that each comes from, and the chance (m,) that it lands there.
    """
    system, found = course.system, []
    nearest = np.argmin([trap.distance(points) for trap in course.traps], axis=0)
    for index in np.unique(nearest):
        trap, sources = course.traps[index], np.flatnonzero(nearest == index)
        left = _left_over(course, trap, points[sources].mean(axis=0), time) if trap.depth else 0.0
        for height, chance in enumerate((1 - left, left)):
            landed = trap.nearest(points[sources], height)
            found.append((landed, sources, np.full(len(sources), chance)))
    landed, sources, chances = map(np.concatenate, zip(*found, strict=True))
    landed = np.where(np.abs(landed - np.rint(landed)) < 1e-9, np.rint(landed), landed)
    return np.clip(landed, system.lower, system.upper) + 0.0, sources, chances


def _left_over(course: Course, trap: AbsorbingSet, point: np.ndarray, time: float) -> float:
    """The chance that a last molecule is left, from the jumps of the last few near a point (d,)."""
    system = course.system
    steps = np.rint(system.jumps @ trap.normals[0]).astype(int)
    parity = round(trap.normals[0] @ system.initial + trap.offsets[0]) % 2
    if not (steps % 2).any():
        return float(parity)
    heights = np.arange(_LAST_FEW + 1)
    states = np.vstack([trap.nearest(point[None], height) for height in heights])
    rates = np.nan_to_num(system.propensities(states, time))
    flows = np.zeros((len(heights),) * 2)
    np.add.at(flows, (heights[:, None], np.clip(heights[:, None] + steps, 0, _LAST_FEW)), rates)
    generator = flows - np.diag(flows.sum(axis=1))
    chances = np.linalg.lstsq(generator[2:, 2:], -generator[2:, 1], rcond=None)[0]
    return float(np.clip(chances[-1], 0.0, 1.0))


def is_still(course: Course, points: np.ndarray) -> np.ndarray:
    """Which of the points (n, d) no reaction ever leaves."""
    times = course.moments
    rates = [np.nan_to_num(course.system.propensities(points, t)).sum(axis=1) for t in times]
    return np.max(rates, axis=0) * course.end < 1e-6


@dataclass(frozen=True, eq=False)
class Legacy:
    """The probability that a starting density had absorbed already.

    Attributes:
        parts: The moments of what stays put.
        resting: Where that lies, as far as is known.
        moving: What lives on.
    """

    parts: list[Part]
    resting: Absorbed
    moving: list[Deposit]


def legacy_of(course: Course, whole: Part, place: Absorbed, tol: float) -> Legacy | None:
    """The start's absorbed probability; None unless it is known to lie in this course's traps."""
    states, masses = place.weighted()
    if whole.mass - masses[in_absorbing_set(course.traps, states, 1e-3)].sum() > tol / 10:
        return None
    still = is_still(course, place.states)
    resting = Absorbed(
        place.traps[:0], place.states[still], place.masses[still], place.drawn[still]
    )
    moving, sheets = [(place.states[~still], place.masses[~still])], []
    for sheet in place.sheets:
        if is_still(course, sheet.weighted()[0]).all():
            sheets.append(sheet)
        else:
            moving.append(sheet.weighted())
    resting = dataclasses.replace(resting, sheets=tuple(sheets), error=place.error)
    states, masses = map(np.concatenate, zip(*moving, strict=True))
    if not masses.sum() > 0:
        return Legacy([whole], resting, [])
    parts = [Part.at(*resting.weighted())] if resting.mass > 0 else []
    return Legacy(parts, resting, [Deposit(0.0, 0.0, states, masses)])


def absorbed_parts(
    problem: Problem,
    course: Course,
    legacy: Legacy,
    deposits: Sequence[tuple[Deposit, Simplices]],
    times: np.ndarray,
) -> tuple[list[list[Part]], list[Absorbed]]:
    """For each of the times, the parts that were absorbed by then, and where they are. Collective.

    The deposits come in order of time, each with the mesh that it left.
    """
    parts: list[list[Part]] = [[] for _ in times]
    resting, moving = [], list(legacy.moving)
    for deposit, mesh in deposits:
        still = is_still(course, deposit.points)
        if deposit.masses[still].sum() > 0:
            resting.append((_some_of(deposit, still), mesh))
            part = Part.at(deposit.points[still], deposit.masses[still], deposit.doubt)
            for known in parts[np.searchsorted(times, deposit.until) :]:
                known.append(part)
        if deposit.masses[~still].sum() > 0:
            moving.append(_some_of(deposit, ~still))
    rows = [[*trap.normals.sum(axis=0), trap.offsets.sum()] for trap in course.traps]
    before = dataclasses.replace(
        legacy.resting, traps=np.reshape(rows, (-1, course.system.dimension + 1))
    )
    places = [
        [before, *heaps] for heaps in _at_rest(course, resting, times, problem.settings.degree or 1)
    ]
    # Early deposits are small but may grow the most, so they get more than their share of runs.
    claims = np.sqrt([deposit.masses.sum() for deposit in moving])
    runs = min(_MOST_RUNS, 4 / problem.tol**2) * min(1.0, 10 * (claims**2).sum() ** 0.5)
    random = np.random.default_rng([problem.seed, 1])
    for deposit, claim in zip(moving, claims, strict=True):
        first, count = np.searchsorted(times, deposit.until), 2 + int(runs * claim / claims.sum())
        states = _followed(problem, course, deposit, times[first:], count, random)
        for known, found, points in zip(parts[first:], places[first:], states, strict=True):
            masses = np.full(len(points), claim**2 / len(points))
            known.append(Part.at(points, masses, deposit.doubt))
            found.append(Absorbed.at(points, masses, drawn=True))
    return parts, [joined(found) for found in places]


def _some_of(deposit: Deposit, chosen: np.ndarray) -> Deposit:
    return dataclasses.replace(
        deposit, points=deposit.points[chosen], masses=deposit.masses[chosen]
    )


def _at_rest(
    course: Course, deposits: list[tuple[Deposit, Simplices]], times: np.ndarray, degree: int
) -> Iterator[list[Absorbed]]:
    """For each of the times, what has come to rest on each mesh."""
    waiting, heap = collections.deque(deposits), None
    finished: list[Absorbed] = []
    for time in times:
        while waiting and waiting[0][0].until <= time:
            deposit, mesh = waiting.popleft()
            if heap is None or heap.mesh is not mesh:
                finished += [heap.absorbed()] if heap else []
                heap = Heap(course.traps, mesh, degree)
            heap.add(deposit.points, deposit.masses)
        yield [*finished, heap.absorbed()] if heap else []


def _followed(
    problem: Problem,
    course: Course,
    deposit: Deposit,
    times: np.ndarray,
    count: int,
    random: np.random.Generator,
) -> np.ndarray:
    """The states (times, about count, d) of runs that start evenly through the deposit."""
    system, groups = course.system, []
    inside = system.allows(deposit.points)
    points = deposit.points[inside] if inside.any() else deposit.points
    cumulative = np.cumsum(deposit.masses[inside] if inside.any() else deposit.masses)
    each = (count + 1) // 2
    # Gauss's two points in time.
    for along in (0.5 - 12**-0.5, 0.5 + 12**-0.5):
        chosen = np.searchsorted(
            cumulative, (np.arange(each) + random.random()) / each * cumulative[-1]
        )
        entry = deposit.since + along * (deposit.until - deposit.since)
        options: dict[str, Any] = {
            "sampler": problem.settings.sampler or "langevin",
            "comm": problem.comm,
        }
        seed = int(random.integers(2**62))
        lags = np.maximum(times - entry, 0.0)
        groups.append(
            ensemble(starting_at(system, entry), points[chosen], lags, seed=seed, **options)
        )
    return np.vstack(groups).transpose(1, 0, 2)
