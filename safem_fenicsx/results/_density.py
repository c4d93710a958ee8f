"""The density of a network's counts, and everything that can be read from it."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from safem_fenicsx._errors import AccuracyWarning, SafemError, warn
from safem_fenicsx._parallel import on_root
from safem_fenicsx._pickling import Picklable
from safem_fenicsx._settings import require_flag, require_integer, require_positive
from safem_fenicsx.model import (
    Condition,
    Network,
    System,
    condition_of,
    constants_of,
    in_force,
    listed,
    reduce,
)
from safem_fenicsx.results._arguments import (
    as_names,
    checked,
    measured_cells,
    require_fraction,
    species_to_plot,
)
from safem_fenicsx.results._conditional import conditioned, magnified
from safem_fenicsx.results._current import Current
from safem_fenicsx.results._diagnostics import Diagnostics, tol_of
from safem_fenicsx.results._joint import Joint, warn_of_noise
from safem_fenicsx.results._labelled import dataset, densities_on, grid_over
from safem_fenicsx.results._likelihood import log_probabilities
from safem_fenicsx.results._marginal import TABLE_POINTS, Marginal, Slice
from safem_fenicsx.results._report import Report, Reported, titled
from safem_fenicsx.results._selection import Selection
from safem_fenicsx.results._statistics import (
    entropy_of,
    in_base,
    numbers,
    quantile_errors,
    quantiles_of,
    stated,
    whole_error,
)
from safem_fenicsx.results.files import (
    FilePath,
    Saved,
    as_function,
    for_paraview,
    write_saved,
    write_table,
)
from safem_fenicsx.results.plots import (
    draw_current,
    draw_isosurfaces,
    draw_marginals,
    draw_slices,
    panels,
)
from safem_fenicsx.sampling import Samples, require_memory

if TYPE_CHECKING:
    import dolfinx
    import xarray

# A boundary may blur a probability as much as the solve's own error does, within these limits.
_LEAST_DOUBT, _MOST_DOUBT = 1e-3, 1e-2
_FAINTEST_MODE = 1e-8  # of the probability: the rounding of a solve makes lighter hills
_RIPPLES = 3  # times the negative mass, which positive ripples are unlikely to outweigh


@dataclasses.dataclass(frozen=True)
class Mode:
    """A peak of a density.

    Attributes:
        counts: Where it is, for every species.
        pdf: The density there.
        mass: The probability of its hill, counted in whole cells.
    """

    counts: Mapping[str, float]
    pdf: float
    mass: float


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Density(Reported, Picklable):
    """A probability density of molecule counts, from ``solve`` or ``load_density``.

    Every rank holds all of it, and gets the same numbers from it. Only ``function``, ``save``,
    ``export`` and a marginal's ``to_csv`` are collective.

    Attributes:
        network: The model.
        diagnostics: The error estimate, the trust judgement and the cost.
        samples: The runs that guided the mesh, or None. They are not saved.
        time: The time, or None if the density is stationary.
        extinction_rate: For a quasi-stationary density, the rate at which the survivors are
            lost; otherwise None.
        condition: For a result of ``given``, the condition; otherwise None.
    """

    network: Network
    diagnostics: Diagnostics
    samples: Samples | None = None
    time: float | None = None
    extinction_rate: float | None = None
    condition: str | None = None
    _joint: Joint
    _comm: MPI.Intracomm
    _reduced: System | None = None  # that of the solve; a file holds none

    @property
    def absorbed(self) -> float:
        """The probability that has left through absorbing states.

        The moments count it; ``pdf`` integrates to ``1 - absorbed``. ``probability``, ``marginal``,
        ``sample`` and ``log_likelihood`` count it if given ``absorbed=True``, and leave it out if
        given False. Given neither, they leave it out, with a warning if it is above ``tol``.
        """
        return self._joint.absorbed

    @property
    def species(self) -> tuple[str, ...]:
        """All varying species."""
        return self._joint.frame.species

    @property
    def coordinates(self) -> tuple[str, ...]:
        """The independent species, which span the mesh or the lattice."""
        return self._joint.frame.coordinates

    @property
    def discrete(self) -> tuple[str, ...]:
        """The species that were counted one by one."""
        return self._joint.discrete(self.species)

    @property
    def mean(self) -> Mapping[str, float]:
        """The mean count of each species."""
        return self._joint.by_species(self._joint.mean)

    @property
    def variance(self) -> Mapping[str, float]:
        """The variance of each species."""
        return self._joint.by_species(np.diag(self._joint.covariance))

    @property
    def std(self) -> Mapping[str, float]:
        """The standard deviation of each species."""
        return self._joint.by_species(np.sqrt(np.maximum(np.diag(self._joint.covariance), 0.0)))

    @property
    def covariance(self) -> np.ndarray:
        """(s, s), in the order of ``species``."""
        return self._joint.covariance.copy()

    @functools.cached_property
    def l2_norm(self) -> float:
        """The square root of the integral of the density's square, over ``coordinates``."""
        return self._joint.alive * self._joint.living.l2_norm()

    @functools.cached_property
    def function(self) -> "dolfinx.fem.Function":
        """The density in DOLFINx, on a distributed mesh whose axes are ``coordinates``.

        With discrete and continuous ones, it is the marginal of the continuous. If all are
        discrete, it joins their probabilities by straight lines, and they must be three at most.

        Collective when first read. Changing it does not change this result.
        """
        return as_function(self._joint, self._comm)

    def pdf(self, counts: Mapping[str, ArrayLike]) -> np.ndarray:
        """The joint density at counts by species, whose arrays broadcast against each other.

        It is never negative, and 0 beyond the solution. Eliminated species may stand in for
        coordinates; the density is then per unit of their counts. Of a discrete species it is the
        probability of the nearest whole count.
        """
        names, points = self._joint.frame.read(checked(counts))
        if len(names) < len(self.coordinates):
            raise SafemError(
                f"The joint density needs counts of {listed(self.coordinates)}. For "
                f"{listed(names)} alone, use marginal({', '.join(map(repr, names))}).pdf."
            )
        return self._living.pdf(names, points)

    def marginal(self, *species: str | Sequence[str], absorbed: bool | None = None) -> Marginal:
        """The density of one or two species, eliminated ones too, with the rest integrated out.

        With ``absorbed=True``, probability at an exact count, such as 0, is spread over the half
        molecule on either side. So ``pdf`` at that count is its probability.
        """
        names = as_names(species[0] if len(species) == 1 else species)
        if len(names) not in (1, 2):
            raise SafemError(f"A marginal is of one or two species, from {listed(self.species)}.")
        self._joint.frame.require_independent(names)
        selection = Selection(self._counted(absorbed, "marginal", names), names)
        return Marginal(selection, self.diagnostics, self._comm)

    def slice(self, at: Mapping[str, float]) -> Slice:
        """The joint density with one or two species held at given counts, as ``{"X3": 2e4}``."""
        selection = Selection(self._living, self.coordinates).holding(at)
        return Slice(selection, self.diagnostics, self._comm)

    def probability(self, condition: str, *, absorbed: bool | None = None) -> float:
        """The probability of a condition such as ``"X < 225"`` or ``"U > V and U + V < K"``.

        It may name any species or parameter. Discrete species may be tested with ``==`` and ``!=``.
        The others are continuous, so that their integers up to 10 are ``"X < 10.5"``. Absorbed
        probability is counted only with ``absorbed=True``.
        """
        region = self._region(condition)
        value, doubt, noise = self._counted(absorbed, "probability").probability(region)
        warn_of_noise(noise, tol_of(self.diagnostics), f"the probability of {condition!r}")
        if doubt > np.fmin(np.fmax(self.diagnostics.error_estimate, _LEAST_DOUBT), _MOST_DOUBT):
            warn(
                f"The boundary of {condition!r} is too intricate to follow, so its probability is "
                f"uncertain by {doubt:.1g}. Estimate it from sample() instead.",
                AccuracyWarning,
            )
        return value

    def given(self, condition: str, *, absorbed: bool | None = None) -> "Density":
        """The conditional density, for a condition that ``probability`` takes, as ``"G == 1"``.

        Its error estimate and trust are those of this density over the condition's probability.
        It is of the process that is not absorbed, unless ``absorbed=True``.

        Raises:
            SafemError: The condition has probability zero.
        """
        region = self._region(condition)
        joint, share, missed = conditioned(self._counted(absorbed, "given"), region, condition)
        both = f"({self.condition}) and ({condition})" if self.condition else condition
        diagnostics = magnified(self.diagnostics, share, missed, condition)
        return dataclasses.replace(self, diagnostics=diagnostics, condition=both, _joint=joint)

    def modes(self, *, prominence: float = 0.1, min_mass: float | None = None) -> list[Mode]:
        """The peaks of the joint density that stand out, heaviest first.

        Args:
            prominence: Every path from a peak to a higher one must dip by this fraction of it.
            min_mass: The least probability of a peak's hill. The default, 1e-8 or three times the
                negative mass, leaves out the ripples of the discretisation.
        """
        require_fraction("prominence", prominence)
        require_positive("min_mass", min_mass, or_zero=True)
        if min_mass is None:
            min_mass = max(_FAINTEST_MODE, _RIPPLES * self.diagnostics.negative_mass)
        joint, names = self._living, self.coordinates
        found = joint.living.peaks(prominence, min_mass, self._allows, joint.frame.jumps)
        return [
            Mode(joint.by_species(joint.counts(x)), float(joint.pdf(names, x)), joint.alive * mass)
            for x, mass in found
            if joint.alive * mass > 0
        ]

    def sample(
        self, n: int, *, seed: int | np.random.Generator = 0, absorbed: bool | None = None
    ) -> dict[str, np.ndarray]:
        """``n`` independent draws, as an array (n,) for each species; of integers if discrete.

        The same seed gives the same draws. For fresh ones, pass another seed or a generator.
        They are of the process that is not absorbed, unless ``absorbed=True``.
        """
        require_integer("n", "None" if n is None else n, 0, np.inf)
        if not isinstance(seed, np.random.Generator):
            require_integer("seed", "None" if seed is None else seed, 0, np.inf)
        n = int(n)
        require_memory(min(n, 1e300), len(self.species), "Draw fewer at a time")
        joint = self._counted(absorbed, "sample")
        return joint.columns(joint.draw(n, np.random.default_rng(seed)))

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
        names, points = measured_cells(self._joint.frame, counts, outliers)
        joint = self._counted(absorbed, "log_likelihood", names)
        return float(log_probabilities(joint, names, points, outliers).sum())

    def quantile(
        self, species: str, q: ArrayLike, *, absorbed: bool | None = None, error: bool = False
    ) -> Any:
        """The least count that has a share q of the probability at or below it.

        Unless ``absorbed=True``, it is of the process that is not absorbed. With ``error=True``,
        this and the next two return the value and its error from the master equation's.
        """
        joint, shares = self._counted(absorbed, "quantile"), numbers(q, "q", 0, 1)
        joint.frame.map_to([species])
        slack = whole_error(self.diagnostics)
        found = quantiles_of(joint, species, shares)[()]
        return stated(found, lambda: quantile_errors(joint, species, shares, slack)[()], error)

    def entropy(
        self,
        *species: str | Sequence[str],
        base: float = math.e,
        absorbed: bool | None = None,
        error: bool = False,
    ) -> Any:
        """That of the whole counts of some species, or of all. ``base=2`` gives it in bits."""
        names = as_names(species[0] if len(species) == 1 else species) or self.coordinates
        joint = self._counted(absorbed, "entropy", self._joint.frame.independent(names))
        value, doubt = in_base(entropy_of(joint, names, whole_error(self.diagnostics)), base)
        return stated(value, lambda: doubt, error)

    def mutual_information(
        self,
        first: str | Sequence[str],
        second: str | Sequence[str],
        *,
        base: float = math.e,
        absorbed: bool | None = None,
        error: bool = False,
    ) -> Any:
        """What the count of one species, or of several, tells of others, in units of entropy."""
        sides = as_names(first), as_names(second)
        both = self._joint.frame.independent([*sides[0], *sides[1]])
        joint = self._counted(absorbed, "mutual_information", both)
        slack = whole_error(self.diagnostics)
        values, doubts = np.transpose([entropy_of(joint, names, slack) for names in (*sides, both)])
        value, doubt = in_base((max(values @ [1, 1, -1], 0.0), doubts.sum()), base)
        return stated(value, lambda: doubt, error)

    def current(self, counts: Mapping[str, ArrayLike], *, error: bool = False) -> Any:
        """The probability current at counts of some species, with the rest integrated out.

        It is a dict with the net flow along each of those species: the density times a mean speed.
        ``error=True`` adds a dict of each one's error in L1, from the equation that was solved.
        """
        names, points = self._joint.frame.read(checked(counts))
        flows = {name: self._current.at(name, names, points) for name in counts.keys()}
        return stated(flows, lambda: {name: self._current.error(name) for name in flows}, error)

    def plot_current(
        self, ax: Any = None, *, species: str | Sequence[str] | None = None, log: bool = False
    ) -> Any:
        """Draw the current as arrows over the density of two species, or as a curve for one.

        By default they are the two widest coordinates. Returns the axes.
        """
        names = species_to_plot(self._joint.frame, species)
        if species is None:
            names = tuple(
                x for x in names if x in sorted(names, key=self.variance.__getitem__)[-2:]
            )
        if len(names) > 2:
            raise SafemError(f"A current is drawn for one or two species, not for {listed(names)}.")
        self._joint.frame.require_independent(names)
        current, (axes,) = self._current, panels(ax, 1, title_of(self, " and its current"))
        return draw_current(self._living, self.diagnostics, current, names, axes, log)

    def plot(
        self, ax: Any = None, *, species: str | Sequence[str] | None = None, log: bool = False
    ) -> Any:
        """Draw the marginal of each species, then of each pair unless over four are independent.

        Args:
            ax: Matplotlib axes, one for each panel; by default those of a new figure.
            species: The species to show; by default the coordinates.
            log: Show the density on a logarithmic scale.

        Returns:
            The axes if there is one panel, and otherwise a flat array of them.
        """
        names = species_to_plot(self._joint.frame, species)
        return draw_marginals(self._living, self.diagnostics, title_of(self), names, ax, log)

    def plot_slices(
        self,
        species: str | None = None,
        at: ArrayLike | None = None,
        ax: Any = None,
        *,
        log: bool = False,
    ) -> Any:
        """Draw a density of three coordinates on planes of one species, with one colour scale.

        Of more coordinates, it shows the marginal of that species and the two widest others.

        Args:
            species: The species held fixed; by default the last coordinate.
            at: Its counts; by default six that span its distribution.
            ax: Matplotlib axes, one for each plane, which are also returned.
            log: Use a logarithmic colour scale.
        """
        name = self.coordinates[-1] if species is None else species
        return draw_slices(self._living, self.diagnostics, title_of(self), name, at, ax, log)

    def plot_isosurfaces(self, ax: Any = None, *, enclosing: ArrayLike = (0.5, 0.9, 0.99)) -> Any:
        """Draw the surfaces of constant density that enclose given probabilities, on 3D axes.

        It needs scikit-image, and three coordinates; of more, it shows the marginal of the three
        widest. Returns the axes.
        """
        return draw_isosurfaces(self._living, self.diagnostics, title_of(self), enclosing, ax)

    def save(self, path: FilePath) -> None:
        """Write the result to one file, which ``load`` reads. Collective and atomic."""
        on_root(self._comm, lambda: write_saved(path, saved_of(self)))

    def to_xarray(
        self, species: str | Sequence[str] | None = None, *, points: int | None = None
    ) -> "xarray.Dataset":
        """``pdf`` on a grid, with an axis for each of some species; by default the coordinates.

        A discrete species has every whole count, and a continuous one so many ``points``.
        """
        names = species_to_plot(self._joint.frame, species)
        self._joint.frame.require_independent(names)
        axes = grid_over([self._living], names, points)
        variables = {"pdf": (tuple(names), densities_on([self._living], axes)[0])}
        facts = {name: getattr(self, name) for name in ("time", "absorbed", "extinction_rate")}
        return dataset(variables, axes, self.network, self.diagnostics, **facts)

    def export(self, path: FilePath) -> None:
        """Write the density for ParaView, as ``.pvd`` (VTK) or ``.bp`` (ADIOS2). Collective."""
        for_paraview(path, self._joint, self.time or 0.0, self._comm)

    def _report(self) -> Report:
        rows = [_moment_row(name, mean, self.std[name]) for name, mean in self.mean.items()]
        notes = [("absorbed", f"{self.absorbed:.6g}")] if self.absorbed else []
        if rate := self.extinction_rate:
            notes.append(("extinction rate", f"{rate:.6g} (mean lifetime {1 / rate:.6g})"))
        heading = title_of(self, f" of {listed(self.coordinates)}")
        columns = ("species", "mean", "std. deviation")
        return Report(heading, columns, rows, notes + self.diagnostics.rows())

    @property
    def _living(self) -> Joint:
        return self._joint.without_absorbed()

    @functools.cached_property
    def _current(self) -> Current:
        if self.condition is not None:
            raise SafemError(
                "A conditional density has no current, since probability crosses the condition's "
                "edge. Read that of the whole density at the counts that you want."
            )
        field, alive = self._joint.living.field.normalised(), self._joint.alive
        living = field.with_values(alive * field.values)
        return Current.of(self._system, living, self.time or 0.0, self.diagnostics.error_estimate)

    @functools.cached_property
    def _in_force(self) -> Network:
        return in_force(self.network, -1.0 if self.time is None else self.time, self.mean)

    @functools.cached_property
    def _system(self) -> System:
        if self._reduced is not None:
            return self._reduced
        keep = self.time is not None and {*self.species} >= {*self.network._varying}
        return reduce(self._in_force, keep_products=keep, coordinates=self.coordinates)

    def _allows(self, points: np.ndarray) -> np.ndarray:
        allowed = self._system.allows(points)
        if self.condition is not None:  # its boundary is as real as a wall
            allowed[allowed] = self._region(self.condition).contains(points[allowed])
        return allowed

    def _region(self, condition: str) -> Condition:
        frame, counted = self._joint.frame, self._joint.living.discrete
        return condition_of(condition, frame, constants_of(self._in_force), counted)

    def _counted(self, absorbed: bool | None, reader: str, names: Sequence[str] = ()) -> Joint:
        """What a reader is to count, given its ``absorbed``, as a density of any ``names``."""
        require_flag("absorbed", absorbed, or_none=True)
        tol = tol_of(self.diagnostics)
        if absorbed is None and self.absorbed > tol:
            warn(
                f"{reader} leaves out the probability of {self.absorbed:.3g} that has been "
                f"absorbed. Pass absorbed=True to count it, or absorbed=False to leave it out."
            )
        return self._joint.with_absorbed(tol, names) if absorbed else self._living


