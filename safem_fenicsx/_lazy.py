"""Public names that are imported on first use, so that models and sampling need no DOLFINx."""

import importlib
from collections.abc import Callable, Mapping
from typing import Any


def on_demand(package: str, name: str) -> Any:
    """A function of an analysis, for a result that works something out only when it is asked.

    Results lie below the analyses, and can otherwise be read without DOLFINx.
    """
    return getattr(importlib.import_module(f"safem_fenicsx.analysis.{package}"), name)


def lazy_names(package: str, homes: Mapping[str, str]) -> Callable[[str], Any]:
    """A package's ``__getattr__``, given the module, relative to it, that holds each name."""

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        home = f"{package}.{homes[name]}"
        module = importlib.import_module(home)
        return module if homes[name] == name else getattr(module, name)

    return find
