"""Functions on simplices and on whole counts, and what is read from them. No DOLFINx is needed."""

from safem_fenicsx._dolfinx import require_basix

require_basix()

from safem_fenicsx.fields._at_walls import model_walls, touching
from safem_fenicsx.fields._count_peaks import count_peaks
from safem_fenicsx.fields._counts import (
    CountField,
    States,
    grouped,
    keys_of,
    nearest_counts,
    shared_out,
)
from safem_fenicsx.fields._derivatives import along, gradient
from safem_fenicsx.fields._draws import draw, draw_with_cells
from safem_fenicsx.fields._facets import (
    Facets,
    barycentric_slopes,
    facet_centres,
    facet_normals,
    facet_quadrature,
    just_inside,
)
from safem_fenicsx.fields._field import (
    CELL_TYPES,
    Field,
    basis,
    basis_means,
    blocks,
    lagrange,
    quadrature,
)
from safem_fenicsx.fields._hills import hills
from safem_fenicsx.fields._interpolant import interpolant
from safem_fenicsx.fields._kinds import AnyField, Kind, as_masses, box_of, cell_peaks, discrete_of
from safem_fenicsx.fields._layer_conditions import layered_probability
from safem_fenicsx.fields._layers import LayeredField
from safem_fenicsx.fields._marginals import Marginals, parted_rows
from safem_fenicsx.fields._moments import (
    l2_norm,
    layered_moments,
    moments,
    negative_mass,
    positions,
    weighted_points,
)
from safem_fenicsx.fields._motion import Motion, following_walls, sliding
from safem_fenicsx.fields._peaks import layered_peaks, peaks
from safem_fenicsx.fields._probability import children, probability
from safem_fenicsx.fields._restriction import restricted
from safem_fenicsx.fields._sections import marginal_at
from safem_fenicsx.fields._states import WholeStates, states_on, whole_counts
from safem_fenicsx.fields._to_dolfinx import to_function, ufl_element
