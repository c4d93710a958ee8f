"""A stationary density's distance from the master equation on the states of its own mesh.

The estimates are of first order and for smooth laws, so they are at their worst at low counts and
at jumps of a law. Just there the states are few, and one sparse solve settles the matter.
"""

import numpy as np

from safem_fenicsx.fields import Field, WholeStates, states_on
from safem_fenicsx.model import System
from safem_fenicsx.results._diagnostics import GOOD

MOST_STATES = {1: 2e5, 2: 4e4, 3: 8e3}  # by dimension: under a second's work
_STIFFEST = 1e12  # jumps on the way to the peak; with more, rounding would weigh the wells
_CUT = 0.02  # of the distance: the probability at the mesh's rim that may spoil it


def measured_distance(system: System, field: Field) -> float | None:
    """The L1 distance at the states, or None if it cannot be had cheaply and surely."""
    states = states_on(system, field, system.initial, MOST_STATES[system.dimension])
    return None if states is None else distance_on(states, states.values(field))


def distance_on(states: WholeStates, values: np.ndarray) -> float | None:
    """The same, from the density's values (n,) at some states."""
    ours = np.maximum(values, 0.0)
    size, peak = len(ours), int(ours.argmax())
    rates = states.rates * (states.targets >= 0)
    if size < 2 or not (ours.any() and rates.any()):
        return None
    import scipy.sparse.linalg

    sources = np.repeat(np.arange(size), rates.shape[1])
    moves = (rates.ravel(), (np.maximum(states.targets, 0).ravel(), sources))
    leaving = rates.sum(axis=1)
    # A state at the rim that no jump leaves is led to the peak, as if from beyond the mesh.
    stuck = (leaving == 0) & states.rates.any(axis=1)
    sinks = leaving + leaving.max() * (stuck | (np.arange(size) == peak))
    matrix = scipy.sparse.diags_array(sinks) - scipy.sparse.coo_array(moves, (size, size))
    try:
        factors = scipy.sparse.linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
    except RuntimeError:  # some states never lead to the peak
        return None
    times = factors.solve(np.ones(size), "T")
    if not (times.min() > 0 and times.max() * leaving.max() < _STIFFEST):
        return None
    theirs = factors.solve(1.0 * (np.arange(size) == peak))
    theirs /= theirs.sum()
    distance = float(np.abs(theirs - ours / ours.sum()).sum())
    at_rim = theirs[(states.rates > rates).any(axis=1)].sum()
    return distance if at_rim < _CUT * max(distance, GOOD) else None
