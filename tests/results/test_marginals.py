"""Moments, densities, marginals and slices, against normal laws and exact polynomials."""

from mpi4py import MPI

import numpy as np
import pytest
from known_densities import (
    density_of,
    enzyme_density,
    enzyme_law,
    grid_mesh,
    interpolate,
    normal_field,
)
from scipy.stats import multivariate_normal, norm

from safem_fenicsx import SafemError
from safem_fenicsx.fields._sections import marginal_at


def test_moments_cover_eliminated_species():
    p = enzyme_density()
    assert p.coordinates == ("C", "P", "Q") and set(p.species) == set("SECPQ")
    for i, first in enumerate(p.species):
        assert p.mean[first] == pytest.approx(enzyme_law(first).mean[0], rel=1e-6)
        assert p.std[first] ** 2 == pytest.approx(enzyme_law(first).cov[0, 0], rel=2e-5)
        assert p.covariance[i, i] == p.variance[first]
    at = p.species.index
    assert p.covariance[at("S"), at("P")] == pytest.approx(-110, rel=2e-5)
    assert p.covariance[at("E"), at("C")] == pytest.approx(-120, rel=2e-5)


def test_large_counts_lose_no_digits():
    law = multivariate_normal([1e8, 1e6], [[1e8, 4e6], [4e6, 1e6]])
    p = density_of(normal_field(law, 40))
    assert p.covariance == pytest.approx(law.cov, rel=1e-7)
    x = 1e8 + np.linspace(-4e4, 4e4, 33)
    assert p.marginal("X").pdf({"X": x}) == pytest.approx(norm(1e8, 1e4).pdf(x), abs=1e-6 * 4e-5)
    assert "100000000" in str(p)


@pytest.mark.parametrize("names", ["C", "S", "E", "PQ", "SP", "QE", "CPQ", "SEQ"])
def test_densities_of_any_independent_species(names):
    p, law = enzyme_density(), enzyme_law(names)
    points = law.rvs(500, random_state=1).reshape(500, -1)
    view = p if len(names) == 3 else p.marginal(*names)
    values = view.pdf(dict(zip(names, points.T, strict=True)))
    tolerance = 1e-3 if len(names) == 3 else 2e-4  # the interpolant's own error
    assert values == pytest.approx(law.pdf(points), abs=tolerance * law.pdf(law.mean))


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_sections_along_facets_and_walls_count_once(degree):
    # The density is proportional to (1 + z)^degree, and every query lies on a facet or an edge.
    line = np.arange(5.0)
    field = interpolate(lambda x: (1 + x[:, 2]) ** degree, grid_mesh([line] * 3), degree)
    total = (5 ** (degree + 1) - 1) / (degree + 1)
    halves = np.arange(0, 4.5, 0.5)
    pairs = np.stack(np.meshgrid(halves, halves), axis=-1).reshape(-1, 2)

    def marginal(rows, points):
        return marginal_at(field, np.array(rows, dtype=float), np.zeros(len(rows)), points)

    assert marginal([[1, 0, 0], [0, 1, 0]], pairs) == pytest.approx(1 / 16, rel=1e-8)
    expected = (1 + pairs[:, 0]) ** degree / total / 4
    assert marginal([[0, 0, 1], [1, 0, 0]], pairs) == pytest.approx(expected, rel=1e-8)
    for z in (halves, np.linspace(0, 4, 401)):  # few queries to a cell, and many
        assert marginal([[0, 0, 1]], z[:, None]) == pytest.approx(
            (1 + z) ** degree / total, rel=1e-8
        )
        triangle = (4 - np.abs(2 * z - 4)) / 16
        assert marginal([[1, -1, 0]], 2 * z[:, None] - 4) == pytest.approx(triangle, abs=1e-9)
        assert marginal([[1, 1, 0]], 2 * z[:, None]) == pytest.approx(triangle, abs=1e-9)


def test_the_marginal_of_a_signed_field_is_signed():
    mesh = grid_mesh([np.array([0, 0.3, 1.0]), np.array([0, 1.1, 2.0])])
    field = interpolate(lambda x: (x[:, 0] - 0.25) * x[:, 1] ** 2, mesh, 3)
    x = np.linspace(0, 1, 7)
    found = marginal_at(field, np.array([[1.0, 0.0]]), np.zeros(1), x[:, None])
    assert found == pytest.approx(4 * (x - 0.25), abs=1e-9)


