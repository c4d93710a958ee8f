"""The errors of a lattice: what its rim turns back, and what the linear algebra leaves.

A jump that the rim refuses would have made a difference until the process had forgotten it. So the
error is at most about the rate of such jumps times the time that forgetting takes.
"""

import numpy as np

from safem_fenicsx.discretisation import Tails
from safem_fenicsx.fields import CountField
from safem_fenicsx.lattice._graph import Graph
from safem_fenicsx.lattice._space import applied

ROUNDING = float(np.finfo(float).eps)
_BLOCK = 20_000  # states whose rates are evaluated at once
_FORGOTTEN = 4  # decay times, since a difference may grow on its way down a cascade
_DEGENERATE = 1e-10  # the least eigenvalue of a correlation that a drift is fitted to
_LARGEST = 1e290


def relaxation_time(graph: Graph, function: CountField) -> float:
    """About the time in which a run within a function's bulk forgets where it was.

    The noise takes no longer to cross it. The drift may be far quicker, where one species drives
    another: as fitted by a linear one, it forgets at the rate of its slowest eigenvalue.
    """
    system, weights = graph.system, np.nan_to_num(function.absolute_integrals())
    if not weights.any():
        return 0.0
    weights = weights / weights.max()
    weights /= weights.sum()
    mean, covariance = CountField(graph.states, weights[:, None]).moments()
    rates, trends = np.zeros(len(system.laws)), np.zeros((len(system.laws), system.dimension))
    for first in range(0, len(weights), _BLOCK):
        counts, shares = (
            graph.states.counts[first : first + _BLOCK],
            weights[first : first + _BLOCK],
        )
        found = np.nan_to_num(system.propensities(counts.astype(float)), posinf=0.0)
        rates += shares @ found
        trends += found.T @ (shares[:, None] * (counts - mean))
    # By the square root of the diffusion, whose slow directions then survive rounding.
    _, sizes, axes = np.linalg.svd(np.sqrt(rates / 2)[:, None] * system.jumps, full_matrices=False)
    moving = sizes > ROUNDING * sizes[0]
    whitened = axes[moving] / sizes[moving, None]
    crossing = float(np.linalg.eigvalsh(whitened @ covariance @ whitened.T).max(initial=0.0))
    return min(crossing, _FORGOTTEN * _decay_time(system.jumps.T @ trends, covariance))


def _decay_time(trend: np.ndarray, covariance: np.ndarray) -> float:
    """That of the linear drift whose covariance with the counts is ``trend`` (d, d), or inf."""
    widths = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    correlation, trend = (each / widths / widths[:, None] for each in (covariance, trend))
    if not np.linalg.eigvalsh(correlation)[0] > _DEGENERATE:
        return np.inf
    slowest = -np.linalg.eigvals(np.linalg.solve(correlation, trend.T)).real.max()
    return 1 / slowest if slowest > 0 else np.inf


def times_to_return(graph: Graph) -> np.ndarray:
    """(f,) the least that a run stays beyond each edge of the rim; 0 if that cannot be told.

    A promoter may open very seldom, and then stay open for as long.
    """
    system, ends = graph.system, graph.beyond
    changes = (ends - graph.states.counts[graph.sources[graph.rim] // graph.nodes]) @ (
        system.species_matrix.T
    )
    rates = np.nan_to_num(system.propensities(ends.astype(float)), posinf=0.0)
    undoing = rates @ (system.jumps @ system.species_matrix.T < 0)
    waits = np.divide(
        1, undoing, out=np.zeros_like(undoing), where=(changes > 0) & (undoing > 1e-290)
    )
    return waits.max(axis=1, initial=0.0)


def rim_tails(graph: Graph, function: CountField, effects: np.ndarray | float) -> Tails:
    """The flow of a function through each edge of the rim, times the effect (f,) of each jump."""
    flows = graph.rates[graph.rim] * np.abs(function.values.ravel()[graph.sources[graph.rim]])
    with np.errstate(over="ignore"):
        masses = np.minimum(flows * effects, _LARGEST / max(len(flows), 1))
    ones = np.ones(len(masses))
    return Tails(graph.beyond.astype(float), masses, ones, ones, function.absolute_integrals())


def imbalance(graph: Graph, density: CountField, living: np.ndarray) -> np.ndarray:
    """(n,) the rate at which a steady density still changes, rounding included.

    One that is conditioned on survival may fade as a whole, from its ``living`` states (n,).
    """
    unknowns = density.values.ravel()
    losses = applied(graph, graph.rates, unknowns).reshape(density.values.shape)
    losses[~living, 0] = 0.0
    losses[:, 0] -= losses.sum() * density.integrals()
    rounding = ROUNDING * (graph.leaving * np.abs(unknowns)).reshape(losses.shape)
    return (np.abs(losses) + rounding).sum(axis=1)
