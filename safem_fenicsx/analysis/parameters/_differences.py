"""How a parameter changes the propensities and the walls, by differences of nearby networks.

A parameter may act through other parameters, initial counts and conserved totals, in any formula.
Rebuilding the network follows all of those. Only the rate laws are differenced, never a solve.
"""

import contextlib
import dataclasses
import math

import numpy as np

from safem_fenicsx._arrays import thinned
from safem_fenicsx._errors import ModelError, SafemError
from safem_fenicsx.discretisation import Stencil
from safem_fenicsx.model import (
    Network,
    System,
    held_at,
    laws_from_idleness,
    listed,
    reduce,
    switches,
    value_of,
    varied,
)

_CHANGE = 1e-5  # the relative change of a propensity that a step aims at
_LEAST_CHANGE = 1e-10  # a smaller one is mostly rounding error
_STRAIGHT = 1e-3  # the most that the slopes on the two halves of a step may differ by
_LEAP = 300  # the most that a step grows by; with more than 1 / _STRAIGHT it could miss a kink
_SHRINK = 30  # the factor by which a step that bends is cut
_LONGEST = 1e9  # times the value: a parameter that changes nothing over this step has no effect
_TRIALS = 40  # ample to cross the whole range of steps, up and down again
_HALVINGS = 44  # of a segment that crosses a threshold, until its ends differ by rounding
_TYPICAL = 450  # samples at which the laws are differenced
_JUMP = 1e-6  # of a law's mean: a smaller gap at a threshold is a kink


def stencil_for(network: Network, system: System, name: str, points: np.ndarray) -> Stencil:
    """A difference formula for one parameter, judged at typical states (n, d). Not collective.

    The parameter's value is only a first guess at its scale: it may be zero, or tiny beside what
    it is added to, or a total far larger than the count that it sets.

    Raises:
        SafemError: The rate laws have no derivative by the parameter at this value.
    """
    value = value_of(network, name)
    step, longest = _CHANGE * (abs(value) or 1.0), _LONGEST * max(abs(value), 1.0)
    _require_same_constants(network, name, value, step)
    failure, flat = "a rate law has a kink, a jump or an infinite slope there", None
    for count in range(_TRIALS):
        try:
            trial = _stencil(network, system, name, step, points)
            change, bend = _change_and_bend(trial, points)
        except ModelError as error:
            failure, change, bend = str(error).rstrip("."), math.inf, math.nan
        if not (change or count):
            flat = trial
        if not bend <= _STRAIGHT * change:
            if flat is not None:
                break
            if bend < 1e3 * _LEAST_CHANGE:
                shorter = _stencil(network, system, name, step / 4, points)
                if _change_and_bend(shorter, points)[0] < change / 6:  # as K² is at K = 0
                    return Stencil(name, value, system, (system,) * 3, trial.steps)
            step = longest = step / _SHRINK
        elif change > 10 * _CHANGE:
            step = longest = step * _CHANGE / change
        elif change < _CHANGE / 1e3 and step < longest:
            step = min(step * _LEAP, longest)
        elif change > _LEAST_CHANGE:
            return _checked(trial, points)
        else:
            break
    if flat is not None:
        return _checked(flat, points)
    raise SafemError(
        f"The density has no derivative by {name} at {value:g}: {failure}. Choose another value, "
        "or compare densities with safem.sweep."
    )


def require_smooth(stencil: Stencil, points: np.ndarray, time: float) -> None:
    """Refuse a difference formula whose laws, at a time, are not smooth near some states (n, d)."""
    held = [held_at(each, time) for each in stencil.systems]
    own = held[stencil.systems.index(stencil.system)]
    trial, points = dataclasses.replace(stencil, system=own, systems=tuple(held)), typical(points)
    if not own.propensities(points).any() or any(each.laws != own.laws for each in held):
        return
    change, bend = _change_and_bend(trial, points)
    if not bend <= _STRAIGHT * change + _LEAST_CHANGE:
        raise SafemError(
            f"The density has no derivative by {stencil.name} at {stencil.value:g}: a rate law has "
            "a kink, a jump or an infinite slope there. Choose another value."
        )
    _checked(trial, points)


