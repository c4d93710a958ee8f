"""The distribution of a passage time, against closed forms and the master equation."""

import cells
import genes
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import safem_fenicsx as safem
from safem_fenicsx import SafemError, models
from safem_fenicsx.linalg import _exponential

SHARES = np.array([0.01, 0.2, 0.5, 0.9, 0.999])


def assert_within(found, wanted, most):
    values, errors = found
    assert (np.abs(values - wanted) <= 2 * errors + 1e-3 * most).all() and errors.max() < most


def survival_on_a_line(up, down, start, times):
    """Until a birth and death process leaves its states at the top."""
    generator = np.diag(up[:-1], 1) + np.diag(down[1:], -1) - np.diag(up + down)
    return np.array([scipy.linalg.expm(generator * time)[start].sum() for time in times])


@pytest.mark.parametrize(("count", "discrete"), [(1, "auto"), (12, "all"), (300, "all")])
def test_a_count_of_arrivals_takes_a_gamma_time(count, discrete):
    network, law = genes.network({"-> X": 3}), scipy.stats.gamma(count, scale=1 / 3)
    passage = safem.first_passage(network, {"X": 0}, f"X >= {count}", discrete=discrete)
    times = law.ppf(SHARES)
    assert_within(passage.survival(times, error=True), 1 - SHARES, 0.01)
    assert_within(passage.pdf(times, error=True), law.pdf(times), 0.03 * law.pdf(times).max())
    assert passage.quantile(SHARES) == pytest.approx(times, rel=0.01)


@pytest.mark.parametrize("discrete", ["all", []])
@pytest.mark.parametrize(("start", "target"), [(100, 180), (200, 235)])
def test_birth_and_death_matches_the_master_equation(discrete, start, target):
    network, counts = genes.network({"-> X": 200, "X ->": 1}), np.arange(target)
    passage = safem.first_passage(network, {"X": start}, f"X >= {target}", discrete=discrete)
    times = passage.quantile(SHARES)
    wanted = survival_on_a_line(np.full(target, 200.0), 1.0 * counts, start, times)
    assert_within(passage.survival(times, error=True), wanted, 0.03)
    assert passage.survival(times) == pytest.approx(1 - SHARES, abs=1e-9)


def test_a_rare_switch_takes_an_exponential_time():
    passage = safem.first_passage(models.schloegl(volume=8), {"X": 800}, "X >= 2480")
    assert passage.quantile(SHARES) == pytest.approx(-passage.mean * np.log1p(-SHARES), rel=0.01)


@pytest.mark.parametrize(
    ("network", "target", "before"),
    [
        (models.gene_expression(), "P >= 1100", "P <= 850"),
        (genes.two_state(4, 2, 3e4).replace(initial={"M": 2e4}), "M >= 25000", None),
    ],
)
def test_it_has_the_moments_that_the_backward_equation_gives(network, target, before):
    passage = safem.first_passage(network, target=target, before=before)
    times = np.linspace(0, passage.quantile(1 - 1e-7), 4000)
    left = passage.survival(times)
    assert np.trapezoid(left, times) == pytest.approx(passage.mean, rel=0.015)
    square = passage.mean**2 + passage.std**2
    assert np.trapezoid(2 * times * left, times) == pytest.approx(square, rel=0.03)
    assert passage.plot_times()[1].lines[0].get_ydata()[0] == pytest.approx(1)


def test_a_start_at_the_target_and_bad_shares():
    passage = safem.first_passage(models.birth_death(), {"X": 120}, "X >= 110")
    assert (passage.survival(0), passage.quantile(0.5)) == (0, 0)
    with pytest.raises(SafemError, match="no density"):
        passage.pdf(1)
    with pytest.raises(SafemError, match="q "):
        passage.quantile(1.5)


def survival_of(rates, start, alive, times):
    """By the dense master equation on some states, given the rate and jump of each reaction."""
    index = {state: k for k, state in enumerate(alive)}
    generator = np.zeros((len(alive),) * 2)
    for state, k in index.items():
        for rate, jump in rates(*state):
            generator[k, k] -= rate
            if (target := index.get(tuple(np.add(state, jump)))) is not None:
                generator[k, target] += rate
    return np.array([scipy.linalg.expm(generator * time)[index[start]].sum() for time in times])


@pytest.mark.parametrize("start", [10, 25])
def test_bursts_leap_over_the_target(start):
    def rates(x):
        return [(x, [-1]), (2 * (5 / 6) ** 99, [99])] + [((5 / 6) ** n / 3, [n]) for n in range(99)]

    passage = safem.first_passage(cells.bursts(2, 5), {"M": start}, "M >= 30")
    times = np.array([0.01, 0.1, 1, 10, 60])
    wanted = survival_of(rates, (start,), [(x,) for x in range(30)], times)
    assert_within(passage.survival(times, error=True), wanted, 0.01)
    later = survival_of(rates, (start,), [(x,) for x in range(30)], times + 1e-6)
    assert passage.pdf(times) == pytest.approx((wanted - later) / 1e-6, rel=0.01)


@pytest.mark.parametrize("fast", [1e5, 1e7])
def test_fast_reactions_do_not_hasten_the_settling(fast):
    def rates(a, b):
        return [(5, (1, 0)), (fast * a, (-1, 1)), (fast * b, (1, -1)), (b, (0, -1))]

    network = genes.network({"-> A": 5, "A -> B": fast, "B -> A": fast, "B ->": 1})
    passage = safem.first_passage(network, {"A": 3, "B": 3}, "A + B >= 16", discrete="all")
    alive, times = [(a, b) for a in range(16) for b in range(16 - a)], [1, 4, 30]
    assert_within(
        passage.survival(times, error=True), survival_of(rates, (3, 3), alive, times), 0.01
    )


def test_a_sharp_peak_before_a_slow_tail():
    def rates(on, x):
        return [(150 * on, (0, 1)), (0.5 * on, (-1, 0)), (0.02 * (1 - on), (1, 0))]

    network = genes.network({"G -> G + X": 150, "G -> F": 0.5, "F -> G": 0.02}, initial={"G": 1})
    passage = safem.first_passage(network, target="X >= 150", discrete="all")
    alive, times = [(on, x) for on in (0, 1) for x in range(150)], [0.85, 0.95, 1.03, 1.1, 50]
    assert_within(
        passage.survival(times, error=True), survival_of(rates, (1, 0), alive, times), 0.01
    )


def test_runs_that_end_within_a_few_jumps_are_in_the_error():
    network, times = genes.network({"-> X": 300, "X ->": 1}), np.array([5e-4, 1e-3, 3e-3, 0.01])
    passage = safem.first_passage(network, {"X": 318}, "X >= 320", discrete=[])
    wanted = survival_on_a_line(np.full(320, 300.0), np.arange(320.0), 318, times)
    assert_within(passage.survival(times, error=True), wanted, 0.1)


def test_the_steps_of_a_default_call_are_bounded(monkeypatch):
    monkeypatch.setattr(_exponential, "_ALLOWED", 0.0)
    asked = models.birth_death(), {"X": 100}, "X >= 110"
    with pytest.raises(safem.SolverError, match=r"mean and std stand.*tol given explicitly"):
        safem.first_passage(*asked).survival(1)
    assert safem.first_passage(*asked, tol=0.01).survival(1) < 1
