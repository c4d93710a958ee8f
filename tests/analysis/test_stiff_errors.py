"""The error estimate where fast reactions sit beside slow ones, and the check of the moments."""

from mpi4py import MPI

import numpy as np
import pytest
from scipy.stats import nbinom, poisson

import safem_fenicsx as safem
from safem_fenicsx import Network, Reaction, Settings, models
from safem_fenicsx._settings import with_defaults
from safem_fenicsx.fem.estimates._balance import balance
from safem_fenicsx.fem.estimates._truncation import artificial_boundary
from safem_fenicsx.fields._field import Field, lagrange
from safem_fenicsx.meshing._layout import build
from safem_fenicsx.meshing._preview import preview_of
from safem_fenicsx.model import reduce


def exchange(fast):
    steps = [Reaction("-> A", rate=80), Reaction("A <-> B", rate=(fast, fast))]
    return Network([*steps, Reaction("B ->", rate=1)], initial={"A": 80, "B": 80})


def quick_messenger(speed):
    values = {"transcription": 50 * speed, "mrna_decay": speed}
    return models.gene_expression().replace(parameters=values)


@pytest.mark.parametrize("fast", [1e6, 1e7])
def test_a_fast_exchange_leaves_independent_poisson_laws(fast):
    p, (a, b) = safem.solve(exchange(fast)), np.mgrid[20:150, 20:150]
    exact = poisson.pmf(a, 80) * poisson.pmf(b, 80)
    true = np.abs(p.pdf({"A": a, "B": b}) - exact).sum()
    assert true < p.diagnostics.error_estimate + p.diagnostics.trust.error < 0.015
    assert p.covariance == pytest.approx(80 * np.eye(2), abs=0.8)


@pytest.mark.slow
def test_a_slow_total_keeps_its_width_beside_a_fast_exchange():
    """Detailed balance makes X + Y negative binomial."""
    steps = [Reaction("-> X", rate=0.48), Reaction("X ->", propensity="X / (30 + X + Y)")]
    p = safem.solve(Network([*steps, Reaction("X <-> Y", rate=(1e5, 1e5))]))
    total = nbinom(31, 1 - 2 * 0.48)
    assert p.mean["X"] == pytest.approx(total.mean() / 2, rel=3e-3)
    assert p.covariance.sum() == pytest.approx(total.var(), rel=2e-2)


def test_a_mesh_that_starts_far_too_small_grows_until_the_moments_balance():
    p = safem.solve(models.birth_death(), settings=Settings(T=1e-3))
    counts = np.arange(200)
    assert np.abs(p.pdf({"X": counts}) - poisson.pmf(counts, 100)).sum() < 0.01


@pytest.mark.parametrize(("mean", "variance"), [(100.5, 100), (100, 106)])
def test_an_imbalance_implies_the_distance_from_the_right_density(mean, variance):
    """No solve is involved, so no estimate from degrees or tails could see these."""
    system, comm = reduce(models.birth_death()), MPI.COMM_WORLD
    preview = preview_of(system, with_defaults(Settings()), 1e-6, 0, comm)
    meshed = build(preview.layout, comm, preview.wells)
    x = meshed.simplices.points(lagrange(1, 4).points)[..., 0]

    def gamma(mean, variance):
        """The exact density is the one of mean and variance 100."""
        shape, y = (mean + 100) ** 2 / variance, (x + 100) / (mean + 100)
        return Field(meshed.simplices, 4, np.exp((shape - 1) * np.log(y) - shape * (y - 1)))

    right, wrong = gamma(100, 100).normalised(), gamma(mean, variance).normalised()
    true = right.with_values(right.values - wrong.values).absolute_integrals().sum()
    walls = artificial_boundary(system, meshed)
    assert balance(system, right, walls, comm).shift < 1e-5
    found = balance(system, wrong, walls, comm)
    assert (found.shift, found.mixing_time) == pytest.approx((true, 1), rel=0.1)


def test_time_scales_ten_decades_apart_are_solved():
    p = safem.solve(quick_messenger(1e10))
    assert (p.mean["P"], p.variance["P"]) == pytest.approx((1000, 1000), rel=2e-3)


@pytest.mark.filterwarnings("ignore::safem_fenicsx.ApproximationWarning")
def test_time_scales_beyond_floating_point_are_named():
    with pytest.warns(safem.AccuracyWarning, match="time scales"):
        p = safem.solve(quick_messenger(3e12), tol=1e-3)
    assert abs(p.variance["P"] / 1000 - 1) < 2 * p.diagnostics.error_estimate
