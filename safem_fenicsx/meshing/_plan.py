"""The meshing stages, for those who want the mesh without the solve."""

import functools
import math
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from safem_fenicsx._errors import SafemError
from safem_fenicsx._machine import available_memory
from safem_fenicsx._parallel import communicator
from safem_fenicsx._pickling import Picklable
from safem_fenicsx._settings import (
    DEFAULT_TOL,
    Settings,
    check_arguments,
    require_plain,
    with_defaults,
)
from safem_fenicsx.meshing._dimension import require_meshable
from safem_fenicsx.meshing._distribute import distribute
from safem_fenicsx.meshing._layout import TreeMesh, build
from safem_fenicsx.meshing._preview import Preview, preview_of
from safem_fenicsx.model import Network, reduce

_BYTES_PER_CELL = 500


@dataclass(frozen=True, eq=False, repr=False)
class MeshPlan(Picklable):
    """The stages from samples to mesh. Each is made when first asked for, by all ranks together.

    All positions are molecule counts, with columns in the order of ``coordinates``.
    """

    coordinates: tuple[str, ...]
    _preview: Preview
    _comm: MPI.Intracomm

    @property
    def points(self) -> np.ndarray:
        """(n, d) the samples."""
        return self._preview.points

    @property
    def ellipsoids(self) -> tuple[np.ndarray, np.ndarray]:
        """The centres and the radii, both (m, d), of the ellipsoids whose union is Γ."""
        return self._preview.layout.cover.lower, self._preview.layout.cover.radii

    def in_region(self, points: np.ndarray) -> np.ndarray:
        """Which of the points (n, d) lie in Γ."""
        require_plain("points", points)
        dimension = len(self.coordinates)
        try:
            points = np.asarray(points, dtype=float)
            if dimension > 1 and points.ndim > 1 and points.shape[-1] != dimension:
                raise ValueError(f"their shape is {points.shape}")
            points = points.reshape(-1, dimension)
        except (TypeError, ValueError, OverflowError) as error:
            raise SafemError(
                f"points must be rows of counts of {', '.join(self.coordinates)} ({error})."
            ) from None
        return self._preview.layout.cover.meets(points, points)

    @property
    def box(self) -> dict[str, tuple[float, float]]:
        """The box Ω, in the form that ``Settings(box=...)`` takes."""
        return self._meshed.box(self.coordinates)

    @property
    def cuboids(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper corners, both (m, d), of the tree's cuboids."""
        return self._meshed.tree.corners()

    @property
    def levels(self) -> np.ndarray:
        """(m,) how many times each cuboid's root was halved."""
        return self._meshed.tree.levels

    @property
    def vertices(self) -> np.ndarray:
        """(v, d) the vertices of the conforming mesh."""
        return self._meshed.simplices.vertices

    @property
    def cells(self) -> np.ndarray:
        """(c, d + 1) the vertices of each interval, triangle or tetrahedron."""
        return self._meshed.simplices.cells

    @functools.cached_property
    def mesh(self) -> Any:
        """The distributed ``dolfinx.mesh.Mesh``. Only this stage needs DOLFINx."""
        return distribute(self._meshed.simplices, self._comm)

    @functools.cached_property
    def _meshed(self) -> TreeMesh:
        memory = self._comm.allreduce(available_memory(), op=MPI.MIN)
        most = memory / (_BYTES_PER_CELL * math.factorial(len(self.coordinates)))
        return build(self._preview.layout, self._comm, self._preview.wells, most)

    def __repr__(self) -> str:
        return f"<MeshPlan for {', '.join(self.coordinates)}, from {len(self.points):,} samples>"


def plan_mesh(
    network: Network,
    *,
    tol: float | None = None,
    seed: int = 0,
    settings: Settings | None = None,
    comm: MPI.Intracomm | None = None,
) -> MeshPlan:
    """Simulate, and place the first mesh of ``solve``, along the species' axes. Collective.

    The arguments are those of ``solve``. ``Settings(samples=...)`` skips the simulations.
    """
    check_arguments(tol, seed, settings)
    settings = with_defaults(settings or Settings())
    require_meshable(network, starts=settings.starts)
    system, comm = reduce(network, starts=settings.starts), communicator(comm)
    preview = preview_of(system, settings, tol or DEFAULT_TOL, seed, comm)
    return MeshPlan(system.coordinates, preview, comm)
