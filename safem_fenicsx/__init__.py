"""Probability distributions of small stochastic reaction networks, by finite elements."""

from typing import TYPE_CHECKING

from safem_fenicsx import models
from safem_fenicsx._dolfinx import start_with_the_other_ranks
from safem_fenicsx._errors import (
    AccuracyWarning,
    ApproximationWarning,
    ExtinctionError,
    MeshTooLargeError,
    ModelError,
    SafemError,
    SafemWarning,
    SolverError,
    UnboundedGrowthError,
)
from safem_fenicsx._lazy import lazy_names
from safem_fenicsx._settings import Settings
from safem_fenicsx.model import Event, Network, Reaction

if TYPE_CHECKING:
    from safem_fenicsx import fem, meshing, results, sampling
    from safem_fenicsx.analysis import accuracy_test, solve
    from safem_fenicsx.analysis.evolution import evolve
    from safem_fenicsx.analysis.fitting import fisher_information, fit
    from safem_fenicsx.analysis.parameters import sensitivity, sweep
    from safem_fenicsx.analysis.passage import first_passage, quasi_stationary
    from safem_fenicsx.analysis.spectrum import correlation, spectrum
    from safem_fenicsx.model import load_model
    from safem_fenicsx.results import Density, distance, load, load_density

__version__ = "0.1.0"

start_with_the_other_ranks()

_HOMES = {
    "Density": "results",
    "accuracy_test": "analysis",
    "correlation": "analysis.spectrum",
    "distance": "results",
    "evolve": "analysis.evolution",
    "fem": "fem",
    "first_passage": "analysis.passage",
    "fisher_information": "analysis.fitting",
    "fit": "analysis.fitting",
    "load": "results",
    "load_density": "results",
    "load_model": "model",
    "meshing": "meshing",
    "quasi_stationary": "analysis.passage",
    "results": "results",
    "sampling": "sampling",
    "sensitivity": "analysis.parameters",
    "solve": "analysis",
    "spectrum": "analysis.spectrum",
    "sweep": "analysis.parameters",
}
__getattr__ = lazy_names(__name__, _HOMES)

__all__ = [
    "AccuracyWarning",
    "ApproximationWarning",
    "Density",
    "Event",
    "ExtinctionError",
    "MeshTooLargeError",
    "ModelError",
    "Network",
    "Reaction",
    "SafemError",
    "SafemWarning",
    "Settings",
    "SolverError",
    "UnboundedGrowthError",
    "accuracy_test",
    "correlation",
    "distance",
    "evolve",
    "fem",
    "first_passage",
    "fisher_information",
    "fit",
    "load",
    "load_density",
    "load_model",
    "meshing",
    "models",
    "quasi_stationary",
    "results",
    "sampling",
    "sensitivity",
    "solve",
    "spectrum",
    "sweep",
]


def __dir__() -> list[str]:
    return __all__
