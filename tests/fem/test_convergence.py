"""The discretisation against exact densities."""

from mpi4py import MPI

import dolfinx
import exact
import numpy as np
import plain
import pytest
import ufl

import safem_fenicsx as safem
from safem_fenicsx import Network, Reaction, Settings

COMM = MPI.COMM_WORLD


def errors_by_level(network, table, levels, sigmas=5.5, **choices):
    box = {}
    for name, x in table.counts.items():
        mean = table.expectation(x)
        width = sigmas * np.sqrt(table.expectation((x - mean) ** 2))
        box[name] = (max(0, mean - width), mean + width)
    # Ellipsoids this wide cover the box, so that each level halves every cuboid.
    settings = Settings.paper(box=box, beta1=2, sampler=None, **choices)
    results = [safem.solve(network, settings=settings.replace(H=H)) for H in levels]
    errors = np.array([table.l1_error(p) for p in results])
    return errors, np.array([p.diagnostics.error_estimate for p in results])


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_each_degree_converges_at_its_order_to_the_closed_form(degree):
    levels = (8, 9) if degree == 1 else (6, 7)
    errors, estimates = errors_by_level(
        safem.models.schloegl(), exact.schloegl_table(), levels, sigmas=4, degree=degree
    )
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree + 1, abs=0.2)
    assert (estimates > errors / 2).all()


def test_p1_converges_at_order_two_in_two_dimensions():
    model = exact.random_linear(2, 0)
    errors, estimates = errors_by_level(model.network(), model.table(), (5, 6, 7))
    assert np.log2(errors[:-1] / errors[1:]) == pytest.approx([2, 2], abs=0.1)
    assert errors[-1] < 3e-3
    assert (estimates > errors / 2).all()


def test_p1_converges_at_order_two_in_three_dimensions():
    # The paper's fast exchange between X1 and X2 would put the limit beyond a test's levels.
    rates = {"k1": 100, "k2": 1, "k3": 0.1, "k4": 1, "k5": 1}
    # 47 points, since the table's usual spacing is nearly the mesh's and would alias its error.
    table = exact.chain()._replace(rates=np.array(list(rates.values()))).table(points=47)
    network = safem.models.linear_chain().replace(parameters=rates)
    errors, estimates = errors_by_level(network, table, (4, 5), sigmas=4.3, diagonal="oriented")
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.15)
    assert errors[-1] < 2e-2
    assert (estimates > errors / 2).all()


def test_the_drift_has_the_right_sign_and_includes_div_d():
    """Without div D the mean would be half a molecule higher; with v flipped, at a wall."""
    p = safem.solve(safem.models.birth_death(), tol=1e-7)
    table = exact.closed_form({1: lambda x: 100 + 0 * x, -1: lambda x: x}, 0, 200)
    assert p.mean["X"] == pytest.approx(100, abs=1e-5)
    assert table.l1_error(p) < 1e-7


def test_the_form_is_exact_for_polynomial_rates_on_a_mesh_of_ones_own():
    mesh = dolfinx.mesh.create_interval(COMM, 3, [10, 40])
    V = dolfinx.fem.functionspace(mesh, ("Lagrange", 2))
    square = dolfinx.fem.Function(V)
    square.interpolate(lambda x: x[0] ** 2)
    form = safem.fem.fokker_planck_form(safem.models.schloegl(), V)
    value = dolfinx.fem.assemble_scalar(
        dolfinx.fem.form(ufl.action(ufl.action(form, square), square))
    )

    x = np.polynomial.Polynomial([0, 1])
    up, down = 2250 + 0.18 * x * (x - 1), 37.5 * x + 2.5e-4 * x * (x - 1) * (x - 2)
    D = (up + down) / 2
    integral = ((D * 2 * x - (up - down - D.deriv()) * x**2) * 2 * x).integ()
    assert COMM.allreduce(value) == pytest.approx(integral(40) - integral(10), rel=1e-12)


def test_two_wells_are_solved_on_a_mesh_of_ones_own():
    mesh = dolfinx.mesh.create_interval(COMM, 400, [0, 800])
    V = dolfinx.fem.functionspace(mesh, ("Lagrange", 2))
    p = safem.fem.stationary_function(safem.models.schloegl(), V)
    table = exact.schloegl_table()
    expected = np.interp(V.tabulate_dof_coordinates()[:, 0], table.counts["X"], table.density)
    assert p.x.array == pytest.approx(expected, abs=1e-4 * table.density.max())


def test_a_space_of_the_wrong_dimension_is_refused():
    V = dolfinx.fem.functionspace(dolfinx.mesh.create_unit_square(COMM, 2, 2), ("Lagrange", 1))
    with pytest.raises(safem.SafemError, match="scalar space on a mesh in X"):
        safem.fem.fokker_planck_form(safem.models.schloegl(), V)


def test_the_mesh_can_be_taken_alone():
    settings = Settings.paper(T=200, Q=5, B=10, beta1=0.02, beta2=0.5, H=5)
    plan = safem.meshing.plan_mesh(safem.models.toggle_switch(), settings=settings)
    assert plan.in_region(plan.points).all()
    lower, upper = plan.cuboids
    finest = plan.levels == 5
    inside = (plan.points[:, None] >= lower[finest]) & (plan.points[:, None] <= upper[finest])
    assert inside.all(axis=2).any(axis=1).all()
    area = dolfinx.fem.assemble_scalar(dolfinx.fem.form(1 * ufl.dx(domain=plan.mesh)))
    assert COMM.allreduce(area) == pytest.approx(np.prod([b - a for a, b in plan.box.values()]))
    assert plan.mesh.topology.index_map(2).size_global == len(plan.cells)


@pytest.mark.parametrize(
    ("law", "formula"),
    [
        (
            "20 + 400 / (1 + (X / 200)^2.5) + sqrt(X) + 50 * exp(-X / 100) + min(X, 230) / 10",
            lambda x: (
                20
                + 400 / (1 + (x / 200) ** 2.5)
                + x**0.5
                + 50 * np.exp(-x / 100)
                + np.minimum(x, 230) / 10
            ),
        ),
        # A jump at the saddle between two wells: the delta function in div D sets their weights.
        ("piecewise(100, X < 181.3, 300)", lambda x: np.where(x < 181.3, 100, 300)),
    ],
)
@pytest.mark.filterwarnings("ignore::safem_fenicsx.ApproximationWarning")
def test_any_rate_law_meets_its_closed_form(law, formula):
    network = Network([Reaction("-> X", propensity=law), Reaction("X ->", rate=1)])
    table = exact.closed_form({1: formula, -1: lambda x: x}, 0, 500, points=1_000_001)
    p = plain.solve(network, tol=1e-3)
    assert table.l1_error(p) < min(1e-3, 2 * p.diagnostics.error_estimate)
