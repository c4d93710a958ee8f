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

from safem_fenicsx.analysis.evolution._pilot_runs import sampler_for
from safem_fenicsx.analysis.evolution._schedule import Schedule
from safem_fenicsx.analysis.evolution._window import WindowSolution
from safem_fenicsx.discretisation import Function, Problem
from safem_fenicsx.fields import Field, LayeredField
from safem_fenicsx.meanfield import AbsorbingSet, in_absorbing_set
from safem_fenicsx.model import starting_at
from safem_fenicsx.results import Absorbed, SheetBuilder, joined
from safem_fenicsx.sampling import ensemble

NEGLIGIBLE = 0.1  # of the tolerance: a start's absorbed probability whose fate need not be known
_MOST_RUNS = 20_000  # that follow what lives on; their moments are then good to under 1%
_ALL_RUNS_FROM = 0.1  # the root of the probability that lives on; less needs fewer in proportion
_LAST_FEW = 16  # molecules, whose reactions decide whether one is left over
_ROUNDING = 1e-9  # of the largest share, and of a count that should be whole
_ON_THE_WALL = 1e-3  # molecules


@dataclass(frozen=True, eq=False)
class Portion:
    """Some probability, its mean (d,) and covariance (d, d), and the mass's relative error."""

    mass: float
    mean: np.ndarray
    covariance: np.ndarray
    uncertainty: float = 0.0

    @classmethod
    def at(cls, points: np.ndarray, masses: np.ndarray, uncertainty: float = 0.0) -> "Portion":
        """The portion that has masses (n,), not all zero, at points (n, d)."""
        weights = masses / masses.sum()
        mean = points[0] + weights @ (points - points[0])  # exact, if the points are one
        covariance = (weights * (points - mean).T) @ (points - mean)
        return cls(float(masses.sum()), mean, covariance, uncertainty)


def pooled(portions: Sequence[Portion]) -> Portion:
    """The portions together. One of negative mass is taken away."""
    masses = np.array([portion.mass for portion in portions])
    between = Portion.at(np.array([portion.mean for portion in portions]), masses)
    within = np.tensordot(masses / masses.sum(), [portion.covariance for portion in portions], 1)
    return Portion(between.mass, between.mean, between.covariance + within)


@dataclass(frozen=True, eq=False)
class Deposit:
    """Probability that was absorbed between two times.

    Attributes:
        since: The first time.
        until: The second.
        points: (n, d) where.
        masses: (n,) how much.
        uncertainty: Their relative error.
        source: A density on the cells that it left, if it left any.
    """

    since: float
    until: float
    points: np.ndarray
    masses: np.ndarray
    uncertainty: float = 0.0
    source: Function | None = None


def deposits_of(
    schedule: Schedule, solution: WindowSolution, times: Sequence[float]
) -> list[Deposit]:
    """What was absorbed between each two of the times."""
    absorption, source = solution.absorption, solution.densities[-1]
    (chosen,) = np.nonzero(absorption.masses > 0)
    if not len(chosen):
        return []
    points, sources, chances = _landings(schedule, absorption.points, times[-1])
    deposits = []
    for k in chosen:
        shares = absorption.shares[k, sources] * chances
        kept = shares > _ROUNDING * shares.max()
        masses = shares[kept] / shares[kept].sum() * absorption.masses[k]
        uncertainty = absorption.uncertainties[k]
        deposits.append(Deposit(times[k], times[k + 1], points[kept], masses, uncertainty, source))
    return deposits


def _landings(schedule: Schedule, points: np.ndarray, time: float) -> tuple[np.ndarray, ...]:
    """The states (m, d) in which probability that leaves at the points (n, d) is absorbed.

    Also the point (m,) that each comes from, and the chance (m,) that it lands there.
    """
    system, found = schedule.system, []
    nearest = np.argmin([one.distance(points) for one in schedule.absorbing], axis=0)
    for index in np.unique(nearest):
        one, sources = schedule.absorbing[index], np.flatnonzero(nearest == index)
        left = _left_over(schedule, one, points[sources].mean(axis=0), time) if one.depth else 0.0
        for height, chance in enumerate((1 - left, left)):
            landed = one.nearest(points[sources], height)
            found.append((landed, sources, np.full(len(sources), chance)))
    landed, sources, chances = map(np.concatenate, zip(*found, strict=True))
    landed = np.where(np.abs(landed - np.rint(landed)) < _ROUNDING, np.rint(landed), landed)
    return np.clip(landed, system.lower, system.upper) + 0.0, sources, chances


def _left_over(
    schedule: Schedule, absorbing: AbsorbingSet, point: np.ndarray, time: float
) -> float:
    """The chance that a last molecule is left, from the jumps of the last few near a point (d,)."""
    system = schedule.system
    steps = np.rint(system.jumps @ absorbing.normals[0]).astype(int)
    parity = round(absorbing.normals[0] @ system.initial + absorbing.offsets[0]) % 2
    if not (steps % 2).any():
        return float(parity)
    heights = np.arange(_LAST_FEW + 1)
    states = np.vstack([absorbing.nearest(point[None], height) for height in heights])
    rates = np.nan_to_num(system.propensities(states, time))
    flows = np.zeros((len(heights),) * 2)
    np.add.at(flows, (heights[:, None], np.clip(heights[:, None] + steps, 0, _LAST_FEW)), rates)
    generator = flows - np.diag(flows.sum(axis=1))
    chances = np.linalg.lstsq(generator[2:, 2:], -generator[2:, 1], rcond=None)[0]
    return float(np.clip(chances[-1], 0.0, 1.0))


