"""Rate constants from the counts of single cells, by maximum likelihood."""

import dataclasses
import math
import time as clock
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

from mpi4py import MPI

import numpy as np

from safem_fenicsx._errors import (
    AccuracyWarning,
    ApproximationWarning,
    SafemError,
    SafemWarning,
    holding_warnings,
    recorded,
    warn,
)
from safem_fenicsx._parallel import communicator, on_root, shared_failure
from safem_fenicsx._progress import note, showing
from safem_fenicsx._settings import Settings, check_arguments
from safem_fenicsx.analysis.fitting._arguments import (
    checked_bounds,
    checked_capture,
    first_places,
)
from safem_fenicsx.analysis.fitting._cells import cell_groups
from safem_fenicsx.analysis.fitting._likelihood import LEVERAGE, Likelihood, Point, efficiencies
from safem_fenicsx.analysis.fitting._search import maximum
from safem_fenicsx.analysis.fitting._uncertainty import Uncertainty, numerical_shift, uncertainty_at
from safem_fenicsx.analysis.parameters import constants_in, names_of, started
from safem_fenicsx.discretisation import Discrete, checked_discrete, require_agreement
from safem_fenicsx.model import Network, listed
from safem_fenicsx.results import (
    Comparison,
    Diagnostics,
    Fit,
    FitQuestion,
    joint_of,
    log_probabilities,
    profile,
    require_fraction,
    whole_error,
)

_CURVE, _FLOOR = 1500, 1e-6  # the most counts at which a figure has the model; and of its peak


def fit(
    network: Network,
    data: Any,
    parameters: str | Iterable[str] | None = None,
    *,
    observed: str | Sequence[str] | Mapping[str, str] | None = None,
    time: str | Literal[False] | None = None,
    start: Mapping[str, float] | Literal["stationary"] | None = None,
    where: Mapping[str, Any] | None = None,
    capture: float | str | Mapping[str, float | str] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    starts: int | Sequence[Mapping[str, float]] = 1,
    outliers: float = 1e-6,
    discrete: Discrete = "auto",
    tol: float | None = None,
    seed: int = 0,
    settings: Settings | None = None,
    comm: MPI.Intracomm | None = None,
    progress: bool = False,
) -> Fit:
    """The values of some parameters under which measured cells are the most likely. Collective.

    Args:
        network: The model, at a guess of the values.
        data: A row for each cell: the path of a CSV or .xlsx file, a DataFrame, or a dict of
            arrays. A column that is named after a parameter or a fixed species gives each cell its
            value of that, as for a dose.
        parameters: The names of those to fit, as for ``sensitivity``. By default they are all that
            are numbers, have no column, and set no initial count or size.
        observed: The species that were counted, or for each its column. By default they are those
            that have a column of their name. The rest are integrated out.
        time: The column that holds each cell's time. Without it the cells are stationary; False
            says so of a table that has a column "time".
        start: With ``time``: counts that replace the initial ones, or "stationary".
        where: The value, or the list of values, that a row must have in each of some columns.
        capture: The chance that a molecule is seen, for all species or for each: a number, or the
            name of a parameter, which may be fitted.
        bounds: The least and the greatest value of some parameters; None leaves an end open.
        starts: How many searches to make, from the guess and from values scattered about it; or
            the values for each. The ranks share them out.
        outliers: As for ``Density.log_likelihood``.
        discrete: The species to count one by one, as for ``solve``.
        tol: Bound on the L1 error of each density. By default it falls with the number of cells.
        seed: Seed of the simulations that place the meshes, and of the scattered starts.
        settings: Parameters of the method, as for ``solve``.
        comm: The ranks that share the starts; ``MPI.COMM_WORLD`` if unset.
        progress: Whether to report each step on stderr.

    Raises:
        SafemError: The input is bad, or the model has no solution at any start.

    Warns:
        SafemWarning: The data do not determine a parameter, some cells are outliers, or no
            maximum was reached.
        ApproximationWarning: The model's own error could move an estimate by over a standard error.
    """
    began, comm = clock.perf_counter(), communicator(comm)
    with shared_failure(comm):
        check_arguments(tol, seed, settings)
        require_fraction("outliers", outliers)
        network, settled = started(network, start)
        named = () if parameters is None else names_of(network, parameters, over_time=bool(time))
        if start is not None and not time:
            raise SafemError(
                "Stationary cells forget any start. Name the column of times in time=."
            )
        options = {
            "discrete": checked_discrete(discrete),
            "tol": tol,
            "seed": seed,
            "settings": settings,
        }
    read = on_root(
        comm, lambda: recorded(lambda: cell_groups(network, named, data, observed, time, where))
    )
    with shared_failure(comm):
        groups = read.replayed()
        others = [x for x in constants_in(network) if x not in groups[0].condition]
        names = tuple(named or names_of(network, others))
        seen = list(dict.fromkeys(name for group in groups for name in group.species))
        chances = checked_capture(network, capture, seen)
        limits = checked_bounds(network, names, bounds, chances.values())
        question = FitQuestion(network, names, limits, groups, settled, chances, outliers, options)
        places = first_places(question, starts)
    require_agreement(
        comm, (str(network), names, places.tobytes()), "networks, parameters or starts"
    )
    with showing(comm, progress):
        found = _best_of(question, places, comm)
    said = (*map(str, read.warnings), *found.diagnostics.warnings)
    timings = {"total": max(comm.allgather(clock.perf_counter() - began))}
    diagnostics = dataclasses.replace(found.diagnostics, warnings=said, timings=timings)
    return dataclasses.replace(found, diagnostics=diagnostics, _comm=comm)


