"""Absorbed probability: left out with a warning, or counted where it lies."""

import dataclasses
import json
import pickle
import zipfile

import numpy as np
import plain
import pytest
from known_densities import density_of, grid_mesh, interpolate
from matplotlib.figure import Figure
from scipy.integrate import trapezoid
from scipy.stats import binom, kstest, norm, poisson

import safem_fenicsx as safem
from safem_fenicsx import Network, Reaction, SafemError, SafemWarning
from safem_fenicsx.meanfield._absorbing import AbsorbingSet
from safem_fenicsx.results import SheetBuilder, joint_of

pytestmark = pytest.mark.filterwarnings("ignore::safem_fenicsx.ApproximationWarning")

# Each A becomes a B or a C, so that in the end B is binomial, whenever that is.
N, SHARE = 400, 0.4
FORK = Network([Reaction("A -> B", rate=SHARE), Reaction("A -> C", rate=1 - SHARE)], {}, {"A": N})
FINAL = binom(N, SHARE)
COUNTS = np.arange(N + 1)
DIFFUSION = 0.015  # in L1: the diffusion lacks the binomial's skew, and its wall shifts B by 0.1


def placed(p, place):
    return dataclasses.replace(p, _joint=dataclasses.replace(joint_of(p), place=place))


@pytest.fixture(scope="module")
def fork():
    """Before any is absorbed, when about half is, and when all is."""
    return plain.evolve(FORK, [1, 7, 30])


@pytest.fixture(scope="module")
def bystander():
    """A dies out, and X goes on towards a Poisson law."""
    reactions = [Reaction("A ->", rate=1), Reaction("<-> X", rate=(50, 0.5))]
    return plain.evolve(Network(reactions, initial={"A": 30, "X": 100}), [5, 12])


READERS = {
    "probability": lambda p, **choice: p.probability("B > 150", **choice),
    "marginal": lambda p, **choice: p.marginal("B", **choice).pdf({"B": 160}),
    "sample": lambda p, **choice: p.sample(5, **choice)["B"].tolist(),
    "log_likelihood": lambda p, **choice: p.log_likelihood({"B": [160]}, **choice),
}


@pytest.mark.parametrize("name", READERS)
def test_leaving_it_out_is_warned_of_unless_it_was_chosen(fork, name):
    early, half, _ = fork
    with pytest.warns(SafemWarning, match=f"{name} leaves out .* {half.absorbed:.3g} ") as caught:
        assert READERS[name](half) == READERS[name](half, absorbed=False)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert READERS[name](early) == READERS[name](early, absorbed=False)
    with pytest.raises(SafemError, match="True or False"):
        READERS[name](half, absorbed="no")


def test_the_final_law_is_binomial(fork):
    p = fork[-1]
    for count in range(135, 186, 3):
        found = p.probability(f"B < {count + 0.5}", absorbed=True)
        assert found == pytest.approx(FINAL.cdf(count), abs=DIFFUSION / 2)
    for name, counts in (("B", COUNTS), ("C", N - COUNTS)):
        pdf = p.marginal(name, absorbed=True).pdf({name: counts})
        assert np.abs(pdf - FINAL.pmf(COUNTS)).sum() < DIFFUSION
        assert (pdf.sum(), pdf @ counts) == pytest.approx((1, p.mean[name]), rel=1e-4)
    assert p.probability("B * C > 160 * 240", absorbed=True) == pytest.approx(0.5, abs=0.01)
    for sure in ("A <= 0", "B + C >= 400", "B / A > 1", "not A > 0"):
        assert p.probability(sure, absorbed=True) == pytest.approx(1, abs=1e-4)
    draws = p.sample(4000, absorbed=True)
    assert not draws["A"].any() and kstest(draws["B"], norm(160, FINAL.std()).cdf).pvalue > 0.01


