"""From the errors on one mesh to the layout of the next."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from safem_fenicsx.discretisation import NO_ROOM, TOO_LONG, Errors, Problem, Tails
from safem_fenicsx.fem.solvers._policy import fits, seconds_needed
from safem_fenicsx.meshing import (
    SPECIES,
    Chart,
    Layout,
    Region,
    Simplices,
    TreeMesh,
    count_simplices,
    ellipsoids,
    refined,
    stretch,
)

# By dimension.
_AIM = {1: 0.2, 2: 0.4, 3: 0.6}  # of the tolerance: a little under it, to need no further mesh
_BOLDEST = {1: 1e4, 2: 300.0, 3: 40.0}  # the most that one step tries to divide the error by
# The most that one step adds to the cover, in root cuboids and as a share of the grid's width.
_FARTHEST = {1: (8, 1.0), 2: (2, 1 / 2), 3: (1, 1 / 6)}

_FINE_ENOUGH = 0.75  # of the tolerance; with cells that err by less, only the boundary moves
_TAIL_SHARE = 0.1  # of the tolerance, for the truncation
_SLACK = 1.5  # times its share, from which the boundary moves
_RIPPLES = 0.03  # of the cells' error reaches the boundary, and is no reason to move it
_UNRESOLVED, _BLIND_STEP = 0.5, 8.0  # above this error the indicators are trusted for this factor
_CONVERGING = 0.3  # below this error, its fall from mesh to mesh shows the order
_LEAST_GAIN, _RETREAT = 1.3, 1.5  # the smallest step worth a mesh; and that between those tried
_WITHIN = 0.2  # of a cell's extent: so far from its centre stays within its cuboid
_COARSENING, _MOST_COARSENINGS = 1.15, 20  # of a first mesh that is too large


@dataclass(frozen=True)
class Convergence:
    """What the meshes so far have shown.

    Attributes:
        order: The power of the cells' size at which the error falls.
        promise: The cells' error on the mesh before, and what was predicted for this one.
        least_error: The smallest total error.
    """

    order: float
    promise: tuple[float, float] | None = None
    least_error: float = _UNRESOLVED


class Cost(Protocol):
    """What a solve on a mesh of so many cells takes."""

    def fits(self, cells: int) -> bool:
        """Whether its memory is within the budget."""

    def seconds(self, cells: int) -> float:
        """About how long it takes on one core."""


@dataclass(frozen=True, eq=False)
class MeshCost(Cost):
    """That of one mesh of all the coordinates."""

    problem: Problem
    chart: Chart

    def fits(self, cells: int) -> bool:
        return fits(self.problem, cells, tube=bool(self.chart.period))

    def seconds(self, cells: int) -> float:
        dimension, degree = self.problem.system.dimension, self.problem.settings.degree or 0
        return seconds_needed(cells, dimension, degree, tube=bool(self.chart.period))


def obstacle_to(problem: Problem, cost: Cost, cells: int) -> str:
    """Why a finer mesh of so many cells is not to be tried, if it is not."""
    if not problem.patience.allows(cost.seconds(cells)):
        return TOO_LONG
    return "" if cost.fits(cells) else NO_ROOM


def good_enough(errors: Errors, tol: float) -> bool:
    """Whether ``next_layout`` would neither refine the mesh nor grow it."""
    inner = float(errors.cells.sum())
    return inner <= _FINE_ENOUGH * tol and errors.tails.error <= _SLACK * _allowance(inner, tol)


def next_layout(
    problem: Problem, mesh: TreeMesh, degree: int, errors: Errors, known: Convergence, cost: Cost
) -> tuple[Layout, Convergence] | str:
    """A better layout and what is expected of it, or else why there is none. Collective."""
    if not math.isfinite(errors.total):
        return "the solution on this mesh is not finite"
    tol, dimension, inner = problem.tol, mesh.simplices.dimension, float(errors.cells.sum())
    order, least = _order(known, inner, degree), min(known.least_error, errors.total)
    allowance, cover = _allowance(inner, tol), mesh.layout.cover
    if errors.tails.error > _SLACK * allowance:
        cover |= _growth(mesh, errors.tails, allowance / 2)
    if inner <= _FINE_ENOUGH * tol:
        grown = mesh.layout.replace(cover=cover)
        tree = grown.tree()
        if not problem.patience.allows(cost.seconds(count_simplices(tree, grown.mirrored))):
            return TOO_LONG
        # A grid that comes to a wall lines up with it, and so may move without gaining a cuboid.
        old, new = ((t.grid.lower, t.grid.upper, t.grid.roots) for t in (mesh.tree, tree))
        if len(tree) <= len(mesh.tree) and np.array_equal(old, new):
            return "probability reaches the walls of the box that was given"
        return grown, Convergence(order, None, least)

    # A finer grid must go on covering these.
    cover |= occupied(
        mesh.simplices,
        errors.tails.inside,
        allowance,
        _WITHIN,
        mesh.layout.graded,
        mesh.layout.chart,
    )
    target = max(_AIM[dimension] * tol, inner / _BOLDEST[dimension])
    if inner > _UNRESOLVED:
        target = max(target, inner / _BLIND_STEP)
    obstacle = NO_ROOM
    while target < inner / _LEAST_GAIN:
        finer = refined(mesh, cover, errors.cells, order, target, problem.comm)
        tree = finer.tree()
        if found := obstacle_to(problem, cost, count_simplices(tree, finer.mirrored)):
            obstacle = obstacle if found == NO_ROOM else found
        else:
            if finer.max_cuboids < math.inf and len(tree) <= len(mesh.tree):
                return "max_cuboids allows no finer mesh"
            return finer, Convergence(order, (inner, target), least)
        target *= _RETREAT
    return obstacle


def affordable_layout(problem: Problem, layout: Layout, cost: Cost) -> Layout:
    """Coarsen an automatic first mesh that exceeds the memory, the patience or max_cuboids."""
    for coarsenings in range(_MOST_COARSENINGS if problem.settings.H is None else 0):
        tree = layout.tree()
        cells = count_simplices(tree, layout.mirrored)
        # A coarser tube would be unstable, and so no guide to a better one.
        pilot, seconds = coarsenings > 0 and not layout.chart.period, cost.seconds(cells)
        quick = not problem.settings.adapt or problem.patience.allows(seconds, pilot=pilot)
        if len(tree) <= layout.max_cuboids and cost.fits(cells) and quick:
            break
        layout = layout.replace(spacing=_COARSENING * layout.spacing)
    return layout


def occupied(
    mesh: Simplices,
    masses: np.ndarray,
    budget: float,
    reach: float,
    graded: bool,
    chart: Chart = SPECIES,
) -> Region:
    """The cells that hold all of the masses (cells,) but ``budget``, to ``reach`` of their size."""
    corners = chart.places(mesh.vertices)[mesh.cells[_all_but(masses, budget)]]
    if chart.period:
        corners[:, :, 0] = np.unwrap(corners[:, :, 0], period=chart.period)
    radii = reach * np.ptp(stretch(corners, graded), axis=1)
    return ellipsoids(corners.mean(axis=1), radii, graded=graded)


def _allowance(inner: float, tol: float) -> float:
    return max(_TAIL_SHARE * tol, _RIPPLES * inner)


def _all_but(masses: np.ndarray, budget: float) -> np.ndarray:
    """The indices that remain when the smallest masses, up to ``budget`` in all, are dropped."""
    order = np.argsort(masses, kind="stable")
    return np.sort(order[np.cumsum(masses[order]) > budget])


def _order(known: Convergence, inner: float, degree: int) -> float:
    """At a singularity or a jump the error falls more slowly than the degree promises."""
    if known.promise is None or not 0 < inner < _CONVERGING:
        return known.order
    before, predicted = known.promise
    achieved = math.log(before / inner) / math.log(before / predicted)
    return min(max(known.order * achieved, (known.order + 1) / 2), degree + 1)


def _growth(mesh: TreeMesh, tails: Tails, budget: float) -> Region:
    """What to add to the cover, so that about ``budget`` is left beyond it."""
    grid, heavy = mesh.tree.grid, _all_but(tails.masses, budget / 2)
    decays = np.log(max(tails.error / budget, 1.0))
    reach = np.maximum(decays * tails.lengths, tails.sizes / 2)[heavy]
    roots, share = _FARTHEST[len(grid.roots)]
    radii = (
        np.minimum(reach, max(roots, share * grid.roots[int(grid.periodic) :].max()))[:, None]
        * grid.spacing
    )
    return mesh.layout.around(tails.points[heavy], radii)
