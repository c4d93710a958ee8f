"""From each kind of function that a solve finds, to its distribution and its size."""

import dataclasses

import numpy as np

from safem_fenicsx.fields import AnyField, CountField, LayeredField
from safem_fenicsx.results._diagnostics import Diagnostics
from safem_fenicsx.results._hybrid_distribution import HybridDistribution
from safem_fenicsx.results._lattice_distribution import LatticeDistribution
from safem_fenicsx.results._mesh_distribution import MeshDistribution

Solved = MeshDistribution | LatticeDistribution | HybridDistribution
"""A distribution that has a ``field``."""


def distribution_of(function: AnyField) -> Solved:
    """That of a signed solution, or of any positive multiple of one."""
    if isinstance(function, CountField):
        return LatticeDistribution(function)
    if isinstance(function, LayeredField):
        return HybridDistribution(function)
    return MeshDistribution(function)


def best_moments(function: AnyField) -> tuple[np.ndarray, np.ndarray]:
    """The mean (d,) and covariance (d, d) that the density of a signed function reports."""
    return distribution_of(function).moments()


def sized(diagnostics: Diagnostics, function: AnyField) -> Diagnostics:
    """The same with a function's states and simplices apart, which an analysis counts as one."""
    if isinstance(function, CountField):
        return dataclasses.replace(diagnostics, states=len(function.states), cells=0)
    if isinstance(function, LayeredField):
        cells = len(function.mesh.cells)
        return dataclasses.replace(diagnostics, states=len(function.states), cells=cells)
    return diagnostics
