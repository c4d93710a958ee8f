"""Derivatives by parameters over time, against those of closed forms."""

import cells
import genes
import numpy as np
import pytest
import scipy.stats

import safem_fenicsx as safem
from safem_fenicsx import Event, SafemError

TIMES = np.array([0.5, 2.0, 3.0])


def assert_slopes(course, name, moment, exact, values, tol=1e-2):
    """``exact`` gives the moment at the course's times from the parameters' values."""
    found = getattr(course, moment)[name]
    for column, by in enumerate(course.parameters):
        less, more = (exact(**values | {by: values[by] * (1 + h)}) for h in (-1e-6, 1e-6))
        wanted = (more - less) / 2e-6 / values[by]
        assert found[:, column] == pytest.approx(wanted, abs=tol * np.abs(wanted).max() + 1e-8)


@pytest.mark.parametrize(("k", "discrete"), [(6, "auto"), (400, "all"), (400, []), (3e4, "auto")])
def test_a_supply_from_nothing(k, discrete):
    def mean(k, g):
        return k / g * (1 - np.exp(-g * TIMES))

    course = safem.sensitivity(cells.supply(k), times=TIMES, discrete=discrete)
    for moment in ("mean", "variance"):
        assert_slopes(course, "M", moment, mean, {"k": k, "g": 1})
    level = mean(k, 1)[1]
    counts = np.rint(level + np.sqrt(level) * np.array([-1, 2]))
    wanted = (counts - level).sum() / k
    assert course["k"][1].log_likelihood_gradient({"M": counts}) == pytest.approx(wanted, rel=0.03)


@pytest.mark.parametrize("scale", [1, 200])
def test_events_that_move_and_act_on_counts(scale):
    def mean(k, when, added, more):
        return np.where(
            TIMES < when, k, more + (k + added - more) * np.exp(-np.maximum(TIMES - when, 0))
        )

    values = {"k": 5 * scale, "when": 1.2, "added": 7 * scale, "more": 9 * scale}
    event = Event("when", {"M": "M + added", "k": "more"})
    network = genes.network({"-> M": "k", "M ->": 1}, values, events=[event])
    course = safem.sensitivity(network, times=TIMES, start="stationary")
    assert_slopes(course, "M", "mean", mean, values)


@pytest.mark.parametrize("k", [8, pytest.param(2000, marks=pytest.mark.slow)])
def test_a_rate_that_varies_in_time(k):
    def mean(k, w):
        wave = np.sin(w * TIMES) - w * np.cos(w * TIMES) + w * np.exp(-TIMES)
        return k * (1 - np.exp(-TIMES) + wave / 2 / (1 + w * w))

    values = {"k": k, "w": 2.0}
    network = genes.network({"-> M": "k * (1 + sin(w * time) / 2)", "M ->": 1}, values)
    assert_slopes(safem.sensitivity(network, times=TIMES), "M", "mean", mean, values)


def test_a_promoter_beside_a_continuous_product():
    def mean(on, k):
        rate = on + 2
        lag = (np.exp(-TIMES) - np.exp(-rate * TIMES)) / (rate - 1)
        return 3e3 * (1 - np.exp(-TIMES)) + k * on / rate * (1 - np.exp(-TIMES) - lag)

    rates, values = {"F -> G": "on", "G -> F": 2, "G -> G + M": "k"}, {"on": 3.0, "k": 1e3}
    network = genes.network(rates | {"-> M": 3e3, "M ->": 1}, values, initial={"F": 1})
    course = safem.sensitivity(network, times=TIMES, discrete="G")
    assert "M" not in course.discrete
    assert_slopes(course, "M", "mean", mean, values)


def test_the_chance_of_extinction_has_its_derivative():
    network = genes.network({"M ->": "g"}, {"g": 1.0}, initial={"M": 6})
    (found,) = safem.sensitivity(network, "g", times=[2])
    chances = [scipy.stats.binom.logpmf([0, 1], 6, np.exp(-2 * g)).sum() for g in (1, 1 + 1e-7)]
    wanted = np.diff(chances)[0] / 1e-7
    assert found.log_likelihood_gradient({"M": [0, 1]}) == pytest.approx(wanted, rel=1e-3)


def test_what_has_no_derivative_is_refused():
    network = genes.network(
        {"-> M": "k", "M ->": 1}, {"k": 3, "t": 2}, events=[Event("t", {"M": 0})]
    )
    with pytest.raises(SafemError, match="moves an event that coincides"):
        safem.sensitivity(network, "t", times=[2, 3])
    with pytest.raises(SafemError, match="Give times="):
        safem.sensitivity(cells.supply(), start="stationary")
    with pytest.raises(safem.MeshTooLargeError, match="giving tol explicitly"):
        safem.sensitivity(cells.supply(1e8), times=TIMES)


def test_an_initial_count_that_only_falls_has_its_derivative():
    course = safem.sensitivity(genes.network({"X ->": 1}, initial={"X": 30}), "X", times=TIMES)
    assert course.mean["X"] == pytest.approx(np.exp(-TIMES), rel=1e-3)
