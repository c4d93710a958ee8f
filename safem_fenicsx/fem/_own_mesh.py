"""The form and its solve on a function space of the user's own."""

import dolfinx
import numpy as np
import ufl

from safem_fenicsx._errors import SafemError
from safem_fenicsx._parallel import concatenate, on_root
from safem_fenicsx.fem._coefficients import propensities
from safem_fenicsx.fem._forms import assemble, compile_form, weak_form
from safem_fenicsx.fem._lifetimes import petsc_scope
from safem_fenicsx.fem._linear import Method
from safem_fenicsx.fem._mixture import mixture
from safem_fenicsx.fem._null_vector import null_vector, pinned
from safem_fenicsx.fem._space import Unknowns
from safem_fenicsx.model import Network
from safem_fenicsx.model._checks import require_autonomous
from safem_fenicsx.model._reduce import reduce
from safem_fenicsx.sampling._landscape import survey


def fokker_planck_form(network: Network, V: dolfinx.fem.FunctionSpace) -> ufl.Form:
    """The bilinear form a(p, φ) = ∫ (D∇p − v p)·∇φ dx on a scalar space.

    The mesh's coordinates are the counts of the network's independent species, in the order of
    ``Density.coordinates``. No probability crosses the boundary.
    """
    system = reduce(network)
    require_autonomous(system)
    if V.mesh.geometry.dim != system.dimension or V.dofmap.index_map_bs != 1:
        raise SafemError(
            f"The form needs a scalar space on a mesh in {', '.join(system.coordinates)}. This one "
            f"has {V.dofmap.index_map_bs} components in {V.mesh.geometry.dim} dimensions."
        )
    rates = propensities(system, V.mesh)
    return weak_form(system.jumps, rates, ufl.TrialFunction(V), ufl.TestFunction(V))


def stationary_function(network: Network, V: dolfinx.fem.FunctionSpace) -> dolfinx.fem.Function:
    """The Galerkin solution of a(p, φ) = 0 in a Lagrange space, with integral 1. Collective.

    Negative values are kept, and nothing estimates the error: the mesh is the caller's choice.
    """
    space = Unknowns(V, V.mesh.comm)
    form = compile_form(fokker_planck_form(network, V), space.comm)
    wells = on_root(space.comm, lambda: survey(reduce(network))).wells
    own = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, : wells.shape[1]]
    nodes = concatenate(space.comm, own)
    scale = np.ptp(nodes, axis=0)
    pins = np.unique([np.square((nodes - well) / scale).sum(axis=1).argmin() for well in wells])
    test = compile_form(ufl.TestFunction(V) * ufl.dx, space.comm)
    local = dolfinx.fem.assemble_vector(test)
    local.scatter_reverse(dolfinx.la.InsertMode.add)
    integrals = concatenate(space.comm, local.array[: len(own)].copy())
    with petsc_scope(space.comm), pinned(assemble(form, space), space, pins, Method()) as K:
        unknowns = null_vector(K) if len(pins) == 1 else mixture(K, integrals).unknowns
        K.residual(unknowns)
    return space.function(unknowns / (unknowns @ integrals))
