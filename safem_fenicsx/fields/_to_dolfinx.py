"""A field in the terms of DOLFINx, which only these functions import."""

import functools
from typing import Any

from mpi4py import MPI

import basix

from safem_fenicsx.fields._field import CELL_TYPES, Field
from safem_fenicsx.meshing import distribute


@functools.cache
def ufl_element(dimension: int, degree: int) -> Any:
    """The element whose nodes are those of a field."""
    from basix.ufl import element

    variant = basix.LagrangeVariant.gll_warped
    return element("Lagrange", CELL_TYPES[dimension], degree, lagrange_variant=variant)


def to_function(field: Field, comm: MPI.Intracomm) -> Any:
    """The ``dolfinx.fem.Function``, on a mesh of its own. Collective."""
    mesh = distribute(field.mesh, comm)
    import dolfinx

    V = dolfinx.fem.functionspace(mesh, ufl_element(field.mesh.dimension, field.degree))
    function = dolfinx.fem.Function(V)
    function.x.array[V.dofmap.list] = field.values[mesh.topology.original_cell_index]
    function.x.scatter_forward()  # so that the ranks agree where cells differ by rounding
    return function
