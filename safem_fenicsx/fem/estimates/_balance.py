"""A check of a stationary density that shares nothing with the error estimate.

The exact density's first and second moments do not change. Those of a wrong one do, and the slow
modes turn their rates of change into the shift that would end them. A fast reaction beside a slow
one can make that shift large where every cell and every tail looks harmless.
"""

import dataclasses

from mpi4py import MPI

import numpy as np

from safem_fenicsx._parallel import divided
from safem_fenicsx.discretisation import Balance, Tails
from safem_fenicsx.fem._outflow import pressed, through_pressed
from safem_fenicsx.fem.estimates._truncation import ArtificialBoundary
from safem_fenicsx.fields import Field, model_walls
from safem_fenicsx.model import System
from safem_fenicsx.results import reaction_rates, reflection_rates, slow_modes


def balance(
    system: System,
    field: Field,
    boundary: ArtificialBoundary,
    comm: MPI.Intracomm,
    fed: np.ndarray | None = None,
    *,
    with_exits: bool = False,
) -> Balance:
    """Check a signed density of integral 1. Collective.

    If the boundary drains, ``fed`` is the point (d,) that gets what it loses. What leaves through
    exits is not known closely enough to balance, so ``with_exits`` the imbalance is taken to be
    what the artificial boundary adds.
    """
    projection, reflected = slow_modes(system, field, model_walls(system, field))
    f, leaks = projection.polynomials, np.zeros(len(boundary.cells))
    held = reflection_rates(system, field, (boundary.cells, boundary.facing), f)[1].sum(axis=1)
    if fed is not None:
        for outflow in through_pressed(system, field.mesh, boundary, field.degree):
            leaks[pressed(boundary)] = outflow.flows([field], [0.0])[0].sum(axis=1)
        held += leaks[:, None] * (f(fed[None]) - f(boundary.corners.mean(axis=1)))

    def reactions(cells: slice) -> np.ndarray:
        return reaction_rates(system, field.part(cells), f)[None]

    if with_exits:
        imbalance = -held.sum(axis=0)
    else:
        imbalance = divided(comm, len(field.values), reactions).sum(axis=0) + reflected
    rates, undriven = projection.rates()
    # Circulation only hastens mixing, so the second rate is a floor for the first.
    mixing_time = 1 / max(rates.real.min(), undriven.min(), 1e-100)
    scales = _crossing_time(system, field), 1 / max(np.abs(rates).min(), 1e-100)
    found = projection.shift(imbalance), -held @ projection.leverage(imbalance), mixing_time, scales
    shift, blame, mixing_time, scales = comm.bcast(found)  # LAPACK may round otherwise on each rank
    # A steady leak moves a mode that turns only as far as it gets in a radian.
    tails = _with_leaks(boundary.tails(field, comm), leaks, min(mixing_time, scales[1]))
    return Balance(shift, tails, blame, mixing_time, scales)


def _with_leaks(tails: Tails, rates: np.ndarray, mixing_time: float) -> Tails:
    """The tails, plus what drains at rates (f,): that is out of place until the process mixes."""
    # Ripples carry far more out and in again than is lost, and a wider mesh would not lessen them.
    net = rates.sum()
    if not net:
        return tails
    shares = np.maximum(rates * np.sign(net), 0.0)
    lost = shares / shares.sum() * min(abs(net) * mixing_time, 2.0) / 2
    lengths = np.where(lost > tails.masses, tails.sizes / 2, tails.lengths)
    return dataclasses.replace(tails, masses=np.maximum(tails.masses, lost), lengths=lengths)


def _crossing_time(system: System, field: Field) -> float:
    """The time in which the noise passes from node to node."""
    corners, masses = field.mesh.vertices[field.mesh.cells], np.abs(field.integrals())
    noise = np.diagonal(system.diffusion(corners.mean(axis=1)), axis1=1, axis2=2)
    rates = np.nan_to_num(noise * (field.degree / np.ptp(corners, axis=1)) ** 2).sum(axis=1)
    return float(masses.sum() / max(masses @ rates, 1e-300))
