"""Handing the simplices to DOLFINx."""

from typing import Any

from mpi4py import MPI

import numpy as np

from safem_fenicsx._dolfinx import require_dolfinx
from safem_fenicsx._parallel import communicator, share
from safem_fenicsx._progress import stage
from safem_fenicsx.meshing._simplices import Simplices

CELL_NAMES = {1: "interval", 2: "triangle", 3: "tetrahedron"}


def distribute(simplices: Simplices, comm: MPI.Intracomm) -> Any:
    """The ``dolfinx.mesh.Mesh``, to which each rank gives its share of the cells. Collective.

    ``mesh.topology.original_cell_index`` maps its cells back to those of ``simplices``.
    """
    communicator(comm)  # a result may outlive the one that it was computed on
    require_dolfinx()
    import basix.ufl
    import dolfinx
    import ufl

    dimension = simplices.dimension
    element = basix.ufl.element("Lagrange", CELL_NAMES[dimension], 1, shape=(dimension,))
    with stage("mesh"):
        # Keywords, because DOLFINx 0.10 swapped the order of these arguments.
        return dolfinx.mesh.create_mesh(
            comm,
            cells=np.array(simplices.cells[share(comm, len(simplices.cells))], dtype=np.int64),
            x=np.array(simplices.vertices[share(comm, len(simplices.vertices))]),
            e=ufl.Mesh(element),
        )
