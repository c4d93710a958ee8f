"""The weights of several wells, and how wrong they may be.

The weights rest on the rare transfers between wells, so on the *relative* accuracy of the density
along the way, where it is far too small for an L1 estimate to notice. The dual solution of each
weight says how much an error in each cell matters to it.
"""

import functools
import itertools
import operator

import numpy as np

from safem_fenicsx.fem._space import Space
from safem_fenicsx.fem.estimates._degrees import coupling_errors
from safem_fenicsx.fem.estimates._truncation import Tails, find_tails
from safem_fenicsx.fields import Field
from safem_fenicsx.linalg._mixture import UNDERFLOW, Mixture, solve_backward
from safem_fenicsx.linalg._pinned import Pinned
from safem_fenicsx.meshing import TreeMesh
from safem_fenicsx.model import System

_SLIGHT = 1e-6  # a lighter well is known to tol times this, rather than to tol of its own weight


def unknowable(wells: Mixture) -> bool:
    """Whether the weights depend on transfers that are too rare for floating point."""
    lost = np.abs(wells.transfers) < UNDERFLOW
    halves = (np.triu(lost, 1), np.tril(lost, -1))
    shares = [wells.shares(np.where(half, 1e-12, 1.0)) for half in halves]
    return bool(np.abs(np.array(shares) - wells.shares()).max() > _SLIGHT)


def weight_errors(
    system: System,
    meshed: TreeMesh,
    space: Space,
    K: Pinned,
    wells: Mixture,
    endings: np.ndarray,
    coarser: Field,
    tol: float,
) -> tuple[np.ndarray, Tails | None]:
    """The relative error of the wells' weights, by cell and by artificial wall. Collective.

    Args:
        system: The network.
        meshed: The mesh.
        space: The elements on it.
        K: The matrix that gave ``wells``.
        wells: The solution to be judged.
        endings: (w, size) the chance of ending at each pin.
        coarser: The density with one degree less.
        tol: Even a negligible well must be resolved roughly, or it is not known to be negligible.
    """
    density = space.field(wells.unknowns).normalised()
    # Each cell belongs to the well that a run from it is likeliest to reach, less the pins' pull.
    basins = np.argmax([np.abs(row[space.dofs]).mean(axis=1) for row in endings], axis=0)
    nearest = np.argmax([_relative(space.field(row)) for row in endings], axis=0)
    weights, before = (
        np.bincount(nearest, f.absolute_integrals(), len(endings)) + 1e-300
        for f in (density, coarser)
    )
    importance = np.clip(np.maximum(weights, before) / _SLIGHT, tol, 1.0)
    resolved = np.abs(wells.transfers) >= UNDERFLOW

    errors = np.zeros(len(basins))
    for well in np.argsort(weights)[:-1]:
        others = np.arange(len(weights)) != well
        if not resolved[others, well].any() or not (nearest == well).any():
            continue
        # The change of the logarithm of the odds of this well.
        odds = np.where(nearest == well, 1 / weights[well], -1 / weights[others].sum())
        duals = solve_backward(K, wells, endings, space.cell_loads(odds))
        dual = density.with_values(duals[basins[:, None], space.dofs])
        local = coupling_errors(system, density, dual)
        change = abs(np.log(weights[well] / before[well]))
        if (wells.transfers[others, well].sum() <= 0) or (wells.transfers[well, others].sum() <= 0):
            change = 2.0
        local *= max(1.0, min(change, 2.0) / max(local.sum(), 1e-300))
        errors += importance[well] * local

    tails = []
    for i, j in itertools.permutations(range(len(weights)), 2):
        nudge = np.ones_like(wells.transfers)
        nudge[i, j] = 1.01
        leverage = (importance * np.abs(np.log(wells.shares(nudge) / wells.shares()))).max() / 0.01
        if resolved[i, j] and leverage > 1e-3 * tol:
            # Where the runs that do get from one pin to the other spend their time.
            passing = np.abs(wells.parts[i] / wells.transfers[i, j] * endings[j])
            on_the_way = find_tails(system, meshed, space.field(passing))
            tails.append(on_the_way.weighted(leverage / on_the_way.inside.sum()))
    return errors, functools.reduce(operator.add, tails) if tails else None


def _relative(ending: Field) -> np.ndarray:
    """(cells,) the chance of ending at a pin, rescaled to run from 0 to 1 over most of the mesh.

    A point is a small target, so where wells mix well the chances are nearly constant.
    """
    chance = np.abs(ending.values).mean(axis=1)
    low, high = np.quantile(chance, [0.02, 0.98])
    return (chance - low) / max(high - low, 1e-300)
