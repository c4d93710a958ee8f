"""The master equation on a lattice of reachable states, in any number of species."""

from safem_fenicsx._dolfinx import require_dolfinx

require_dolfinx()

from safem_fenicsx.lattice._cost import MANY_SOLVES, Work, seconds_to_solve, work_of
from safem_fenicsx.lattice._crossing import Crossing, Stretch
from safem_fenicsx.lattice._first_lattice import (
    lattice_along,
    lattice_around,
    predicted_states,
    too_many_states,
)
from safem_fenicsx.lattice._lasting import lattice_through
from safem_fenicsx.lattice._windows import LatticeWindow, most_over_time
