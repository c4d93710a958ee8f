"""What a subcommand consists of, and the options that several of them share."""

import argparse
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from safem_fenicsx.model import Network, quoted

_LONGEST_LIST = 100_000


@dataclass(frozen=True)
class Output:
    """One kind of file that ``--output`` can write.

    Attributes:
        label: What the file holds, for the help.
        suffixes: The endings that choose it. With none, it takes every name that is left.
        write: Writes a result to a path, given the parsed options. Collective.
        check: Refuses a path before the work starts, given the communicator. Collective. By
            default, a path is refused if no file can be made there.
    """

    label: str
    suffixes: tuple[str, ...]
    write: Callable[[Any, str, argparse.Namespace], None]
    check: Callable[[str, Any], None] | None = None


@dataclass(frozen=True)
class Command:
    """A subcommand. Each gets the model options, ``--json`` and ``--quiet``.

    Attributes:
        name: What the user types.
        summary: One line for the help.
        run: Computes the result from the model and the options. Collective. The result's ``str``
            is what is printed.
        data: The result as data for ``--json``; arrays may stay arrays.
        add_options: Adds the command's own options.
        outputs: The files that it can write.
        figure: With no ``--output``, the command draws ``MODEL-<figure>.png``.
    """

    name: str
    summary: str
    run: Callable[[Network, argparse.Namespace], Any]
    data: Callable[[Any], Mapping[str, Any]]
    add_options: Callable[[argparse.ArgumentParser], None] = lambda parser: None
    outputs: Sequence[Output] = ()
    figure: str | None = None


class StoreLast(argparse.Action):
    """Stores a flag's value, with a note if that drops an earlier one."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: Any,
        option_string: str | None = None,
    ) -> None:
        given = vars(namespace).setdefault("_given", {})
        _overwrite(given, self.dest, values, option_string or self.dest)
        setattr(namespace, self.dest, values)


def by_name(pairs: Iterable[tuple[str, Any]], what: str) -> dict[str, Any]:
    """The last values of a repeatable flag, without any None. ``what`` names one in a note."""
    values: dict[str, Any] = {}
    for name, value in pairs:
        if value is not None:
            _overwrite(values, name, value, f"{what} {quoted(name)}")
    return values


def _overwrite(values: dict[str, Any], name: str, value: Any, label: str) -> None:
    if repr(earlier := values.get(name, value)) != repr(value):
        note = f"{label} is given twice. Using {quoted(value)}, not {quoted(earlier)}."
        print(f"safem: note: {note}", file=sys.stderr, flush=True)
    values[name] = value


def add_accuracy_options(parser: argparse.ArgumentParser) -> None:
    """Add ``--tol`` and ``--seed``."""
    parser.add_argument("--tol", type=float, help="bound on the error (default: 0.01)")
    parser.add_argument("--seed", type=int, default=0, help="seed of the simulations (default: 0)")


def number_list(text: str) -> list[float]:
    """Read ``1,2,5`` or ``FIRST:LAST:COUNT``."""
    try:
        if ":" not in text:
            return [float(part) for part in text.split(",")]
        first, last, count = text.split(":")
        if 2 <= int(count) <= _LONGEST_LIST:
            return np.linspace(float(first), float(last), int(count)).tolist()
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(
        f"write a list such as 1,2,5, or FIRST:LAST:COUNT such as 0:50:11, not {quoted(text)}"
    )


def accuracy(options: argparse.Namespace) -> dict[str, Any]:
    """The keywords that every analysis takes."""
    return {"tol": options.tol, "seed": options.seed, "progress": not options.quiet}
