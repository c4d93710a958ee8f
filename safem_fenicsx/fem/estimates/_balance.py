"""A check of a stationary density that shares nothing with the error estimate.

The exact density's first and second moments do not change. Those of a wrong one do, and the slow
modes turn their rates of change into the shift that would end them. A fast reaction beside a slow
one can make that shift large where every cell and every tail looks harmless.
"""

import dataclasses
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from safem_fenicsx._parallel import divided
from safem_fenicsx.fem.estimates._truncation import ArtificialBoundary, Tails
from safem_fenicsx.fields import Field, model_walls
from safem_fenicsx.model import System
from safem_fenicsx.results import reaction_rates, reflection_rates, slow_modes


@dataclass(frozen=True, eq=False)
class Balance:
    """What the moments' equations say of a density.

    Attributes:
        shift: The L1 error that their imbalance implies.
        blame: (f,) each artificial wall's part in it, by reflecting or by draining.
        mixing_time: The time in which the slowest mode decays.
        time_scales: The time in which the noise passes from node to node, and the slowest mode's.
    """

    shift: float
    blame: np.ndarray
    mixing_time: float
    time_scales: tuple[float, float]

    def obstacle(self, error: float, tol: float) -> str:
        """What to say if rounding rules out the tolerance, and finer meshes would gain little.

        It acts on the slowest mode like a reaction at that fraction of the fastest rate.
        """
        shortest, longest = self.time_scales
        rounding = np.finfo(float).eps * longest / shortest
        if error <= tol or rounding < 2 * tol or (rounding < error / 10 and self.shift < 2):
            return ""
        return (
            f"the time scales, from {shortest:.0e} to {longest:.0e}, lie too far apart for "
            "floating point (slow the fastest reactions down: at a million times the other rates, "
            "they give the same density)"
        )


def balance(
    system: System,
    field: Field,
    walls: ArtificialBoundary,
    comm: MPI.Intracomm,
    leaks: tuple[np.ndarray, np.ndarray] | None = None,
    *,
    with_exits: bool = False,
) -> Balance:
    """Check a signed density of integral 1. Collective.

    ``leaks`` are the rates (f,) at which the walls drain, and the point (d,) that is fed instead.
    What leaves through exits is not known closely enough to balance, so ``with_exits`` the
    imbalance is taken to be what the artificial walls add.
    """
    projection, reflected = slow_modes(system, field, model_walls(system, field))
    f = projection.polynomials
    held = reflection_rates(system, field, (walls.cells, walls.facing), f)[1].sum(axis=1)
    if leaks is not None:
        held += leaks[0][:, None] * (f(leaks[1][None]) - f(walls.corners.mean(axis=1)))

    def reactions(cells: slice) -> np.ndarray:
        return reaction_rates(system, field.part(cells), f)[None]

    if with_exits:
        imbalance = -held.sum(axis=0)
    else:
        imbalance = divided(comm, len(field.values), reactions).sum(axis=0) + reflected
    blame = -held @ projection.leverage(imbalance)
    rates, undriven = projection.rates()
    # Circulation only hastens mixing, so the second rate is a floor for the first.
    mixing_time = 1 / max(rates.real.min(), undriven.min(), 1e-100)
    scales = _crossing_time(system, field), 1 / max(np.abs(rates).min(), 1e-100)
    return comm.bcast(Balance(projection.shift(imbalance), blame, mixing_time, scales))


def raised_to(found: Balance, cell_errors: np.ndarray, tails: Tails) -> tuple[np.ndarray, Tails]:
    """The estimate's two parts, raised if need be until they add up to the shift."""
    lacking = found.shift - cell_errors.sum() - 2 * tails.masses.sum()
    if not lacking > 0:
        return cell_errors, tails
    if found.blame.sum() < found.shift / 2:
        shares = cell_errors + 1e-300
        return cell_errors + lacking * shares / shares.sum(), tails
    blame = np.maximum(found.blame, 0.0)
    added = lacking / 2 * blame / blame.sum()
    # The density's own decay is no guide to how far such a wall must go.
    lengths = np.where(
        added > tails.masses, np.maximum(tails.lengths, tails.sizes / 2), tails.lengths
    )
    return cell_errors, dataclasses.replace(tails, masses=tails.masses + added, lengths=lengths)


def _crossing_time(system: System, field: Field) -> float:
    corners, masses = field.mesh.vertices[field.mesh.cells], np.abs(field.integrals())
    noise = np.diagonal(system.diffusion(corners.mean(axis=1)), axis1=1, axis2=2)
    rates = np.nan_to_num(noise * (field.degree / np.ptp(corners, axis=1)) ** 2).sum(axis=1)
    return float(masses.sum() / max(masses @ rates, 1e-300))
