"""The coefficients D and v of the weak form, which are all that it knows of a network."""

import functools
import itertools

import numpy as np

from safem_fenicsx.fields import barycentric_slopes
from safem_fenicsx.meshing import Simplices
from safem_fenicsx.model import System, crossed, switches


def upper_triangle(dimension: int) -> list[tuple[int, int]]:
    """The entries of the symmetric D, in the order in which they are stored."""
    return list(itertools.combinations_with_replacement(range(dimension), 2))


def coefficients(
    system: System,
    mesh: Simplices,
    cells: np.ndarray,
    reference: np.ndarray,
    points: np.ndarray,
    time: float,
) -> np.ndarray:
    """(cells, q, n) D's ``upper_triangle`` and then v, at reference points (q, d) of some cells.

    ``points`` (cells, q, d) are where those lie.
    D = ½ Σ ν νᵀ α, and v = Σ ν α − div D = Σ ν (α − ½ ν·∇α), less the frame's velocity.
    """
    rates, slopes = system.rates_and_slopes(points, time)
    bridge_jumps(system, mesh, cells, reference, time, rates, slopes)
    of_rates, of_slopes = _combinations(system)
    rates, slopes = rates.reshape(-1, len(of_rates)), slopes.reshape(-1, len(of_rates))
    if np.isnan(rates.sum()):  # where a law has no value, as beyond the end of a root, nothing runs
        rates, slopes = (np.where(np.isnan(rates), 0.0, part) for part in (rates, slopes))
    with np.errstate(invalid="ignore"):  # the assembly refuses what is not finite
        values = rates @ of_rates
        values += slopes @ of_slopes
    for axis, speed in enumerate(system.frame_velocity(time), -system.dimension):
        if speed:
            values[:, axis] -= speed
    return values.reshape(len(cells), len(reference), -1)


@functools.lru_cache(maxsize=1)  # rates that change are assembled thousands of times in a row
def _combinations(system: System) -> tuple[np.ndarray, np.ndarray]:
    """The matrices (m, n) that give the coefficients from the rates, and from their slopes."""
    jumps, (rows, columns) = system.jumps, np.transpose(upper_triangle(system.dimension))
    noise = jumps[:, rows] * jumps[:, columns] / 2
    return np.hstack([noise, jumps]), np.hstack([0 * noise, -jumps / 2])


def bridge_jumps(
    system: System,
    mesh: Simplices,
    cells: np.ndarray,
    reference: np.ndarray,
    time: float,
    rates: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """Make the laws continuous, in place, by interpolating each linearly in cells where it jumps.

    A jump in D puts a delta function in div D, which quadrature would miss however fine the mesh.
    """
    jumping = [k for k, law in enumerate(system.laws) if switches(law)]
    if not jumping:
        return
    corners = mesh.vertices[mesh.cells[cells]]
    at_corners = system.propensities(corners, time)
    barycentric = np.column_stack([1 - reference.sum(axis=1), reference])
    for k in jumping:
        rows = np.flatnonzero(crossed(system, system.laws[k], corners, time))
        values, steps = at_corners[rows, :, k], barycentric_slopes(mesh, cells[rows])
        rates[rows, :, k] = values @ barycentric.T
        slopes[rows, :, k] = (values * (steps @ system.jumps[k])).sum(axis=1, keepdims=True)
