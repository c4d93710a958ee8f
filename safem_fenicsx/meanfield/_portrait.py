"""What the mean field shows of a system: steady states, attractors and the ways between them."""

import functools
from dataclasses import dataclass

import numpy as np

from safem_fenicsx.meanfield._absorbing import losable_species, lost_species
from safem_fenicsx.meanfield._attractors import Attractor, Search, escape_axes
from safem_fenicsx.meanfield._flow import follow, jacobian, zeros
from safem_fenicsx.meanfield._mean_field import AT_REST, ESCAPED
from safem_fenicsx.meanfield._saddle_paths import Link, connected, departures, through
from safem_fenicsx.meanfield._seeds import (
    inward,
    seeds_around,
    slack,
    whole_states,
    wide_seeds,
)
from safem_fenicsx.model import System, require_autonomous

_NEWTON_SEEDS = (200, 400, 600)  # by dimension, in each round
_FLOW_SEEDS = (8, 32, 48)
_MOST_STATES = 200  # more than this means a continuum of them
_POINTS_ON_CYCLE = 8
_ASKEW = np.array([1.0, 0.8, 0.6])  # a direction that no symmetry between species preserves


@dataclass(frozen=True, eq=False)
class PhasePortrait:
    """The long-run behaviour of dx/dt = v(x), where v = drift - div D, in the coordinates.

    Attributes:
        steady_states: (n, d) the zeros of v within the walls, in lexical order.
        stable: (n,) which of them attract.
        cycles: Points (k, d) along each attractor that is not a point, starting at its well.
        wells: (w, d) one point on each attractor; on a cycle, where it moves slowest. A well may
            sit on a wall. It is an absorbing state only if that attracts the drift too.
        links: Pairs of wells, each with a finely spaced polyline (k, d) through their saddle.
        starts: (S, d) whole states to start runs from, none of them absorbing: the stable states,
            points on the cycles, and the unstable states unless a species can be lost.
        absorbing: The species that some sequence of reactions can lose for good.
        doomed: Those of them that are lost at an attractor.
        unbounded: The coordinates that grow without bound from some state.
        escapes: Whether they do so from the initial state.
        beyond: (d,) where they come to rest after all, if only the limit on counts is passed.
        living: The attractors at which no species is lost.
        home: The attractor that the initial state leads to, if any.
    """

    steady_states: np.ndarray
    stable: np.ndarray
    cycles: tuple[np.ndarray, ...]
    wells: np.ndarray
    links: tuple[Link, ...]
    starts: np.ndarray
    absorbing: tuple[str, ...]
    doomed: tuple[str, ...]
    unbounded: tuple[str, ...]
    escapes: bool
    beyond: np.ndarray | None
    living: tuple[Attractor, ...]
    home: Attractor | None

    @property
    def paths(self) -> tuple[np.ndarray, ...]:
        """The polylines that join the wells."""
        return tuple(points for _, _, points in self.links)


def phase_portrait(system: System) -> PhasePortrait:
    """Search the mean field at every scale of copy number. Deterministic, and not collective.

    Neither extinction nor unbounded growth is refused here; the result records both.
    """
    require_autonomous(system)
    initial = system.initial.astype(float)
    search = Search(system)
    states, stable = _steady_states(system, initial)
    for state in states[stable]:
        search.add_point(state)

    escaping = np.zeros(system.dimension, dtype=bool)
    limits: list[np.ndarray | None] = []
    vetted = functools.cache(functools.partial(_vetted, search))

    def settle(seed: np.ndarray) -> Attractor | None:
        end, path = search.settle(seed)
        if path.outcome == ESCAPED:
            # v holds a species of under one molecule at zero, and so misses what it does.
            # Let the drift carry the state away from there, and stand in for v if that fails.
            path = follow(system, seed, 1500, drift_only=True)
            if path.outcome != ESCAPED:
                seed = path.points[-1]
                end, path = search.settle(seed)
                if path.outcome == ESCAPED:
                    end, path = search.settle(seed, drift_only=True)
        if path.outcome == ESCAPED and not lost_species(system, path.points[-1:])[0]:
            axes = escape_axes(system, path)
            escaping[:] |= axes
            limits.extend([path.limit] * bool(axes.any()))
        return end and vetted(end)

    from_initial = settle(inward(system, initial + 0.1 * _ASKEW[: len(initial)], 0.1))
    escapes = bool(escaping.any())
    saddles = []
    for state in states[~stable]:
        sides, is_saddle = departures(search, state)
        ends = [end for side in sides if (end := settle(side))]
        if is_saddle and len(ends) == 2:
            saddles.append((sides, ends))
    count = _FLOW_SEEDS[system.dimension - 1] // 2
    for seed in wide_seeds(system, system.initial, count):
        settle(seed)
    known = np.vstack([initial, states, *(found.points for found in search.attractors)])
    for seed in seeds_around(system, known, count):
        settle(seed)

    kept = dict.fromkeys(filter(None, map(vetted, list(search.attractors))))
    found = sorted(kept, key=lambda attractor: tuple(attractor.well))
    losses = dict(zip(found, lost_species(system, _wells(found, system)), strict=True))
    living = [a for a in found if not losses[a] and _attracts_itself(system, a, a is from_initial)]
    brinks = [inward(system, a.well, 3.0) for a in found if losses[a]]
    absorbing = losable_species(system, np.vstack([initial, _wells(living, system), *brinks[:2]]))
    # A line of absorbing states is one attractor, so keep one for each set of species lost.
    fatal: dict[tuple[str, ...], Attractor] = {}
    for attractor in sorted(found, key=lambda a: (a is not from_initial, len(losses[a]))):
        lost = losses[attractor]
        is_new = not any({*known} <= {*lost} for known in fatal)
        if {*lost} & {*absorbing} and is_new and _absorbs(system, attractor):
            fatal[lost] = attractor
    wells = [a for a in found if a in living or a in fatal.values()]
    links: list[Link] = [through(search, *saddle) for saddle in saddles if {*saddle[1]} <= {*wells}]

    starts = [a.spread(_POINTS_ON_CYCLE if a.period else 1) for a in living]
    if living and not absorbing:
        starts.append(states[~stable])
    return PhasePortrait(
        steady_states=states,
        stable=stable,
        cycles=tuple(a.points for a in wells if a.period),
        wells=_wells(wells, system) if wells else initial[None],
        links=tuple(connected(search, wells, links)),
        starts=_usable(system, np.vstack(starts or [initial[None]])),
        absorbing=absorbing,
        doomed=tuple(name for name in system.species if any(name in lost for lost in fatal)),
        unbounded=tuple(system.coordinates[i] for i in np.flatnonzero(escaping)),
        escapes=escapes,
        beyond=limits[0] if limits and all(limit is not None for limit in limits) else None,
        living=tuple(living),
        home=from_initial,
    )


