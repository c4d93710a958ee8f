"""The loop and the analyses know only the interface: here they solve the master equation."""

import functools

from mpi4py import MPI

import numpy as np
import pytest
from counted_line import CountedLine
from scipy.stats import poisson

from safem_fenicsx import Network, Reaction
from safem_fenicsx.analysis._adapt import adapt
from safem_fenicsx.analysis._stationary import attempt_stationary
from safem_fenicsx.analysis.passage._backward import Passage, attempt_passage
from safem_fenicsx.analysis.passage._quasi_stationary import attempt_survival
from safem_fenicsx.analysis.spectrum._eigenmodes import Sought
from safem_fenicsx.analysis.spectrum._eigenvalues import attempt_spectrum
from safem_fenicsx.discretisation import pose

pytestmark = pytest.mark.serial

FIVE = Network([Reaction("-> X", rate=5), Reaction("X ->", rate=1)], initial={"X": 5})
WELL = np.array([[5.0]])


def line(network, cells, stop=None):
    return CountedLine(pose(network, 1e-8, 0, None, MPI.COMM_SELF), cells, stop)


def test_a_truncation_grows_until_the_density_is_poisson():
    outcome = adapt(line(FIVE, 8), functools.partial(attempt_stationary, wells=WELL))
    found = outcome.attempt.result.result.density.integrals()
    assert outcome.attempts > 2 and outcome.attempt.error < 1e-8
    assert np.abs(found - poisson.pmf(np.arange(len(found)), 5)).sum() < 1e-8


def test_wells_that_switch_once_in_ages_get_the_weights_of_detailed_balance():
    making = Reaction("-> X", propensity="20 + 600 * X^4 / (X^4 + 300^4)")
    first = line(Network([making, Reaction("X ->", rate=1)]), 900)
    outcome = adapt(first, functools.partial(attempt_stationary, wells=np.array([[20], [580]])))
    rates = outcome.attempt.discretisation.rates
    logs = np.append(0, np.cumsum(np.log(np.diag(rates, 1) / np.diag(rates, -1))))
    exact = np.exp(logs - logs.max())
    found = outcome.attempt.result.result.density.integrals()
    assert exact[20:580].min() < 1e-13 * min(exact[20], exact[580])
    for well in (slice(0, 200), slice(300, None)):
        assert found[well].sum() == pytest.approx(exact[well].sum() / exact.sum(), rel=1e-9, abs=0)


def test_the_eigenvalues_of_birth_and_death_are_whole_numbers():
    attempt = functools.partial(attempt_spectrum, Sought(4, 1.0, 0.0, WELL), WELL)
    modes = adapt(line(FIVE, 20), attempt).attempt.result.found.modes
    assert [mode.value for mode in modes] == pytest.approx([0, -1, -2, -3], abs=1e-7)


@pytest.mark.parametrize("target", [12, 60])
def test_a_passage_time_is_the_sum_over_its_steps(target):
    passage = Passage(WELL[0], 1, WELL)
    outcome = adapt(line(FIVE, target + 1, target), functools.partial(attempt_passage, passage))
    steps = np.arange(5, target)
    exact = (poisson.cdf(steps, 5) / (5 * poisson.pmf(steps, 5))).sum()  # 1e41 for the second
    assert outcome.attempt.result.values[0] == pytest.approx(exact, rel=1e-9)


def test_the_rate_of_extinction_is_the_slowest_eigenvalue():
    outcome = adapt(line(FIVE, 40, 0), functools.partial(attempt_survival, WELL))
    rates = outcome.attempt.discretisation.rates
    slowest = np.linalg.eigvals((np.diag(rates.sum(axis=1)) - rates)[1:, 1:]).real.min()
    assert outcome.attempt.result.result.rate == pytest.approx(slowest, rel=1e-8)
