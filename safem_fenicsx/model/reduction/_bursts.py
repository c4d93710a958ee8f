"""Reactions that make a random number of molecules at once."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Burst:
    """A reaction whose jump is ``first + n * step``, with n = 0, 1, 2, ... geometric.

    Among a system's reactions it appears as a few of fixed size, whose jumps have the same first
    moments. The mean field and the Fokker-Planck equation need no more. Whatever counts molecules
    leaves those out, and uses this record. A burst stops short of a wall that it would pass.

    Attributes:
        stand_ins: Those reactions.
        share: The sum of their propensities, over that of the burst.
        first: (d,) the jump if n is zero.
        step: (d,) what each molecule of the burst adds.
        mean: That of n.
    """

    stand_ins: tuple[int, ...]
    share: float
    first: np.ndarray
    step: np.ndarray
    mean: float
