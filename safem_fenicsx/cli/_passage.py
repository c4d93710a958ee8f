"""``safem first-passage``: the time to reach a target."""

import argparse
from typing import TYPE_CHECKING, Any

import safem_fenicsx as safem
from safem_fenicsx.cli._command import Command, accuracy, add_accuracy_options, by_name
from safem_fenicsx.cli._model import assignment
from safem_fenicsx.cli._outputs import figure
from safem_fenicsx.model import Network

if TYPE_CHECKING:
    from safem_fenicsx.results import FirstPassage


def _add_options(parser: argparse.ArgumentParser) -> None:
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


def _run(network: Network, options: argparse.Namespace) -> "FirstPassage":
    start, target = by_name(options.start, "The start of"), options.target
    return safem.first_passage(network, start, target, before=options.before, **accuracy(options))


def _data(passage: "FirstPassage") -> dict[str, Any]:
    names = ("start", "target", "before", "mean", "std", "probability", "model_error")
    data = {name: getattr(passage, name) for name in names}
    return data | {"diagnostics": passage.diagnostics.as_dict()}


PASSAGE = Command(
    "first-passage",
    "compute the time to reach a target",
    run=_run,
    data=_data,
    add_options=_add_options,
    outputs=[figure(lambda passage, canvas, options: passage.plot(canvas, log=options.log))],
    figure="passage",
)
