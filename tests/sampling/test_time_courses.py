"""Rates that depend on time. From zero, immigration and death give a Poisson law at every time."""

import itertools

from mpi4py import MPI

import numpy as np
import pytest
from scipy import integrate, stats

from safem_fenicsx import (
    ApproximationWarning,
    ModelError,
    Network,
    Reaction,
    SafemWarning,
    UnboundedGrowthError,
)
from safem_fenicsx.kernels import bound_rates, kernel, kinetics_of
from safem_fenicsx.model import reduce
from safem_fenicsx.sampling import simulate, starting_points, steady_states
from safem_fenicsx.sampling._run_state import bounds_space

SAMPLERS = ("gillespie", "tau", "langevin")
# Each input, in the model's words and in NumPy's, and the times that a quadrature must know of.
INPUTS = {
    "wave": ("1 + sin(3 * t)", lambda t: 1 + np.sin(3 * t), []),
    "off, then on": ("piecewise(1, t >= 2.5, 0)", lambda t: t >= 2.5, [2.5]),
    "ramp from rest": ("max(0, t - 1.2)^2", lambda t: max(0, t - 1.2) ** 2, [1.2]),
    "square wave": ("2 * (t - floor(t) < 0.3)", lambda t: 2 * (t % 1 < 0.3), np.arange(40) / 10),
    "flash": (
        "1e7 * (t > 1.7 && t < 1.7000001)",
        lambda t: 1e7 * (1.7 < t < 1.7000001),
        [1.7, 1.7000001],
    ),
    "smooth flash": (
        "500 * exp(-1e6 * (t - 2.2)^2)",
        lambda t: 500 * np.exp(-1e6 * (t - 2.2) ** 2),
        [2.19, 2.21],
    ),
    "weak and quick": (
        "1 + 0.01 * cos(8 * pi * t)",
        lambda t: 1 + 0.01 * np.cos(8 * np.pi * t),
        [],
    ),
}


def immigration(law, **options):
    return Network([Reaction("-> X", propensity=law), Reaction("X ->", rate=1)], **options)


def exact_mean(name, time):
    _, rate, breaks = INPUTS[name]
    edges = [0, *(t for t in breaks if 0 < t < time), time]
    pieces = itertools.pairwise(edges)
    return sum(integrate.quad(lambda s: rate(s) * np.exp(s - time), *ends)[0] for ends in pieces)


@pytest.mark.parametrize("name", INPUTS)
@pytest.mark.parametrize(
    ("sampler", "scale", "runs"),
    [("gillespie", 10, 2000), ("tau", 10, 1000), ("tau", 1e5, 100), ("langevin", 1e7, 100)],
)
def test_immigration_at_a_changing_rate_is_poisson(name, sampler, scale, runs):
    network = immigration(f"{scale} * ({INPUTS[name][0]})")
    samples = simulate(network, T=4, Q=1, starts=[0] * runs, sampler=sampler)
    for time, counts in enumerate(samples["X"].reshape(runs, 4).T, 1):
        mean = scale * exact_mean(name, time)
        # The approximate samplers promise a fraction of a run's own scatter.
        bias = 0 if sampler == "gillespie" else 0.2 * mean**0.5
        assert abs(counts.mean() - mean) <= 4 * np.sqrt(mean / runs) + bias + 1e-3
        assert abs(counts.var() - mean) <= 4 * np.sqrt((mean + 2 * mean**2) / runs) + 1e-3


def test_a_condition_may_compare_a_count_with_the_time():
    # X is made at once whenever it falls behind the clock.
    network = Network([Reaction("-> X", propensity="piecewise(1e6, X < t - 0.5, 0)")])
    samples = simulate(network, T=20, Q=1, starts=[0])
    assert samples.sampler == "gillespie" and samples["X"].tolist() == list(range(1, 21))


def test_a_death_rate_that_changes_leaves_a_binomial_law():
    network = Network([Reaction("X ->", propensity="2 * t * X")], initial={"X": 6})
    counts = simulate(network, T=1, Q=1, starts=[6] * 3000, sampler="gillespie")["X"]
    observed = np.bincount(counts.astype(int), minlength=7)
    expected = 3000 * stats.binom.pmf(np.arange(7), 6, np.exp(-1))
    assert observed[0] > 100 and stats.chisquare(observed, expected).pvalue > 1e-3


