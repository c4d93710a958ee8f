"""Fits, against the maxima of likelihoods in closed form."""

import math
import pickle

import cells
import genes
import numpy as np
import pandas as pd
import pytest
import scipy.stats

import safem_fenicsx as safem
from safem_fenicsx import Event, SafemError, SafemWarning, models

BURSTY = cells.burst_law(2.5, 6).rvs(600, random_state=1)
POISSON = np.random.default_rng(2).poisson(14, 400)


def burst_likelihood(a, b):
    return cells.burst_law(a, b).logpmf(BURSTY).sum()


def assert_maximum(found, log_likelihood, close=0.03):
    values, best, std = cells.most_likely(log_likelihood, [*found.values.values()])
    assert (np.abs([*found.values.values()] - values) < close * std).all()
    assert [*found.std.values()] == pytest.approx(std, rel=0.02)
    assert found.log_likelihood == pytest.approx(best, abs=10 * close)


@pytest.fixture(scope="module")
def bursts():
    return safem.fit(cells.bursts(), {"M": BURSTY}, ["a", "b"])


def test_bursts_have_the_negative_binomials_maximum(bursts):
    assert_maximum(bursts, burst_likelihood)
    assert bursts.network.parameters == bursts.values and bursts.cells == 600
    assert bursts.aic == pytest.approx(4 - 2 * bursts.log_likelihood)
    assert bursts.bic - bursts.aic == pytest.approx(2 * math.log(600) - 4)
    assert np.sqrt(np.diag(bursts.covariance)) == pytest.approx([*bursts.std.values()])


@pytest.mark.parametrize("level", [0.95, 0.68])
def test_an_interval_ends_where_the_profile_has_dropped(bursts, level):
    for a in bursts.interval("a", level):
        drop = bursts.log_likelihood - burst_likelihood(a, BURSTY.mean() / a)
        assert 2 * drop == pytest.approx(scipy.stats.chi2.ppf(level, 1), rel=0.02)


def test_a_fit_is_shown_drawn_and_pickled(bursts):
    ends, again = bursts.intervals(), pickle.loads(pickle.dumps(bursts))
    assert f"{ends['b'][0]:.4g} to {ends['b'][1]:.4g}" in str(again)
    counts, chances = again.plot().lines[0].get_data()
    assert chances == pytest.approx(cells.burst_law(*bursts.values.values()).pmf(counts), abs=1e-3)


def test_a_two_state_gene_has_the_beta_poissons_maximum():
    counts = cells.two_state_cells(0.6, 1.1, 45, 1500, seed=3)
    seen, times = np.unique(counts, return_counts=True)
    found = safem.fit(genes.two_state(1, 2, 60), pd.DataFrame({"M": counts}))
    assert_maximum(found, lambda *values: np.log(genes.beta_poisson(*values, seen)) @ times)


@pytest.mark.parametrize("mean", [2e3, 3e6])
def test_an_abundant_species_stays_continuous(mean):
    counts = np.random.default_rng(0).poisson(mean, 300)
    found = safem.fit(cells.supply(mean + 3 * mean**0.5), {"M": counts}, "k")
    assert not found.discrete
    assert_maximum(found, lambda k: scipy.stats.poisson.logpmf(counts, k).sum(), close=0.1)


def test_a_guess_that_explains_no_cell_is_left_behind():
    counts = np.random.default_rng(0).poisson(5000, 300)
    found = safem.fit(cells.supply(2500), {"M": counts}, "k")
    assert found.values["k"] == pytest.approx(counts.mean(), abs=0.5) and not found.outliers


def test_a_promoter_is_counted_beside_an_abundant_product():
    counts = cells.two_state_cells(3, 2, 4e4, 400, seed=1)
    found = safem.fit(genes.two_state(2, 2, 4e4), {"M": counts}, ["on", "off"], discrete="G")
    assert set(found.discrete) == {"F", "G"}
    shares = (np.arange(3000) + 0.5) / 3000
    given = scipy.stats.poisson.pmf(counts[:, None], 4e4 * shares) / 3000
    assert found.model_shift < 0.6  # most of it from one cell, at the density's upper edge
    assert_maximum(
        found, lambda *x: np.log(given @ scipy.stats.beta.pdf(shares, *x)).sum(), found.model_shift
    )


