"""What one way of following an evolution gives."""

import dataclasses
import math
from dataclasses import dataclass

from safem_fenicsx._errors import AccuracyWarning, warn
from safem_fenicsx.analysis._adapt import CAUTION
from safem_fenicsx.analysis._choice import doubt_of
from safem_fenicsx.results import Density, Diagnostics


@dataclass(frozen=True, eq=False)
class Course:
    """The distribution at each of the distinct times.

    Attributes:
        densities: In order of time.
        warnings: Those that came with them.
        doubt: A relative error that counting more species would mend, beyond the densities' trust.
    """

    densities: list[Density]
    warnings: tuple[str, ...]
    doubt: float = 0.0

    @classmethod
    def of(cls, densities: list[Density], obstacle: str, warnings: tuple[str, ...]) -> "Course":
        """Warn if the obstacle made them miss the tolerance. A fixed mesh may have none to miss."""
        worst = max(densities, key=lambda p: p.diagnostics.error_estimate)
        error, tol = worst.diagnostics.error_estimate, worst.diagnostics.tol
        if tol is None or error <= tol:
            return cls(densities, warnings)
        message = (
            f"The estimated error is {error:.2g} at time {worst.time:g}, above tol={tol:g}, "
            f"because {obstacle}. {CAUTION} This is the best result found. Each density has its "
            "own estimate. Accept a looser tol, or ask for other times."
        )
        warn(message, AccuracyWarning)
        return cls(densities, (message, *warnings))

    def most_doubtful(self) -> Diagnostics:
        """Those of the time that may be furthest from the master equation."""
        worst = max((p.diagnostics for p in self.densities), key=doubt_of)
        return dataclasses.replace(worst, model_error=math.log1p(self.doubt))
