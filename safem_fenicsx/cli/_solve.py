"""``safem solve``: the stationary density."""

import argparse
from typing import TYPE_CHECKING, Any

import safem_fenicsx as safem
from safem_fenicsx.cli._command import Command, Output, accuracy, add_accuracy_options
from safem_fenicsx.cli._outputs import figure

if TYPE_CHECKING:
    from safem_fenicsx.results import Density


def density_data(p: "Density") -> dict[str, Any]:
    """The moments and diagnostics of a density."""
    return {
        "species": p.species,
        "coordinates": p.coordinates,
        "mean": p.mean,
        "std": p.std,
        "variance": p.variance,
        "covariance": p.covariance,
        "diagnostics": p.diagnostics.as_dict(),
    }


def add_density_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of a command whose result is a density."""
    add_accuracy_options(parser)
    parser.add_argument("--log", action="store_true", help="draw the density on a log scale")


def _check_export(path: str, comm: Any) -> None:
    from safem_fenicsx.results import require_exportable

    require_exportable(path, comm)


def _write_marginals(p: "Density", path: str, options: argparse.Namespace) -> None:
    from safem_fenicsx.results import write_marginals

    write_marginals(p, path)


DENSITY_OUTPUTS = (
    figure(lambda p, canvas, options: p.plot(canvas, log=options.log)),
    Output("each species' marginal", (".csv",), _write_marginals),
    Output("a file for ParaView", (".pvd", ".bp"), lambda p, to, _: p.export(to), _check_export),
    Output("the whole result, for load_density", (), lambda p, to, _: p.save(to)),
)

SOLVE = Command(
    "solve",
    "compute the stationary density",
    run=lambda network, options: safem.solve(network, **accuracy(options)),
    data=density_data,
    add_options=add_density_options,
    outputs=DENSITY_OUTPUTS,
    figure="density",
)
