"""A joint distribution as a function of some species, with the rest held or integrated out."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from safem_fenicsx._errors import SafemError
from safem_fenicsx._settings import is_finite
from safem_fenicsx.model import listed
from safem_fenicsx.results._arguments import checked
from safem_fenicsx.results._joint import Joint
from safem_fenicsx.results._ranges import table_axis
from safem_fenicsx.sampling import require_memory

ROW_ROOM = 16  # a table's row of Python floats takes the memory of so many numbers in an array


@dataclass(frozen=True, eq=False)
class Selection:
    """What a marginal, a slice or a panel of a figure shows.

    Attributes:
        joint: The whole distribution.
        species: The independent species that vary.
        held: The counts of those that are held.
    """

    joint: Joint
    species: tuple[str, ...]
    held: Mapping[str, float] = dataclasses.field(default_factory=dict)

    def holding(self, at: Mapping[str, float]) -> "Selection":
        """The slice through this marginal at given counts."""
        frame, counts = self.joint.frame, list(at.values()) if isinstance(at, Mapping) else []
        if not counts or not all(map(is_finite, counts)):
            raise SafemError(
                f"Give one count for each species to hold, such as {{{self.species[-1]!r}: 100}}."
            )
        frame.require_independent(list(at))
        names = frame.independent([*at, *self.species])
        if len(names) > len(self.species):
            raise SafemError(f"This is a density of {listed(self.species)}. Hold one of those.")
        if len(names) == len(at):
            raise SafemError(f"Holding {listed(list(at))} leaves nothing to vary. Use pdf instead.")
        if len(names) > len(at) + 2:
            raise SafemError(
                f"Holding {listed(list(at))} leaves {listed(names[len(at) :])} to vary. Hold all "
                "but one or two, or take a slice of a marginal."
            )
        held = {name: float(count) for name, count in at.items()}
        return Selection(self.joint, names[len(at) :], held)

    def pdf(self, counts: Mapping[str, ArrayLike]) -> np.ndarray:
        """The density at counts of ``species``, whose arrays broadcast against each other."""
        names, points = self.joint.frame.read(checked(counts))
        if set(counts.keys()) != set(self.species):
            raise SafemError(
                f"This is a density of {listed(self.species)}, but the counts are of "
                f"{listed(list(counts.keys()))}. Give those of {listed(self.species)} alone."
            )
        held = np.broadcast_to(list(self.held.values()), (*points.shape[:-1], len(self.held)))
        return self.joint.pdf((*names, *self.held), np.concatenate([points, held], axis=-1))

    def table(self, points: int) -> list[list[float]]:
        """Rows of counts and the density, on a grid with about ``points`` of each species."""
        axes = [table_axis(self.joint, name, points) for name in self.species]
        require_memory(math.prod(map(len, axes)), ROW_ROOM, "Write one species at a time")
        grid = np.meshgrid(*axes, indexing="ij")
        values = self.pdf(dict(zip(self.species, grid, strict=True)))
        return np.stack([*grid, values], axis=-1).reshape(-1, len(grid) + 1).tolist()
