"""How a density changes with a parameter.

Over time, ``_ways`` of runs place one discretisation for the whole ``_timeline``. ``_forward``
steps the density and its derivatives through it, and ``_over_time`` estimates their errors.
"""

from safem_fenicsx.analysis.parameters._differences import stencil_for
from safem_fenicsx.analysis.parameters._linearised import at_rest
from safem_fenicsx.analysis.parameters._over_time import Placed, attempt_experiment, surveyed
from safem_fenicsx.analysis.parameters._sensitivity import (
    constants_in,
    names_of,
    sensitivity,
    started,
)
from safem_fenicsx.analysis.parameters._stationary_slopes import solved_with_slopes, typical_of
from safem_fenicsx.analysis.parameters._sweep import sweep
