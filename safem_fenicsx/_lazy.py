"""Public names that are imported on first use, so that models and sampling need no DOLFINx."""

import importlib
from collections.abc import Callable, Mapping
from typing import Any


def lazy_names(package: str, homes: Mapping[str, str]) -> Callable[[str], Any]:
    """A package's ``__getattr__``, given the module, relative to it, that holds each name."""

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        home = f"{package}.{homes[name]}"
        module = importlib.import_module(home)
        return module if homes[name] == name else getattr(module, name)

    return find
