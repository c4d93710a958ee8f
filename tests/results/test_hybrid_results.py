"""What is read from a distribution of whole and continuous counts together."""

import pickle

import numpy as np
import pytest
from known_counts import (
    OFF,
    ON,
    M,
    count_field,
    gene_density,
    gene_network,
    lattice_of,
    layered_field,
    messenger_density,
    plane_density,
    plane_given,
    protein_given,
)
from scipy import stats

import safem_fenicsx as safem

COUNTS = np.arange(26)
X = np.array([580.0, 610.3, 750.0, 905.5])


def test_moments():
    p = messenger_density()
    assert p.discrete == ("M",) and p.mean == pytest.approx({"M": 3.5, "P": 370})
    assert p.covariance == pytest.approx(np.array([[3.5, 70], [70, 625 + 1400]]))


def test_densities_and_marginals():
    p = gene_density()
    assert p.discrete == ("F", "G")
    assert p.pdf({"G": 0.8, "P": X}) == pytest.approx(0.7 * ON.pdf(X), abs=1e-7)
    assert p.pdf({"F": 1, "P": X}) == pytest.approx(0.3 * OFF.pdf(X), abs=1e-7)
    assert p.pdf({"G": [2, np.inf, 1], "P": [900, 900, np.inf]}).tolist() == [0, 0, 0]
    mixture = 0.7 * ON.pdf(X) + 0.3 * OFF.pdf(X)
    assert p.marginal("P").pdf({"P": X}) == pytest.approx(mixture, abs=1e-7)
    assert p.marginal("F").pdf({"F": [0, 1, 2]}) == pytest.approx([0.7, 0.3, 0])
    assert p.slice({"G": 1}).weight == pytest.approx(0.7)
    assert p.l2_norm**2 == pytest.approx((0.7**2 / 30 + 0.3**2 / 25) / (2 * np.pi**0.5))


def test_two_continuous_species():
    p, x = plane_density(), np.array([95.0, 120.0, 152.0])
    both = p.marginal("G", "X").pdf({"G": [[0], [1]], "X": x})
    exact = [0.4 * stats.norm.pdf(x, 100, 10), 0.6 * stats.norm.pdf(x, 150, 10)]
    assert both == pytest.approx(np.array(exact), abs=2e-5)
    assert p.pdf({"X": 140, "G": 1, "Y": 155}) == pytest.approx(
        0.6 * plane_given(1).pdf([140, 155]), rel=1e-3
    )
    exact = 0.6 * stats.norm.sf(0, 0, 210**0.5) + 0.4 * stats.norm.sf(50, 0, 210**0.5)
    assert p.probability("X > Y") == pytest.approx(exact, abs=1e-4)
    assert [mode.counts["G"] for mode in p.modes()] == [1, 0]


def test_a_species_that_mixes_both_kinds():
    # T = 2000 - P - G, as when a promoter binds one molecule of a conserved protein.
    reactions = [safem.Reaction("T + F <-> G", rate=(1, 1)), safem.Reaction("T <-> P", rate=(1, 1))]
    network = safem.Network(reactions, initial={"T": 2000, "F": 1})
    p = lattice_of(gene_density()._joint.living.field, "PG", network)
    assert p.discrete == ("F", "G")
    exact = 0.7 * ON.pdf(X - 1) + 0.3 * OFF.pdf(X)
    assert p.marginal("T").pdf({"T": 2000 - X}) == pytest.approx(exact, abs=1e-7)
    cells = {"T": [1099, 1400], "P": [900, 600]}
    assert p.pdf(cells) == pytest.approx([0.7 * ON.pdf(900), 0.3 * OFF.pdf(600)])
    assert p.pdf({"T": 1095, "P": 900}) == 0
    assert p.probability("T + P == 1999") == pytest.approx(0.7)


