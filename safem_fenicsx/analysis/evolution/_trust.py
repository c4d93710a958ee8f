"""How far an evolution may be from the master equation's, and when that is worth a warning."""

import dataclasses

import numpy as np

from safem_fenicsx._errors import ApproximationWarning, warn
from safem_fenicsx._parallel import on_root
from safem_fenicsx.analysis.evolution._absorbed import Deposit
from safem_fenicsx.analysis.evolution._march import starting_points
from safem_fenicsx.analysis.evolution._pilot_runs import Course
from safem_fenicsx.analysis.evolution._start import Opening
from safem_fenicsx.analysis.evolution._switching import switching_errors
from safem_fenicsx.fields import weighted_points
from safem_fenicsx.meanfield import in_absorbing_set
from safem_fenicsx.results import POINTS, Density, Trust, field_of

_FEW = 10  # times, each of which was then chosen for its own sake


def judged(
    asked: Opening,
    course: Course,
    densities: list[Density],
    deposits: list[Deposit],
    biases: list[float],
) -> tuple[list[Density], tuple[str, ...]]:
    """The densities, in order of time, each with its judgement; and the warning given, if any.

    ``biases`` are the L1 distances that earlier errors leave at each time. Collective.
    """
    spans = [(p.time or 0.0) - asked.origin for p in densities]
    misses = _extinction_errors(course, deposits, spans)
    starts = starting_points(course.system, asked.state, np.random.default_rng(0))
    wells = on_root(
        asked.problem.comm, lambda: switching_errors(course.system, starts, densities, spans)
    )
    # The first errors of the moments and of the extinction have the same cause, so they overlap.
    carried = np.maximum(np.hypot(biases, misses), [_on_the_brink(course, p) for p in densities])
    each = zip(densities, carried, wells, strict=True)
    trusts = [_own_trust(*figures) for figures in each]
    densities = [_with_trust(p, trust) for p, trust in zip(densities, trusts, strict=True)]
    later = np.flatnonzero([p.time != asked.origin for p in densities])
    poor = np.array([trusts[k].warning is not None for k in later], dtype=bool)
    # Exact counts spread over few states at first, whatever the system's size. That passes, so it
    # is only recorded, unless it lasts for over half of the times, or marks a quarter of a few.
    opening = int(np.argmin(np.append(poor, False)))
    spread = [dataclasses.replace(trusts[k], amplified=0.0, wells=None).warning for k in later]
    marked = opening - np.count_nonzero([bool(warning) for warning in spread])
    lasting = opening > len(poor) / 2 or (len(poor) <= _FEW and marked > len(poor) / 4)
    if not (lasting or poor[opening:].any()):
        return densities, ()
    worst = max(later[opening if poor[opening:].any() else 0 :], key=lambda k: trusts[k].error)
    others = f", the worst of {poor.sum()} doubtful times" if poor.sum() > 1 else ""
    message = f"At time {densities[worst].time:g}{others}: {trusts[worst].warning}"
    if misses[worst] > trusts[worst].error / 2:
        message += " The probability of extinction, from so few molecules, is the main doubt."
    warn(message, ApproximationWarning)
    return densities, (message,)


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


def _on_the_brink(course: Course, p: Density) -> float:
    """What lies within a molecule of a trap is misplaced in full. ``Trust.walls`` has a third."""
    if not course.traps or not p.covariance.any():
        return 0.0
    points, weights = weighted_points(field_of(p).cut_off(), POINTS)
    return 2 / 3 * (1 - p.absorbed) * float(weights @ in_absorbing_set(course.traps, points, 1.0))


def _extinction_errors(course: Course, deposits: list[Deposit], times: list[float]) -> np.ndarray:
    """At each time, the L1 error of the probability that was absorbed against the drift.

    With births b, deaths d and e = (b − d) / (b + d), each molecule's line dies out with
    probability exp(−2 artanh e), and under the diffusion with exp(−2 e). That gap never heals.
    """
    system, ends = course.system, np.array([deposit.until for deposit in deposits])
    masses, leanings = np.zeros((2, len(deposits)))
    for k, deposit in enumerate(deposits):
        place = deposit.points[[deposit.masses.argmax()]]
        trap = min(course.traps, key=lambda trap: trap.distance(place)[0])
        rates = system.propensities(trap.nearest(place, trap.depth + 1), deposit.until)[0]
        steps = system.jumps @ trap.normals.sum(axis=0)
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
