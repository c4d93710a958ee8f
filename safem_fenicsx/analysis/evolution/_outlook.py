"""A few runs over the whole time, which show what must be counted and what that would cost."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from safem_fenicsx._arrays import thinned
from safem_fenicsx._errors import SafemError
from safem_fenicsx._progress import stage
from safem_fenicsx.analysis._splits import Glimpse, is_often_at_a_wall, splits
from safem_fenicsx.analysis.evolution._pilot_runs import drift_slopes, with_scarce_reactants
from safem_fenicsx.analysis.evolution._schedule import Schedule
from safem_fenicsx.discretisation import Problem
from safem_fenicsx.lattice import most_over_time, too_many_states
from safem_fenicsx.meanfield import in_absorbing_set, whole_states
from safem_fenicsx.meshing import chart_near
from safem_fenicsx.model import class_count
from safem_fenicsx.sampling import Runs

_RUNS, _LOOKS = 64, 16  # the looks are at so many wanted times, and as many evenly spaced ones
# The steps that a run may take, by sampler, and more for each change of rate.
_STEPS, _STEPS_A_STOP = {"gillespie": 2e4, "tau": 2e3, "langevin": 2e4}, 20
_SHORTER = 30  # divides the time, while no sampler gets through it
_RADIUS = 4.0  # standard deviations that a lattice reaches at least
_EFFORT = 20.0  # stationary solves that cost as much as the steps through the same states
_EFFORT_IF_DRIVEN = 80.0  # the same under rates that change
_STIFF = 3e5  # the ratio of rates from which the steps on a mesh take minutes, or fail
_MOSTLY = 0.5  # of the runs: with more of them at a molecule or two, no density can be trusted
_QUICK = 5.0  # predicted seconds of a lattice, up to which a density has no speed to offer
_SLANTING = 0.1  # of a unit vector, along a second axis
_OVERLAPPING = 3.0  # standard deviations between two looks, up to which they miss no states


@dataclass(frozen=True, eq=False)
class Outlook:
    """Where the runs from some starts (n, d) go. They are made on first use, which is collective.

    Attributes:
        wanted: The times asked for, in order.
    """

    problem: Problem
    schedule: Schedule
    starts: np.ndarray
    wanted: np.ndarray

    def glimpse(self) -> Glimpse:
        """What the choice of species to count needs. Each look stands for a well."""
        clouds = self._looks[1]
        means, widths = clouds.mean(axis=1), clouds.std(axis=1) + 1
        moves = np.abs(np.diff(means, axis=0)) / ((widths[1:] + widths[:-1]) / 2)
        missed = max(moves.max(axis=1).sum() / len(clouds) / _OVERLAPPING, 1.0)
        effort = _EFFORT_IF_DRIVEN if self.problem.system.depends_on_time else _EFFORT
        return Glimpse(np.vstack(list(clouds)), means, effort=effort * missed)

    def against_a_density(self) -> str:
        """Why the Fokker-Planck equation is not worth a try, if it is not."""
        try:
            times, clouds = self._looks
        except SafemError:  # the march finds the cause again, if it concerns a density
            return ""
        system, absorbing = self.problem.system, self.schedule.absorbing
        spread = np.isin(times, self.wanted) & np.ptp(clouds, axis=1).any(axis=1)
        for time, cloud in zip(times[spread], clouds[spread], strict=True):
            living = ~in_absorbing_set(absorbing, cloud)
            if is_often_at_a_wall(system, cloud, living):
                return "much of the probability is at a wall"
            if with_scarce_reactants(system, cloud, time).mean() > _MOSTLY and self._is_quick:
                return "much of the probability is beside a wall"
        if spread.any() and in_absorbing_set(absorbing, self.starts).all() and self._is_quick:
            return "the start is absorbed, and has no density"
        means = self.starts.mean(axis=0), *clouds.mean(axis=1)
        followed = all(chart_near(system, mean, self.problem.settings).fast for mean in means)
        slopes = drift_slopes(system, clouds[-1], times[-1])
        if not followed and _has_fast_exchange(slopes, times[-1]):
            return "an exchange is too fast for the steps on a mesh"
        return ""

    def require_room(self) -> None:
        """Refuse to count every species if the states of some one time would not fit."""
        system, most = self.problem.system, most_over_time(self.problem)
        widest = max(self._looks[1], key=_volume)
        states = min(_volume(widest), np.prod(system.upper - system.lower + 1))
        if (states := states / class_count(system.jumps)) > most:
            raise too_many_states(system, widest, states, most)

    @functools.cached_property
    def _is_quick(self) -> bool:
        """Whether counting every species is."""
        seen, every = self.glimpse(), np.ones(self.problem.system.dimension, dtype=bool)
        return seen.effort * splits(self.problem, seen, every)[0].seconds < _QUICK

    @functools.cached_property
    def _looks(self) -> tuple[np.ndarray, np.ndarray]:
        """Times (k,), and the runs (k, n, d) then. They stop short of the end if they must."""
        problem, end = self.problem, self.schedule.end
        starts = whole_states(problem.system, self.starts[:_RUNS])
        while end:
            times = np.linspace(0, end, _LOOKS + 1)[1:]
            times = np.union1d(times, thinned(self.wanted[self.wanted <= end], _LOOKS))
            stops = np.union1d(times, self.schedule.stops[self.schedule.stops < end])
            for sampler, steps in _STEPS.items():
                with stage("sampling"):
                    runs = Runs(problem.system, starts, sampler, problem.seed, problem.comm, "stay")
                    states = runs.attempt(stops, steps + _STEPS_A_STOP * len(stops))
                if states is not None:
                    return times, states[:, np.searchsorted(stops, times)].swapaxes(0, 1)
            end /= _SHORTER
        return np.zeros(1), starts[None]


def _volume(cloud: np.ndarray) -> float:
    """That of the ellipsoid which would hold nearly all of a Gaussian like the points (n, d)."""
    spreads = np.linalg.svd(cloud - cloud.mean(axis=0), compute_uv=False) / math.sqrt(len(cloud))
    radii = _RADIUS * spreads[_RADIUS * spreads > 1]
    return float(math.pi ** (len(radii) / 2) / math.gamma(len(radii) / 2 + 1) * radii.prod())


def _has_fast_exchange(slopes: np.ndarray, span: float) -> bool:
    """Whether a drift with this Jacobian (d, d) presses the density into a slanting ridge."""
    values, modes = np.linalg.eig(slopes)
    rates = np.abs(values)
    slanting = np.count_nonzero(np.abs(modes[:, rates.argmax()]) > _SLANTING) > 1
    return bool(slanting and rates.max() * span > _STIFF * max(rates.min() * span, 1.0))
