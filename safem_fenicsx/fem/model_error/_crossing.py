"""How much more rarely the master equation crosses between two wells.

The committor, the chance of reaching the other well first, is a coordinate along the way between
two wells. The runs that do get across show how the reactions change it on each of its level sets.
That reduces the crossing to one dimension, where the two equations' barriers can be compared.
"""

import itertools

import numpy as np

from safem_fenicsx.fields import Field, along, quadrature
from safem_fenicsx.meanfield import extra_decay
from safem_fenicsx.model import System

_LEVELS = 48  # level sets
_RULE = {1: 31, 2: 8, 3: 3}  # by dimension, a quadrature degree that puts many points on each
_SLIGHT = 1e-5  # of the crossing runs' time: what the cells that are left out may hold


def crossing_action(system: System, density: Field, committor: Field) -> float:
    """The logarithm of the factor by which the master equation crosses more rarely.

    Args:
        system: The network.
        density: Where the runs from a well spend their time, in units of one crossing.
        committor: Their chance of getting across.
    """
    mesh = density.mesh
    # A cell that is not positive throughout holds only ripples.
    sound = (density.values > 0).all(axis=1) & (committor.values > 0).all(axis=1)
    times = sound * (density.values * committor.values).mean(axis=1) * mesh.volumes
    cells = np.flatnonzero(times > _SLIGHT * times.sum() / len(times))
    if not len(cells):
        return 0.0
    reference, weights = quadrature(mesh.dimension, _RULE[mesh.dimension])
    p, q = density.part(cells), committor.part(cells)
    chances = q.at(reference)
    masses = p.at(reference) * chances * np.outer(p.mesh.volumes, weights)
    kept = (chances > 0) & (masses > 0)
    levels = np.log(chances[kept])
    steps = (along(q, system.jumps, reference, 1)[:, kept] / chances[kept]).T
    rates = np.nan_to_num(system.propensities(p.mesh.points(reference)[kept]), posinf=0.0)
    rates *= masses[kept, None]

    # The noise across a level set is about the same on each, so this spaces them evenly.
    order = np.argsort(levels)
    noise = np.cumsum((rates * steps**2).sum(axis=1)[order])
    edges = np.searchsorted(noise, np.linspace(1e-3, 1 - 1e-3, _LEVELS + 1) * noise[-1])
    total = 0.0
    for first, last in itertools.pairwise(np.unique(edges)):
        chosen, shares = order[first : last + 1], np.ones((last + 1 - first, 1))
        shares[[0, -1]] = 0.5
        rise = levels[chosen[-1]] - levels[chosen[0]]
        total += extra_decay(shares * rates[chosen], steps[chosen]) * rise
    return float(total)
