"""Stationary densities of counted beside continuous species, their errors and their trust."""

import genes
import lattice
import numpy as np
import pytest
import scipy.stats
from hybrid_networks import (
    between,
    enzyme,
    exclusive_switch,
    from_law,
    self_repression,
    telegraph,
    three_stage,
)
from lattice import Process

from safem_fenicsx import (
    AccuracyWarning,
    ApproximationWarning,
    MeshTooLargeError,
    Network,
    Reaction,
    Settings,
    solve,
)
from safem_fenicsx.results import field_of


def intermediate():
    """Two molecules of A feed 300 of B."""
    network = Network([Reaction("-> A", 300), Reaction("A -> B", 150), Reaction("B ->", 1)])
    channels = [((1, 0), lambda s: 300), ((-1, 1), lambda s: 150 * s.A), ((0, -1), lambda s: s.B)]
    return network, Process(("A", "B"), channels, {}, (2, 300))


def leaping(size, rate):
    """The promoter G makes so many molecules at once."""
    reactions = [Reaction(f"G -> G + {size} P", rate), Reaction("G <-> Off", (5, 5))]
    network = Network([*reactions, Reaction("-> P", 10), Reaction("P ->", 1)], initial={"G": 1})
    process = telegraph(5, 0, 10)[1]
    channels = [*process.channels, ((0, size), lambda s: rate * s.G)]
    return network, process._replace(channels=channels, upper=(1, 900))


CASES = {
    "three stages": (three_stage(100), ["G", "M"]),
    "slow binding": (self_repression(0.1), ["G"]),
    "binding": (self_repression(30), ["G"]),
    "fast binding": (self_repression(1e5), ["G"]),
    "one enzyme": (enzyme(1), ["E"]),
    "five enzymes": (enzyme(5), ["E"]),
    "ten enzymes": (enzyme(10), ["E"]),
    "exclusive switch": (exclusive_switch(), ["GA", "GB"]),
    "intermediate": (intermediate(), ["A"]),
    "jumps of ten": (leaping(10, 40), ["G"]),
}


@pytest.mark.parametrize("name", CASES)
def test_error_and_trust_give_the_distance_from_the_master_equation(name):
    (network, process), discrete = CASES[name]
    p = solve(network, discrete=discrete)
    error, trust = p.diagnostics.error_estimate, p.diagnostics.trust
    distance = from_law(p, process, lattice.stationary(process))
    assert trust.verdict == "good"
    assert trust.error / 2 - error < distance < 1.2 * trust.error + error


@pytest.mark.parametrize("tol", [1e-2, 1e-6])
def test_the_trust_does_not_fade_as_the_cells_shrink_below_a_molecule(tol):
    network, process = telegraph(5, 4, 10)
    p = solve(network, discrete=["G"], tol=tol)
    distance = from_law(p, process, lattice.stationary(process._replace(upper=(1, 60))))
    assert p.diagnostics.trust.error == pytest.approx(distance, rel=0.3)


def test_ten_million_proteins_have_their_exact_moments():
    p = solve(three_stage(1e7)[0], discrete=["G", "M"])
    # Paulsson's three terms, for the rates 2, 1 and 0.2 at which G, M and P relax.
    noise = 1e-7 + 0.2 / 1.2 / 3 + 1 / 3 * 0.2 / 1.2 * (1 + 1 / 2.2)
    assert p.mean["P"] == pytest.approx(1e7, rel=1e-4)
    assert p.std["P"] == pytest.approx(1e7 * noise**0.5, rel=1e-3)
    assert p.diagnostics.trust.error < 1e-3


def test_the_error_estimate_holds_against_a_beta_law():
    """Among ten million molecules, only the promoter's noise is left."""
    p = solve(telegraph(3, 1e7, 2e6)[0], discrete=["G"], tol=1e-3)
    places = np.linspace(1e6, 1.3e7, 6001)
    exact = scipy.stats.beta(3, 3, loc=2e6, scale=1e7).pdf(places)
    distance = np.abs(p.marginal("P").pdf({"P": places}) - exact).mean() * np.ptp(places)
    assert distance < p.diagnostics.error_estimate <= 1e-3


def test_the_error_counts_what_a_slow_protein_makes_of_the_last_layers():
    """The counts of M beyond the box hold 1e-3 of the probability, but shift P by far more."""
    network = Network(
        [
            Reaction("-> M", 3e3),
            Reaction("M ->", 1e3),
            Reaction("M -> M + P", 1e5),
            Reaction("P ->", 1),
        ]
    )
    boxed = Settings(box={"M": (0, 9), "P": (2.4e5, 3.4e5)})
    with pytest.warns(AccuracyWarning, match="walls of the box"):
        p = solve(network, discrete=["M"], settings=boxed)
    distance = between(p, solve(network, discrete=["M"], tol=1e-4))
    assert distance > 20 * scipy.stats.poisson.sf(9, 3)
    assert distance / 1.5 < p.diagnostics.error_estimate < 5 * distance


