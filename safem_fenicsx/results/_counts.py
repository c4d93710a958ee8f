"""Checks on the counts at which a result is read."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from safem_fenicsx._errors import SafemError
from safem_fenicsx._settings import require_plain
from safem_fenicsx.sampling import require_memory


def checked(counts: Mapping[str, ArrayLike]) -> Mapping[str, ArrayLike]:
    """The counts, unless they would be misread or fill the memory. ``Frame`` checks the rest."""
    columns = [counts[name] for name in counts.keys()] if hasattr(counts, "keys") else []
    require_plain("the counts", columns)
    try:
        shape = np.broadcast_shapes(*(np.asarray(column, dtype=float).shape for column in columns))
    except OverflowError:
        raise SafemError("A count is too large for floating point. Leave it out.") from None
    except (TypeError, ValueError):
        return counts
    require_memory(math.prod(shape), len(columns), "Read fewer counts at a time")
    return counts
