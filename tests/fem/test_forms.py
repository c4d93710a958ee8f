"""One form for all networks: its matrix against that of the laws written out in UFL."""

import warnings

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import pytest

import safem_fenicsx as safem
from safem_fenicsx import Network, Reaction, Settings, models
from safem_fenicsx.fem._assembly import assemble, generator_over_time
from safem_fenicsx.fem._form_cache import bind, compile_form
from safem_fenicsx.fem._space import lagrange_spaces
from safem_fenicsx.linalg import owned
from safem_fenicsx.meshing import Simplices
from safem_fenicsx.model import reduce

COMM = MPI.COMM_WORLD

BRUSSELATOR = Network(
    [
        Reaction("<-> X", rate=(100, 1)),
        Reaction("X -> Y", rate=1.5),
        Reaction("2 X + Y -> 3 X", rate=1e-4),
    ],
    initial={"X": 100, "Y": 150},
)
STEP = Network(
    [
        Reaction("-> X", propensity="piecewise(120, X + Y < 200, 80)"),
        Reaction("X -> Y", rate=1),
        Reaction("Y ->", rate=1),
    ]
)


def relative_difference(network, degree, H=1):
    system = reduce(network)
    box = dict.fromkeys(system.coordinates, (20, 170))
    rows = np.random.default_rng(0).uniform(20, 170, (200, system.dimension))
    with warnings.catch_warnings(action="ignore"):  # the box need not hold the wells
        plan = safem.meshing.plan_mesh(network, settings=Settings(H=H, box=box, samples=rows))
    (space,) = lagrange_spaces(Simplices(plan.vertices, plan.cells), [degree], COMM)
    a = safem.fem.fokker_planck_form(network, space.V)
    form = bind(compile_form(a, "the explicit form"), space.V, a.coefficients(), a.constants())
    explicit = assemble(form, owned(dolfinx.fem.petsc.create_matrix(form)))
    size = explicit.norm()
    explicit.axpy(-1.0, generator_over_time(system, space)(0.0))
    return explicit.norm() / size


@pytest.mark.parametrize(
    ("network", "degree"),
    [
        (models.schloegl(), 4),  # cubic laws
        (BRUSSELATOR, 3),  # cubic, with a jump in two species
        (models.oregonator(), 2),  # quadratic
        (STEP, 1),  # both bridge the step
        pytest.param(models.oregonator(), 4, marks=pytest.mark.slow),
    ],
)
def test_the_matrix_is_that_of_the_explicit_polynomials(network, degree):
    assert relative_difference(network, degree) < 1e-13


def test_a_law_that_is_no_polynomial_differs_by_its_quadrature_alone():
    """That is exact for cubics, so the difference falls as the fourth power of the cells' size."""
    coarse, fine = (relative_difference(models.toggle_switch(), 2, H) for H in (3, 4))
    assert fine < coarse / 14 < 1e-6


@pytest.mark.parametrize(
    "making",
    [
        "K * 0.2",
        pytest.param("K * 0.2 * S / (S + K) + K * 0.2 * K / (S + K)", marks=pytest.mark.slow),
    ],
)
def test_two_thousand_reactions_give_the_density_of_their_sum(making):
    """However they are written, they add up to the birth and death of two species."""
    reactions = [
        Reaction(
            equation.replace("S", name), propensity=law.replace("S", name).replace("K", str(k))
        )
        for name in "XY"
        for k in np.linspace(0.5, 1.5, 500).tolist()
        for equation, law in (("-> S", making), ("S ->", "K * S / 500"))
    ]
    p = safem.solve(Network(reactions, initial={"X": 100, "Y": 100}), tol=1e-3)
    assert len(reactions) == 2000
    assert list(p.mean.values()) == pytest.approx([100, 100], rel=1e-4)
    assert p.covariance == pytest.approx(100 * np.eye(2), abs=0.1)
