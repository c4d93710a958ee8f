"""The derivatives of a density by parameters, in the long run or over time."""

import dataclasses
import re
from collections.abc import Iterable, Mapping
from typing import Any, Literal

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from safem_fenicsx._errors import AccuracyWarning, SafemError, recorded, warn
from safem_fenicsx._parallel import communicator, on_root, shared_failure
from safem_fenicsx._progress import note, showing, stage, stopwatch
from safem_fenicsx._settings import Settings, require_plain
from safem_fenicsx.analysis._adapt import report
from safem_fenicsx.analysis.evolution import checked_times
from safem_fenicsx.analysis.parameters._over_time import Placed, surveyed
from safem_fenicsx.analysis.parameters._stationary_slopes import (
    in_the_stationary_law,
    of_derivatives,
)
from safem_fenicsx.discretisation import Discrete, Options, pose, require_agreement
from safem_fenicsx.model import Network, quoted, reduce, value_of
from safem_fenicsx.results import SensitivityCourse, field_of, sized


def sensitivity(
    network: Network,
    parameters: str | Iterable[str] | None = None,
    *,
    times: ArrayLike | None = None,
    start: Mapping[str, float] | Literal["stationary"] | None = None,
    discrete: Discrete = "auto",
    tol: float | None = None,
    seed: int = 0,
    settings: Settings | None = None,
    comm: MPI.Intracomm | None = None,
    progress: bool = False,
) -> Any:
    """The derivatives of the density and its moments by parameters. Collective.

    Args:
        network: The model.
        parameters: One name, or a list of them; by default all of ``network.parameters``. A name
            may also be "volume", or a species that is fixed or in a conserved total, for its
            initial count. Whatever is defined in terms of a parameter changes with it.
        times: Those of an evolution, in which any initial count may be named too, and the default
            parameters are those of ``fit``. Unset, the density is the stationary one.
        start: With ``times``: counts that replace the initial ones, or "stationary".
        discrete: The species to count one by one, as for ``solve``.
        tol: Bound on the relative error of each derivative, in L1. The density meets it too.
            If unset it is 1e-2, or 5e-2 for three continuous species, which the mesh of a
            default ``solve`` is then usually fine enough for.
        seed: Seed of the simulations that place the mesh.
        settings: Parameters of the method, as for ``solve``.
        comm: The ranks that share the work; ``MPI.COMM_WORLD`` if unset.
        progress: Whether to report on stderr as the work goes on.

    Returns:
        A ``Sensitivity``; with ``times``, a ``SensitivityCourse`` of one for each.

    Raises:
        SafemError: A parameter is unknown, there is no derivative by it, or ``solve`` would fail.

    Warns:
        AccuracyWarning: The tolerance could not be met.
        ApproximationWarning: The Fokker-Planck equation may be far from the master equation.
    """
    single, comm = isinstance(parameters, str), communicator(comm)
    if times is not None:
        with shared_failure(comm):
            network, settled = started(network, start)
            require_plain("times", times)
            parameters = constants_in(network) if parameters is None else parameters
            times, names = checked_times(times, 0.0), names_of(network, parameters, over_time=True)
        require_agreement(comm, (str(network), times.tobytes(), *names), "networks, times or names")
        options = Options(discrete, tol, seed, settings, MPI.COMM_SELF)
        with showing(comm, progress):
            question = network, names, single, times, settled, options
            course = on_root(comm, lambda: recorded(lambda: _over_time(*question))).replayed()
        return course._on(comm)
    with stopwatch() as timings:
        with stage("model"):
            problem = pose(network, tol, seed, settings, comm, discrete=discrete)
            with shared_failure(comm):
                names = names_of(network, parameters)
                if start is not None:
                    raise SafemError("The stationary density forgets any start. Give times= too.")
            require_agreement(comm, tuple(names), "parameters")
        with showing(comm, progress):
            found = in_the_stationary_law(problem, names, timings)
    return dataclasses.replace(found, _single=single)


def started(network: Network, start: object) -> tuple[Network, bool]:
    """The network with the counts of a start, and whether that is the stationary law instead."""
    if not isinstance(network, Network):
        reduce(network)  # says what a network is
    if isinstance(start, Mapping):
        return network.replace(initial=start), False
    if start is None or (isinstance(start, str) and start == "stationary"):
        return network, start is not None
    raise SafemError(
        'start must be a dict of counts or "stationary" here, since a density says nothing of how '
        "it depends on the parameters. Begin earlier, and give the network events."
    )


def _over_time(
    network: Network,
    names: list[str],
    single: bool,
    times: np.ndarray,
    settled: bool,
    options: Options,
) -> SensitivityCourse:
    wanted = np.unique(times)
    with stopwatch() as timings:
        course, setting = surveyed(network, wanted, settled, options)
        note("the derivatives")
        placed = Placed.about(setting, network, names)
        outcome = placed.adapted(placed.experiment(network, names))[1]
    for message in outcome.warnings:
        warn(message, AccuracyWarning)
    timings = {
        k: timings.get(k, 0.0) + course.diagnostics.timings.get(k, 0.0)
        for k in (*course.diagnostics.timings, *timings)
    }
    whole, each = report(outcome, timings, 0.0, course.diagnostics.warnings), []
    for found, p in zip(outcome.attempt.result, course, strict=True):
        trust, own = p.diagnostics.trust, sized(whole, field_of(found.density))
        diagnostics = dataclasses.replace(own, trust=trust, discrete=found.discrete)
        density = dataclasses.replace(found.density, network=network, diagnostics=diagnostics)
        diagnostics = of_derivatives(diagnostics)
        each.append(
            dataclasses.replace(found, density=density, diagnostics=diagnostics, _single=single)
        )
    return SensitivityCourse(tuple(each[k] for k in np.searchsorted(wanted, times)))


def constants_in(network: Network) -> list[str]:
    """The parameters that are numbers and set no initial count. A file's sizes are left out."""
    given, counts = network._definition["parameters"], network._definition["initial"].values()
    used = re.findall(r"\w+", " ".join(x for x in counts if isinstance(x, str)))
    sizes = {*used, "system_size", "default_compartment"}
    return [x for x in network.parameters if not isinstance(given[x], str) and x not in sizes]


def names_of(network: Network, parameters: Any, *, over_time: bool = False) -> list[str]:
    """The parameters that were named, or all of them."""
    given = network.parameters if parameters is None else parameters
    several = isinstance(given, Iterable) and not isinstance(given, str)
    names: list[Any] = list(given) if several else [given]
    if isinstance(given, set | frozenset):
        raise SafemError("Give the parameters as a list. A set has no order for the derivatives.")
    for name in names:
        value_of(network, name, over_time=over_time)  # refuses what is no parameter
    if not names:
        raise SafemError(
            "There is no parameter to differentiate by. Name the rate constants in parameters=, "
            "and give at least one."
        )
    if len(set(names)) < len(names):
        raise SafemError(f"{quoted(names)} names a parameter twice. Give each once.")
    return names
