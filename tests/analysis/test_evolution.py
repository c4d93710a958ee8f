"""The density over time, against closed forms, exact moments and the DSMTS."""

import csv
import json
import warnings

from mpi4py import MPI

import exact
import numpy as np
import plain
import pytest
import transient
from matplotlib.figure import Figure

import safem_fenicsx as safem
from safem_fenicsx import Network, Reaction, Settings, models
from safem_fenicsx.cli import main

TOL = 1e-2
scarce = pytest.mark.filterwarnings("ignore::safem_fenicsx.ApproximationWarning")


def immigration(rate):
    return exact.Linear(np.array([[1], [-1]]), np.array([-1, 0]), np.array([rate, 1.0]))


def expression(rate):
    jumps = np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
    return exact.Linear(jumps, np.array([-1, 0, 0, 1]), np.array([rate, 1, 2, 0.5]))


def branching(birth, death, count):
    reactions = [Reaction("X -> 2 X", rate=birth), Reaction("X ->", rate=death)]
    return Network(reactions, initial={"X": count})


def driven(law, count=100):
    reactions = [Reaction("-> X1", propensity=law), Reaction("X1 ->", rate=1)]
    return Network(reactions, initial={"X1": count})


def assert_true_estimate(p, error, tol=TOL):
    assert error <= tol
    assert error / 2 <= p.diagnostics.error_estimate <= tol


def assert_follows(result, model, start, drive=None, tol=TOL):
    """Every density and its moments are those of the linear network."""
    for p in result:
        mean, covariance = transient.linear_moments(model, start, p.time, drive)
        std = np.sqrt(np.diag(covariance))
        assert np.all(np.abs(list(p.mean.values()) - mean) <= 0.1 * tol * std)
        assert np.all(np.abs(p.covariance - covariance) <= 0.3 * tol * np.outer(std, std))
        assert p.diagnostics.residual < 0.1 * tol
        if p.time:
            table = transient.linear_table(model, start, p.time, drive)
            assert_true_estimate(p, table.l1_error(p), tol)


def linear(model, start, times, **options):
    counts = dict(zip(model.names, start, strict=True))
    return safem.evolve(model.network(), times, start=counts, **options)


@pytest.fixture(scope="module")
def relaxing():
    return linear(immigration(100), [300], [0, 0.2, 1, 3, 1e6])


def test_one_species_follows_its_exact_density(relaxing):
    assert_follows(relaxing[:4], immigration(100), [300])
    assert_true_estimate(relaxing[-1], immigration(100).table().l1_error(relaxing[-1]))


def test_time_zero_is_the_initial_counts(relaxing):
    p = relaxing[0]
    assert (p.time, p.mean["X1"], p.variance["X1"], p.absorbed) == (0, 300, 0, 0)
    assert p.probability("X1 > 299.5 and X1 < 300.5") == pytest.approx(1)
    (alone,) = safem.evolve(models.dimerisation().replace(initial={"D": 0}), 0)
    assert alone.mean == {"M": 400, "D": 0}
    assert alone.probability("D >= 0 and M <= 400") == pytest.approx(1)


def test_mass_is_conserved(relaxing):
    counts = np.linspace(0, 500, 20_001)
    for p in relaxing[1:]:
        assert p.pdf({"X1": counts}).sum() * counts[1] == pytest.approx(1, abs=1e-4)
    assert relaxing.diagnostics.residual < 1e-4  # the defect before normalising
    assert not relaxing.absorbed.any()


def test_a_tight_tolerance_is_met():
    result = linear(immigration(100), [300], [0.2, 2], tol=1e-5)
    assert_follows(result, immigration(100), [300], tol=1e-5)


def test_two_species_follow_their_exact_density():
    result = linear(expression(100), [60, 200], [0.3, 2])
    assert_follows(result, expression(100), [60, 200])


def test_three_species_follow_their_exact_moments():
    # The space holds the quadratics, so even a coarse mesh must give these.
    start, times = [140, 100, 90], [1, 1.5, 2]
    result = linear(exact.chain(), start, times, tol=0.15, settings=Settings(degree=3))
    assert_follows(result, exact.chain(), start, tol=0.15)
    for p in result:
        mean, covariance = transient.linear_moments(exact.chain(), start, p.time)
        np.testing.assert_allclose(list(p.mean.values()), mean, rtol=1e-3)
        np.testing.assert_allclose(list(p.variance.values()), np.diag(covariance), rtol=1e-2)


