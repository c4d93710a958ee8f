"""A field in the terms of DOLFINx, which only these functions import."""

import functools
from typing import Any

from mpi4py import MPI

import basix
import numpy as np

from safem_fenicsx.fields._field import CELL_TYPES, Field
from safem_fenicsx.meshing import distribute

_STEP = 1e-6  # of the peak: neighbouring cells that differ by more do not share their nodes


@functools.cache
def ufl_element(dimension: int, degree: int, discontinuous: bool = False) -> Any:
    """The element whose nodes are those of a field."""
    from basix.ufl import element

    cell, variant = CELL_TYPES[dimension], basix.LagrangeVariant.gll_warped
    return element("Lagrange", cell, degree, lagrange_variant=variant, discontinuous=discontinuous)


def to_function(field: Field, comm: MPI.Intracomm) -> Any:
    """The ``dolfinx.fem.Function``, on a mesh of its own. Collective.

    It is continuous unless the field has steps, as a condition may leave in a sum of layers.
    """
    mesh = distribute(field.mesh, comm)
    import dolfinx

    values, step = field.values[mesh.topology.original_cell_index], _STEP * abs(field.values).max()
    for discontinuous in (False, True):
        element = ufl_element(field.mesh.dimension, field.degree, discontinuous)
        V = dolfinx.fem.functionspace(mesh, element)
        function = dolfinx.fem.Function(V)
        function.x.array[V.dofmap.list] = values
        function.x.scatter_forward()  # so that the ranks agree where cells differ by rounding
        if comm.allreduce(np.allclose(function.x.array[V.dofmap.list], values, 0, step), MPI.LAND):
            break
    return function
