"""The density conditioned on survival: the slowest mode of a generator that absorbs."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from safem_fenicsx._errors import SafemError, SolverError
from safem_fenicsx._parallel import on_root, shared_failure
from safem_fenicsx._progress import note, showing, stage, stopwatch
from safem_fenicsx._settings import Settings
from safem_fenicsx.analysis._adapt import Attempt, adapt, report
from safem_fenicsx.analysis._choice import counting_as_needed
from safem_fenicsx.analysis._first import for_exits
from safem_fenicsx.analysis._green import GreenOperator, green_operator
from safem_fenicsx.analysis.passage._backward import TOO_RARE
from safem_fenicsx.analysis.passage._routes import as_condition, glimpse_of, plan_routes, thickened
from safem_fenicsx.discretisation import (
    Discrete,
    Discretisation,
    Dual,
    Errors,
    Exits,
    Function,
    Problem,
    Routes,
    at_least,
    pose,
    require_agreement,
)
from safem_fenicsx.linalg import dominant
from safem_fenicsx.meanfield import absorbing_sets, phase_portrait, reached
from safem_fenicsx.meshing import sample
from safem_fenicsx.model import (
    Condition,
    Frame,
    Network,
    condition_of,
    constants_of,
    require_autonomous,
)
from safem_fenicsx.results import Density, with_model_error

_CANDIDATES = 12  # modes that are sought if the slowest belongs to the artificial boundary
_OVERLAP = 0.05  # the least that a genuine mode shares with where runs from the wells go
_SAME = 1e-4  # the relative difference of the lifetimes that a mode's two vectors give


@dataclass(frozen=True, eq=False)
class _Survivors:
    """The slowest mode in one space: its density and its rate of decay."""

    density: Function
    rate: float


@dataclass(frozen=True, eq=False)
class _Survival:
    """The answer on one discretisation.

    Attributes:
        result: In the space that gives the result.
        best: In the last space, which the rest belong to.
        dual: The left vector, which weighs the errors of the rate.
        weights: What weighs those of each well's probability, but for the last well's.
        shares: Those probabilities.
        mixing_time: The time in which the density forgets a change.
        residual: Of the linear solves.
    """

    result: _Survivors
    best: _Survivors
    dual: Dual
    weights: Sequence[Dual]
    shares: np.ndarray
    mixing_time: float
    residual: float


def quasi_stationary(
    network: Network,
    *,
    absorbing: str | None = None,
    discrete: Discrete = "auto",
    tol: float | None = None,
    seed: int = 0,
    settings: Settings | None = None,
    comm: MPI.Intracomm | None = None,
    progress: bool = False,
) -> Density:
    """The long-run density of the runs in which no species has died out. Collective.

    Its ``extinction_rate`` is the rate at which those runs are lost.

    Args:
        network: The model.
        absorbing: A condition, such as ``"X <= 5"``, that counts as extinction too.
        discrete: The species to count one by one, as for ``solve``.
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
            problem = pose(network, tol, seed, settings, comm, discrete=discrete, precise=True)
            require_autonomous(problem.system)
            frame, constants = Frame.of(problem.system), constants_of(network)
            with shared_failure(problem.comm):
                texts = [] if absorbing is None else [absorbing]
                named = [condition_of(text, frame, constants, problem.countable) for text in texts]
            require_agreement(problem.comm, absorbing, "absorbing conditions")
        with showing(problem.comm, progress):
            routes, exits, within = _prepared(problem, named)
            analyse = functools.partial(_analyse, routes, exits, within, timings)
            needed = tuple(axis for condition in named for axis in condition.equated)
            return counting_as_needed(problem, analyse, glimpse_of(routes), needed=needed)


def _analyse(
    routes: Routes, exits: Exits, within: np.ndarray, timings: dict[str, float], problem: Problem
) -> Density:
    first = for_exits(problem, routes, exits, within)
    outcome = adapt(first, functools.partial(attempt_survival, routes.wells))
    solution, discretisation = outcome.attempt.result, outcome.attempt.discretisation
    diagnostics = report(outcome, timings, solution.residual)
    of_rate, of_wells = _model_errors(discretisation, solution)
    # A change of the flux at the exits lasts in the density until it has mixed.
    lasting = min(abs(solution.best.rate) * solution.mixing_time, 1.0) * bool(exits.conditions)
    return discretisation.density(
        solution.result.density,
        with_model_error(diagnostics, "extinction rate", of_rate),
        extinction_rate=abs(solution.result.rate),
        wells=of_wells,
        exits=float(np.nan_to_num(2 * of_rate * lasting)),
        unjudged="the rate, below degree 3" if math.isnan(of_rate) else None,
    )


def _prepared(problem: Problem, named: Sequence[Condition]) -> tuple[Routes, Exits, np.ndarray]:
    """Where the survivors go, where they end, and points (n, d) among them."""
    system = problem.system
    with stage("starts"):
        note("finding steady states and the way to extinction")
        portrait = on_root(problem.comm, lambda: phase_portrait(system))
        absorbing = absorbing_sets(system, np.vstack([system.initial, portrait.wells]), np.zeros(1))
    exits, initial = (
        [*map(thickened, named), *map(as_condition, absorbing)],
        system.initial.astype(float)[None],
    )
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
        within = initial
        routes = plan_routes(problem, portrait, exits, start=None if survivors else initial[0])
    else:
        with stage("sampling"):
            arguments = problem.settings, problem.seed, problem.comm
            points = sample(system, portrait, *arguments, survive=True)[1]
        within, routes = points[-1:], plan_routes(problem, portrait, exits, settled=points)
    return routes, Exits(named, absorbing), routes.wells if survivors else within