@dataclass(frozen=True, eq=False)
class AbsorbedBefore:
    """The probability that a starting density had absorbed already.

    Attributes:
        portions: The moments of what stays put.
        resting: Where that lies, as far as is known.
        moving: What lives on.
    """

    portions: list[Portion]
    resting: Absorbed
    moving: list[Deposit]


def absorbed_before(
    schedule: Schedule, whole: Portion, place: Absorbed, tol: float
) -> AbsorbedBefore | None:
    """The start's absorbed probability; None unless it is known to be absorbed here too."""
    states, masses = place.weighted()
    known = masses[in_absorbing_set(schedule.absorbing, states, _ON_THE_WALL)].sum()
    if whole.mass - known > NEGLIGIBLE * tol:
        return None
    inert = schedule.is_inert(place.states)
    resting = Absorbed(
        place.traps[:0], place.states[inert], place.masses[inert], place.drawn[inert]
    )
    moving, sheets = [(place.states[~inert], place.masses[~inert])], []
    for sheet in place.sheets:
        if schedule.is_inert(sheet.weighted()[0]).all():
            sheets.append(sheet)
        else:
            moving.append(sheet.weighted())
    resting = dataclasses.replace(resting, sheets=tuple(sheets), error=place.error)
    states, masses = map(np.concatenate, zip(*moving, strict=True))
    if not masses.sum() > 0:
        return AbsorbedBefore([whole], resting, [])
    portions = [Portion.at(*resting.weighted())] if resting.mass > 0 else []
    return AbsorbedBefore(portions, resting, [Deposit(0.0, 0.0, states, masses)])


def absorbed_portions(
    problem: Problem,
    schedule: Schedule,
    earlier: AbsorbedBefore,
    deposits: Sequence[Deposit],
    times: np.ndarray,
) -> tuple[list[list[Portion]], list[Absorbed]]:
    """For each of the times, what was absorbed by then, and where it is. Collective.

    The deposits come in order of time.
    """
    portions: list[list[Portion]] = [[] for _ in times]
    resting, moving = [], list(earlier.moving)
    for deposit in deposits:
        inert = schedule.is_inert(deposit.points)
        if deposit.masses[inert].sum() > 0:
            resting.append(_some_of(deposit, inert))
            portion = Portion.at(deposit.points[inert], deposit.masses[inert], deposit.uncertainty)
            for known in portions[np.searchsorted(times, deposit.until) :]:
                known.append(portion)
        if deposit.masses[~inert].sum() > 0:
            moving.append(_some_of(deposit, ~inert))
    rows = [[*one.normals.sum(axis=0), one.offsets.sum()] for one in schedule.absorbing]
    before = dataclasses.replace(
        earlier.resting, traps=np.reshape(rows, (-1, schedule.system.dimension + 1))
    )
    places = [
        [before, *at_rest]
        for at_rest in _at_rest(schedule, resting, times, problem.settings.degree or 1)
    ]
    # Early deposits are small but may grow the most, so they get more than their share of runs.
    claims = np.sqrt([deposit.masses.sum() for deposit in moving])
    runs = min(_MOST_RUNS, 4 / problem.tol**2) * min(1.0, (claims**2).sum() ** 0.5 / _ALL_RUNS_FROM)
    random = np.random.default_rng([problem.seed, 1])
    for deposit, claim in zip(moving, claims, strict=True):
        first, count = np.searchsorted(times, deposit.until), 2 + int(runs * claim / claims.sum())
        states = _followed(problem, schedule, deposit, times[first:], count, random)
        for known, found, points in zip(portions[first:], places[first:], states, strict=True):
            masses = np.full(len(points), claim**2 / len(points))
            known.append(Portion.at(points, masses, deposit.uncertainty))
            found.append(Absorbed.at(points, masses, drawn=True))
    return portions, [joined(found) for found in places]


def _some_of(deposit: Deposit, chosen: np.ndarray) -> Deposit:
    return dataclasses.replace(
        deposit, points=deposit.points[chosen], masses=deposit.masses[chosen]
    )


def _at_rest(
    schedule: Schedule, deposits: list[Deposit], times: np.ndarray, degree: int
) -> Iterator[list[Absorbed]]:
    """For each of the times, what has come to rest on each mesh."""
    waiting, builder = collections.deque(deposits), None
    finished: list[Absorbed] = []
    for time in times:
        while waiting and waiting[0].until <= time:
            deposit = waiting.popleft()
            source = deposit.source
            if not isinstance(source, Field):
                # Points along a wall of a layer are no better a density than draws are.
                spread = isinstance(source, LayeredField) and source.mesh.dimension > 1
                finished.append(Absorbed.at(deposit.points, deposit.masses, drawn=spread))
                continue
            mesh = source.mesh
            if builder is None or builder.mesh is not mesh:
                finished += [builder.absorbed()] if builder else []
                builder = SheetBuilder(schedule.absorbing, mesh, degree)
            builder.add(deposit.points, deposit.masses)
        yield [*finished, builder.absorbed()] if builder else list(finished)


def _followed(
    problem: Problem,
    schedule: Schedule,
    deposit: Deposit,
    times: np.ndarray,
    count: int,
    random: np.random.Generator,
) -> np.ndarray:
    """The states (times, about count, d) of runs that start evenly through the deposit."""
    system, groups = schedule.system, []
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
            "sampler": sampler_for(problem),
            "comm": problem.comm,
        }
        seed = int(random.integers(2**62))
        lags = np.maximum(times - entry, 0.0)
        groups.append(
            ensemble(starting_at(system, entry), points[chosen], lags, seed=seed, **options)
        )
    return np.vstack(groups).transpose(1, 0, 2)
