"""``discrete="auto"``: which species to count.

The Fokker-Planck answer stands wherever it can be trusted. Otherwise the splits are tried, the
cheapest first, until one can. Only the warnings of the answer that is kept are given.
"""

import math
from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

from safem_fenicsx._errors import (
    MeshTooLargeError,
    ModelError,
    NotCountableError,
    Recorded,
    SafemError,
    SolverError,
    recorded,
    warn,
)
from safem_fenicsx._progress import note
from safem_fenicsx.analysis._first import look_ahead
from safem_fenicsx.analysis._splits import (
    Glimpse,
    Split,
    has_few_states,
    is_always_at_a_wall,
    scarce,
    splits,
)
from safem_fenicsx.discretisation import Problem
from safem_fenicsx.meshing import MOST_AXES, Preview
from safem_fenicsx.model import System, listed
from safem_fenicsx.results import POOR, Diagnostics

# The predicted seconds that a split may take: if a doubtful answer is at hand, and if none is.
_TO_IMPROVE, _TO_ANSWER = 30.0, 120.0
_TO_PERFECT = 0.5  # and if the answer at hand can be trusted, though a closer one is wanted
_WHOLE = 1e-9  # of a count: a smaller fraction is rounding
# Those of one discretisation alone.
_FAILURES: tuple[type[SafemError], ...] = SolverError, MeshTooLargeError, NotCountableError


class _Diagnosed(Protocol):
    @property
    def diagnostics(self) -> Diagnostics: ...


R = TypeVar("R")
D = TypeVar("D", bound=_Diagnosed)


def doubt_of(diagnostics: Diagnostics) -> float:
    """How far a result may be from the master equation's, not counting an error within tol."""
    trust, factor, error = diagnostics.trust, diagnostics.model_error, diagnostics.error_estimate
    return max(
        trust.error if trust else 0.0,
        math.expm1(min(factor, 1.0)) if factor is not None and factor > 0 else 0.0,
        min(error, 2.0) if diagnostics.tol and not error <= diagnostics.tol else 0.0,
    )


def in_the_long_run(
    problem: Problem, analyse: Callable[[Problem, Preview], D], *, every_well: bool = False
) -> D:
    """An analysis of the wells, all of whose tries share one look ahead. Collective."""
    ahead = recorded(lambda: look_ahead(problem, every_well=every_well))
    preview = ahead.result

    def attempt(chosen: Problem) -> D:
        if chosen.counted.any() and preview.contested:  # by the Fokker-Planck equation's barriers
            return analyse(chosen, look_ahead(chosen, every_well=True))
        return analyse(chosen, ahead.replayed())

    runs = 0 if preview.samples is None else len(preview.samples.starts)
    glimpse = Glimpse(preview.points, preview.wells, runs)
    return counting_as_needed(problem, attempt, glimpse, parting=preview.parting)


def counting_as_needed(
    problem: Problem,
    analyse: Callable[[Problem], R],
    glimpse: Glimpse | Callable[[], Glimpse],
    *,
    needed: tuple[int, ...] = (),
    parting: tuple[int, ...] = (),
    hopeless: bool = False,
    failures: tuple[type[SafemError], ...] = (),
    judged: Callable[[R], Diagnostics] = lambda result: result.diagnostics,  # type: ignore[attr-defined]
) -> R:
    """The result of an analysis, with the species counted that it takes. Collective.

    Args:
        problem: Unless it is ``automatic``, it is analysed as it stands.
        analyse: The whole analysis, given a problem that says what is counted.
        glimpse: Where the runs go; or how to find out, if that is to wait until it is needed.
        needed: Coordinates that the question itself needs counted.
        parting: Coordinates without whose counting the wells' weights are known to be wrong.
        hopeless: Whether the Fokker-Planck answer is known to be not worth a try.
        failures: Further refusals that counting more species may overcome.
        judged: The diagnostics of a result that say how far it can be trusted.
    """
    if not problem.automatic:
        return analyse(_vetted(problem))
    system, answers, refusals = problem.system, list[tuple[float, Recorded[R]]](), []
    counted, asked, apart = np.zeros((3, system.dimension), dtype=bool)
    asked[list(needed)] = apart[list(parting)] = True

    def tried(chosen: Problem) -> Diagnostics | None:
        # What the master equation itself refuses, such as a target out of reach, is final.
        passed = _FAILURES if chosen.counted.all() else (*_FAILURES, *failures)
        try:
            answer = recorded(lambda: analyse(_vetted(chosen)), dropped=passed)
        except passed as error:
            note(f"  that failed: {error}")
            refusals.append(error.with_traceback(None))
            return None
        answers.append((doubt_of(judged(answer.result)), answer))
        return judged(answer.result)

    def settled() -> bool:
        return bool(answers) and answers[-1][0] <= problem.doubt

    hopeless |= system.dimension > MOST_AXES or (asked | apart | has_few_states(system)).any()
    hopeless = hopeless or (isinstance(glimpse, Glimpse) and is_always_at_a_wall(system, glimpse))
    found = None if hopeless else tried(problem.counting(counted, ""))
    if settled():
        return answers[-1][1].replayed()
    try:
        seen = glimpse if isinstance(glimpse, Glimpse) else recorded(glimpse).result
    except SafemError:
        if hopeless:
            raise
        return _best(answers, refusals)
    few, cause = scarce(system, seen.points), _cause(system, hopeless, apart, answers)
    problem.patience.extend()
    while not settled():
        few |= _blamed(system, found)
        options = splits(problem, seen, counted | asked | apart | few)
        options = [split for split in options if split.counted.sum() > counted.sum()]
        patience = min(_TO_IMPROVE if answers else _TO_ANSWER, problem.patience.left)
        if any(doubt <= POOR for doubt, _ in answers):
            patience = seen.effort * _TO_PERFECT
        if not options or seen.effort * options[0].seconds > patience:
            break
        counted = options[0].counted
        note(f"counting {_named(system, counted)}")
        found = tried(problem.counting(counted, _reason(system, counted, few, asked, cause)))
    if not answers and not counted.any() and (split := _in_part(problem, seen, few, asked)):
        counted = split.counted
        tried(problem.counting(counted, _reason(system, counted, few & counted, asked, cause)))
    if hopeless and not answers and system.dimension <= MOST_AXES and not asked.any():
        tried(problem.counting(np.zeros_like(counted), ""))  # doubtful, and it will say so
    if not (answers or refusals):
        raise _too_large(system, seen, few | asked, options[0])
    return _best(answers, refusals)