def _best_of(question: FitQuestion, places: np.ndarray, comm: MPI.Intracomm) -> Fit:
    """Each rank searches from its share of the places (n, P), and the luckiest concludes."""
    searches, failures = {}, dict[int, SafemError]()
    with shared_failure(comm):
        for number in range(comm.rank, len(places), comm.size):
            likelihood, label = Likelihood(question), f"start {number + 1}: " * (len(places) > 1)
            try:
                with holding_warnings() as held:
                    searches[number] = likelihood, held, *maximum(likelihood, places[number], label)
            except SafemError as error:
                note(f"{label}failed: {error}")
                failures[number] = error.with_traceback(None)
    own = {k: (search[2].value, search[0].evaluations) for k, search in searches.items()}
    everyone = comm.allgather((own, failures))
    reached = {k: pair for part, _ in everyone for k, pair in part.items()}
    if not reached:
        raise everyone[0][1][0]
    winner = max(sorted(reached), key=lambda k: reached[k][0])
    facts: dict[str, Any] = {
        "starts": tuple(reached.get(k, (math.nan,))[0] for k in range(len(places))),
        "evaluations": sum(count for _, count in reached.values()),
    }
    with shared_failure(comm):
        found = (
            recorded(lambda: _concluded(*searches[winner], **facts)) if winner in searches else None
        )
    shared: Any = comm.bcast(found, root=winner % comm.size) if comm.size > 1 else found
    return shared.replayed()


