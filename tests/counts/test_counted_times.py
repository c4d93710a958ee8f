"""Passages, extinction and eigenvalues on a lattice, against closed forms and dense matrices."""

import genes
import lattice
import numpy as np
import pytest
import scipy.stats
from gene_families import FAMILIES
from genes import network

import safem_fenicsx as safem

SIS = network({"S + I -> 2 I": 0.02, "I -> S": 1}, initial={"S": 50, "I": 50})


def moments_of_time(rates, start):
    """The mean and deviation of the time until the last state of a chain (n, n)."""
    A = (np.diag(rates.sum(axis=1)) - rates)[:-1, :-1]
    mean = np.linalg.solve(A, np.ones(len(A)))
    return mean[start], np.sqrt(np.linalg.solve(A, 2 * mean) - mean**2)[start]


def test_an_epidemic_ends_at_the_exact_time():
    descent = np.zeros(102)  # the mean time from i infected to i - 1
    for i in range(100, 0, -1):
        descent[i] = (1 + 0.02 * i * (100 - i) * descent[i + 1]) / i
    passage = safem.first_passage(SIS, {}, "I <= 0")
    assert passage.discrete == ("S", "I")
    assert passage.mean == pytest.approx(descent[1:51].sum(), rel=1e-4)
    assert passage.mean_from({"I": 2}) == pytest.approx(descent[1:3].sum(), rel=1e-4)


@pytest.mark.parametrize("goal", [12, 40, 150])
def test_a_rare_passage_keeps_its_accuracy(goal):
    counts, poisson = np.arange(3, goal), scipy.stats.poisson(5)
    exact = np.sum(poisson.cdf(counts) / (5 * poisson.pmf(counts)))
    line = network({"-> X": 5, "X ->": 1})
    passage = safem.first_passage(line, {"X": 3}, f"X >= {goal}", discrete="all")
    assert passage.mean == pytest.approx(exact, rel=1e-8)


def test_a_switch_of_two_species_has_the_master_equations_time():
    family = FAMILIES["toggle_time"]
    case = family.case(1)
    passage = safem.first_passage(family.network(case), {}, family.target, discrete="all")
    error = abs(passage.mean / lattice.mean_time(family.process(case)) - 1)
    assert error < passage.diagnostics.error_estimate + 1e-5 < 0.01


def test_a_strict_inequality_is_one_count_further():
    passage = safem.first_passage(network({"-> X": 2, "X ->": 1}), {"X": 4}, "X > 4")
    rates = np.diag(np.full(5, 2.0), 1) + np.diag(np.arange(1.0, 6), -1)
    assert (passage.mean, passage.std) == pytest.approx(moments_of_time(rates, 4))


@pytest.mark.parametrize("target", ["P >= 25", "P == 25"])
def test_a_burst_may_pass_over_a_count(target):
    counts = np.arange(400)
    sizes = counts - counts[:, None]
    rates = 1.5 * np.where(sizes > 0, 0.8 ** np.abs(sizes) / 5, 0) + np.diag(counts[1:], -1)
    inside = counts >= 25 if ">" in target else counts == 25
    chain = np.column_stack([rates[:, ~inside], rates[:, inside].sum(axis=1)])[~inside]
    exact = moments_of_time(np.vstack([chain, 0 * chain[0]]), 0)
    passage = safem.first_passage(network({"-> {geometric(4)} P": 1.5, "P ->": 1}), {}, target)
    assert (passage.mean, passage.std) == pytest.approx(exact, rel=1e-5)


def test_a_bursting_gene_that_is_off_has_a_time_from_just_below_the_target():
    rates = {"F -> G": 0.3, "G -> F": 0.7, "G -> G + {geometric(2)} P": 6, "P ->": 1}
    gene = network(rates, initial={"F": 1})
    far, near = (safem.first_passage(gene, {"P": count}, "P >= 30") for count in (0, 29))
    assert far.mean_from({"G": 0, "P": 29}) == pytest.approx(near.mean)


def test_a_gene_that_opens_for_good_goes_on_to_the_target():
    gene = network({"F -> G": 0.5, "G -> G + M": 10}, initial={"F": 1})
    passage = safem.first_passage(gene, {}, "M >= 30")
    assert (passage.mean, passage.std**2) == pytest.approx((2 + 3, 4 + 0.3))


def test_the_gamblers_ruin():
    growth = network({"X -> 2 X": 1, "X ->": 2}, initial={"X": 3})
    passage = safem.first_passage(growth, {}, "X >= 60", before="X == 0")
    assert passage.probability == pytest.approx((2**3 - 1) / (2**60 - 1), rel=1e-8)


def test_runs_that_die_out_first_are_refused_with_their_chance():
    growth = network({"X -> 2 X": 2, "X ->": 1}, initial={"X": 2})
    with pytest.raises(safem.ExtinctionError, match=r"With probability 0\.25"):
        safem.first_passage(growth, {}, "X >= 50", discrete="all")


@pytest.mark.parametrize("target", ["X == 7", "X > 20"])
def test_a_target_out_of_reach_is_refused(target):
    pairs = network({"-> 2 X": 3, "2 X ->": 1}, walls={"X": (0, 21)})
    with pytest.raises(safem.SafemError, match="cannot be reached from X = 0"):
        safem.first_passage(pairs, {}, target, discrete="all")


