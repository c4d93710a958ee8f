"""The stationary density."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from safem_fenicsx._progress import note, showing, stage, stopwatch
from safem_fenicsx._settings import Settings
from safem_fenicsx.analysis._adapt import Attempt, Outcome, adapt, report
from safem_fenicsx.analysis._well_weights import unknowable, weight_errors
from safem_fenicsx.discretisation._problem import Problem, pose
from safem_fenicsx.fem._forms import Operator
from safem_fenicsx.fem._outflow import leaks, pressed, with_outflow
from safem_fenicsx.fem._space import Space
from safem_fenicsx.fem.estimates._balance import balance, raised_to
from safem_fenicsx.fem.estimates._degrees import (
    cell_errors,
    coarsening_errors,
    compared_degrees,
    jump_errors,
)
from safem_fenicsx.fem.estimates._truncation import artificial_boundary
from safem_fenicsx.fem.model_error._crossing import weight_bias
from safem_fenicsx.fem.solvers._hierarchy import Rungs, factorisations
from safem_fenicsx.fields import Field
from safem_fenicsx.linalg._mixture import UNDERFLOW, Mixture, mixture, responses
from safem_fenicsx.linalg._pinned import Pinned, null_vector
from safem_fenicsx.meshing import Preview, TreeMesh, build, coarsened
from safem_fenicsx.model import Network
from safem_fenicsx.results import Density, make_density

Sequel = Callable[[Operator, Pinned, Field, Mixture | None], Any]
"""Work to do with the solution of each degree, while its factorisation is at hand."""


@dataclass(frozen=True, eq=False)
class Solution:
    """The stationary density on one mesh.

    Attributes:
        field: The Galerkin solution, of integral 1, negative values included.
        residual: The relative size of A p.
        wall_mass: The probability beyond the artificial walls.
        solver: The linear solver that succeeded.
        sequel: What the ``Sequel`` returned.
        wells: The L1 distance from the master equation's weights, if there are several wells.
    """

    field: Field
    residual: float
    wall_mass: float
    solver: str
    sequel: Any = None
    wells: float | None = None


def solve(
    network: Network,
    *,
    tol: float | None = None,
    seed: int = 0,
    settings: Settings | None = None,
    comm: MPI.Intracomm | None = None,
    progress: bool = False,
) -> Density:
    """The stationary density of the chemical Fokker-Planck equation. Collective.

    Args:
        network: The model, with at most three independent species.
        tol: Bound on the L1 distance from the exact Fokker-Planck density; 1e-2 if unset. Where
            there are several wells, it also bounds the relative error of each one's weight.
        seed: Seed of the simulations that place the mesh.
        settings: Parameters of the method. Whatever is unset is chosen automatically.
        comm: The ranks that share the solve; ``MPI.COMM_WORLD`` if unset.
        progress: Whether to report on stderr as the work goes on.

    Raises:
        SafemError: The input is bad, there is no stationary density, or the solve failed.

    Warns:
        AccuracyWarning: The tolerance could not be met.
        ApproximationWarning: The Fokker-Planck equation may be far from the master equation.
    """
    with stopwatch() as timings:
        with stage("model"):
            problem = pose(network, tol, seed, settings, comm)
        with showing(problem.comm, progress):
            preview = problem.scout()
            outcome = adapt(problem, preview.layout, preview.wells, solver(problem, preview.wells))
    return conclude(problem, preview, outcome, timings)


def conclude(
    problem: Problem, preview: Preview, outcome: Outcome[Solution], timings: dict[str, float]
) -> Density:
    """The density with its diagnostics. Collective."""
    solution, samples = outcome.attempt.result, preview.samples
    used: dict[str, Any] = {"solver": solution.solver}
    if samples is not None and problem.settings.samples is None:
        used |= {name: getattr(samples, name) for name in ("T", "Q", "B", "sampler")}
        used["starts"] = samples.starts.tolist()
    diagnostics = report(problem, outcome, timings, solution.residual, preview.warnings)
    diagnostics = dataclasses.replace(
        diagnostics,
        error_estimate=min(diagnostics.error_estimate, 2.0) if preview.decided else 2.0,
        wall_mass=solution.wall_mass,
        settings=diagnostics.settings.replace(**used),
    )
    return make_density(
        problem.network,
        problem.system,
        solution.field,
        diagnostics,
        problem.comm,
        samples=samples,
        wells=2.0 if preview.contested else solution.wells,
        unjudged="the weight of a well that was left out" if preview.incomplete else None,
    )


def solver(problem: Problem, wells: np.ndarray) -> Callable[[TreeMesh], Attempt[Solution]]:
    """The function that ``adapt`` calls with each mesh, given a point (w, d) in each well."""
    if problem.degree > 1 or problem.settings.adapt:
        attempt = functools.partial(
            _attempt, problem, wells=wells, degrees=compared_degrees(problem.degree)
        )
        # Losses would swamp rare transfers, and the walls of a given box are meant to reflect.
        if len(wells) > 1 or problem.settings.box or not problem.settings.adapt:
            return attempt
        return _draining_if_need_be(problem, attempt)

    def attempt_with_coarser_mesh(meshed: TreeMesh) -> Attempt[Solution]:
        # On a large fixed mesh of degree 1, a solve of degree 2 would cost far more than it.
        attempt = _attempt(problem, meshed, wells, range(1, 2))
        note("  estimating the error, on a coarser mesh")
        with stage("estimate"), stopwatch():
            coarser = build(coarsened(meshed), problem.comm, wells)
            errors = np.full(len(meshed.cuboids), 2 / len(meshed.cuboids))
            if len(coarser.cuboids) < len(meshed.cuboids):
                rough = _attempt(problem, coarser, wells, range(1, 2)).result.field
                errors = coarsening_errors(attempt.result.field, rough)
        return dataclasses.replace(attempt, cell_errors=attempt.cell_errors + errors)

    return attempt_with_coarser_mesh


def _draining_if_need_be(
    problem: Problem, attempt: Callable[..., Attempt[Solution]]
) -> Callable[[TreeMesh], Attempt[Solution]]:
    """Reflecting walls can trap a flow, and draining ones can empty a slow mode.

    So whenever refining stops helping, the other kind is tried, and the better one is kept.
    """
    before, drained = 0.5, False

    def attempt_either(meshed: TreeMesh) -> Attempt[Solution]:
        nonlocal before, drained
        latest = attempt(meshed, drained=drained)
        stuck = latest.error > max(before, problem.tol)
        if stuck and len(pressed(artificial_boundary(problem.system, meshed))):
            other = attempt(meshed, drained=not drained)
            if other.error < latest.error:
                latest, drained = other, not drained
        before = min(before, latest.error)
        return latest

    return attempt_either


def _attempt(
    problem: Problem, meshed: TreeMesh, wells: np.ndarray, degrees: range, drained: bool = False
) -> Attempt[Solution]:
    rungs = factorisations(problem, meshed, wells, degrees, reused=False, drained=drained)
    return climb(problem, meshed, rungs)


def climb(
    problem: Problem,
    meshed: TreeMesh,
    rungs: Rungs,
    sequel: Sequel | None = None,
    guesses: Mapping[int, Field] | None = None,
) -> Attempt[Solution]:
    """Solve with each degree in turn, each starting from the last, and compare them. Collective.

    The sequel follows the solve of every degree. ``guesses``, by degree, are better starts.
    """
    system, count = problem.system, len(meshed.cuboids)
    fields: list[Field] = []
    errors, transits, obstacle, bias = np.zeros(count), None, "", None
    with closing(rungs):
        for form, K in rungs:
            space = form.space
            parts = mixture(K, space.cell_loads()) if len(K.pins) > 1 else None
            start = (guesses or {}).get(space.degree, fields[-1] if fields else None)
            guess = None if start is None else space.unknowns(start)
            options = problem.settings.petsc_options
            unknowns = parts.unknowns if parts else null_vector(K, guess, options)
            field = space.field(unknowns).normalised()
            following = sequel(form, K, field, parts) if sequel else None
            if space.degree == problem.degree:
                # Transfers of the wrong sign, from a mesh far too coarse, leave a residual. The
                # error estimate answers for those.
                coarse = parts is not None and (parts.transfers < -UNDERFLOW).any()
                residual = K.residual(unknowns, checked=not coarse)
                kind = K.solver.setting
                solution, dofs = Solution(field, residual, 0.0, kind, following), space.size
            if parts and unknowable(parts):
                errors = np.full(count, 2 / count)
                obstacle = "the wells switch too rarely for floating point to give their weights"
            elif parts and space.degree == (
                compared_degrees(problem.degree)[-1] if fields else problem.degree
            ):
                with stage("estimate"):
                    endings = responses(K, transposed=True)
                    bias = weight_bias(system, space, parts, endings)
                    if fields:
                        errors, transits = weight_errors(
                            system, meshed, space, K, parts, endings, fields[-1], problem.tol
                        )
            fields.append(field)

    with stage("estimate"):
        errors = errors + jump_errors(system, solution.field)
        if len(fields) > 1:
            errors += cell_errors(fields, problem.degree, problem.comm)
        walls = artificial_boundary(system, meshed)
        tails = walls.tails(solution.field, problem.comm)
        drained = None
        if K.losses is not None:
            drained = leaks(system, walls, solution.field), _place(space, K.pins[0])
        found = balance(system, solution.field, walls, problem.comm, drained)
        if drained is not None:
            tails = with_outflow(tails, drained[0], found.mixing_time)
        solution = dataclasses.replace(solution, wall_mass=float(tails.masses.sum()), wells=bias)
        errors, tails = raised_to(found, errors, tails)
    attempt = Attempt(solution, dofs, errors, tails + transits if transits else tails, obstacle)
    return dataclasses.replace(
        attempt, obstacle=obstacle or found.obstacle(attempt.error, problem.tol)
    )


def _place(space: Space, pin: int) -> np.ndarray:
    """The vertex (d,) that a pin is at."""
    cell, node = np.argwhere(space.dofs == pin)[0]
    return space.simplices.vertices[space.simplices.cells[cell, node]]