@pytest.mark.slow
def test_three_species_meet_the_default_tolerance():
    start = [150, 90, 70]
    assert_follows(linear(exact.chain(), start, [0.5, 1, 2]), exact.chain(), start)


def test_the_mesh_does_not_grow_with_the_copy_number():
    result = linear(immigration(1e8), [5e7], [0.5, 10])
    assert_follows(result, immigration(1e8), [5e7])
    assert result.diagnostics.dofs < 300  # the density moves by 5000 standard deviations


def test_a_switch_leaks_into_a_well_that_no_run_reaches():
    volume, times = 3, [1, 30]

    def up(x):
        return 2250 * volume + 0.18 / volume * x * np.maximum(x - 1, 0)

    def down(x):
        return 37.5 * x + 2.5e-4 / volume**2 * x * (x - 1) * np.maximum(x - 2, 0)

    network = models.schloegl(volume).replace(initial={"X": 1200})
    tables = transient.finite_volumes(up, down, 1200, times, 2200, 1)
    for p, table in zip(safem.evolve(network, times), tables, strict=True):
        assert_true_estimate(p, table.l1_error(p))


@scarce
@pytest.mark.parametrize(("birth", "death", "count"), [(1, 1.1, 100), (2, 1, 2)])
def test_absorbed_probability_counts_in_the_moments(birth, death, count):
    times = np.array([1, 6, 40] if death > birth else [1, 6])
    result = plain.evolve(branching(birth, death, count), times)
    growth = np.exp((birth - death) * times)
    variance = count * (birth + death) / (birth - death) * growth * (growth - 1)
    np.testing.assert_allclose(result.mean["X"], count * growth, rtol=2e-3)
    np.testing.assert_allclose(result.variance["X"], variance, rtol=5e-3)
    for p in result:
        table, extinct = transient.feller(birth, death, count, p.time)
        assert_true_estimate(p, table.l1_error(p) + abs(p.absorbed - extinct))
    assert result[-1].absorbed > 0.2


@scarce
@pytest.mark.slow
def test_species_live_on_after_another_dies_out():
    reactions = [Reaction("A -> B", rate=1), Reaction("B -> C", rate=0.2)]
    times = np.array([1, 4, 12])
    result = plain.evolve(Network(reactions, initial={"A": 60}), times)
    in_a, in_b = np.exp(-times), (np.exp(-0.2 * times) - np.exp(-times)) / 0.8
    for name, share in (("A", in_a), ("B", in_b), ("C", 1 - in_a - in_b)):
        np.testing.assert_allclose(result.mean[name], 60 * share, atol=0.6)
        np.testing.assert_allclose(result.std[name], np.sqrt(60 * share * (1 - share)), atol=0.2)
    np.testing.assert_allclose(sum(result.mean.values()), 60)
    assert result.absorbed[0] < 1e-5 and result.absorbed[-1] > 0.99


def test_a_start_that_is_absorbed_stays():
    result = safem.evolve(branching(1, 1.1, 0), [0, 5])
    assert result.absorbed.tolist() == [1, 1] and result.mean["X"].tolist() == [0, 0]


def test_extinction_that_the_diffusion_gets_wrong_is_warned_of():
    with pytest.warns(safem.ApproximationWarning, match="master equation"):
        (p,) = plain.evolve(branching(1, 0, 1), [5])
    assert p.absorbed == pytest.approx(np.exp(-2), abs=0.01)  # though nothing can die


def test_large_jumps_are_warned_of():
    network = Network([Reaction("-> 100 X", rate=1), Reaction("X ->", rate=4)])
    with pytest.warns(safem.ApproximationWarning, match="jumps are large") as caught:
        result = plain.evolve(network, [1, 2, 3])
    assert result.diagnostics.warnings == (str(caught[0].message),) and len(caught) == 1


def test_a_rate_that_oscillates():
    result = safem.evolve(driven("200 * (1 + 0.5 * sin(3 * t))"), [1, 2])
    assert_follows(result, immigration(200), [100], lambda t: np.array([1 + np.sin(3 * t) / 2, 1]))


def test_a_short_pulse_between_two_times_is_not_missed():
    result = safem.evolve(driven("piecewise(1e6, t > 5 and t < 5.0001, 100)"), [4, 6])
    assert result.mean["X1"] == pytest.approx([100, 100 + 99.99 * np.exp(-0.99995)], abs=0.02)


