"""The gradient of the likelihood, and fitting rate constants with it."""

import exact
import numpy as np
import pytest
import scipy.optimize

import safem_fenicsx as safem
from safem_fenicsx import Settings, models
from safem_fenicsx.sampling import simulate

CELLS = 2000


def gillespie_cells(network, interval):
    """Nearly independent cells, from the jump process itself and not from our density."""
    runs = simulate(
        network, T=CELLS * interval, Q=1 / interval, B=interval, starts=[network.initial], seed=1
    )
    return dict(zip(runs.coordinates, runs.points[:CELLS].T, strict=True))


def fit(network, counts, start, settings=None):
    def cost(logs):
        rates = np.exp(logs)
        trial = network.replace(parameters=dict(zip(start, rates, strict=True)))
        s = safem.sensitivity(trial, list(start), settings=settings)
        gradient = rates * s.log_likelihood_gradient(counts)
        return -s.density.log_likelihood(counts) / CELLS, -gradient / CELLS

    logs = np.log([*start.values()])
    bounds = [(log - 1, log + 1) for log in logs]
    found = scipy.optimize.minimize(cost, logs, jac=True, bounds=bounds)
    # The optimiser's own flag can be set half way along a valley, and unset at its lowest point.
    assert np.abs(found.jac).max() < 0.01
    return np.exp(found.x)


@pytest.fixture(scope="module")
def gene():
    return safem.sensitivity(models.gene_expression(), ["transcription", "protein_decay"], tol=1e-3)


@pytest.mark.slow
def test_two_rate_constants_are_recovered_from_2000_cells():
    network = models.gene_expression()
    counts = gillespie_cells(network, interval=20)
    start = {"transcription": 35, "translation": 6.5}
    rates = fit(network, counts, start, Settings(samples=counts))
    assert rates == pytest.approx([50, 4], rel=1e-2)  # the standard errors are 0.3%
    # The likelihood's maximum all but matches the two means, which these two rates set.
    means = counts["M"].mean(), counts["P"].mean()
    assert rates == pytest.approx([means[0], 0.2 * means[1] / means[0]], rel=5e-4)


@pytest.mark.slow
def test_a_fit_survives_outliers_and_an_unobserved_species_with_no_settings():
    network = models.gene_expression()
    counts = {"P": gillespie_cells(network, interval=20)["P"].astype(float)}
    counts["P"][:3] = 0, 1e4, 1e12
    rates = fit(network, counts, {"transcription": 35, "translation": 5})
    # Only the protein's variance tells the two apart, to 4%. Their product is its mean.
    assert rates == pytest.approx([50, 4], rel=0.12)
    assert rates.prod() == pytest.approx(200, rel=5e-3)


def test_the_gradient_is_that_of_the_exact_likelihood():
    x = np.array([70.0, 95, 130, 210, 330, 400, 470])
    more, less = (exact.schloegl_table(k1=2250 + h) for h in (1e-2, -1e-2))
    wanted = np.interp(x, more.counts["X"], np.log(more.density / less.density)) / 2e-2
    s = safem.sensitivity(models.schloegl(), "k1")
    assert [s.log_likelihood_gradient({"X": [one]}) for one in x] == pytest.approx(wanted, rel=2e-3)
    assert s.log_likelihood_gradient({"X": x}) == pytest.approx(wanted.sum(), rel=2e-3)


def test_the_gradient_matches_finite_differences_of_solves(gene):
    both, unobserved = {"M": [41, 50, 62], "P": [930, 1080, 1100]}, {"P": [900, 950, 1130]}
    outliers, network = {"M": [0, 500], "P": [1e6, 3]}, gene.density.network
    for row, name in enumerate(gene.parameters):
        values = network.parameters[name] * np.array([0.998, 1.002])
        less, more = safem.sweep(network, name, values, tol=1e-4)
        for counts in (both, unobserved, outliers):
            wanted = (more.log_likelihood(counts) - less.log_likelihood(counts)) / np.ptp(values)
            assert gene.log_likelihood_gradient(counts)[row] == pytest.approx(wanted, rel=5e-3)


def test_bad_counts_are_refused(gene):
    for counts, message in [
        ({"Q": [1]}, "not a species"),
        ({"P": [np.inf]}, "finite"),
        ({"M": [1, 2], "P": [3]}, "differ in shape"),
    ]:
        with pytest.raises(safem.SafemError, match=message):
            gene.log_likelihood_gradient(counts)
    assert gene.log_likelihood_gradient({"P": []}).tolist() == [0, 0]