def test_negative_values_are_cut_off_and_counted():
    mesh = grid_mesh([np.linspace(100, 110, 401)])
    for degree in (1, 2):
        p = density_of(interpolate(lambda x: x[:, 0] - 101, mesh, degree))
        assert p.diagnostics.negative_mass == pytest.approx(0.5 / 40, rel=1e-9)
        assert p.pdf({"X": np.linspace(99, 111, 1000)}).min() == 0
        assert p.pdf({"X": 110}) == pytest.approx(9 / 40.5)
        signed_mean = 101 + (9**3 + 1) / 3 / 40
        assert p.mean["X"] == pytest.approx(107 if degree == 1 else signed_mean)


def test_moments_fall_back_when_the_signed_variance_is_negative():
    mesh = grid_mesh([np.linspace(0, 200, 201)])
    p = density_of(interpolate(lambda x: norm(100, 3).pdf(x[:, 0]) - 1e-4, mesh, 4))
    assert p.variance["X"] == pytest.approx(9, rel=0.03)


def test_shapes_and_points_outside():
    p = enzyme_density()
    grid = {"C": np.full((4, 1), 120), "P": [90, 100, 110], "Q": 110}
    assert p.pdf(grid).shape == (4, 3)
    assert isinstance(p.pdf({"C": 120, "P": 100, "Q": 110}), float)
    assert p.pdf({**grid, "E": 180}) == pytest.approx(p.pdf(grid))
    for view, rest in [
        (p, {"P": 100, "Q": 110}),
        (p.marginal("C"), {}),
        (p.marginal("C", "P"), {"P": 100}),
    ]:
        assert not view.pdf({"C": [-5, 1e300, np.inf, -np.inf], **rest}).any()
        assert view.pdf({"C": [], **rest}).shape == (0,)


def test_slices_give_conditional_densities():
    p, joint = enzyme_density(), enzyme_law("SCP")
    plane = p.slice({"S": 560})
    assert plane.species == ("C", "P") and plane.at == {"S": 560}
    c = np.linspace(100, 150, 11)
    exact = joint.pdf(np.column_stack([np.full(11, 560), c, np.full(11, 104)]))
    assert plane.pdf({"C": c, "P": 104}) == pytest.approx(exact, abs=1e-3 * exact.max())
    line = p.marginal("C", "P").slice({"P": 110})
    conditional = norm(120 + 0.3 * 10, (120 - 9) ** 0.5).pdf(c)
    assert line.pdf({"C": c}) / line.weight == pytest.approx(conditional, abs=1e-5)


def test_absorbed_mass_and_given_moments():
    field = normal_field(multivariate_normal([100], [[100]]), 30)
    moments = (np.array([75.0]), np.array([[1950.0]]))
    p = density_of(field, time=2, absorbed=0.25, moments=moments)
    assert (p.mean["X"], p.variance["X"], p.time, p.absorbed) == (75, 1950, 2, 0.25)
    assert p.probability("X > 0", absorbed=False) == pytest.approx(0.75)
    assert p.pdf({"X": 100}) == pytest.approx(0.75 * norm(0, 10).pdf(0), rel=1e-6)
    assert p.modes()[0].mass == pytest.approx(0.75)
    assert "time 2" in str(p) and "absorbed" in str(p)


def test_function_is_the_density():
    from dolfinx import fem
    from ufl import SpatialCoordinate, dx

    p = density_of(normal_field(multivariate_normal([100], [[100]]), 30))
    x = SpatialCoordinate(p.function.function_space.mesh)
    mean = MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(x[0] * p.function * dx)))
    assert mean == pytest.approx(100, rel=1e-9)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda p: p.pdf({"C": 1}), r"marginal\('C'\)"),
        (lambda p: p.pdf([1, 2, 3]), "dict by species"),
        (lambda p: p.pdf({"C": 1, "P": 1, "q": 1}), "'q' is not a species"),
        (lambda p: p.pdf({"C": [1, 2], "P": [1, 2, 3], "Q": 1}), "one shape"),
        (lambda p: p.pdf({"C": np.nan, "P": 1, "Q": 1}), "NaN"),
        (lambda p: p.pdf({"C": 1, "P": 1, "Q": 1, "E": 5}), "conservation law"),
        (lambda p: p.marginal(), "one or two"),
        (lambda p: p.marginal("C", "P", "Q"), "one or two"),
        (lambda p: p.marginal("E", "C"), "no joint density"),
        (lambda p: p.marginal("C").pdf({"P": 1}), "density of C"),
        (lambda p: p.slice({"C": [1, 2]}), "one count"),
        (lambda p: p.slice({"C": 1, "P": 1, "Q": 1}), "nothing to vary"),
        (lambda p: p.marginal("C", "P").slice({"Q": 1}), "Hold one of those"),
    ],
)
def test_refusals(ask, message):
    with pytest.raises(SafemError, match=message):
        ask(enzyme_density())
