"""What a subcommand consists of, and the options that several of them share."""

import argparse
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from safem_fenicsx._errors import SafemError
from safem_fenicsx.model import Network
from safem_fenicsx.model._names import quoted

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


class StoreOnce(argparse.Action):
    """Stores a flag's value, and refuses a second one where argparse would drop the first."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: Any,
        option_string: str | None = None,
    ) -> None:
        given = vars(namespace).setdefault("_given", {})
        if repr(given.setdefault(self.dest, values)) != repr(values):
            raise argparse.ArgumentError(self, "it is given twice, and takes one value. Keep one")
        setattr(namespace, self.dest, values)


def by_name(pairs: Iterable[tuple[str, Any]], what: str) -> dict[str, Any]:
    """The values of a repeatable flag, without any None. ``what`` names one in a refusal."""
    values: dict[str, Any] = {}
    for name, value in pairs:
        if value is not None and repr(values.setdefault(name, value)) != repr(value):
            raise SafemError(
                f"{what} {quoted(name)} is given twice, as {quoted(values[name])} and as "
                f"{quoted(value)}. Keep one."
            )
    return values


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
