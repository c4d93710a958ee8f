"""How the stationary law relaxes: the slowest eigenvalues, and the correlations in time."""

from safem_fenicsx.analysis.spectrum._correlation import correlation
from safem_fenicsx.analysis.spectrum._eigenvalues import spectrum