def test_a_fast_species_keeps_up_with_its_input():
    reactions = [Reaction("-> X", propensity="1e14 * (2 + sin(t))"), Reaction("X ->", rate=1e6)]
    samples = simulate(Network(reactions), T=6, Q=1)
    mean = 1e8 * (2 + np.sin(samples.times) - 1e-6 * np.cos(samples.times))
    scores = (samples["X"] - mean) / np.sqrt(mean)
    assert samples.sampler == "langevin" and stats.kstest(scores, "norm").pvalue > 1e-3


@pytest.mark.parametrize("rate", [10, 100, 1000])
def test_a_species_lags_behind_its_input_by_its_own_lifetime(rate):
    reactions = [
        Reaction("-> X", propensity=f"1e8 * {rate} * (2 + sin(t))"),
        Reaction("X ->", rate),
    ]
    samples = simulate(Network(reactions), B=3, T=6, Q=1, sampler="langevin")
    t = samples.times
    mean = 1e8 * (2 + rate * (rate * np.sin(t) - np.cos(t)) / (1 + rate**2))
    scores = ((samples["X"] - mean) / np.sqrt(mean)).reshape(40, 6)
    assert np.abs(scores.mean(axis=0)).max() < 0.2 + 4 / np.sqrt(40)


def test_leaps_follow_a_decay_of_many_molecules_to_within_its_noise():
    network = Network([Reaction("X ->", propensity="2 * X * (t > 2)")], initial={"X": 1e6})
    counts, left = simulate(network, T=3, Q=1 / 3, sampler="tau")["X"], np.exp(-2)
    assert abs(counts.mean() - 1e6 * left) < (0.2 + 4 / 40**0.5) * np.sqrt(1e6 * left * (1 - left))


@kernel("bounds on rates")
def bounds_of(kinetics, x, since, until, bounds):
    bound_rates(kinetics, x, since, until, bounds)


@pytest.mark.serial
@pytest.mark.parametrize(
    "law",
    [
        "2 + sin(5 * t) * cos(t) + X * tanh(t - 3)",
        "abs(tan(t)) + 1 / (t - 3)^2 + (t - 4)^-3",
        "(sin(t) + abs(sin(t)))^2.5 + X / (1 + (t / 2)^3) + 0.5^t + t^t",
        "acos(sin(t) * cos(t)) + log(1 + t) + cosh(t - 3) - sinh(t / 9) + atan(-t)",
        "piecewise(t, ceil(t) == 3, sqrt(t - 4), t > 4, min(X, t)) * X",
        "5 / (1 + (2 + sin(t)) / (X - 2)^2)",
    ],
)
def test_bounds_hold_every_rate_and_close_in(law):
    system, random = reduce(immigration(law)), np.random.default_rng(0)
    kinetics, x, slack = kinetics_of(system), np.array([2.0]), []
    bounds = bounds_space(kinetics)
    for since, width in zip(random.uniform(0, 6, 300), [5, 0.5, 1e-7] * 100, strict=True):
        bounds_of(kinetics, x, since, since + width, bounds)
        times = np.linspace(since, since + width, 200)
        rates = system.propensities(np.full((200, 1), 2.0), times)[:, 0]
        low, high = bounds[:, -2]
        assert low <= rates.min() * (1 + 1e-9) + 1e-12 and rates.max() <= high * (1 + 1e-9) + 1e-12
        slack.append((high - low) / (1 + rates.max()))
    assert max(slack[2::3]) < 1e-3


def test_by_default_runs_follow_the_initial_counts_from_time_zero():
    samples = simulate(immigration("20 * (t > 1)", initial={"X": 7}), T=5)
    assert (samples.sampler, samples.B, samples.starts.tolist()) == ("gillespie", 0, [[7]] * 40)
    assert samples.times[:100] == pytest.approx(np.arange(1, 101) / 20) and len(samples) == 4000
    assert np.isnan(samples.relaxation_time) and not samples.moments().converged


