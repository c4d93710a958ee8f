"""The model that the command line names."""

import argparse
import inspect
import os
from typing import Any

from safem_fenicsx import models
from safem_fenicsx._errors import ModelError
from safem_fenicsx.cli._flags import assignment, last_values, limits
from safem_fenicsx.model import Network, load_model, quoted


def add_model_options(parser: argparse.ArgumentParser) -> None:
    """Add MODEL and the options that change it."""
    group = parser.add_argument_group("the model")
    group.add_argument(
        "model",
        metavar="MODEL",
        help=f"an SBML, Antimony, .gz or .omex file, or one of: {', '.join(models.__all__)}",
    )
    group.add_argument(
        "--system-size",
        type=float,
        metavar="N",
        help="molecules per unit of a file's amounts; the volume of a built-in model",
    )
    for flag, reader, form, meaning in (
        ("--set", assignment, "NAME=VALUE", "change a parameter"),
        ("--initial", assignment, "SPECIES=COUNT", "change a starting count, in molecules"),
        ("--fix", _held, "SPECIES[=COUNT]", "hold a species at its starting count, or at COUNT"),
        ("--wall", limits, "SPECIES=LOW[:HIGH]", "reflect a species at these counts"),
    ):
        group.add_argument(
            flag,
            type=reader,
            action="append",
            default=[],
            metavar=form,
            help=f"{meaning}; repeatable",
        )
    group.add_argument(
        "--events",
        choices=("before", "after"),
        help="take the model as it is before its events or after them, and without them",
    )


def network_of(options: argparse.Namespace) -> Network:
    """The built-in model or the file, with the options applied. Not collective."""
    network = _with_values(options)
    if options.events is None:
        return network
    return network.before_events() if options.events == "before" else network.after_events()


def _with_values(options: argparse.Namespace) -> Network:
    parameters = last_values(options.set, "The value of")
    initial = last_values([*options.initial, *options.fix], "The starting count of")
    lower = last_values(((name, low) for name, (low, _) in options.wall), "The lower wall of")
    upper = last_values(((name, high) for name, (_, high) in options.wall), "The upper wall of")
    walls = {name: (lower.get(name), upper.get(name)) for name, _ in options.wall}
    fixed = [name for name, _ in options.fix]
    name = options.model.lower().replace("-", "_")
    if name in models.__all__ and not os.path.isfile(options.model):
        network = _built_in(name, parameters.pop("volume", None), options.system_size)
        return network.replace(parameters=parameters, initial=initial, walls=walls, fixed=fixed)
    if not os.path.exists(options.model):
        raise ModelError(
            f"There is no file {quoted(options.model)}, and no built-in model of that name. Give "
            f"an SBML or Antimony file, or one of {', '.join(models.__all__)}."
        )
    return load_model(
        options.model, options.system_size, parameters, initial, fixed=fixed, walls=walls
    )


def _held(text: str) -> tuple[str, float | str | None]:
    return assignment(text) if "=" in text else (text.strip(), None)


def _built_in(name: str, volume: Any, system_size: float | None) -> Network:
    make = getattr(models, name)
    if volume is None and system_size is None:
        return make()
    if volume is not None and system_size is not None:
        raise ModelError("--system-size is the volume of a built-in model. Give only one of them.")
    if "volume" not in inspect.signature(make).parameters:
        raise ModelError(f"{name} has no volume or system size. Change its rates with --set.")
    return make(volume=system_size if volume is None else volume)
