"""The command that draws a saved result."""

import argparse
import inspect
from typing import Any

import safem_fenicsx as safem
from safem_fenicsx._errors import SafemError
from safem_fenicsx.cli._command import Command
from safem_fenicsx.cli._outputs import figure

# Flags that choose another figure, with the method that draws it.
_OTHERS = {"current": "plot_current", "distribution": "plot_times"}


def _options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="FILE", help="a saved result of any kind")
    parser.add_argument(
        "--species",
        type=lambda text: text.replace(",", " ").split(),
        help="those to draw, such as M,P",
    )
    parser.add_argument("--log", action="store_true", help="draw on a log scale")
    kind = parser.add_mutually_exclusive_group()
    kind.add_argument(
        "--current", action="store_true", help="of a density, its probability current"
    )
    kind.add_argument(
        "--distribution", action="store_true", help="of a passage, the distribution of its time"
    )


def _draw(result: Any, canvas: Any, options: argparse.Namespace) -> None:
    flag = next((name for name in _OTHERS if getattr(options, name)), "")
    given = {name: value for name in ("species", "log") if (value := getattr(options, name))}
    draw = getattr(result, _OTHERS.get(flag, "plot"), None)
    takes = inspect.signature(draw).parameters if draw else {}
    unfit = [name for name in given if name not in takes and "options" not in takes]
    if draw is None or unfit:
        raise SafemError(
            f"--{unfit[0] if draw else flag} does not apply to the {type(result).__name__} in "
            f"{options.model}. Leave it out."
        )
    draw(canvas, **given)


PLOT = Command(
    "plot",
    "summarise and draw a saved result",
    run=lambda _, options: safem.load(options.model),
    data=lambda result: {"kind": type(result).__name__, "summary": str(result)},
    add_options=_options,
    outputs=[figure(_draw)],
    figure="plot",
    takes_model=False,
)
