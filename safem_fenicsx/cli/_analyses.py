"""The commands that run an analysis: their options, their data for JSON, and their files."""

import argparse
import os
from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import safem_fenicsx as safem
from safem_fenicsx.cli._command import Command, Output
from safem_fenicsx.cli._flags import (
    accuracy,
    add_accuracy_options,
    add_density_options,
    assignment,
    last_values,
    number_list,
)
from safem_fenicsx.cli._outputs import FIGURE, FIGURE_WITH_LOG, SAVED, figure
from safem_fenicsx.model import Network

if TYPE_CHECKING:
    from safem_fenicsx.results import (
        Correlation,
        Density,
        Evolution,
        FirstPassage,
        Sensitivity,
        SensitivityCourse,
        Spectrum,
        Sweep,
    )


def _density_data(p: "Density | Evolution") -> dict[str, Any]:
    """The moments and diagnostics of a density."""
    return {
        "species": p.species,
        "coordinates": p.coordinates,
        "discrete": p.discrete,
        "mean": p.mean,
        "std": p.std,
        "variance": p.variance,
        "covariance": p.covariance,
        "diagnostics": p.diagnostics.as_dict(),
    }


def _check_export(path: str, comm: Any) -> None:
    from safem_fenicsx.results import require_exportable

    require_exportable(path, comm)


def _write_marginals(p: "Density", path: str, options: argparse.Namespace) -> None:
    from safem_fenicsx.results import write_marginals

    write_marginals(p, path)


_DENSITY_OUTPUTS = (
    FIGURE_WITH_LOG,
    Output("each species' marginal", (".csv",), _write_marginals),
    Output("a file for ParaView", (".pvd", ".bp"), lambda p, to, _: p.export(to), _check_export),
    Output("the whole result, for safem plot and load", (), lambda p, to, _: p.save(to)),
)

SOLVE = Command(
    "solve",
    "compute the stationary density",
    run=lambda network, options: safem.solve(network, **accuracy(options)),
    data=_density_data,
    add_options=add_density_options,
    outputs=_DENSITY_OUTPUTS,
    figure="density",
)


def _quasi_stationary_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--absorbing", metavar="CONDITION", help="what else counts as extinction, such as 'X <= 5'"
    )
    add_density_options(parser)


QUASI_STATIONARY = Command(
    "quasi-stationary",
    "compute the density conditioned on survival, and the extinction rate",
    run=lambda network, options: safem.quasi_stationary(
        network, absorbing=options.absorbing, **accuracy(options)
    ),
    data=lambda p: {"extinction_rate": p.extinction_rate, **_density_data(p)},
    add_options=_quasi_stationary_options,
    outputs=_DENSITY_OUTPUTS,
    figure="quasi-stationary",
)


def _evolve_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--times",
        type=number_list,
        required=True,
        help="a list such as 1,2,5, or FIRST:LAST:COUNT for evenly spaced times",
    )
    parser.add_argument(
        "--start",
        metavar="FILE",
        help="a saved density, or 'stationary' for the law before any event (default: the initial "
        "counts)",
    )
    add_density_options(parser)


def _run_evolve(network: Network, options: argparse.Namespace) -> "Evolution":
    start = options.start
    if start is not None and (start != "stationary" or os.path.isfile(start)):
        start = safem.load_density(start)
    return safem.evolve(network, options.times, start=start, **accuracy(options))


def _evolve_data(result: "Evolution") -> dict[str, Any]:
    errors = [p.diagnostics.error_estimate for p in result]
    own = {"times": result.times, "absorbed": result.absorbed, "error_estimates": errors}
    return own | _density_data(result)


EVOLVE = Command(
    "evolve",
    "compute the density over time",
    run=_run_evolve,
    data=_evolve_data,
    add_options=_evolve_options,
    outputs=(
        FIGURE_WITH_LOG,
        Output("the moments at each time", (".csv",), lambda result, to, _: result.to_csv(to)),
        SAVED,
    ),
    figure="evolution",
)


def _passage_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--target", required=True, metavar="CONDITION", help="what to wait for, such as 'X >= 310'"
    )
    parser.add_argument(
        "--start",
        action="append",
        default=[],
        type=assignment,
        metavar="NAME=COUNT",
        help="a count at the start (default: the initial one); repeatable",
    )
    parser.add_argument("--before", metavar="CONDITION", help="a second condition that ends a run")
    add_accuracy_options(parser)
    parser.add_argument("--log", action="store_true", help="draw on a log scale")
    parser.add_argument(
        "--distribution", action="store_true", help="draw the distribution of the time instead"
    )