def test_a_target_far_too_rare_is_refused_as_such():
    with pytest.raises(safem.SafemError, match="too rare for floating point"):
        safem.first_passage(network({"-> X": 5, "X ->": 1}), {}, "X >= 1e9")


def test_an_iteration_that_breaks_down_goes_on():
    """The memory rules out factors, and the pin's load lies at one state."""
    rates = {way: k for x in "ABCDE" for way, k in ((f"-> {x}", 0.1), (f"{x} ->", 1))}
    passage = safem.first_passage(network(rates), {}, "A >= 3", settings=safem.Settings(memory=2e7))
    assert passage.mean == pytest.approx(10 + 110 + 2210, rel=0.01)


def test_the_start_decides_the_parity():
    pairs = network({"-> 2 X": 3, "2 X ->": 1})
    rates = np.diag([3.0, 3, 3], 1) + np.diag([6.0, 20, 42], -1)  # among 1, 3, 5 and 7
    passage = safem.first_passage(pairs, {"X": 1}, "X == 7")
    assert (passage.mean, passage.std) == pytest.approx(moments_of_time(rates, 0))


def test_a_start_at_which_all_is_lost_is_refused():
    growth = network({"X -> 2 X": 1, "X ->": 1}, initial={"X": 3})
    with pytest.raises(safem.SafemError, match="cannot be reached from X = 0"):
        safem.first_passage(growth, {"X": 0}, "X >= 10", discrete="all")


def test_a_fractional_start_is_refused():
    with pytest.raises(safem.SafemError, match="fraction of a molecule"):
        safem.first_passage(SIS, {"I": 2.5, "S": 97.5}, "I <= 0", discrete="all")


def test_survivors_have_the_slowest_mode_of_the_dense_matrix():
    counts = np.arange(1.0, 101)
    up = 0.02 * counts * (100 - counts)
    A = np.diag(up + counts) - np.diag(up[:-1], -1) - np.diag(counts[1:], 1)
    exact = np.linalg.solve(A, np.linalg.solve(A, np.ones(100)))
    exact /= exact.sum()
    p = safem.quasi_stationary(SIS)
    assert np.abs(p.pdf({"I": counts}) - exact).sum() < 1e-6
    assert p.extinction_rate == pytest.approx(exact[0], rel=1e-4)


def test_the_survivors_of_a_dying_population_are_geometric():
    p = safem.quasi_stationary(network({"X -> 2 X": 0.6, "X ->": 1}, initial={"X": 5}))
    counts = np.arange(1, 60)
    assert p.extinction_rate == pytest.approx(0.4, rel=1e-5)
    assert p.pdf({"X": counts}) == pytest.approx(0.4 * 0.6 ** (counts - 1), abs=1e-5)


@pytest.mark.parametrize("switching", [1e-6, 0.3, 2.5])
def test_a_gene_relaxes_with_its_promoter_and_its_mrna(switching):
    found = safem.spectrum(genes.two_state(switching / 3, 2 * switching / 3, 40), 5)
    exact = np.sort(np.append(np.arange(5), switching + np.arange(5)))[:5]
    assert found.eigenvalues == pytest.approx(-exact, rel=1e-5)
    assert found.model_error == 0


def test_bursts_relax_at_whole_multiples_of_the_decay():
    found = safem.spectrum(network({"-> {geometric(5)} P": 1, "P ->": 1}))
    assert found.eigenvalues == pytest.approx([0, -1, -2, -3], rel=1e-4)


def test_the_stages_of_bursts_add_no_eigenvalues():
    bursty = network({"-> {geometric(2)} P": 1, "P ->": 1}, walls={"P": (0, 3)})
    sizes = np.arange(4) - np.arange(4)[:, None]
    rates = np.triu((2 / 3) ** sizes * [1 / 3, 1 / 3, 1 / 3, 1], 1) + np.diag([1, 2, 3], -1)
    exact = np.sort(np.linalg.eigvals(np.diag(rates.sum(axis=1)) - rates).real)
    assert safem.spectrum(bursty, 4).eigenvalues == pytest.approx(-exact)


def test_a_lattice_grows_until_it_has_enough_modes():
    found = safem.spectrum(network({"-> X": 0.1, "X ->": 1}), 20, discrete="all")
    assert found.eigenvalues == pytest.approx(-np.arange(20), rel=0.01)


def test_modes_that_rounding_spoils_are_warned_of():
    with pytest.warns(safem.AccuracyWarning, match="rounding spoils the fastest"):
        safem.spectrum(network({"-> X": 3, "X ->": 1}), 30, discrete="all")


def test_a_few_states_give_all_their_eigenvalues_and_no_more():
    ring = network({"A -> B": 1, "B -> C": 1, "C -> A": 1}, initial={"A": 1})
    exact = np.exp(2j * np.pi * np.array([0, 1, -1]) / 3) - 1
    assert safem.spectrum(ring, 3).eigenvalues == pytest.approx(exact)
    with pytest.raises(safem.SafemError, match="only 3 states"):
        safem.spectrum(ring, 4)