def typical(samples: np.ndarray) -> np.ndarray:
    """States (n, d) among the samples; off the whole counts, where kinks of laws lie."""
    points = thinned(samples, _TYPICAL)
    # Moving towards the middle keeps them within the walls.
    return points + (points.mean(axis=0) - points) * np.linspace(0.01, 0.02, len(points))[:, None]


def _require_same_constants(network: Network, name: str, value: float, step: float) -> None:
    """Refuse a parameter that frees what is constant. However slowly, that then drifts away."""
    held = laws_from_idleness(network)
    for other in (value + step, value - step) if held else ():
        with contextlib.suppress(ModelError):
            still = [law.coefficients for law in laws_from_idleness(varied(network, name, other))]
            if freed := [str(law) for law in held if law.coefficients not in still]:
                raise SafemError(
                    f"There is no derivative by {name} at {value:g} to compute. Reactions that "
                    f"never fire at this value keep {listed(freed)}, and {name} switches one on. "
                    "Name the other parameters, give it another value, or compare densities with "
                    "safem.sweep."
                )


def _stencil(
    network: Network, system: System, name: str, step: float, points: np.ndarray
) -> Stencil:
    """Central differences, or one-sided ones where the parameter cannot go lower or higher."""
    value = value_of(network, name)

    def negative(of: System) -> np.ndarray:
        return (of.evaluate(of.laws, points) < 0).all(axis=0)

    def at(steps: int) -> System:
        if not steps:
            return system
        other = reduce(varied(network, name, value + steps * step), coordinates=system.coordinates)
        if other.species != system.species or not np.array_equal(other.jumps, system.jumps):
            raise ModelError("it changes the stoichiometry")
        if (negative(other) > negative(system)).any():
            raise ModelError("it makes a propensity negative")
        return other

    # A negative rate is cut off at zero, so a step must never cross zero.
    sides = [(-1, 0, 1)] if step < abs(value) else []
    sides += [(0, -1, -2)] if value < 0 else [(0, 1, 2), (0, -1, -2)][: 1 + len(sides)]
    for steps in sides:
        try:
            return Stencil(name, value, system, tuple(map(at, steps)), step * np.array(steps))
        except ModelError as error:
            failure = error
    raise failure


def _change_and_bend(trial: Stencil, points: np.ndarray) -> tuple[float, float]:
    """The first and second differences of the propensity that each is largest for, relatively."""
    rates = np.array([system.propensities(points) for system in trial.systems])
    sizes = trial.system.propensities(points).mean(axis=0)
    sizes = np.where(sizes > 0, sizes, sizes.sum())  # a reaction that the parameter turns on
    first, second = (np.abs(np.diff(rates, n, axis=0)).mean(axis=(0, 1)) / sizes for n in (1, 2))
    rounding = 1e-14
    return float(first.max()) * (first.max() > rounding), max(float(second.max()) - rounding, 0.0)


def _checked(trial: Stencil, points: np.ndarray) -> Stencil:
    """Refuse a threshold. The law's derivative by it is a delta function, which no node sees."""
    system, other = trial.system, trial.systems[-1]
    tails = 3 * points - 2 * points.mean(axis=0)
    points = np.vstack([points, tails[system.allows(tails)]])
    for k, law in enumerate(system.laws):
        for switch in switches(law):
            sides = system.evaluate((switch,), points)[:, 0]
            crossing = np.flatnonzero(sides[1:] != sides[:-1])
            ends = points[np.stack([crossing, crossing + 1])]
            for _ in range(_HALVINGS):
                middle = ends.mean(axis=0)
                beyond = system.evaluate((switch,), middle)[:, 0] != sides[crossing]
                ends[beyond.astype(int), np.arange(len(crossing))] = middle
            gaps = np.ptp(system.propensities(ends)[..., k], axis=0)
            moves = np.ptp(other.evaluate((switch,), ends)[..., 0], axis=0) == 0
            if (moves & (gaps > _JUMP * system.propensities(points)[:, k].mean())).any():
                raise SafemError(
                    f"{trial.name} moves a threshold at which the propensity of "
                    f"{system.labels[k]!r} jumps, and that derivative cannot be computed. Smooth "
                    "the step, with a Hill law say, or compare densities with safem.sweep."
                )
    return trial
