"""What the analyses know of a discretisation: its interface, and the records that cross it."""

from safem_fenicsx._dolfinx import require_dolfinx

require_dolfinx()

from safem_fenicsx.discretisation._discrete import Discrete, checked_discrete, reduce_counting
from safem_fenicsx.discretisation._estimates import Balance, Errors, Tails, at_least
from safem_fenicsx.discretisation._exits import AbsorbingGenerator, Exits, Routes
from safem_fenicsx.discretisation._interface import (
    NO_ROOM,
    Discretisation,
    Evolving,
    Hierarchy,
    Lasting,
    walls_reached,
)
from safem_fenicsx.discretisation._patience import TOO_LONG
from safem_fenicsx.discretisation._problem import (
    Options,
    Problem,
    pose,
    require_agreement,
    unjudged_density,
    within_memory,
)
from safem_fenicsx.discretisation._space import Dual, Function, Space
from safem_fenicsx.discretisation._stencil import Stencil
from safem_fenicsx.discretisation._windows import Passing, WindowPlacer
