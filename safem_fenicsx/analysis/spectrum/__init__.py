"""The slowest eigenvalues."""

from safem_fenicsx.analysis.spectrum._eigenvalues import spectrum
