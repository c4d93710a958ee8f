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
from safem_fenicsx.analysis._balance import balance, raised_to
from safem_fenicsx.analysis._barrier_bias import weight_bias
from safem_fenicsx.analysis._rungs import Rungs, factorisations
from safem_fenicsx.analysis._study import Study, begin
from safem_fenicsx.analysis._wells import unknowable, weight_errors
from safem_fenicsx.fem._estimate import cell_errors, coarsening_errors, jump_errors, ladder
from safem_fenicsx.fem._forms import Operator
from safem_fenicsx.fem._mixture import UNDERFLOW, Mixture, mixture, responses
from safem_fenicsx.fem._null_vector import Pinned, null_vector
from safem_fenicsx.fem._outflow import leaks, pressed, with_outflow
from safem_fenicsx.fem._space import Space
from safem_fenicsx.fem._tails import artificial_walls
from safem_fenicsx.fields import Field
from safem_fenicsx.meshing import Meshed, Scouting, build, coarsened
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
            study = begin(network, tol, seed, settings, comm)
        with showing(study.comm, progress):
            scouting = study.scout()
            outcome = adapt(study, scouting.layout, scouting.wells, solver(study, scouting.wells))
    return conclude(study, scouting, outcome, timings)


def conclude(
    study: Study, scouting: Scouting, outcome: Outcome[Solution], timings: dict[str, float]
) -> Density:
    """The density with its diagnostics. Collective."""
    solution, samples = outcome.attempt.result, scouting.samples
    used: dict[str, Any] = {"solver": solution.solver}
    if samples is not None and study.settings.samples is None:
        used |= {name: getattr(samples, name) for name in ("T", "Q", "B", "sampler")}
        used["starts"] = samples.starts.tolist()
    diagnostics = report(study, outcome, timings, solution.residual, scouting.warnings)
    diagnostics = dataclasses.replace(
        diagnostics,
        error_estimate=min(diagnostics.error_estimate, 2.0) if scouting.decided else 2.0,
        wall_mass=solution.wall_mass,
        settings=diagnostics.settings.replace(**used),
    )
    return make_density(
        study.network,
        study.system,
        solution.field,
        diagnostics,
        study.comm,
        samples=samples,
        wells=2.0 if scouting.contested else solution.wells,
        unjudged="the weight of a well that was left out" if scouting.incomplete else None,
    )


def solver(study: Study, wells: np.ndarray) -> Callable[[Meshed], Attempt[Solution]]:
    """The function that ``adapt`` calls with each mesh, given a point (w, d) in each well."""
    if study.degree > 1 or study.settings.adapt:
        attempt = functools.partial(_attempt, study, wells=wells, degrees=ladder(study.degree))
        # Losses would swamp rare transfers, and the walls of a given box are meant to reflect.
        if len(wells) > 1 or study.settings.box or not study.settings.adapt:
            return attempt
        return _draining_if_need_be(study, attempt)

    def attempt_with_coarser_mesh(meshed: Meshed) -> Attempt[Solution]:
        # On a large fixed mesh of degree 1, a solve of degree 2 would cost far more than it.
        attempt = _attempt(study, meshed, wells, range(1, 2))
        note("  estimating the error, on a coarser mesh")
        with stage("estimate"), stopwatch():
            coarser = build(coarsened(meshed), study.comm, wells)
            errors = np.full(len(meshed.cuboids), 2 / len(meshed.cuboids))
            if len(coarser.cuboids) < len(meshed.cuboids):
                rough = _attempt(study, coarser, wells, range(1, 2)).result.field
                errors = coarsening_errors(attempt.result.field, rough)
        return dataclasses.replace(attempt, cell_errors=attempt.cell_errors + errors)

    return attempt_with_coarser_mesh


