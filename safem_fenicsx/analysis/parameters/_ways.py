"""Runs through a whole experiment, which show where its cells must lie."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from safem_fenicsx._errors import SafemError
from safem_fenicsx.analysis._first import look_ahead
from safem_fenicsx.analysis.parameters._timeline import Cutting, Piece, first_counts, nearby
from safem_fenicsx.discretisation import Passing, Problem
from safem_fenicsx.fields import shared_out
from safem_fenicsx.meanfield import whole_states
from safem_fenicsx.model import Network, System, held_at, reduce, starting_at
from safem_fenicsx.sampling import Runs

_RUNS, _RUNS_FOR_A_MESH = 64, 400
_STEPS = {"gillespie": 5e3, "tau": 3e3, "langevin": 1e5}  # that a run may take, by sampler
_STOPS, _EARLY = 24, 0.5 ** np.arange(3, 11)  # evenly spaced in a piece, and at these parts of it
_GAP, _MOST_STOPS = 3.0, 3000  # standard deviations between the stops for a mesh, and their number
_FREE_TRAVEL = 8.0  # standard deviations that exact counts may move before they are resolved


@dataclass(frozen=True, eq=False)
class Itinerary:
    """The runs of an experiment.

    Attributes:
        ways: One for each piece.
        settled: (n, d) those at the start.
        wells: (w, d) those of a stationary start; None for exact counts.
        moved: As ``Cutting.moved``.
    """

    ways: list[Passing]
    settled: np.ndarray
    wells: np.ndarray | None
    moved: Mapping[int, Mapping[str, float]]


def itinerary_of(
    problem: Problem,
    cutting: Cutting,
    network: Network,
    wanted: np.ndarray,
    settled: bool,
    names: Sequence[str],
) -> Itinerary:
    """Follow runs from the start, and through each event. The names may move that start."""
    pieces, count = cutting(network), _RUNS if problem.counted.all() else _RUNS_FOR_A_MESH
    start, wells = pieces[0].system.initial[None], None
    if settled and pieces[0].system.propensities(start).any():
        start, wells = _settled(problem, pieces[0])
    cloud = start[np.random.default_rng(problem.seed).integers(len(start), size=count)]
    if wells is None and problem.counted.any():
        lines = [
            pieces,
            *(x for name in names for x in nearby(cutting, network, pieces, name).timelines),
        ]
        firsts = np.unique([first_counts(line) for line in lines], axis=0)
        cloud = np.resize(np.unique(shared_out(firsts, problem.counted)[1], axis=0), cloud.shape)
    ways, moved, sharp = list[Passing](), dict[int, dict[str, float]](), wells is None
    for number in range(len(pieces)):
        if (change := pieces[number].change) and change.formulas:
            before = pieces[number - 1]
            counts = dict(zip(before.system.species, before.system.counts(cloud).T, strict=True))
            initial, events = before.network.initial, sum(bool(p.change) for p in pieces[:number])
            moved[events] = {x: at[0] - initial[x] for x, at in counts.items() if x in initial}
            pieces = dataclasses.replace(cutting, moved=moved)(network)
            after = change.applied(counts)
            cloud = np.column_stack([after[name] for name in before.system.coordinates])
            sharp |= not change.reads >= change.formulas.keys()
        ways.append(_way(problem, pieces[number], cloud, wanted, sharp))
        cloud, sharp = ways[-1].clouds[-1], sharp and not ways[-1].resolved[-1]
    ways[-1].resolved[-1] = True
    return Itinerary(ways, start, wells, moved)


def _settled(problem: Problem, piece: Piece) -> tuple[np.ndarray, np.ndarray]:
    """Samples (n, d) and wells (w, d). Before the events, some coordinates may be constant."""
    system = held_at(reduce(piece.network, from_start=True, quiet=True), 0.0)
    preview = look_ahead(dataclasses.replace(problem, system=system), every_well=True)

    def placed(points: np.ndarray) -> np.ndarray:
        counts = dict(zip(system.species, system.counts(points).T, strict=True))
        still = {name: np.full(len(points), count) for name, count in piece.network.initial.items()}
        return np.column_stack([(still | counts)[name] for name in piece.system.coordinates])

    return placed(preview.points), placed(preview.wells)


def _way(
    problem: Problem, piece: Piece, cloud: np.ndarray, wanted: np.ndarray, sharp: bool
) -> Passing:
    span, system = piece.until - piece.since, piece.system
    cloud = np.nan_to_num(cloud).clip(system.lower, system.upper)
    cloud = (
        np.resize(cloud[system.allows(cloud)], cloud.shape) if system.allows(cloud).any() else cloud
    )
    own = wanted[(wanted > piece.since) & (wanted <= piece.until)] - piece.since
    stops = np.union1d(own, span * np.append(_EARLY, np.linspace(0, 1, _STOPS + 1)))
    clouds = _clouds(problem, piece, cloud, stops)
    gaps = np.diff(travel := _travel(clouds))
    if not problem.counted.all() and gaps.max(initial=0.0) > _GAP:  # no cells would lie between
        count = min(int(1.5 * travel[-1] / _GAP), _MOST_STOPS)
        stops = np.union1d(stops, np.interp(np.linspace(0, travel[-1], count)[1:-1], travel, stops))
        travel = _travel(clouds := _clouds(problem, piece, cloud, stops))
    # Cells keep the moments of a point, and diffusion soon forgets the rest.
    resolved = (stops >= min(own, default=np.inf)) | (travel > _FREE_TRAVEL) | (not sharp)
    return Passing(system, piece.since + stops, clouds, resolved & clouds.std(axis=1).any(axis=1))


def travel_of(ways: Sequence[Passing], counted: np.ndarray) -> float:
    """How many of their standard deviations the continuous species move in all."""
    return sum(float(_travel(way.clouds[..., ~counted])[-1]) for way in ways)


def _travel(clouds: np.ndarray) -> np.ndarray:
    """(k,) the standard deviations that clouds (k, n, d) have moved since the first."""
    steps = np.abs(np.diff(clouds.mean(axis=1), axis=0)) / (clouds.std(axis=1)[1:] + 0.5)
    return np.append(0.0, np.cumsum(steps.max(axis=1, initial=0.0)))


def _clouds(problem: Problem, piece: Piece, cloud: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """(k, n, d) the runs at k times since the piece began, of which the first is 0."""
    if len(stops) == 1:
        return cloud[None]
    later = _followed(problem, starting_at(piece.system, piece.since), cloud, stops[1:])
    return np.vstack([cloud[None], later.swapaxes(0, 1)])


def _followed(problem: Problem, system: System, cloud: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """(n, k, d) the runs at the stops, by the most exact sampler that is quick."""
    for sampler, steps in list(_STEPS.items())[0 if problem.counted.any() else -1 :]:
        starts = cloud if sampler == "langevin" else whole_states(system, cloud)
        runs = Runs(system, starts, sampler, problem.seed, problem.comm, "stay")
        if (states := runs.attempt(stops, steps)) is not None:
            return states
    raise SafemError(
        f"Runs take over {steps:.0e} steps to get through a time of {stops[-1]:g}, which is too "
        "long for one set of cells to follow. Ask for earlier times."
    )
