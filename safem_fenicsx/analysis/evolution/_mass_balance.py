"""Where the probability went that is missing at a window's checks."""

from dataclasses import dataclass

import numpy as np

from safem_fenicsx.analysis.evolution._stepping import Stepped
from safem_fenicsx.analysis.evolution._window import Absorption, WindowProblem
from safem_fenicsx.discretisation import Evolving

# The flows are seen only at the checks, and the amounts between them may be so many times more.
_MOST_ABSORBED, _MOST_DRAINED = 3, 10


@dataclass(frozen=True, eq=False)
class MassBalance:
    """The losses by each of k checks.

    Attributes:
        absorption: Those to the model's absorbing states.
        leaks: (k,) all others, the part of the start that no cell held among them.
        explained: The most of a leak that the artificial boundary explains. The rest is rounding,
            over a very long time, which no more cells would lessen.
    """

    absorption: Absorption
    leaks: np.ndarray
    explained: float


def mass_balance(task: WindowProblem, discretisation: Evolving, stepped: Stepped) -> MassBalance:
    """Compare the loss of mass with the flows."""
    start, times, densities = task.start, task.window.checks, stepped.result
    spans = np.diff(times, prepend=start.time)
    gone = start.mass - np.array([density.integrals().sum() for density in densities])
    drained = _between_checks(discretisation.boundary_flow(densities, times)) * spans
    points, flows = discretisation.absorbed_flow(densities, times)
    shares = _between_checks(flows) * spans[:, None]
    masses = seen = shares.sum(axis=1)
    uncertainties = np.zeros(len(times))
    if len(points):
        other = next((each for each in stepped.by_space[::-1] if each is not densities), densities)
        rough = _between_checks(discretisation.absorbed_flow(other, times)[1].sum(axis=1)) * spans
        uncertainties = np.abs(rough - seen) / np.maximum(seen, 1e-300)
        # The loss of mass is exact up to the error of the steps. The flow is better below that.
        lost = np.clip(np.diff(gone, prepend=0.0) - drained, 0.0, _MOST_ABSORBED * seen)
        masses = np.where(seen > stepped.step_error, lost, seen)
        # A flow that two spaces do not agree on is a ripple. Counted, it would spoil the moments.
        masses = np.where(uncertainties < 1, masses, 0.0)
    absorbed = np.minimum(np.cumsum(masses), start.mass)
    return MassBalance(
        Absorption(np.diff(absorbed, prepend=0.0), uncertainties, points, np.maximum(shares, 0.0)),
        gone - absorbed + stepped.missed,
        _MOST_DRAINED * np.abs(drained).sum() + abs(stepped.missed),
    )


def _between_checks(flows: np.ndarray) -> np.ndarray:
    """The mean flows (k, ...) before each check, by the trapezoidal rule from the second."""
    return (flows + np.concatenate([flows[:1], flows[:-1]])) / 2
