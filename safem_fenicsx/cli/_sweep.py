"""``safem sweep``: stationary densities along a parameter."""

import argparse
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import safem_fenicsx as safem
from safem_fenicsx.cli._command import Command, Output, accuracy, number_list
from safem_fenicsx.cli._outputs import figure
from safem_fenicsx.cli._solve import add_density_options

if TYPE_CHECKING:
    from safem_fenicsx.results import Sweep


def _add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("parameter", metavar="PARAMETER", help="what to vary")
    parser.add_argument(
        "--values",
        type=number_list,
        required=True,
        help="a list such as 1,2,5, or FIRST:LAST:COUNT for evenly spaced values",
    )
    add_density_options(parser)


def _data(result: "Sweep") -> dict[str, Any]:
    return {
        "parameter": result.parameter,
        "values": result.values,
        "mean": result.mean,
        "std": result.std,
        "variance": result.variance,
        "modes": [[asdict(mode) for mode in modes] for modes in result.modes],
        "error_estimates": [None if p is None else p.diagnostics.error_estimate for p in result],
        "failures": [{"value": v, "error": str(error)} for v, error in result.failures.items()],
    }


SWEEP = Command(
    "sweep",
    "compute the stationary density along a parameter, and draw the bifurcation diagram",
    run=lambda network, options: safem.sweep(
        network, options.parameter, options.values, **accuracy(options)
    ),
    data=_data,
    add_options=_add_options,
    outputs=(
        figure(lambda result, canvas, options: result.plot(canvas, log=options.log)),
        Output("the moments at each value", (".csv",), lambda result, to, _: result.to_csv(to)),
    ),
    figure="sweep",
)
