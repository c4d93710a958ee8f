"""How the stationary density changes with a parameter."""

from safem_fenicsx.analysis.parameters._sensitivity import sensitivity
from safem_fenicsx.analysis.parameters._sweep import sweep
