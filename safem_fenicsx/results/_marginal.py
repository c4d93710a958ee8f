"""Densities of one or two species: marginals, and slices through a joint density."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from safem_fenicsx._parallel import on_root
from safem_fenicsx._pickling import Picklable
from safem_fenicsx._settings import require_integer
from safem_fenicsx.model import listed
from safem_fenicsx.results._diagnostics import Diagnostics
from safem_fenicsx.results._labelled import dataset, grid_over, on_grid
from safem_fenicsx.results._selection import ROW_ROOM, Selection
from safem_fenicsx.results.files import FilePath, write_table
from safem_fenicsx.results.plots import draw_selection
from safem_fenicsx.sampling import require_memory

if TYPE_CHECKING:
    import xarray

TABLE_POINTS = 201  # counts of a species in a table, unless others are asked for


@dataclass(frozen=True, eq=False, repr=False)
class _View(Picklable):
    """What marginals and slices share: a function of one or two species' counts."""

    _selection: Selection
    _diagnostics: Diagnostics
    _comm: MPI.Intracomm

    @property
    def species(self) -> tuple[str, ...]:
        """The species that it is a function of."""
        return self._selection.species

    def pdf(self, counts: Mapping[str, ArrayLike]) -> np.ndarray:
        """The density at counts of ``species``, whose arrays broadcast against each other."""
        return self._selection.pdf(counts)

    def plot(self, ax: Any = None, *, log: bool = False, **style: Any) -> Any:
        """Draw a curve or filled contours, or bars or tiles for counts, and return the axes.

        Args:
            ax: Matplotlib axes; by default those of a new figure.
            log: Show the density on a logarithmic scale.
            style: Passed to Matplotlib's ``plot``, ``contourf`` or ``pcolormesh``.
        """
        return draw_selection(self._selection, self._diagnostics, ax, log, style)

    def to_csv(self, path: FilePath, *, points: int = TABLE_POINTS) -> None:
        """Write the density on an even grid, with ``points`` counts of each species. Collective.

        The columns are the species and ``pdf``. The grid reaches out to where each species' own
        density is a millionth of its peak. With absorbed probability, it is of whole counts: all
        of them, or over a range of more than 1000, about ``points`` and those beside exact counts.
        A discrete species has a row for every whole count.
        """
        require_integer("points", "None" if points is None else points, 2, np.inf)
        rows = min(int(points) ** len(self.species), 1e300)
        require_memory(rows, ROW_ROOM, "Lower points")
        header = (*self.species, "pdf")
        on_root(self._comm, lambda: write_table(path, [header, *self._selection.table(points)]))

    def to_xarray(self, *, points: int | None = None) -> "xarray.Dataset":
        """``pdf`` on a grid, with an axis for each species."""
        axes = grid_over([self._selection.joint], self.species, points)
        return dataset(
            {"pdf": (self.species, on_grid(self.pdf, axes))}, axes, None, self._diagnostics
        )


class Marginal(_View):
    """The density of one or two ``species``, with all else integrated out exactly.

    Its moments are those of the whole density, which count absorbed probability.
    """

    @property
    def mean(self) -> Mapping[str, float]:
        """The mean count of each species."""
        return self._by_species(self._selection.joint.mean)

    @property
    def variance(self) -> Mapping[str, float]:
        """The variance of each species."""
        return self._by_species(np.diag(self._selection.joint.covariance))

    def slice(self, at: Mapping[str, float]) -> "Slice":
        """A marginal of two species along the line where one of them has a given count."""
        return Slice(self._selection.holding(at), self._diagnostics, self._comm)

    def __repr__(self) -> str:
        mean, std = self.mean, {name: max(v, 0.0) ** 0.5 for name, v in self.variance.items()}
        parts = [f"{name} (mean {mean[name]:.6g}, std. {std[name]:.6g})" for name in self.species]
        return f"Marginal density of {listed(parts)}"

    def _by_species(self, values: np.ndarray) -> Mapping[str, float]:
        every = self._selection.joint.by_species(values)
        return {name: every[name] for name in self.species}


class Slice(_View):
    """A joint density as a function of ``species``, with the others held ``at`` given counts.

    It is not rescaled: ``pdf(...) / weight`` is the conditional density.
    """

    @classmethod
    def of(cls, density: Any, joint: Sequence[str], at: Mapping[str, float]) -> "Slice":
        """The slice through the joint density of some independent species of a ``Density``."""
        first = density.marginal(joint[0], absorbed=False)
        whole = Selection(first._selection.joint, tuple(joint))
        return cls(whole.holding(at), first._diagnostics, first._comm)

    @property
    def at(self) -> Mapping[str, float]:
        """The counts of the species that are held."""
        return dict(self._selection.held)

    @property
    def weight(self) -> float:
        """The integral of the slice, which is the marginal density of the held species."""
        counts = np.array(list(self.at.values()))
        return float(self._selection.joint.pdf(list(self.at), counts))

    def __repr__(self) -> str:
        held = [f"{name} = {count:g}" for name, count in self.at.items()]
        return f"Density of {listed(self.species)} at {listed(held)}"
