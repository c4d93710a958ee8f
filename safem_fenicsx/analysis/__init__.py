"""The questions that can be asked of a network, each written once for every discretisation."""

from safem_fenicsx._dolfinx import require_dolfinx

require_dolfinx()

from safem_fenicsx.analysis._accuracy import accuracy_test
from safem_fenicsx.analysis._stationary import solve