def test_an_exact_count_has_its_probability_for_a_density(fork):
    p = fork[1]
    assert 0.2 < p.absorbed < 0.8
    marginal, fine = p.marginal("A", absorbed=True), np.arange(-1, 40, 0.002) + 0.001
    # The diffusion absorbs too late, and the half molecule beside the wall makes up for it.
    gone = (1 - np.exp(-p.time)) ** N
    assert marginal.pdf({"A": 0}) == pytest.approx(gone, abs=abs(gone - p.absorbed) / 3)
    beside = p.probability("A < 0.5", absorbed=True)
    assert marginal.pdf({"A": 0}) == pytest.approx(beside, abs=0.02)
    assert marginal.pdf({"A": 2}) == p.marginal("A", absorbed=False).pdf({"A": 2})
    assert 0.002 * marginal.pdf({"A": fine}).sum() == pytest.approx(1, abs=1e-3)
    exact = marginal.pdf({"A": 0}) * FINAL.pmf(COUNTS)
    joint = p.marginal("A", "B", absorbed=True).slice({"A": 0})
    assert joint.weight == marginal.pdf({"A": 0})
    assert np.abs(joint.pdf({"B": COUNTS}) - exact).sum() < DIFFUSION
    oblique = p.marginal("B", "C", absorbed=True).pdf({"B": COUNTS, "C": N - COUNTS})
    assert np.abs(oblique - joint.pdf({"B": COUNTS})).sum() < 0.005  # read a quarter molecule apart
    draws = p.sample(4000, absorbed=True)
    assert (draws["A"][:2000] == 0).mean() == pytest.approx(p.absorbed, abs=0.04)


def test_the_likelihood_of_absorbed_cells(fork):
    _, half, end = fork
    cells = np.array([150, 160, 171])
    exact = FINAL.logpmf(cells).sum()
    for counts in ({"B": cells}, {"B": cells, "A": 0 * cells}, {"B": cells, "C": N - cells}):
        assert end.log_likelihood(counts, absorbed=True) == pytest.approx(exact, abs=0.03)
    assert end.log_likelihood({"A": [0]}, absorbed=True) == pytest.approx(0, abs=1e-4)
    assert -50 < end.log_likelihood({"A": [3]}, absorbed=True) < -13
    gone = half.probability("A < 0.5", absorbed=True)
    mixed = half.log_likelihood({"A": [0, 2], "B": [160, 160]}, absorbed=True)
    living = half.log_likelihood({"A": [2], "B": [160]}, absorbed=False)
    assert mixed == pytest.approx(living + np.log(gone * FINAL.pmf(160)), abs=0.05)


def test_exact_counts_are_certain():
    (p,) = plain.evolve(FORK, [0])
    assert p.log_likelihood({"A": [N], "B": [0]}) == pytest.approx(0, abs=1e-5)
    (p,) = plain.evolve(FORK, [3], start={"A": 0, "B": 7})
    assert p.probability("6.5 < B < 7.5", absorbed=True) == 1


@pytest.mark.parametrize(
    ("rates", "count", "left"),
    [((1, 0), 40, 0), ((1, 0), 41, 1), ((0, 1), 40, 1), ((1, 2), 40, 0.75)],
)
def test_a_last_molecule_is_left_over_as_often_as_the_jumps_leave_it(rates, count, left):
    # With steps of two and one at odds of 1 to 2, a given count is met with probability 3/4.
    pairs = zip(("2 X ->", "2 X -> X"), rates, strict=True)
    network = Network([Reaction(text, rate=rate) for text, rate in pairs if rate], {}, {"X": count})
    (p,) = plain.evolve(network, [50])
    assert p.probability("X > 0.5", absorbed=True) == pytest.approx(left, abs=1e-3)
    assert p.variance["X"] == pytest.approx(left * (1 - left), abs=1e-3)
    likelihood = p.log_likelihood({"X": [round(left)]}, absorbed=True)
    assert likelihood == pytest.approx(np.log(left or 1), abs=1e-3)


