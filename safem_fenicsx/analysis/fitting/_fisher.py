"""The Fisher information: how much one measured cell says about the parameters."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from safem_fenicsx._errors import SafemError
from safem_fenicsx._parallel import communicator, shared_failure
from safem_fenicsx._settings import Settings
from safem_fenicsx.analysis.fitting._arguments import checked_capture
from safem_fenicsx.analysis.fitting._cells import observed_columns
from safem_fenicsx.analysis.fitting._likelihood import efficiencies
from safem_fenicsx.analysis.parameters import constants_in, names_of, sensitivity, started
from safem_fenicsx.discretisation import Discrete
from safem_fenicsx.model import Network, listed
from safem_fenicsx.results import (
    Sensitivity,
    joint_of,
    log_probabilities,
    outcomes,
    profile,
    scores,
)

# Where a density is no more than its ripples, its score is noise. A floor under it damps that: of
# so many times the negative mass, and at least of the second figure.
_RIPPLES, _LEAST_FLOOR = 10, 1e-10
_REACH = 1e-8  # of the peak: how far out the counts that may be seen are summed
_DEVIATIONS, _STEPS_A_DEVIATION = 6, 2  # of the thinning, beyond those; and of the counts seen


def fisher_information(
    network: Network,
    parameters: str | Iterable[str] | None = None,
    *,
    observed: str | Sequence[str] | None = None,
    times: ArrayLike | None = None,
    start: Mapping[str, float] | Literal["stationary"] | None = None,
    capture: float | str | Mapping[str, float | str] | None = None,
    discrete: Discrete = "auto",
    tol: float | None = None,
    seed: int = 0,
    settings: Settings | None = None,
    comm: MPI.Intracomm | None = None,
    progress: bool = False,
) -> np.ndarray:
    """The information (P, P) in the counts of one cell; for a list of times, one such for each.

    That of an experiment is the sum over its cells. Its inverse is the covariance that a fit of
    many cells would have. Collective.

    Args:
        network: The model, at the values that are expected.
        parameters: As for ``fit``, whose ``covariance`` has the same order.
        observed: The species that would be counted; by default all.
        times: When; by default in the stationary law.
        start: As for ``fit``.
        capture: As for ``fit``.
        discrete: The species to count one by one, as for ``solve``.
        tol: As for ``sensitivity``.
        seed: Seed of the simulations that place the mesh.
        settings: Parameters of the method, as for ``solve``.
        comm: The ranks that share the work; ``MPI.COMM_WORLD`` if unset.
        progress: Whether to report on stderr as the work goes on.
    """
    with shared_failure(comm := communicator(comm)):
        own = started(network, start)[0]
        names = names_of(
            own,
            constants_in(own) if parameters is None else parameters,
            over_time=times is not None,
        )
        seen = list(observed_columns(network, observed))
        chances = checked_capture(network, capture, seen or network._varying)
    shared = {"discrete": discrete, "tol": tol, "seed": seed, "settings": settings, "comm": comm}
    found = sensitivity(network, names, times=times, start=start, progress=progress, **shared)  # type: ignore[arg-type]
    if times is None:
        return _information(found, seen, chances)
    each = np.array([_information(one, seen, chances) for one in found])
    return each if np.ndim(times) else each[0]


def _information(
    s: Sensitivity, seen: Sequence[str], chances: Mapping[str, float | str]
) -> np.ndarray:
    joint = joint_of(s.density)
    if lacking := [name for name in seen if name not in s.density.species]:
        raise SafemError(f"{listed(lacking)} only accumulates, so it has no density. Leave it out.")
    names = joint.frame.independent(seen or s.density.coordinates)
    if not (names and joint.moments_of(names)[1].any()):
        return np.zeros((len(s.parameters),) * 2)
    capture, slopes = efficiencies(s.density.network, chances, names, s.parameters)
    if (capture == 1).all() and not slopes.any():
        points, weights, _ = outcomes(joint, names)
    else:
        joint.frame.require_independent([x for x in seen or names if joint.frame.independent([x])])
        axes = [_seen_counts(s, name, chance) for name, chance in zip(names, capture, strict=True)]
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(names))
        weights = np.exp(log_probabilities(joint, names, points, 0.0, capture))
        weights /= weights.sum()
    floor = max(_RIPPLES * s.density.diagnostics.negative_mass, _LEAST_FLOOR)
    found = scores(s, names, points, min(floor, 0.5), capture, slopes)
    return found * weights @ found.T


def _seen_counts(s: Sensitivity, name: str, chance: float) -> np.ndarray:
    """Whole counts, evenly spaced more finely than what is seen varies."""
    true = profile(joint_of(s.density), name, _REACH)[0][[0, -1]].clip(0)
    noise = np.sqrt(true * chance * (1 - chance))
    low, high = true * chance + _DEVIATIONS * noise * [-1, 1]
    step = max(np.floor(noise[0] / _STEPS_A_DEVIATION), 1.0)
    return np.arange(max(np.floor(low), 0.0), high + _DEVIATIONS, step)
