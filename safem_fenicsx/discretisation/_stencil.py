"""A difference formula for the derivative of a system by a parameter."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from safem_fenicsx.model import System


@dataclass(frozen=True, eq=False)
class Stencil:
    """Three systems, evenly spaced in one parameter, whose differences give derivatives by it.

    Attributes:
        name: The parameter.
        value: Its own value.
        system: The one at that value.
        systems: All three, that one among them.
        steps: (3,) how far the parameter is from its own value in each.
    """

    name: str
    value: float
    system: System
    systems: tuple[System, ...]
    steps: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        """(3,) the weights of the difference formula, which is of second order."""
        step = self.steps[1] - self.steps[0]
        return np.array([-0.5, 0.0, 0.5] if self.steps[0] else [-1.5, 2.0, -0.5]) / step

    def slope(self, quantity: Callable[[System], np.ndarray]) -> np.ndarray:
        """The derivative of a quantity; exactly zero wherever it does not change."""
        own = quantity(self.system)
        pairs = zip(self.weights, self.systems, strict=True)
        changes = (w * (quantity(other) - own) for w, other in pairs if other is not self.system)
        return sum(changes, np.zeros_like(own))
