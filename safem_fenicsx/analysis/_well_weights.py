"""The weights of several wells, and how wrong they may be.

The weights rest on the rare transfers between wells, so on the *relative* accuracy of the density
along the way, where it is far too small for an L1 estimate to notice. The dual solution of each
weight says how much an error in each cell matters to it.
"""

import functools
import itertools
import operator
from dataclasses import dataclass

import numpy as np

from safem_fenicsx.analysis._green import GreenOperator
from safem_fenicsx.discretisation import Discretisation, Function, Space, Tails
from safem_fenicsx.linalg import UNDERFLOW, Mixture, Pinned

_SLIGHT = 1e-6  # a lighter well is known to tol times this, rather than to tol of its own weight
_PROBE = 0.01  # the relative change of a transfer that shows its leverage on the weights
_IDLE = 1e-3  # of the tolerance: a transfer with less leverage may be wholly wrong
_WORST = 2.0  # the error of a weight that is not known at all
_STEEPEST = 60.0  # a larger extra action moves all the weight just the same, and could overflow


@dataclass(frozen=True, eq=False)
class WeightErrors:
    """What the wells' weights add to a density's errors. The defaults are those of a single well.

    Attributes:
        cells: (cells,) their relative error, by cell.
        tails: That of the artificial boundary, on the ways between the wells.
        bias: Their L1 distance from the weights of the master equation.
        obstacle: Why they cannot be known, if they cannot.
    """

    cells: np.ndarray | float = 0.0
    tails: Tails | None = None
    bias: float | None = None
    obstacle: str = ""


def weight_errors(
    discretisation: Discretisation, space: Space, K: Pinned, wells: Mixture, poorer: Function | None
) -> WeightErrors:
    """Judge the solution that K gave, against the density of the space before. Collective."""
    if len(K.pins) == 1:
        return WeightErrors()
    if _unknowable(wells):
        obstacle = "the wells switch too rarely for floating point to give their weights"
        return WeightErrors(_WORST / discretisation.cells, obstacle=obstacle)
    A = GreenOperator.closed(space, K)
    bias = _bias(discretisation, A, wells)
    if poorer is None and space.degree:
        return WeightErrors(bias=bias)
    density = space.field(wells.unknowns).normalised()
    poorer = poorer or density  # a lattice has one space, in which only the rim makes an error
    # Each cell belongs to the well that a run from it is likeliest to reach, less the pins' pull.
    basins = np.argmax([_rescaled(space.field(row)) for row in A.committors], axis=0)
    weights, before = (
        np.bincount(basins, f.absolute_integrals(), len(K.pins)) + 1e-300 for f in (density, poorer)
    )
    # Even a negligible well must be resolved roughly, or it is not known to be negligible.
    importance = np.clip(np.maximum(weights, before) / _SLIGHT, discretisation.problem.tol, 1.0)
    errors, transfers = np.zeros(len(basins)), wells.chain.transfers
    for well in np.argsort(weights)[:-1]:
        others = np.arange(len(weights)) != well
        if (np.abs(transfers[others, well]) < UNDERFLOW).all() or not (basins == well).any():
            continue
        # The change of the logarithm of the odds of this well.
        odds = np.where(basins == well, 1 / weights[well], -1 / weights[others].sum())
        local = discretisation.dual_weighted_errors(
            density, A.backward(space.cell_loads(odds)).local
        )
        change = min(abs(np.log(weights[well] / before[well])), _WORST)
        if min(transfers[others, well].sum(), transfers[well, others].sum()) <= 0:
            change = _WORST
        errors += importance[well] * local * max(1.0, change / max(local.sum(), 1e-300))
    return WeightErrors(errors, _on_the_ways(discretisation, A, wells, importance), bias)


def _unknowable(wells: Mixture) -> bool:
    """Whether the weights depend on transfers that are too rare for floating point."""
    lost = np.abs(wells.chain.transfers) < UNDERFLOW
    halves = (np.triu(lost, 1), np.tril(lost, -1))
    shares = [wells.shares(np.where(half, _SLIGHT**2, 1.0)) for half in halves]
    return bool(np.abs(np.array(shares) - wells.shares()).max() > _SLIGHT)


def _bias(discretisation: Discretisation, A: GreenOperator, wells: Mixture) -> float:
    transfers = wells.chain.transfers
    extra = np.zeros_like(transfers)
    for i, j in itertools.permutations(range(len(extra)), 2):
        if transfers[i, j] > UNDERFLOW:
            density = A.space.field(wells.parts[i] / transfers[i, j])
            extra[i, j] = discretisation.extra_action(density, A.space.field(A.committors[j]))
    factors = np.exp(-extra.clip(-_STEEPEST, _STEEPEST))
    return float(np.abs(wells.shares(factors) - wells.shares()).sum())


def _on_the_ways(
    discretisation: Discretisation, A: GreenOperator, wells: Mixture, importance: np.ndarray
) -> Tails | None:
    """The tails of the runs that get from one pin to another, each by its effect on the weights."""
    tails, transfers = [], wells.chain.transfers
    for i, j in itertools.permutations(range(len(transfers)), 2):
        factors = np.ones_like(transfers)
        factors[i, j] += _PROBE
        changes = np.abs(np.log(wells.shares(factors) / wells.shares()))
        leverage = (importance * changes).max() / _PROBE
        if abs(transfers[i, j]) >= UNDERFLOW and leverage > _IDLE * discretisation.problem.tol:
            passing = np.abs(wells.parts[i] / transfers[i, j] * A.committors[j])
            own = discretisation.tails(A.space.field(passing))
            tails.append(own.weighted(leverage / own.inside.sum()))
    return functools.reduce(operator.add, tails) if tails else None


def _rescaled(committor: Function) -> np.ndarray:
    """(cells,) the chance of ending at a pin, rescaled to run from 0 to 1 over most of the cells.

    A point is a small target, so where wells mix well the chances are nearly constant.
    """
    chance = np.abs(committor.values).mean(axis=1)
    low, high = np.quantile(chance, [0.02, 0.98])
    return (chance - low) / max(high - low, 1e-300)
