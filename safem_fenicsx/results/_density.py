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
from safem_fenicsx._pickling import Picklable
from safem_fenicsx._settings import DEFAULT_TOL, require_flag, require_integer, require_positive
from safem_fenicsx.fields import Field, Mode, draw, l2_norm, marginal_at, peaks, probability
from safem_fenicsx.model import Frame, Network, System, condition_of, constants_of, listed, reduce
from safem_fenicsx.results import _export, _plots, _storage, _summary
from safem_fenicsx.results._absorbed import Absorbed
from safem_fenicsx.results._counts import checked
from safem_fenicsx.results._diagnostics import Diagnostics
from safem_fenicsx.results._files import FilePath
from safem_fenicsx.results._likelihood import log_densities
from safem_fenicsx.results._marginal import Marginal, Slice
from safem_fenicsx.results._report import Report, Reported
from safem_fenicsx.sampling import Samples, require_memory

if TYPE_CHECKING:
    import dolfinx

_NOISIEST = 0.1  # the L1 sampling error beyond which runs give no density worth having


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Density(Reported, Picklable):
    """A probability density of molecule counts, from ``solve`` or ``load_density``.

    Every rank holds all of it, and gets the same numbers from it. Only ``function``, ``save``,
    ``export`` and a marginal's ``to_csv`` are collective.

    Attributes:
        network: The model.
        diagnostics: The error estimate, the trust judgement and the cost.
        samples: The runs that guided the mesh, or None. They are not saved.
        time: The time, or None if the density is stationary.
        absorbed: The probability that has left through absorbing states. The moments count it;
            ``pdf`` integrates to ``1 - absorbed``. ``probability``, ``marginal``, ``sample`` and
            ``log_likelihood`` count it if given ``absorbed=True``, and leave it out if given
            False. Given neither, they leave it out, with a warning if it is above ``tol``.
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
    _place: Absorbed | None = None  # of the absorbed probability, as far as it is known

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
        return l2_norm(self._positive)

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
        names, points = self._frame.read(checked(counts))
        if len(names) < len(self.coordinates):
            raise SafemError(
                f"The joint density needs counts of {listed(self.coordinates)}. For "
                f"{listed(names)} alone, use marginal({', '.join(map(repr, names))}).pdf."
            )
        return self._pdf(names, points)

    def marginal(self, *species: str | Sequence[str], absorbed: bool | None = None) -> Marginal:
        """The density of one or two species, eliminated ones too, with the rest integrated out.

        With ``absorbed=True``, probability at an exact count, such as 0, is spread over the half
        molecule on either side. So ``pdf`` at that count is its probability.
        """
        names = as_names(species[0] if len(species) == 1 else species)
        if len(names) not in (1, 2):
            raise SafemError(f"A marginal is of one or two species, from {listed(self.species)}.")
        self._frame.require_independent(names)
        return Marginal(self, names, _absorbed=self._counted(absorbed, "marginal", names))

    def slice(self, at: Mapping[str, float]) -> Slice:
        """The joint density with one or two species held at given counts, as ``{"X3": 2e4}``."""
        return Slice.of(self, self.coordinates, at)

    def probability(self, condition: str, *, absorbed: bool | None = None) -> float:
        """The probability of a condition such as ``"X < 225"`` or ``"U > V and U + V < K"``.

        It may name any species or parameter. Counts are continuous, so that the integers up to
        10 are ``"X < 10.5"``. Absorbed probability is counted only with ``absorbed=True``.
        """
        region = condition_of(condition, self._frame, constants_of(self.network))
        place = self._counted(absorbed, "probability")
        value, doubt = probability(self._positive, region)
        value = min(max(value, 0.0), 1.0 - self.absorbed)
        if place is not None:
            more, curved, noise = place.probability(region)
            value, doubt = min(value + max(more, 0.0), 1.0), doubt + curved
            self._warn_of_noise(noise, f"the probability of {condition!r}")
        if doubt > np.fmin(np.fmax(self.diagnostics.error_estimate, 1e-3), 1e-2):
            warn(
                f"The boundary of {condition!r} is too intricate to follow, so its probability is "
                f"uncertain by {doubt:.1g}. Estimate it from sample() instead.",
                AccuracyWarning,
            )
        return value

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

    def sample(
        self, n: int, *, seed: int | np.random.Generator = 0, absorbed: bool | None = None
    ) -> dict[str, np.ndarray]:
        """``n`` independent draws, as an array (n,) of real counts for each species.

        The same seed gives the same draws. For fresh ones, pass another seed or a generator.
        They are of the process that is not absorbed, unless ``absorbed=True``.
        """
        require_integer("n", "None" if n is None else n, 0, np.inf)
        if not isinstance(seed, np.random.Generator):
            require_integer("seed", "None" if seed is None else seed, 0, np.inf)
        n = int(n)
        require_memory(min(n, 1e300), len(self.species), "Draw fewer at a time")
        place, generator = self._counted(absorbed, "sample"), np.random.default_rng(seed)
        if place is None:
            counts = self._counts_at(draw(self._shape, n, generator))
        else:
            gone = generator.binomial(n, self.absorbed)
            ended = self._counts_at(place.draw(gone, generator))
            ended[np.abs(ended) < 1e-12 * ended.max(initial=1.0)] = 0.0  # lost, but for rounding
            living = self._counts_at(draw(self._shape, n - gone, generator))
            counts = generator.permutation(np.hstack([living, ended]), axis=1)
        return dict(zip(self.species, counts, strict=True))

    def log_likelihood(
        self,
        counts: Mapping[str, ArrayLike],
        *,
        outliers: float = 1e-6,
        absorbed: bool | None = None,
    ) -> float:
        """The log probability of the counts measured in independent cells.

        Args:
            counts: An array over the cells for each observed species; the rest are integrated out.
            outliers: The share of cells that follow a broad Student t law with the density's mean
                and covariance instead. It keeps the result finite, and sloping towards the data.
            absorbed: Whether a cell may be one that was absorbed.
        """
        names, points = self._cells(counts, outliers)
        place = self._counted(absorbed, "log_likelihood", names)
        logs = self._log_densities(names, points, outliers, place)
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

    @property
    def _tol(self) -> float:
        return self.diagnostics.tol or DEFAULT_TOL

    def _counted(
        self, absorbed: bool | None, reader: str, names: Sequence[str] = ()
    ) -> Absorbed | None:
        """The absorbed probability, if a reader is to count it, as a density of any ``names``."""
        require_flag("absorbed", absorbed, or_none=True)
        if absorbed is None and self.absorbed > self._tol:
            warn(
                f"{reader} leaves out the probability of {self.absorbed:.3g} that has been "
                f"absorbed. Pass absorbed=True to count it, or absorbed=False to leave it out."
            )
        if not absorbed:
            return None
        known = 0.0 if self._place is None else self._place.mass
        if self.absorbed - known > self._tol:
            raise SafemError(
                f"A probability of {self.absorbed - known:.3g} has been absorbed, and only its "
                "moments are known: the density, or its start, comes from a file that does not "
                "hold where it lies. Run evolve again from the first start, or pass absorbed=False."
            )
        if self._place is None or not known:
            return None
        # The bound lets no errors cancel, so it gets some slack. A corner has no place to miss.
        spread = self._place.sheets or self._place.drawn.any()
        if spread and self._place.error > 2 * self._tol:
            warn(
                f"The absorbed probability may be misplaced by up to {self._place.error:.2g} in "
                f"L1, above tol={self._tol:g}, which holds only at the times that were asked for. "
                "Add times at which it is being absorbed, or lower tol.",
                AccuracyWarning,
            )
        noise = self._place.pdf_error(self._frame, names) if names else 0.0
        if noise > max(_NOISIEST, self._tol):
            raise SafemError(
                f"The absorbed probability is followed by runs, which are too few for a density "
                f"of {listed(names)}: it would be about {noise:.2g} off in L1. Use probability or "
                "sample with absorbed=True, or pass absorbed=False."
            )
        self._warn_of_noise(noise, f"the density of {listed(names)}, in L1,")
        return self._place

    def _warn_of_noise(self, noise: float, what: str) -> None:
        if noise > self._tol:
            warn(
                f"The absorbed probability is followed by runs, so {what} has a sampling error of "
                f"about {noise:.2g}, above tol={self._tol:g}. Compare other seeds.",
                AccuracyWarning,
            )

    def _counts_at(self, points: np.ndarray) -> np.ndarray:
        """The counts (s, n) of all species at points (n, d)."""
        return self._frame.matrix @ points.T + self._frame.offset[:, None]

    def _pdf(
        self,
        names: Sequence[str],
        points: np.ndarray,
        place: Absorbed | None = None,
        *,
        per_state: bool = False,
    ) -> np.ndarray:
        """The density (...) of independent species at their counts (..., k)."""
        rows = points.reshape(-1, len(names))
        read, weights = (rows, 1) if place is None else place.off_traps(self._frame, names, rows)
        values = marginal_at(self._positive, *self._frame.map_to(names), read)
        values = weights * np.maximum(values, 0.0)  # a polynomial can dip below zero between nodes
        if place is not None:
            values += place.pdf(self._frame, names, rows, per_state=per_state)
        return values.reshape(points.shape[:-1])[()]

    def _cells(
        self, counts: Mapping[str, ArrayLike], outliers: float
    ) -> tuple[tuple[str, ...], np.ndarray]:
        """The independent species that were measured, and their checked counts (n, k)."""
        _require_fraction("outliers", outliers)
        names, points = self._frame.read(checked(counts))
        if len({np.shape(counts[name]) for name in counts.keys()}) > 1:
            raise SafemError("The arrays of counts differ in shape. Give them for the same cells.")
        if not np.isfinite(points).all():
            raise SafemError("The counts must be finite. Leave the other cells out.")
        return names, points.reshape(-1, len(names))

    def _log_densities(
        self,
        names: Sequence[str],
        points: np.ndarray,
        outliers: float,
        place: Absorbed | None = None,
    ) -> np.ndarray:
        if self.absorbed or self._covariance.any():
            pdf = self._pdf(names, points, place, per_state=True)
        else:  # exact counts, whose spike is far higher than their probability
            exact = Absorbed.at(self._moments_of(self.coordinates)[0][None], np.ones(1))
            pdf = exact.pdf(self._frame, names, points, per_state=True)
        return log_densities(pdf, points, *self._moments_of(names), float(outliers))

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


def item_of(densities: tuple[Any, ...], index: Any, keys: str) -> Any:
    """An item or a slice. A time or a value in place of the index is a likely slip."""
    try:
        return densities[index]
    except TypeError:
        raise SafemError(
            f"A density is picked by its place among the {keys}, such as 0 or -1, not by {index!r}."
        ) from None


def as_names(given: Any) -> tuple[str, ...]:
    given = given.tolist() if isinstance(given, np.ndarray) else given
    return tuple(given) if isinstance(given, list | tuple) else (given,)


def _require_fraction(name: str, value: float) -> None:
    if not (isinstance(value, numbers.Real) and 0 <= value < 1):
        raise SafemError(f"{name} must be a number from 0 to below 1, not {value!r}.")
