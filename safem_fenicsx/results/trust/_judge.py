"""How far the Fokker-Planck density may be from the master equation's distribution."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from safem_fenicsx.fields import Field, hills, weighted_points
from safem_fenicsx.meshing import boundary_facets
from safem_fenicsx.model import System, Tree, switches
from safem_fenicsx.results._diagnostics import GOOD, Trust
from safem_fenicsx.results.trust._master_equation import measured_distance
from safem_fenicsx.results.trust._moment_rates import (
    POINTS,
    generated,
    lattice_excess,
    reflection_rates,
    slow_modes,
    soft_walls,
)
from safem_fenicsx.results.trust._polynomials import project
from safem_fenicsx.results.trust._sticky_walls import stuck_share
from safem_fenicsx.sampling import Samples

_DEGREES = {1: 8, 2: 5, 3: 4}  # of the polynomial correction, by dimension
_STANDARD_ERRORS = 4  # by which the moments of the runs may differ by chance
_APART = 3.0  # runs that differ by this many of their own widths are in separate wells
_UNRESOLVED = 0.5  # a density with a larger error says little of the exact one's distance
_SOUND = 0.02  # a larger error of the solve would pass for the equation's, if measured
_UNSEEN = 0.1  # runs that miss more of the probability than this are not compared
_BISECTIONS = 50  # find where a law jumps to rounding
# The L1 distance of normal laws, per standard deviation of the mean and per relative variance:
_BY_MEAN, _BY_VARIANCE = 0.798, 0.484  # E|z| and E|z² - 1| / 2


def judge(
    system: System,
    field: Field,
    mean: np.ndarray,
    covariance: np.ndarray,
    *,
    samples: Samples | None = None,
    error: float = 0.0,
    time: float | None = None,
    wells: float | None = None,
    exits: float | None = None,
    unjudged: str | None = None,
) -> Trust:
    """Judge a density. Not collective.

    Args:
        system: The jump process.
        field: The density, with no negative node.
        mean: (d,) of the coordinates.
        covariance: (d, d).
        samples: Runs of the jump process, if there are any.
        error: The L1 error of the field, which is no fault of the equation.
        time: The time of a density that is not stationary.
        wells: The distance between the two equations' weights of the wells, if it is known.
        exits: For a quasi-stationary density, the distance that the edges of its exits cause.
        unjudged: A part of the result that nothing here sees.
    """
    points, weights = weighted_points(field, POINTS)
    walls, wall = wall_mass(system, points, weights, wall_heights(system, points))
    jumps, amplified = exits or 0.0, 0.0
    for share, hill in [(1.0, field)] if wells is None and time is None else hills(field):
        jumps += share * _jump_error(system, hill, time or 0.0)
        amplified += share * _reflection_error(system, hill.normalised()) if time is None else 0.0
    stationary = time is None and exits is None
    stuck, worst = stuck_share(system, mean, covariance) if time is None else (0.0, 0)
    if 2 * stuck > amplified:
        amplified, heights = 2 * stuck, wall_heights(system, field.mesh.vertices)[:, worst]
        if amplified > walls:
            wall = stopped_by(system, worst, field.mesh.vertices[[heights.argmin()]])
        # A mesh that stops short of that wall cannot measure what it holds.
        stationary &= bool(heights.min() < 0.5 or amplified < GOOD)
    separation = 0.0 if samples is None else _separation(samples)
    mismatch, apart = None, separation > _APART
    if samples is not None and separation < _APART / 2:
        mismatch = _sample_mismatch(samples, field, mean, np.diag(covariance))
    if mismatch is not None and error > 0:
        mismatch = max(mismatch - 2 * error, 0.0)
    stepped = _stepped_laws(system, field, time or 0.0)
    for test, laws in stepped.items():
        jumps += _step_error(system, test, laws, points, weights, time or 0.0)
    trust = Trust(
        jumps=float(min(jumps, 2.0)),
        walls=walls,
        wall=wall,
        amplified=float(amplified),
        wells=wells,
        samples=mismatch,
        separate_wells=apart,
        unjudged=unjudged,
    )
    measure = functools.partial(measured_distance, system, field)
    return with_measurement(trust, measure if stationary else None, error, stepped=bool(stepped))


def with_measurement(
    trust: Trust, measure: Callable[[], float | None] | None, error: float, *, stepped: bool
) -> Trust:
    """The estimates, with the distance itself if they leave a doubt and it can be measured.

    Args:
        trust: The estimates.
        measure: Gives the distance, if the density is stationary.
        error: The L1 error of the density, which is no fault of the equation.
        stepped: Whether a law jumps.
    """
    unjudged = trust.unjudged
    if _UNRESOLVED < error < np.inf:
        unjudged = unjudged or "what the solve did not resolve"
    doubt = stepped or trust.error > GOOD or trust.walls > GOOD / 2
    measured = measure() if measure and doubt and unjudged is None and error < _SOUND else None
    if stepped and measured is None:
        unjudged = unjudged or "all that a jump of a law can do"
    return dataclasses.replace(trust, measured=measured, unjudged=unjudged)


def _stepped_laws(system: System, field: Field, time: float) -> dict[Tree, list[int]]:
    """By test, the laws whose cases part within the mesh, or may: an equality can slip through."""

    @functools.cache
    def parts_the_mesh(test: Tree) -> bool:
        return bool(np.ptp(system.evaluate((test,), field.mesh.vertices, time)))

    stepped: dict[Tree, list[int]] = {}
    for k, law in enumerate(system.laws):
        tests = switches(law)
        if len(tests) > 1 or any(map(parts_the_mesh, tests)):
            for test in tests:
                stepped.setdefault(test, []).append(k)
    return stepped


def _step_error(
    system: System,
    test: Tree,
    laws: list[int],
    points: np.ndarray,
    weights: np.ndarray,
    time: float,
) -> float:
    """About the L1 error of letting laws jump where a test does, and not between two states.

    The wrong rate over that part of a molecule changes the odds of the two sides.
    """
    sides = system.evaluate((test,), points, time)[:, 0]
    low = sides <= np.median(sides) if np.median(sides) < sides.max() else sides < sides.max()
    if low.all() or not low.any():
        return 0.0
    ends = np.array([weights[side] @ points[side] / weights[side].sum() for side in (low, ~low)])
    for _ in range(_BISECTIONS):
        middle = ends.mean(axis=0)
        ends[int(system.evaluate((test,), middle, time)[0] > sides[low].max())] = middle
    rates, jumps = system.propensities(ends, time), system.jumps[laws]
    diffusion = (system.jumps.T * rates.mean(axis=0)) @ system.jumps / 2
    sizes = np.linalg.norm(jumps, axis=1)
    noise = np.maximum((jumps @ diffusion * jumps).sum(axis=1) / sizes**2, 1e-300)
    odds = np.ptp(rates[:, laws], axis=0) * sizes / noise * np.abs(middle % 1 - 0.5).max()
    return float(2 * weights[low].sum() * weights[~low].sum() * odds.sum())


def _jump_error(system: System, field: Field, time: float) -> float:
    """The L1 size of the first correction that the dropped terms of the jumps make."""
    degree = _DEGREES[system.dimension]
    projection = project(system, *weighted_points(field, POINTS), degree, time)
    return projection.shift(projection.dropped)


def _reflection_error(system: System, field: Field) -> float:
    """The L1 shift that reflection at the model's walls causes, through the slow modes.

    Reflection makes molecules that no reaction does. However few, a slow mode adds them up.
    """
    facets = soft_walls(system, field)
    if not len(facets[0]):
        return 0.0
    projection = slow_modes(system, field, boundary_facets(field.mesh))[0]
    made = reflection_rates(system, field, facets, projection.polynomials, unmatched=True)
    counted = lattice_excess(
        system, field, facets, functools.partial(generated, system, projection.polynomials)
    )
    return projection.shift(made[1].sum(axis=(0, 1)) - counted)


def wall_heights(system: System, points: np.ndarray) -> np.ndarray:
    """(n, w) how far points (n, d) are from each wall, in the shortest steps towards or from it."""
    normals, offsets = system.walls
    steps = np.abs(system.jumps @ normals.T)
    shortest = np.where(steps > 1e-9, steps, np.inf).min(axis=0)
    return np.where(np.isfinite(shortest), (points @ normals.T + offsets) / shortest, np.inf)


def wall_mass(
    system: System, points: np.ndarray, weights: np.ndarray, heights: np.ndarray
) -> tuple[float, str | None]:
    """The probability within one step of a wall, and the species whose wall has most of it."""
    near = heights < 1
    if not near.any():
        return 0.0, None
    worst = int(np.argmax(weights @ near))
    return float(weights @ near.any(axis=1)), stopped_by(system, worst, points[near[:, worst]])


def stopped_by(system: System, wall: int, points: np.ndarray) -> str:
    """The species that is constant along a wall, and nearest to zero at points (n, d) beside it."""
    rows, normal = system.species_matrix, system.walls[0][wall]
    parallel = np.abs(rows @ normal) / np.maximum(np.linalg.norm(rows, axis=1), 1e-300)
    counts = np.where(
        parallel > parallel.max() * (1 - 1e-9), system.counts(points).mean(axis=0), np.inf
    )
    return system.species[counts.argmin()]


def _separation(samples: Samples) -> float:
    """How much the runs differ in mean and width, in units of how far a typical one wanders.

    Runs start in every well. Unless each switches often, their moments only reflect those starts.
    """
    series = samples.points.reshape(len(samples.starts), -1, len(samples.coordinates))
    means, widths = series.mean(axis=1), series.std(axis=1)
    differences = np.maximum(np.ptp(means, axis=0), np.ptp(widths, axis=0))
    return float((differences / np.maximum(np.median(widths, axis=0), 1e-300)).max())


def _sample_mismatch(
    samples: Samples, field: Field, mean: np.ndarray, variance: np.ndarray
) -> float | None:
    """The L1 distance that the moments of the runs show, as if between normal laws.

    Their sampling error is allowed for, and so is whatever the density holds where they never
    went, such as another well. None if they cannot be compared.
    """
    if samples.sampler in ("langevin", "partitioned"):  # those runs are diffusions themselves
        return None
    runs = samples.moments()
    if not runs.converged or not (variance > 0).all():
        return None
    mesh = field.mesh
    centres = mesh.vertices[mesh.cells].mean(axis=1)
    unseen = ((centres < samples.minimum) | (centres > samples.maximum)).any(axis=1)
    masses, offsets = np.maximum(field.integrals()[unseen], 0.0), centres[unseen] - runs.mean
    if masses.sum() > _UNSEEN:
        return None
    shift = np.abs(mean - runs.mean) - _STANDARD_ERRORS * runs.mean_error - np.abs(masses @ offsets)
    spread = np.abs(variance - runs.variance) - _STANDARD_ERRORS * runs.variance_error
    spread -= masses @ offsets**2
    by_mean, by_variance = _BY_MEAN * shift / variance**0.5, _BY_VARIANCE * spread / variance
    return float(max(by_mean.max(), by_variance.max(), 0.0))