def test_species_that_live_on_are_counted_from_runs(bystander):
    for p in bystander:
        assert p.absorbed > 0.4
        assert p.probability("X < 105.5", absorbed=True) == pytest.approx(
            poisson.cdf(105, 100), abs=0.02
        )
        gone = p.probability("A < 0.5", absorbed=True)
        assert p.marginal("A", absorbed=True).pdf({"A": 0}) == pytest.approx(gone, abs=0.03)
    with pytest.warns(safem.AccuracyWarning, match="sampling error of about") as caught:
        pdf = p.marginal("X", absorbed=True).pdf({"X": COUNTS})
    stated = float(str(caught[0].message).split("about ")[1].split(",")[0])
    assert stated / 2 < np.abs(pdf - poisson.pmf(COUNTS, 100)).sum() < 2 * stated
    place = joint_of(p).place
    few = {name: getattr(place, name)[::100] for name in ("states", "masses", "drawn")}
    few["masses"] = few["masses"] * place.mass / few["masses"].sum()
    sparse = placed(p, dataclasses.replace(place, **few))
    with pytest.raises(SafemError, match="too few for a density of X"):
        sparse.log_likelihood({"X": [100]}, absorbed=True)


@pytest.mark.slow
def test_coarse_meshes_on_the_way_are_warned_of(fork):
    # Nothing is left at the time asked for, so its own error estimate sees none of this.
    coarse = safem.Settings(degree=2, adapt=False, max_cuboids=150)
    (p,) = plain.evolve(FORK, [30], settings=coarse)
    with pytest.warns(safem.AccuracyWarning, match="misplaced by up to"):
        pdf = p.marginal("B", absorbed=True).pdf({"B": COUNTS})
    fine = fork[-1].marginal("B", absorbed=True).pdf({"B": COUNTS})
    assert 0.01 < np.abs(pdf - fine).sum() < joint_of(p).place.error


def test_an_edge_of_three_species_holds_a_density():
    mesh = grid_mesh([np.linspace(0, 2, 3), np.linspace(0, 40, 21), np.linspace(0, 2, 3)])
    builder = SheetBuilder([AbsorbingSet((0, 2), np.eye(3)[[0, 2]], np.zeros(2), 0.0)], mesh, 4)
    counts = np.arange(0.005, 40, 0.01)
    builder.add(np.outer(counts, [0, 1, 0]), 0.01 * norm(20, 4).pdf(counts))
    p = density_of(interpolate(lambda x: x[:, 0], mesh, 1), time=1.0, absorbed=1.0)
    p = placed(p, builder.absorbed())
    joint = p.marginal("Y", "Z", absorbed=True).pdf({"Y": counts, "Z": [[0], [1]]})
    assert 0.01 * np.abs(joint[0] - norm(20, 4).pdf(counts)).sum() < 0.01 and not joint[1].any()
    assert p.probability("Y < 23 and X + Z <= 0", absorbed=True) == pytest.approx(0.7734, abs=1e-3)


def test_it_is_carried_on_from_a_start(fork, bystander):
    for start in fork[1:]:
        (p,) = plain.evolve(FORK, [40], start=start)
        pdf = p.marginal("B", absorbed=True).pdf({"B": COUNTS})
        assert np.abs(pdf - FINAL.pmf(COUNTS)).sum() < DIFFUSION
        assert p.std["B"] == pytest.approx(FINAL.std(), rel=5e-3)
    reactions = [Reaction("A ->", rate=1), Reaction("<-> X", rate=(100, 0.5))]
    (p,) = plain.evolve(Network(reactions, initial={"A": 30}), [20], start=bystander[0])
    assert (p.mean["X"], p.variance["X"]) == pytest.approx((200, 200), rel=0.04)
    assert p.probability("X < 200.5", absorbed=True) == pytest.approx(0.519, abs=0.02)


def test_it_is_saved_and_pickled(fork, bystander, shared_tmp_path):
    for p, name in ((fork[1], "B"), (bystander[0], "X")):
        p.save(shared_tmp_path / name)
        for q in (safem.load_density(shared_tmp_path / name), pickle.loads(pickle.dumps(p))):
            for condition in (f"{name} > 160", f"{name} > 100 and A <= 0"):
                assert q.probability(condition, absorbed=True) == p.probability(
                    condition, absorbed=True
                )
            mine, theirs = (r.marginal("A", absorbed=True).pdf({"A": 0}) for r in (p, q))
            assert mine == theirs > p.absorbed


