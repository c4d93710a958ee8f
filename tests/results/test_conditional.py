"""Densities given a condition."""

import dataclasses

import numpy as np
import pytest
from known_counts import (
    COUNTED,
    OFF,
    ON,
    M,
    N,
    gene_density,
    lattice_of,
    messenger_density,
    poisson_density,
    poisson_field,
    protein_given,
)
from known_densities import density_of, grid_mesh, interpolate, normal_field
from scipy import stats

import safem_fenicsx as safem
from safem_fenicsx.results import Absorbed, Trust
from safem_fenicsx.results._absorbed import Sheet

SURE = {"trust": Trust(jumps=0.0), "diagnostics": COUNTED}


def normal_density(dimension, cells):
    law = stats.multivariate_normal([100.0] * dimension, 100 * np.eye(dimension))
    return density_of(normal_field(law, cells), **SURE)


def test_poisson_counts_given_their_sum_are_binomial():
    p = poisson_density().given("M + N == 24")
    law = stats.binom(24, 3.5 / 24)
    assert p.marginal("M").pdf({"M": range(12)}) == pytest.approx(law.pmf(range(12)))
    assert (p.mean["M"], p.variance["N"]) == pytest.approx((law.mean(), law.var()))
    assert p.condition == "M + N == 24" and "of M and N given M + N == 24\n" in str(p)
    assert p.diagnostics.error_estimate == pytest.approx(1e-9 / stats.poisson.pmf(24, 24))
    assert p.diagnostics.trust.error == 0 and poisson_density().condition is None
    assert [mode.counts for mode in p.modes()] == [{"M": 3, "N": 21}]


def test_conditions_add_up():
    p = poisson_density().given("M == 0 or M == 1").given("N > 20")
    assert p.condition == "(M == 0 or M == 1) and (N > 20)"
    assert p.pdf({"M": 1, "N": [20, 21]}) == pytest.approx([0, 3.5 / 4.5 * N.pmf(21) / N.sf(20)])
    assert p.diagnostics.trust.share == pytest.approx(M.cdf(1) * N.sf(20))


def test_a_count_that_is_given_is_exact():
    p = poisson_density().given("M == 3")
    assert (p.mean["M"], p.std["M"]) == (3, 0)


def test_counts_that_a_condition_skips_make_no_valley():
    (mode,) = poisson_density().given("mod(N, 3) == 0").modes()
    assert mode.counts == {"M": 3, "N": 21}


def test_one_state_of_a_promoter():
    p, x = gene_density().given("G == 1"), np.array([600, 880.0, 930.0])
    assert p.marginal("P").pdf({"P": x}) == pytest.approx(ON.pdf(x), abs=1e-7)
    assert p.mean == pytest.approx({"F": 0, "G": 1, "P": 900}) and p.std["G"] == 0
    assert p.log_likelihood({"G": [1], "P": [880]}) == pytest.approx(ON.logpdf(880), abs=1e-5)


def test_the_counts_given_a_continuous_species():
    counts = np.arange(26)
    for text, edges in [("P > 403", 403), ("P > 103 * M", 103 * counts)]:
        weights = M.pmf(counts) * protein_given(counts).sf(edges)
        found = messenger_density().given(text).marginal("M").pdf({"M": counts})
        assert found == pytest.approx(weights / weights.sum(), abs=1e-6)


def test_the_function_keeps_the_step_that_a_condition_leaves():
    from dolfinx import fem
    from ufl import dx

    p = gene_density().given("G == 0 or P > 903")
    share = 0.3 + 0.7 * ON.sf(903)
    total = fem.assemble_scalar(fem.form(p.function * dx))
    assert p.function.function_space.mesh.comm.allreduce(total) == pytest.approx(1, abs=1e-6)
    exact = [0.3 * OFF.pdf(600) / share, 0, 0.7 * ON.pdf(904) / share]
    assert p.marginal("P").pdf({"P": [600, 902, 904]}) == pytest.approx(exact, abs=1e-7)


def test_a_mesh_is_cut_along_a_plane():
    p, law = normal_density(2, 20).given("X > Y"), stats.halfnorm(scale=200**0.5)
    assert p.mean["X"] - p.mean["Y"] == pytest.approx(law.mean(), rel=1e-4)
    assert p.probability("X - Y < 7") == pytest.approx(law.cdf(7), abs=1e-4)
    assert p.pdf({"X": [99.9, 100.1], "Y": 100}) == pytest.approx([0, 1 / (100 * np.pi)], rel=1e-3)


def test_a_peak_on_the_boundary_is_a_mode():
    p = normal_density(1, 40).given("X < 93 or X > 111")
    assert [mode.counts["X"] for mode in p.modes()] == pytest.approx([93, 111], abs=0.01)


