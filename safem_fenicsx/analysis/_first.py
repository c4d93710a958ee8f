"""The choice of a problem's first discretisation. No analysis knows which kind it gets."""

from collections.abc import Sequence

import numpy as np

from safem_fenicsx._progress import stage
from safem_fenicsx.discretisation import (
    Discretisation,
    Exits,
    Function,
    Lasting,
    Passing,
    Problem,
    Routes,
    WindowPlacer,
    within_memory,
)
from safem_fenicsx.fem import (
    HybridWindows,
    WindowElements,
    elements_along,
    elements_around,
    hybrid_along,
    hybrid_around,
)
from safem_fenicsx.fields import Field, LayeredField, moments
from safem_fenicsx.lattice import lattice_along, lattice_around, lattice_through
from safem_fenicsx.meshing import Preview, chart_near, fixed_box, given_box, survey, within_box
from safem_fenicsx.model import starting_at

_CELLS, _ENDS = 0.5, 0.05  # of the tolerance: for the size of a whole course's cells, and their end


def look_ahead(problem: Problem, *, every_well: bool = False) -> Preview:
    """Find the wells, and sample them. Collective.

    Those of no weight are left out, unless ``every_well`` is set or the settings say where to look.
    """
    system, settings, comm = problem.system, problem.settings, problem.comm
    with within_memory():
        return survey(system, settings, problem.tol, problem.seed, comm, every_well=every_well)


def boxed(problem: Problem, preview: Preview) -> Preview:
    """The preview without the wells that lie beyond a box which the settings fix."""
    system, settings = problem.system, problem.settings
    counts = problem.counted.any()
    box = given_box(system, settings) if counts else fixed_box(system, settings, preview.extremes)
    return preview if box is None else within_box(preview, system, box)


def for_long_run(
    problem: Problem,
    preview: Preview,
    lines: Sequence[np.ndarray] = (),
    *,
    density_alone: bool = False,
    aim: float | None = None,
    beyond: float | None = None,
) -> Discretisation:
    """One that covers the wells and some lines (k, d), for the stationary density or for more.

    A mesh of all the species is placed for a density whose error is ``aim``, if not ``tol``; and
    reaches as far as for one whose error is ``beyond``, if not that.
    """
    with stage("placement"), within_memory():
        if problem.counted.all():
            return lattice_around(problem, preview, lines)
        if problem.counted.any():
            return hybrid_around(problem, preview, lines)
        return elements_around(
            problem, preview, lines, density_alone=density_alone, aim=aim, beyond=beyond
        )


def for_exits(problem: Problem, routes: Routes, exits: Exits, within: np.ndarray) -> Discretisation:
    """One that covers the routes, as far as they are joined to some points (n, d). Collective."""
    with stage("placement"):
        if problem.counted.all():
            return lattice_along(problem, routes, exits, within)
        if problem.counted.any():
            return hybrid_along(problem, routes, exits, within)
        return elements_along(problem, routes, exits, within)


def for_whole_course(problem: Problem, ways: Sequence[Passing], settled: np.ndarray) -> Lasting:
    """One for all of an evolution, given its runs, and those (n, d) of a stationary start."""
    with stage("placement"), within_memory():
        if problem.counted.all():
            return lattice_through(problem, ways, settled)
        first, tol = ways[0].clouds[0][0], problem.tol
        placer = for_window(problem, first, 1.0, _CELLS * tol, _ENDS * tol)
        passed, resolved = list[object](), list[object]()
        for way in ways:
            for time, cloud, needed in zip(way.times, way.clouds, way.resolved, strict=True):
                footprint = placer.footprint(time, cloud, first_wanted=False)
                (resolved if needed else passed).append(footprint)
        return placer.discretisation(passed, resolved, (), passing=False)


def for_window(
    problem: Problem,
    start: Function | np.ndarray,
    mass: float,
    tol: float,
    truncation: float,
    time: float = 0.0,
) -> WindowPlacer:
    """What places one for a window of time, given a density of some mass or a point (d,) then.

    Some species must be continuous. It aims at an L1 error of ``tol`` from the cells' size,
    and of ``truncation`` from their end.
    """
    if problem.counted.any():
        assert isinstance(start, LayeredField | np.ndarray)
        return HybridWindows(problem, start, mass, tol, truncation)
    assert isinstance(start, Field | np.ndarray)
    mean = start if isinstance(start, np.ndarray) else moments(start)[0]
    choice = chart_near(starting_at(problem.system, time), mean, problem.settings)
    return WindowElements(problem, start, mass, tol, truncation, choice)