@pytest.mark.serial
def test_its_members_are_optional_in_format_1(fork, tmp_path):
    p = fork[1]
    p.save(tmp_path / "new")
    with zipfile.ZipFile(tmp_path / "new") as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    header = json.loads(members.pop("safem.json"))
    assert header["version"] == 1

    def without_members(header):
        with zipfile.ZipFile(tmp_path / "old", "w") as archive:
            archive.writestr("safem.json", json.dumps(header))
            for name, content in members.items():
                if not name.startswith(("absorbed_", "sheet")):
                    archive.writestr(name, content)
        return safem.load_density(tmp_path / "old")

    with pytest.raises(SafemError, match="damaged"):
        without_members(header)
    del header["absorbed_place"]
    old = without_members(header)
    assert (old.mean, old.absorbed) == (p.mean, p.absorbed)
    (later,) = plain.evolve(FORK, [30], start=old)
    assert later.std["B"] == pytest.approx(FINAL.std(), rel=5e-3)
    for reader in READERS.values():
        assert reader(old, absorbed=False) == reader(p, absorbed=False)
        for q in (old, later):
            with pytest.raises(SafemError, match=f"{p.absorbed:.3g} .* only its moments"):
                reader(q, absorbed=True)


def test_plots_and_tables_say_what_they_leave_out(fork, shared_tmp_path):
    early, half, end = fork
    assert "absorbed" not in early.plot(Figure(), species="B").get_ylabel()
    assert f"without the {half.absorbed:.3g} absorbed" in half.plot(Figure())[0].get_ylabel()
    assert "without the 1 absorbed" in end.plot(Figure(), log=True)[0].get_ylabel()
    panel = fork.plot(Figure(), species="B")[1]
    assert f"7 ({half.absorbed:.2g} absorbed)" in [t.get_text() for t in panel.legend().texts]
    whole = end.marginal("B", absorbed=True)
    drawn = whole.plot(Figure())
    assert "absorbed" not in drawn.get_ylabel()
    assert drawn.lines[0].get_ydata().max() == pytest.approx(FINAL.pmf(160), rel=0.02)
    assert half.marginal("A", "B", absorbed=True).plot(Figure()).get_xlim()[0] == pytest.approx(0)
    whole.to_csv(shared_tmp_path / "b.csv")
    counts, pdf = np.loadtxt(shared_tmp_path / "b.csv", delimiter=",", skiprows=1).T
    assert pdf.sum() * (counts[1] - counts[0]) == pytest.approx(1, abs=2e-3)


def test_an_exact_count_is_one_molecule_wide_where_reactions_skip_counts():
    (p,) = plain.evolve(Network([Reaction("2 A -> B", rate=0.01)], initial={"A": 101}), [2000])
    values = p.marginal("A", absorbed=True).pdf({"A": [0, 1, 2]})
    assert values == pytest.approx([0, 1, 0], abs=1e-3)


@pytest.mark.parametrize("most", [1000, 0])
@pytest.mark.parametrize("name", ["A", "B"])
def test_a_table_holds_the_absorbed_probability(fork, shared_tmp_path, monkeypatch, name, most):
    monkeypatch.setattr("safem_fenicsx.results._ranges._MOST_WHOLE_COUNTS", most)
    for p in fork[1:]:
        p.marginal(name, absorbed=True).to_csv(shared_tmp_path / "p.csv", points=21)
        counts, values = np.loadtxt(shared_tmp_path / "p.csv", delimiter=",", skiprows=1).T
        assert (counts % 1 == 0).all()
        total = p.marginal(name, absorbed=True).pdf({name: COUNTS}).sum()
        assert trapezoid(values, counts) == pytest.approx(total, abs=2e-3)
