"""Wells that are ranked and not weighed, and ways out that are far from straight."""

import dynamics
import plain
import pytest

import safem_fenicsx as safem


@pytest.mark.parametrize("size", [3e3, 3e5])
def test_a_well_of_no_weight_is_named_and_costs_nothing(size):
    network, low = dynamics.two_wells(size, 0.6 * size)
    p = safem.solve(network)
    assert low == pytest.approx(1) and p.mean["X"] == pytest.approx(0.12 * size, rel=2e-3)
    (well,) = p.diagnostics.left_out
    assert "weight under 1e-" in well and well in str(p)
    assert p.diagnostics.dofs < 3000


@pytest.mark.serial
def test_a_file_keeps_the_wells_left_out(tmp_path):
    p = safem.solve(dynamics.two_wells(3e3, 1800)[0])
    p.save(tmp_path / "p.npz")
    assert (
        safem.load_density(tmp_path / "p.npz").diagnostics.left_out == p.diagnostics.left_out != ()
    )


@pytest.mark.slow
def test_deep_wells_of_equal_weight_are_counted():
    network, low = dynamics.two_wells(3000, 1538.39)
    p = safem.solve(network)
    assert p.probability("X < K") == pytest.approx(low, abs=5e-3) and not p.diagnostics.left_out


def test_an_extinction_that_spirals_out_needs_one_mesh():
    network = dynamics.predator_and_prey(0.1)
    p, exact = plain.quasi_stationary(network), safem.quasi_stationary(network, discrete="all")
    allowed = 0.01 + 2 * p.diagnostics.model_error
    assert p.extinction_rate == pytest.approx(exact.extinction_rate, rel=allowed)
    assert p.diagnostics.meshes == 1


@pytest.mark.slow
def test_a_deep_one_meets_the_tolerance():
    network = dynamics.predator_and_prey(0.3)
    with pytest.warns(safem.ApproximationWarning, match="extinction rate"):
        p = plain.quasi_stationary(network)
    exact = safem.quasi_stationary(network, discrete="all", tol=0.01)
    assert p.diagnostics.error_estimate < 0.01
    allowed = 2 * p.diagnostics.model_error
    assert p.extinction_rate == pytest.approx(exact.extinction_rate, rel=allowed)
