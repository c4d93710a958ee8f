"""One module per question that can be asked of a network."""

from safem_fenicsx.analysis._accuracy import accuracy_test
from safem_fenicsx.analysis._stationary import solve
