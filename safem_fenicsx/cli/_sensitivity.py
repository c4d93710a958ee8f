"""``safem sensitivity``: the derivatives of the stationary density by parameters."""

import argparse
from typing import TYPE_CHECKING, Any

import safem_fenicsx as safem
from safem_fenicsx.cli._command import Command, accuracy, add_accuracy_options
from safem_fenicsx.cli._outputs import figure
from safem_fenicsx.cli._solve import density_data

if TYPE_CHECKING:
    from safem_fenicsx.results import Sensitivity


def _add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "parameters", nargs="*", metavar="PARAMETER", help="what to differentiate by (default: all)"
    )
    add_accuracy_options(parser)
    parser.epilog = "With three independent species, --tol is 0.05 by default."


def _data(result: "Sensitivity") -> dict[str, Any]:
    moments = ("mean", "std", "variance", "covariance")
    return {
        "derivatives": {
            name: {moment: getattr(result[name], moment) for moment in moments}
            for name in result.parameters
        },
        "density": density_data(result.density),
        "diagnostics": result.diagnostics.as_dict(),
    }


SENSITIVITY = Command(
    "sensitivity",
    "differentiate the stationary density and its moments by parameters",
    run=lambda network, options: safem.sensitivity(
        network, options.parameters or None, **accuracy(options)
    ),
    data=_data,
    add_options=_add_options,
    outputs=(figure(lambda result, canvas, options: result.plot(canvas)),),
    figure="sensitivity",
)
