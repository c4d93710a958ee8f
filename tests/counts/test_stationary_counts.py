"""The stationary master equation on a lattice, against closed forms."""

import genes
import numpy as np
import pytest
import scipy.special
import scipy.stats
from genes import network

import safem_fenicsx as safem
from safem_fenicsx import Network, Reaction, Settings


def off_by(p, name, exact):
    """The L1 distance of a marginal from the probabilities of 0, 1, 2, ..."""
    ours = p.marginal(name).pdf({name: np.arange(len(exact))})
    return np.abs(ours - exact).sum() + abs(1 - ours.sum())


def one_step_law(up, down):
    """The product formula, from the rates at 0, 1, 2, ..."""
    logs = np.append(0, np.cumsum(np.log(up[:-1] / down[1:])))
    return np.exp(logs - scipy.special.logsumexp(logs))


@pytest.mark.parametrize(
    ("on", "off", "k"),
    [(1e-7, 3e-7, 300), (0.01, 0.05, 50), (0.3, 0.7, 30), (2, 1, 1000), (1e3, 3e3, 200)],
)
def test_the_two_state_gene_is_beta_poisson(on, off, k):
    p = safem.solve(genes.two_state(on, off, k))
    assert p.discrete == ("F", "G", "M")
    assert off_by(p, "M", genes.beta_poisson(on, off, k, np.arange(2 * k + 50))) < 1e-5
    assert p.probability("G == 1") == pytest.approx(on / (on + off), rel=1e-5)


@pytest.mark.parametrize(("rate", "size"), [(2.5, 10), (0.05, 300), (1, 0.01), (12, 400)])
def test_bursts_are_negative_binomial(rate, size):
    p = safem.solve(network({"-> {geometric(b)} P": rate, "P ->": 1}, {"b": size}))
    exact = scipy.stats.nbinom(rate, 1 / (1 + size))
    error = off_by(p, "P", exact.pmf(np.arange(exact.ppf(1 - 1e-13) + 5)))
    assert error < p.diagnostics.error_estimate + 1e-10 < 0.01


def test_a_burst_stops_short_of_a_wall():
    bursty = network({"-> {geometric(4)} P": 2, "P ->": 1}, walls={"P": (0, 12)})
    # Below the wall the flows across each gap are as without it.
    exact = scipy.stats.nbinom.pmf(np.arange(13), 2, 1 / 5)
    assert off_by(safem.solve(bursty), "P", exact / exact.sum()) < 1e-12


def test_a_lower_wall_blocks_only_the_bursts_that_would_end_below_it():
    """Each molecule is replaced by a burst, so only an empty one lowers the count."""
    p = safem.solve(network({"X -> {geometric(0.7)} X": 1}, walls={"X": 1}, initial={"X": 2}))
    more, exact = 0.7 / 1.7, [0.0, 1.0]
    for n in range(1, 150):  # the flows across the gap above n
        upwards = sum(k * exact[k] * more ** (n + 2 - k) for k in range(1, n + 1))
        exact.append(upwards / ((n + 1) * (1 - more)))
    assert off_by(p, "X", np.array(exact) / sum(exact)) < 1e-6


def test_two_bursts_and_one_that_consumes_have_the_exact_moments():
    rates = {"-> {geometric(2)} M": 1.5, "M -> {geometric(3)} P": 2, "P ->": 1}
    p = safem.solve(network(rates), discrete="all", tol=1e-7)
    assert dict(p.mean) == pytest.approx({"M": 1.5, "P": 9}, rel=1e-7)
    # From the balance of M², M P and P², with sizes of mean b and mean square b + 2 b².
    across = (2 * 3 * 4.5 - 2 * 3 * 1.5) / 3
    exact = [[4.5, across], [across, 6 * across + (3 * 21 + 9) / 2]]
    assert p.covariance == pytest.approx(np.array(exact), rel=1e-6)


def test_a_chain_of_five_scarce_species_is_a_product_of_poisson_laws():
    means = np.array([0.5, 2, 1, 0.25, 1.5])
    steps = dict(zip(["A -> B", "B -> C", "C -> D", "D -> E", "E ->"], 1 / means, strict=True))
    p = safem.solve(network({"-> A": 1, **steps}))
    states = np.indices((9, 14, 11, 7, 12)).reshape(5, -1).T
    exact = scipy.stats.poisson.pmf(states, means).prod(axis=1)
    ours = p.pdf(dict(zip("ABCDE", states.T, strict=True)))
    assert np.abs(ours - exact).sum() < p.diagnostics.error_estimate < 0.01


