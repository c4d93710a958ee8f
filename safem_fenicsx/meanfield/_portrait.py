"""The phase portrait of the mean field: steady states, attractors and the paths between them."""

from dataclasses import dataclass

import numpy as np

from safem_fenicsx._arrays import thinned
from safem_fenicsx.kernels import propensities
from safem_fenicsx.meanfield._absorbing import losable_species, lost_species
from safem_fenicsx.meanfield._attractors import Attractor, AttractorSearch, escape_axes
from safem_fenicsx.meanfield._flow import follow, is_drift_alone, jacobian
from safem_fenicsx.meanfield._integrate import AT_REST, ESCAPED
from safem_fenicsx.meanfield._saddle_paths import SaddlePath, bridges, departures, saddle_path
from safem_fenicsx.meanfield._seeds import askew, seeds_around, wide_seeds
from safem_fenicsx.meanfield._steady_states import are_stable, find_zeros, with_zeros_from
from safem_fenicsx.meanfield._walls import inward, planes, slack, whole_states
from safem_fenicsx.model import System, require_autonomous

# Trajectories in each of two rounds. On a line there are no cycles for them to find.
_FLOWS_ON_A_LINE, _FLOWS_PER_AXIS, _MOST_FLOWS = 4, 8, 24
_SEEDS_ALONG = 32  # points of a cycle or a path, to seek steady states from or to average over
_POINTS_ON_CYCLE = 8  # to start runs from
_STEPS_AWAY, _STEPS_ON, _STEPS_BACK = 1500, 800, 400  # ample to come to rest from far, near, beside
_OFF_THE_START = 0.1  # molecules, so as not to sit on a wall or a line of symmetry
_FEW = 3.0  # molecules, among which div D outweighs the drift
_FAR_FEWER = 100  # a factor in a count that no correction of half a molecule can mean
_ABUNDANT = 1e3  # molecules; the integrator follows fewer to their end
_UNBALANCED = 0.01  # a net rate's share of the turnover; so small a push of a wall holds nothing
_NEUTRAL = 1e-6  # of the fastest rate: a growth that differences cannot tell from none
_NO_GROWTH = 1e-7  # the same for the drift alone, whose differences are cleaner