def _run_passage(network: Network, options: argparse.Namespace) -> "FirstPassage":
    start, target = last_values(options.start, "The start of"), options.target
    return safem.first_passage(network, start, target, before=options.before, **accuracy(options))


def _passage_data(passage: "FirstPassage") -> dict[str, Any]:
    names = ("start", "target", "before", "mean", "std", "probability", "model_error")
    data = {name: getattr(passage, name) for name in names}
    return data | {"diagnostics": passage.diagnostics.as_dict()}


def _draw_passage(passage: "FirstPassage", canvas: Any, options: argparse.Namespace) -> object:
    if options.distribution:
        return passage.plot_times(canvas, log=options.log)
    return passage.plot(canvas, log=options.log)


PASSAGE = Command(
    "first-passage",
    "compute the time to reach a target",
    run=_run_passage,
    data=_passage_data,
    add_options=_passage_options,
    outputs=[figure(_draw_passage), SAVED],
    figure="passage",
)


def _spectrum_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--count", type=int, default=4, help="eigenvalues, with 0 (default: 4)")
    add_accuracy_options(parser)


def _spectrum_data(modes: "Spectrum") -> dict[str, Any]:
    names = (
        "errors",
        "relaxation_time",
        "switching_rate",
        "period",
        "quality_factor",
        "model_error",
    )
    return {
        "eigenvalues": modes.eigenvalues.astype(complex),
        **{name: getattr(modes, name) for name in names},
        "diagnostics": modes.diagnostics.as_dict(),
    }


SPECTRUM = Command(
    "spectrum",
    "compute the slowest eigenvalues: relaxation, switching and oscillation",
    run=lambda network, options: safem.spectrum(network, options.count, **accuracy(options)),
    data=_spectrum_data,
    add_options=_spectrum_options,
    outputs=[FIGURE, SAVED],
    figure="spectrum",
)


def _correlation_data(result: "Correlation") -> dict[str, Any]:
    table = result.to_xarray()
    data = {str(name): table[name].to_numpy() for name in table.variables if name != "species"}
    names = table["species"].to_numpy().tolist()
    times = {name: result.correlation_time(name, error=True) for name in names}
    diagnostics = result.diagnostics.as_dict()
    return {
        "species": names,
        "correlation_time": {name: time for name, (time, _) in times.items()},
        "correlation_time_error": {name: error for name, (_, error) in times.items()},
        **data,
        "diagnostics": diagnostics,
    }


CORRELATION = Command(
    "correlation",
    "compute the autocorrelations and the power spectra",
    run=lambda network, options: safem.correlation(network, **accuracy(options)),
    data=_correlation_data,
    add_options=add_accuracy_options,
    outputs=[FIGURE, SAVED],
    figure="correlation",
)


def _sensitivity_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "parameters", nargs="*", metavar="PARAMETER", help="what to differentiate by (default: all)"
    )
    parser.add_argument("--times", type=number_list, help="as for evolve (default: stationary)")
    parser.add_argument("--start", choices=["stationary"], help="with --times, as for evolve")
    add_accuracy_options(parser)
    parser.epilog = "With three continuous species, --tol is 0.05 by default."


def _sensitivity_data(result: "Sensitivity | SensitivityCourse") -> dict[str, Any]:
    moments = ["mean", "std", "variance"]
    if isinstance(result, Sequence):
        own: dict[str, Any] = {"times": result.times}
    else:
        own, moments = {"density": _density_data(result.density)}, [*moments, "covariance"]
    return {
        "derivatives": {
            name: {moment: getattr(result[name], moment) for moment in moments}
            for name in result.parameters
        },
        **own,
        "diagnostics": result.diagnostics.as_dict(),
    }


SENSITIVITY = Command(
    "sensitivity",
    "differentiate the density and its moments by parameters",
    run=lambda network, options: safem.sensitivity(
        network,
        options.parameters or None,
        times=options.times,
        start=options.start,
        **accuracy(options),
    ),
    data=_sensitivity_data,
    add_options=_sensitivity_options,
    outputs=(FIGURE, SAVED),
    figure="sensitivity",
)


def _sweep_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("parameter", metavar="PARAMETER", help="what to vary")
    parser.add_argument(
        "--values",
        type=number_list,
        required=True,
        help="a list such as 1,2,5, or FIRST:LAST:COUNT for evenly spaced values",
    )
    add_density_options(parser)


def _sweep_data(result: "Sweep") -> dict[str, Any]:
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
    data=_sweep_data,
    add_options=_sweep_options,
    outputs=(
        FIGURE_WITH_LOG,
        Output("the moments at each value", (".csv",), lambda result, to, _: result.to_csv(to)),
        SAVED,
    ),
    figure="sweep",
)
