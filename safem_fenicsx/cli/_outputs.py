"""The files that a command writes, checked before the work that fills them."""

import argparse
import functools
import io
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from safem_fenicsx._errors import SafemError, warn
from safem_fenicsx.cli._command import Command, Output

FIGURE_SUFFIXES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg")


def figure(draw: Callable[[Any, Any, argparse.Namespace], object]) -> Output:
    """The output that ``draw(result, figure, options)`` makes on an empty Matplotlib figure."""

    def write(result: Any, path: str, options: argparse.Namespace) -> None:
        from safem_fenicsx._parallel import communicator, on_root

        on_root(communicator(None), lambda: write_here(result, path, options))

    def write_here(result: Any, path: str, options: argparse.Namespace) -> None:
        from matplotlib.figure import Figure  # not pyplot, which may look for a display

        from safem_fenicsx.results import write_whole

        canvas = Figure(layout="constrained")
        draw(result, canvas, options)
        kind = Path(path).suffix[1:].lower()
        # In memory first: Pillow writes past Python's file, and does not notice a short write.
        canvas.savefig(content := io.BytesIO(), format=kind, dpi=130)
        write_whole(path, lambda stream: stream.write(content.getvalue()))

    return Output("a figure", FIGURE_SUFFIXES, write)


FIGURE = figure(lambda result, canvas, options: result.plot(canvas))
FIGURE_WITH_LOG = figure(lambda result, canvas, options: result.plot(canvas, log=options.log))
SAVED = Output(
    "the whole result, for safem plot and load", (".safem",), lambda x, to, _: x.save(to)
)


def add_output_options(parser: argparse.ArgumentParser, command: Command) -> None:
    """Add ``--output``, and ``--no-figure`` where a figure is the default."""
    parser.set_defaults(output=[], no_figure=command.figure is None)
    if command.outputs:
        parser.add_argument(
            "-o",
            "--output",
            action="append",
            metavar="FILE",
            help=f"write {_kinds(command)}; repeatable",
        )
    if command.figure:
        parser.add_argument(
            "--no-figure",
            action="store_true",
            help=f"do not draw MODEL-{command.figure}.png, as is done when there is no --output",
        )


def checked_paths(command: Command, options: argparse.Namespace, comm: Any) -> list[str]:
    """The files to write. Refuses any that could not be written. Collective."""
    if not options.output and options.no_figure:
        return []
    from safem_fenicsx._parallel import on_root
    from safem_fenicsx.results import require_writable

    if not options.output:
        default = f"{Path(options.model).stem}-{command.figure}.png"
        try:
            on_root(comm, lambda: require_writable(default))
        except SafemError as error:
            warn(f"No figure will be drawn. {error} --output names one.")
            return []
        return [default]
    for path in options.output:
        for name in ("model", "data"):
            if on_root(comm, functools.partial(_is_same_file, path, getattr(options, name, ""))):
                raise SafemError(f"--output {path} would replace the {name}. Choose another name.")
        if check := output_for(command, path).check:
            check(path, comm)
        else:
            on_root(comm, functools.partial(require_writable, path))
    return list(dict.fromkeys(options.output))


def output_for(command: Command, path: str) -> Output:
    """The kind of file that the path's ending asks for."""
    suffix = Path(path).suffix.lower()
    for output in sorted(command.outputs, key=lambda output: not output.suffixes):
        if suffix in output.suffixes or not output.suffixes:
            return output
    raise SafemError(f"Cannot tell what to write to {path}. This command writes {_kinds(command)}.")


def _kinds(command: Command) -> str:
    endings = (" ".join(output.suffixes) or "any other ending" for output in command.outputs)
    return ", ".join(
        f"{o.label} ({text})" for o, text in zip(command.outputs, endings, strict=True)
    )


def _is_same_file(first: str, second: str) -> bool:
    return os.path.isfile(first) and os.path.isfile(second) and os.path.samefile(first, second)
