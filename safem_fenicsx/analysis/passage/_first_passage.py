"""The time to reach a target, and the chance of reaching it first."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np

from safem_fenicsx._errors import (
    AccuracyWarning,
    ExtinctionError,
    NotCountableError,
    Recorded,
    SafemError,
    SolverError,
    holding_warnings,
    recorded,
    warn,
)
from safem_fenicsx._parallel import communicator, on_root, shared_failure
from safem_fenicsx._progress import note, showing, stage, stopwatch
from safem_fenicsx._settings import Settings
from safem_fenicsx.analysis._adapt import adapt, report
from safem_fenicsx.analysis._choice import counting_as_needed
from safem_fenicsx.analysis._first import for_exits
from safem_fenicsx.analysis.passage._backward import TOO_RARE, Passage, attempt_passage, model_error
from safem_fenicsx.analysis.passage._counted import counted_routes
from safem_fenicsx.analysis.passage._routes import (
    as_condition,
    glimpse_of,
    outside_points,
    plan_routes,
)
from safem_fenicsx.analysis.passage._times import attempt_times
from safem_fenicsx.discretisation import (
    Discrete,
    Discretisation,
    Exits,
    Options,
    Problem,
    Routes,
    require_agreement,
)
from safem_fenicsx.meanfield import (
    HOPELESS_ACTION,
    AbsorbingSet,
    ActionPath,
    PhasePortrait,
    absorbing_sets,
    exit_paths,
    follow,
    phase_portrait,
    reached,
)
from safem_fenicsx.model import (
    Condition,
    Frame,
    Network,
    System,
    condition_of,
    constants_of,
    describe,
    names_a_product,
    require_autonomous,
)
from safem_fenicsx.results import Diagnostics, FirstPassage, PassageTimes, with_model_error
from safem_fenicsx.sampling import checked_starts, state_of

_LEAPS, _NOTABLE = 2, 0.05  # jumps, of reactions with this share of the noise
_OVERSHOOT = 0.3  # the least model error of a start from which those reach an exit
_EFFORT_OF_TIMES = 6  # the time of a passage's distribution, against that of a density


@dataclass(frozen=True, eq=False)
class _Question:
    """A passage as it was asked for.

    Attributes:
        start: (d,).
        named: The target, and any rival.
        texts: The same as the user wrote them.
        routes: Gives those of the runs with every species counted. Collective.
        given: The other arguments, with which a result can ask again.
    """

    start: np.ndarray
    named: Sequence[Condition]
    texts: Sequence[str]
    routes: Callable[[], Recorded[tuple[Routes, Sequence[AbsorbingSet]]]]
    given: Mapping[str, Any]

    def prepared(self, problem: Problem) -> tuple[Passage, Discretisation]:
        if problem.counted.any():
            return _prepared_counted(problem, self, *self.routes().replayed())
        _refuse_edge(problem.system, self.start, self.named, self.texts)
        return _prepared(problem, self.start, self.named, self.texts)

    def answer(self, problem: Problem, *values: Any, **more: Any) -> FirstPassage:
        target, before = (*self.texts, None)[:2]
        more |= {"_frame": Frame.of(problem.system), "_start": self.start, "_exits": self.named}
        more |= {"_options": self.given, "_comm": problem.comm}
        return FirstPassage(problem.network, str(target), before, *values, **more)


def first_passage(
    network: Network,
    start: Mapping[str, float] | None = None,
    target: str | None = None,
    *,
    before: str | None = None,
    discrete: Discrete = "auto",
    tol: float | None = None,
    seed: int = 0,
    settings: Settings | None = None,
    comm: MPI.Intracomm | None = None,
    progress: bool = False,
) -> FirstPassage:
    """The time until the counts first meet a condition. Collective.

    Args:
        network: The model.
        start: Counts by species; those left out are as in ``network.initial``.
        target: A condition such as ``"X >= 310"`` or ``"U > V and V < 50"``.
        before: A second condition that ends a run too. The result's ``probability`` is then that
            of meeting the target first, and its times are those until either is met.
        discrete: The species to count one by one, as for ``solve``.
        tol: Bound on the relative error of the mean, the standard deviation and the probability
            at the start; 1e-2 if unset.
        seed: Seed of the simulations that place the mesh.
        settings: Parameters of the method. Whatever is unset is chosen automatically.
        comm: The ranks that share the solve; ``MPI.COMM_WORLD`` if unset.
        progress: Whether to report on stderr as the work goes on.

    Raises:
        SafemError: The input is bad, or the target cannot be reached.
        ExtinctionError: A species may die out first, so that the mean time is infinite.

    Warns:
        AccuracyWarning: The tolerance could not be met.
        ApproximationWarning: The master equation's answer may be far from this one.
    """
    with stopwatch() as timings:
        with stage("model"):
            options = Options(discrete, tol, seed, settings, comm)
            problem, question = _posed(network, start, target, before, options)
        point, named = question.start, question.named
        if reached(named, point[None])[0]:
            exact = Diagnostics(error_estimate=0.0, tol=problem.tol, dofs=0, cells=0, residual=0.0)
            chance = float(named[0].contains(point[None])[0])
            return question.answer(problem, 0.0, 0.0, chance, 0.0, exact)
        with showing(problem.comm, progress):
            return counting_as_needed(
                problem,
                lambda chosen: _solved(question, *question.prepared(chosen), timings),
                lambda: glimpse_of(question.routes().result[0]),
                needed=tuple(axis for condition in named for axis in condition.equated),
                failures=(SafemError,),
            )


def passage_times(found: FirstPassage) -> PassageTimes:
    """The distribution of a passage's time, with the same species counted, on this rank alone."""
    asked = dict(found._options)
    start, options = asked.pop("start"), Options(found.discrete, **asked, comm=MPI.COMM_SELF)
    with holding_warnings():  # the passage itself gave them
        problem, question = _posed(found.network, start, found.target, found.before, options)
        problem.patience.effort = _EFFORT_OF_TIMES
        passage, first = question.prepared(problem)
        fitting = adapt(first, functools.partial(attempt_passage, passage), charged=False)
    try:
        cells, attempt = fitting.attempt.discretisation, functools.partial(attempt_times, passage)
        outcome = adapt(cells, attempt, quiet=True)
    except SolverError as error:
        raise SolverError(
            "The distribution of this passage's time could not be followed, as when runs go round "
            "a thin cycle many times. Its mean and std stand. Ask first_passage for a looser tol, "
            f"or simulate. {str(error).split(', as when')[0].rstrip('.')}."
        ) from error
    for message in outcome.warnings:
        warn(f"Of the passage time's distribution: {message}", AccuracyWarning)
    return outcome.attempt.result


