"""Bursts in the samplers, against the negative binomial law and the master equation."""

from mpi4py import MPI

import numpy as np
import pytest
from scipy import stats

from safem_fenicsx import Network, Reaction
from safem_fenicsx.kernels import kernel
from safem_fenicsx.model import reduce
from safem_fenicsx.sampling import _costs, _runs, ensemble, simulate
from safem_fenicsx.sampling._random import negative_binomial
from safem_fenicsx.sampling._run_state import RUN


def bursty(rate, b, equation="-> {geometric(b)} P", **options):
    return Network([Reaction(equation, rate=rate), Reaction("P ->", rate=1)], {"b": b}, **options)


def fit(counts, pmf):
    """The p-value of a chi-squared test against the chances of 0, 1, ...; the rare are pooled."""
    assert (counts % 1 == 0).all()
    observed = np.bincount(counts.astype(int), minlength=len(pmf))[: len(pmf)]
    common = pmf * len(counts) > 10
    common[np.argmin(np.where(common, pmf, 1))] = False
    observed, expected = observed[common], pmf[common] * len(counts)
    rest = [np.append(each, len(counts) - each.sum()) for each in (observed, expected)]
    return stats.chisquare(*rest).pvalue


@kernel("negative binomial numbers")
def draw(run, count, mean, out):
    for i in range(len(out)):
        out[i] = negative_binomial(run, count, mean)


@pytest.mark.serial
@pytest.mark.parametrize(("count", "mean"), [(0.2, 30.0), (1.0, 4.0), (7.0, 0.3), (500.0, 2.0)])
def test_sums_of_bursts_are_negative_binomial(count, mean):
    out, run = np.empty(100_000), np.zeros(1, RUN)[0]
    draw(run, count, mean, out)
    assert fit(out, stats.nbinom.pmf(np.arange(3000), count, 1 / (1 + mean))) > 1e-3


@pytest.mark.parametrize("sampler", ["gillespie", "tau"])
@pytest.mark.parametrize(("rate", "b"), [(2.5, 4), (0.3, 25), (40, 0.05)])
def test_the_long_run_is_negative_binomial(sampler, rate, b):
    samples = simulate(bursty(rate, b), T=40_000, Q=0.125, B=10, starts=[0, 0], sampler=sampler)
    assert fit(samples["P"], stats.nbinom.pmf(np.arange(2000), rate, 1 / (1 + b))) > 1e-3


@pytest.mark.parametrize("sampler", ["gillespie", "tau", "partitioned"])
def test_one_burst_is_geometric_and_an_empty_one_takes_its_reactant(sampler):
    network = Network([Reaction("M -> {geometric(6)} P", rate=1)], initial={"M": 1})
    system = reduce(network, keep_products=True)
    states = ensemble(system, np.tile(system.initial, (1500, 1)), [40], sampler=sampler)[:, 0]
    assert not states[:, 0].any()
    assert fit(states[:, 1], stats.nbinom.pmf(np.arange(300), 1, 1 / 7)) > 1e-3


@pytest.mark.parametrize(
    ("sampler", "rate", "b"),
    [("tau", 3e3, 50), ("langevin", 3e3, 50), ("partitioned", 3e3, 50), ("partitioned", 2, 1e6)],
)
def test_large_counts_have_the_mean_and_the_variance(sampler, rate, b):
    starts = [rate * b] * 2
    samples = simulate(bursty(rate, b), T=3000, Q=1, B=5, starts=starts, sampler=sampler)
    moments, variance = samples.moments(), rate * b * (1 + b)
    assert samples.events < 200_000 and moments.variance_error < 0.06 * variance
    assert abs(moments.mean - rate * b) < 4 * moments.mean_error
    assert abs(moments.variance - variance) < 4 * moments.variance_error


def test_leaps_add_up_true_bursts():
    # The stand-ins alone would seldom give a small sum that is no multiple of theirs.
    network = Network([Reaction("-> {geometric(20)} P", rate=10)], initial={"P": 10**6})
    system = reduce(network, keep_products=True)
    runs = _runs.Runs(system, np.full((4000, 1), 1e6), "tau", 0, MPI.COMM_WORLD, "stay")
    made = runs.advance(np.array([0.5]))[:, 0, 0] - 1e6
    n, bursts = np.arange(1500), np.arange(1, 40)[:, None]
    pmf = stats.poisson.pmf(bursts.T[0], 5) @ stats.nbinom.pmf(n, bursts, 1 / 21)
    assert runs.events == 4000 and fit(made, pmf + np.exp(-5) * (n == 0)) > 1e-3


@pytest.mark.parametrize("sampler", ["gillespie", "tau"])
@pytest.mark.parametrize(("taken", "made"), [(0, 0), (0, 2), (1, 0), (2, 0)])
def test_a_burst_stops_short_of_a_wall(sampler, taken, made):
    top, b = 14, 3.0
    equation = f"{{{taken}}} P -> {{{made}}} P + {{geometric(b)}} P"
    reactions = [Reaction(equation, propensity="2 * (P >= 2)"), Reaction("-> P", rate=1)]
    network = Network([*reactions, Reaction("P ->", rate=1)], {"b": b}, walls={"P": (0, top)})
    rates = np.diag(np.ones(top), 1) + np.diag(np.arange(1.0, top + 1), -1)
    for count in range(2, min(top, top + taken - made) + 1):
        for n in range(200):
            rates[count, min(count - taken + made + n, top)] += 2 * b**n / (1 + b) ** (n + 1)
    law = np.abs(np.linalg.svd(rates.T - np.diag(rates.sum(axis=1)))[2][-1])
    samples = simulate(network, T=50_000, Q=0.125, B=10, starts=[3, 3], sampler=sampler)
    assert samples.maximum == top and fit(samples["P"], law / law.sum()) > 1e-3


@pytest.mark.serial
def test_a_network_s_own_loop_draws_the_same_bursts(monkeypatch):
    more = [Reaction("P -> {geometric(2)} Q", rate=1), Reaction("Q ->", rate=1)]
    network = Network([*bursty(5, 4).reactions, *more], {"b": 4}, walls={"P": (0, 25)})
    options = {"T": 500, "Q": 1, "B": 1, "starts": [[0, 0]] * 3, "sampler": "gillespie"}
    shared, made, loop = simulate(network, **options), [], _runs.specialised_loop
    monkeypatch.setattr(_runs, "specialised_loop", lambda *k: made.append(k) or loop(*k))
    monkeypatch.setattr(_costs, "_TELLING_EVENTS", 1)
    monkeypatch.setattr(_costs, "_REPAYING_EVENTS", shared.events / 2)
    np.testing.assert_array_equal(simulate(network, **options).points, shared.points)
    assert len(made) == 1


def test_rare_large_bursts_are_not_diffused():
    slow = [Reaction("P -> P + Q", rate=1e-3), Reaction("Q ->", rate=1e-2)]
    samples = simulate(Network([*bursty(0.5, 1e6).reactions, *slow], {"b": 1e6}))
    assert samples.sampler == "partitioned"
    assert stats.kstest(samples["P"][::4], stats.gamma(0.5, scale=1e6).cdf).pvalue > 1e-3
