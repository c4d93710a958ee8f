"""Evolutions through events, against closed forms."""

import genes
import numpy as np
import pytest
import scipy.stats

import safem_fenicsx as safem
from safem_fenicsx import Event

COUNTS = np.arange(600)


def supply(k, *events, **options):
    return genes.network({"-> X": "k", "X ->": "g"}, {"k": k, "g": 1}, events=events, **options)


def pair(k, *events, **options):
    rates = {"-> X": "k", "X ->": 1, "-> Y": "c", "Y ->": 2}
    return genes.network(rates, {"k": k, "c": 2 * k}, events=events, **options)


def relaxed(mean, level, span):
    return level + (mean - level) * np.exp(-span)


def poisson(mean):
    return scipy.stats.poisson.pmf(COUNTS, mean)


def survivors(count, span):
    return scipy.stats.binom.pmf(COUNTS, count, np.exp(-span))


def assert_law(p, name, law):
    found = p.marginal(name, absorbed=True).pdf({name: COUNTS})
    assert (
        np.abs(found - law[: len(COUNTS)]).sum()
        <= 2 * (p.diagnostics.error_estimate + p.diagnostics.trust.error) + 1e-9
    )


@pytest.mark.parametrize("discrete", ["auto", "all", []])
def test_a_rate_steps_up_from_the_stationary_law(discrete):
    network = supply(60, Event(1, {"k": "4 * k"}))
    course = safem.evolve(network, [0, 0.5, 1, 1.5, 4], start="stationary", discrete=discrete)
    for p in course:
        assert_law(p, "X", poisson(relaxed(60, 240, max(p.time - 1, 0))))
        assert p.network == network
    assert course.diagnostics.error_estimate <= course.diagnostics.tol == 0.01


@pytest.mark.parametrize("start", [None, "stationary"])
def test_a_gene_is_induced_from_nothing(start):
    course = safem.evolve(supply(0, Event(2, {"k": 8})), [1, 2, 3], start=start)
    assert course.mean["X"][:2].tolist() == [0, 0]
    assert course[0].probability("X == 0") == 1 and not course[0].absorbed
    assert_law(course[2], "X", poisson(relaxed(0, 8, 1)))


@pytest.mark.parametrize("k", [4, 150])
def test_an_event_frees_a_species_that_was_constant(k):
    network = pair(k, Event(1, {"c": 10})).replace(parameters={"c": 0})
    course = safem.evolve(network, [0.5, 2], start="stationary")
    assert course[0].variance["Y"] == 0 and course.coordinates == ("X", "Y")
    assert_law(course[1], "Y", poisson(relaxed(0, 5, 2)))
    assert_law(course[1], "X", poisson(k))
    course.plot()


def test_an_event_stops_a_species_that_has_spread():
    rates = {"-> X": "k", "X ->": "g", "-> Y": 6, "Y ->": 2}
    network = genes.network(rates, {"k": 4, "g": 1}, events=[Event(1, {"k": 0, "g": 0})])
    (p,) = safem.evolve(network, [3])
    assert_law(p, "X", poisson(relaxed(0, 4, 1)))
    assert_law(p, "Y", poisson(relaxed(0, 3, 6)))


def test_molecules_are_added():
    course = safem.evolve(supply(5, Event(1, {"X": "X + 30"})), [1, 1.7], start="stationary")
    assert_law(course[0], "X", np.append(np.zeros(30), poisson(5)))
    assert_law(course[1], "X", np.convolve(poisson(5), survivors(30, 0.7)))


def test_an_abundant_species_stays_continuous_when_it_is_shifted_and_scaled():
    network = pair(1e6, Event(1, {"X": "X / 2 + 1000", "Y": "Y + X"}))
    course = safem.evolve(network, [1, 1.2], start="stationary")
    fade, wanted = np.exp([-0.2, -0.4]), np.array([[0.25e6, 0.5e6], [0.5e6, 2e6]])
    assert course.discrete == ()
    np.testing.assert_allclose(course[0].covariance, wanted, rtol=0.01)
    np.testing.assert_allclose(course.mean["X"], [501000, relaxed(501000, 1e6, 0.2)], rtol=1e-5)
    assert course[1].covariance[0, 1] == pytest.approx(0.5e6 * fade.prod(), rel=0.02)


def test_a_fraction_is_shared_between_whole_counts():
    (p,) = safem.evolve(supply(0, Event(0, {"X": "X / 4"}), initial={"X": 9}), [1e-9])
    assert p.mean["X"] == pytest.approx(2.25, abs=1e-6)
    (p,) = safem.evolve(supply(5, Event(1, {"X": "X / 2"})), [1], start="stationary")
    assert_law(p, "X", np.convolve(poisson(5), [0.5, 1, 0.5])[1::2].tolist() + [0] * 300)


