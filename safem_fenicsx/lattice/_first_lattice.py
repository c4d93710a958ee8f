"""The first lattice of a problem, placed by what its short runs have shown."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from safem_fenicsx._arrays import thinned
from safem_fenicsx._errors import MeshTooLargeError, SafemError, SolverError
from safem_fenicsx.discretisation import Exits, Problem, Routes
from safem_fenicsx.fields import States
from safem_fenicsx.lattice._cost import most_states
from safem_fenicsx.lattice._domain import CHEAP, Domain, Plan, confined, domain_among
from safem_fenicsx.lattice._graph import graph_of
from safem_fenicsx.lattice._lattice import Lattice
from safem_fenicsx.lattice._reach import first_met, nearest, stopped_at
from safem_fenicsx.lattice._spread import Tiling, spread, whole
from safem_fenicsx.meshing import Preview
from safem_fenicsx.model import System, class_count, describe, listed

_TILE = 0.4  # standard deviations, with the other species held fixed
_LEAST_COST = 1.0  # of such a tile: what a Gaussian falls by, 2.5 deviations out
_CREDIT = 24.0  # of the samples, though only a cheap lattice spends it all
_MARGIN = 2.6  # times the states in the samples' tiles: 5.6 deviations for 3.5, in two species
_RADIUS, _WIDER = 4.5, 0.4  # deviations that a lattice comes to span, and more for each species
_WAYS = 4  # times the states of several wells, with those on the ways between them
_NARROW = 2  # the range of a species that no Gaussian describes
_TYPICAL = 1000  # samples that are kept, to place pins and to tell the main class of states
_SEARCHED = 100_000  # states in which a way between the wells, or to an exit, is sought blindly
_LONGEST_LINE = 200_000  # points


def lattice_around(problem: Problem, preview: Preview, lines: Sequence[np.ndarray] = ()) -> Lattice:
    """A lattice for the long run, with room round some lines (k, d) too."""
    tiling = tiling_for(problem.system, preview.points, preview.wells)
    plan = Plan(whole(problem.system, thinned(preview.points, _TYPICAL)), preview.wells, tiling)
    domain = _joined(problem, plan, [preview.points, preview.wells], [*preview.paths, *lines])
    if not domain.joined:
        raise SolverError(
            "The states that the runs visit fall into classes between which no way was found, so "
            "the long run depends on the start. Follow one with safem.evolve, or keep to one "
            "class with walls=."
        )
    return Lattice(problem, domain)


def lattice_along(problem: Problem, routes: Routes, exits: Exits, origins: np.ndarray) -> Lattice:
    """A lattice for the runs that begin at some points (n, d), and end."""
    if not confined(problem).allows(origins).any():
        raise SafemError("The start lies outside the box. Widen the box, or leave it unset.")
    tiling = tiling_for(problem.system, routes.settled, routes.wells)
    tiling = dataclasses.replace(tiling, stops=exits.conditions)
    typical = whole(problem.system, thinned(routes.settled, _TYPICAL))
    plan = Plan(typical, routes.wells, tiling, exits, origins)
    points = [origins, routes.settled, routes.ends]
    domain = _joined(problem, plan, points, [*routes.runs, *routes.paths])
    if not domain.joined:
        goal = "The target" if exits.awaited else "Extinction"
        start = describe(problem.system, whole(problem.system, origins)[0])
        raise SafemError(
            f"{goal} cannot be reached from {start}: no way was found to a whole state that meets "
            "it, within the walls and the conserved totals. Check the condition, and whether the "
            "reactions skip counts."
        )
    return Lattice(problem, domain)


def predicted_states(
    system: System, points: np.ndarray, wells: np.ndarray, counted: np.ndarray
) -> float:
    """About how many states the counted coordinates (d,) take round some samples (n, d).

    In one or two species the tiles that the samples fill are a good guide. In more they miss most,
    and the ellipsoid of a Gaussian is a better one, for each state of the narrow species.
    """
    tiling = Tiling(tiling_for(system, points, wells).widths[counted], _LEAST_COST)
    seeds = np.rint(points[:, counted]).astype(np.int64)
    volume, wide = _MARGIN * tiling.volume(seeds), np.ptp(seeds, axis=0) > _NARROW
    if (axes := np.count_nonzero(wide)) > 2:
        covariance, radius = np.cov(seeds[:, wide].T) + np.eye(axes) / 12, _RADIUS + _WIDER * axes
        ball = axes / 2 * math.log(math.pi * radius**2) - math.lgamma(axes / 2 + 1)
        above_zero = np.minimum(
            1, (1 + seeds[:, wide].mean(0) / radius / np.diag(covariance) ** 0.5) / 2
        )
        ellipsoid = math.exp(ball + np.linalg.slogdet(covariance)[1] / 2) * above_zero.prod()
        volume = max(volume, ellipsoid * len(States.among(seeds[:, ~wide])))
    return volume * (_WAYS if len(wells) > 1 else 1) / class_count(system.jumps[:, counted])


def tiling_for(system: System, points: np.ndarray, wells: np.ndarray) -> Tiling:
    """Tiles for the narrowest way across the widest well, and for the bursts."""
    widths = np.zeros(system.dimension)
    homes = nearest(wells, points) if len(wells) > 1 else np.zeros(len(points))
    for own in (points[homes == home] for home in np.unique(homes)):
        covariance = np.atleast_2d(np.cov(own.T, ddof=0))
        # Rounding to whole counts is noise too, and keeps the matrix regular.
        floor = np.diag(1 / 12 + 1e-12 * np.diag(covariance))
        widths = np.maximum(widths, _TILE / np.sqrt(np.diag(np.linalg.inv(covariance + floor))))
    for burst in system.bursts:
        widths = np.maximum(widths, burst.mean * np.abs(burst.step))
    return Tiling(widths, _LEAST_COST)


def _joined(
    problem: Problem, plan: Plan, points: Sequence[np.ndarray], lines: Sequence[np.ndarray]
) -> Domain:
    """The domain round points and lines (k, d), widened until it is joined or that is hopeless."""
    system, tiling, most = confined(problem), plan.tiling, most_states(problem)
    seeds = np.vstack([*points, *(points_along(line, tiling) for line in lines)])
    seeds = whole(system, seeds.clip(np.ceil(system.lower), np.floor(system.upper)))
    volume = tiling.volume(seeds)
    if volume > most:
        raise too_many_states(system, seeds, _MARGIN * volume, most)
    states, enough = States(seeds[:0]), max(CHEAP, _MARGIN * volume / class_count(system.jumps))
    box = np.prod(np.ptp(seeds, axis=0) + 1.0)  # a slow switch leaves no samples on its way
    credit, searched = _CREDIT, max(_SEARCHED, 8 * volume, 2 * box * (box < most))
    while True:
        credits = np.full(len(seeds), credit)
        more = spread(system, states, seeds, credits, tiling, enough=enough, most=most)
        explored = graph_of(problem.system, more)
        domain = domain_among(explored, plan)
        enclosed = plan.exits is not None and len(domain.ends) and not len(domain.graph.rim)
        if domain.joined or enclosed or len(more) == len(states) or len(more) > searched:
            return domain
        seeds = stopped_at(explored, first_met(tiling.stops, more.counts)).beyond
        states, enough, credit = more, 2 * len(more), 4 * credit


def points_along(line: np.ndarray, tiling: Tiling) -> np.ndarray:
    """Points of a line (k, d), at most a tile apart."""
    steps = (np.abs(np.diff(line, axis=0)) / tiling.at(np.minimum(line[1:], line[:-1]))).max(axis=1)
    marks = np.append(0.0, np.cumsum(steps))
    places = np.linspace(0, marks[-1], int(min(marks[-1], _LONGEST_LINE)) + 2)
    return np.column_stack([np.interp(places, marks, counts) for counts in line.T])


def too_many_states(
    system: System, points: np.ndarray, states: float, most: float
) -> MeshTooLargeError:
    """The refusal of a lattice, with the ranges of the species that widen it most."""
    low, high = points.min(axis=0), points.max(axis=0)
    ranges = [
        f"{system.coordinates[axis]} from {low[axis]:,.0f} to {high[axis]:,.0f}"
        for axis in np.argsort(low - high, kind="stable")
    ]
    return MeshTooLargeError(
        f"Counting every species takes about {states:.2g} states ({listed(ranges)}), and "
        f"{most:.2g} fit in memory. Leave up to three abundant species out of discrete=, hold some "
        "constant with fixed=, or raise Settings.memory."
    )
