"""Finite elements on the tree's mesh: the weak form, its solvers and its error estimates."""

from safem_fenicsx._dolfinx import require_dolfinx

require_dolfinx()

from safem_fenicsx.fem._first_mesh import elements_along, elements_around
from safem_fenicsx.fem._own_mesh import fokker_planck_form, stationary_function
from safem_fenicsx.fem._window_mesh import WindowElements
from safem_fenicsx.fem.hybrid._first import hybrid_along, hybrid_around
from safem_fenicsx.fem.hybrid._windows import HybridWindows

__all__ = ["fokker_planck_form", "stationary_function"]
