"""The density of a network's counts, and everything that can be read from it."""

import dataclasses
import functools
import numbers
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from safem_fenicsx._errors import AccuracyWarning, SafemError, warn
from safem_fenicsx._parallel import communicator
from safem_fenicsx._settings import require_integer, require_positive
from safem_fenicsx.fem._field import Field
from safem_fenicsx.model import Network
from safem_fenicsx.model._reduce import reduce
from safem_fenicsx.model._system import System
from safem_fenicsx.results import _export, _moments, _plots, _storage, _summary
from safem_fenicsx.results._diagnostics import Diagnostics
from safem_fenicsx.results._draws import draw
from safem_fenicsx.results._files import FilePath
from safem_fenicsx.results._frame import Frame, listed
from safem_fenicsx.results._likelihood import log_densities
from safem_fenicsx.results._marginal import Marginal, Slice
from safem_fenicsx.results._modes import Mode, peaks
from safem_fenicsx.results._probability import constants_of, probability, region_of
from safem_fenicsx.results._report import Report, Reported
from safem_fenicsx.results._sections import marginal_at
from safem_fenicsx.sampling import Samples

if TYPE_CHECKING:
    import dolfinx


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Density(Reported):
    """A probability density of molecule counts, from ``solve`` or ``load_density``.

    Every rank holds all of it, and gets the same numbers from it. Only ``function``, ``save``,
    ``export`` and a marginal's ``to_csv`` are collective.

    Attributes:
        network: The model.
        diagnostics: The error estimate, the trust judgement and the cost.
        samples: The runs that guided the mesh, or None. They are not saved.
        time: The time, or None if the density is stationary.
        absorbed: The probability that has left through absorbing states. The moments count it;
            ``pdf`` integrates to ``1 - absorbed``.
        extinction_rate: For a quasi-stationary density, the rate at which the survivors are
            lost; otherwise None.
    """

    network: Network
    diagnostics: Diagnostics
    _frame: Frame
    _field: Field  # the signed Galerkin solution
    _mean: np.ndarray  # (s,)
    _covariance: np.ndarray  # (s, s)
    _comm: MPI.Intracomm
    samples: Samples | None = None
    time: float | None = None
    absorbed: float = 0.0
    _reduced: System | None = None
    extinction_rate: float | None = None

    @property
    def species(self) -> tuple[str, ...]:
        """All varying species."""
        return self._frame.species

    @property
    def coordinates(self) -> tuple[str, ...]:
        """The independent species, which span the mesh."""
        return self._frame.coordinates

    @property
    def mean(self) -> Mapping[str, float]:
        """The mean count of each species."""
        return self._by_species(self._mean)

    @property
    def variance(self) -> Mapping[str, float]:
        """The variance of each species."""
        return self._by_species(np.diag(self._covariance))

    @property
    def std(self) -> Mapping[str, float]:
        """The standard deviation of each species."""
        return self._by_species(np.sqrt(np.maximum(np.diag(self._covariance), 0.0)))

    @property
    def covariance(self) -> np.ndarray:
        """(s, s), in the order of ``species``."""
        return self._covariance.copy()

    @functools.cached_property
    def l2_norm(self) -> float:
        """The square root of the integral of the density's square, over ``coordinates``."""
        return _moments.l2_norm(self._positive)

    @functools.cached_property
    def function(self) -> "dolfinx.fem.Function":
        """The density in DOLFINx, on a distributed mesh whose axes are ``coordinates``.

        Collective when first read. Changing it does not change this result.
        """
        from safem_fenicsx._dolfinx import require_dolfinx

        require_dolfinx()
        from safem_fenicsx.fem._space import to_function

        function = to_function(self._positive, self._comm)
        function.name = "pdf"
        return function

    def pdf(self, counts: Mapping[str, ArrayLike]) -> np.ndarray:
        """The joint density at counts by species, whose arrays broadcast against each other.

        It is never negative, and 0 outside the mesh. Eliminated species may stand in for
        coordinates; the density is then per unit of their counts.
        """
        names, points = self._frame.read(counts)
        if len(names) < len(self.coordinates):
            raise SafemError(
                f"The joint density needs counts of {listed(self.coordinates)}. For "
                f"{listed(names)} alone, use marginal({', '.join(map(repr, names))}).pdf."
            )
        return self._pdf(names, points)

    def marginal(self, *species: str | Sequence[str]) -> Marginal:
        """The density of one or two species, eliminated ones too, with the rest integrated out."""
        names = as_names(species[0] if len(species) == 1 else species)
        if len(names) not in (1, 2):
            raise SafemError(f"A marginal is of one or two species, from {listed(self.species)}.")
        self._frame.require_independent(names)
        return Marginal(self, names)

    def slice(self, at: Mapping[str, float]) -> Slice:
        """The joint density with one or two species held at given counts, as ``{"X3": 2e4}``."""
        return Slice.of(self, self.coordinates, at)

    def probability(self, condition: str) -> float:
        """The probability of a condition such as ``"X < 225"`` or ``"U > V and U + V < K"``.

        It may name any species or parameter. Counts are continuous, so that the integers up to
        10 are ``"X < 10.5"``. Absorbed probability is not counted.
        """
        region = region_of(condition, self._frame, constants_of(self.network))
        value, doubt = probability(self._positive, region)
        if doubt > np.fmin(np.fmax(self.diagnostics.error_estimate, 1e-3), 1e-2):
            warn(
                f"The boundary of {condition!r} is too intricate to follow, so its probability is "
                f"uncertain by {doubt:.1g}. Estimate it from sample() instead.",
                AccuracyWarning,
            )
        return min(max(value, 0.0), 1.0 - self.absorbed)

    def modes(self, *, prominence: float = 0.1, min_mass: float | None = None) -> list[Mode]:
        """The peaks of the joint density that stand out, heaviest first.

        Args:
            prominence: Every path from a peak to a higher one must dip by this fraction of it.
            min_mass: The least probability of a peak's hill. The default, 1e-8 or three times the
                negative mass, leaves out the ripples of the discretisation.
        """
        _require_fraction("prominence", prominence)
        require_positive("min_mass", min_mass, or_zero=True)
        least = max(1e-8, 3 * self.diagnostics.negative_mass) if min_mass is None else min_mass
        found = peaks(self._shape, prominence, least, self._system.allows)
        matrix, offset, alive = self._frame.matrix, self._frame.offset, 1 - self.absorbed
        return [
            Mode(self._by_species(matrix @ x + offset), float(self._positive(x[None])[0]), m)
            for x, mass in found
            if (m := alive * mass) > 0
        ]

    def sample(self, n: int, *, seed: int | np.random.Generator = 0) -> dict[str, np.ndarray]:
        """``n`` independent draws, not absorbed, as an array (n,) of real counts for each species.

        The same seed gives the same draws. For fresh ones, pass another seed or a generator.
        """
        require_integer("n", "None" if n is None else n, 0, np.inf)
        if not isinstance(seed, np.random.Generator):
            require_integer("seed", "None" if seed is None else seed, 0, np.inf)
        points = draw(self._shape, n, np.random.default_rng(seed))
        counts = self._frame.matrix @ points.T + self._frame.offset[:, None]
        return dict(zip(self.species, counts, strict=True))

    def log_likelihood(self, counts: Mapping[str, ArrayLike], *, outliers: float = 1e-6) -> float:
        """The log probability of the counts measured in independent cells.

        Args:
            counts: An array over the cells for each observed species; the rest are integrated out.
            outliers: The share of cells that follow a broad Student t law with the density's mean
                and covariance instead. It keeps the result finite, and sloping towards the data.
        """
        names, points = self._cells(counts, outliers)
        logs = self._log_densities(names, points, outliers)
        return float(logs.sum() + len(logs) * np.log(self._frame.state_volume(names)))

    def plot(
        self, ax: Any = None, *, species: str | Sequence[str] | None = None, log: bool = False
    ) -> Any:
        """Draw the marginal of each species, then of each pair.

        Args:
            ax: Matplotlib axes, one for each panel; by default those of a new figure.
            species: The species to show; by default the coordinates.
            log: Show the density on a logarithmic scale.

        Returns:
            The axes if there is one panel, and otherwise a flat array of them.
        """
        names = self.coordinates if species is None else as_names(species)
        return _plots.marginals(self, names, ax, log)

    def plot_slices(
        self,
        species: str | None = None,
        at: ArrayLike | None = None,
        ax: Any = None,
        *,
        log: bool = False,
    ) -> Any:
        """Draw a density of three coordinates on planes of one species, with one colour scale.

        Args:
            species: The species held fixed; by default the last coordinate.
            at: Its counts; by default six that span its distribution.
            ax: Matplotlib axes, one for each plane, which are also returned.
            log: Use a logarithmic colour scale.
        """
        return _plots.slices(
            self, self.coordinates[-1] if species is None else species, at, ax, log
        )

    def plot_isosurfaces(self, ax: Any = None, *, enclosing: ArrayLike = (0.5, 0.9, 0.99)) -> Any:
        """Draw the surfaces of constant density that enclose given probabilities, on 3D axes.

        It needs three coordinates, and scikit-image. Returns the axes.
        """
        return _plots.isosurfaces(self, enclosing, ax)

    def save(self, path: FilePath) -> None:
        """Write the result to one file, which ``load_density`` reads. Collective and atomic."""
        _storage.save(self, path)

    def export(self, path: FilePath) -> None:
        """Write the density for ParaView, as ``.pvd`` (VTK) or ``.bp`` (ADIOS2). Collective."""
        _export.for_paraview(self, path)

    def _report(self) -> Report:
        return _summary.report(self)

    @functools.cached_property
    def _shape(self) -> Field:
        """The field with its negative values cut off, of integral 1."""
        return self._field.cut_off()

    @functools.cached_property
    def _positive(self) -> Field:
        """The same, of integral ``1 - absorbed``."""
        shape = self._shape
        return shape.with_values(shape.values * (1 - self.absorbed)) if self.absorbed else shape

    @functools.cached_property
    def _system(self) -> System:
        if self._reduced is not None:
            return self._reduced
        keep = self.time is not None
        return reduce(self.network, keep_products=keep, coordinates=self.coordinates)

    def _pdf(self, names: Sequence[str], points: np.ndarray) -> np.ndarray:
        """The density (...) of independent species at their counts (..., k)."""
        rows = points.reshape(-1, len(names))
        values = marginal_at(self._positive, *self._frame.map_to(names), rows)
        # A polynomial can dip below zero between nodes that are not.
        return np.maximum(values, 0.0).reshape(points.shape[:-1])[()]

    def _cells(
        self, counts: Mapping[str, ArrayLike], outliers: float
    ) -> tuple[tuple[str, ...], np.ndarray]:
        """The independent species that were measured, and their checked counts (n, k)."""
        _require_fraction("outliers", outliers)
        names, points = self._frame.read(counts)
        if len({np.shape(counts[name]) for name in counts.keys()}) > 1:
            raise SafemError("The arrays of counts differ in shape. Give them for the same cells.")
        if not np.isfinite(points).all():
            raise SafemError("The counts must be finite. Leave the other cells out.")
        return names, points.reshape(-1, len(names))

    def _log_densities(
        self, names: Sequence[str], points: np.ndarray, outliers: float
    ) -> np.ndarray:
        return log_densities(self._pdf(names, points), points, *self._moments_of(names), outliers)

    def _moments_of(self, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        rows = [self.species.index(name) for name in names]
        return self._mean[rows], self._covariance[np.ix_(rows, rows)]

    def _by_species(self, values: np.ndarray) -> Mapping[str, float]:
        return dict(zip(self.species, values.tolist(), strict=True))


def load_density(path: FilePath, *, comm: MPI.Intracomm | None = None) -> Density:
    """Read a density that ``Density.save`` wrote, on any number of ranks. Collective.

    Raises:
        SafemError: The file is missing, cut short, damaged, foreign or from a newer release.
    """
    comm = communicator(comm)
    return Density(**_storage.load(path, comm), _comm=comm)


def as_names(given: Any) -> tuple[str, ...]:
    return tuple(given) if isinstance(given, list | tuple) else (given,)


def _require_fraction(name: str, value: float) -> None:
    if not (isinstance(value, numbers.Real) and 0 <= value < 1):
        raise SafemError(f"{name} must be a number from 0 to below 1, not {value!r}.")