@pytest.mark.parametrize(
    ("condition", "exact"),
    [
        ("M == 2 and P > 350", M.pmf(2) * protein_given(2).sf(350)),
        ("M != 2", 1 - M.pmf(2)),
        ("M < 2 or P > 400", M.cdf(1) + M.pmf(COUNTS[2:]) @ protein_given(COUNTS[2:]).sf(400)),
        ("P > 100 * M", M.pmf(COUNTS) @ protein_given(COUNTS).sf(100 * COUNTS)),
        ("P * M > 1000", M.pmf(COUNTS[1:]) @ protein_given(COUNTS[1:]).sf(1000 / COUNTS[1:])),
    ],
)
def test_probabilities(condition, exact):
    assert messenger_density().probability(condition) == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize("condition", ["P == 900", "G + P != 900", "(P == 900) + G > 1"])
def test_a_continuous_species_equals_nothing(condition):
    with pytest.raises(safem.ModelError, match=r"counts of P are continuous.*discrete=\['P'\]"):
        gene_density().probability(condition)


def test_modes_within_and_across_states():
    on, off = gene_density().modes()
    assert on.counts == pytest.approx({"F": 0, "G": 1, "P": 900}, abs=0.01)
    assert off.counts == pytest.approx({"F": 1, "G": 0, "P": 600}, abs=0.01)
    assert (on.mass, off.mass) == pytest.approx((0.7, 0.3))
    (mode,) = messenger_density().modes()
    assert mode.counts == pytest.approx({"M": 3, "P": 360}, abs=0.01)


def test_draws_and_likelihood():
    p = gene_density()
    draws = p.sample(5000)
    assert draws["G"].dtype == np.int64 and draws["G"].mean() == pytest.approx(0.7, abs=0.02)
    assert stats.kstest(draws["P"][draws["G"] == 1], ON.cdf).pvalue > 0.01
    exact = np.log(0.7 * ON.pdf(880)) + np.log(0.3 * OFF.pdf(610))
    assert p.log_likelihood({"G": [1, 0], "P": [880, 610]}, outliers=0) == pytest.approx(exact)
    assert np.isfinite(p.log_likelihood({"G": [3], "P": [1e5]}))


def test_distances():
    p = gene_density()
    layers = {(0,): (0.5, OFF), (1,): (0.5, ON)}
    field = layered_field([True, False], layers, np.arange(405, 1151, 12.0))
    assert safem.distance(p, lattice_of(field, "GP", gene_network())) == pytest.approx(
        0.4, abs=1e-5
    )

    def pmf(g, x):
        return np.where(g, 0.7 * ON.pdf(x), 0.3 * OFF.pdf(x))

    counted = lattice_of(count_field(pmf, range(2), range(400, 1151)), "GP", gene_network())
    # Steps a molecule wide are off by a quarter of the slope, on average.
    steps = (0.7 * ON.pdf(900) + 0.3 * OFF.pdf(600)) / 2
    assert safem.distance(p, counted) == pytest.approx(steps, rel=5e-3)
    assert safem.distance(counted, p) == pytest.approx(steps, rel=5e-3)


def test_the_function_is_the_density_of_the_continuous_species():
    function = gene_density().function
    x = function.function_space.tabulate_dof_coordinates()[:, 0]
    assert function.x.array == pytest.approx(0.7 * ON.pdf(x) + 0.3 * OFF.pdf(x), abs=1e-9)


def test_the_table_and_the_summary(shared_tmp_path):
    p = pickle.loads(pickle.dumps(gene_density()))
    assert "states          2\n" in str(p) and "on 75 cells in each state" in str(p)
    assert p.diagnostics.trust.verdict == "fair"  # since nothing has judged it
    gene_density().marginal("G", "P").to_csv(shared_tmp_path / "p.csv", points=50)
    g, x, values = np.loadtxt(shared_tmp_path / "p.csv", delimiter=",", skiprows=1).T
    assert g.tolist() == [0] * 50 + [1] * 50
    assert values == pytest.approx(np.where(g, 0.7 * ON.pdf(x), 0.3 * OFF.pdf(x)), abs=1e-7)
