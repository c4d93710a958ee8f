"""What a subcommand consists of."""

import argparse
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any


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
    """A subcommand. Each gets ``--json`` and ``--quiet``.

    Attributes:
        name: What the user types.
        summary: One line for the help.
        run: Computes the result from the model and the options. Collective. The result's ``str``
            is what is printed.
        data: The result as data for ``--json``; arrays may stay arrays.
        add_options: Adds the command's own options.
        outputs: The files that it can write.
        figure: With no ``--output``, the command draws ``MODEL-<figure>.png``.
        takes_model: Whether it gets the model options. If not, ``run`` gets no model, and its own
            argument ``model`` names the file that it reads.
    """

    name: str
    summary: str
    run: Callable[[Any, argparse.Namespace], Any]
    data: Callable[[Any], Mapping[str, Any]]
    add_options: Callable[[argparse.ArgumentParser], None] = lambda parser: None
    outputs: Sequence[Output] = ()
    figure: str | None = None
    takes_model: bool = True
