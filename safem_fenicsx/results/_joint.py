"""The joint distribution of a network's species: what lives, and what has been absorbed."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from safem_fenicsx._errors import AccuracyWarning, SafemError, warn
from safem_fenicsx.fields import parted_rows
from safem_fenicsx.model import Condition, Frame, class_count, listed
from safem_fenicsx.results._absorbed import Absorbed
from safem_fenicsx.results._distribution import Distribution

_NOISIEST = 0.1  # the L1 sampling error beyond which runs give no density worth having
_SLACK = 2  # times tol, for a bound on misplaced probability that lets no errors cancel
_ROUNDING = 1e-12  # of the largest count: what an eliminated species keeps when it is lost
_WHOLE = 1e-6  # molecules from a whole count that are only rounding


@dataclass(frozen=True, eq=False)
class Joint:
    """All the numbers of a ``Density``, by species. Marginals, plots and files read only this.

    Attributes:
        living: The distribution of the coordinates, given that the process is not absorbed.
        frame: How the counts of the s species follow from the coordinates.
        mean: (s,), with the absorbed probability.
        covariance: (s, s), likewise.
        absorbed: That probability.
        place: Where it lies, as far as is known. What is read from this record counts it.
    """

    living: Distribution
    frame: Frame
    mean: np.ndarray
    covariance: np.ndarray
    absorbed: float = 0.0
    place: Absorbed | None = None

    @classmethod
    def of(
        cls,
        living: Distribution,
        frame: Frame,
        *,
        moments: tuple[np.ndarray, np.ndarray] | None = None,
        absorbed: float = 0.0,
        place: Absorbed | None = None,
    ) -> "Joint":
        """From the ``moments`` of the coordinates, which are by default those of what lives."""
        mean, covariance = living.moments() if moments is None else moments
        mean, covariance = frame.matrix @ mean + frame.offset, frame.matrix @ covariance
        return cls(living, frame, mean, covariance @ frame.matrix.T, float(absorbed), place)

    @property
    def alive(self) -> float:
        """The probability that is not absorbed."""
        return 1.0 - self.absorbed

    def counts(self, points: np.ndarray) -> np.ndarray:
        """The counts (..., s) of all species at coordinates (..., d)."""
        return points @ self.frame.matrix.T + self.frame.offset

    def by_species(self, values: np.ndarray) -> Mapping[str, float]:
        """Values (s,) under their species' names."""
        return dict(zip(self.frame.species, values.tolist(), strict=True))

    def columns(self, counts: np.ndarray) -> dict[str, np.ndarray]:
        """Counts (n, s) under their species' names, as integers for the discrete ones."""
        columns = dict(zip(self.frame.species, np.ascontiguousarray(counts.T), strict=True))
        for name in self.discrete(self.frame.species):
            whole = np.rint(columns[name])
            if np.allclose(columns[name], whole, rtol=0, atol=_WHOLE):  # a rule may give fractions
                columns[name] = whole.astype(np.int64)
        return columns

    def discrete(self, names: Sequence[str]) -> tuple[str, ...]:
        """Those of the species that vary, in whole counts only."""
        rows = zip(names, self.frame.map_to(names)[0], strict=True)
        continuous = ~self.living.discrete
        return tuple(name for name, row in rows if row.any() and not row[continuous].any())

    def moments_of(self, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """The mean (k,) and covariance (k, k) of some species."""
        rows = [self.frame.species.index(name) for name in names]
        return self.mean[rows], self.covariance[np.ix_(rows, rows)]

    def pdf(self, names: Sequence[str], points: np.ndarray) -> np.ndarray:
        """The density (...) of independent species at their counts (..., k)."""
        rows = points.reshape(-1, len(names))
        values = self._living_pdf(names, rows)
        if self.place is not None:
            values += self.place.pdf(self.frame, names, rows)
        return values.reshape(points.shape[:-1])[()]

    def pmf(self, names: Sequence[str], points: np.ndarray) -> np.ndarray:
        """The probability (n,) of whole counts (n, k) of independent species.

        A density is spread over the counts that the reactions skip too, and is gathered from them.
        """
        frame, volume = self.frame, self.frame.state_volume(names)
        if not (self.absorbed or self.covariance.any() or self.living.discrete.all()):
            # Exact counts have a spike for a density, which is far higher than their probability.
            exact = Absorbed.at(self.moments_of(frame.coordinates)[0][None], np.ones(1))
            return volume * exact.pdf(frame, names, points, per_state=True)
        values = self.spread(names) * self._living_pdf(names, points)
        if self.place is not None and self.living.discrete.all():  # no count was spread
            values += self.place.pdf(frame, names, points)
        elif self.place is not None:
            values += volume * self.place.pdf(frame, names, points, per_state=True)
        return values

    def spread(self, names: Sequence[str]) -> float:
        """The counts of independent species over which a density has spread each state."""
        matrix, volume = self.frame.map_to(names)[0], self.frame.state_volume(names)
        counted = parted_rows(matrix, self.living.discrete)[1] @ matrix
        return volume / class_count(self.frame.jumps @ counted.T) if len(counted) else volume

    def probability(self, region: Condition) -> tuple[float, float, float]:
        """That of a set of states, the uncertainty from its boundary, and the sampling error."""
        value, doubt = self.living.probability(region)
        value, doubt = self.alive * min(max(value, 0.0), 1.0), self.alive * doubt
        if self.place is None:
            return value, doubt, 0.0
        more, curved, noise = self.place.probability(region)
        return min(value + max(more, 0.0), 1.0), doubt + curved, noise

    def draw(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Independent draws (count, s). Without a ``place``, they are all of what lives."""
        if self.place is None:
            return self.counts(self.living.draw(count, generator))
        gone = generator.binomial(count, self.absorbed)
        ended = self.counts(self.place.draw(gone, generator))
        ended[np.abs(ended) < _ROUNDING * ended.max(initial=1.0)] = 0.0
        living = self.counts(self.living.draw(count - gone, generator))
        return generator.permutation(np.vstack([living, ended]))

    def without_absorbed(self) -> "Joint":
        """The same, for reading only what lives. The moments stay."""
        return dataclasses.replace(self, place=None)

    def with_absorbed(self, tol: float, names: Sequence[str] = ()) -> "Joint":
        """The same, checked for reading the absorbed probability too, as a density of ``names``.

        It warns, or refuses, if that is not known to within the tolerance.
        """
        place, known = self.place, 0.0 if self.place is None else self.place.mass
        if self.absorbed - known > tol:
            raise SafemError(
                f"A probability of {self.absorbed - known:.3g} has been absorbed, and only its "
                "moments are known: the density, or its start, comes from a file that does not "
                "hold where it lies. Run evolve again from the first start, or pass absorbed=False."
            )
        if place is None or not known:
            return self.without_absorbed()
        spread = place.sheets or place.drawn.any()  # a corner has no place to miss
        if spread and place.error > _SLACK * tol:
            warn(
                f"The absorbed probability may be misplaced by up to {place.error:.2g} in "
                f"L1, above tol={tol:g}, which holds only at the times that were asked for. "
                "Add times at which it is being absorbed, or lower tol.",
                AccuracyWarning,
            )
        noise = place.pdf_error(self.frame, names) if names else 0.0
        if noise > max(_NOISIEST, tol):
            raise SafemError(
                f"The absorbed probability is followed by runs, which are too few for a density "
                f"of {listed(names)}: it would be about {noise:.2g} off in L1. Use probability or "
                "sample with absorbed=True, or pass absorbed=False."
            )
        warn_of_noise(noise, tol, f"the density of {listed(names)}, in L1,")
        return self

    def _living_pdf(self, names: Sequence[str], points: np.ndarray) -> np.ndarray:
        weights = 1.0
        if self.place is not None:
            points, weights = self.place.off_traps(self.frame, names, points)
        return self.alive * weights * self.living.pdf(*self.frame.map_to(names), points)


def warn_of_noise(noise: float, tol: float, what: str) -> None:
    """Warn if the sampling error of absorbed probability is above the tolerance."""
    if noise > tol:
        warn(
            f"The absorbed probability is followed by runs, so {what} has a sampling error of "
            f"about {noise:.2g}, above tol={tol:g}. Compare other seeds.",
            AccuracyWarning,
        )
