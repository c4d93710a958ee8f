"""Densities of one or two species: marginals, and slices through a joint density."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from safem_fenicsx._errors import SafemError
from safem_fenicsx._parallel import on_root
from safem_fenicsx._settings import is_finite, require_integer
from safem_fenicsx.model import listed
from safem_fenicsx.results import _plots
from safem_fenicsx.results._absorbed import Absorbed
from safem_fenicsx.results._counts import checked
from safem_fenicsx.results._export import write_table
from safem_fenicsx.results._files import FilePath
from safem_fenicsx.results._ranges import profile
from safem_fenicsx.sampling import require_memory

if TYPE_CHECKING:
    from safem_fenicsx.results._density import Density

_MOST_WHOLE_COUNTS = 1000


@dataclass(frozen=True, eq=False, repr=False)
class View:
    """What marginals and slices share: a function of one or two species' counts."""

    _density: "Density"
    species: tuple[str, ...]
    _held: Mapping[str, float] = field(default_factory=dict)
    _absorbed: Absorbed | None = None  # what is counted beside the density

    def pdf(self, counts: Mapping[str, ArrayLike]) -> np.ndarray:
        """The density at counts of ``species``, whose arrays broadcast against each other."""
        names, points = self._density._frame.read(checked(counts))
        if set(counts.keys()) != set(self.species):
            raise SafemError(
                f"This is a density of {listed(self.species)}, but the counts are of "
                f"{listed(list(counts.keys()))}. Give those of {listed(self.species)} alone."
            )
        held = np.broadcast_to(list(self._held.values()), (*points.shape[:-1], len(self._held)))
        points = np.concatenate([points, held], axis=-1)
        return self._density._pdf((*names, *self._held), points, self._absorbed)

    def plot(self, ax: Any = None, *, log: bool = False, **style: Any) -> Any:
        """Draw a curve, or filled contours with a colour bar, and return the axes.

        Args:
            ax: Matplotlib axes; by default those of a new figure.
            log: Show the density on a logarithmic scale.
            style: Passed to Matplotlib's ``plot`` or ``contourf``.
        """
        return _plots.view(self, ax, log, style)

    def to_csv(self, path: FilePath, *, points: int = 201) -> None:
        """Write the density on an even grid, with ``points`` counts of each species. Collective.

        The columns are the species and ``pdf``. The grid reaches out to where each species' own
        density is a millionth of its peak. With absorbed probability, it is of whole counts: all
        of them, or over a range of more than 1000, about ``points`` and those beside exact counts.
        """
        require_integer("points", "None" if points is None else points, 2, np.inf)
        rows = min(int(points) ** len(self.species), 1e300)
        require_memory(rows, 16, "Lower points")  # a row of Python's floats takes that room

        header = (*self.species, "pdf")
        on_root(self._density._comm, lambda: write_table(path, [header, *self._table(points)]))

    def _table(self, points: int) -> list[list[float]]:
        axes = [self._axis(name, points) for name in self.species]
        require_memory(math.prod(map(len, axes)), 16, "Write one species at a time")
        grid = np.meshgrid(*axes, indexing="ij")
        values = self.pdf(dict(zip(self.species, grid, strict=True)))
        return np.stack([*grid, values], axis=-1).reshape(-1, len(grid) + 1).tolist()

    def _axis(self, name: str, points: int) -> np.ndarray:
        low, high = profile(self._density, name, 1e-6, self._absorbed)[0][[0, -1]]
        if self._absorbed is None or not self._absorbed.mass:
            return np.linspace(low, high, points)
        # An exact count and its two neighbours give the trapezoid rule its whole probability.
        low, high = math.floor(low) - 1, math.ceil(high) + 1
        if high - low <= max(points, _MOST_WHOLE_COUNTS):
            return np.arange(low, high + 1.0)
        exact = np.rint(self._absorbed.exact_counts(self._density._frame, name))
        return (
            np.union1d(np.rint(np.linspace(low, high, points)), exact[:, None] + [-1, 0, 1]) + 0.0
        )


class Marginal(View):
    """The density of one or two ``species``, with all else integrated out exactly.

    Its moments are those of the whole density, which count absorbed probability.
    """

    @property
    def mean(self) -> Mapping[str, float]:
        """The mean count of each species."""
        return {name: self._density.mean[name] for name in self.species}

    @property
    def variance(self) -> Mapping[str, float]:
        """The variance of each species."""
        return {name: self._density.variance[name] for name in self.species}

    def slice(self, at: Mapping[str, float]) -> "Slice":
        """A marginal of two species along the line where one of them has a given count."""
        return replace(Slice.of(self._density, self.species, at), _absorbed=self._absorbed)

    def __repr__(self) -> str:
        mean, std = self._density.mean, self._density.std
        parts = [f"{name} (mean {mean[name]:.6g}, std. {std[name]:.6g})" for name in self.species]
        return f"Marginal density of {listed(parts)}"


class Slice(View):
    """A joint density as a function of ``species``, with the others held ``at`` given counts.

    It is not rescaled: ``pdf(...) / weight`` is the conditional density.
    """

    @classmethod
    def of(cls, density: "Density", joint: Sequence[str], at: Mapping[str, float]) -> "Slice":
        """The slice through the joint density of some independent species."""
        counts = list(at.values()) if isinstance(at, Mapping) else []
        if not counts or not all(map(is_finite, counts)):
            raise SafemError(
                f"Give one count for each species to hold, such as {{{joint[-1]!r}: 100}}."
            )
        density._frame.require_independent(list(at))
        names = density._frame.independent([*at, *joint])
        if len(names) > len(joint):
            raise SafemError(f"This is a density of {listed(joint)}. Hold one of those.")
        if len(names) == len(at):
            raise SafemError(f"Holding {listed(list(at))} leaves nothing to vary. Use pdf instead.")
        return cls(density, names[len(at) :], {name: float(count) for name, count in at.items()})

    @property
    def at(self) -> Mapping[str, float]:
        """The counts of the species that are held."""
        return dict(self._held)

    @property
    def weight(self) -> float:
        """The integral of the slice, which is the marginal density of the held species."""
        counts = np.array(list(self._held.values()))
        return float(self._density._pdf(list(self._held), counts, self._absorbed))

    def __repr__(self) -> str:
        held = [f"{name} = {count:g}" for name, count in self._held.items()]
        return f"Density of {listed(self.species)} at {listed(held)}"


def write_marginals(density: "Density", path: FilePath) -> None:
    """Write each varying species' marginal as CSV rows of species, count and pdf. Collective."""

    def write() -> None:
        names = [name for name in density.species if density._frame.independent([name])]
        tables = {name: density.marginal(name)._table(201) for name in names}
        rows: list[Any] = [(name, *row) for name, table in tables.items() for row in table]
        write_table(path, [("species", "count", "pdf"), *rows])

    on_root(density._comm, write)