def _steady_states(system: System, initial: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Newton's method from all scales, then from among its finds until there are no more."""
    count, states = _NEWTON_SEEDS[system.dimension - 1], np.empty((0, len(initial)))
    seeds = np.vstack([initial, wide_seeds(system, system.initial, count)])
    for attempt in range(6):
        known, candidates = len(states), np.vstack([states, zeros(system, seeds)])
        distinct: list[np.ndarray] = []
        while len(candidates) and len(distinct) < _MOST_STATES:
            distinct.append(first := candidates[0])
            candidates = candidates[(np.abs(candidates - first) > 1e-6 * (first + 1)).any(axis=1)]
        states = np.reshape(distinct, (-1, len(initial)))
        if attempt and len(states) == known:
            break
        seeds = seeds_around(system, states if len(states) else initial[None], count)
    states = np.maximum(states[np.lexsort(states.T[::-1])], 0.0)
    growth = [np.linalg.eigvals(jacobian(system, state)).real.max() for state in states]
    return states, np.array(growth) < 0


def _wells(attractors: list[Attractor], system: System) -> np.ndarray:
    return np.reshape([attractor.well for attractor in attractors], (-1, system.dimension))


def _attracts_itself(system: System, attractor: Attractor, holds_initial: bool) -> bool:
    """Whether a resting point draws its neighbours in. Of a neutral family, one is kept."""
    if attractor.period:
        return True
    well = attractor.well
    rates = np.linalg.eigvals(jacobian(system, well))
    if slack(system, well).min() > 1e-6 and rates.real.max() != 0:
        if rates.real.max() < 0 or rates.real.max() > 1e-6 * np.abs(rates).max():
            return bool(rates.real.max() < 0)
    nudge = (0.5 + 1e-4 * well) * _ASKEW[: len(well)]
    for start in (well + nudge, well - nudge):
        path = follow(system, inward(system, start, 0.01), 400)
        if path.outcome == AT_REST and (np.abs(path.points[-1] - well) > nudge / 2).any():
            return holds_initial
    return True


def _vetted(search: Search, attractor: Attractor) -> Attractor | None:
    """An attractor, unless only div D holds it, by pinning a species that has a molecule or two.

    The drift tells. It may lead from there to an absorbing state, which is then returned, or to
    far fewer molecules of another species, which the pinned one would have removed.
    """
    if slack(search.system, attractor.well).min() > 3:
        return attractor
    path = follow(search.system, attractor.well, 800, drift_only=True)
    if path.outcome == AT_REST and lost_species(search.system, path.points[-1:])[0]:
        return search.add_point(path.points[-1])
    later = path.points[-1:] if path.outcome == AT_REST else path.points[len(path.points) // 2 :]
    return None if (attractor.well > 100 * (later.max(axis=0) + 10)).any() else attractor


def _absorbs(system: System, attractor: Attractor) -> bool:
    """Whether a few molecules of the lost species fail to grow.

    Next to an absorbing state div D always points at it, so this is asked of the drift.
    """
    points = attractor.spread(32 if attractor.period else 1)
    mean = np.mean(
        [jacobian(system, inward(system, point, 2.0), drift_only=True) for point in points], 0
    )
    rates = np.linalg.eigvals(mean)
    return bool(rates.real.max() <= 1e-7 * np.abs(rates).max())


def _usable(system: System, points: np.ndarray) -> np.ndarray:
    """The points as distinct whole states, without absorbing ones unless there are no others."""
    states = whole_states(system, points)
    states = states[np.sort(np.unique(states, axis=0, return_index=True)[1])]
    alive = np.array([not lost for lost in lost_species(system, states)])
    return (states[alive] if alive.any() else states).astype(np.int64)
