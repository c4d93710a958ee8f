"""A distribution across an event: the start that it leaves for the network that follows."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping

import numpy as np

from safem_fenicsx._arrays import thinned
from safem_fenicsx._errors import ModelError
from safem_fenicsx.analysis.evolution._conversion import for_lattices
from safem_fenicsx.analysis.evolution._deposits import NEGLIGIBLE
from safem_fenicsx.analysis.evolution._living import LivingPart
from safem_fenicsx.discretisation import Problem, unjudged_density
from safem_fenicsx.fields import AnyField, CountField, Field, LayeredField, grouped, shared_out
from safem_fenicsx.model import (
    Change,
    Network,
    System,
    network_after,
    random_total,
    reduce,
    require_counts,
)
from safem_fenicsx.results import Density, field_of, joint_of

Counts = dict[str, np.ndarray]

_LAYERS = 50  # of a hybrid, at whose vertices an event is tried for being affine
_WIDE = 100.0  # a variance, to which sharing fractions out adds next to nothing
_MANY = 1e4  # molecules, of which a fraction is not worth a density
_ROUNDING = 1e-9  # of the largest count


def across(
    change: Change, problem: Problem, met: Density | Mapping[str, float]
) -> tuple[Network, Density | None]:
    """The network after an event, and the density then; None if its initial counts are exact.

    ``problem`` is that before the event, and ``met`` the density or the counts that it meets.
    """
    before = problem.network
    if isinstance(met, Density):
        spread = {name for name in before._varying if met.variance.get(name, 0.0) > 0}
        if spread - change.formulas.keys() or spread & change.reads:
            return _mapped(change, problem, met) or _counted(change, problem, met)
        met = met.mean
    counts = change.applied(
        {name: np.array([met[name]]) for name in before._varying if name in met}
    )
    require_counts(change, counts, before)
    new = np.ravel([counts[name] for name in change.formulas if name in counts])
    if (np.abs(new - np.rint(new))[new < _MANY] > _ROUNDING * _MANY).any():
        return _state_by_state(change, problem, counts, np.ones(1))
    return network_after(change, before, _one_of(counts, 0)), None


def _mapped(change: Change, problem: Problem, p: Density) -> tuple[Network, Density] | None:
    """The same cells, if the event is affine, keeps the kinds of counts, and frees no species."""
    field, before = field_of(p), problem.network
    if change.formulas and (isinstance(field, CountField) or p.absorbed > NEGLIGIBLE * problem.tol):
        return None
    points = _corners(field)
    counts = change.applied(_by_species(p, points))
    if not all(np.isfinite(each).all() for each in counts.values()):
        return None
    after = network_after(change, before)
    system = next(_systems(after, p.coordinates, counts), None)
    if system is None or system.coordinates != p.coordinates:
        return None
    if not change.formulas:
        return after, dataclasses.replace(p, time=change.time)
    images, centre = np.column_stack([counts[name] for name in p.coordinates]), points.mean(axis=0)
    matrix = np.linalg.lstsq(points - centre, images - images.mean(axis=0), rcond=None)[0].T.round(
        12
    )
    offset = images[0] - matrix @ points[0]
    exact = np.abs(points @ matrix.T + offset - images).max() <= _ROUNDING * (1 + images.max())
    whole, shape = joint_of(p).living.discrete, matrix - np.eye(len(matrix))
    apart = not (shape[whole].any() or shape[:, whole].any() or (offset[whole] % 1).any())
    if not (exact and apart and abs(np.linalg.det(matrix)) > _ROUNDING):
        return None
    widths = np.diag(matrix @ joint_of(p).moments_of(p.coordinates)[1] @ matrix.T)
    fractional = (np.abs(np.sin(np.pi * np.column_stack([matrix, offset]))) > 1e-6).any(axis=1)
    if not system.allows(images).all() or (fractional & (widths < _WIDE)).any():
        return None
    return after, _start(change, after, system, field.mapped(matrix, offset), problem)


def _counted(change: Change, problem: Problem, p: Density) -> tuple[Network, Density]:
    old = for_lattices(problem, LivingPart(0.0, field_of(p), 1 - p.absorbed), p, with_absorbed=True)
    counts = change.applied(_by_species(p, old.states.counts))
    return _state_by_state(change, problem, counts, old.integrals())


def _state_by_state(
    change: Change, problem: Problem, counts: Counts, masses: np.ndarray
) -> tuple[Network, Density]:
    """From the new counts (n,) of each state. A fraction is shared out, which keeps the mean."""
    lawful, before = np.ones(len(masses), dtype=bool), problem.network
    for name, values in counts.items():
        lower, upper = before.walls.get(name, (0.0, np.inf))
        lawful &= (values >= lower) & (values <= upper) & np.isfinite(values)
    if masses[~lawful].sum() > NEGLIGIBLE * problem.tol:
        require_counts(change, counts, before)
    masses, counts = masses[lawful], {name: values[lawful] for name, values in counts.items()}
    after = network_after(change, before, _one_of(counts, int(masses.argmax())))
    system = next(_systems(after, problem.system.coordinates, counts), None)
    if system is None:
        tied = {name for law in after.conservation_laws for name in law.coefficients}
        raise random_total(change, [name for name in counts if name in tied] or counts)
    rows, states, shares = shared_out(np.column_stack([counts[x] for x in system.coordinates]))
    kept = system.allows(states)
    distinct, group = grouped(np.rint(states[kept]).astype(np.int64))
    field = CountField(distinct, np.bincount(group, (masses[rows] * shares)[kept])[:, None])
    return after, _start(change, after, system, field, problem)


def _systems(after: Network, old: tuple[str, ...], counts: Counts) -> Iterator[System]:
    """The reductions that can hold all these counts, the one with the old coordinates first."""
    question = {"keep_products": counts.keys() >= {*after._varying}, "from_start": True}
    spread = {name: after.initial[name] + 1 for name, at in counts.items() if np.ptp(at)}
    every = {name: after.initial[name] + 1 for name in counts}
    for choice in ({"coordinates": old}, {"starts": spread}, {"starts": every}):
        with contextlib.suppress(ModelError):
            system = reduce(after, quiet=True, **question, **choice)  # type: ignore[arg-type]
            if not counts.keys() >= {*system.coordinates}:
                continue
            implied = system.counts(np.column_stack([counts[x] for x in system.coordinates]))
            own = ((k, counts[name]) for k, name in enumerate(system.species) if name in counts)
            if all(np.allclose(implied[:, k], at, rtol=_ROUNDING, atol=1e-6) for k, at in own):
                yield system


def _start(
    change: Change, after: Network, system: System, field: AnyField, problem: Problem
) -> Density:
    """It is not judged, since the errors so far are carried apart from it."""
    return unjudged_density(
        dataclasses.replace(problem, network=after, system=system), field, change.time
    )


def _corners(field: AnyField) -> np.ndarray:
    """Points (n, d) that span all of a function's cells."""
    if isinstance(field, Field):
        return field.mesh.vertices
    if isinstance(field, LayeredField):
        vertices, cells = field.mesh.vertices, len(field.mesh.cells)
        layers = thinned(np.arange(len(field.states)), _LAYERS)
        return field.points(
            layers.repeat(len(vertices)) * cells, np.tile(vertices, (len(layers), 1))
        )
    return field.states.counts.astype(float)


def _by_species(p: Density, points: np.ndarray) -> Counts:
    columns = zip(p.species, joint_of(p).counts(points).T, strict=True)
    return {name: values for name, values in columns if name in p.network.species}


def _one_of(counts: Counts, row: int) -> dict[str, float]:
    return {name: float(values[row]) for name, values in counts.items()}
