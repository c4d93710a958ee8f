"""The continuous coordinates alone, for the code that knows only meshes."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from safem_fenicsx.discretisation import Problem
from safem_fenicsx.meshing import given_box
from safem_fenicsx.model import Condition, System, Tree, substitute


def lifted(counted: np.ndarray, counts: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Points (..., d) from whole counts (..., k) and continuous ones (..., e), broadcast."""
    points = np.empty((*np.broadcast_shapes(counts.shape[:-1], places.shape[:-1]), len(counted)))
    points[..., counted], points[..., ~counted] = counts, places
    return points


def in_layers(counted: np.ndarray, counts: np.ndarray, places: np.ndarray) -> np.ndarray:
    """(S, ..., d) the same places (..., e) in the layer of each state (S, k)."""
    return lifted(counted, np.expand_dims(counts, tuple(range(1, places.ndim))), places)


def loosest_walls(system: System, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The oblique walls in some coordinates (d,), as far out as the others can put them."""
    others = system.wall_normals[:, ~kept]
    ends = np.where(others > 0, system.upper[~kept], system.lower[~kept])
    offsets = system.wall_offsets + (others * ends).sum(axis=1)
    real = np.isfinite(offsets) & system.wall_normals[:, kept].any(axis=1)
    return system.wall_normals[real][:, kept], offsets[real]


def frozen(system: System, counted: np.ndarray, counts: np.ndarray) -> System:
    """The system of the continuous coordinates, with the counted ones held at counts (k,).

    Its walls are those of the mesh, and so the same in every layer.
    """
    real, first = ~counted, len(system.constants)
    held, free = first + np.cumsum(counted) - 1, np.cumsum(real) - 1

    def renamed(leaf: Tree) -> Tree:
        if leaf[0] != "state":
            return leaf
        axis = leaf[1]
        return ("constant", int(held[axis])) if counted[axis] else ("state", int(free[axis]))

    lower, upper, (normals, offsets) = (
        system.lower[real],
        system.upper[real],
        loosest_walls(system, real),
    )
    oblique = np.count_nonzero(normals, axis=1) > 1
    for normal, offset in zip(normals[~oblique], offsets[~oblique], strict=True):
        ends = -offset / normal.sum()
        lower = np.where(normal > 0, np.maximum(lower, ends), lower)
        upper = np.where(normal < 0, np.minimum(upper, ends), upper)
    return dataclasses.replace(
        system,
        coordinates=tuple(system.coordinates[axis] for axis in np.flatnonzero(real)),
        species_matrix=system.species_matrix[:, real],
        species_offset=system.species_offset + system.species_matrix[:, counted] @ counts,
        jumps=system.jumps[:, real],
        laws=tuple(substitute(law, renamed) for law in system.laws),
        supports=tuple(tuple(substitute(x, renamed) for x in each) for each in system.supports),
        constants=np.append(system.constants, counts),
        initial=system.initial[real],
        lower=lower,
        upper=upper,
        wall_normals=normals[oblique],
        wall_offsets=offsets[oblique],
        bursts=(),
    )


def mesh_problem(problem: Problem, counts: np.ndarray) -> Problem:
    """The problem that places the mesh, at typical counts (k,).

    No one layer's drift is that of the whole, so every reaction runs both ways and leaves none.
    """
    given_box(problem.system, problem.settings)  # refuses one that lacks a coordinate
    one_way = frozen(problem.system, problem.counted, counts)
    twice = one_way.only(np.tile(np.arange(len(one_way.jumps)), 2))
    undriven = dataclasses.replace(twice, jumps=np.vstack([one_way.jumps, -one_way.jumps]))
    box = problem.settings.box and {
        name: problem.settings.box[name] for name in undriven.coordinates
    }
    settings = problem.settings.replace(box=box)
    return dataclasses.replace(problem, system=undriven, settings=settings, counted_names=())


def counted_box(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest whole counts (k,) that the user's box allows, if there is one."""
    system = problem.system
    lower, upper = given_box(system, problem.settings) or (system.lower, system.upper)
    return lower[problem.counted], upper[problem.counted]


def frozen_level(
    level: Callable[[np.ndarray], np.ndarray], counted: np.ndarray, counts: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """A function of all the counts as one of the continuous ones, at whole ones (k,) or (n, k)."""
    return functools.partial(_level_at, level, counted, counts)


def frozen_condition(condition: Condition, counted: np.ndarray, counts: np.ndarray) -> Condition:
    """What is left of a condition in the layer of these counts (k,)."""
    levels = tuple(frozen_level(level, counted, counts) for level in condition.levels)
    return dataclasses.replace(condition, levels=levels)


def _level_at(
    level: Callable[[np.ndarray], np.ndarray],
    counted: np.ndarray,
    counts: np.ndarray,
    places: np.ndarray,
) -> np.ndarray:
    return level(lifted(counted, counts, places))