def test_a_curved_boundary_is_followed_to_within_the_stated_error():
    p = normal_density(2, 20).given("(X - 100)^2 + (Y - 100)^2 < 100")
    # The square of the radius is exponential, here cut off at half its mean.
    assert p.variance["X"] == pytest.approx(100 * stats.truncexpon(0.5).mean(), rel=1e-3)
    peak = 1 / (200 * np.pi * stats.expon.cdf(0.5))
    missed = abs(p.pdf({"X": 100, "Y": 100}) / peak - 1)
    assert missed < p.diagnostics.error_estimate + 2e-5 < 1e-3 and len(p.modes()) == 1


def test_a_condition_within_one_cell():
    p = normal_density(1, 40).given("(X - 101)^2 < 0.01")
    assert p.pdf({"X": [101, 101.2]}) == pytest.approx([5, 0], rel=1e-3)


@pytest.mark.parametrize(
    ("make", "condition"),
    [
        (poisson_density, "M == 2.5"),
        (poisson_density, "M > 500"),
        (gene_density, "G == 2"),
        (gene_density, "K < 0"),
        (gene_density, "P^2 < 100"),
        (lambda: normal_density(1, 40), "X > 100 and X < 100"),
    ],
)
def test_probability_zero_is_refused(make, condition):
    with pytest.raises(safem.SafemError, match="has probability zero"):
        make().given(condition)


def test_a_rare_condition_magnifies_the_error():
    loose = dataclasses.replace(COUNTED, error_estimate=1e-4)
    p = lattice_of(poisson_field(3.5), "M", diagnostics=loose)
    with pytest.warns(safem.AccuracyWarning, match="probability of only 0.0033.*tol=2e-06"):
        tail = p.given("M > 9")
    assert tail.diagnostics.error_estimate == pytest.approx(1e-4 / M.sf(9))
    assert len(tail.diagnostics.warnings) == 1


def test_a_rare_condition_magnifies_the_distance_from_the_master_equation():
    p = lattice_of(gene_density()._joint.living.field, "PG", trust=Trust(jumps=0.01))
    assert p.given("G == 1").diagnostics.trust.error == pytest.approx(0.01 / 0.7)
    with pytest.warns(safem.ApproximationWarning, match="condition of probability 0.11"):
        assert p.given("P > 930").diagnostics.trust.verdict == "poor"


def test_the_absorbed_states_can_be_singled_out():
    place = Absorbed.at(np.array([[0.0, 70.0], [0.0, 80.0]]), np.array([0.1, 0.3]))
    living = poisson_field(3.5, 20.5)
    living = living.with_values(living.values * (living.states.counts[:, :1] > 0))
    p = lattice_of(living, "MN", absorbed=0.4, place=place, time=1.0)
    ended = p.given("M == 0", absorbed=True)
    assert ended.absorbed == 1 and (ended.mean["N"], ended.variance["N"]) == pytest.approx(
        (77.5, 18.75)
    )
    assert ended.marginal("N", absorbed=True).pdf({"N": [70, 80]}) == pytest.approx([0.25, 0.75])
    with pytest.raises(safem.SafemError, match="pass absorbed=True"):
        p.given("M == 0", absorbed=False)
    with pytest.warns(safem.SafemWarning, match="given leaves out the probability of 0.4"):
        assert p.given("M == 1").mean == pytest.approx({"M": 1, "N": 20.5})
    one = 0.6 * M.pmf(1) / M.sf(0)
    assert p.given("M <= 1", absorbed=True).mean["M"] == pytest.approx(one / (one + 0.4))


def test_probability_on_a_wall_is_cut_too():
    field = interpolate(
        lambda u: stats.norm.pdf(u[:, 0], 50, 5), grid_mesh([np.arange(20, 81, 2.0)]), 4
    )
    sheet = Sheet(np.zeros(2), np.array([[0.0], [1.0]]), field.with_values(0.2 * field.values))
    place = dataclasses.replace(Absorbed.nowhere(2), sheets=(sheet,))
    living = normal_density(2, 12)._joint.living.field
    p = density_of(living, absorbed=0.2, place=place, time=1.0, **SURE)
    ended, law = p.given("X <= 0 and Y > 51", absorbed=True), stats.truncnorm(0.2, np.inf, 50, 5)
    assert (ended.mean["Y"], ended.std["Y"]) == pytest.approx((law.mean(), law.std()), rel=1e-5)
    assert ended.probability("Y < 55", absorbed=True) == pytest.approx(law.cdf(55), abs=1e-5)
