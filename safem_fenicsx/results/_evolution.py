"""Densities over time."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self, overload

from mpi4py import MPI

import numpy as np

from safem_fenicsx._parallel import on_root
from safem_fenicsx.model import Network, listed
from safem_fenicsx.results._arguments import item_of, species_to_plot
from safem_fenicsx.results._density import Density, comm_of, joint_of
from safem_fenicsx.results._diagnostics import Diagnostics, tol_of
from safem_fenicsx.results._labelled import (
    clear_of,
    dataset,
    densities_on,
    grid_over,
    moments_along,
)
from safem_fenicsx.results._report import Report, titled
from safem_fenicsx.results._saving import Result, attributes
from safem_fenicsx.results.files import FilePath, write_table
from safem_fenicsx.results.plots import PLAIN, legend, panels

if TYPE_CHECKING:
    import xarray

_ROWS = 11  # times in a summary
_CURVES = 8  # marginals in a panel


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Evolution(Result, Sequence[Density]):
    """The sequence of densities that ``evolve`` returns, in the order of its times.

    Every rank holds all of it. Only ``save`` and ``to_csv`` are collective. The moments count
    absorbed probability.

    Attributes:
        network: The model.
        diagnostics: The largest error estimate, mesh and mass defect (``residual``) of all the
            times, the trust at the latest, and the cost of the whole.
    """

    _KIND = "evolution"
    network: Network
    diagnostics: Diagnostics
    _densities: tuple[Density, ...]

    def __len__(self) -> int:
        return len(self._densities)

    @overload
    def __getitem__(self, index: int) -> Density: ...
    @overload
    def __getitem__(self, index: slice) -> tuple[Density, ...]: ...
    def __getitem__(self, index: int | slice) -> Density | tuple[Density, ...]:
        return item_of(self._densities, index, "times")

    @property
    def species(self) -> tuple[str, ...]:
        """All varying species."""
        return self[0].species

    @property
    def coordinates(self) -> tuple[str, ...]:
        """The independent species, which span the meshes. Before an event there may be fewer."""
        return self._widest.coordinates

    @property
    def discrete(self) -> tuple[str, ...]:
        """The species that were counted one by one."""
        return self.diagnostics.discrete

    @property
    def times(self) -> np.ndarray:
        """(n,) the time of each density."""
        return np.array([p.time for p in self])

    @property
    def absorbed(self) -> np.ndarray:
        """(n,) the probability that has been absorbed by each time."""
        return np.array([p.absorbed for p in self])

    @property
    def mean(self) -> Mapping[str, np.ndarray]:
        """The mean count of each species, (n,) over the times."""
        return self._series([p.mean for p in self])

    @property
    def variance(self) -> Mapping[str, np.ndarray]:
        """The variance of each species, (n,) over the times."""
        return self._series([p.variance for p in self])

    @property
    def std(self) -> Mapping[str, np.ndarray]:
        """The standard deviation of each species, (n,) over the times."""
        return self._series([p.std for p in self])

    @property
    def covariance(self) -> np.ndarray:
        """(n, s, s), in the order of ``species``."""
        return np.array([p.covariance for p in self])

    def plot(
        self, ax: Any = None, *, species: str | Sequence[str] | None = None, log: bool = False
    ) -> np.ndarray:
        """Draw each species' mean and standard deviation over time, then its marginals.

        Args:
            ax: Matplotlib axes, two for each species; by default those of a new figure.
            species: The species to show; by default the coordinates.
            log: Show the marginals on a logarithmic scale.

        Returns:
            The axes, as a flat array.
        """
        names = species_to_plot(joint_of(self._widest).frame, species)
        axes = panels(ax, 2 * len(names), self._title())
        for name, course, marginals in zip(names, axes, axes[len(names) :], strict=False):
            self._draw_moments(course, name)
            self._draw_marginals(marginals, name, log)
        return axes

    def to_csv(self, path: FilePath) -> None:
        """Write a row for each time: the moments, the absorbed probability and the error estimate.

        Collective.
        """
        columns = self._columns(self.species, absorbed=True)
        rows = [list(columns), *np.column_stack(list(columns.values())).tolist()]
        on_root(comm_of(self[0]), lambda: write_table(path, rows))

    def to_xarray(
        self, species: str | Sequence[str] | None = None, *, points: int | None = None
    ) -> "xarray.Dataset":
        """The moments by time and species; or given some species, their ``pdf`` by time and count.

        Both come with ``absorbed`` and ``error`` by time.
        """
        names = () if species is None else species_to_plot(joint_of(self._widest).frame, species)
        time, joints = clear_of("time", names), [joint_of(p).without_absorbed() for p in self]
        axes = grid_over(joints, names, points, len(self)) if names else {"species": self.species}
        variables = (
            {"pdf": ((time, *names), densities_on(joints, axes))}
            if names
            else moments_along(time, self)
        )
        variables["absorbed"] = (time,), self.absorbed
        variables["error"] = (time,), [p.diagnostics.error_estimate for p in self]
        return dataset(variables, {time: self.times, **axes}, self.network, self.diagnostics)

    @property
    def _ranks(self) -> MPI.Intracomm:
        return comm_of(self[0])

    def _content(self) -> dict[str, Any]:
        return attributes(self, "network", "diagnostics", "_densities")

    @classmethod
    def _restored(cls, content: dict[str, Any], comm: MPI.Intracomm) -> Self:
        return cls(content["network"], content["diagnostics"], content["densities"])

    @property
    def _widest(self) -> Density:
        return max(self, key=lambda p: len(p.coordinates))

    def _report(self) -> Report:
        header, *rows = self._rows()
        return Report(self._heading(), header, rows, self.diagnostics.rows())

    def _series(self, values: list[Mapping[str, float]]) -> Mapping[str, np.ndarray]:
        return {name: np.array([at[name] for at in values]) for name in self.species}

    def _title(self) -> str:
        return titled(self.network, "evolution")

    def _heading(self) -> str:
        count = f"{len(self)} times" if len(self) > 1 else "one time"
        shown = f", of which {_ROWS} are shown" if len(self) > _ROWS else ""
        return f"{self._title()} of {listed(self.coordinates)} at {count}{shown}"

    def _columns(self, names: Sequence[str], *, absorbed: bool) -> dict[str, np.ndarray]:
        columns, mean, std = {"time": self.times}, self.mean, self.std
        for name in names:
            columns |= {f"{name} mean": mean[name], f"{name} std": std[name]}
        if absorbed:
            columns["absorbed"] = self.absorbed
        return columns | {"error": np.array([p.diagnostics.error_estimate for p in self])}

    def _rows(self) -> list[list[str]]:
        names = self.species if len(self.species) <= 4 else self.coordinates
        columns = self._columns(names, absorbed=bool(self.absorbed.any()))
        rows = [[*columns, "trust"]]
        for k in _evenly(len(self), _ROWS):
            *values, error = (column[k] for column in columns.values())
            trust = self[k].diagnostics.trust
            verdict = trust.verdict if trust else ""
            rows.append([*(f"{value:.6g}" for value in values), f"{error:.2g}", verdict])
        return rows

    def _draw_moments(self, ax: Any, name: str) -> None:
        order = np.argsort(self.times)
        times, mean, std = self.times[order], self.mean[name][order], self.std[name][order]
        (line,) = ax.plot(times, mean, marker="." if len(self) <= 30 else None, label="mean")
        band = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0}
        ax.fill_between(times, np.maximum(mean - std, 0), mean + std, label="± 1 std.", **band)
        ax.set_xlabel("time")
        ax.set_ylabel(name, **PLAIN)
        legend(ax, *ax.get_legend_handles_labels())

    def _draw_marginals(self, ax: Any, name: str, log: bool) -> None:
        from matplotlib import colormaps

        # Exact counts have a spike for a density, which would flatten all the others.
        spread = [p for p in self if p.variance[name] > 0 and p.absorbed < 1]
        spread.sort(key=lambda p: p.time or 0.0)
        shown = [spread[k] for k in _evenly(len(spread), _CURVES)]
        colours = colormaps["viridis"](np.linspace(0.0, 0.9, len(shown)))
        for p, colour in zip(shown, colours, strict=True):
            lost = p.absorbed > tol_of(p.diagnostics)
            label = f"{p.time:.4g}" + f" ({p.absorbed:.2g} absorbed)" * lost
            p.marginal(name, absorbed=False).plot(ax, log=log, color=colour, label=label)
        if any(p.absorbed > tol_of(p.diagnostics) for p in self):
            quantity = ax.get_ylabel().partition("\n")[0] or "probability density"
            ax.set_ylabel(f"{quantity}\nwithout what is absorbed")
        if shown:
            legend(ax, *ax.get_legend_handles_labels(), title="time")
        ax.set_xlabel(name, **PLAIN)


def _evenly(count: int, most: int) -> list[int]:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()