def test_only_a_ratio_is_reported_where_only_it_is_determined():
    with pytest.warns(SafemWarning, match="do not determine k and g, but only"):
        found = safem.fit(cells.supply(), {"M": POISSON})
    assert found.undetermined == ("k", "g") and found.std == {"k": math.inf, "g": math.inf}
    ((text, (value, std)),) = found.combinations.items()
    power = {"k / g": 1, "g / k": -1}[text]
    assert value**power == pytest.approx(POISSON.mean(), rel=1e-3)
    assert std / value == pytest.approx(POISSON.sum() ** -0.5, rel=0.02)
    assert found.interval("g") == (0, math.inf) and np.isnan(found.covariance).all()


def test_a_bound_holds_and_gives_no_error_bar():
    with pytest.warns(SafemWarning, match="a ended at a bound"):
        found = safem.fit(cells.bursts(), {"M": BURSTY}, bounds={"a": (0.5, 2)})
    assert found.values == pytest.approx({"a": 2, "b": BURSTY.mean() / 2}, rel=2e-3)
    assert found.at_bounds == ("a",) and math.isnan(found.std["a"]) and found.interval("a")[1] == 2


@pytest.mark.parametrize("limits", [(0.9, 1.1), (0.1, 10)])
def test_a_profile_goes_on_where_another_parameter_meets_its_bound(limits):
    with pytest.warns(SafemWarning, match="do not determine"):
        found = safem.fit(cells.supply(), {"M": POISSON}, bounds={"g": limits}, discrete="all")
    means = POISSON.mean() * np.exp(np.array([-1.96, 1.96]) / POISSON.sum() ** 0.5)
    assert found.interval("k") == pytest.approx(means * limits, rel=2e-3)


def test_a_bound_that_closes_an_interval_gives_no_error_bar():
    with pytest.warns(SafemWarning, match="do not determine off and k"):
        found = safem.fit(genes.two_state(2, 9, 80), {"M": BURSTY}, bounds={"off": (0.1, 3000)})
    assert found.interval("off")[1] == 3000


def test_a_sum_is_not_taken_for_a_product():
    network = genes.network({"-> M": "a + b", "M ->": 1}, {"a": 4, "b": 6})
    with pytest.warns(SafemWarning, match=r"do not determine a and b\."):
        assert not safem.fit(network, {"M": POISSON}).combinations


def test_cells_that_are_all_alike_have_a_standard_error():
    found = safem.fit(cells.supply(), {"M": [7] * 50}, "k", discrete="all")
    assert found.std["k"] == pytest.approx((7 / 50) ** 0.5, rel=0.02)


def test_a_species_column_is_no_parameters():
    rates = {"-> M": "k", "M ->": "g", "-> G": 3, "G ->": 1}
    network, data = genes.network(rates, {"k": 9, "g": 1}), {"M": POISSON, "G": 1 + POISSON % 3}
    found = safem.fit(network, data, "k", observed="M")
    assert found.values["k"] == pytest.approx(POISSON.mean(), rel=2e-3)


def test_the_error_of_a_time_beside_a_snapshot_covers_its_interval():
    events = [Event("d", {"k": 30})]
    network = genes.network({"-> M": "k", "M ->": 1}, {"k": 4, "d": 1.9}, events=events)
    times = np.repeat([2, 4], 150)
    means = np.where(times > 2, 30 - 26 * np.exp(2.0 - times), 4)
    data = {"M": np.random.default_rng(0).poisson(means), "t": times}
    found = safem.fit(network, data, "d", time="t", start="stationary")
    assert np.abs(np.subtract(found.interval("d"), found.values["d"])).max() < 3 * found.std["d"]


def test_an_initial_count_is_fitted():
    network, times = (
        genes.network({"X ->": "g"}, {"g": 1}, initial={"X": 30}),
        np.repeat([0.5, 2], 150),
    )
    data = {"X": np.random.default_rng(0).binomial(40, np.exp(-0.7 * times)), "t": times}
    found = safem.fit(network, data, ["g", "X"], time="t")
    assert found.values == pytest.approx({"g": 0.7, "X": 40}, rel=0.05)


def test_each_cell_has_its_dose():
    rates = {"-> M": "top * dose / (half + dose)", "M ->": 1}
    network = genes.network(rates, {"top": 20, "half": 1, "dose": 1})
    doses = np.repeat([0, 0.5, 2, 10], 80)
    counts = np.random.default_rng(4).poisson(30 * doses / (3 + doses))
    found = safem.fit(network, {"m": counts, "Dose": doses})
    law = scipy.stats.poisson
    assert_maximum(found, lambda top, half: law.logpmf(counts, top * doses / (half + doses)).sum())
    assert len(found.plot()) == 4