# For the rest of the package. As methods, these would be part of the public interface.


def saved_of(density: Density) -> Saved:
    """What a file holds of a density."""
    facts = density.time, density.extinction_rate, density.condition
    return Saved(density.network, density.diagnostics, density._joint, *facts)


def density_of(saved: Saved, comm: MPI.Intracomm) -> Density:
    """The inverse."""
    return Density(
        network=saved.network,
        diagnostics=saved.diagnostics,
        time=saved.time,
        extinction_rate=saved.extinction_rate,
        condition=saved.condition,
        _joint=saved.joint,
        _comm=comm,
    )


def joint_of(density: Density) -> Joint:
    """All of a density's numbers."""
    return density._joint


def comm_of(density: Density) -> MPI.Intracomm:
    """The ranks that hold a density."""
    return density._comm


def title_of(density: Density, of: str = "") -> str:
    """The model's name, if it has one, and what kind of density this is."""
    kind = "stationary density" if density.time is None else f"density at time {density.time:g}"
    kind = kind if density.extinction_rate is None else f"quasi-{kind}"
    given = "" if density.condition is None else f" given {density.condition}"
    return titled(density.network, kind + of + given)


def write_marginals(density: Density, path: FilePath) -> None:
    """Write each varying species' marginal as CSV rows of species, count and pdf. Collective."""

    def write() -> None:
        joint = density._counted(None, "marginal")
        rows: list[Any] = [
            (name, *row)
            for name in density.species
            if joint.frame.independent([name])
            for row in Selection(joint, (name,)).table(TABLE_POINTS)
        ]
        write_table(path, [("species", "count", "pdf"), *rows])

    on_root(density._comm, write)


def _moment_row(name: str, mean: float, std: float) -> tuple[str, str, str]:
    # A mean far beyond the width needs more digits to place the density.
    extra = int(math.log10(abs(mean) / std)) - 2 if abs(mean) > 1e3 * std > 0 else 0
    digits = min(max(6 + extra, len(f"{abs(mean):.0f}")), 16)
    return name, f"{mean:.{digits}g}", f"{std:.6g}"
