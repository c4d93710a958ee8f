"""The likelihood of all the cells, as a function of the parameters on the scale of the search."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from safem_fenicsx._errors import SafemError
from safem_fenicsx._progress import stage, unshown
from safem_fenicsx.analysis.fitting._predictor import Predictor, Settled, Unsettled
from safem_fenicsx.discretisation import Options
from safem_fenicsx.model import Network, listed, value_of, with_values
from safem_fenicsx.results import (
    POOR,
    CellGroup,
    Diagnostics,
    FitQuestion,
    Sensitivity,
    joint_of,
    log_probabilities,
    scores,
)

# An L1 error moves an estimate by at most about so many standard errors, times the root of the
# number of cells. The numerical error and that of the equation each get a share of one.
LEVERAGE, _NUMERICAL, _OF_THE_EQUATION = 1.25, 0.3, 0.4
_LOOSEST = 1e-2
_NEARLY_ALL = 1 - 1e-5  # an efficiency that is fitted leaves room for its differences


@dataclass(frozen=True, eq=False)
class Scale:
    """Logarithms for the parameters that stay positive, and inverse sinh for the others.

    Attributes:
        logarithmic: (P,) which take the first.
        units: (P,) of the others, the size up to which they are taken linearly.
        bounds: (P, 2) on this scale.
    """

    logarithmic: np.ndarray
    units: np.ndarray
    bounds: np.ndarray

    @classmethod
    def of(cls, question: FitQuestion) -> "Scale":
        """That for the values at which the search begins."""
        values, bounds = values_of(question, question.network), question.bounds.copy()
        efficiencies = np.isin(
            question.names, [x for x in question.capture.values() if isinstance(x, str)]
        )
        bounds[efficiencies, 1] = np.minimum(bounds[efficiencies, 1], _NEARLY_ALL)
        widths = np.ptp(bounds, axis=1)
        units = np.maximum(
            np.abs(values), np.where(np.isfinite(widths), widths / 10, 1.0 * (values == 0))
        )
        scale = cls((bounds[:, 0] >= 0) & (values > 0), units, bounds)
        return dataclasses.replace(scale, bounds=np.transpose([scale.places(x) for x in bounds.T]))

    def places(self, values: np.ndarray) -> np.ndarray:
        """(P,) on this scale."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.logarithmic, np.log(values), np.arcsinh(values / self.units))

    def values(self, places: np.ndarray) -> np.ndarray:
        """The inverse."""
        return np.where(self.logarithmic, np.exp(places), self.units * np.sinh(places))

    def slopes(self, places: np.ndarray) -> np.ndarray:
        """(P,) its derivatives."""
        return np.where(self.logarithmic, np.exp(places), self.units * np.cosh(places))


@dataclass(frozen=True, eq=False)
class Point:
    """The likelihood at one place. Its derivatives are on the scale of the search.

    Attributes:
        place: (P,).
        value: The log-likelihood.
        gradient: (P,).
        information: (P, P) the scatter of the cells' scores, which is about minus its curvature.
        densities: For each group of cells, with their derivatives.
    """

    place: np.ndarray
    value: float
    gradient: np.ndarray
    information: np.ndarray
    densities: Sequence[Sensitivity] = ()