def test_a_capture_efficiency_thins_the_counts():
    found = safem.fit(cells.bursts(), {"M": BURSTY}, capture=0.3)
    assert_maximum(found, lambda a, b: burst_likelihood(a, 0.3 * b))


@pytest.mark.parametrize("k", [40, 4000])
def test_a_capture_efficiency_is_fitted(k):
    network = genes.network({"-> M": "k", "M ->": 1}, {"k": k, "seen": 14.5 / k})
    found = safem.fit(network, {"M": POISSON}, "seen", capture="seen")
    assert_maximum(found, lambda seen: scipy.stats.poisson.logpmf(POISSON, k * seen).sum())


def test_the_best_of_several_starts_wins():
    network = genes.network({"-> M": "14 + (x - 1)^2 * (x - 4)^2 + x / 2", "M ->": 1}, {"x": 4.2})
    data = {"M": np.random.default_rng(0).poisson(15, 2000)}
    found = safem.fit(network, data, starts=[{"x": 4.2}, {"x": 1.4}, {"x": 3.8}])
    assert found.values["x"] < 2 and found.starts[1] == found.log_likelihood
    assert found.starts[0] == pytest.approx(found.starts[2], abs=0.01)
    assert safem.fit(network, data, starts=5, bounds={"x": (0.3, 5)}).values["x"] < 2


def test_a_value_without_a_solution_is_a_step_back():
    network = genes.network({"-> M": 1, "M -> 2 M": "b", "M ->": 1}, {"b": 0.5})
    counts = scipy.stats.nbinom(1 / 0.93, 0.07).rvs(300, random_state=0)
    found = safem.fit(network, {"M": counts})
    assert_maximum(found, lambda b: scipy.stats.nbinom(1 / b, 1 - b).logpmf(counts).sum())


def test_a_profile_that_meets_values_without_a_solution_says_so():
    network = genes.network({"-> M": "13.9 + sqrt(1 - b)", "M ->": 1}, {"b": 0.9})
    found = safem.fit(network, {"M": [10, 18, 14, 15, 9, 19] * 100})
    with pytest.warns(SafemWarning, match="could not be followed beyond b = "):
        assert found.interval("b")[1] == math.inf


@pytest.mark.parametrize(("scale", "counted"), [(1, ("M",)), (300, ())])
def test_snapshots_after_a_step_from_the_stationary_law(scale, counted):
    def means(k, g, more):
        return (more + (k - more) * np.exp(-g * np.maximum(times - 1, 0))) / g

    times = np.repeat([0, 1.5, 2, 5], 60)
    counts = np.random.default_rng(5).poisson(means(4 * scale, 0.7, 15 * scale))
    values = {"k": 4.1 * scale, "g": 0.72, "more": 15.2 * scale}
    network = genes.network({"-> M": "k", "M ->": "g"}, values, events=[Event(1, {"k": "more"})])
    found = safem.fit(network, {"M": counts, "t": times}, time="t", start="stationary")
    assert found.discrete == counted
    assert_maximum(found, lambda *x: scipy.stats.poisson.logpmf(counts, means(*x)).sum(), 0.1)


@pytest.mark.slow
def test_a_gene_that_is_induced_from_zero_is_recovered():
    data = cells.induced_cells([1, 2, 3.5, 7], 500, seed=0)
    network = cells.induced_gene(transcription=4, translation=4, decay=0.6)
    found = safem.fit(network, data, list(cells.INDUCED), time="time")
    for name, truth in cells.INDUCED.items():
        assert abs(found.values[name] - truth) < 3 * found.std[name] < 0.15 * truth


@pytest.mark.slow
def test_intervals_cover_the_truth():
    truth, covered = {"on": 0.8, "off": 1.5, "k": 40}, []
    for seed in range(8):
        data = {"M": cells.two_state_cells(*truth.values(), 1000, seed)}
        ends = safem.fit(genes.two_state(1, 1, 30), data).intervals()
        covered += [ends[name][0] < value < ends[name][1] for name, value in truth.items()]
    assert sum(covered) >= 20


def test_outliers_are_counted_and_have_no_say():
    with pytest.warns(SafemWarning, match="does not explain 2 of the 402 cells .*M = 900"):
        found = safem.fit(cells.supply(), {"M": [*POISSON, 900, 1e9]}, "k")
    assert found.values["k"] == pytest.approx(POISSON.mean(), rel=1e-3) and found.outliers == 2