def _posed(
    network: Network,
    start: Mapping[str, float] | None,
    target: str | None,
    before: str | None,
    options: Options,
) -> tuple[Problem, _Question]:
    with shared_failure(comm := communicator(options.comm)):
        if target is None:
            raise SafemError("Give a target, such as target='X >= 310'.")
        texts = [target] if before is None else [target, before]
        products = names_a_product(network, texts, start)
    problem = options.posed(network, precise=True, keep_products=products, starts=start)
    with shared_failure(comm):
        require_autonomous(problem.system)
        frame, point = Frame.of(problem.system), _start_point(problem.system, start)
        constants = constants_of(network)
        named = [condition_of(text, frame, constants, problem.countable) for text in texts]
    require_agreement(comm, (point.tobytes(), *texts), "starts, targets or before=")
    whole = problem.counting(np.ones(len(point), dtype=bool), "")
    routes: Any = functools.cache(lambda: recorded(lambda: counted_routes(whole, point, named)))
    counts = {name: float(count) for name, count in (start or {}).items()}
    given = {
        "tol": options.tol,
        "seed": options.seed,
        "settings": options.settings,
        "start": counts,
    }
    return problem, _Question(point, named, texts, routes, given)


def _solved(
    question: _Question, passage: Passage, first: Discretisation, timings: dict[str, float]
) -> FirstPassage:
    problem = first.problem
    outcome = adapt(first, functools.partial(attempt_passage, passage), quiet=True)
    solution = outcome.attempt.result
    if solution.lost > problem.tol / 10:
        raise _extinction(problem.system, solution.lost)
    for message in outcome.warnings:
        warn(message, AccuracyWarning)
    diagnostics = report(outcome, timings, solution.residual)
    shift = model_error(passage, outcome.attempt)
    shift = max(shift, _OVERSHOOT) if _leaps_to_an_exit(problem, question) else shift
    diagnostics = with_model_error(diagnostics, "passage", shift)
    mean, spread, *chance = solution.values.tolist()
    values = mean, mean * math.sqrt(spread), min([*chance, 1.0]), shift
    return question.answer(problem, *values, diagnostics, _fields=tuple(solution.fields))


def _leaps_to_an_exit(problem: Problem, question: _Question) -> bool:
    """Whether a few large jumps end a run. No expansion in their size then holds."""
    system, start = problem.system, question.start
    sizes = np.abs(system.jumps[:, ~problem.counted]).max(axis=1, initial=0)
    noise = system.propensities(start[None])[0] * sizes**2
    large = system.jumps[(sizes > 1) & (noise > _NOTABLE * noise.sum())]
    ends = np.vstack([start + count * large for count in range(1, _LEAPS + 1)]).clip(0)
    return bool(len(ends)) and bool(reached(question.named, ends).any())


