"""The states that a set of runs visited."""

from dataclasses import dataclass

import numpy as np

from safem_fenicsx._errors import SafemError
from safem_fenicsx.sampling._statistics import batch_error


@dataclass(frozen=True, eq=False)
class Moments:
    """Sample moments (d,) with their standard errors, in the order of the coordinates.

    Attributes:
        mean: In molecules.
        variance: In molecules squared.
        mean_error: From batch means, or from the spread of the runs if they disagree.
        variance_error: Likewise.
        converged: False when the runs are too short for the errors to hold, or disagree, as
            they do in wells that they seldom leave. The moments then depend on the starts.
            Also False for a time course, since they are then averages over all times.
    """

    mean: np.ndarray
    variance: np.ndarray
    mean_error: np.ndarray
    variance_error: np.ndarray
    converged: bool


@dataclass(frozen=True, eq=False, repr=False)
class Samples:
    """States at equal intervals along S runs of equal length, one run after another.

    The same on every rank, and for any number of ranks.

    Attributes:
        points: (n, d) molecule counts.
        run: (n,) the run that each point comes from, an index into ``starts``.
        times: (n,) the time of each point, from the start of its run.
        minimum: (d,) the least count after the burn-in, at any event or step, sampled or not.
        maximum: (d,) the greatest.
        starts: (S, d) where the runs began.
        T: The length of each run after the burn-in.
        Q: Samples per unit of time.
        B: The length of the burn-in.
        sampler: "gillespie", "tau", "partitioned" or "langevin".
        events: Reactions fired by Gillespie's method, or steps taken by the others.
        relaxation_time: The time in which a typical run's slowest autocorrelation falls to 1/e.
            It sees no switch that most runs do not make, and nothing much faster than 1/Q.
            Not a number for a time course.
        coordinates: The species that the d columns count.
        averaged: Those that were too fast for the partitioned sampler to follow, so that it drew
            over 1% of their counts from a mean and a variance.
    """

    points: np.ndarray
    run: np.ndarray
    times: np.ndarray
    minimum: np.ndarray
    maximum: np.ndarray
    starts: np.ndarray
    T: float
    Q: float
    B: float
    sampler: str
    events: int
    relaxation_time: float
    coordinates: tuple[str, ...]
    averaged: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, species: str) -> np.ndarray:
        """The counts (n,) of one coordinate."""
        if species not in self.coordinates:
            raise SafemError(f"The samples count {', '.join(self.coordinates)}, not {species!r}.")
        return self.points[:, self.coordinates.index(species)]

    def __repr__(self) -> str:
        return (
            f"<Samples of {', '.join(self.coordinates)}: {len(self)} points from "
            f"{len(self.starts)} {self.sampler} runs, T={self.T:.4g}, Q={self.Q:.4g}, "
            f"B={self.B:.4g}>"
        )

    def moments(self) -> Moments:
        """Means and variances with standard errors that allow for correlation in time."""
        series = self.points.reshape(len(self.starts), -1, len(self.coordinates))
        runs, n, d = series.shape
        mean = self.points.mean(axis=0)
        squares = (series - mean) ** 2
        length = max(n // max(2, 32 // runs), 1)
        error, agree = batch_error(np.concatenate([series, squares], axis=2), length)
        converged = bool(agree and length >= 8 * self.relaxation_time * self.Q)
        return Moments(mean, squares.mean(axis=(0, 1)), error[:d], error[d:], converged)
