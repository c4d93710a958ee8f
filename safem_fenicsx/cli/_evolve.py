"""``safem evolve``: the density over time."""

import argparse
from typing import TYPE_CHECKING, Any

import safem_fenicsx as safem
from safem_fenicsx.cli._command import Command, Output, accuracy, number_list
from safem_fenicsx.cli._outputs import figure
from safem_fenicsx.cli._solve import add_density_options, density_data
from safem_fenicsx.model import Network

if TYPE_CHECKING:
    from safem_fenicsx.results import Evolution


def _add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--times",
        type=number_list,
        required=True,
        help="a list such as 1,2,5, or FIRST:LAST:COUNT for evenly spaced times",
    )
    parser.add_argument(
        "--start",
        metavar="FILE",
        help="a saved density to start from (default: the initial counts)",
    )
    add_density_options(parser)


def _run(network: Network, options: argparse.Namespace) -> "Evolution":
    start = None if options.start is None else safem.load_density(options.start)
    return safem.evolve(network, options.times, start=start, **accuracy(options))


def _data(result: "Evolution") -> dict[str, Any]:
    errors = [p.diagnostics.error_estimate for p in result]
    own = {"times": result.times, "absorbed": result.absorbed, "error_estimates": errors}
    return own | density_data(result)  # type: ignore[arg-type]


def _save_latest(result: "Evolution", path: str, options: argparse.Namespace) -> None:
    result[int(result.times.argmax())].save(path)


EVOLVE = Command(
    "evolve",
    "compute the density over time",
    run=_run,
    data=_data,
    add_options=_add_options,
    outputs=(
        figure(lambda result, canvas, options: result.plot(canvas, log=options.log)),
        Output("the moments at each time", (".csv",), lambda result, to, _: result.to_csv(to)),
        Output("the latest density, for --start and load_density", (".safem",), _save_latest),
    ),
    figure="evolution",
)
