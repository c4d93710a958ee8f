"""The density over time."""

from safem_fenicsx.analysis.evolution._evolve import evolve

__all__ = ["evolve"]
