"""Stationary densities along a parameter."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self, overload

from mpi4py import MPI

import numpy as np

from safem_fenicsx._errors import REFUSALS, SafemError
from safem_fenicsx._parallel import on_root
from safem_fenicsx.meanfield import BifurcationDiagram, bifurcation_diagram
from safem_fenicsx.model import Network
from safem_fenicsx.results._arguments import item_of, species_to_plot
from safem_fenicsx.results._density import Density, Mode, comm_of, joint_of
from safem_fenicsx.results._diagnostics import discrete_rows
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
from safem_fenicsx.results.plots import Column, draw_bifurcations, log_decades, one_or_all, panels

if TYPE_CHECKING:
    import xarray

_PLAIN = ("network", "parameter", "values", "meshes", "seconds", "warnings", "_densities")


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Result, Sequence[Any]):
    """A sequence of densities, from ``sweep``: one for each value, or None where that failed.

    Every rank holds all of it. Only ``save`` and ``to_csv`` are collective.

    Attributes:
        network: The model, at the parameter's own value.
        parameter: The parameter's name.
        values: (n,) its values, in the order given.
        failures: For each value that has no density, the error that says why.
        meshes: How many meshes or lattices the densities lie on.
        seconds: The time that it all took.
        warnings: The warnings that came with the result.
    """

    _KIND = "sweep"
    network: Network
    parameter: str
    values: np.ndarray
    failures: Mapping[float, SafemError]
    meshes: int
    seconds: float
    warnings: tuple[str, ...]
    _densities: tuple[Density | None, ...]
    _cycles: Mapping[float, Sequence[Mapping[str, float]]]  # a point on each, by value

    @property
    def discrete(self) -> tuple[str, ...]:
        """The species that were counted one by one, at any of the values."""
        counted = (name for p in (self._first, *self._solved.values()) for name in p.discrete)
        return tuple(dict.fromkeys(counted))

    @property
    def mean(self) -> Mapping[str, np.ndarray]:
        """The means (n,) of each species; NaN where a value failed."""
        return self._by_species("mean")

    @property
    def variance(self) -> Mapping[str, np.ndarray]:
        """The variances (n,) of each species; NaN where a value failed."""
        return self._by_species("variance")

    @property
    def std(self) -> Mapping[str, np.ndarray]:
        """The standard deviations (n,) of each species; NaN where a value failed."""
        return self._by_species("std")

    @functools.cached_property
    def modes(self) -> tuple[list[Mode], ...]:
        """For each value, the peaks of the joint density, heaviest first; none where it failed."""
        return tuple([] if p is None else p.modes() for p in self._densities)

    @property
    def error_estimate(self) -> float:
        """The largest of the densities' estimated L1 errors."""
        return max(p.diagnostics.error_estimate for p in self._solved.values())

    def plot(
        self, ax: Any = None, *, species: str | Sequence[str] | None = None, log: bool = False
    ) -> Any:
        """Draw the stochastic bifurcation diagram of each species.

        The shading is its marginal density, relative to the peak at that value. Dots are the
        modes, and lines the steady states and cycles of the rate equations.

        Args:
            ax: Matplotlib axes, one for each species; by default those of a new figure.
            species: The species to show; by default the coordinates.
            log: Shade on a logarithmic scale, which shows light wells.

        Returns:
            The axes if there is one panel, and otherwise a flat array of them.
        """
        names = species_to_plot(joint_of(self._first).frame, species)
        axes = panels(ax, len(names), self._title)
        columns = {
            value: None if p is None else Column(joint_of(p), [(m.counts, m.mass) for m in modes])
            for value, p, modes in zip(self.values.tolist(), self, self.modes, strict=True)
        }
        decades = min(log_decades(p.diagnostics, log) for p in self._solved.values())
        draw_bifurcations(axes, names, self.parameter, columns, self._diagram, decades)
        return one_or_all(axes)

    def to_csv(self, path: FilePath) -> None:
        """Write a row for each value: the moments and the error estimate. Collective."""
        columns = [(self.parameter, self.values)]
        for name, means in self.mean.items():
            columns += [(f"mean of {name}", means), (f"std of {name}", self.std[name])]
        errors = [np.nan if p is None else p.diagnostics.error_estimate for p in self]
        header, numbers = zip(*columns, ("error estimate", errors), strict=True)
        rows = [header, *np.column_stack(numbers).tolist()]
        on_root(comm_of(self._first), lambda: write_table(path, rows))

    def to_xarray(
        self, species: str | Sequence[str] | None = None, *, points: int | None = None
    ) -> "xarray.Dataset":
        """The moments by value and species; or of some species, the ``pdf`` by value and count.

        Both come with the ``error`` by value. All are NaN where a value failed.
        """
        names = () if species is None else species_to_plot(joint_of(self._first).frame, species)
        along, joints = clear_of(self.parameter, names), [joint_of(p) if p else None for p in self]
        if names:
            axes = grid_over([joint for joint in joints if joint], names, points, len(self))
            variables = {"pdf": ((along, *names), densities_on(joints, axes))}
        else:
            axes = {clear_of("species", [along]): np.array(self._first.species)}
            variables = moments_along(along, self)
        variables["error"] = (along,), [p.diagnostics.error_estimate if p else np.nan for p in self]
        return dataset(variables, {along: self.values, **axes}, self.network)

    @property
    def _ranks(self) -> MPI.Intracomm:
        return comm_of(self._first)

    def _content(self) -> dict[str, Any]:
        failures = [(value, type(e).__name__, str(e)) for value, e in self.failures.items()]
        return attributes(self, *_PLAIN) | {"failures": failures, "cycles": [*self._cycles.items()]}

    @classmethod
    def _restored(cls, content: dict[str, Any], comm: MPI.Intracomm) -> Self:
        failures = {
            x: REFUSALS.get(kind, SafemError)(text) for x, kind, text in content["failures"]
        }
        plain = {name: content[name.lstrip("_")] for name in _PLAIN}
        return cls(**plain, failures=failures, _cycles=dict(content["cycles"]))

    def __len__(self) -> int:
        return len(self._densities)

    @overload
    def __getitem__(self, index: int) -> Density | None: ...
    @overload
    def __getitem__(self, index: slice) -> tuple[Density | None, ...]: ...
    def __getitem__(self, index: int | slice) -> Any:
        return item_of(self._densities, index, "values")

    def __iter__(self) -> Iterator[Density | None]:
        return iter(self._densities)

    @functools.cached_property
    def _solved(self) -> dict[float, Density]:
        """The densities, by increasing value."""
        pairs = zip(self.values.tolist(), self._densities, strict=True)
        return dict(sorted({value: p for value, p in pairs if p is not None}.items()))

    @property
    def _first(self) -> Density:
        """A typical density: one at a rate of zero may have constants in place of coordinates."""
        return max(self._solved.values(), key=lambda p: (len(p.coordinates), -len(p.species)))

    @property
    def _title(self) -> str:
        return titled(self.network, f"stationary densities along {self.parameter}")

    @functools.cached_property
    def _diagram(self) -> BifurcationDiagram:
        """That of the rate equations, which only a figure needs."""
        cycles = {v: on for v, on in self._cycles.items() if self._is_typical(self._solved[v])}
        frame = joint_of(self._first).frame
        return bifurcation_diagram(self.network, self.parameter, self.values, frame, cycles)

    def _is_typical(self, p: Density) -> bool:
        return (p.species, len(p.coordinates)) == (
            self._first.species,
            len(self._first.coordinates),
        )

    def _by_species(self, moment: str) -> dict[str, np.ndarray]:
        rows: list[Mapping[str, float]] = [
            {} if p is None else getattr(p, moment) for p in self._densities
        ]
        return {
            name: np.array([row.get(name, np.nan) for row in rows]) for name in self._first.species
        }

    def _discrete_rows(self) -> list[tuple[str, str]]:
        """A row for each choice of species, with the reason at its lowest value."""
        choices: dict[tuple[str, ...], list[float]] = {}
        for value, p in self._solved.items():
            choices.setdefault(p.discrete, []).append(value)
        return [
            (label, text if len(choices) == 1 else f"{text}, at {len(values)} of the values")
            for values in choices.values()
            for label, text in discrete_rows(self._solved[values[0]].diagnostics)
        ]

    def _report(self) -> Report:
        names = self._first.coordinates
        columns = [self.parameter, *(f"{name}: mean ± std." for name in names), "modes", "error"]
        rows = []
        for value, p, modes in zip(self.values, self._densities, self.modes, strict=True):
            if p is None:
                rows.append([f"{value:.8g}", *[""] * len(names), "", "failed"])
                continue
            moments = (f"{p.mean[name]:.6g} ± {p.std[name]:.4g}" for name in names)
            places = (", ".join(f"{mode.counts[name]:.5g}" for name in names) for mode in modes)
            peaks = "; ".join(places) if len(modes) <= 3 else f"{len(modes)} of them"
            rows.append([f"{value:.8g}", *moments, peaks, f"{p.diagnostics.error_estimate:.1e}"])
        tol = self._first.diagnostics.tol
        asked = "" if tol is None else f" (tolerance {tol:g})"
        meshed = any(p.diagnostics.cells for p in self._solved.values())
        notes = [
            *self._discrete_rows(),
            ("error estimate", f"at most {self.error_estimate:.2g}{asked}"),
            (
                "meshes" if meshed else "lattices",
                f"{self.meshes} for {len(self._solved)} densities",
            ),
            ("time", f"{self.seconds:.2f} s"),
        ]
        notes += [("warning", message) for message in self.warnings]
        return Report(self._title, columns, rows, notes)
