"""Densities, their diagnostics, files and plots."""

from safem_fenicsx.fields import Mode
from safem_fenicsx.results._absorbed import Absorbed, Sheet, joined
from safem_fenicsx.results._accuracy import DOUBLED, AccuracyTest
from safem_fenicsx.results._density import Density, load_density
from safem_fenicsx.results._diagnostics import Diagnostics, Trust
from safem_fenicsx.results._distance import distance
from safem_fenicsx.results._evolution import Evolution
from safem_fenicsx.results._export import require_exportable
from safem_fenicsx.results._files import require_writable, write_whole
from safem_fenicsx.results._make_density import best_moments, make_density
from safem_fenicsx.results._marginal import Marginal, Slice, write_marginals
from safem_fenicsx.results._passage import FirstPassage
from safem_fenicsx.results._sensitivity import Sensitivity, Slope, extrapolated
from safem_fenicsx.results._spectrum import Spectrum
from safem_fenicsx.results._sweep import Sweep
from safem_fenicsx.results.trust import (
    POINTS,
    Polynomials,
    lattice_excess,
    project,
    rates_by_jump,
    reaction_rates,
    reflection_rates,
    slow_modes,
    soft_walls,
    with_model_error,
)

__all__ = [
    "Density",
    "Diagnostics",
    "Evolution",
    "FirstPassage",
    "Marginal",
    "Mode",
    "Sensitivity",
    "Slice",
    "Spectrum",
    "Sweep",
    "Trust",
    "distance",
    "load_density",
]
