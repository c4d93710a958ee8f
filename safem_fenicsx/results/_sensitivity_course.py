"""The derivatives of a density by parameters, over time."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self, overload

from mpi4py import MPI

import numpy as np

from safem_fenicsx.model import listed
from safem_fenicsx.results._arguments import item_of, species_to_plot
from safem_fenicsx.results._density import comm_of, joint_of
from safem_fenicsx.results._diagnostics import Diagnostics
from safem_fenicsx.results._labelled import dataset
from safem_fenicsx.results._report import Report, titled
from safem_fenicsx.results._saving import Result
from safem_fenicsx.results._sensitivity import Sensitivity
from safem_fenicsx.results.plots import PLAIN, legend, one_or_all, panels

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True, eq=False, repr=False)
class SensitivityCourse(Result, Sequence[Sensitivity]):
    """A ``Sensitivity`` for each of some times, in their order, from ``sensitivity(times=...)``.

    Its moments' derivatives have an axis for the times, and then one for a list of parameters.
    ``s["k1"]`` picks one of those. Every rank holds all of it.
    """

    _KIND = "sensitivity over time"
    _each: tuple[Sensitivity, ...]

    def __len__(self) -> int:
        return len(self._each)

    @overload
    def __getitem__(self, index: int) -> Sensitivity: ...
    @overload
    def __getitem__(self, index: slice | str) -> Any: ...
    def __getitem__(self, index: int | slice | str) -> Any:
        if isinstance(index, str):
            return SensitivityCourse(tuple(each[index] for each in self._each))
        return item_of(self._each, index, "times")

    @property
    def times(self) -> np.ndarray:
        """(n,) the time of each."""
        return np.array([each.density.time for each in self._each])

    @property
    def parameters(self) -> tuple[str, ...]:
        """The parameters' names."""
        return self._each[0].parameters

    @property
    def diagnostics(self) -> Diagnostics:
        """Those of the latest time. The error is the largest relative one of all the times."""
        return self._latest.diagnostics

    @property
    def discrete(self) -> tuple[str, ...]:
        """The species that were counted one by one."""
        return self._latest.discrete

    @property
    def mean(self) -> Mapping[str, np.ndarray]:
        """The derivative of each species' mean."""
        return self._series("mean")

    @property
    def variance(self) -> Mapping[str, np.ndarray]:
        """The derivative of each species' variance."""
        return self._series("variance")

    @property
    def std(self) -> Mapping[str, np.ndarray]:
        """The derivative of each species' standard deviation."""
        return self._series("std")

    def plot(self, ax: Any = None, *, species: str | Sequence[str] | None = None) -> Any:
        """Draw the derivative of each species' mean over time, times the parameter's value.

        Returns the axes if there is one panel, and otherwise a flat array of them.
        """
        names = species_to_plot(joint_of(self._latest.density).frame, species)
        axes, order = panels(ax, len(names), self._title), np.argsort(self.times)
        values = np.array([slope.value or 1.0 for slope in self._latest._slopes])
        for name, one in zip(names, axes, strict=True):
            one.axhline(0, color="0.75", linewidth=0.8)
            slopes = self.mean[name].reshape(len(self), -1)[order] * values
            lines = one.plot(self.times[order], slopes, marker="." if len(self) <= 30 else None)
            one.set_xlabel("time")
            one.set_ylabel(f"value × derivative of the mean of {name}", **PLAIN)
        legend(axes[0], lines, self.parameters)
        return one_or_all(axes)

    def to_xarray(self) -> "xarray.Dataset":
        """The derivatives of ``mean``, ``std`` and ``variance``, by time, parameter and species."""
        axes = {"time": self.times, "parameter": self.parameters, "species": list(self.mean)}
        shape = tuple(map(len, axes.values()))
        variables = {
            name: (tuple(axes), np.stack([*self._series(name).values()], axis=-1).reshape(shape))
            for name in ("mean", "std", "variance")
        }
        return dataset(variables, axes, self._latest.density.network, self.diagnostics)

    def _on(self, comm: MPI.Intracomm) -> "SensitivityCourse":
        """The same as these ranks hold it."""
        shared = ((x, dataclasses.replace(x.density, _comm=comm)) for x in self._each)
        return SensitivityCourse(tuple(dataclasses.replace(x, density=p) for x, p in shared))

    @property
    def _latest(self) -> Sensitivity:
        return self._each[int(self.times.argmax())]

    @property
    def _title(self) -> str:
        return titled(self._latest.density.network, "derivatives over time")

    def _series(self, moment: str) -> dict[str, np.ndarray]:
        rows = [getattr(each, moment) for each in self._each]
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}

    def _report(self) -> Report:
        names, means = self._latest.density.coordinates, self.mean
        columns = ["time", "parameter", *(f"d mean of {name}" for name in names)]
        rows = [
            [f"{time:.6g}" * (not j), by, *(f"{np.ravel(means[x][k])[j]:.5g}" for x in names)]
            for k, time in enumerate(self.times)
            for j, by in enumerate(self.parameters)
        ]
        heading = f"{self._title} by {listed(self.parameters)}"
        return Report(heading, columns, rows, self.diagnostics.rows(masses=False))

    @property
    def _ranks(self) -> MPI.Intracomm:
        return comm_of(self._latest.density)

    def _content(self) -> dict[str, Any]:
        return {"times": [each._content() for each in self._each]}

    @classmethod
    def _restored(cls, content: dict[str, Any], comm: MPI.Intracomm) -> Self:
        return cls(tuple(Sensitivity._restored(each, comm) for each in content["times"]))
