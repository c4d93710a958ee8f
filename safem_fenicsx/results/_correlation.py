"""How the counts of a stationary network remember themselves: in time, and by frequency."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, asdict, dataclass
from typing import TYPE_CHECKING, Any, Self

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from safem_fenicsx._errors import AccuracyWarning, SafemError, warn
from safem_fenicsx.model import Network
from safem_fenicsx.results._arguments import species_to_plot
from safem_fenicsx.results._density import Density, comm_of, joint_of
from safem_fenicsx.results._diagnostics import Diagnostics, tol_of
from safem_fenicsx.results._labelled import dataset
from safem_fenicsx.results._report import Report, titled
from safem_fenicsx.results._saving import Result, attributes
from safem_fenicsx.results._statistics import factor_of, numbers, stated
from safem_fenicsx.results.plots import legend, panels

if TYPE_CHECKING:
    import xarray

_NOTICEABLE = 1e-3  # of a variance: a decay that carries less sets no range of lags or frequencies
_A_DECADE, _A_PERIOD, _MOST_PERIODS = 40, 24, 30  # points; and periods that are followed closely
_FAINT = 0.1  # of the truncation's error: the share that it can give a decay which has none
_HIGHEST = 1e150  # frequency
_DOUBTFUL = 10  # times tol: a power that is relatively further off is warned of


@dataclass(frozen=True, eq=False)
class Decays:
    """The covariances of the coordinates at a lag τ, as a sum of K exponentials.

    That of coordinate i with coordinate j a lag earlier is the sum of ``amplitudes[k, i]`` times
    exp(``rates[k]`` τ) over the k whose ``sources[k]`` is j.
    """

    rates: np.ndarray
    amplitudes: np.ndarray
    sources: np.ndarray

    def shares(self, later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
        """(K,) the amplitudes for two sums (d,) of the coordinates."""
        return self.amplitudes @ later * earlier[self.sources]

    def at_lags(self, later: np.ndarray, earlier: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """Their covariance at lags that are not negative."""
        with np.errstate(all="ignore"):
            terms = np.nan_to_num(np.exp(np.multiply.outer(lags, self.rates)))
        return (terms @ self.shares(later, earlier)).real

    def power(self, row: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """The Fourier transform of one sum's covariance with itself."""
        return (
            2 * (1 / np.subtract.outer(1j * frequencies, self.rates) @ self.shares(row, row)).real
        )

    def faint_power(self, row: np.ndarray, frequencies: np.ndarray, faint: float) -> np.ndarray:
        """How much of that may be due to shares of the variance so faint that they are errors."""
        shares = self.shares(row, row)
        doubts = np.minimum(np.abs(shares), faint * abs(shares.sum()))
        return 2 * (1 / np.subtract.outer(1j * frequencies, self.rates)).real @ doubts

    def telling(self, rows: np.ndarray) -> np.ndarray:
        """The rates that matter to any of some sums (s, d)."""
        shares = np.abs([self.shares(row, row) for row in rows])
        totals = np.abs([self.shares(row, row).sum() for row in rows])
        return self.rates[(shares > _NOTICEABLE * totals[:, None]).any(axis=0)]

    def lags(self, rows: np.ndarray) -> np.ndarray:
        """Increasing ones, over all the time scales of some sums (s, d)."""
        rates = self.telling(rows)
        first = 0.02 / np.abs(rates).max()
        last = 6 / -rates.real.max()
        pace = np.abs(rates.imag).max()
        waves = min(last, _MOST_PERIODS * 2 * np.pi / max(pace, 1 / last))
        even = np.linspace(0, waves, _A_DECADE + int(_A_PERIOD * waves * pace / 2 / np.pi))
        return np.union1d(even, _geometric(first, last))

    def frequencies(self, rows: np.ndarray) -> np.ndarray:
        """Likewise, and across each peak."""
        rates = self.telling(rows)
        peaks, across = rates[rates.imag > -rates.real], np.sinh(np.linspace(-4, 4, 33))
        beside = (peaks.imag + np.outer(across, peaks.real)).ravel()
        sizes = np.abs(rates)
        return np.union1d(_geometric(sizes.min() / 30, 30 * sizes.max()), beside[beside > 0])