def test_one_molecule_in_many_forms_has_few_states():
    rates = {f"C{k} -> C{(k + 1) % 20}": k + 1 for k in range(20)}
    p = safem.solve(network(rates, initial={"C0": 1}))
    times = 1 / np.arange(1, 21)
    assert p.diagnostics.dofs == 20
    assert list(p.mean.values()) == pytest.approx(times / times.sum())


@pytest.mark.parametrize("start", [0, 1])
def test_the_parity_of_the_start_is_kept(start):
    p = safem.solve(network({"-> 2 X": 3, "2 X ->": 1}, initial={"X": start}))
    counts = np.arange(40)
    exact = scipy.stats.poisson.pmf(counts, 3**0.5) * (counts % 2 == start)
    assert off_by(p, "X", exact / exact.sum()) < 1e-10


def test_states_that_are_left_for_good_hold_nothing():
    reactions = [Reaction("-> X", rate=2), Reaction("X ->", propensity="piecewise(X, X > 3, 0)")]
    exact = scipy.stats.poisson.pmf(np.arange(30), 2) * (np.arange(30) >= 3)
    assert off_by(safem.solve(Network(reactions), discrete="all"), "X", exact / exact.sum()) < 1e-10


def test_classes_that_never_meet_are_refused():
    reactions = [
        Reaction("-> X", propensity="piecewise(5, X < 21, 60) * piecewise(0, X == 20, 1)"),
        Reaction("X ->", propensity="X * piecewise(0, X == 21, 1)"),
    ]
    with pytest.raises(safem.SolverError, match="classes between which no way was found"):
        safem.solve(Network(reactions), discrete="all")


@pytest.mark.parametrize("size", [1000, 4000])
def test_wells_that_switch_rarely_keep_their_weights(size):
    counts, half = np.arange(2.0 * size), 0.5125 * size
    exact = one_step_law(size * (0.12 + counts**6 / (half**6 + counts**6)), counts)
    reactions = [
        Reaction("-> X", propensity="n * (0.12 + X^6 / (K^6 + X^6))"),
        Reaction("X ->", rate=1),
    ]
    p = safem.solve(Network(reactions, {"n": size, "K": half}), discrete="all")
    for side, condition in ((counts < half, "X < K"), (counts >= half, "X >= K")):
        assert p.probability(condition) == pytest.approx(exact[side].sum(), rel=1e-6)


def test_a_long_state_that_no_run_visits_is_found():
    """It is entered from a count that is rare itself, and then lasts."""
    reactions = [
        *(Reaction(way, rate=rate) for way, rate in (("-> A", 1), ("A ->", 1), ("-> B", 2))),
        Reaction("B ->", rate=1),
        Reaction("F -> G", propensity="F * piecewise(1, A >= 13, 0)"),
        Reaction("G -> F", rate=1e-10),
    ]
    p = safem.solve(Network(reactions, initial={"F": 1}))
    entering = scipy.stats.poisson.sf(12, 1)
    assert p.mean["G"] == pytest.approx(entering / (entering + 1e-10), rel=0.1)


def test_the_lattice_grows_until_tol_is_met():
    pair = network({"-> X": 2000, "X ->": 1, "-> {geometric(3)} Y": 0.5, "Y ->": 1})
    x, y = np.arange(1600, 2400)[:, None], np.arange(120)
    exact = scipy.stats.poisson.pmf(x, 2000) * scipy.stats.nbinom.pmf(y, 0.5, 0.25)
    rough, fine = (safem.solve(pair, discrete="all", tol=tol) for tol in (0.5, 1e-7))
    assert rough.diagnostics.dofs < fine.diagnostics.dofs
    for p in (rough, fine):
        error = np.abs(p.pdf({"X": x, "Y": y}) - exact).sum()
        assert error < p.diagnostics.error_estimate < p.diagnostics.tol


def test_an_iteration_gives_what_a_factorisation_does():
    gene = genes.two_state(1, 2, 40)
    found = [safem.solve(gene, settings=Settings(solver=way)) for way in ("direct", "iterative")]
    assert [p.diagnostics.settings.solver for p in found] == ["direct", "iterative"]
    assert safem.distance(*found) < 1e-7


def test_time_scales_beyond_floating_point_are_warned_of():
    with pytest.warns(safem.AccuracyWarning, match="too far apart for floating point"):
        safem.solve(genes.two_state(1e-15, 1e-15, 100), discrete="all")


