"""Quantiles, entropy, mutual information and the current, against closed forms."""

import cells
import genes
import numpy as np
import pytest
import scipy.stats

import safem_fenicsx as safem
from safem_fenicsx import SafemError, models

SHARES = [0.01, 0.25, 0.5, 0.99]


@pytest.mark.parametrize("k", [0.7, 12, 400, 1e6])
def test_a_poisson_law(k):
    p, law = safem.solve(cells.supply(k)), scipy.stats.poisson(k)
    values, errors = p.quantile("M", SHARES, error=True)
    assert (np.abs(values - law.ppf(SHARES)) <= errors).all()
    assert errors[1:3].max() <= max(1, 0.03 * k**0.5) + 0.5
    chances = law.pmf(np.arange(law.ppf(1e-13), law.ppf(1 - 1e-13)))
    value, error = p.entropy(error=True)
    assert abs(value - scipy.stats.entropy(chances)) <= error + 1e-9 < 0.05
    assert p.entropy("M", base=2) == pytest.approx(value / np.log(2))


def test_what_a_protein_tells_of_its_messenger():
    p = safem.solve(models.gene_expression(), tol=1e-3)
    wanted = -np.log(1 - p.covariance[0, 1] ** 2 / np.diag(p.covariance).prod()) / 2
    assert p.mutual_information("M", "P") == pytest.approx(wanted, abs=2e-3)


@pytest.mark.parametrize(("k", "discrete"), [(20, "all"), (2000, "G")])
def test_what_a_product_tells_of_its_promoter(k, discrete):
    counts, p = np.arange(2 * k + 30), safem.solve(genes.two_state(2, 3, k), discrete=discrete)
    given = [genes.beta_poisson(*rates, k, counts) for rates in [(2, 3), (3, 3), (2, 4)]]
    wanted = scipy.stats.entropy(given, axis=1) @ [1, -0.4, -0.6]
    value, error = p.mutual_information("G", "M", error=True)
    assert abs(value - wanted) <= min(error + 1e-9, 2e-3)
    assert p.mutual_information("G", "F") == pytest.approx(scipy.stats.entropy([2, 3]), rel=1e-3)


@pytest.mark.parametrize(("scale", "discrete"), [(1e4, []), (1, "all")])
def test_the_current_round_a_linear_network(scale, discrete):
    """Its moment about the mean is the antisymmetric part of the drift times the covariance."""
    rates = {"-> A": 30 * scale, "A -> B": 1, "B ->": 2}
    p = safem.solve(genes.network(rates), discrete=discrete, tol=1e-3)
    axes = [p.mean[x] + np.linspace(-6, 6, 61) * p.std[x] for x in "AB"]
    axes = axes if scale > 1 else [np.arange(80), np.arange(50)]
    a, b = np.meshgrid(*axes)
    flows, area = p.current({"A": a, "B": b}), np.prod([np.diff(x)[0] for x in axes])
    turning = ((a - p.mean["A"]) * flows["B"] - (b - p.mean["B"]) * flows["A"]).sum() * area
    assert turning == pytest.approx(30 * scale, rel=0.01)
    assert p.plot_current().get_xlabel() == "A"


@pytest.mark.parametrize("discrete", ["all", []])
def test_the_current_over_time_is_what_the_tail_gains(discrete):
    (p,) = safem.evolve(cells.supply(400), [1], discrete=discrete)
    level, counts = 400 * (1 - np.exp(-1)), np.arange(150, 360)
    flows, errors = p.current({"M": counts}, error=True)
    wanted = (400 - level) * scipy.stats.poisson.pmf(counts, level)
    gap = np.abs(flows["M"] - wanted).sum()
    assert gap < 0.05 * wanted.sum() and errors["M"] < 0.1 * wanted.sum()


def test_bad_arguments_are_refused():
    p = safem.solve(cells.supply())
    for read, message in [
        (lambda: p.quantile("M", 1.1), "q "),
        (lambda: p.entropy("Q"), "not a species"),
        (lambda: p.entropy(base=1), "base"),
        (lambda: p.given("M > 3").current({"M": 5}), "no current"),
    ]:
        with pytest.raises(SafemError, match=message):
            read()