def test_the_clock_of_the_rates_runs_through_the_burn_in():
    samples = simulate(immigration("100 * (t < 10)"), B=10, T=2, Q=1)
    assert samples["X"][samples.times == 11].mean() == pytest.approx(100 / np.e, abs=4)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_seed_gives_the_same_time_course_on_any_number_of_ranks(sampler):
    network, options = immigration("50 + 40 * sin(t)"), {"T": 3, "sampler": sampler}
    together, alone = simulate(network, **options), simulate(network, comm=MPI.COMM_SELF, **options)
    np.testing.assert_array_equal(together.points, alone.points)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (simulate, "Give T"),
        (steady_states, "depends on time"),
        (starting_points, "depends on time"),
    ],
)
def test_questions_about_the_long_run_are_refused(ask, message):
    with pytest.raises(ModelError, match=message):
        ask(immigration("1 + sin(t)"))


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize(
    ("law", "message"),
    [
        ("9 * sqrt(2 - t)", "-> X.* is nan at .* time 2"),
        ("9 * sin(t)", "negative"),
        ("1 / abs(t - 1)", "is inf at .* time 1,"),
    ],
)
def test_a_law_that_loses_its_meaning_is_named(law, message, sampler):
    with pytest.raises(ModelError, match=message):
        simulate(immigration(law), T=5, sampler=sampler)


@pytest.mark.parametrize(
    ("law", "options"),
    [
        ("9 * cos(2 * pi * t)", {"T": 100}),  # sampled at its peaks
        ("9 * sin(t)", {"T": 8, "Q": 1 / 8}),
        ("9 * (t - 1)", {"T": 5, "B": 2}),
    ],
)
def test_a_law_that_is_negative_only_between_samples_is_named_with_the_time(law, options):
    with pytest.raises(ModelError, match=r"is negative .* time \d"):
        simulate(immigration(law), **options)


def test_a_law_may_be_negative_before_its_reactant_arrives():
    reactions = [
        Reaction("-> X", propensity="max(0, 50 * (t - 1))"),
        Reaction("X ->", propensity="X * (t - 1)"),
    ]
    mean = 50 * (1 - np.exp(-2))
    samples = simulate(Network(reactions), T=3, Q=1 / 3)
    assert samples["X"].mean() == pytest.approx(mean, abs=4 * np.sqrt(mean / len(samples)))


def test_a_changing_rate_of_a_mere_product_leaves_the_others_their_long_run():
    reactions = [Reaction("-> X", rate=10), Reaction("X ->", rate=1), Reaction("-> P", rate="t")]
    with pytest.warns(SafemWarning, match="Set aside P"):
        assert simulate(Network(reactions))["X"].mean() == pytest.approx(10, abs=0.5)
    assert simulate(Network(reactions), T=10, Q=0.1)["P"].mean() == pytest.approx(50, abs=5)


def test_a_changing_rate_of_an_absent_invader_makes_a_time_course():
    invasion = [Reaction("X + I -> 2 I", rate="1 + sin(t)"), Reaction("I ->", rate=1)]
    samples = simulate(Network([*immigration("10").reactions, *invasion]), T=1, Q=1)
    assert samples["X"].mean() == pytest.approx(10 * (1 - np.exp(-1)), abs=1.6)


def switching_gene(translation, decay):
    """One copy of a gene, which is on for 1/6 of the time, and an abundant protein."""
    reactions = [
        Reaction("Off <-> On", rate=(0.1, 0.5)),
        Reaction("On -> On + P", rate=f"{translation} * (1 + sin(t / 4))"),
        Reaction("P ->", rate=decay),
    ]
    return Network(reactions, initial={"Off": 1})


def test_a_single_gene_is_counted_although_diffusing_it_is_cheaper():
    samples = simulate(switching_gene(1e4, 5), T=480)
    assert samples.sampler != "langevin" and samples["On"].mean() == pytest.approx(1 / 6, abs=0.03)


def test_a_single_gene_is_counted_however_busy_its_product():
    samples = simulate(switching_gene(1e12, 1e5), T=10)
    level = 1e7 * samples["On"] * (1 + np.sin(samples.times / 4))
    assert samples.sampler == "partitioned" and 0.05 < samples["On"].mean() < 0.25
    assert np.mean(np.abs(samples["P"] - level) <= 5 * np.sqrt(level)) > 0.995


def test_a_single_gene_is_diffused_only_with_a_warning(monkeypatch):
    monkeypatch.setattr("safem_fenicsx.sampling._ensemble._BUDGET", 1e3)
    with pytest.warns(ApproximationWarning, match="few molecules of Off and On"):
        assert simulate(switching_gene(1e12, 1e5), T=10).sampler == "langevin"


def test_growth_beyond_all_counts_is_refused():
    network = Network([Reaction("X -> 2X", propensity="t * X")], initial={"X": 5})
    with pytest.raises(UnboundedGrowthError, match="before the last time"):
        simulate(network, T=20)
