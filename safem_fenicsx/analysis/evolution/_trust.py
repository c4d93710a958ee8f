"""How far an evolution may be from the master equation's, and when that is worth a warning."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from safem_fenicsx._errors import ApproximationWarning, warn
from safem_fenicsx._parallel import on_root
from safem_fenicsx.analysis.evolution._deposits import Deposit
from safem_fenicsx.analysis.evolution._history import History
from safem_fenicsx.analysis.evolution._schedule import Schedule
from safem_fenicsx.analysis.evolution._start import InitialValueProblem
from safem_fenicsx.analysis.evolution._switching import switching_errors
from safem_fenicsx.fields import weighted_points
from safem_fenicsx.meanfield import in_absorbing_set
from safem_fenicsx.results import POINTS, Density, Trust, field_of

_FEW = 10  # times, each of which was then chosen for its own sake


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
    each = zip(densities, carried, wells, strict=True)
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


def _own_trust(p: Density, amplified: float, wells: float | None) -> Trust:
    """The shape was judged alone, and holds only the probability that is not absorbed."""
    trust, alive = p.diagnostics.trust, 1 - p.absorbed
    if trust is None or not p.covariance.any():
        return Trust(jumps=0.0)
    unknown = wells is not None and np.isnan(wells)
    return dataclasses.replace(
        trust,
        jumps=alive * trust.jumps,
        walls=alive * trust.walls,
        amplified=float(amplified),
        wells=None if unknown else wells,
        unjudged="the rate of switching between wells" if unknown else trust.unjudged,
    )


def _on_the_brink(schedule: Schedule, p: Density) -> float:
    """Within a molecule of absorption, all is misplaced. ``Trust.walls`` has a third."""
    if not schedule.absorbing or not p.covariance.any():
        return 0.0
    points, weights = weighted_points(field_of(p).cut_off(), POINTS)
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
    system, ends = schedule.system, np.array([deposit.until for deposit in deposits])
    masses, leanings = np.zeros((2, len(deposits)))
    for k, deposit in enumerate(deposits):
        place = deposit.points[[deposit.masses.argmax()]]
        one = min(schedule.absorbing, key=lambda one: one.distance(place)[0])
        rates = system.propensities(one.nearest(place, one.depth + 1), deposit.until)[0]
        steps = system.jumps @ one.normals.sum(axis=0)
        leanings[k] = rates @ steps / max(rates @ np.abs(steps), 1e-300)
        masses[k] = deposit.masses.sum() if leanings[k] > 0 and deposit.until > 0 else 0.0
    counted = masses * (ends <= np.array(times)[:, None])
    absorbed = counted.sum(axis=1)
    e = np.clip(counted @ np.nan_to_num(leanings) / np.maximum(absorbed, 1e-300), 1e-9, 1 - 1e-9)
    return 2 * np.abs(absorbed - absorbed ** (np.arctanh(e) / e))


def _with_trust(p: Density, trust: Trust) -> Density:
    messages = (trust.warning,) if trust.warning else ()
    diagnostics = dataclasses.replace(p.diagnostics, trust=trust, warnings=messages)
    return dataclasses.replace(p, diagnostics=diagnostics)