def test_nothing_happens_before_a_stimulus():
    result = plain.evolve(driven("piecewise(1000, t > 5, 0)", 0), [3, 6])
    assert result.variance["X1"][0] == 0
    assert result.mean["X1"] == pytest.approx([0, 1000 * (1 - np.exp(-1))], abs=0.6)


def test_a_saved_density_is_a_start_and_the_clock_goes_on(shared_tmp_path):
    network = driven("piecewise(300, t > 2, 100)")
    safem.evolve(network, [1.5])[0].save(shared_tmp_path / "p.safem")
    start = safem.load_density(shared_tmp_path / "p.safem")
    result = safem.evolve(network, [1.5, 3], start=start)
    assert safem.distance(result[0], start) < 1e-12
    assert_follows(result[1:], immigration(100), [100], lambda t: np.array([1 + 2 * (t > 2), 1]))
    with pytest.raises(safem.SafemError, match="no earlier than 1.5"):
        safem.evolve(network, [1], start=start)


def test_a_stationary_density_relaxes_to_another():
    start = safem.solve(models.birth_death(), tol=1e-4)
    result = safem.evolve(models.birth_death(2), [0, 1], start=start)
    expected = 200 - 100 * np.exp(-result.times)  # Poisson all along
    np.testing.assert_allclose(result.mean["X"], expected, rtol=1e-4)
    np.testing.assert_allclose(result.variance["X"], expected, rtol=1e-3)


@scarce
def test_a_start_keeps_its_absorbed_probability():
    network = branching(1, 1.1, 20)
    first, direct = plain.evolve(network, [8, 15])
    (resumed,) = plain.evolve(network, [15], start=first)
    assert first.absorbed > 0.1
    assert resumed.absorbed == pytest.approx(direct.absorbed, abs=1e-3)
    assert resumed.std["X"] == pytest.approx(direct.std["X"], rel=2e-3)
    with pytest.raises(safem.SafemError, match="would not stay put"):
        plain.evolve(models.birth_death(), [15], start=first)


def test_unordered_and_repeated_times_get_their_own_answers():
    result = linear(immigration(100), [300], [2, 0.5, 2, 0])
    assert result.times.tolist() == [2, 0.5, 2, 0]
    np.testing.assert_allclose(result.mean["X1"], 100 + 200 * np.exp(-result.times), rtol=1e-5)


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ([], {}, "one or more numbers"),
        ("soon", {}, "one or more numbers"),
        ([[1, 2]], {}, "one or more numbers"),
        ([1, -1], {}, "no earlier than 0"),
        ([np.nan], {}, "finite"),
        ([np.inf], {}, "solve gives the limit"),
        ([1], {"tol": 0}, "tol must be"),
        ([1], {"start": [100]}, "a density, a dict"),
        ([1], {"start": {"Y": 1}}, "Y"),
        ([1], {"settings": Settings(T=10)}, "no use for T"),
        ([1], {"settings": Settings(box={"X": (150, 200)})}, "box"),
    ],
)
def test_bad_input_is_refused(times, options, message):
    with pytest.raises(safem.SafemError, match=message):
        safem.evolve(models.birth_death(), times, **options)


def test_a_start_of_another_network_is_refused(relaxing):
    with pytest.raises(safem.SafemError, match="does not suit"):
        safem.evolve(models.birth_death(), [5], start=relaxing[1])
    (start,) = safem.evolve(models.dimerisation(), 0)
    with pytest.raises(safem.SafemError, match="other conserved totals"):
        safem.evolve(models.dimerisation(2), [1], start=start)


def test_an_explosion_is_refused():
    network = Network([Reaction("2 X -> 3 X", rate=0.01)], initial={"X": 100})
    with pytest.raises(safem.UnboundedGrowthError, match="earlier times"):
        safem.evolve(network, [2])


def test_a_mesh_too_coarse_gets_a_warning_and_a_true_estimate():
    with pytest.warns(safem.AccuracyWarning, match="the mesh is fixed"):
        (p,) = linear(immigration(100), [130], [1], tol=1e-5, settings=Settings(H=3, degree=2))
    error = transient.linear_table(immigration(100), [130], 1).l1_error(p)
    assert 1e-5 < error < 2 * p.diagnostics.error_estimate