def test_too_many_states_are_refused_before_they_are_made():
    pair = network({"-> X": 1e9, "X ->": 1, "-> Y": 2e9, "Y ->": 1})
    with pytest.raises(safem.MeshTooLargeError, match=r"about \d.*e\+1\d states \(Y from .* and X"):
        safem.solve(pair, discrete="all")


def test_derivatives_of_bursts_are_those_of_the_negative_binomial():
    bursty = network({"-> {geometric(b)} P": "a", "P ->": 1}, {"a": 2, "b": 6})
    slopes, counts = safem.sensitivity(bursty), np.arange(60)
    exact = scipy.stats.nbinom.pmf(counts, 2, 1 / 7)
    assert slopes.discrete == ("P",)
    assert (slopes["a"].variance["P"], slopes["b"].variance["P"]) == pytest.approx(
        (42, 26), rel=1e-5
    )
    by_size = exact * (counts / 6 - (counts + 2) / 7)
    assert slopes["b"].pdf({"P": counts}) == pytest.approx(by_size, rel=1e-4, abs=1e-9)


def test_a_burst_of_mean_zero_has_a_derivative():
    bursty = network({"-> X": 2, "-> {geometric(b)} X": 3, "X ->": 1}, {"b": 0})
    slopes = safem.sensitivity(bursty, "b", discrete="all")
    assert (slopes.mean["X"], slopes.variance["X"]) == pytest.approx((3, 3), rel=1e-5)


def test_the_lattice_grows_to_where_a_rare_reaction_leads_if_its_rate_is_the_parameter():
    rare = network({"-> X": 1, "X ->": 1, "-> 400 X": "k"}, {"k": 1e-14})
    assert safem.sensitivity(rare, "k", discrete="all").mean["X"] == pytest.approx(400, rel=1e-3)


def test_there_is_no_derivative_by_the_number_of_genes():
    with pytest.raises(safem.SafemError, match="by F at 1: it sets a total"):
        safem.sensitivity(genes.two_state(1, 1, 10), "F", discrete="all")


def test_there_is_no_derivative_by_a_rate_that_opens_other_states():
    pairs = network({"-> 2 X": 3, "2 X ->": 1, "X ->": "leak"}, {"leak": 0})
    with pytest.raises(safem.SafemError, match="by leak at 0"):
        safem.sensitivity(pairs, "leak", discrete="all")


def test_a_sweep_counts_only_where_it_must():
    line = safem.sweep(network({"-> X": "k", "X ->": 1}, {"k": 1}), "k", [0.5, 2, 300, 310, 320])
    assert [p.discrete for p in line] == [("X",), ("X",), (), (), ()]
    assert line.variance["X"] == pytest.approx(line.values, rel=0.01)


def test_a_sweep_shares_no_mesh_with_a_value_that_must_be_counted():
    line = safem.sweep(network({"-> X": "k", "X ->": 1}, {"k": 1}), "k", [3, 9, 10, 11, 12])
    assert line[0].discrete == ("X",) and line[2].discrete == () and line.warnings == ()


def test_the_likelihood_is_exact():
    counts = np.array([0, 0, 1, 5, 17, 30, 44])
    found = safem.solve(genes.two_state(0.3, 0.7, 30)).log_likelihood({"M": counts}, outliers=1e-12)
    assert found == pytest.approx(np.log(genes.beta_poisson(0.3, 0.7, 30, counts)).sum(), abs=1e-6)


def test_a_given_box_is_never_grown():
    settings = Settings(box={"X": (0, 12)})
    with pytest.warns(safem.AccuracyWarning, match="the box is fixed"):
        p = safem.solve(network({"-> X": 10, "X ->": 1}), discrete="all", settings=settings)
    exact = scipy.stats.poisson.pmf(np.arange(13), 10)
    assert off_by(p, "X", exact / exact.sum()) < 1e-12
    assert p.diagnostics.error_estimate > 2 * (1 - exact.sum())


def test_a_long_stay_beyond_the_rim_counts_in_the_error():
    reactions = [Reaction("-> G", propensity="3e-10 * (1 - G)"), Reaction("G ->", rate=7e-10)]
    gene = Network([*reactions, Reaction("<-> X", rate=(5, 1))])
    settings = Settings(box={"G": (0, 0.5), "X": (0, 50)})
    with pytest.warns(safem.AccuracyWarning, match="the box is fixed"):
        p = safem.solve(gene, discrete="all", settings=settings)
    assert p.mean["G"] == 0 and p.diagnostics.error_estimate > 2 * 0.3