@pytest.mark.parametrize("k", [6, 120])
def test_one_of_two_species_is_washed_out(k):
    course = safem.evolve(pair(k, Event(1, {"X": 0})), [1, 2], start="stationary")
    assert course[0].mean["X"] == pytest.approx(0, abs=1e-9)
    assert_law(course[1], "X", poisson(relaxed(0, k, 1)))
    assert_law(course[1], "Y", poisson(k))


def test_an_extinct_population_is_revived():
    network = genes.network({"X ->": 1}, initial={"X": 40}, events=[Event(5, {"X": "X + 3"})])
    before, after = safem.evolve(network, [4.9, 6])
    assert before.absorbed > 0.7
    assert_law(after, "X", np.convolve(survivors(40, 6), survivors(3, 1)))


def test_a_dose_raises_a_conserved_total():
    rates, dose = {"A -> B": 1, "B -> A": 3}, Event(1, {"A": "A + 8"})
    network = genes.network(rates, initial={"A": 4}, events=[dose])
    (p,) = safem.evolve(network, [9])
    assert_law(p, "B", scipy.stats.binom.pmf(COUNTS, 12, 0.25))
    assert p.mean["A"] + p.mean["B"] == pytest.approx(12)
    assert_law(safem.solve(network.after_events()), "B", scipy.stats.binom.pmf(COUNTS, 12, 0.25))
    assert_law(
        safem.evolve(network, [12], start=p)[0], "B", scipy.stats.binom.pmf(COUNTS, 12, 0.25)
    )


def test_a_total_that_would_be_uncertain_is_refused():
    rates = {"A -> B": 1, "B -> A": 3}
    network = genes.network(rates, initial={"A": 4}, events=[Event(1, {"A": 0})])
    for call in (lambda: safem.evolve(network, [2]), network.after_events):
        with pytest.raises(safem.ModelError, match="total of A and B would differ"):
            call()


def test_a_negative_count_is_refused():
    with pytest.raises(safem.ModelError, match=r"can leave X at -\d"):
        safem.evolve(supply(5, Event(1, {"X": "X - 3"})), [2])


def test_the_size_of_bursts_changes():
    rates, event = {"-> {geometric(b)} X": 2, "X ->": 1}, Event(1, {"b": 9})
    network = genes.network(rates, {"b": 3}, events=[event])
    before, after = safem.evolve(network, [0.5, 30], start="stationary")
    assert_law(before, "X", scipy.stats.nbinom.pmf(COUNTS, 2, 1 / 4))
    assert_law(after, "X", scipy.stats.nbinom.pmf(COUNTS, 2, 1 / 10))


def test_an_evolution_goes_on_from_a_density_with_the_events_that_are_left():
    network = supply(5, Event(1, {"X": "X + 10", "k": 9}), Event(2, {"k": "k + 1"}))
    middle, whole = safem.evolve(network, [1, 3])
    (continued,) = safem.evolve(network, [3], start=middle)
    assert safem.distance(continued, whole) < 1e-6
    assert whole.mean["X"] == pytest.approx(relaxed(relaxed(relaxed(0, 5, 1) + 10, 9, 1), 10, 1))
    assert middle.probability("X >= k") == pytest.approx(middle.probability("X >= 9"))


def test_the_stated_error_counts_every_leg():
    doses = [Event(time, {"X": "X + 200"}) for time in range(1, 5)]
    course = safem.evolve(supply(1000, *doses), [0.5, 2.5, 4.5], start="stationary", discrete=[])
    errors = [p.diagnostics.error_estimate for p in course]
    assert errors[0] < errors[1] < errors[2] <= 0.01
    assert course.mean["X"][2] == pytest.approx(
        1000 + 200 * np.exp(-np.arange(4) - 0.5).sum(), 1e-4
    )


def test_a_counted_leg_after_a_continuous_one_is_not_exact():
    (p,) = safem.evolve(supply(200, Event(0.5, {"k": 0})), [6], start="stationary")
    assert p.discrete and not p.diagnostics.trust.exact


@pytest.mark.parametrize(
    "call",
    [
        safem.solve,
        safem.spectrum,
        safem.sensitivity,
        safem.quasi_stationary,
        lambda network: safem.first_passage(network, {"X": 1}, "X > 9"),
        lambda network: safem.sweep(network, "k", [1, 2]),
        lambda network: safem.sampling.simulate(network),
    ],
)
def test_the_long_run_names_the_events_and_the_remedy(call):
    network = supply(5, Event(3, {"k": 9}, name="inducer"))
    with pytest.raises(safem.ModelError, match=r"inducer at time 3 \(k = 9\).*before_events\(\)"):
        call(network)