def test_all_ranks_agree_with_one(relaxing):
    # A mesh large enough to be shared, under constant rates and then under changing ones.
    network = driven("piecewise(100, t < 1.1, 100 * t)")
    options = {"start": relaxing[2], "settings": Settings(H=12, degree=2)}
    (together,) = safem.evolve(network, [1.11], **options)
    (alone,) = safem.evolve(network, [1.11], comm=MPI.COMM_SELF, **options)
    assert together.diagnostics.dofs > 4000
    assert len(set(MPI.COMM_WORLD.allgather(together.covariance.tobytes()))) == 1
    assert safem.distance(together, alone) < 1e-5


def test_summaries_and_the_figure(relaxing):
    mean = f"{relaxing[1].mean['X1']:.6g}"
    assert "at 5 times" in repr(relaxing) and mean in repr(relaxing)
    assert f">{mean}</td>" in relaxing._repr_html_()
    moments, marginals = relaxing.plot(Figure())
    np.testing.assert_array_equal(moments.lines[0].get_ydata(), relaxing.mean["X1"])
    assert [line.get_label() for line in marginals.lines] == ["0.2", "1", "3", "1e+06"]


def test_the_command(shared_tmp_path, capsys):
    table, saved, figure = (str(shared_tmp_path / name) for name in ("m.csv", "p.safem", "e.png"))
    common = ["evolve", "birth_death", "--initial", "X=200", "-q", "--json"]
    assert main([*common, "--times", "0:1:3", "-o", table, "-o", saved, "-o", figure]) == 0
    with open(table) as file:
        rows = list(csv.DictReader(file))
    expected = 100 + 100 * np.exp(-np.array([0, 0.5, 1, 2]))
    assert [float(row["X mean"]) for row in rows] == pytest.approx(expected[:3], rel=1e-5)
    capsys.readouterr()
    assert main([*common, "--times", "2", "--start", saved, "--no-figure"]) == 0
    if MPI.COMM_WORLD.rank == 0:
        assert json.loads(capsys.readouterr().out)["mean"]["X"] == pytest.approx(expected[3:], 1e-5)
    assert main([*common, "--times", "1:2"]) == 2


DSMTS = [1, 2, 3, 4, 6, 7, 8, 9, 11, 12, 13, 15, 16, 18, 19, 20, 21, 23, 24, 25, 27, 30, 34, 36]


def suite_case(shared, case):
    """The network, the times, and each varying species' true means and standard deviations."""
    stem = shared / "sbml" / "dsmts" / f"{case:05d}" / f"{case:05d}"
    with open(f"{stem}-results.csv") as file:
        names, *rows = filter(None, csv.reader(file))
    table = dict(zip(map(str.strip, names), np.array(rows, dtype=float).T, strict=True))
    network, moments = safem.load_model(f"{stem}-sbml-l3v1.xml"), {}
    for name in (name.removesuffix("-mean") for name in table if name.endswith("-mean")):
        if name in network.fixed:
            assert np.all(table[f"{name}-mean"] == network.initial[name])
        else:
            moments[name] = table[f"{name}-mean"], table[f"{name}-sd"]
    return network, table["time"], moments


def assert_near(result, moments):
    for name, (mean, std) in moments.items():
        assert np.all(np.abs(result.mean[name] - mean) <= 0.01 * mean + 0.6)
        assert np.all(np.abs(result.std[name] - std) <= 0.02 * std + 0.5)


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize("case", [*DSMTS, 28, 29, 32, 37, 39])
def test_the_discrete_stochastic_models_test_suite(shared, case):
    network, times, moments = suite_case(shared, case)
    result = safem.evolve(network, times)
    assert_near(result, moments)
    assert result.discrete or case not in (4, 37, 39)
    for name, (mean, std) in moments.items() if result.discrete else ():
        np.testing.assert_allclose(result.mean[name], mean, rtol=1e-3, atol=1e-4)
        np.testing.assert_allclose(result.std[name], std, rtol=1e-3, atol=1e-4)


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize("case", [*DSMTS, 37, 39])
def test_the_same_suite_with_continuous_counts(shared, case):
    network, times, moments = suite_case(shared, case)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", safem.ApproximationWarning)
        result = plain.evolve(network, times)
    # Case 4 meets the moments, but its few molecules make the density itself doubtful.
    assert any(w.category is safem.ApproximationWarning for w in caught) == (case in (4, 37, 39))
    if case in DSMTS:
        assert_near(result, moments)
