"""A slice of benchmarks/unseen.py, and the master equation that it relies on."""

import importlib
from pathlib import Path

import lattice
import numpy as np
import pytest
import scipy.stats
from gene_families import FAMILIES

pytestmark = pytest.mark.serial


@pytest.fixture
def unseen(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).resolve().parents[2] / "benchmarks")
    return importlib.import_module("unseen")


def birth_death(mean, start, **options):
    channels = [((1,), lambda s: mean), ((-1,), lambda s: s.X)]
    return lattice.Process(("X",), channels, {}, (start,), **options)


def from_poisson(law, means):
    exact = scipy.stats.poisson.pmf(law.states(), means).prod(axis=1)
    return np.abs(law.table.ravel() - exact).sum() + 1 - exact.sum()


@pytest.mark.parametrize("deep", [False, True])
def test_a_stiff_pair_is_a_product_of_poisson_laws_from_too_small_a_box(deep):
    values = {"k": 40, "f": (1e7 + 1) * 40 / 60, "r": 1e7}
    family = FAMILIES["fast_exchange"]
    process = family.process(family.case(0))
    process = process._replace(values=values, start=(60, 40), upper=(65, 45), deep=deep)
    assert from_poisson(lattice.stationary(process), [60, 40]) < 1e-5


def test_deep_wells_have_the_product_formulas_weights():
    family = FAMILIES["hill_switch"]
    values = {"n": 4000, "b": 0.1, "K": 2100}
    process = family.process(family.case(0))._replace(values=values, start=(400,), upper=(5000,))
    law = lattice.stationary(process)
    up, down = process.rates(law.states())
    exact = np.exp(np.cumsum(np.log(up[:-1] / down[1:])) - 400)
    assert law.table[1:] == pytest.approx(exact / exact.sum(), rel=1e-8, abs=1e-100)


@pytest.mark.parametrize(("mean", "last"), [(20, 2), (100, 1e9), (700, 5)])  # one for each method
def test_induction_is_poisson_at_all_times(mean, last):
    times = np.array([0.3, last])
    laws = lattice.transient(birth_death(mean, 0, upper=(1.4 * mean,)), times)
    for law, time in zip(laws, times, strict=True):
        assert from_poisson(law, -mean * np.expm1(-time)) < 3e-4


def test_decay_is_absorbed_and_its_survivors_are_single():
    process = birth_death(0, 12, upper=(12,), ends=lambda s: s.X <= 0)
    assert lattice.transient(process, [2])[0].absorbed == pytest.approx((1 - np.exp(-2)) ** 12)
    law, rate = lattice.quasi_stationary(process)
    assert (law.table[1], rate) == pytest.approx((1, 1))


def test_a_rare_passage_and_the_slowest_rate():
    counts, poisson = np.arange(30, 100), scipy.stats.poisson(30)
    exact = np.sum(poisson.cdf(counts) / (30 * poisson.pmf(counts)))
    assert lattice.mean_time(birth_death(30, 30, ends=lambda s: s.X >= 100)) == pytest.approx(exact)
    assert lattice.slowest_rate(birth_death(30, 30)) == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("name", ["three_chain", "three_binding"])
def test_the_three_species_families_have_product_laws(name):
    family = FAMILIES[name]
    case = family.case(0)
    process, states = family.process(case), np.round(case.poisson) + np.eye(3) * 3

    def flows(states):
        return process.rates(states) * scipy.stats.poisson.pmf(states, case.poisson).prod(axis=1)

    inflow = sum(flows(states - jump)[i] for i, (jump, _) in enumerate(process.channels))
    assert inflow == pytest.approx(flows(states).sum(axis=0), rel=1e-9)


def test_the_criteria(unseen):
    def verdicts(true, stated, *warnings):
        row = {"quantity": "density", "true": true, "stated": stated, "tol": 0.01}
        row |= {"warnings": warnings, "error_estimate": 0.0, "model_error": stated}
        return unseen.silently_wrong(row), unseen.needless(row), unseen.missized(row)

    size, bound = (unseen.APPROXIMATION, "about"), (unseen.APPROXIMATION, "up to")
    assert verdicts(0.024, 0.01) == verdicts(0.1, 0.9, bound) == (False, False, False)
    assert verdicts(0.026, 0.01) == (True, False, False)
    assert verdicts(0.02, 0.055, size) == (False, True, False)
    assert verdicts(0.1, 0.9, size) == verdicts(0.1, 0.09, bound) == (False, False, True)
    assert verdicts(0.02, 0.02, (unseen.ACCURACY, "")) == (False, False, False)


@pytest.mark.slow
def test_a_slow_case_is_stopped_and_the_next_is_tried(unseen):
    rows = unseen.run([("bursts", 0), ("bursts", 1)], 1e-3, None)
    assert [(row["seed"], row["outcome"]) for row in rows] == [(0, "timed out"), (1, "timed out")]


@pytest.mark.slow
def test_stated_errors_are_true_on_a_case_of_each_family(unseen):
    rows = list(unseen.run([(name, 0) for name in FAMILIES], 60, None))
    assert [row for row in rows if unseen.silently_wrong(row) or unseen.missized(row)] == []
    assert [row for row in rows if row["outcome"] == "crashed"] == []
    assert sum(row["outcome"] != "answered" for row in rows) < len(FAMILIES) / 10