def _geometric(first: float, last: float) -> np.ndarray:
    return np.geomspace(first, last, 2 + int(_A_DECADE * np.log10(last / first)))


@dataclass(frozen=True, eq=False, repr=False)
class Correlation(Result):
    """The autocorrelations and power spectra of a stationary network, from ``correlation``.

    Given ``error=True``, each method returns its values and their errors. Every rank holds all.

    Attributes:
        density: The stationary density.
        diagnostics: Its ``error_estimate`` is the largest of any autocorrelation, at any lag.
    """

    _KIND = "correlation"
    density: Density
    diagnostics: Diagnostics
    _: KW_ONLY
    _decays: Decays
    _rough: Decays  # those of the degree below, with fewer terms
    _floor: float  # the part of the relative error that the two do not show

    @property
    def network(self) -> Network:
        """The model."""
        return self.density.network

    @property
    def discrete(self) -> tuple[str, ...]:
        """The species that were counted one by one."""
        return self.density.discrete

    def autocorrelation(self, species: str, lags: ArrayLike, *, error: bool = False) -> Any:
        """The correlation of a species' count with itself some lags later; 1 at a lag of 0."""
        return self.cross_correlation(species, species, lags, error=error)

    def cross_correlation(
        self, first: str, second: str, lags: ArrayLike, *, error: bool = False
    ) -> Any:
        """The correlation of one species with a second that is read some lags later."""
        a, b, lags = self._row(first), self._row(second), numbers(lags, "lags")

        def of(decays: Decays, at: np.ndarray = lags) -> np.ndarray:
            both = np.where(
                at < 0, decays.at_lags(a, b, np.abs(at)), decays.at_lags(b, a, np.abs(at))
            )
            return both / np.sqrt(np.prod([decays.shares(x, x).sum().real for x in (a, b)]))

        def errors() -> np.ndarray:
            values, slower = of(self._decays), of(self._decays, lags * self._slowing)
            return (np.abs(values - of(self._rough)) + np.abs(values - slower) + self._beside)[()]

        return stated(of(self._decays)[()], errors, error)

    def power(self, species: str, frequencies: ArrayLike, *, error: bool = False) -> Any:
        """The power spectrum ∫ C(τ) exp(−iωτ) dτ, where C is the autocovariance of the count.

        The frequencies ω are in radians per unit of time. Over all of them, the negative ones
        too, the spectrum integrates to 2π times the variance.
        """
        row, at = self._row(species), numbers(frequencies, "frequencies", -_HIGHEST, _HIGHEST)
        values = self._decays.power(row, at)
        gaps = np.abs(values - self._rough.power(row, at))
        gaps += self._decays.faint_power(row, at, _FAINT * self._floor)
        if not error and (doubtful := gaps > _DOUBTFUL * tol_of(self.diagnostics) * values).any():
            warn(
                f"The power of {species} at the frequency {np.extract(doubtful, at)[0]:.3g} is too "
                "small a part of the whole to be sure. Read it with error=True, or lower tol.",
                AccuracyWarning,
            )
        relative = self._beside + self._slowing - 1
        return stated(
            np.maximum(values, 0.0)[()], lambda: (gaps + relative * np.abs(values))[()], error
        )

    def correlation_time(self, species: str, *, error: bool = False) -> Any:
        """The integral of a species' autocorrelation over the positive lags."""
        row = self._row(species)
        value, doubt = (
            np.array(self.power(species, 0.0, error=True))
            / 2
            / self._decays.shares(row, row).sum().real
        )
        if not error:
            self.power(species, 0.0)  # warns if it is doubtful
        return stated(float(value), lambda: float(doubt), error)

    def plot(self, ax: Any = None, *, species: str | Sequence[str] | None = None) -> np.ndarray:
        """Draw the autocorrelations, and the spectra over the variances. Returns both axes."""
        names = species_to_plot(joint_of(self.density).frame, species)
        rows, axes = np.array([self._row(name) for name in names]), panels(ax, 2, self._title)
        lags, frequencies = self._decays.lags(rows), self._decays.frequencies(rows)
        rates, lines = self._decays.telling(rows), []
        waves = np.abs(rates.imag).max() * lags[-1] > 2 * np.pi
        lags = lags[lags <= _MOST_PERIODS * 2 * np.pi / np.abs(rates.imag).max()] if waves else lags
        axes[0].axhline(0, color="0.75", linewidth=0.8)
        for name in names:
            lines += axes[0].plot(lags, self.autocorrelation(name, lags))
            power, errors = np.array(self.power(name, frequencies, error=True))
            sure = np.where(errors < power / 2, power, np.nan) / self.density.variance[name]
            axes[1].loglog(frequencies, sure, color=lines[-1].get_color())
        if not waves and np.ptp(np.log10(np.abs(rates))) > 2:
            axes[0].set(xscale="log", xlim=lags[[1, -1]])
        axes[0].set(xlabel="lag", ylabel="autocorrelation")
        axes[1].set(xlabel="frequency (radians per unit time)", ylabel="power / variance")
        legend(axes[0], lines, names)
        return axes

    def to_xarray(
        self, lags: ArrayLike | None = None, frequencies: ArrayLike | None = None
    ) -> "xarray.Dataset":
        """``autocorrelation`` by species and lag, and ``power`` by species and frequency.

        Given only one of the two axes, it holds only what runs along that.
        """
        names, variables = self._varying, {}
        rows, axes = np.array([self._row(name) for name in names]), {"species": np.array(names)}
        if lags is None and frequencies is None:
            lags, frequencies = self._decays.lags(rows), self._decays.frequencies(rows)
        for axis, given, read in (
            ("lag", lags, "autocorrelation"),
            ("frequency", frequencies, "power"),
        ):
            if given is not None:
                axes[axis] = np.ravel(numbers(given, axis))
                pairs = np.array(
                    [getattr(self, read)(name, axes[axis], error=True) for name in names]
                )
                variables[read] = ("species", axis), pairs[:, 0]
                variables[f"{read}_error"] = ("species", axis), pairs[:, 1]
        return dataset(variables, axes, self.network, self.diagnostics)

    @property
    def _varying(self) -> list[str]:
        return [x for x in self.density.species if joint_of(self.density).frame.independent([x])]

    @property
    def _beside(self) -> float:
        """The relative error from the truncation, and from the equation itself."""
        return self._floor + (trust.error if (trust := self.diagnostics.trust) else 0.0)

    @property
    def _slowing(self) -> float:
        """The factor by which the master equation's switching may differ."""
        return factor_of(self.diagnostics.model_error)

    def _row(self, species: str) -> np.ndarray:
        row = joint_of(self.density).frame.map_to([species])[0][0]
        if not row.any():
            raise SafemError(f"{species} is constant, so it has no correlation. Name another.")
        return row

    @property
    def _title(self) -> str:
        return titled(self.network, "correlation in time")

    def _report(self) -> Report:
        rows = []
        for name in self._varying:
            row = self._row(name)
            at = np.append(0.0, self._decays.frequencies(row[None]))
            power = self._decays.power(row, at)
            peak = f"{at[power.argmax()]:.3g}" if power.max() > 1.01 * power[0] else "0"
            rows.append(
                (
                    name,
                    f"{self.density.variance[name]:.6g}",
                    "{:.4g} ± {:.1g}".format(*self.correlation_time(name, error=True)),
                    peak,
                )
            )
        columns = ("species", "variance", "correlation time", "frequency of most power")
        return Report(self._title, columns, rows, self.diagnostics.rows(masses=False))

    @property
    def _ranks(self) -> MPI.Intracomm:
        return comm_of(self.density)

    def _content(self) -> dict[str, Any]:
        decays = {"decays": asdict(self._decays), "rough": asdict(self._rough)}
        return attributes(self, "density", "diagnostics", "_floor") | decays

    @classmethod
    def _restored(cls, content: dict[str, Any], comm: MPI.Intracomm) -> Self:
        decays = {f"_{name}": Decays(**content[name]) for name in ("decays", "rough")}
        return cls(content["density"], content["diagnostics"], _floor=content["floor"], **decays)
