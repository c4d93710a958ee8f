"""Finite elements on the tree's mesh: the weak form, its solvers and its error estimates."""

from safem_fenicsx._dolfinx import require_dolfinx

require_dolfinx()

from safem_fenicsx.fem._elements import FiniteElements
from safem_fenicsx.fem._first_mesh import elements_along, elements_around
from safem_fenicsx.fem._outflow import RESOLVED_LAYER, Outflow, into_absorbing, through_boundary
from safem_fenicsx.fem._own_mesh import fokker_planck_form, stationary_function
from safem_fenicsx.fem._projection import field_loads, point_loads, projected
from safem_fenicsx.fem._refinement import all_but
from safem_fenicsx.fem._space import LagrangeSpace
from safem_fenicsx.fem.estimates._degrees import difference
from safem_fenicsx.fem.solvers._policy import choose_method, fits, unknowns

__all__ = ["fokker_planck_form", "stationary_function"]