def _start_point(system: System, start: Mapping[str, float] | None) -> np.ndarray:
    if not isinstance(start, Mapping | None):
        raise SafemError(
            f"start must be a dict of counts by species, such as {{{system.species[0]!r}: 100}}."
        )
    point = state_of(system, start) if start else system.initial
    return checked_starts(system, [point], whole=False)[0]


def _refuse_edge(
    system: System, start: np.ndarray, named: Sequence[Condition], texts: Sequence[str]
) -> None:
    """Refuse ``X > 100`` from 100, which takes one step in the network but no time here."""
    nearby = start + 1e-7 * (1 + start) * np.random.default_rng(0).normal(size=(64, len(start)))
    for condition, text in zip(named, texts, strict=True):
        if condition.contains(nearby[system.allows(nearby)].clip(0)).any():
            raise SafemError(
                f"The start {describe(system, start)} lies on the edge of {text!r}. Counts are "
                "continuous here, so it is reached at once. Name the first count that ends a run: "
                "'X >= 101' rather than 'X > 100'."
            )


def _prepared(
    problem: Problem, start: np.ndarray, named: Sequence[Condition], texts: Sequence[str]
) -> tuple[Passage, Discretisation]:
    system = problem.system
    with stage("starts"):
        note("finding steady states and the way to the target")
        portrait = on_root(problem.comm, lambda: phase_portrait(system))
        absorbing = absorbing_sets(system, np.vstack([start, portrait.wells]), np.zeros(1))
        exits = [*named, *map(as_condition, absorbing)]
        if reached(exits, start[None])[0]:
            raise _extinction(system, 1.0)
        way = _way_to_target(system, portrait, start, exits, texts[0])
        if way.action > HOPELESS_ACTION and len(named) == 1 and absorbing and not portrait.living:
            raise _extinction(system, 1.0)
        if way.action > HOPELESS_ACTION:
            raise SafemError(TOO_RARE)
    routes = plan_routes(
        problem, portrait, exits, start=start, wanted=way if way.action > 1 else None
    )
    # No wall needs a boundary condition, but a corner is a condition like the others.
    faces = [states for states in absorbing if states.is_face]
    first = for_exits(problem, routes, Exits(exits, faces), start[None])
    return Passage(start, len(named), routes.wells), first


def _prepared_counted(
    problem: Problem, question: _Question, routes: Routes, absorbing: Sequence[AbsorbingSet]
) -> tuple[Passage, Discretisation]:
    system, start, named = problem.system, question.start, question.named
    if (start != np.rint(start))[problem.counted].any():
        raise NotCountableError(
            f"The start {describe(system, start)} has a fraction of a molecule of a species that "
            "is counted. Give whole counts."
        )
    problem = replace(problem, system=replace(system, initial=start))  # it decides the parity
    exits = Exits(named, absorbing, awaited=True)
    if not problem.counted.all():
        # Runs go on in the sets of counted species, and there a continuous one may still die out.
        real, final = ~problem.counted, absorbing
        if awaited := [states for states in absorbing if not states.normals[:, real].any()]:
            points = np.vstack([start, routes.wells, routes.ends])
            final = absorbing_sets(system, points, np.zeros(1), real)
        stops = [*named, *map(as_condition, final)]
        if reached(stops, start[None])[0]:
            raise _extinction(system, 1.0)
        routes = replace(routes, stops=stops)
        exits = Exits(stops, [*awaited, *(one for one in final if one.is_face)], awaited=True)
    return Passage(start, len(named), routes.wells), for_exits(problem, routes, exits, start[None])


def _way_to_target(
    system: System,
    portrait: PhasePortrait,
    start: np.ndarray,
    exits: Sequence[Condition],
    text: str,
) -> ActionPath:
    """The cheapest last stretch: from the drift's own path, or from any well."""
    path = follow(system, start, 600, drift_only=True).points
    inside = reached(exits, path)
    if inside.any() and exits[0].contains(path[inside][:1])[0]:
        return ActionPath(path[: inside.argmax() + 1], 0.0)
    path = path[: inside.argmax()] if inside.any() else path
    wells = [outside_points(exits, attractor) for attractor in portrait.living]
    groups = [path[path.max(axis=1) < 1e14], *filter(len, wells)]
    ways = [way for origins in groups for way in exit_paths(system, origins, exits[0])[:1]]
    if not ways:
        raise SafemError(
            f"The target {text!r} cannot be reached from {describe(system, start)}: no state that "
            "the reactions lead to meets it, within the walls and the conserved totals. Check the "
            "condition."
        )
    return min(ways, key=lambda way: way.action)


def _extinction(system: System, chance: float) -> ExtinctionError:
    return ExtinctionError(
        f"With probability {min(chance, 1):.2g} a species dies out before the target is reached, "
        "so the mean time may be infinite. End those runs with a second condition, such as "
        f"before='{system.species[0]} <= 0' for each species that can be lost, or set walls=."
    )
