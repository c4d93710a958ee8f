"""An evolution from event to event. Each *leg* between two is an evolution of its own."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from safem_fenicsx._errors import ApproximationWarning, recorded, warn
from safem_fenicsx._parallel import shared_failure
from safem_fenicsx._progress import note, stage
from safem_fenicsx.analysis._adapt import DISJOINT
from safem_fenicsx.analysis.evolution._course import Course
from safem_fenicsx.analysis.evolution._handover import across
from safem_fenicsx.analysis.evolution._start import InitialValueProblem
from safem_fenicsx.discretisation import unjudged_density
from safem_fenicsx.fields import CountField, States
from safem_fenicsx.model import Change, Network, timed_events
from safem_fenicsx.results import Density, Trust

Posing = Callable[[Network, np.ndarray, Density | None, float], InitialValueProblem]
"""Gives the question of a network without events, for some times, a start and its time."""


@dataclass(frozen=True)
class Carried:
    """What a start has of earlier errors in L1, which no later evolution makes larger.

    Attributes:
        error: The numerical error.
        doubt: The distance from the master equation.
        exact: Whether that equation itself was solved all along.
    """

    error: float = 0.0
    doubt: float = 0.0
    exact: bool = True

    @classmethod
    def of(cls, p: Density) -> "Carried":
        """Those of a density."""
        trust = p.diagnostics.trust or Trust(jumps=0.0)
        return cls(p.diagnostics.error_estimate, trust.error, trust.exact)

    def onto(self, p: Density, network: Network, tol: float | None) -> Density:
        """A later density with these errors too, as one of the whole network."""
        found, trust = p.diagnostics, p.diagnostics.trust
        if trust is not None and (self.doubt or not self.exact):
            # Each leg's own figure is about the level at which a lasting error settles.
            trust = dataclasses.replace(
                trust, amplified=math.hypot(trust.amplified, self.doubt), exact=False
            )
        error = min(found.error_estimate + self.error, DISJOINT)
        diagnostics = dataclasses.replace(found, error_estimate=error, tol=tol, trust=trust)
        return dataclasses.replace(p, network=network, diagnostics=diagnostics)


def through_events(
    network: Network,
    first: InitialValueProblem,
    carried: Carried,
    posing: Posing,
    follow: Callable[[InitialValueProblem], Course],
) -> Course:
    """The densities at the distinct times; at that of an event, just after it. Collective.

    Args:
        network: With its events.
        first: The question of all the times, for the network that is in force at the start.
        carried: The errors of the start.
        posing: Poses a later leg.
        follow: Solves a leg.
    """
    wanted, tol, target = first.distinct, first.problem.tol, first.problem.target
    begun = first.start is not None and first.start.time is not None  # after any event of its time
    timed = timed_events(network)
    due = [
        (time, event)
        for time, event in timed
        if first.origin <= time <= wanted[-1] and not (begun and time == first.origin)
    ]
    last_event = timed[-1][0] if timed else -1.0
    asked, courses, densities = first, list[Course](), list[Density]()
    held: dict[str, type] = {}
    for number, (time, event) in enumerate([*due, (math.inf, None)]):
        met: Density | Mapping[str, float] = asked.start or asked.problem.network.initial
        own = wanted[(wanted >= asked.origin) & (wanted < time)]
        if (event or asked.origin < last_event) and (resting := _waiting(asked)) is not None:
            each = (dataclasses.replace(resting, time=float(when)) for when in own)
            densities += [carried.onto(p, network, target) for p in each]
        elif time > asked.origin:
            legs = 1 + len({later for later, _ in due[number:]})
            share = max(tol - carried.error, tol / 2) / legs
            problem = dataclasses.replace(asked.problem, tol=share)
            times = own if event is None else np.append(own, time)
            leg = dataclasses.replace(asked, problem=problem, times=times)
            found = recorded(lambda leg=leg: follow(leg))  # type: ignore[misc]
            courses.append(found.result)
            held |= {str(w): type(w) for w in found.warnings if str(w) != found.result.miss}
            reached = [carried.onto(p, network, target) for p in found.result.densities]
            densities += reached[: len(own)]
            met, carried = found.result.densities[-1], Carried.of(reached[-1])
        if event is not None:
            note(f"the event {event}")
            with stage("transfer"), shared_failure(asked.problem.comm):
                change = Change.of(network, asked.problem.network, time, event)
                after, start = across(change, asked.problem, met)
            if start is None and not change.reads and change.formulas.keys() >= {*after._varying}:
                carried = Carried()
            asked = posing(after, wanted[wanted >= time], start, time)
    for message, kind in held.items():
        warn(message, kind)
    said = (*held, *_distrust(densities, ApproximationWarning in held.values()))
    obstacle = next((course.obstacle for course in courses if course.miss), "")
    return Course.of(densities, obstacle or "the errors between the events add up", said)


def _waiting(asked: InitialValueProblem) -> Density | None:
    """Exact counts to which nothing happens. With an event to come, they are not absorbed."""
    system, state = asked.problem.system, asked.problem.system.initial[None]
    if (
        asked.start
        or system.depends_on_time
        or system.propensities(state).any()
        or (state % 1).any()
    ):
        return None
    p = unjudged_density(asked.problem, CountField(States.among(state), np.ones((1, 1))))
    facts = {"trust": Trust(jumps=0.0, exact=True), "discrete": p.discrete, "states": 1}
    return dataclasses.replace(p, diagnostics=dataclasses.replace(p.diagnostics, **facts))  # type: ignore[arg-type]


def _distrust(densities: list[Density], warned: bool) -> tuple[str, ...]:
    """Warn of the last time, if only what it carries makes it doubtful."""
    last = densities[-1]
    if warned or not (trust := last.diagnostics.trust) or not trust.warning:
        return ()
    warn(message := f"At time {last.time:g}: {trust.warning}", ApproximationWarning)
    return (message,)
