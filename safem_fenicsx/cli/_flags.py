"""Options that several commands share, and flags that are given twice."""

import argparse
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np

from safem_fenicsx.model import quoted

_LONGEST_LIST = 100_000  # values of FIRST:LAST:COUNT; more are a slip, and would fill the memory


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


def last_values(pairs: Iterable[tuple[str, Any]], what: str) -> dict[str, Any]:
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
    """Add ``--discrete``, ``--tol`` and ``--seed``."""
    parser.add_argument(
        "--discrete",
        type=species_list,
        default="auto",
        metavar="SPECIES",
        help="what to count one by one: auto (default), all, none, or names such as G,M",
    )
    parser.add_argument("--tol", type=float, help="bound on the error (default: 0.01)")
    parser.add_argument("--seed", type=int, default=0, help="seed of the simulations (default: 0)")


def species_list(text: str) -> str | list[str]:
    """Read ``auto``, ``all``, ``none`` or ``G,M``. A comma, as in ``all,``, makes a name."""
    if text in ("auto", "all"):
        return text
    return [] if text == "none" else text.replace(",", " ").split()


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
    given = {name: getattr(options, name) for name in ("discrete", "tol", "seed")}
    return given | {"progress": not options.quiet}


def add_density_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of a command whose result is a density."""
    add_accuracy_options(parser)
    parser.add_argument("--log", action="store_true", help="draw the density on a log scale")


def assignment(text: str) -> tuple[str, float | str]:
    """Read ``NAME=VALUE``, where the value is a number or a formula."""
    name, _, value = (part.strip() for part in text.partition("="))
    if not (name and value):
        raise argparse.ArgumentTypeError(f"write NAME=VALUE, such as k1=2.5, not {quoted(text)}")
    try:
        return name, float(value)
    except ValueError:
        return name, value


def limits(text: str) -> tuple[str, tuple[float | None, ...]]:
    """Read ``NAME=LOW[:HIGH]``, of which either end may be left out."""
    name, _, ends = text.partition("=")
    try:
        pair = tuple(float(end) if end.strip() else None for end in ends.partition(":")[::2])
    except ValueError:
        pair = (None, None)
    if pair == (None, None):
        raise argparse.ArgumentTypeError(f"write X=1, X=1:500 or X=:500, not {quoted(text)}")
    return name.strip(), pair
