"""The command that fits a model to measured cells."""

import argparse
from typing import TYPE_CHECKING, Any

import safem_fenicsx as safem
from safem_fenicsx._errors import SafemError, recorded
from safem_fenicsx.cli._command import Command, Output
from safem_fenicsx.cli._flags import accuracy, add_density_options, assignment, last_values, limits
from safem_fenicsx.cli._outputs import FIGURE_WITH_LOG, SAVED
from safem_fenicsx.model import Network

if TYPE_CHECKING:
    from safem_fenicsx.results import Fit

_FACTS = (
    *("values", "std", "covariance", "undetermined", "at_bounds", "combinations"),
    *("log_likelihood", "aic", "bic", "cells", "outliers", "model_shift", "starts", "discrete"),
)


def _options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", metavar="DATA", help="a CSV or .xlsx file with a row for each cell")
    parser.add_argument(
        "parameters", nargs="*", metavar="PARAMETER", help="what to fit (default: the rates)"
    )
    for flag, reader, form, meaning in (
        ("--observed", _column, "SPECIES[=COLUMN]", "a species that was counted, and where"),
        ("--where", assignment, "COLUMN=VALUE", "keep the rows with this value"),
        ("--capture", _efficiency, "[SPECIES=]CHANCE", "that a molecule is seen, or a parameter"),
        ("--bounds", limits, "NAME=LOW[:HIGH]", "keep a parameter between these"),
    ):
        keywords = {"action": "append", "default": [], "help": f"{meaning}; repeatable"}
        parser.add_argument(flag, type=reader, metavar=form, **keywords)  # type: ignore[arg-type]
    times = parser.add_mutually_exclusive_group()
    times.add_argument("--time", metavar="COLUMN", help="the cells' times (default: stationary)")
    times.add_argument("--pool-times", action="store_true", help="ignore a column of times")
    parser.add_argument("--start", choices=["stationary"], help="with --time, as for evolve")
    parser.add_argument("--starts", type=int, default=1, help="searches to make (default: 1)")
    parser.add_argument("--no-intervals", action="store_true", help="skip the profile likelihoods")
    add_density_options(parser)
    parser.epilog = "By default --tol falls with the number of cells. --set changes a first guess."


def _column(text: str) -> tuple[str, str]:
    name, _, column = (part.strip() for part in text.partition("="))
    return name, column or name


def _efficiency(text: str) -> tuple[str, float | str]:
    """One that is for all species goes under "*"."""
    return assignment(text if "=" in text else f"*={text}")


def _run(network: Network, options: argparse.Namespace) -> "Fit":
    from safem_fenicsx._parallel import communicator, on_root
    from safem_fenicsx._progress import showing

    where: dict[str, list[float | str]] = {}
    for column, value in options.where:
        where.setdefault(column, []).append(value)
    capture = last_values(options.capture, "The capture efficiency of")
    if "*" in capture and len(capture) > 1:
        raise SafemError("Give --capture once for all species, or as SPECIES=CHANCE for each.")
    found = safem.fit(
        network,
        options.data,
        options.parameters or None,
        observed=last_values(options.observed, "The column of") or None,
        time=False if options.pool_times else options.time,
        start=options.start,
        where={column: x if len(x) > 1 else x[0] for column, x in where.items()},
        capture=capture.get("*", capture),
        bounds=last_values(options.bounds, "The bounds of"),
        starts=options.starts,
        **accuracy(options),
    )
    if not options.no_intervals:
        with showing(comm := communicator(None), not options.quiet):
            on_root(comm, lambda: recorded(lambda: found.intervals())).replayed()
    return found


def _data(found: "Fit") -> dict[str, Any]:
    known = found.to_xarray().dropna("parameter", subset=["lower"]).to_dataframe()
    intervals = {name: [row.lower, row.upper] for name, row in known.iterrows()}
    facts = {name: getattr(found, name) for name in _FACTS}
    return facts | {"intervals": intervals, "diagnostics": found.diagnostics.as_dict()}


def _write_estimates(found: "Fit", path: str, options: argparse.Namespace) -> None:
    from safem_fenicsx._parallel import communicator, on_root
    from safem_fenicsx.results import write_table

    table = found.to_xarray().to_dataframe().reset_index()
    rows = [list(table), *table.to_numpy().tolist()]
    on_root(communicator(None), lambda: write_table(path, rows))


FIT = Command(
    "fit",
    "fit parameters to the counts of single cells",
    run=_run,
    data=_data,
    add_options=_options,
    outputs=(FIGURE_WITH_LOG, Output("the estimates", (".csv",), _write_estimates), SAVED),
    figure="fit",
)
