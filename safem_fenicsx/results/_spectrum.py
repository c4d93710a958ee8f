"""The slow modes of a network."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any, Self

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from safem_fenicsx._pickling import Picklable
from safem_fenicsx._settings import require_integer
from safem_fenicsx.fields import AnyField, Marginals, box_of, cell_peaks, discrete_of
from safem_fenicsx.model import Frame, Network
from safem_fenicsx.results._arguments import whole_states
from safem_fenicsx.results._diagnostics import Diagnostics
from safem_fenicsx.results._kinds import sized
from safem_fenicsx.results._labelled import dataset
from safem_fenicsx.results._report import Report, titled
from safem_fenicsx.results._saving import Result, attributes
from safem_fenicsx.results.plots import draw_function, one_or_all, panels
from safem_fenicsx.results.trust import trust_row

if TYPE_CHECKING:
    import xarray

_READ = ("relaxation_time", "switching_rate", "period", "quality_factor")
_PLAIN = ("network", "eigenvalues", "errors", "switching_rate", "model_error", "diagnostics")
_VISIBLE = 1e-3  # of an eigenfunction's peak: a figure reaches no farther out


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum(Result, Picklable):
    """The slowest modes, from ``spectrum``. Every rank holds all of it.

    A density relaxes as a sum of eigenfunctions, each times exp(eigenvalue × time).

    Attributes:
        network: The model.
        eigenvalues: By falling real part, 0 first. The array is complex only if one of them is.
        errors: The estimated relative error of each, and of its real part.
        switching_rate: The decay rate of the slowest mode that moves probability between wells;
            for two wells, the sum of the rates either way. None if no mode here does.
        model_error: About the logarithm of the factor by which a rate of the master equation
            differs; NaN below degree 3.
        diagnostics: The largest error, and the cost.
    """

    _KIND = "spectrum"
    network: Network
    eigenvalues: np.ndarray
    errors: np.ndarray
    switching_rate: float | None
    model_error: float
    diagnostics: Diagnostics
    _: KW_ONLY
    _frame: Frame
    _fields: Sequence[AnyField]
    _comm: MPI.Intracomm = field(default_factory=lambda: MPI.COMM_SELF)

    def __post_init__(self) -> None:
        object.__setattr__(self, "diagnostics", sized(self.diagnostics, self._fields[0]))

    @property
    def discrete(self) -> tuple[str, ...]:
        """The species that were counted one by one."""
        return self.diagnostics.discrete

    @property
    def relaxation_time(self) -> float:
        """The time in which the slowest disturbance falls by a factor e."""
        return -1 / float(self.eigenvalues[1].real)

    @property
    def period(self) -> float | None:
        """Of the slowest oscillating mode; None if none of these oscillates."""
        value = self._oscillating
        return None if value is None else 2 * math.pi / abs(value.imag)

    @property
    def quality_factor(self) -> float | None:
        """Of the same mode: |Im λ| / (2 |Re λ|), which is π times the periods in its decay time."""
        value = self._oscillating
        return None if value is None else abs(value.imag / (2 * value.real))

    def eigenfunction(self, index: int, counts: Mapping[str, ArrayLike]) -> np.ndarray:
        """An eigenfunction at arrays of counts by species; 0 outside the mesh or the lattice.

        Its absolute value integrates to 1, and it is real and positive where it is largest.
        Number 0 is the stationary density.
        """
        field = self._field(index)
        points, possible = whole_states(self._frame, counts, discrete_of(field))
        values = field(points.reshape(-1, points.shape[-1])).reshape(possible.shape)
        return np.where(possible, values, 0.0)[()]

    def plot(self, ax: Any = None) -> Any:
        """Draw the eigenvalues in the complex plane, and return the axes."""
        axes = panels(ax, 1, self._heading)[0]
        axes.axhline(0, color="0.8", linewidth=0.8)
        axes.axvline(0, color="0.8", linewidth=0.8)
        axes.plot(self.eigenvalues.real, self.eigenvalues.imag, "o")
        axes.locator_params(axis="x", nbins=5)
        axes.set_xlabel("real part (per unit time)")
        axes.set_ylabel("imaginary part (radians per unit time)")
        return axes

    def plot_eigenfunction(self, index: int, ax: Any = None) -> Any:
        """Draw an eigenfunction's real part, with the species that a panel lacks integrated out.

        Returns the axes if there is one panel, and otherwise an array of them.
        """
        field, names = self._field(index), self._frame.coordinates
        marginal = Marginals(field.with_values(np.nan_to_num(field.values.real)))

        def values_at(group: list[int], counts: np.ndarray) -> np.ndarray:
            return marginal(np.eye(len(names))[group], np.zeros(len(group)), counts)

        sizes = cell_peaks(field)
        box = box_of(field, sizes > _VISIBLE * np.nanmax(sizes))
        heading = titled(self.network, f"eigenfunction of {_shown(self.eigenvalues[index])}")
        _, axes = draw_function(
            values_at,
            names,
            discrete_of(field),
            box,
            ax,
            heading=heading,
            label="real part",
            signed=True,
        )
        return one_or_all(axes)

    def to_xarray(self) -> "xarray.Dataset":
        """The ``real`` and ``imaginary`` parts of the eigenvalues, and their ``error``, by mode."""
        values, facts = self.eigenvalues, {name: getattr(self, name) for name in _READ}
        columns = {"real": values.real, "imaginary": values.imag, "error": self.errors}
        variables = {name: (("mode",), column) for name, column in columns.items()}
        axes = {"mode": np.arange(len(values))}
        return dataset(variables, axes, self.network, self.diagnostics, **facts)

    @property
    def _ranks(self) -> MPI.Intracomm:
        return self._comm

    def _content(self) -> dict[str, Any]:
        return attributes(self, *_PLAIN, "_frame", "_fields")

    @classmethod
    def _restored(cls, content: dict[str, Any], comm: MPI.Intracomm) -> Self:
        plain = (content[name] for name in _PLAIN)
        return cls(*plain, _frame=content["frame"], _fields=content["fields"], _comm=comm)

    @property
    def _heading(self) -> str:
        return titled(self.network, "slowest eigenvalues")

    @property
    def _oscillating(self) -> complex | None:
        return next((complex(value) for value in self.eigenvalues if value.imag), None)

    def _report(self) -> Report:
        pairs = enumerate(zip(self.eigenvalues, self.errors, strict=True))
        rows = [(str(k), _shown(value), f"{error:.1g}") for k, (value, error) in pairs]
        read = ((name.replace("_", " "), getattr(self, name)) for name in _READ)
        notes = [(label, f"{value:.6g}") for label, value in read if value is not None]
        notes += [trust_row(self.model_error), *self.diagnostics.rows(masses=False)]
        return Report(self._heading, ("mode", "eigenvalue", "error"), rows, notes)

    def _field(self, index: int) -> AnyField:
        require_integer("index", "None" if index is None else index, 0, len(self._fields) - 1)
        return self._fields[index]


def _shown(value: complex) -> str:
    sign = "+" if value.imag > 0 else "-"
    return f"{value.real:.6g} {sign} {abs(value.imag):.6g}i" if value.imag else f"{value.real:.6g}"
