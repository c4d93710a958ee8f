"""Densities and the other results, with their diagnostics, files and plots."""

from safem_fenicsx.results._absorbed import Absorbed, Sheet, joined
from safem_fenicsx.results._accuracy import DOUBLED, AccuracyTest
from safem_fenicsx.results._arguments import require_fraction
from safem_fenicsx.results._correlation import Correlation, Decays
from safem_fenicsx.results._density import Density, Mode, joint_of, write_marginals
from safem_fenicsx.results._diagnostics import GOOD, POOR, Diagnostics, Trust
from safem_fenicsx.results._distance import distance
from safem_fenicsx.results._distribution import Distribution
from safem_fenicsx.results._evolution import Evolution
from safem_fenicsx.results._fit import LEVEL, Fit
from safem_fenicsx.results._kinds import best_moments, distribution_of, sized
from safem_fenicsx.results._likelihood import log_probabilities
from safem_fenicsx.results._load import load, load_density
from safem_fenicsx.results._make_density import field_of, make_density
from safem_fenicsx.results._marginal import Marginal, Slice
from safem_fenicsx.results._measured import CellGroup, Comparison, FitQuestion
from safem_fenicsx.results._passage import FirstPassage
from safem_fenicsx.results._passage_times import PassageTimes
from safem_fenicsx.results._ranges import profile
from safem_fenicsx.results._sensitivity import Sensitivity, scores
from safem_fenicsx.results._sensitivity_course import SensitivityCourse
from safem_fenicsx.results._sheets import SheetBuilder
from safem_fenicsx.results._slope import Slope, extrapolated
from safem_fenicsx.results._spectrum import Spectrum
from safem_fenicsx.results._statistics import outcomes, whole_error
from safem_fenicsx.results._sweep import Sweep
from safem_fenicsx.results.files import (
    require_exportable,
    require_writable,
    write_table,
    write_whole,
)
from safem_fenicsx.results.trust import (
    MOST_STATES,
    POINTS,
    MomentGaps,
    carry_gaps,
    distance_on,
    reaction_rates,
    reflection_rates,
    slow_modes,
    stopped_by,
    stuck_share,
    wall_heights,
    wall_mass,
    with_measurement,
    with_model_error,
)

__all__ = [
    "Correlation",
    "Density",
    "Diagnostics",
    "Evolution",
    "FirstPassage",
    "Fit",
    "Marginal",
    "Mode",
    "Sensitivity",
    "SensitivityCourse",
    "Slice",
    "Spectrum",
    "Sweep",
    "Trust",
    "distance",
    "load",
    "load_density",
]
