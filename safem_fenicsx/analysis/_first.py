"""The choice of a problem's first discretisation. No analysis knows which kind it gets."""

from collections.abc import Sequence

import numpy as np

from safem_fenicsx._progress import stage
from safem_fenicsx.discretisation import (
    Discretisation,
    Exits,
    Function,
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
from safem_fenicsx.fields import Field, LayeredField
from safem_fenicsx.lattice import lattice_along, lattice_around
from safem_fenicsx.meshing import Preview, given_box, survey, with_layout, within_box


def look_ahead(problem: Problem, *, every_well: bool = False) -> Preview:
    """Find the wells, and sample them. Collective.

    Those of no weight are left out, unless ``every_well`` is set or the settings say where to look.
    """
    system, settings, comm = problem.system, problem.settings, problem.comm
    with within_memory():
        return survey(system, settings, problem.seed, comm, every_well=every_well)


def placed(problem: Problem, preview: Preview) -> Preview:
    """The preview with the layout of a mesh, if all the species are continuous. Collective."""
    if problem.counted.any():
        box = given_box(problem.system, problem.settings)
        return preview if box is None else within_box(preview, problem.system, box)
    with within_memory():
        return with_layout(preview, problem.system, problem.settings, problem.tol, problem.comm)


def for_long_run(
    problem: Problem,
    preview: Preview,
    lines: Sequence[np.ndarray] = (),
    *,
    density_alone: bool = False,
) -> Discretisation:
    """One that covers the wells and some lines (k, d), for the stationary density or for more."""
    with stage("placement"):
        if problem.counted.all():
            return lattice_around(problem, preview, lines)
        if problem.counted.any():
            return hybrid_around(problem, preview, lines)
        return elements_around(problem, preview, lines, density_alone=density_alone)


def for_exits(problem: Problem, routes: Routes, exits: Exits, within: np.ndarray) -> Discretisation:
    """One that covers the routes, as far as they are joined to some points (n, d). Collective."""
    with stage("placement"):
        if problem.counted.all():
            return lattice_along(problem, routes, exits, within)
        if problem.counted.any():
            return hybrid_along(problem, routes, exits, within)
        return elements_along(problem, routes, exits, within)


def for_window(
    problem: Problem, start: Function | np.ndarray, mass: float, tol: float, truncation: float
) -> WindowPlacer:
    """What places one for a window of time, given a density of some mass or a point (d,).

    Some species must be continuous. It aims at an L1 error of ``tol`` from the cells' size,
    and of ``truncation`` from their end.
    """
    if problem.counted.any():
        assert isinstance(start, LayeredField | np.ndarray)
        return HybridWindows(problem, start, mass, tol, truncation)
    assert isinstance(start, Field | np.ndarray)
    return WindowElements(problem, start, mass, tol, truncation)
