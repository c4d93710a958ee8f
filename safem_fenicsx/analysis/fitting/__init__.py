"""From measured cells to rate constants.

``_fit`` reads a ``_table`` into groups of ``_cells``. Their ``_likelihood`` has a ``_predictor``
for each condition, and the ``_search`` finds its maximum. ``_uncertainty`` then says what the data
determine, with the help of ``_profile``.
"""

from safem_fenicsx.analysis.fitting._fisher import fisher_information
from safem_fenicsx.analysis.fitting._fit import fit
from safem_fenicsx.analysis.fitting._profile import profile_interval

__all__ = ["fisher_information", "fit"]