def _vetted(problem: Problem) -> Problem:
    """The problem, after a warning if a conserved total leaves a counted species fractions."""
    system, counted = problem.system, {*problem.discrete} - {*problem.system.observables}
    for name, count in zip(system.species, system.counts(system.initial), strict=True):
        if name in counted and abs(count - round(count)) > _WHOLE * (1 + abs(count)):
            warn(
                f"{name} is counted, but a conserved total that is no whole number leaves it "
                f"counts such as {count:.6g}. The rates and conditions take those as they are. "
                "Give whole initial counts."
            )
            break
    return problem


def _in_part(problem: Problem, seen: Glimpse, few: np.ndarray, asked: np.ndarray) -> Split | None:
    """An affordable split that leaves the widest of the scarce species (d,) continuous, if any.

    A protein may be at zero while its gene is off, and far too abundant to count while it is on.
    """
    needed = few | asked
    for axis in np.argsort(-np.ptp(seen.points, axis=0))[:MOST_AXES]:
        if few[axis] and not asked[axis] and needed.sum() > 1:
            needed[axis] = False
            if seen.effort * (split := splits(problem, seen, needed)[0]).seconds <= _TO_IMPROVE:
                return split
    return None


def _best(answers: list[tuple[float, Recorded[R]]], refusals: list[SafemError]) -> R:
    if not answers:
        raise refusals[-1]
    return min(answers, key=lambda answer: answer[0])[1].replayed()


def _blamed(system: System, diagnostics: Diagnostics | None) -> np.ndarray:
    """(d,) the coordinates of the species whose wall has much to do with a doubt."""
    trust = diagnostics and diagnostics.trust
    if not trust or trust.wall is None or trust.walls + trust.amplified < trust.error / 4:
        return np.zeros(system.dimension, dtype=bool)
    return system.species_matrix[system.species.index(trust.wall)] != 0


def _cause(
    system: System, hopeless: bool, apart: np.ndarray, answers: list[tuple[float, Recorded[R]]]
) -> str:
    """What was amiss with the plain Fokker-Planck equation, apart from scarce species."""
    if apart.any():
        return f"the weights of the wells hinge on single molecules of {_named(system, apart)}"
    if hopeless:
        return f"a mesh holds at most {MOST_AXES} species" if system.dimension > MOST_AXES else ""
    if not answers:
        return "the Fokker-Planck equation gave no answer"
    return f"the Fokker-Planck answer was doubtful, by {answers[0][0]:.2g}"


def _reason(
    system: System, counted: np.ndarray, few: np.ndarray, asked: np.ndarray, cause: str
) -> str:
    parts = [f"the condition tests {_named(system, asked)} for equality"] if asked.any() else []
    if few.any():
        parts.append(f"{_named(system, few)} {'is' if few.sum() == 1 else 'are'} scarce")
    if parts and (rest := counted & ~few & ~asked).any():
        parts.append(f"counting {_named(system, rest)} too was the cheapest way")
    return "; ".join(parts if few.any() or not cause else [cause, *parts])


def _named(system: System, axes: np.ndarray) -> str:
    return listed(system.coordinates[axis] for axis in np.flatnonzero(axes))


def _too_large(system: System, seen: Glimpse, few: np.ndarray, cheapest: Split) -> ModelError:
    means = seen.points.mean(axis=0)
    counts = listed(f"{system.coordinates[k]} about {means[k]:.3g}" for k in np.argsort(-means))
    abundant = int(np.count_nonzero(~few))
    return ModelError(
        f"The network has {system.dimension} independent species ({counts}). "
        + f"Of those, {abundant} are abundant, and at most {MOST_AXES} can be continuous. "
        * (abundant > MOST_AXES)
        + f"The cheapest way to solve it counts {_named(system, cheapest.counted)}, and has about "
        f"{cheapest.unknowns:.2g} unknowns, which is too many. Hold some species constant with "
        "fixed=, reduce the model, or use safem.simulate. To try all the same, name the species "
        "to count in discrete=."
    )
