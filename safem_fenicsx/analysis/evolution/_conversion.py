"""A start for an evolution that counts other species than it does."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from safem_fenicsx._errors import MeshTooLargeError
from safem_fenicsx.analysis.evolution._living import LivingPart
from safem_fenicsx.analysis.evolution._mesh_densities import sheets_of, signed_moments
from safem_fenicsx.discretisation import Problem
from safem_fenicsx.fields import (
    CountField,
    Field,
    LayeredField,
    States,
    discrete_of,
    grouped,
    interpolant,
    weighted_points,
)
from safem_fenicsx.lattice import most_over_time
from safem_fenicsx.meanfield import whole_states
from safem_fenicsx.model import System, in_class, remainders
from safem_fenicsx.results import Density, Sheet, field_of, joint_of

_BOX = 10  # times as many counts are looked at as a lattice may have; a mesh seldom fills its box
_MISSED = 0.05  # of a density's mass: if its values at whole counts miss more, it is too narrow
_POINTS = 4096  # that then stand for it
_WHOLE = 1e-6  # molecules
# The L1 distance of two Gaussians, for each deviation between their means and for a relative
# change of the variance.
_BY_SHIFT, _BY_WIDENING = 0.8, 0.5


def for_lattices(
    problem: Problem, living: LivingPart, start: Density | None, *, with_absorbed: bool
) -> CountField:
    """The probabilities of whole states, which add up to 1."""
    if living.point is not None or start is None:
        point = whole_states(problem.system, living.moments()[0][None])
        return CountField(States.among(point), np.ones((1, 1)))
    parts, place = _of_survivors(problem, start), joint_of(start).place
    if with_absorbed and place is not None:
        parts = [(states, living.mass * masses) for states, masses in parts]
        parts.append((_nearest(problem.system, start, place.states), place.masses))
        parts += _of_sheets(problem, start, list(place.sheets))
    return _gathered(problem.system, parts)


def for_meshes(
    problem: Problem, living: LivingPart, start: Density | None
) -> tuple[LivingPart, float]:
    """The same with a density of the problem's continuous species, and about its L1 error."""
    if living.point is not None or start is None:
        return living, 0.0
    field, counted = field_of(start), problem.counted
    if np.array_equal(discrete_of(field), counted):
        return living, 0.0
    joined = _joined(_gathered(problem.system, _of_survivors(problem, start)), counted)
    (mean, covariance), (moved, widened) = signed_moments(field), signed_moments(joined)
    before, after = np.diag(covariance), np.diag(widened)
    scale = np.maximum(np.maximum(before, after), _WHOLE)
    blur = _BY_SHIFT * abs(moved - mean) / scale**0.5 + _BY_WIDENING * abs(after - before) / scale
    density = joined.with_values(living.mass * joined.values)
    return dataclasses.replace(living, density=density), living.mass * float(np.linalg.norm(blur))


def _joined(field: CountField, counted: np.ndarray) -> Field | LayeredField:
    """The density that joins the probabilities by straight lines, but along counted axes (d,)."""
    if not counted.any():
        return interpolant(field).normalised()
    places = grouped(field.states.counts[:, ~counted])[0]
    mesh = interpolant(CountField(places, np.ones((len(places), 1)))).mesh
    layers = States.among(field.states.counts[:, counted])
    corners = np.empty((len(layers), len(mesh.vertices), len(counted)), dtype=np.int64)
    corners[..., counted], corners[..., ~counted] = layers.counts[:, None], mesh.vertices
    values = field(corners.reshape(-1, len(counted))).reshape(len(layers), -1)[:, mesh.cells]
    return LayeredField(counted, layers, mesh, 1, np.vstack(list(values))).normalised()


def _gathered(system: System, parts: list[tuple[np.ndarray, np.ndarray]]) -> CountField:
    """The distribution of some states (n, d) and masses (n,), within the walls."""
    counts, masses = map(np.concatenate, zip(*parts, strict=True))
    kept = (masses > 0) & system.allows(counts.astype(float))
    states, numbers = grouped(counts[kept])
    return CountField(states, np.bincount(numbers, masses[kept])[:, None]).normalised()


def _of_survivors(problem: Problem, start: Density) -> list[tuple[np.ndarray, np.ndarray]]:
    """Whole states (n, d) and masses (n,) that together hold a probability of 1."""
    field = field_of(start).normalised()
    if isinstance(field, CountField):
        return [(field.states.counts, field.integrals())]
    return list(_of_sheets(problem, start, sheets_of(field)))


def _of_sheets(
    problem: Problem, start: Density, sheets: list[Sheet]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The whole states (n, d) of each, and its mass (n,) shared by its values there."""
    system, sheets = problem.system, [sheet for sheet in sheets if sheet.mass > 0]
    boxes = [_box(sheet.field) for sheet in sheets]
    if (size := sum(np.prod(shape, dtype=float) for _, shape in boxes)) > _BOX * most_over_time(
        problem
    ):
        raise MeshTooLargeError(
            f"The start spans about {size:.2g} whole states, which is too many to count. Give "
            f"discrete={list(start.discrete)}, as it has; or start from a dict of counts."
        )
    normals, offsets = system.walls
    for sheet, (lower, shape) in zip(sheets, boxes, strict=True):
        places = lower + np.indices(shape).reshape(len(shape), -1).T
        states = sheet.states(places)
        # A state on a wall stands for the half molecule beside it.
        across = np.abs(normals @ sheet.axes).max(axis=1) > _WHOLE
        halved = (np.abs(states @ normals[across].T + offsets[across]) < _WHOLE).sum(axis=1)
        masses = np.maximum(sheet.field(places), 0.0) / 2.0**halved if len(places) else np.empty(0)
        wide = abs(masses.sum() - sheet.mass) <= _MISSED * sheet.mass
        masses *= np.abs(states - np.rint(states)).max(axis=1) < _WHOLE
        masses *= in_class(*_from_origin(start, states))
        if not (wide and masses.any()):
            places, masses = weighted_points(sheet.field.cut_off(), _POINTS)
            states = sheet.states(places)
        kept = masses > 0
        yield _nearest(system, start, states[kept]), masses[kept] * sheet.mass / masses.sum()


def _box(field: Field) -> tuple[np.ndarray, list[int]]:
    """The least whole counts in the box of a field's mesh, and how many there are on each axis."""
    vertices = field.mesh.vertices
    lower, upper = np.ceil(vertices.min(axis=0) - _WHOLE), np.floor(vertices.max(axis=0) + _WHOLE)
    return lower, (upper - lower + 1).astype(int).tolist()


def _from_origin(start: Density, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The jumps of the start's own network, and the way (n, d) from its initial counts."""
    origin = [start.network.initial[name] for name in start.coordinates]
    return joint_of(start).frame.jumps, np.rint(points) - np.rint(origin)


def _nearest(system: System, start: Density, points: np.ndarray) -> np.ndarray:
    """Whole states (n, d) beside the points. A density does not show which its reactions skip."""
    counts = np.rint(points).astype(np.int64)
    if joint_of(start).living.discrete.all():
        return counts
    jumps, away = _from_origin(start, points)
    below, above = counts - remainders(jumps, away), counts + remainders(jumps, -away)
    return np.where(system.allows(below.astype(float))[:, None], below, above)
