"""How far a time, a chance or an eigenvalue may be from the master equation's.

Rare events depend exponentially on the tails, which the Fokker-Planck equation gets wrong first.
So these can be far off where the density itself is good.
"""

import dataclasses
import math

from safem_fenicsx._errors import ApproximationWarning, warn
from safem_fenicsx.results._diagnostics import Diagnostics

_POOR = math.log(1.1)  # a larger model error gets a warning


def with_model_error(diagnostics: Diagnostics, what: str, model_error: float) -> Diagnostics:
    """Record the model error, and warn if it is large."""
    diagnostics = dataclasses.replace(diagnostics, model_error=model_error)
    if not model_error > _POOR:
        return diagnostics
    message = (
        f"The master equation's {what} may differ from this Fokker-Planck one by "
        f"{_size(model_error)}, because the jumps are not small against the slopes on the way. "
        "Allow for that, or count more species with discrete=, if their states fit."
    )
    warn(message, ApproximationWarning)
    return dataclasses.replace(diagnostics, warnings=(*diagnostics.warnings, message))


def trust_row(model_error: float) -> tuple[str, str]:
    """The model error as a summary shows it."""
    if math.isnan(model_error):
        return "model error", "not estimated below degree 3"
    if model_error == 0:
        return "model error", "none: this is the master equation's own answer"
    return "model error", f"the master equation may differ by {_size(model_error)}"


def _size(logarithm: float) -> str:
    if logarithm < 0.5:
        return f"{max(100 * math.expm1(logarithm), 0.1):.2g}%"
    return f"a factor of {math.exp(min(logarithm, 700)):.2g}"
