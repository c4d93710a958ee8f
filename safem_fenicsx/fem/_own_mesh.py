"""The form and its solve on a function space of the user's own."""

import basix
import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl

from safem_fenicsx._errors import SafemError, warn
from safem_fenicsx._parallel import concatenate, on_root, shared_failure
from safem_fenicsx.fem._assembly import assemble
from safem_fenicsx.fem._form_cache import bind, compile_form
from safem_fenicsx.fem._space import sharing
from safem_fenicsx.fem._ufl_laws import explicit_form
from safem_fenicsx.linalg import Method, Unknowns, owned, petsc_scope, pinned, stationary
from safem_fenicsx.meanfield import phase_portrait
from safem_fenicsx.meshing import require_meshable
from safem_fenicsx.model import Network, System, reduce, require_autonomous
from safem_fenicsx.sampling import extinction, unbounded


def fokker_planck_form(network: Network, V: dolfinx.fem.FunctionSpace) -> ufl.Form:
    """The bilinear form a(p, φ) = ∫ (D∇p − v p)·∇φ dx on a scalar space.

    The mesh's coordinates are the counts of the network's independent species, in the order of
    ``Density.coordinates``. No probability crosses the boundary.
    """
    require_meshable(network)
    system = reduce(network)
    require_autonomous(system)
    _require_scalar_space(V, system)
    return explicit_form(system, V)


def stationary_function(network: Network, V: dolfinx.fem.FunctionSpace) -> dolfinx.fem.Function:
    """The Galerkin solution of a(p, φ) = 0 in a Lagrange space, with integral 1. Collective.

    Negative values are kept, and nothing estimates the error: the mesh is the caller's choice.
    """
    a, system = fokker_planck_form(network, V), reduce(network, quiet=True)
    _require_lagrange(V)
    space = Unknowns(*sharing(V, V.mesh.comm))
    wells = on_root(space.comm, lambda: _wells(system))
    own = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, : system.dimension]
    nodes = concatenate(space.comm, own)
    normals, offsets = system.walls
    heights = nodes @ normals.T + offsets
    if (heights < -1e-6 * np.ptp(heights, axis=0)).any():
        warn(
            "The mesh reaches negative counts, or beyond a wall of the network, where the equation "
            "does not hold. Keep it within the walls."
        )
    with shared_failure(space.comm):
        form = bind(compile_form(a, "this network's weak form"), V, a.coefficients(), a.constants())
        test = bind(compile_form(ufl.TestFunction(V) * ufl.dx, "the integrals of the basis"), V)
    scale = np.ptp(nodes, axis=0)
    pins = np.unique([np.square((nodes - well) / scale).sum(axis=1).argmin() for well in wells])
    local = dolfinx.fem.assemble_vector(test)
    local.scatter_reverse(dolfinx.la.InsertMode.add)
    integrals = concatenate(space.comm, local.array[: len(own)].copy())
    with petsc_scope(space.comm):
        matrix = assemble(form, owned(dolfinx.fem.petsc.create_matrix(form)))
        with pinned(matrix, space, pins, Method()) as K:
            unknowns = stationary(K, integrals).unknowns
            K.residual(unknowns)
    function = dolfinx.fem.Function(V)
    function.x.array[: len(own)] = unknowns[space.owned] / (unknowns @ integrals)
    function.x.scatter_forward()
    return function


def _require_scalar_space(V: object, system: System) -> None:
    if not isinstance(V, dolfinx.fem.FunctionSpace):
        raise SafemError(
            'V must be a function space, such as dolfinx.fem.functionspace(mesh, ("Lagrange", 2)), '
            f"not {V!r:.80}."
        )
    mesh, components = V.mesh, V.ufl_element().reference_value_size
    if V.ufl_element().reference_value_shape or {mesh.geometry.dim, mesh.topology.dim} != {
        system.dimension
    }:
        raise SafemError(
            f"The form needs a scalar space on a mesh in {', '.join(system.coordinates)}. This one "
            f"has {components} components, on cells of {mesh.topology.dim} dimensions in "
            f"{mesh.geometry.dim}."
        )
    if mesh.geometry.x.dtype != np.float64:
        raise SafemError(f"The mesh must be of float64, not of {mesh.geometry.x.dtype}.")


def _require_lagrange(V: dolfinx.fem.FunctionSpace) -> None:
    element = V.ufl_element()
    if element.element_family != basix.ElementFamily.P or element.discontinuous:
        raise SafemError(
            'The solve needs continuous Lagrange elements, such as ("Lagrange", 2), for '
            "probability to pass from cell to cell."
        )
    if len(V.component()):
        raise SafemError("V is part of a larger space. Pass V.collapse()[0].")


def _wells(system: System) -> np.ndarray:
    portrait = phase_portrait(system)
    if not len(portrait.wells):
        evidence = "the rate equations have no steady state or cycle"
        if portrait.unbounded or not portrait.absorbing:
            raise unbounded(portrait.unbounded or system.coordinates, evidence)
        raise extinction(portrait.absorbing, evidence)
    return portrait.wells
