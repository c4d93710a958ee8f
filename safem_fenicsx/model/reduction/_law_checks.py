"""Refusals that depend on the question asked, or on where the probability lies."""

import numpy as np

from safem_fenicsx._errors import ModelError
from safem_fenicsx.model._names import listed, quoted
from safem_fenicsx.model.formulas._expression import contains, leaves
from safem_fenicsx.model.reduction._system import System

# The share of the points, or of a reaction's events, from which a fault in its law matters.
_NOTICEABLE = 1e-3
_NO_MOLECULE = 1e-6  # a smaller count is a rounding error
_NEGLIGIBLE = 1e-9  # and so is a smaller share of the largest value of a law


def require_autonomous(system: System) -> None:
    """Refuse rates that depend on time, naming their reactions."""
    timed = [
        quoted(label)
        for label, law in zip(system.labels, system.laws, strict=True)
        if contains(law, "time")
    ]
    if timed:
        raise ModelError(
            f"The rate of {listed(dict.fromkeys(timed))} depends on time, so there is no "
            "stationary problem. Follow the density in time with evolve, or give the "
            "time-dependent input a constant value."
        )


def consumed_at_zero(label: str, species: str) -> ModelError:
    """The refusal of a reaction that runs on when its reactant is used up."""
    return ModelError(
        f"Reaction {quoted(label)} consumes {species} even at zero, because its rate does not "
        f"vanish when {species} runs out. If {species} is a placeholder or a reservoir, hold it "
        f"constant with fixed=[{species!r}]. Otherwise make the rate vanish with {species}, or "
        f"accept a reflecting wall there with walls={{{species!r}: 0}}."
    )


def check_start(system: System) -> None:
    """Refuse a law that is undefined at the start, or that is negative wherever it is tried.

    A simulation would take such a reaction to be idle, and then blame the wrong cause.
    """
    if all(system.mass_action):
        return
    start = system.initial
    probes = [start, start + 1, start - 1, start / 2, 10 * start + 10, 1e3 * start + 1e3]
    states = _whole_states(system, np.array([*probes, system.lower, system.lower + 1]))
    states = np.vstack([start, states[system.allows(states)]])
    values, counts = system.evaluate(system.laws, states), system.counts(states)
    for k, law in enumerate(values.T):
        if system.mass_action[k] or contains(system.laws[k], "time"):
            continue
        if not np.isfinite(law[0]):
            raise _not_finite(system, k, counts[0])
        if (law < 0).any() and not (law > 0).any():
            first = np.argmax(law < 0)
            raise _negative(system, k, law[first], counts[first])


def check_laws(system: System, points: np.ndarray, time: float | np.ndarray = 0.0) -> None:
    """Refuse laws that make no sense where the probability lies. Not collective.

    Laws are judged at the nearest whole counts, since one such as X (X - 1) is rightly negative
    between them. A law that is not finite is always refused. One that is negative, or that
    takes molecules which are not there, is refused if it does so at over 0.1% of the points.

    Args:
        system: The reduced network.
        points: (n, d) samples of the coordinates, each of equal weight.
        time: The time of the samples, one for all or (n,).
    """
    points = np.asarray(points, dtype=float).reshape(-1, system.dimension)
    states = _whole_states(system, points)
    # Where jumps come in pairs, every other state would leave half a molecule of something.
    real = [name not in system.observables for name in system.species]
    moves = (states - system.initial) @ system.species_matrix[real].T
    inside = system.allows(states) & (np.abs(moves - moves.round()) < _NO_MOLECULE).all(axis=1)
    states, times = states[inside], np.broadcast_to(time, len(points))[inside]
    if not len(states):
        return
    values = system.evaluate(system.laws, states, times)
    counts = system.counts(states)
    changes = system.jumps @ system.species_matrix.T
    guarded = [name not in system.observables + system.walled for name in system.species]
    for k, label in enumerate(system.labels):
        law = values[:, k]
        if system.supports[k]:
            law = np.where((system.evaluate(system.supports[k], states) >= 0).all(axis=1), law, 0)
        if not np.isfinite(law).all():
            raise _not_finite(system, k, counts[~np.isfinite(law)][0])
        if contains(system.laws[k], "piecewise"):
            _require_every_case(system, k, states, times)
        rounding = _NEGLIGIBLE * np.abs(law).max()
        if np.mean(law < -rounding) > _NOTICEABLE:
            worst = law.argmin()
            raise _negative(system, k, law[worst], counts[worst], times[worst])
        if system.mass_action and system.mass_action[k]:
            continue
        for i in np.flatnonzero((changes[k] < 0) & guarded):
            if np.mean((counts[:, i] < _NO_MOLECULE) & (law > rounding)) > _NOTICEABLE:
                raise consumed_at_zero(label, system.species[i])


def _require_every_case(system: System, k: int, states: np.ndarray, times: np.ndarray) -> None:
    """Refuse a law whose cases leave a gap between neighbouring states (n, d)."""
    for axis in sorted({leaf[1] for leaf in leaves(system.laws[k]) if leaf[0] == "state"}):
        step = np.eye(1, system.dimension, axis)[0] / 2
        inside = system.allows(states + 2 * step)
        ends = states[inside] + np.array([step, 2 * step])[:, None]
        between, after = system.evaluate(system.laws[k : k + 1], ends, times[inside])[..., 0]
        if (gaps := np.isnan(between) & np.isfinite(after)).any():
            raise ModelError(
                f"The propensity of {quoted(system.labels[k])} is undefined at "
                f"{_place(system, system.counts(ends[0, gaps][0]))}, and counts are continuous "
                "here. End its piecewise with a value for all other cases."
            )


def _whole_states(system: System, points: np.ndarray) -> np.ndarray:
    return np.clip(points.round(), np.ceil(system.lower), np.floor(system.upper))


def _not_finite(system: System, k: int, counts: np.ndarray) -> ModelError:
    return ModelError(
        f"The propensity of {quoted(system.labels[k])} is not finite at {_place(system, counts)}. "
        "Check its divisions, roots and logarithms, or keep the process away from there with "
        "initial= and walls=."
    )


def _negative(
    system: System, k: int, value: float, counts: np.ndarray, time: float = 0.0
) -> ModelError:
    when = f", at time {time:.3g}" if contains(system.laws[k], "time") else ""
    return ModelError(
        f"The propensity of {quoted(system.labels[k])} is negative ({value:.3g}) at "
        f"{_place(system, counts)}{when}. Check the signs of its parameters. If it is a net rate, "
        "write the two directions as separate reactions; if it should stop there, write "
        "max(0, ...)."
    )


def _place(system: System, counts: np.ndarray) -> str:
    return listed(f"{name} = {n:g}" for name, n in zip(system.species, counts, strict=True))