def test_the_models_own_error_is_warned_of():
    counts = np.random.default_rng(0).poisson(6, 20_000)
    with pytest.warns(safem.ApproximationWarning, match="could move an estimate"):
        found = safem.fit(cells.supply(5), {"M": counts}, "k", discrete=[])
    assert abs(found.values["k"] - counts.mean()) < found.model_shift * found.std["k"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": "q"}, "q"),
        ({"observed": "N"}, "no varying species"),
        ({"observed": {"M": "RNA"}}, "no column 'RNA'"),
        ({"bounds": {"k": (20, 30)}}, "outside its bounds"),
        ({"bounds": {"k": (3, 1)}}, "lower first"),
        ({"capture": 1.2}, "at most at 1"),
        ({"capture": {"P": 0.5}}, "not observed"),
        ({"start": "stationary"}, "time="),
        ({"time": "hours"}, "no column 'hours'"),
        ({"where": {"M": -1}}, "No row"),
        ({"starts": 0}, "starts"),
        ({"data": [1, 2]}, "data must be"),
        ({"data": {"M": [1, 2], "k": [1, 2]}, "parameters": "k"}, "also to be fitted"),
        ({"data": {"M": [1, 2], "Time": [0, 5]}}, "several times"),
        ({"network": cells.supply(3, Event(1, {"k": 2}))}, "before_events"),
        ({"network": models.schloegl()}, "No column"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(SafemError, match=message):
        safem.fit(**{"network": cells.supply(), "data": {"M": POISSON}} | options)


def test_the_information_is_that_of_the_closed_forms():
    counts = np.arange(400)
    law = cells.burst_law(2.5, 6)
    by_a = (cells.burst_law(2.5 + 1e-6, 6).logpmf(counts) - law.logpmf(counts)) / 1e-6
    scores = np.array([by_a, counts / 6 - (counts + 2.5) / 7])
    wanted = scores * law.pmf(counts) @ scores.T
    assert safem.fisher_information(cells.bursts(2.5, 6)) == pytest.approx(wanted, rel=1e-2)


@pytest.mark.parametrize("k", [5, 5e3])
@pytest.mark.parametrize("capture", [None, 0.4])
def test_the_information_over_time_is_the_poisson_laws(k, capture):
    times = np.array([0.3, 1, 4])
    share = 1 - np.exp(-times)
    slopes = np.column_stack([share, k * (times * (1 - share) - share)])
    wanted = slopes[:, :, None] * slopes[:, None] / (k * share)[:, None, None] * (capture or 1)
    found = safem.fisher_information(cells.supply(k), times=times, capture=capture)
    assert found == pytest.approx(wanted, rel=2e-2)


def test_an_efficiency_of_one_has_its_information():
    network = genes.network({"-> M": 5, "M ->": 1}, {"c": 1})
    assert safem.fisher_information(network, capture="c", discrete="all").item() == pytest.approx(
        5, rel=0.01
    )


def test_an_unobserved_species_says_nothing():
    network = genes.network({"-> A": "a", "A ->": 1, "-> B": "b", "B ->": 1}, {"a": 300, "b": 4})
    for observed, of_a in (None, 1 / 300), ("B", 0):
        found = safem.fisher_information(network, observed=observed)
        assert found == pytest.approx(np.diag([of_a, 0.25]), rel=2e-2, abs=1e-6)


@pytest.mark.slow
def test_the_dusp1_cells(shared):
    path, seen = shared / "cells" / "DUSP1_Dex_100nM_Rep1_Rep2.csv", {"M": "RNA_total"}
    found = safem.fit(cells.bursts(), path, observed=seen, where={"time": 0})
    assert found.values == pytest.approx({"a": 1.48439, "b": 35.479}, rel=2e-3)
    assert found.log_likelihood == pytest.approx(-3898.093, abs=0.05)
    with pytest.warns(SafemWarning, match="do not determine off and k, but only k / off"):
        found = safem.fit(genes.two_state(1, 1, 100), path, observed=seen, where={"time": 0})
    assert found.log_likelihood > -3899.23 and found.interval("off")[1] == math.inf
    with pytest.warns(SafemWarning, match="do not determine off and make, but only make / off"):
        found = safem.fit(cells.stimulated(), path, observed=seen, time="time", start="stationary")
    assert found.log_likelihood > -55461.25
    ends = found.values["decay"] + 1.96 * found.std["decay"] * np.array([-1, 1])
    assert found.interval("decay") == pytest.approx(ends, rel=0.01)
    assert found.combinations["make / off"][0] == pytest.approx(59.9, rel=0.02)