def test_the_error_counts_the_switches_that_the_last_layers_refuse():
    """Such a run would soon be back among the layers, but with its promoter in the other state."""
    rates = {"F -> G": 0.3, "G -> F": 0.6, "G -> G + M": 30, "M ->": 1, "M -> M + P": 1000}
    network = genes.network(rates | {"P ->": 0.1}, initial={"F": 1})
    p, exact = (solve(network, discrete=["G", "M"], tol=tol) for tol in (None, 1e-5))
    assert 2 * abs(p.mean["G"] - 1 / 3) < between(p, exact) < 1.2 * p.diagnostics.error_estimate


def test_the_error_counts_a_switch_whose_rate_jumps():
    opening = Reaction("F -> G", propensity="F * piecewise(5, P < 15013, 0.2)")
    rates = {"G -> F": 2, "G -> G + P": 25000, "-> P": 5000, "P ->": 1}
    network = Network([opening, *(Reaction(*each) for each in rates.items())], initial={"F": 1})
    p, exact = (solve(network, discrete=["G"], tol=tol) for tol in (None, 3e-4))
    assert between(p, exact) < p.diagnostics.error_estimate


def test_layers_are_added_where_the_samples_lack_them():
    network = three_stage(1000)[0]
    few = {"G": np.ones(50), "M": np.zeros(50), "P": np.linspace(300, 2000, 50)}
    given = Settings(samples=few)
    p = solve(network, discrete=["G", "M"], tol=1e-4, settings=given)
    assert p.diagnostics.meshes > 1
    assert between(p, solve(network, discrete=["G", "M"], tol=1e-6)) < 1e-4


def test_only_reachable_states_get_a_layer():
    reactions = [("-> 2 M", 3), ("2 M ->", 0.1), ("M -> M + P", 20), ("P ->", 1)]
    p = solve(Network([Reaction(*each) for each in reactions], initial={"M": 1}), discrete=["M"])
    assert set(field_of(p).states.counts.ravel() % 2) == {1}


def test_a_promoter_that_hardly_ever_switches_has_both_of_its_peaks():
    p = solve(telegraph(1e-7, 1000, 200)[0], discrete=["G"])
    assert p.probability("P > 700") == pytest.approx(0.5, abs=1e-3)
    assert p.mean["P"] == pytest.approx(700, rel=1e-3)


def test_a_burst_of_a_counted_species_has_its_true_sizes():
    reactions = [("-> {geometric(2)} M", 1.5), ("M ->", 1), ("M -> M + P", 50), ("P ->", 0.1)]
    p = solve(Network([Reaction(*each) for each in reactions]), discrete=["M"], tol=1e-3)
    counts = np.arange(60)
    exact = scipy.stats.nbinom.pmf(counts, 1.5, 1 / 3)
    assert np.abs(p.marginal("M").pdf({"M": counts}) - exact).sum() < 1e-3


def test_a_species_that_is_often_at_zero_is_named():
    network, process = telegraph(0.05, 500)
    with pytest.warns(ApproximationWarning, match="wall of P"):
        trust = (p := solve(network, discrete=["G"])).diagnostics.trust
    assert (trust.verdict, trust.wall) == ("poor", "P")
    distance = from_law(p, process, lattice.stationary(process))
    assert trust.amplified == pytest.approx(distance, rel=0.3)  # all that a large system would have
    assert trust.measured == pytest.approx(distance, rel=0.05)


def test_large_jumps_are_seen_without_a_measurement():
    network, process = leaping(50, 6)
    with pytest.warns(ApproximationWarning, match="jumps are large"):
        p = solve(network, discrete=["G"])
    distance = from_law(p, process, lattice.stationary(process))
    assert p.diagnostics.trust.jumps == pytest.approx(distance, rel=0.2)


def test_rarely_switching_wells_keep_their_weights_and_their_bias_is_told():
    """A promoter beside Schlögl's switch changes nothing, so a plain solve has its weights."""
    birth, death = "250 + 0.015 * X * (X - 1) / 3", "3.5 * X + X * (X - 1) * (X - 2) / 540000"
    switch = [Reaction("-> X", propensity=f"350 + {birth}"), Reaction("X ->", propensity=death)]
    network = Network([Reaction("G <-> Off", (1, 2)), *switch], initial={"G": 1})
    counts = np.arange(1.0, 4000)
    ratios = (600 + (counts - 1) * (counts - 2) / 200) / (
        3.5 * counts + counts * (counts - 1) * (counts - 2) / 540000
    )
    exact = np.exp(np.cumsum(np.log(ratios)))
    exact = exact[counts < 750].sum() / exact.sum()
    p = solve(network, discrete=["G"], tol=1e-4)
    plain = solve(Network(switch), discrete=[], tol=1e-5).probability("X < 750")
    assert p.probability("X < 750") == pytest.approx(plain, rel=1e-4)
    assert p.diagnostics.trust.wells == pytest.approx(2 * abs(plain - exact), rel=0.3)


def test_too_many_layers_are_refused_with_the_counts_and_a_remedy():
    reactions = [Reaction("P ->", 1)]
    for name in "ABCDEF":
        reactions += [Reaction(f"<-> {name}", (8, 1)), Reaction(f"{name} -> {name} + P", 10)]
    with pytest.raises(MeshTooLargeError, match=r"states of A, B.* unknowns.* GB.*discrete="):
        solve(Network(reactions), discrete=list("ABCDEF"), settings=Settings(memory=1e8))
