"""What one way of following an evolution gives."""

import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from safem_fenicsx._errors import AccuracyWarning, warn
from safem_fenicsx.analysis._adapt import CAUTION
from safem_fenicsx.analysis._choice import doubt_of
from safem_fenicsx.results import Density, Diagnostics

# A variance is warned of if it is uncertain by this many times the tolerance, and by this much.
_UNCERTAIN_TOLS, _UNCERTAIN = 10, 0.1


@dataclass(frozen=True, eq=False)
class Course:
    """The distribution at each of the distinct times.

    Attributes:
        densities: In order of time.
        warnings: Those that came with them.
        doubt: A relative error that counting more species would mend, beyond the densities' trust.
        miss: The warning that the tolerance was missed, if it was.
        obstacle: The cause that it names.
    """

    densities: list[Density]
    warnings: tuple[str, ...]
    doubt: float = 0.0
    miss: str = ""
    obstacle: str = ""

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
        return cls(densities, (message, *warnings), miss=message, obstacle=obstacle)

    def most_doubtful(self) -> Diagnostics:
        """Those of the time that may be furthest from the master equation."""
        worst = max((p.diagnostics for p in self.densities), key=doubt_of)
        return dataclasses.replace(worst, model_error=math.log1p(self.doubt))


def uncertain_variance(
    doubts: Iterable[tuple[Density, np.ndarray]], tol: float, cause: str
) -> tuple[str, ...]:
    """Warn of the first density whose variances have a large relative uncertainty (d,), if any."""
    for p, relative in doubts:
        if relative.max() > max(_UNCERTAIN_TOLS * tol, _UNCERTAIN):
            message = (
                f"The variance of {p.coordinates[relative.argmax()]} at time {p.time:g} is "
                f"uncertain by {relative.max():.0%}{cause} A smaller tol helps."
            )
            warn(message, AccuracyWarning)
            return (message,)
    return ()
