"""How far an evolution may be from the master equation's, and when that is worth a warning."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from safem_fenicsx._errors import ApproximationWarning, warn
from safem_fenicsx._parallel import on_root
from safem_fenicsx.analysis.evolution._deposits import Deposit, Portion
from safem_fenicsx.analysis.evolution._history import History
from safem_fenicsx.analysis.evolution._mesh_densities import standing_for
from safem_fenicsx.analysis.evolution._pilot_runs import with_scarce_reactants
from safem_fenicsx.analysis.evolution._schedule import Schedule
from safem_fenicsx.analysis.evolution._start import InitialValueProblem
from safem_fenicsx.analysis.evolution._switching import switching_errors
from safem_fenicsx.meanfield import in_absorbing_set
from safem_fenicsx.results import POINTS, Density, Trust, field_of, joint_of

_FEW = 10  # times, each of which was then chosen for its own sake
_EARLY_ERROR = 0.3  # the part by which a diffusion misses a small probability of dying out early


def judged(
    asked: InitialValueProblem,
    schedule: Schedule,
    densities: list[Density],
    history: History,
    blur: float,
) -> tuple[list[Density], tuple[str, ...]]:
    """The densities, in order of time, each with its judgement; and the warning given, if any.

    ``blur`` is the L1 error of making a density of a counted start. Collective.
    """
    spans = [(p.time or 0.0) - asked.origin for p in densities]
    misses = _extinction_errors(schedule, history.deposits, spans)
    starts = asked.living.starts(schedule.system, np.random.default_rng(0))
    wells = on_root(
        asked.problem.comm, lambda: switching_errors(schedule.system, starts, densities, spans)
    )
    # The first errors of the moments and of the extinction have the same cause, so they overlap.
    gaps = [output.model_error + blur for output in history.outputs]
    carried = np.maximum(np.hypot(gaps, misses), [_on_the_brink(schedule, p) for p in densities])
    each = zip(densities, [output.mass for output in history.outputs], carried, wells, strict=True)
    trusts = [_own_trust(*figures) for figures in each]
    densities = [_with_trust(p, trust) for p, trust in zip(densities, trusts, strict=True)]
    later = np.flatnonzero([p.time != asked.origin for p in densities])
    return densities, _warned(densities, trusts, later, misses)


def _warned(
    densities: list[Density], trusts: list[Trust], later: np.ndarray, misses: np.ndarray
) -> tuple[str, ...]:
    """Warn once, of the worst of the times ``later`` than the start, if that is called for."""
    poor = np.array([trusts[k].warning is not None for k in later], dtype=bool)
    # Exact counts spread over few states at first, whatever the system's size. That passes, so it
    # is only recorded, unless it lasts for over half of the times, or marks a quarter of a few.
    initial = int(np.argmin(np.append(poor, False)))
    spread = [dataclasses.replace(trusts[k], amplified=0.0, wells=None).warning for k in later]
    marked = initial - np.count_nonzero([bool(warning) for warning in spread])
    lasting = initial > len(poor) / 2 or (len(poor) <= _FEW and marked > len(poor) / 4)
    if not (lasting or poor[initial:].any()):
        return ()
    worst = max(later[initial if poor[initial:].any() else 0 :], key=lambda k: trusts[k].error)
    others = f", the worst of {poor.sum()} doubtful times" if poor.sum() > 1 else ""
    message = f"At time {densities[worst].time:g}{others}: {trusts[worst].warning}"
    if misses[worst] > trusts[worst].error / 2:
        message += " The probability of extinction, from so few molecules, is the main doubt."
    warn(message, ApproximationWarning)
    return (message,)


def _own_trust(p: Density, alive: float, amplified: float, wells: float | None) -> Trust:
    """The shape was judged alone, and holds only the probability that is still on the cells."""
    trust = p.diagnostics.trust
    if trust is None or not p.covariance.any():
        return Trust(jumps=0.0)
    unknown = wells is not None and np.isnan(wells)
    return dataclasses.replace(
        trust,
        jumps=alive * trust.jumps,
        walls=alive * trust.walls,
        amplified=float(max(amplified, alive * trust.amplified)),
        wells=None if unknown else wells,
        unjudged="the rate of switching between wells" if unknown else trust.unjudged,
    )


def _on_the_brink(schedule: Schedule, p: Density) -> float:
    """Within a molecule of absorption, all is misplaced. ``Trust.walls`` has a third."""
    if not schedule.absorbing or not p.covariance.any():
        return 0.0
    points, weights = standing_for(field_of(p), POINTS)
    return (
        2
        / 3
        * (1 - p.absorbed)
        * float(weights @ in_absorbing_set(schedule.absorbing, points, 1.0))
    )


def _extinction_errors(
    schedule: Schedule, deposits: Sequence[Deposit], times: list[float]
) -> np.ndarray:
    """At each time, the L1 error of the probability that was absorbed against the drift.

    With births b, deaths d and e = (b − d) / (b + d), each molecule's line dies out with
    probability exp(−2 artanh e), and under the diffusion with exp(−2 e). That gap never heals.
    """
    masses, leanings = _against_the_drift(schedule, deposits)
    counted = masses * (np.array([deposit.until for deposit in deposits]) <= np.c_[times])
    absorbed = counted.sum(axis=1)
    e = np.clip(counted @ np.nan_to_num(leanings) / np.maximum(absorbed, 1e-300), 1e-9, 1 - 1e-9)
    return 2 * np.abs(absorbed - absorbed ** (np.arctanh(e) / e))


def _against_the_drift(
    schedule: Schedule, deposits: Sequence[Deposit]
) -> tuple[np.ndarray, np.ndarray]:
    """For each deposit, its mass if the drift led away from where it lies, and its e."""
    system, (masses, leanings) = schedule.system, np.zeros((2, len(deposits)))
    for k, deposit in enumerate(deposits):
        place = deposit.points[[deposit.masses.argmax()]]
        one = min(schedule.absorbing, key=lambda one: one.distance(place)[0])
        rates = system.propensities(one.nearest(place, one.depth + 1), deposit.until)[0]
        steps = system.jumps @ one.normals.sum(axis=0)
        leanings[k] = rates @ steps / max(rates @ np.abs(steps), 1e-300)
        masses[k] = deposit.masses.sum() if leanings[k] > 0 and deposit.until > 0 else 0.0
    return masses, leanings


def absorption_doubt(
    asked: InitialValueProblem,
    schedule: Schedule,
    densities: list[Density],
    deposits: Sequence[Deposit],
) -> float:
    """How much counting would change in what was absorbed, that the densities' trust leaves out.

    An early extinction is little in L1, but may lie so far off that a standard deviation hinges on
    it: that is a relative error. And the runs that follow other species on may find those scarce.
    """
    early = [
        d
        for d, mass in zip(deposits, _against_the_drift(schedule, deposits)[0], strict=True)
        if mass
    ]
    doubts = [0.0]
    for p, time in zip(densities, asked.wanted, strict=True):
        doubts.append(_living_on_scarcely(schedule, p, time))
        if not (so_far := [deposit for deposit in early if deposit.until <= time]):
            continue
        points = np.vstack([deposit.points for deposit in so_far])
        masses = np.concatenate([deposit.masses for deposit in so_far])
        portion = Portion.at(points, masses)
        mean, covariance = joint_of(p).moments_of(schedule.system.coordinates)
        levers = (portion.mean - mean) ** 2 / (np.diag(covariance) + 1)
        if masses @ schedule.is_inert(points) < portion.mass / 2:
            levers = levers[np.diag(portion.covariance) < 1]  # only what is lost stays as it was
        doubts.append(_EARLY_ERROR * portion.mass * levers.max(initial=0.0) / 2)
    return max(doubts)


def _living_on_scarcely(schedule: Schedule, p: Density, time: float) -> float:
    """The absorbed probability in which a species that still reacts has a molecule or two."""
    place, system = joint_of(p).place, schedule.system
    if place is None or not place.drawn.any():
        return 0.0
    states, masses = place.states[place.drawn], place.masses[place.drawn]
    return float(masses @ with_scarce_reactants(system, states, time))


def _with_trust(p: Density, trust: Trust) -> Density:
    messages = (trust.warning,) if trust.warning else ()
    diagnostics = dataclasses.replace(p.diagnostics, trust=trust, warnings=messages)
    return dataclasses.replace(p, diagnostics=diagnostics)
