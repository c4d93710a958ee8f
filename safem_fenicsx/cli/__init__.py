"""The ``safem`` command."""

from safem_fenicsx.cli._main import main

__all__ = ["main"]