def attempt_survival(wells: np.ndarray, discretisation: Discretisation) -> Attempt[_Survival]:
    """Find the slowest mode in each space in turn, and estimate the errors of its two parts."""
    problem, spaces, found = discretisation.problem, discretisation.spaces(), list[_Survivors]()
    for space in spaces:
        with green_operator(discretisation, space, wells) as A:
            if A.chain.beyond_floats:
                raise SafemError(TOO_RARE)
            M = discretisation.mass(space)
            guess = space.unknowns(found[-1].density) if found else A.free * 1.0
            lifetime, unknowns = _slowest(problem, A, M, A.forward, guess, _in_the_wells(A))
            found.append(_Survivors(space.field(unknowns).normalised(), 1 / lifetime))
            if space is spaces[-1]:
                unknowns = space.unknowns(found[-1].density)
                dual, *weights = _duals(problem, A, M, unknowns, lifetime)
                shares = A.committors[: len(weights)] @ space.product(M, unknowns)
            M.destroy()

    with stage("estimate"):
        p, rate = found[-1].density, found[-1].rate
        g = p.with_values(p.values / abs(rate))
        change = 1.0 if A.chain.unresolved or rate < 0 else abs(1 - found[-2:][0].rate / rate)
        of_rate = at_least(discretisation.dual_weighted_errors(g, dual.local), change)
        of_rate += discretisation.exit_errors(space, g, dual.field)
        cells = discretisation.density_errors([each.density for each in found])
        cells += sum(2 * discretisation.dual_weighted_errors(p, one.local) for one in weights)
        balance = discretisation.balance(p)
        of_density = balance.errors(cells)
        source = abs(rate) * np.abs(dual.field.values).mean(axis=1)
        candidates = [of_density.tails, discretisation.dual_weighted_tails(g, dual.local, source)]
        candidates += [discretisation.dual_weighted_tails(p, one.local, 0.0) for one in weights]
        tails = max(candidates, key=lambda one: one.mass)
        tails = dataclasses.replace(tails, inside=p.absolute_integrals())
    result = found[[each.degree for each in spaces].index(discretisation.degree)]
    residual = A.K.solver.residual
    solution = _Survival(result, found[-1], dual, weights, shares, balance.mixing_time, residual)
    errors = Errors(np.maximum(of_rate, of_density.cells), tails)
    return Attempt(solution, discretisation, space.size, errors)


def _model_errors(
    discretisation: Discretisation, solution: _Survival
) -> tuple[float, float | None]:
    """What the master equation changes: the rate, relatively, and the weights of wells, in L1."""
    p, rate, dual = solution.best.density, abs(solution.best.rate), solution.dual
    source = dual.field.with_values(rate * dual.field.values)
    of_rate = abs(discretisation.model_shift(p.with_values(p.values / rate), dual, source))
    changes = np.real([discretisation.model_shift(p, weight) for weight in solution.weights])
    return of_rate, _weight_bias(solution.shares, changes) if len(changes) else None


def _weight_bias(shares: np.ndarray, changes: np.ndarray) -> float | None:
    """The L1 distance between the weights of wells, from first-order changes to all but the last.

    It is their odds that change in proportion, however far that takes them.
    """
    if not np.isfinite(changes).all():
        return None
    shares = np.maximum(np.append(shares, 1 - shares.sum()), 1e-12)
    logs = np.log(shares) + np.append(changes, -changes.sum()) / shares
    odds = np.exp(logs - logs.max())
    return float(np.abs(odds / odds.sum() - shares).sum())


def _slowest(
    problem: Problem,
    A: GreenOperator,
    M: PETSc.Mat,
    solve: Callable[[np.ndarray], np.ndarray],
    guess: np.ndarray,
    genuine: Callable[[float, np.ndarray], bool],
) -> tuple[float, np.ndarray]:
    """The mean lifetime and its eigenvector (size,), by inverse iteration under SLEPc.

    A corner of the artificial boundary can hold probability for longer than the model does, so the
    slowest mode that is ``genuine`` is taken. If none is, the error estimate will say so.
    """
    space = A.space
    first = solve(space.product(M, guess / np.abs(guess).max()))
    scale = np.abs(first).max()  # a lifetime's square could overflow

    def invert(x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = solve(space.product(M, space.gather(x)) / scale)[space.owned]

    options = problem.settings.petsc_options
    for count in (1, _CANDIDATES):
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
    return lambda lifetime, mode: (
        lifetime > 0 and np.minimum(shares(mode), visited).sum() > _OVERLAP
    )


def _duals(
    problem: Problem, A: GreenOperator, M: PETSc.Mat, density: np.ndarray, lifetime: float
) -> list[Dual]:
    """What weighs the errors of the rate, and of each well's probability if there are several."""
    space = A.space

    def backward(load: np.ndarray) -> np.ndarray:
        return space.unknowns(A.backward(load).field)

    def matches(other: float, _: np.ndarray) -> bool:
        return abs(other / lifetime - 1) < _SAME

    left = _slowest(problem, A, M, backward, A.free * 1.0, matches)[1]
    load = space.product(M, left)
    loads = [load / (load @ density) / lifetime]
    for committor in A.committors[: len(A.K.pins) - 1] if len(A.K.pins) else ():
        share = space.product(M, committor)
        loads.append(share - (share @ density) * space.cell_loads())
    return [A.backward(load) for load in loads]