def _concluded(
    likelihood: Likelihood,
    held: list[SafemWarning],
    best: Point,
    converged: bool,
    surveyed: list[Diagnostics],
    **facts: Any,
) -> Fit:
    question = likelihood.question
    note("the standard errors")
    with holding_warnings() as doubts:
        known = uncertainty_at(likelihood, best)
        sizes = np.array([group.cells.sum() for group in question.groups])
        shift = LEVERAGE * math.sqrt(sizes @ np.square([whole_error(each) for each in surveyed]))
        worst, outliers = max(surveyed, key=whole_error), _outliers(likelihood, best)
        shift += (seen := numerical_shift(likelihood, best))
        numerical = seen > shift / 2 or worst.error_estimate > whole_error(worst) / 2
        _warn_of_doubts(known, converged)
        if shift > 1:
            _warn_of_shift(shift, whole_error(worst), numerical)
    # What the densities said of their own accuracy is all in the shift.
    own = (w for w in held if not isinstance(w, AccuracyWarning | ApproximationWarning))
    said = {str(w): type(w) for w in (*own, *doubts)}
    for message, kind in said.items():
        warn(message, kind)
    values = likelihood.scale.values(best.place).tolist()
    counted = tuple(dict.fromkeys(name for each in surveyed for name in each.discrete))
    return Fit(
        network=likelihood.network(best.place),
        values=dict(zip(question.names, values, strict=True)),
        log_likelihood=best.value,
        outliers=outliers,
        model_shift=shift,
        diagnostics=dataclasses.replace(worst, warnings=tuple(said), discrete=counted),
        **{name: value for name, value in vars(known).items() if name != "intervals"},
        **facts,
        _question=question,
        _comparisons=tuple(_comparisons(question, best)),
        _intervals=known.intervals,
        _comm=MPI.COMM_SELF,
    )


def _warn_of_doubts(known: Uncertainty, converged: bool) -> None:
    if not converged:
        warn(
            "The search ended short of a maximum, so the estimates and their errors may be wrong. "
            "Fit again from these values, with more starts, or with bounds that keep out values "
            "at which the model has no solution."
        )
    if known.undetermined:
        but = f", but only {listed(known.combinations)}" * bool(known.combinations)
        warn(
            f"The data do not determine {listed(known.undetermined)}{but}. Far other values are "
            "about as likely, so there is no standard error; interval gives any limit on one side. "
            "Hold one fixed, simplify the model, or measure more. If one ran towards 0 and may be "
            "negative, say so in bounds."
        )
    if known.at_bounds:
        warn(
            f"{listed(known.at_bounds)} ended at a bound, and so has no standard error. Those of "
            "the others hold with it fixed there. Widen the bound, unless it is known."
        )


def _warn_of_shift(shift: float, error: float, numerical: bool) -> None:
    remedy = "Give a smaller tol" if numerical else "Count more species with discrete="
    warn(
        f"The model's own error, of up to {error:.2g} in L1, could move an estimate by up to "
        f"{shift:.2g} standard errors. {remedy}, or allow for that.",
        AccuracyWarning if numerical else ApproximationWarning,
    )


def _outliers(likelihood: Likelihood, best: Point) -> int:
    """Count and name the cells that are likelier to be outliers than not."""
    examples, count = [], 0
    for group, found in zip(likelihood.question.groups, best.densities, strict=True):
        for row in np.flatnonzero(likelihood.unexplained(group, found)):
            counts = (
                f"{x} = {n:.0f}" for x, n in zip(group.species, group.counts[row], strict=True)
            )
            examples.append(" with ".join(filter(None, [", ".join(counts), group.label])))
            count += int(group.cells[row])
    if count:
        warn(
            f"The fitted model does not explain {count:,} of the {likelihood.question.cells:,} "
            f"cells (such as {'; '.join(examples[-3:])}). They count as outliers, and have next to "
            "no say in the estimates. Check them and the model, or start from other values."
        )
    return count


def _comparisons(question: FitQuestion, best: Point) -> Iterable[Comparison]:
    for number, (group, found) in enumerate(zip(question.groups, best.densities, strict=True)):
        joint = joint_of(found.density)
        for name, seen in zip(group.species, group.counts.T, strict=True):
            if not joint.frame.independent([name]):
                yield Comparison(number, name, seen[:1], np.ones(1))
                continue
            capture = efficiencies(found.density.network, question.capture, [name], ())[0]
            ends = np.append(
                capture * profile(joint, name, _FLOOR)[0][[0, -1]], np.quantile(seen, [0.01, 0.99])
            )
            counts = np.unique(np.rint(np.linspace(max(ends.min(), 0.0), ends.max(), _CURVE)))
            logs = log_probabilities(joint, [name], counts[:, None], 0.0, capture)
            yield Comparison(number, name, counts, np.exp(logs))
