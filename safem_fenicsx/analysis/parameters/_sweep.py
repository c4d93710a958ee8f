"""Stationary densities along a parameter.

The middle value is solved in full. Its mesh then serves the values on either side, each with its
own error estimate, until one of them finds it wanting. Those beyond are treated in the same way.
"""

import re
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np

from safem_fenicsx._errors import (
    ApproximationWarning,
    SafemError,
    SafemWarning,
    holding_warnings,
    warn,
)
from safem_fenicsx._parallel import communicator, shared_failure
from safem_fenicsx._progress import note, showing, stage, stopwatch
from safem_fenicsx._settings import Settings, check_arguments
from safem_fenicsx.analysis._stationary import find_stationary
from safem_fenicsx.analysis.parameters._reference import Reference, can_serve_others
from safem_fenicsx.discretisation import Discrete, checked_discrete, pose, require_agreement
from safem_fenicsx.meanfield import PhasePortrait
from safem_fenicsx.model import Network, checked_number, listed, quoted, reduce, value_of, varied
from safem_fenicsx.results import Density, Sweep, joint_of


@dataclass(frozen=True, eq=False)
class _Findings:
    """What is known so far, by value, and the values that have a mesh of their own."""

    densities: dict[float, Density] = field(default_factory=dict)
    failures: dict[float, SafemError] = field(default_factory=dict)
    cycles: dict[float, list[dict[str, float]]] = field(default_factory=dict)
    warned: dict[float, list[SafemWarning]] = field(default_factory=dict)
    in_full: list[float] = field(default_factory=list)

    def add(self, value: float, density: Density, portrait: PhasePortrait) -> None:
        self.densities[value] = density
        self.cycles[value] = [
            dict(zip(density.species, joint_of(density).counts(cycle[0]), strict=True))
            for cycle in portrait.cycles
        ]


def sweep(
    network: Network,
    parameter: str,
    values: Iterable[float],
    *,
    discrete: Discrete = "auto",
    tol: float | None = None,
    seed: int = 0,
    settings: Settings | None = None,
    comm: MPI.Intracomm | None = None,
    progress: bool = False,
) -> Sweep:
    """The stationary density at each value of a parameter. Collective.

    Args:
        network: The model.
        parameter: Its name. It may also be "volume", or a species that is fixed or in a conserved
            total, for its initial count. Whatever is defined in terms of it changes with it.
        values: In any order.
        discrete: The species to count one by one, as for ``solve``.
        tol: Bound on the L1 error of each density, as for ``solve``; 1e-2 if unset.
        seed: Seed of the simulations that place the meshes.
        settings: Parameters of the method, as for ``solve``.
        comm: The ranks that share the work; ``MPI.COMM_WORLD`` if unset.
        progress: Whether to report on stderr as the work goes on.

    Returns:
        A sequence with a density for each value, or None where there is none.

    Raises:
        SafemError: The input is bad, or every value failed.

    Warns:
        SafemWarning: Some values failed. What ``solve`` warns of is said once for all values.
    """
    start, comm, found = time.perf_counter(), communicator(comm), _Findings()
    with shared_failure(comm):
        check_arguments(tol, seed, settings)
        checked_discrete(discrete)
        if not isinstance(network, Network):
            reduce(network)  # says what a network is
        value_of(network, parameter)
        given = _numbers(values, parameter)
    require_agreement(comm, (parameter, tuple(given)), "parameters or values")
    stretches = [sorted(set(given))]
    with showing(comm, progress):
        while stretches:
            stretch = stretches.pop()
            middle = len(stretch) // 2
            value, sides = stretch[middle], [stretch[middle + 1 :], stretch[:middle][::-1]]
            note(f"{parameter} = {value:g}")
            try:
                with _recording(found, value), stopwatch() as timings:
                    with stage("model"):
                        own = varied(network, parameter, value)
                        problem = pose(own, tol, seed, settings, comm, discrete=discrete)
                    full = find_stationary(problem, timings)
                    preview, outcome = full.preview, full.outcome
                    found.add(value, full.density, preview.portrait)
            except SafemError as error:
                found.failures[value] = error.with_traceback(None)
            else:
                found.in_full.append(value)
                if any(sides) and can_serve_others(preview, outcome):
                    with outcome.attempt.discretisation.reusable() as cells:
                        reference = Reference(preview, cells, automatic=problem.automatic)
                        sides = [
                            _left(reference, network, parameter, side, found) for side in sides
                        ]
            stretches += [sorted(side) for side in sides if side]
    failures = dict(sorted(found.failures.items()))
    if not found.densities:
        value, first = next(iter(failures.items()))
        raise type(first)(f"No value of {parameter} has a density. At {value:g}: {first}")
    return Sweep(
        network,
        parameter,
        np.array(given),
        failures,
        len(found.in_full),
        max(comm.allgather(time.perf_counter() - start)),
        _warn_once(parameter, found),
        tuple(map(found.densities.get, given)),
        found.cycles,
    )


def _left(
    reference: Reference, network: Network, parameter: str, values: list[float], found: _Findings
) -> list[float]:
    """Solve for the values in turn. Returns the rest, once the reference fails."""
    for done, value in enumerate(values):
        try:
            with _recording(found, value):
                result = reference.solve(varied(network, parameter, value), value)
        except SafemError:  # a full solve may do better, or else says why not
            result = None
        if result is None:
            return values[done:]
        note(f"{parameter} = {value:g}, on the same mesh")
        found.add(value, *result)
    return []


def _numbers(values: object, parameter: str) -> list[float]:
    several = isinstance(values, Iterable) and not isinstance(values, str | bytes | set | frozenset)
    given = list(values) if several and getattr(values, "ndim", 1) == 1 else []  # type: ignore[call-overload]
    if not given:
        raise SafemError(
            f"Give a list of values of {parameter}, such as numpy.linspace(1, 2, 20), "
            f"not {quoted(values)}."
        )
    return [checked_number(value, f"A value of {parameter}") for value in given]


@contextmanager
def _recording(found: _Findings, value: float) -> Iterator[None]:
    """Hold back the block's warnings, so that none of them ends the sweep or comes many times."""
    with holding_warnings() as held:
        yield
    found.warned[value] = held


def _warn_once(parameter: str, found: _Findings) -> tuple[str, ...]:
    """Give one warning for each kind of failure or doubt, with the values that it concerns."""
    kinds: dict[tuple[type, str], dict[float, BaseException]] = {}
    for value in sorted(found.warned | found.failures):
        failure = found.failures.get(value)
        for problem in [failure] if failure else found.warned[value]:
            kinds.setdefault((type(problem), _wording(problem)), {})[value] = problem
    messages = []
    for (kind, _), problems in kinds.items():
        first, example = next(iter(problems.items()))
        where = f"{parameter} = {listed(f'{value:g}' for value in problems)}"
        which = f" (quoting {first:g})" * (len(set(map(str, problems.values()))) > 1)
        opening = "At" if issubclass(kind, Warning) else "There is no density at"
        messages.append(f"{opening} {where}{which}: {example}")
        warn(messages[-1], kind if issubclass(kind, SafemWarning) else SafemWarning)
    return tuple(messages)


def _wording(problem: BaseException) -> str:
    """What tells kinds of a class apart: the text but for its numbers. Distrust is of one kind."""
    if isinstance(problem, ApproximationWarning):
        return ""
    return re.sub(r"-?\d[\d,.]*(e[-+]?\d+)?", "", str(problem))
