"""How much work a question may take, if its tolerance was left to the default.

Work is counted in predicted seconds on one core, and never by a clock, so that a result is the same
on any machine and on any number of ranks.
"""

import math
from dataclasses import dataclass

TOO_LONG = "more unknowns would take minutes, which only a tol given explicitly allows"
# For a pilot, which only shows where a better mesh needs its cells; for any one solve; for all; and
# for all if further species are then counted.
_PILOT, _ONE, _ALL, _WITH_COUNTING = 15.0, 28.0, 40.0, 55.0


@dataclass(eq=False)
class Patience:
    """The account of one question, which all its tries share.

    Attributes:
        bounded: Whether there is any limit.
        effort: What the question takes on a discretisation, against a stationary density.
        spent: The seconds so far.
        limit: Those that may be spent.
    """

    bounded: bool = False
    effort: float = 1.0
    spent: float = 0.0
    limit: float = _ALL

    @property
    def left(self) -> float:
        """The seconds that remain."""
        return self.limit - self.spent if self.bounded else math.inf

    def allows(self, seconds: float, *, pilot: bool = False) -> bool:
        """Whether to solve on a discretisation on which a density takes so long."""
        most = _PILOT if pilot else min(_ONE, self.left)
        return not self.bounded or self.effort * seconds <= most

    def spend(self, seconds: float) -> None:
        """Take note of such a solve."""
        self.spent += self.effort * seconds

    def extend(self) -> None:
        """Leave time for another try, whatever the first has taken."""
        self.limit = _WITH_COUNTING
