"""What is read from a distribution of whole counts."""

import csv
import math
import pickle

import numpy as np
import pytest
from known_counts import (
    COUNTED,
    DIMERS,
    M,
    N,
    count_field,
    dimer_density,
    five_species,
    lattice_of,
    poisson_density,
    poisson_field,
)
from known_densities import density_of, normal_field
from scipy import stats

import safem_fenicsx as safem
from safem_fenicsx.results import Absorbed, Trust, write_marginals


def test_moments_and_probabilities_are_those_of_the_counts():
    p = poisson_density()
    assert p.discrete == ("M", "N") and p.mean == pytest.approx({"M": 3.5, "N": 20.5})
    assert p.covariance == pytest.approx(np.diag([3.5, 20.5]), abs=1e-9)
    counts = [2, 2.3, 1.5, 7, -1, 1e30, np.inf]
    exact = [*M.pmf([2, 2, 2, 7]), 0, 0, 0]
    assert p.marginal("M").pdf({"M": counts}) == pytest.approx(exact)
    assert p.pdf({"N": 19.8, "M": counts}) == pytest.approx(N.pmf(20) * np.array(exact))
    line = p.slice({"N": 20})
    assert (line.weight, line.pdf({"M": 3})) == pytest.approx((N.pmf(20), N.pmf(20) * M.pmf(3)))
    squares = [np.sum(law.pmf(np.arange(99)) ** 2) for law in (M, N)]
    assert p.l2_norm == pytest.approx(math.sqrt(math.prod(squares)))


@pytest.mark.parametrize(
    ("condition", "exact"),
    [
        ("M == 3", M.pmf(3)),
        ("M != 3", 1 - M.pmf(3)),
        ("M == 2.5", 0),
        ("M < 3", M.cdf(2)),
        ("M <= 3", M.cdf(3)),
        ("0.1 * M <= 0.3", M.cdf(3)),
        ("M / 49 > 3 / 49", M.sf(3)),
        ("M == 0 or N > 20", 1 - M.sf(0) * N.cdf(20)),
        ("M + N == 24", stats.poisson.pmf(24, 24)),
        ("mod(M, 2) == 0", (1 + math.exp(-7)) / 2),
        ("M * N == 23", M.pmf(1) * N.pmf(23) + M.pmf(23) * N.pmf(1)),
    ],
)
def test_conditions_on_counts_are_exact(condition, exact):
    assert poisson_density().probability(condition) == pytest.approx(exact, abs=1e-11)


@pytest.mark.parametrize("coordinate", ["D", "X"])
def test_skipped_and_eliminated_counts(coordinate):
    p = dimer_density(coordinate)
    assert p.discrete == ("X", "D")
    assert p.pdf({"X": [28, 28.4, 29]}) == pytest.approx([DIMERS.pmf(6), DIMERS.pmf(6), 0])
    assert p.pdf({"D": 6}) == p.probability("X == 28") == pytest.approx(DIMERS.pmf(6))
    for cells in ({"X": [28, 30]}, {"D": [6, 5]}):
        assert p.log_likelihood(cells, outliers=0) == pytest.approx(DIMERS.logpmf([6, 5]).sum())
    (mode,) = p.modes()
    assert mode.counts == {"X": 28, "D": 6} and mode.mass == pytest.approx(1)
    draws = p.sample(100)
    assert draws["X"].dtype == draws["D"].dtype == np.int64
    assert (draws["X"] + 2 * draws["D"] == 40).all()
    assert safem.distance(p, dimer_density("D")) == pytest.approx(0, abs=1e-12)


def test_many_species():
    p = five_species()
    exact = np.outer(stats.binom.pmf(range(7), 6, 0.4), stats.binom.pmf(range(4), 3, 0.4))
    assert p.marginal("E", "B").pdf({"E": np.c_[:7], "B": range(4)}) == pytest.approx(exact)
    assert p.probability("A + B + C + D + E == 8") == pytest.approx(stats.binom.pmf(8, 20, 0.4))
    assert len(p.modes()) == 1
    with pytest.raises(safem.SafemError, match="at most 3 coordinates"):
        _ = p.function
    with pytest.raises(safem.SafemError, match="Hold all but one or two"):
        p.slice({"A": 0})


def test_draws_follow_the_probabilities():
    draws = poisson_density().sample(20_000, seed=1)
    assert np.bincount(draws["M"])[:9] / 20_000 == pytest.approx(M.pmf(range(9)), abs=0.01)
    assert draws["N"].mean() == pytest.approx(20.5, abs=0.15)


def test_modes_of_a_mixture():
    low, high = stats.poisson(0.5), stats.poisson(40.5)
    p = lattice_of(count_field(lambda x: 0.25 * low.pmf(x) + 0.75 * high.pmf(x), range(120)), "X")
    assert [mode.counts["X"] for mode in p.modes()] == [40, 0]
    assert [mode.mass for mode in p.modes()] == pytest.approx([0.75, 0.25], abs=1e-6)
    assert p.modes()[0].pdf == pytest.approx(0.75 * high.pmf(40))
    assert len(p.modes(min_mass=0.3)) == 1


def test_a_ridge_along_a_jump_is_one_mode():
    network = safem.Network(
        [safem.Reaction("<-> X + Y", rate=(1, 1)), safem.Reaction("<-> X", rate=(1, 1))]
    )
    field = count_field(lambda x, y: N.pmf(y) * 1e-3 ** abs(x - y), range(60), range(60))
    assert [mode.counts for mode in lattice_of(field, "XY", network).modes()] == [
        {"X": 20, "Y": 20}
    ]


