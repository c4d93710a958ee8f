"""Autocorrelations and power spectra, against the closed forms of linear networks."""

import cells
import dynamics
import genes
import numpy as np
import pytest
import scipy.linalg

import safem_fenicsx as safem
from safem_fenicsx import SafemError, models

LAGS, FREQUENCIES = np.array([0, 0.05, 0.4, 1, 3, 10]), np.array([0, 0.3, 1, 4])


def assert_linear(found, names, drift, noise):
    """With linear rates, the covariance decays as the mean does."""
    covariance = scipy.linalg.solve_continuous_lyapunov(drift, -np.array(noise, dtype=float))
    later = np.array([scipy.linalg.expm(np.multiply(drift, lag)) @ covariance for lag in LAGS])
    later /= np.sqrt(np.outer(*[np.diag(covariance)] * 2))
    responses = [np.linalg.inv(1j * w * np.eye(len(names)) - drift) for w in FREQUENCIES]
    for k, name in enumerate(names):
        values, errors = found.autocorrelation(name, LAGS, error=True)
        assert (np.abs(values - later[:, k, k]) <= errors + 1e-6).all() and errors.max() < 0.03
        power = [(each @ noise @ each.conj().T)[k, k].real for each in responses]
        assert found.power(name, FREQUENCIES, error=True)[0] == pytest.approx(power, rel=0.02)
        time = power[0] / 2 / covariance[k, k]
        assert found.correlation_time(name) == pytest.approx(time, rel=0.01)
    both = found.cross_correlation(names[0], names[-1], [*LAGS, *-LAGS])
    assert both == pytest.approx([*later[:, -1, 0], *later[:, 0, -1]], abs=0.01)


@pytest.mark.parametrize("k", [0.5, 300, 1e8])
def test_birth_and_death(k):
    assert_linear(safem.correlation(cells.supply(k)), ["M"], [[-1]], [[2 * k]])


def test_bursts():
    assert_linear(safem.correlation(cells.bursts(2, 5)), ["M"], [[-1]], [[2 * 55 + 10]])


def test_a_messenger_and_its_protein():
    found = safem.correlation(models.gene_expression())
    assert not found.discrete
    assert_linear(found, ["M", "P"], [[-1, 0], [4, -0.2]], np.diag([100, 400]))


@pytest.mark.parametrize(("k", "discrete"), [(30, "all"), (3e4, "G")])
def test_a_promoter_and_its_product(k, discrete):
    found = safem.correlation(genes.two_state(4, 2, k), discrete=discrete)
    assert_linear(found, ["G", "M"], [[-6, 0], [k, -1]], np.diag([8 / 3, 4 * k / 3]))


def test_switching_is_the_slowest_decay():
    found, rate = (
        safem.correlation(models.schloegl()),
        safem.spectrum(models.schloegl()).eigenvalues,
    )
    early, late = found.autocorrelation("X", [10, 20])
    assert np.log(late / early) / 10 == pytest.approx(rate[1].real, rel=0.01)


def test_a_cycle_has_the_peak_of_floquets_theory():
    found, theory = safem.correlation(models.brusselator(1e4)), dynamics.brusselator_cycle(1e4)
    pace, width = theory.eigenvalue.imag, -theory.eigenvalue.real
    power = found.power("X", pace + width * np.array([-1, 0, 1]))
    assert np.sqrt(power[0] * power[2]) / power[1] == pytest.approx(0.5, abs=0.03)
    assert len(found.plot()[1].lines) == 2


def test_bad_arguments_are_refused():
    found = safem.correlation(cells.supply())
    with pytest.raises(SafemError, match="not a species"):
        found.autocorrelation("Q", 1)
    with pytest.raises(SafemError, match="lags"):
        found.autocorrelation("M", [np.nan])


def test_a_trace_of_a_slow_species_in_a_fast_one_is_in_the_error():
    found = safem.correlation(genes.network({"-> A": 1e10, "A ->": 1e8, "-> B": 100, "B ->": 1}))
    time, error = found.correlation_time("A", error=True)
    assert abs(time - 1e-8) < 1.1 * error
    with pytest.warns(safem.AccuracyWarning, match="too small a part"):
        found.correlation_time("A")


def test_a_light_well_that_sets_the_correlation_time_is_weighed_exactly():
    law, x = "100 * (0.15 + 2 * X^4 / (1e8 + X^4))", np.arange(400.0)
    network = safem.Network(
        [safem.Reaction("-> X", propensity=law), safem.Reaction("X ->", rate=1)]
    )
    up = 100 * (0.15 + 2 * x**4 / (1e8 + x**4))
    p = np.append(1, np.cumprod(up[:-1] / x[1:]))
    y = x - x @ (p := p / p.sum())
    flux = np.where(y < 0, np.cumsum(y * p), y * p - np.cumsum((y * p)[::-1])[::-1])
    wanted = (flux**2 / up / p)[:-1].sum() / (y**2 @ p)
    assert safem.correlation(network).correlation_time("X") == pytest.approx(wanted, rel=0.02)
