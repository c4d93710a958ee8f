"""A description of the public interface, as plain data.

To pin a release, run this file in its checkout, and keep what it prints beside this file.
"""

import argparse
import dataclasses
import functools
import importlib
import inspect
import json

PACKAGES = ("", ".models", ".sampling", ".meshing", ".fem", ".results", ".model", ".cli")
_PROTOCOLS = {"__call__", "__contains__", "__getitem__", "__iter__", "__len__"}
_PLAIN = (type(None), bool, int, float, str, tuple)


def arguments(function):
    """Each argument as "name", "name=default" or "name=...", after a "*" if it is keyword-only."""
    described = []
    for name, parameter in inspect.signature(function).parameters.items():
        stars = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}
        if parameter.kind == parameter.KEYWORD_ONLY and "*" not in described:
            described.append("*")
        default = repr(parameter.default) if isinstance(parameter.default, _PLAIN) else "..."
        given = "" if parameter.default is parameter.empty else f"={default}"
        described.append(f"{stars.get(parameter.kind, '')}{name}{given}")
    return described


def members(kind):
    """The arguments of each public method of a class, and None for each attribute."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("safem_fenicsx")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    found = {}
    for name in sorted(names):
        if not name.startswith("_") or name in _PROTOCOLS:
            member = getattr(kind, name, None)
            is_method = inspect.isroutine(member) and not isinstance(
                member, functools.cached_property
            )
            found[name] = arguments(member) if is_method else None
    return found


def names():
    """Every public name, with its arguments if a program may call it."""
    found = {}
    for path in PACKAGES:
        package = importlib.import_module(f"safem_fenicsx{path}")
        for name in package.__all__:
            value, full = getattr(package, name), f"safem{path}.{name}"
            found[full] = arguments(value) if inspect.isfunction(value) else None
            if inspect.isclass(value) and issubclass(value, BaseException):
                found |= {f"{full} is {base.__name__}": None for base in value.__mro__[1:-2]}
            elif inspect.isclass(value):
                if name in ("Network", "Reaction", "Settings"):  # the rest are only returned
                    found[full] = arguments(value)
                fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
                found |= {f"{full}.{f.name}": None for f in fields if not f.name.startswith("_")}
                found |= {f"{full}.{member}": a for member, a in members(value).items()}
    return found


def flags():
    """For each command, how many values each flag or positional argument takes."""
    from safem_fenicsx.cli._main import make_parser

    found, parser = {}, make_parser()
    (commands,) = [a for a in parser._actions if isinstance(a, argparse._SubParsersAction)]
    for name, command in {"": parser, **commands.choices}.items():
        for action in command._actions:
            for flag in action.option_strings or [action.dest]:
                found[f"safem {name} {flag}".replace("  ", " ")] = str(action.nargs)
    return found


if __name__ == "__main__":
    lines = [f" {json.dumps(k)}: {json.dumps(v)}" for k, v in (names() | flags()).items()]
    print("{\n" + ",\n".join(lines) + "\n}")
