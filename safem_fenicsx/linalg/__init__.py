"""Linear algebra on PETSc and SLEPc, which knows nothing of meshes."""

from safem_fenicsx._dolfinx import require_dolfinx

require_dolfinx()

from safem_fenicsx.linalg._earlier import EarlierFactors
from safem_fenicsx.linalg._eigen import dominant
from safem_fenicsx.linalg._exponential import Allowance, Exponential
from safem_fenicsx.linalg._lifetimes import destroy, own_communicator, owned, petsc_scope
from safem_fenicsx.linalg._mass import l1_weights, projected
from safem_fenicsx.linalg._memory import memory_budget
from safem_fenicsx.linalg._mixture import Mixture, stationary, stationary_slope
from safem_fenicsx.linalg._options import (
    OptionUse,
    allocation_errors,
    by_name,
    configured,
    keeping_full_precision,
)
from safem_fenicsx.linalg._pinned import Pinned, pinned
from safem_fenicsx.linalg._runge_kutta import RungeKutta
from safem_fenicsx.linalg._slopes import Pattern, advanced_with_slopes
from safem_fenicsx.linalg._solver import (
    LinearSolver,
    Method,
    factorisation_options,
    has_mixed_precision,
    with_quick_solves,
)
from safem_fenicsx.linalg._uniformisation import Uniformisation, products_to_uniformise
from safem_fenicsx.linalg._unknowns import Unknowns
from safem_fenicsx.linalg._well_chain import UNDERFLOW, EndValues, WellChain