class Likelihood:
    """That of a question, on one rank. It must be surveyed before it is read.

    Its tolerance is so many times ``finer`` than the question's.
    """

    def __init__(self, question: FitQuestion, finer: float = 1.0) -> None:
        self.question, self.scale, self.evaluations = question, Scale.of(question), 0
        noise = 1 / LEVERAGE / math.sqrt(question.cells)
        aim, doubt = min(_NUMERICAL * noise, _LOOSEST), min(_OF_THE_EQUATION * noise, POOR)
        options = Options(**question.options, comm=MPI.COMM_SELF, aim=aim / finer, doubt=doubt)
        options = dataclasses.replace(options, tol=options.tol and options.tol / finer)
        self._times: dict[tuple[tuple[str, float], ...], list[float | None]] = {}
        for group in question.groups:
            times = self._times.setdefault(tuple(group.condition.items()), [])
            times += [group.time] * (group.time not in times)
        self._predictors: list[Predictor] = [
            Settled(question.names, options)
            if times == [None]
            else Unsettled(question.names, options, np.array(times), question.settled)
            for times in self._times.values()
        ]

    def network(self, place: np.ndarray) -> Network:
        """The model at a place (P,)."""
        values = zip(self.question.names, self.scale.values(place).tolist(), strict=True)
        return with_values(self.question.network, dict(values))

    def text(self, place: np.ndarray) -> str:
        """The values at a place, for a message."""
        values = zip(self.question.names, self.scale.values(place), strict=True)
        return ", ".join(f"{name} = {value:.4g}" for name, value in values)

    def survey(self, place: np.ndarray) -> list[Diagnostics]:
        """Place all cells anew. Gives the diagnostics of each group's density."""
        with unshown():
            return self._by_group([own.survey(network) for own, network in self._each(place)])

    def __call__(self, place: np.ndarray) -> Point:
        self.evaluations += 1
        with unshown():
            densities = self._by_group([own.at(network) for own, network in self._each(place)])
        value, gradient, information = 0.0, np.zeros(len(place)), np.zeros((len(place),) * 2)
        with stage("likelihood"):
            for group, found in zip(self.question.groups, densities, strict=True):
                logs, slopes = self._read(group, found)
                slopes *= self.scale.slopes(place)[:, None]
                total = slopes @ group.cells
                centred = slopes - total[:, None] / self.question.cells
                value, gradient = value + logs @ group.cells, gradient + total
                information += centred * group.cells @ centred.T
        if not np.isfinite([value, *gradient]).all():
            raise SafemError(
                "Some cells are impossible in the model, so the likelihood is zero. Start from "
                "other values, or leave outliers above 0."
            )
        return Point(place, float(value), gradient, information, densities)

    def unexplained(self, group: CellGroup, found: Sensitivity) -> np.ndarray:
        """(n,) which of a group's counts are likelier to be outliers than not."""
        names, points = _independent(group, found, self.question.capture)
        if not names:
            return np.zeros(len(points), dtype=bool)
        capture = efficiencies(found.density.network, self.question.capture, names, ())[0]
        with np.errstate(all="ignore"):
            own, mixed = (
                log_probabilities(joint_of(found.density), names, points, outliers, capture)
                for outliers in (0.0, self.question.outliers)
            )
        return own < mixed - math.log(2)

    def _read(self, group: CellGroup, found: Sensitivity) -> tuple[np.ndarray, np.ndarray]:
        """The log probabilities (n,) of a group's counts, and their derivatives (P, n)."""
        joint, outliers = joint_of(found.density), self.question.outliers
        names, points = _independent(group, found, self.question.capture)
        if not names:
            return np.zeros(len(points)), np.zeros((len(found.parameters), len(points)))
        capture, slopes = efficiencies(
            found.density.network, self.question.capture, names, found.parameters
        )
        logs = log_probabilities(joint, names, points, outliers, capture)
        return logs, scores(found, names, points, outliers, capture, slopes)

    def _each(self, place: np.ndarray) -> Iterator[tuple[Predictor, Network]]:
        network = self.network(place)
        for condition, predictor in zip(self._times, self._predictors, strict=True):
            yield predictor, with_values(network, dict(condition))

    def _by_group(self, found: Sequence[Sequence[object]]) -> list:
        keys = ((key, time) for key, times in self._times.items() for time in times)
        results = dict(zip(keys, (x for each in found for x in each), strict=True))
        return [results[tuple(g.condition.items()), g.time] for g in self.question.groups]


def values_of(question: FitQuestion, network: Network) -> np.ndarray:
    """(P,) those of the fitted parameters in a network."""
    return np.array([value_of(network, name, over_time=True) for name in question.names])


def efficiencies(
    network: Network, capture: Mapping[str, float | str], names: Sequence[str], by: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Those (k,) of some species, and their derivatives (P, k) by some parameters."""
    given = [capture.get(name, 1.0) for name in names]
    values = np.array([network.parameters[x] if isinstance(x, str) else x for x in given])
    if not ((values > 0) & (values <= 1)).all():
        raise SafemError(
            f"A capture efficiency must lie above 0 and at most at 1, not at {values}."
        )
    return values, np.array([[x == name for x in given] for name in by], dtype=float)


def _independent(
    group: CellGroup, found: Sensitivity, capture: Mapping[str, float | str]
) -> tuple[tuple[str, ...], np.ndarray]:
    """The species of a group that have a joint density, and their counts (n, k)."""
    frame = joint_of(found.density).frame
    counts = dict(zip(group.species, group.counts.T, strict=True))
    where = f"Of the cells{' with ' * bool(group.label)}{group.label}"
    if lacking := [name for name in counts if name not in frame.species]:
        raise SafemError(
            f"{listed(lacking)} only accumulates, so it has no density. Leave it out of observed."
        )
    for name in [name for name in counts if not frame.independent([name])]:
        if not np.allclose(seen := counts.pop(name), constant := frame.map_to([name])[1][0]):
            raise SafemError(
                f"{where}, some have {name} at {seen[np.abs(seen - constant).argmax()]:g}, where "
                f"the model holds it at {constant:g}. Give it a basal rate, or leave those out."
            )
    if not counts:
        return (), group.counts[:, :0]
    if capture.keys() & counts.keys():
        frame.require_independent(list(counts))
    return frame.read(counts)