def test_probability_piled_at_the_rim_is_no_mode():
    p = lattice_of(count_field(lambda x: M.pmf(x) + 1e-5 * (x == 25), range(26)), "M")
    assert [mode.counts["M"] for mode in p.modes()] == [3]


def test_the_likelihood_is_exact_and_stays_finite():
    p, cells = poisson_density(), {"M": [1, 4], "N": [18, 25]}
    exact = M.logpmf(cells["M"]).sum() + N.logpmf(cells["N"]).sum()
    assert p.log_likelihood(cells, outliers=0) == pytest.approx(exact)
    assert -100 < p.log_likelihood({"M": [900]}) < p.log_likelihood({"M": [500]}) < -20
    rare = lattice_of(poisson_field(1e-8), "M")
    assert -0.1 < rare.log_likelihood({"M": [0]}, outliers=0.01) < 0.01


def test_distances():
    p, q = (lattice_of(poisson_field(mean), "X") for mean in (20.5, 24))
    gaps = N.pmf(range(99)) - stats.poisson.pmf(range(99), 24)
    assert safem.distance(p, q) == pytest.approx(np.abs(gaps).sum())
    assert safem.distance(p, q, "L2") == pytest.approx(np.linalg.norm(gaps))
    wide = lattice_of(poisson_field(100), "X")
    mesh = density_of(normal_field(stats.multivariate_normal([100.0], [[100.0]]), 40))
    x = np.arange(20.0005, 200, 0.001)
    exact = 0.001 * np.abs(stats.poisson.pmf(np.rint(x), 100) - stats.norm.pdf(x, 100, 10)).sum()
    assert safem.distance(wide, mesh) == pytest.approx(exact, rel=2e-3)
    assert safem.distance(mesh, wide) == pytest.approx(exact, rel=2e-3)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_function_joins_the_probabilities(dimension, shared_tmp_path):
    field = count_field(lambda *x: 1.0 + sum(x), *[range(2, 5)] * dimension)
    p = lattice_of(field, "XYZ"[:dimension])
    nodes = p.function.function_space.tabulate_dof_coordinates()
    total = 3**dimension * (1 + 3 * dimension)
    assert p.function.x.array == pytest.approx((1 + nodes.sum(axis=1)) / total)
    volumes = p._joint.living.as_field().mesh.volumes
    assert (volumes > 0).all() and volumes.sum() == pytest.approx(2**dimension)
    p.export(shared_tmp_path / "p.pvd")
    assert list(shared_tmp_path.glob("*.vtu"))


def test_tables_list_whole_counts(shared_tmp_path):
    write_marginals(poisson_density(), shared_tmp_path / "p.csv")
    with open(shared_tmp_path / "p.csv") as table:
        rows = [row[1:] for row in csv.reader(table) if row[0] == "M"]
    counts, values = np.array(rows, dtype=float).T
    assert counts.tolist() == list(range(len(counts))) and values == pytest.approx(M.pmf(counts))
    assert values.sum() == pytest.approx(1, abs=1e-6)
    poisson_density().marginal("N", "M").to_csv(shared_tmp_path / "both.csv", points=5)
    n, m, values = np.loadtxt(shared_tmp_path / "both.csv", delimiter=",", skiprows=1).T
    assert values == pytest.approx(N.pmf(n) * M.pmf(m)) and values.sum() > 1 - 1e-5


def test_absorbed_states_are_added():
    place = Absorbed.at(np.array([[70.0]]), np.array([0.25]))
    p = lattice_of(poisson_field(20.5), "N", absorbed=0.25, place=place, time=1.0)
    assert p.marginal("N", absorbed=True).pdf({"N": [20, 70]}) == pytest.approx(
        [0.75 * N.pmf(20), 0.25]
    )
    assert p.probability("N == 70", absorbed=True) == pytest.approx(0.25)
    assert p.sample(50, absorbed=True)["N"].dtype == np.int64


def test_the_summary_says_what_was_counted_and_why():
    lines = [line.split(maxsplit=1) for line in str(five_species()).splitlines()]
    assert ["discrete", "A, B, C, D and E (as asked)"] in lines and ["states", "2,520"] in lines
    assert ["trust", "good: the master equation itself was solved"] in lines
    assert "mesh" not in str(five_species()) and five_species().diagnostics.trust.error == 0


def test_what_is_left_in_doubt_still_counts():
    field = poisson_field(3.5)
    assert lattice_of(field, "M", unjudged="a far well").diagnostics.trust.verdict == "fair"
    with pytest.warns(safem.ApproximationWarning, match="^The distribution may be up to 2 off"):
        lattice_of(field, "M", wells=2.0, quiet=False)
    trust = Trust(jumps=0.3)
    with pytest.warns(safem.ApproximationWarning, match="jumps are large"):
        p = lattice_of(field, "M", trust=trust, quiet=False)
    assert p.diagnostics.trust is trust and p.diagnostics.warnings == (trust.warning,)


def test_negative_rounding_is_cut_off():
    p = lattice_of(count_field(lambda x: np.where(x, 0.5, -1e-3), range(3)), "X")
    assert p.pdf({"X": [0, 1]}).tolist() == [0, 0.5]
    assert p.diagnostics.negative_mass == pytest.approx(1e-3 / 0.999)
    assert p.diagnostics.error_estimate == COUNTED.error_estimate


def test_pickling():
    p = poisson_density()
    marginal = p.marginal("M")
    marginal.pdf({"M": 1})
    q, again = pickle.loads(pickle.dumps((p, marginal)))
    assert str(q) == str(p) and again.pdf({"M": 2}) == pytest.approx(M.pmf(2))
