"""Derivatives over time: one discretisation for a whole experiment, and its errors."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from safem_fenicsx._errors import MeshTooLargeError, ModelError, SafemError
from safem_fenicsx._progress import stage
from safem_fenicsx.analysis._adapt import Attempt, Outcome, adapt
from safem_fenicsx.analysis._first import for_whole_course
from safem_fenicsx.analysis.evolution import evolved
from safem_fenicsx.analysis.parameters._differences import require_smooth
from safem_fenicsx.analysis.parameters._forward import Experiment, Forward, Look
from safem_fenicsx.analysis.parameters._linearised import at_rest, linearised
from safem_fenicsx.analysis.parameters._timeline import Cutting, Piece, nearby, no_derivative
from safem_fenicsx.analysis.parameters._ways import Itinerary, itinerary_of, travel_of
from safem_fenicsx.discretisation import (
    Discretisation,
    Errors,
    Lasting,
    Options,
    Problem,
    Space,
    Tails,
    at_least,
    walls_reached,
)
from safem_fenicsx.model import Network, any_coordinates
from safem_fenicsx.results import Evolution, Sensitivity

_ABSORBED = 0.1  # of the tolerance; more must lie on a lattice, as its place has derivatives too
# The error of the time steps: of the tolerance; what is smooth enough for a search; and the least.
_STEPS, _SMOOTH, _FINEST_STEPS = 1e-4, 1e-7, 1e-9
_A_DEVIATION = 0.15  # the time that following it for one takes, against that of a density
_ROUNDING = 1e-5  # of the probability, which stiff steps may lose
_SLIGHT = 1e-2  # in L1, for a relative change of 1: a smaller derivative is measured against this
_LEVERAGE = 20  # about z² where the cells end, by which their cut tells more on a variance


@dataclass(frozen=True, eq=False)
class Setting:
    """What holds for all values of an experiment's parameters.

    Attributes:
        problem: That of one piece, which says what is counted.
        cutting: How the time is cut.
        wanted: Increasing times.
        settled: Whether it starts from the stationary law.
    """

    problem: Problem
    cutting: Cutting
    wanted: np.ndarray
    settled: bool


def surveyed(
    network: Network, wanted: np.ndarray, settled: bool, options: Options
) -> tuple[Evolution, Setting]:
    """The evolution itself, with its trust and its refusals, and what it shows must be counted."""
    course = evolved(network, wanted, "stationary" if settled else None, options)
    if course.absorbed.max() > _ABSORBED * (course.diagnostics.tol or 0.0) and not all(
        name in p.discrete for p in course if p.absorbed for name in p.coordinates
    ):
        if options.discrete != "auto":
            raise SafemError(
                f"A probability of {course.absorbed.max():.2g} is absorbed, and that has "
                'derivatives only if all species are counted. Use discrete="all".'
            )
        return surveyed(network, wanted, settled, dataclasses.replace(options, discrete="all"))
    products = {*course.species} >= {*network._varying}
    for coordinates in (course.coordinates, any_coordinates(network)):
        reduction = {"coordinates": coordinates, "keep_products": products, "from_start": True}
        cutting = Cutting(float(wanted[-1]), reduction, {})
        try:
            pieces = cutting(network)
        except ModelError:  # a reaction that is idle throughout may have come in with the others
            if coordinates != course.coordinates:
                raise
            continue
        break
    counted = [n for n in coordinates if n in course.discrete or n not in course.coordinates]
    problem = dataclasses.replace(options, discrete="all").posed(pieces[-1].network, **reduction)
    problem = problem.counting(np.isin(coordinates, counted), course.diagnostics.why_discrete)
    return course, Setting(problem, cutting, wanted, settled)


@dataclass(frozen=True, eq=False)
class Placed:
    """Cells for an experiment, on which any nearby values can be followed.

    Attributes:
        setting: With a ``cutting`` that knows where the runs meet each event.
        cells: The cells.
        runs: Those that placed them.
    """

    setting: Setting
    cells: Discretisation
    runs: Itinerary

    @classmethod
    def about(cls, setting: Setting, network: Network, names: Sequence[str]) -> "Placed":
        """The first cells, along runs at the network's own values."""
        with stage("sampling"):
            runs = itinerary_of(
                setting.problem, setting.cutting, network, setting.wanted, setting.settled, names
            )
        cutting = dataclasses.replace(setting.cutting, moved=runs.moved)
        busiest = max(runs.ways, key=lambda way: way.activity)
        problem = dataclasses.replace(setting.problem, system=busiest.system)
        travel = travel_of(runs.ways, problem.counted)
        effort = (1 + len(names)) * (1 + _A_DEVIATION * travel)
        patience = dataclasses.replace(problem.patience, spent=0, effort=effort)
        problem = dataclasses.replace(problem, patience=patience)
        cells = for_whole_course(problem, runs.ways, runs.settled)
        if travel and not patience.allows(cells.seconds):
            raise MeshTooLargeError(
                "Derivatives over time keep one mesh for the whole course, and this density moves "
                f"by {travel:,.0f} of its standard deviations, so they would take minutes. Ask for "
                "earlier times or fewer parameters, or allow the time by giving tol explicitly."
            )
        placed = cls(dataclasses.replace(setting, cutting=cutting), cells, runs)
        experiment = placed.experiment(network, names)
        for near in experiment.nearby:
            for number, way in enumerate(runs.ways):
                require_smooth(near.stencil(number), way.clouds[-1], way.times[len(way.times) // 2])
        return placed

    def experiment(self, network: Network, names: Sequence[str]) -> Experiment:
        """That of some values, with derivatives by the named parameters."""
        setting = self.setting
        with stage("model"):
            pieces = setting.cutting(network)
            beside = [nearby(setting.cutting, network, pieces, name) for name in names]
        whole = self.cells.problem.tol
        tol = max(_STEPS * whole, min(_SMOOTH, whole / 5), _FINEST_STEPS)
        return Experiment(pieces, beside, setting.wanted, self.runs.wells, tol)

    def adapted(self, experiment: Experiment) -> tuple["Placed", Outcome[list[Sensitivity]]]:
        """Refined until the densities, and any derivatives, meet the tolerance."""
        attempt = functools.partial(attempt_experiment, experiment, judge_slopes=True)
        outcome = adapt(self.cells, attempt, quiet=True)
        return dataclasses.replace(self, cells=outcome.attempt.discretisation), outcome


def attempt_experiment(
    experiment: Experiment, discretisation: Discretisation, *, judge_slopes: bool
) -> Attempt[list[Sensitivity]]:
    """The derivatives at the wanted times. Their errors count only if ``judge_slopes``."""
    cells, plain = cast(Lasting, discretisation), dataclasses.replace(experiment, nearby=())
    spaces = cells.spaces()
    _require_fixed_walls(cells, experiment)
    (own,) = [k for k, space in enumerate(spaces) if space.degree == cells.degree]
    runs = [
        Forward(cells, space, experiment if judge_slopes or k == own else plain)
        for k, space in enumerate(spaces)
    ]
    looks = [list(run.looks()) for run in runs]
    on = functools.cache(lambda number: runs[own].on(experiment.pieces[number].system))
    results, errors, sizes = [], [np.zeros(cells.cells)], [0.0]
    with stage("estimate"):
        for number, time in _wanted(experiment):
            each = [next(x for x in own if (x.piece, x.time) == (number, time)) for own in looks]
            results.append(_result(cells.problem, experiment, spaces[own], each[own]))
            if all(look.unknowns is not None for look in each):
                rows = min(len(cast(np.ndarray, look.unknowns)) for look in each)
                for row in range(rows if judge_slopes else 1):
                    pairs = zip(spaces, each, strict=True)
                    fields = [space.field(cast(np.ndarray, x.unknowns)[row]) for space, x in pairs]
                    sizes.append(fields[own].absolute_integrals().sum() * bool(row))
                    size = max(sizes[-1], _SLIGHT) if row else 1.0
                    errors.append(on(number).density_errors(fields, time) / size)
        worst = np.max(errors, axis=0)
        worst *= np.sum(errors, axis=1).max() / max(worst.sum(), 1e-300)
        tails = _tails(experiment, spaces[own], looks[own], on)
        missing = _missing(spaces[own], looks[own]) - _LEVERAGE * tails.mass
        tails = tails.weighted(max(_LEVERAGE * max(sizes), 1.0))
    if missing > max(cells.problem.tol, _ROUNDING):
        cause = "a start or an event leads to counts that no run reached"
        return Attempt(
            results, cells, spaces[own].size, Errors(at_least(worst, missing), tails, cause)
        )
    return Attempt(results, cells, spaces[own].size, Errors(worst, tails))


def _missing(space: Space, looks: Sequence[Look]) -> float:
    """What a lattice has lost of the probability, or of a derivative, by whatever way."""
    if space.degree or (last := looks[-1].unknowns) is None:
        return 0.0
    sums = np.array([space.field(row).integrals().sum() for row in last])
    return float(max(abs(1 - sums[0]), np.abs(sums[1:]).max(initial=0.0) / _LEVERAGE))


def _wanted(experiment: Experiment) -> Iterator[tuple[int, float]]:
    for number in range(len(experiment.pieces)):
        yield from ((number, float(time)) for time in experiment.times_in(number))


def _result(problem: Problem, experiment: Experiment, space: Space, look: Look) -> Sensitivity:
    piece, beside = experiment.pieces[look.piece], experiment.nearby
    problem = dataclasses.replace(problem, network=piece.network, system=piece.system)
    if look.unknowns is None:
        return at_rest(problem, look.point, look.time, {near.name: near.value for near in beside})
    density, *changes = map(space.field, look.unknowns)
    slopes = [x.with_values(x.values / near.unit) for x, near in zip(changes, beside, strict=True)]
    stencils = [near.stencil(look.piece) for near in beside]
    return linearised(problem, density, slopes, stencils, look.time)


def _tails(experiment: Experiment, space: Space, looks: Sequence[Look], on: Any) -> Tails:
    """What the ends of the cells held back, and what they let out."""
    spread = [look for look in looks if look.unknowns is not None]
    nothing = on(0).tails(space.field(np.zeros(space.size)))
    if not spread:
        return dataclasses.replace(nothing, masses=np.zeros_like(nothing.masses))
    fields = {id(look): space.field(cast(np.ndarray, look.unknowns)[0]) for look in spread}
    parts = [] if experiment.wells is None else [on(0).tails(fields[id(spread[0])])]
    passed = np.zeros_like(nothing.masses)
    for number, piece in enumerate(experiment.pieces):
        own = [
            look for look in spread if look.piece == number and _is_smooth(experiment, space, look)
        ]
        if own:
            times = np.array([look.time for look in own])
            tails, escapes = on(number).tails_over_time(
                [fields[id(look)] for look in own], piece.since, times
            )
            parts, passed = [*parts, tails], passed + escapes
    tails = functools.reduce(Tails.__add__, parts or [nothing])
    lost, passed = abs(1 - fields[id(spread[-1])].integrals().sum()), passed + 1e-300
    passed *= (lost if not space.degree else max(lost, passed.sum())) / max(passed.sum(), 1e-300)
    return dataclasses.replace(tails, masses=tails.masses + passed)


def _is_smooth(experiment: Experiment, space: Space, look: Look) -> bool:
    """On a mesh, exact counts ripple at first. Those ripples would be taken for tails."""
    piece = experiment.pieces[look.piece]
    sharp = experiment.wells is None or any(
        each.change and each.change.formulas for each in experiment.pieces[: look.piece + 1]
    )
    first = min(experiment.wanted[experiment.wanted > piece.since], default=piece.until)
    return not (space.degree and sharp and look.time < min(first, piece.until))


def _require_fixed_walls(cells: Lasting, experiment: Experiment) -> None:
    """Refuse a parameter that moves a wall which the cells reach."""

    def met(piece: Piece) -> bytes:
        return walls_reached(cells, piece.system).tobytes()

    walls = [met(piece) for piece in experiment.pieces]
    if len({*walls}) > 1 and not cells.problem.counted.all():
        raise SafemError(
            "An event changes a conserved total whose wall the density reaches, and derivatives "
            'over time then need all species counted. Use discrete="all".'
        )
    for near in experiment.nearby:
        for _, pieces in near.others(0):
            pairs = zip(pieces, experiment.pieces, strict=True)
            same = all(np.array_equal(a.system.walls[1], b.system.walls[1]) for a, b in pairs)
            if not same and list(map(met, pieces)) != walls:
                raise no_derivative(near.name, near.value, "it sets a total that moves a wall")
