"""The density conditioned on survival: the slowest mode of an operator that absorbs."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.special
from petsc4py import PETSc

from safem_fenicsx._errors import SafemError, SolverError
from safem_fenicsx._parallel import on_root
from safem_fenicsx._progress import note, showing, stage, stopwatch
from safem_fenicsx._settings import Settings
from safem_fenicsx.analysis._adapt import Attempt, adapt, report
from safem_fenicsx.analysis._green import Dual, GreenOperator
from safem_fenicsx.analysis.passage._backward import TOO_RARE
from safem_fenicsx.analysis.passage._routes import Routes, plan_routes
from safem_fenicsx.discretisation._problem import Problem, pose
from safem_fenicsx.fem._exits import cut_mesh, edge_errors, stopping, trap_region
from safem_fenicsx.fem._forms import mass_matrix
from safem_fenicsx.fem._losses import losses
from safem_fenicsx.fem._space import make_space
from safem_fenicsx.fem.estimates._balance import balance, raised_to
from safem_fenicsx.fem.estimates._degrees import (
    cell_errors,
    compared_degrees,
    coupling_errors,
    jump_errors,
)
from safem_fenicsx.fem.estimates._dual_weighted import at_least, wall_errors
from safem_fenicsx.fem.estimates._truncation import artificial_boundary
from safem_fenicsx.fem.model_error._overshoot import model_terms
from safem_fenicsx.fields import Field
from safem_fenicsx.linalg._eigen import dominant
from safem_fenicsx.meanfield import AbsorbingSet, absorbing_sets, phase_portrait, reached
from safem_fenicsx.meshing import TreeMesh, sample
from safem_fenicsx.model import (
    Condition,
    Frame,
    Network,
    condition_of,
    constants_of,
    require_autonomous,
)
from safem_fenicsx.results import Density, make_density, with_model_error


@dataclass(frozen=True)
class _ModelErrors:
    """The rate's, and the density's from its exits and from the weights of its wells."""

    rate: float
    exits: float
    wells: float | None


@dataclass(frozen=True, eq=False)
class _Solution:
    """The density and the rate on one mesh, what finds their model errors, and the residual."""

    field: Field
    rate: float
    model_errors: Callable[[], _ModelErrors]
    residual: float


def quasi_stationary(
    network: Network,
    *,
    absorbing: str | None = None,
    tol: float | None = None,
    seed: int = 0,
    settings: Settings | None = None,
    comm: MPI.Intracomm | None = None,
    progress: bool = False,
) -> Density:
    """The long-run density of the runs in which no species has died out. Collective.

    Its ``extinction_rate`` is the rate at which those runs are lost.

    Args:
        network: The model, with at most three independent species.
        absorbing: A condition, such as ``"X <= 5"``, that counts as extinction too.
        tol: Bound on the density's L1 error and on the rate's relative error; 1e-2 if unset.
        seed: Seed of the simulations that place the mesh.
        settings: Parameters of the method. Whatever is unset is chosen automatically.
        comm: The ranks that share the solve; ``MPI.COMM_WORLD`` if unset.
        progress: Whether to report on stderr as the work goes on.

    Raises:
        SafemError: The input is bad, nothing can die out, or the solve failed.

    Warns:
        AccuracyWarning: The tolerance could not be met.
        ApproximationWarning: The master equation's density or rate may be far from these.
    """
    with stopwatch() as timings:
        with stage("model"):
            problem = pose(network, tol, seed, settings, comm, exact=True)
            require_autonomous(problem.system)
            frame, constants = Frame.of(problem.system), constants_of(network)
            named = [] if absorbing is None else [condition_of(absorbing, frame, constants)]
        with showing(problem.comm, progress):
            traps, routes, inside = _scout(problem, named)
            attempt = functools.partial(_attempt, problem, named, traps, routes)
            outcome = adapt(problem, routes.layout, inside, attempt)

    solution = outcome.attempt.result
    diagnostics = report(problem, outcome, timings, solution.residual)
    errors = solution.model_errors()
    diagnostics = with_model_error(diagnostics, "extinction rate", errors.rate)
    return make_density(
        network,
        problem.system,
        solution.field,
        diagnostics,
        problem.comm,
        extinction_rate=solution.rate,
        wells=errors.wells,
        exits=errors.exits,
        unjudged="the rate, below degree 3" if math.isnan(errors.rate) else None,
    )


def _scout(
    problem: Problem, named: Sequence[Condition]
) -> tuple[list[AbsorbingSet], Routes, np.ndarray]:
    """The traps, the first mesh, and points (n, d) in each part of it that matters."""
    system = problem.system
    with stage("starts"):
        note("finding steady states and the way to extinction")
        portrait = on_root(problem.comm, lambda: phase_portrait(system))
        traps = absorbing_sets(system, np.vstack([system.initial, portrait.wells]), np.zeros(1))
    exits, initial = [*named, *map(trap_region, traps)], system.initial.astype(float)[None]
    absent = ~system.species_matrix.any(axis=1) & (system.species_offset == 0)
    if not exits and absent.any():
        raise SafemError(
            f"{system.species[absent.argmax()]} is absent at the start and nothing can make it, "
            "and no other species can die out. Give it a count with initial=, or use solve."
        )
    if not exits:
        raise SafemError(
            "No species of this network can die out, so solve gives its long-run density. If a "
            "wall prevents it, take the wall away, or say what counts as extinction, as in "
            f"absorbing='{system.coordinates[0]} <= 1'."
        )
    survivors = [a for a in portrait.living if not reached(exits, a.points).all()]
    if not survivors and reached(exits, initial)[0]:
        raise SafemError(
            "The network starts extinct, and has no well to survive in. Give initial counts "
            "outside the absorbing states."
        )
    if named:
        routes = plan_routes(problem, portrait, exits, start=None if survivors else initial[0])
        return traps, routes, routes.wells if survivors else initial
    with stage("sampling"):
        points = sample(
            system, portrait, problem.settings, problem.seed, problem.comm, survive=True
        )[1]
    routes = plan_routes(problem, portrait, exits, settled=points)
    return traps, routes, routes.wells if survivors else points[-1:]


def _attempt(
    problem: Problem,
    named: Sequence[Condition],
    traps: list[AbsorbingSet],
    routes: Routes,
    meshed: TreeMesh,
) -> Attempt[_Solution]:
    system, cut = problem.system, cut_mesh(meshed, named)
    mesh, degrees = cut.meshed.simplices, compared_degrees(problem.degree)
    fields: list[Field] = []
    space, rates = make_space(mesh, degrees[0], problem.comm), []
    for degree in degrees:
        space = space if degree == space.degree else space.of_degree(degree)
        drains = losses(system, mesh, traps, degree)[0]
        with stopping(problem, cut, space, routes.wells, drains) as A:
            if A.beyond_floats:
                raise SafemError(TOO_RARE)
            M = mass_matrix(space)
            guess = space.unknowns(fields[-1]) if fields else A.free * 1.0
            lifetime, unknowns = _slowest(problem, A, M, A.forward, guess, _in_the_wells(A))
            fields.append(space.field(unknowns).normalised())
            rates.append(1 / lifetime)
            if degree == degrees[-1]:
                survival, *weights = _duals(problem, A, M, space.unknowns(fields[-1]), lifetime)
                shares = A.endings[: len(weights)] @ space.product(M, space.unknowns(fields[-1]))
            M.destroy()

    with stage("estimate"):
        p, walls = fields[-1], artificial_boundary(system, cut.meshed)
        g = p.with_values(p.values / abs(rates[-1]))
        change = 1.0 if A.unresolved or rates[-1] < 0 else abs(1 - rates[-2] / rates[-1])
        of_rate = at_least(coupling_errors(system, g, survival.local), change)
        of_rate += edge_errors(problem, cut, space, g, survival.field)
        of_density = cell_errors(fields, problem.degree, problem.comm) + jump_errors(system, p)
        of_density += sum(2 * coupling_errors(system, p, weight.local) for weight in weights)
        source = abs(rates[-1]) * np.abs(survival.field.values).mean(axis=1)
        found = balance(system, p, walls, problem.comm, with_exits=True)
        of_density, beyond = raised_to(found, of_density, walls.tails(p, problem.comm))
        candidates = [beyond, wall_errors(walls, g, survival.local, source)]
        candidates += [wall_errors(walls, p, weight.local, 0.0) for weight in weights]
        tails = max(candidates, key=lambda one: one.masses.sum())
        tails = dataclasses.replace(tails, inside=cut.gathered(p.absolute_integrals()))

    def model_errors() -> _ModelErrors:
        rhs = survival.field.with_values(abs(rates[-1]) * survival.field.values)
        of_rate = abs(model_terms(system, cut, system.initial, g, survival, rhs))
        changes = [model_terms(system, cut, system.initial, p, weight) for weight in weights]
        # A change of the flux at the exits lasts in the density until it has mixed.
        of_density = 2 * of_rate * min(abs(rates[-1]) * found.mixing_time, 1.0) if named else 0.0
        wells = _weight_bias(shares, np.array(changes)) if weights else None
        return _ModelErrors(of_rate, float(np.nan_to_num(of_density)), wells)

    own = degrees.index(problem.degree)
    solution = _Solution(fields[own], abs(rates[own]), model_errors, A.K.solver.residual)
    return Attempt(solution, space.size, cut.gathered(np.maximum(of_rate, of_density)), tails)


def _weight_bias(shares: np.ndarray, changes: np.ndarray) -> float | None:
    """The L1 distance between the weights of wells, from first-order changes to all but the last.

    It is their odds that change in proportion, however far that takes them.
    """
    if not np.isfinite(changes).all():
        return None
    shares = np.maximum(np.append(shares, 1 - shares.sum()), 1e-12)
    logs = np.log(shares) + np.append(changes, -changes.sum()) / shares
    return float(np.abs(scipy.special.softmax(logs) - shares).sum())


def _slowest(
    problem: Problem,
    A: GreenOperator,
    M: PETSc.Mat,
    solve: Callable[[np.ndarray], np.ndarray],
    guess: np.ndarray,
    genuine: Callable[[float, np.ndarray], bool],
) -> tuple[float, np.ndarray]:
    """The mean lifetime and its eigenvector (size,), by inverse iteration under SLEPc.

    A corner of the mesh's rim can hold probability for longer than the model does, so the slowest
    mode that is ``genuine`` is taken. If none is, the error estimate will say so of the slowest.
    """
    space = A.space
    first = solve(space.product(M, guess / np.abs(guess).max()))
    scale = np.abs(first).max()  # a lifetime's square could overflow

    def invert(x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = solve(space.product(M, space.gather(x)) / scale)[space.owned]

    options = problem.settings.petsc_options
    for count in (1, 12):
        sizes = {"eps_nev": min(count, space.size), "eps_ncv": min(8 + 2 * count, space.size)}
        defaults = {**sizes, "eps_tol": 1e-9, "eps_max_it": 100}
        values, vectors = dominant(space, invert, first / scale, defaults, options)
        for value, vector in zip(scale * values, vectors, strict=True):
            if not value.imag and genuine(value.real, vector.real):
                return float(value.real), vector.real
    if not len(values):
        raise SolverError(
            "SLEPc found no quasi-stationary density. Check any petsc_options, or leave the "
            "settings unset."
        )
    return float(scale * values[0].real), vectors[0].real


def _in_the_wells(A: GreenOperator) -> Callable[[float, np.ndarray], bool]:
    """A test of whether a mode decays, and lies where runs from the wells spend their time."""

    def shares(unknowns: np.ndarray) -> np.ndarray:
        masses = A.space.field(unknowns).absolute_integrals()
        return masses / masses.sum()

    if not len(A.K.pins):
        return lambda lifetime, _: lifetime > 0
    visited = shares(A.forward(A.K.sources(np.ones(len(A.K.pins)))))
    return lambda lifetime, mode: lifetime > 0 and np.minimum(shares(mode), visited).sum() > 0.05


def _duals(
    problem: Problem, A: GreenOperator, M: PETSc.Mat, density: np.ndarray, lifetime: float
) -> list[Dual]:
    """What weighs the errors of the rate, and of each well's probability if there are several."""
    space = A.space

    def backward(load: np.ndarray) -> np.ndarray:
        return space.unknowns(A.backward(load).field)

    def matches(other: float, _: np.ndarray) -> bool:
        return abs(other / lifetime - 1) < 1e-4

    left = _slowest(problem, A, M, backward, A.free * 1.0, matches)[1]
    load = space.product(M, left)
    loads = [load / (load @ density) / lifetime]
    for ending in A.endings[: len(A.K.pins) - 1] if len(A.K.pins) else ():
        share = space.product(M, ending)
        loads.append(share - (share @ density) * space.cell_loads())
    return [A.backward(load) for load in loads]
