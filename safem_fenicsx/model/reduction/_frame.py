"""How the counts of the species follow from the coordinates of a mesh."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from safem_fenicsx._errors import SafemError
from safem_fenicsx.model._names import listed
from safem_fenicsx.model.reduction._residues import class_count
from safem_fenicsx.model.reduction._system import System


@dataclass(frozen=True, eq=False)
class Frame:
    """The part of a ``System`` that gives a density its meaning, and is saved with it.

    Attributes:
        coordinates: Names of the d independent species.
        species: Names of all s species that are not fixed. A constant one has a row of zeros.
        matrix: (s, d). The counts are ``matrix @ x + offset``.
        offset: (s,).
        jumps: (m, d) the change of the coordinates in each one-way reaction.
    """

    coordinates: tuple[str, ...]
    species: tuple[str, ...]
    matrix: np.ndarray
    offset: np.ndarray
    jumps: np.ndarray

    @classmethod
    def of(cls, system: System) -> "Frame":
        """The frame of a reduced network."""
        matrix = np.asarray(system.species_matrix, dtype=float)
        offset = np.asarray(system.species_offset, dtype=float)
        return cls(system.coordinates, system.species, matrix, offset, np.asarray(system.jumps))

    def map_to(self, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """The matrix (k, d) and offset (k,) that give the counts of the named species."""
        for name in names:
            if not isinstance(name, str) or name not in self.species:
                raise SafemError(
                    f"{name!r} is not a species of this density. Use {listed(self.species, 'or')}."
                )
        rows = [self.species.index(name) for name in names]
        return self.matrix[rows], self.offset[rows]

    def independent(self, names: Iterable[str]) -> tuple[str, ...]:
        """The names, in order, less those whose counts follow from earlier ones."""
        kept: list[str] = []
        for name in names:
            if np.linalg.matrix_rank(self.map_to([*kept, name])[0], tol=1e-9) > len(kept):
                kept.append(name)
        return tuple(kept)

    def require_independent(self, names: Sequence[str]) -> None:
        """Refuse species that have no joint density."""
        self._require_varying(names)
        if len(self.independent(names)) < len(names):
            raise SafemError(
                f"{listed(names)} have no joint density, because one of them follows from the "
                "rest. Leave one out."
            )

    def _require_varying(self, names: Sequence[str]) -> None:
        for name, row, count in zip(names, *self.map_to(names), strict=True):
            if not row.any():
                raise SafemError(
                    f"{name} is constant at {count:.12g}, so it has no density and no other "
                    "count. Leave it out."
                )

    def read(self, counts: Mapping[str, ArrayLike]) -> tuple[tuple[str, ...], np.ndarray]:
        """The independent species among the given ones, and their counts (..., k).

        Raises:
            SafemError: The counts are not numbers by species, or break a conservation law.
        """
        if not hasattr(counts, "keys") or not list(counts.keys()):
            raise SafemError(
                f"Give the counts as a dict by species, such as {{{self.species[0]!r}: values}}."
            )
        given = list(counts.keys())
        matrix, offset = self.map_to(given)
        try:
            arrays = np.broadcast_arrays(*(np.asarray(counts[name], dtype=float) for name in given))
        except (TypeError, ValueError) as error:
            raise SafemError(
                f"The counts of {listed(given)} must be numbers, in arrays of one shape ({error})."
            ) from None
        values = np.stack(arrays, axis=-1)
        if np.isnan(values).any():
            raise SafemError("The counts hold NaN. Leave those entries out.")
        names = self.independent(sorted(given, key=lambda name: name not in self.coordinates))
        if not names:
            self._require_varying(given)
        columns = [given.index(name) for name in names]
        points = values[..., columns]
        for column in sorted(set(range(len(given))) - set(columns)):
            factors = matrix[column] @ np.linalg.pinv(matrix[columns])
            implied = (points - offset[columns]) @ factors + offset[column]
            if not np.allclose(values[..., column], implied, rtol=1e-9, atol=1e-6):
                self._require_varying([given[column]])
                raise SafemError(
                    f"The counts of {given[column]} break the conservation law that ties them to "
                    f"{listed(names)}. Leave {given[column]} out, or correct the model's totals."
                )
        return names, points

    def states(self, counts: Mapping[str, ArrayLike]) -> np.ndarray:
        """The coordinates (..., d) of whole states, given as counts by species."""
        names, points = self.read(counts)
        if len(names) < len(self.coordinates):
            raise SafemError(f"A state needs the counts of {listed(self.coordinates)}. Give all.")
        matrix, offset = self.map_to(names)
        return (points - offset) @ np.linalg.inv(matrix).T

    def state_volume(self, names: Sequence[str]) -> float:
        """The volume, in the counts of independent species, that one reachable state stands for.

        It is 1 unless the reactions skip counts, as ``2 P <-> D`` skips every other count of P.
        """
        return float(class_count(np.rint(self.jumps @ self.map_to(names)[0].T)))