def _draining_if_need_be(
    study: Study, attempt: Callable[..., Attempt[Solution]]
) -> Callable[[Meshed], Attempt[Solution]]:
    """Reflecting walls can trap a flow, and draining ones can empty a slow mode.

    So whenever refining stops helping, the other kind is tried, and the better one is kept.
    """
    before, drained = 0.5, False

    def attempt_either(meshed: Meshed) -> Attempt[Solution]:
        nonlocal before, drained
        latest = attempt(meshed, drained=drained)
        stuck = latest.error > max(before, study.tol)
        if stuck and len(pressed(artificial_walls(study.system, meshed))):
            other = attempt(meshed, drained=not drained)
            if other.error < latest.error:
                latest, drained = other, not drained
        before = min(before, latest.error)
        return latest

    return attempt_either


def _attempt(
    study: Study, meshed: Meshed, wells: np.ndarray, degrees: range, drained: bool = False
) -> Attempt[Solution]:
    rungs = factorisations(study, meshed, wells, degrees, reused=False, drained=drained)
    return climb(study, meshed, rungs)


def climb(
    study: Study,
    meshed: Meshed,
    rungs: Rungs,
    sequel: Sequel | None = None,
    guesses: Mapping[int, Field] | None = None,
) -> Attempt[Solution]:
    """Solve with each degree in turn, each starting from the last, and compare them. Collective.

    The sequel follows the solve of every degree. ``guesses``, by degree, are better starts.
    """
    system, count = study.system, len(meshed.cuboids)
    fields: list[Field] = []
    errors, transits, obstacle, bias = np.zeros(count), None, "", None
    with closing(rungs):
        for form, K in rungs:
            space = form.space
            parts = mixture(K, space.cell_loads()) if len(K.pins) > 1 else None
            start = (guesses or {}).get(space.degree, fields[-1] if fields else None)
            guess = None if start is None else space.unknowns(start)
            options = study.settings.petsc_options
            unknowns = parts.unknowns if parts else null_vector(K, guess, options)
            field = space.field(unknowns).normalised()
            following = sequel(form, K, field, parts) if sequel else None
            if space.degree == study.degree:
                # Transfers of the wrong sign, from a mesh far too coarse, leave a residual. The
                # error estimate answers for those.
                coarse = parts is not None and (parts.transfers < -UNDERFLOW).any()
                residual = K.residual(unknowns, checked=not coarse)
                kind = K.solver.setting
                solution, dofs = Solution(field, residual, 0.0, kind, following), space.size
            if parts and unknowable(parts):
                errors = np.full(count, 2 / count)
                obstacle = "the wells switch too rarely for floating point to give their weights"
            elif parts and space.degree == (ladder(study.degree)[-1] if fields else study.degree):
                with stage("estimate"):
                    endings = responses(K, transposed=True)
                    bias = weight_bias(system, space, parts, endings)
                    if fields:
                        errors, transits = weight_errors(
                            system, meshed, space, K, parts, endings, fields[-1], study.tol
                        )
            fields.append(field)

    with stage("estimate"):
        errors = errors + jump_errors(system, solution.field)
        if len(fields) > 1:
            errors += cell_errors(fields, study.degree, study.comm)
        walls = artificial_walls(system, meshed)
        tails = walls.tails(solution.field, study.comm)
        drained = None
        if K.losses is not None:
            drained = leaks(system, walls, solution.field), _place(space, K.pins[0])
        found = balance(system, solution.field, walls, study.comm, drained)
        if drained is not None:
            tails = with_outflow(tails, drained[0], found.mixing_time)
        solution = dataclasses.replace(solution, wall_mass=float(tails.masses.sum()), wells=bias)
        errors, tails = raised_to(found, errors, tails)
    attempt = Attempt(solution, dofs, errors, tails + transits if transits else tails, obstacle)
    return dataclasses.replace(
        attempt, obstacle=obstacle or found.obstacle(attempt.error, study.tol)
    )


def _place(space: Space, pin: int) -> np.ndarray:
    """The vertex (d,) that a pin is at."""
    cell, node = np.argwhere(space.dofs == pin)[0]
    return space.simplices.vertices[space.simplices.cells[cell, node]]
