"""What the artificial boundary holds back from a density that changes.

On the way to another well it has little beyond it at any moment, and yet it stops all that would
have crossed. So the time that probability spends there counts, and not only its amount.
"""

import dataclasses
import functools
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from safem_fenicsx._arrays import thinned
from safem_fenicsx.discretisation import Tails
from safem_fenicsx.fem.estimates._truncation import artificial_boundary
from safem_fenicsx.fields import Field
from safem_fenicsx.meshing import Charted, TreeMesh, stretch, unstretch
from safem_fenicsx.model import System

_LONGEST_TAIL = {1: 4.0, 2: 0.5, 3: 0.25}  # in cuboids, so that ripples do not blow up the mesh
_STEEPEST = 4.0  # the decay across a cuboid, as ``Tails`` reads it, that the elements can follow
_NOISE_TIMES = 4  # over which the noise is averaged; only its order of magnitude matters


def tails_over_time(
    system: System,
    mesh: TreeMesh,
    densities: Sequence[Field],
    since: float,
    times: np.ndarray,
    comm: MPI.Intracomm,
) -> tuple[Tails, np.ndarray]:
    """The most that lies beyond each facet, and what may leave there for good (f,). Collective."""
    boundary, last = artificial_boundary(system, mesh, times[-1]), densities[-1]
    values = [density.values for density in densities]
    envelope = last.with_values(functools.reduce(np.maximum, map(np.abs, values)))
    tails = boundary.tails(envelope, comm)
    tails = dataclasses.replace(
        tails,
        lengths=np.minimum(tails.lengths, _LONGEST_TAIL[system.dimension] * tails.sizes),
        inside=np.max([density.integrals() for density in densities], axis=0).clip(0.0),
    )
    occupation = last.with_values(sum(map(np.multiply, np.diff(times, prepend=since), values)))
    return tails, _escapes(system, mesh, boundary.tails(occupation, comm), times)


def _escapes(system: System, mesh: TreeMesh, dwell: Tails, times: np.ndarray) -> np.ndarray:
    """The time spent beyond each facet, times the rate of diffusing one decay length further."""
    grid, chart = mesh.tree.grid, mesh.layout.chart
    places = chart.places(dwell.points)
    beyond = stretch(places, grid.graded) + dwell.lengths[:, None] * grid.spacing
    noise = [system.diffusion(dwell.points, time) for time in thinned(times, _NOISE_TIMES)]
    slopes = Charted(system, chart).gradients(places)
    rates = np.einsum("fai,fij,faj->fa", slopes, np.mean(noise, axis=0), slopes)
    with np.errstate(divide="ignore", invalid="ignore"):  # a tail may have no length at all
        rates = rates / (unstretch(beyond, grid.graded) - places) ** 2
    rates = rates[:, : system.dimension - mesh.layout.fast]  # fast reactions bring all back
    escapes = dwell.masses * np.nan_to_num(rates).mean(axis=1) / 2  # half return, at the least
    # Where the density falls by more than a cell can show, what is left of it is mostly ripple.
    return escapes * np.exp(-2 * np.maximum(dwell.sizes / dwell.lengths - _STEEPEST, 0.0))