@dataclass(frozen=True, eq=False)
class PhasePortrait:
    """The long-run behaviour of dx/dt = v(x), where v = drift - div D, in the coordinates.

    Beyond three species, or with a promoter, v stands for the drift alone here.

    Attributes:
        steady_states: (n, d) the zeros of v within the walls, in lexical order.
        stable: (n,) which of them attract.
        cycles: Points (k, d) along each attractor that is not a point, starting at its well.
        wells: (w, d) one point on each attractor; on a cycle, where it moves slowest. A well may
            sit on a wall. It is an absorbing state only if that attracts the drift too.
        saddle_paths: Those between neighbouring wells; enough to join them all.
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
    saddle_paths: tuple[SaddlePath, ...]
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
        return tuple(path.points for path in self.saddle_paths)


def phase_portrait(system: System) -> PhasePortrait:
    """Search the mean field at every scale of copy number. Deterministic, and not collective.

    Neither extinction nor unbounded growth is refused here; the result records both.
    """
    require_autonomous(system)
    initial, basins = system.initial.astype(float), _Basins(system)
    basins.add_states(find_zeros(system))
    start = inward(system, initial + _OFF_THE_START * askew(len(initial)), _OFF_THE_START)
    home, escapes = basins.settle(start), bool(basins.escaping.any())
    basins.explore()

    found = basins.attractors()
    losses = dict(zip(found, lost_species(system, _wells(found, system)), strict=True))
    living = [a for a in found if not losses[a] and _attracts_itself(system, a, a is home)]
    absorbing, fatal = _extinctions(system, losses, living, home)
    wells = [a for a in found if a in living or a in fatal]
    paths = basins.paths_between(wells)

    order = np.lexsort(basins.states.T[::-1])
    states, stable, limits = basins.states[order], basins.stable[order], basins.limits
    starts = [a.spread(_POINTS_ON_CYCLE if a.period else 1) for a in living]
    if living and not absorbing:
        starts.append(states[~stable])
    return PhasePortrait(
        steady_states=states,
        stable=stable,
        cycles=tuple(a.points for a in wells if a.period),
        wells=_wells(wells, system) if wells else initial[None],
        saddle_paths=tuple(paths),
        starts=_usable(system, np.vstack(starts or [initial[None]])),
        absorbing=absorbing,
        doomed=tuple(name for name in system.species if any(name in losses[a] for a in fatal)),
        unbounded=tuple(system.coordinates[i] for i in np.flatnonzero(basins.escaping)),
        escapes=escapes,
        beyond=limits[0] if limits and all(limit is not None for limit in limits) else None,
        living=tuple(living),
        home=home,
    )


def find_steady_states(system: System) -> tuple[np.ndarray, np.ndarray]:
    """The zeros (n, d) of drift - div D for any number of species, and (n,) which attract."""
    portrait = phase_portrait(system)
    if not is_drift_alone(system):
        return portrait.steady_states, portrait.stable
    states = find_zeros(system, drift_only=False)
    states = with_zeros_from(system, states, portrait.steady_states, drift_only=False)
    states = states[np.lexsort(states.T[::-1])]
    return states, are_stable(system, states, drift_only=False)


class _Basins:
    """Where the trajectories of v lead, as far as they have been followed.

    Attributes:
        states: (n, d) the zeros of v, in the order of their discovery.
        stable: (n,) which of them attract.
        escaping: (d,) the coordinates that some trajectory has sent to infinity.
        limits: For each such trajectory, where it comes to rest after all.
    """

    def __init__(self, system: System) -> None:
        self.states, self.stable = np.empty((0, system.dimension)), np.empty(0, dtype=bool)
        self.escaping = np.zeros(system.dimension, dtype=bool)
        self.limits: list[np.ndarray | None] = []
        self._system, self._search = system, AttractorSearch(system)
        self._vetted: dict[Attractor, Attractor | None] = {}
        self._unstable: list[np.ndarray] = []  # those not yet left
        self._saddles: list[tuple[list[np.ndarray], list[Attractor]]] = []

    def add_states(self, states: np.ndarray) -> None:
        """Take in zeros (n, d), which begin with those already known."""
        new = states[len(self.states) :]
        new = new[np.lexsort(new.T[::-1])]
        stable = are_stable(self._system, new)
        self.states, self.stable = np.vstack([self.states, new]), np.append(self.stable, stable)
        self._unstable += list(new[~stable])
        for state in new[stable]:
            self._search.add_point(state)

    def settle(self, seed: np.ndarray) -> Attractor | None:
        """The attractor that a seed (d,) leads to, if any."""
        end, path = self._search.settle(seed)
        if path.outcome == ESCAPED:
            # v holds a species of under one molecule at zero, and so misses what it does.
            # Let the drift carry the state away from there, and stand in for v if that fails.
            path = follow(self._system, seed, _STEPS_AWAY, drift_only=True)
            if path.outcome != ESCAPED:
                seed = path.points[-1]
                end, path = self._search.settle(seed)
                if path.outcome == ESCAPED:
                    end, path = self._search.settle(seed, drift_only=True)
        if path.outcome == ESCAPED and not lost_species(self._system, path.points[-1:])[0]:
            axes = escape_axes(self._system, path)
            self.escaping |= axes
            self.limits += [path.limit] * bool(axes.any())
        return end and self._vet(end)

    def explore(self) -> None:
        """Follow the field from beside each unstable state, and from seeds at every scale."""
        system, d = self._system, self._system.dimension
        count = _FLOWS_ON_A_LINE if d == 1 else min(_FLOWS_PER_AXIS * d, _MOST_FLOWS)
        self._leave_unstable_states()
        for seed in wide_seeds(system, system.initial, count):
            self.settle(seed)
        orbits = [attractor.points for attractor in self._search.attractors]
        for seed in seeds_around(system, np.vstack([system.initial, self.states, *orbits]), count):
            self.settle(seed)
        # Among many axes, Newton's method misses from afar what it finds at once from a resting
        # point or the middle of a cycle.
        middles = [a.spread(_SEEDS_ALONG).mean(axis=0) for a in self._search.attractors]
        self._seek_states(middles)
        self._leave_unstable_states()

    def attractors(self) -> list[Attractor]:
        """Those that the drift bears out, in the lexical order of their wells."""
        kept = dict.fromkeys(filter(None, map(self._vet, list(self._search.attractors))))
        return sorted(kept, key=lambda attractor: tuple(attractor.well))

    def paths_between(self, wells: list[Attractor]) -> list[SaddlePath]:
        """Paths that join all the wells. Saddles found on the way are added to the states."""
        paths = [saddle_path(self._system, *s) for s in self._saddles if {*s[1]} <= {*wells}]
        added = bridges(self._search, wells, paths)
        self._seek_states([thinned(path.points, _SEEDS_ALONG) for path in added])
        return paths + added

    def _seek_states(self, seeds: list[np.ndarray]) -> None:
        if seeds:
            self.add_states(with_zeros_from(self._system, self.states, np.vstack(seeds)))

    def _leave_unstable_states(self) -> None:
        while self._unstable:
            sides, is_saddle = departures(self._system, self._unstable.pop(0))
            ends = [end for side in sides if (end := self.settle(side))]
            if is_saddle and len(ends) == 2:
                self._saddles.append((sides, ends))

    def _vet(self, attractor: Attractor) -> Attractor | None:
        if attractor not in self._vetted:
            self._vetted[attractor] = _borne_out(self._search, attractor)
        return self._vetted[attractor]


def _extinctions(
    system: System,
    losses: dict[Attractor, tuple[str, ...]],
    living: list[Attractor],
    home: Attractor | None,
) -> tuple[tuple[str, ...], list[Attractor]]:
    """The species that can be lost, and the attractors at which they are."""
    dead = [attractor for attractor, lost in losses.items() if lost]
    brinks = [inward(system, attractor.well, _FEW) for attractor in dead[:2]]
    origins = np.vstack([system.initial, _wells(living, system), *brinks])
    absorbing = losable_species(system, origins, [losses[attractor] for attractor in dead])
    # A line of absorbing states is one attractor, so keep one for each set of species lost.
    fatal: list[Attractor] = []
    for attractor in sorted(dead, key=lambda a: (a is not home, len(losses[a]))):
        lost = {*losses[attractor]}
        is_new = not any({*losses[known]} <= lost for known in fatal)
        if lost & {*absorbing} and is_new and _absorbs(system, attractor):
            fatal.append(attractor)
    return absorbing, fatal


def _wells(attractors: list[Attractor], system: System) -> np.ndarray:
    return np.reshape([attractor.well for attractor in attractors], (-1, system.dimension))


def _attracts_itself(system: System, attractor: Attractor, holds_initial: bool) -> bool:
    """Whether a resting point draws its neighbours in. Of a neutral family, one is kept."""
    if attractor.period:
        return True
    well = attractor.well
    if not propensities(system, whole_states(system, well[None])).any():
        return holds_initial  # no species is lost, so all rates have only rounded to zero
    rates = np.linalg.eigvals(jacobian(system, well))
    if slack(system, well).min() > 1e-6 and rates.real.max() != 0:
        if rates.real.max() < 0 or rates.real.max() > _NEUTRAL * np.abs(rates).max():
            return bool(rates.real.max() < 0)
    nudge = (0.5 + 1e-4 * well) * askew(len(well))  # half a molecule, or more than rounding
    for start in (well + nudge, well - nudge):
        path = follow(system, inward(system, start, 0.01), _STEPS_BACK)
        if path.outcome == AT_REST and (np.abs(path.points[-1] - well) > nudge / 2).any():
            return holds_initial
    return True


def _borne_out(search: AttractorSearch, attractor: Attractor) -> Attractor | None:
    """An attractor, unless only div D holds it, by pinning a species that has a molecule or two.

    The drift tells. It may lead from there to an absorbing state, which is then returned, or to
    far fewer molecules of another species, which the pinned one would have removed.
    """
    if is_drift_alone(search.system) and _is_creeping(search.system, attractor):
        return None
    if slack(search.system, attractor.well).min() > _FEW:
        return attractor
    path = follow(search.system, attractor.well, _STEPS_ON, drift_only=True)
    if path.outcome == AT_REST and lost_species(search.system, path.points[-1:])[0]:
        return search.add_point(path.points[-1])
    later = path.points[-1:] if path.outcome == AT_REST else path.points[len(path.points) // 2 :]
    return None if (attractor.well > _FAR_FEWER * (later.max(axis=0) + 10)).any() else attractor


def _is_creeping(system: System, attractor: Attractor) -> bool:
    """Whether a resting point still gains or loses an abundant species, with no wall to stop it.

    Far out, as where 1e9 molecules are removed one by one, that is too slow for the integrator.
    """
    well, rates = attractor.well, propensities(system, attractor.well[None])[0]
    drift, turnover = rates @ system.jumps, rates @ np.abs(system.jumps)
    touched = planes(system)[0][slack(system, well) < _FEW]
    pressure = np.max(-touched @ drift, initial=0.0)
    unbalanced = np.abs(drift) > np.maximum(_UNBALANCED * turnover, pressure / _UNBALANCED)
    return not attractor.period and bool((unbalanced & (well > _ABUNDANT)).any())


def _absorbs(system: System, attractor: Attractor) -> bool:
    """Whether a few molecules of the lost species fail to grow.

    Next to an absorbing state div D always points at it, so this is asked of the drift.
    """
    points = attractor.spread(_SEEDS_ALONG if attractor.period else 1)
    mean = np.mean(
        [jacobian(system, inward(system, point, 2.0), drift_only=True) for point in points], 0
    )
    rates = np.linalg.eigvals(mean)
    return bool(rates.real.max() <= _NO_GROWTH * np.abs(rates).max())


def _usable(system: System, points: np.ndarray) -> np.ndarray:
    """The points as distinct whole states, without absorbing ones unless there are no others."""
    states = whole_states(system, points)
    states = states[np.sort(np.unique(states, axis=0, return_index=True)[1])]
    alive = np.array([not lost for lost in lost_species(system, states)])
    return (states[alive] if alive.any() else states).astype(np.int64)
