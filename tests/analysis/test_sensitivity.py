"""Derivatives by parameters, against those of exact densities and against finite differences."""

import json

from mpi4py import MPI

import exact
import matplotlib.pyplot as plt
import numpy as np
import plain
import pytest

import safem_fenicsx as safem
from safem_fenicsx import Network, Reaction, models
from safem_fenicsx.cli import main
from safem_fenicsx.linalg._solver import LinearSolver

few_molecules = pytest.mark.filterwarnings("ignore::safem_fenicsx.ApproximationWarning")

FEEDBACK = Network(
    [
        Reaction("-> X", propensity="basal + leak + rest^2 + top * X^n / (K^n + X^n)"),
        Reaction("X ->", rate="log(2) / half_life"),
        Reaction("2 X -> X", rate="crowding"),
    ],
    parameters={
        "basal": 30,
        "leak": 1e-14,
        "rest": 0,
        "top": "fold * basal",
        "fold": 7,
        "n": 2.5,
        "K": 80,
        "half_life": 0.7,
        "crowding": 0,
        "unused": 3,
    },
    initial={"X": 200},
)


def feedback_table(basal, leak, rest, fold, n, K, half_life, crowding, **_):
    def up(x):
        return basal + leak + rest**2 + fold * basal * x**n / (K**n + x**n)

    def down(x):
        return np.log(2) / half_life * x + crowding * x * np.maximum(x - 1, 0)

    return exact.closed_form({1: up, -1: down}, 0, 500, points=50_001)


def differences(function, values, name, step=1e-6):
    """The central difference of each thing that ``function(**values)`` returns."""
    step *= max(abs(values[name]), 1e-2)
    more, less = (function(**{**values, name: values[name] + h}) for h in (step, -step))
    return [(a - b) / (2 * step) for a, b in zip(more, less, strict=True)]


def assert_matches_table(s, table_of, values, step=1e-6):
    """The stated error holds for the density's derivative, and tol for those of the moments."""

    def read(**values):
        table = table_of(**values)
        mean = table.expectation(table.counts["X"])
        return table.density, mean, table.expectation((table.counts["X"] - mean) ** 2)

    table, (name,) = table_of(**values), s.parameters
    density, mean, variance = differences(read, values, name, step)
    error = table.weights @ np.abs(s.pdf(table.counts) - density)
    assert error / (table.weights @ np.abs(density)) <= s.diagnostics.error_estimate
    assert s.diagnostics.error_estimate <= s.diagnostics.tol
    assert s.mean["X"] == pytest.approx(mean, rel=s.diagnostics.tol)
    assert s.variance["X"] == pytest.approx(variance, rel=s.diagnostics.tol)


def assert_matches_linear(s, model):
    """Relative changes of means and covariances are right to 1% of the largest of them."""
    rates = dict(zip(s.parameters, model.rates.astype(float), strict=True))
    mean, covariance = model.moments()
    scale = np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    for name, rate in rates.items():
        per_unit = rate / s.density.network.parameters[name]
        of_mean, of_covariance = differences(
            lambda **k: model._replace(rates=np.array([*k.values()])).moments(), rates, name
        )
        wanted = np.append(of_mean / mean, of_covariance / scale) * per_unit
        found = np.append([*s[name].mean.values()] / mean, s[name].covariance / scale)
        assert np.abs(found - wanted).max() < 1e-2 * np.abs(wanted).max()


@pytest.fixture(scope="module")
def schloegl():
    return safem.sensitivity(models.schloegl(), "k1")


@pytest.fixture(scope="module")
def feedback():
    return safem.sensitivity(FEEDBACK)


def test_schloegl_has_the_reference_derivative(schloegl):
    assert schloegl.mean["X"] == pytest.approx(1.8089, abs=1e-4)
    assert isinstance(schloegl.mean["X"], float)
    assert schloegl.std["X"] == pytest.approx(
        schloegl.variance["X"] / (2 * schloegl.density.std["X"])
    )
    assert_matches_table(schloegl, exact.schloegl_table, {"k1": 2250})
    assert exact.schloegl_table().l1_error(schloegl.density) < schloegl.diagnostics.error_estimate


@few_molecules
@pytest.mark.parametrize("volume, k1, tol", [(8, 2250, 1e-2), (8, 2218, 1e-4), (40, 2211, 1e-2)])
def test_wells_that_rarely_switch_trade_weight_at_the_true_rate(volume, k1, tol):
    network = models.schloegl(volume).replace(parameters={"k1": k1})
    s = safem.sensitivity(network, "k1", tol=tol)
    assert_matches_table(s, lambda k1: exact.schloegl_table(volume, k1), {"k1": k1})
    # The lighter well's own derivative is right too, however little it weighs.
    x = np.array([96.0, 395.0]) * volume
    wanted = differences(
        lambda k1: [np.interp(x, (t := exact.schloegl_table(volume, k1)).counts["X"], t.density)],
        {"k1": k1},
        "k1",
    )
    assert s.pdf({"X": x}) == pytest.approx(wanted[0], rel=1e-2)


@pytest.mark.parametrize("name", ["basal", "fold", "n", "K", "half_life", "leak", "crowding"])
def test_parameters_in_hill_laws_in_formulas_tiny_or_zero(feedback, name):
    assert_matches_table(feedback[name], feedback_table, dict(FEEDBACK.parameters), step=1e-5)


def test_parameters_without_effect_have_derivative_zero(feedback):
    for name in ("unused", "rest"):
        assert feedback[name].mean["X"] == feedback[name].variance["X"] == 0


def test_a_list_of_parameters_gives_arrays_in_its_order(feedback):
    assert feedback.parameters == tuple(FEEDBACK.parameters)
    row, counts = feedback.parameters.index("K"), {"X": np.full((2, 3), 220.0)}
    assert feedback.mean["X"][row] == feedback["K"].mean["X"]
    assert feedback.covariance.shape == (10, 1, 1) and feedback["K"].covariance.shape == (1, 1)
    assert np.array_equal(feedback.pdf(counts)[row], feedback["K"].pdf(counts))
    assert feedback["top"].mean["X"] == pytest.approx(feedback["fold"].mean["X"] / 30)


def test_a_share_at_the_end_of_its_range_has_a_derivative_from_within():
    laws = [Reaction("-> X", propensity="100 * (1 - f)"), Reaction("-> X", rate="150 * f")]
    network = Network([*laws, Reaction("X ->", rate=1)], {"f": 1}, {"X": 150})
    assert safem.sensitivity(network, "f").mean["X"] == pytest.approx(50, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [safem.Settings(degree=2), safem.Settings.paper(H=7)])
def test_low_degrees_state_their_error_too(settings):
    s = safem.sensitivity(models.birth_death(), "k1", tol=0.03, settings=settings)

    def table(k1):
        return exact.closed_form({1: lambda x: k1 + 0 * x, -1: lambda x: x}, 0, 250, points=5001)

    assert_matches_table(s, table, {"k1": 100})


def test_a_time_scale_changes_nothing():
    rates = {name: f"{value} * pace" for name, value in models.schloegl().parameters.items()}
    network = Network(models.schloegl().reactions, {**rates, "pace": 2}, {"X": 100})
    assert safem.sensitivity(network, "pace").mean["X"] == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("volume", [1, 1e6])
def test_the_variance_is_right_however_far_the_density_slides(volume):
    s = safem.sensitivity(models.birth_death(volume), ["k1", "k2", "volume"])
    assert s.mean["X"] == pytest.approx([volume, -100 * volume, 100], rel=1e-5)
    assert s.variance["X"] == pytest.approx(s.mean["X"], rel=s.diagnostics.error_estimate)


@pytest.mark.parametrize("volume", [1, 1e4])
def test_two_species_follow_their_exact_moments(volume):
    jumps, rates = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]]), np.array([50 * volume, 4, 1, 0.2])
    s = safem.sensitivity(models.gene_expression(volume))
    assert_matches_linear(s, exact.Linear(jumps, np.array([-1, 0, 0, 1]), rates))


def test_five_parameters_of_three_species_share_each_factorisation(monkeypatch):
    made, original = [], LinearSolver.__init__
    monkeypatch.setattr(LinearSolver, "__init__", lambda *a: made.append(original(*a)))
    s = safem.sensitivity(models.linear_chain())
    assert len(made) == 3 * s.diagnostics.meshes  # one for each degree, as in a plain solve
    assert_matches_linear(s, exact.chain())
    # X3 is nearly Poisson, of mean k1 / k5, and there d p(n) / d mean = p(n - 1) - p(n).
    x, marginal = np.linspace(70, 135, 40), s.density.marginal("X3")
    wanted = marginal.pdf({"X3": x - 1}) - marginal.pdf({"X3": x})
    assert s["k1"].pdf({"X3": x}) == pytest.approx(wanted, abs=0.02 * wanted.max())
    assert len(set(MPI.COMM_WORLD.allgather(s.covariance.tobytes()))) == 1


@pytest.mark.slow
def test_three_species_in_millions_follow_their_exact_moments():
    assert_matches_linear(safem.sensitivity(models.linear_chain(1e4)), exact.chain(1e4))


@pytest.mark.slow
def test_the_stated_error_holds_in_three_dimensions():
    s, model = safem.sensitivity(models.linear_chain(), "k1", tol=1e-2), exact.chain()
    table = model.table()
    # Each derivative by k1 is a difference of two exact tables, whose grids move with the mean.
    more, less = (exact.chain(1 + h).table() for h in (1e-4, -1e-4))
    moving = (more.density - less.density) / 2e-2
    fine = safem.solve(models.linear_chain(), tol=3e-4)
    carried = (fine.pdf(more.counts) - fine.pdf(less.counts)) / 2e-2
    error = table.weights @ np.abs(s.pdf(table.counts) - (moving - carried))
    assert error / (table.weights @ np.abs(moving - carried)) < s.diagnostics.error_estimate < 1e-2


@few_molecules
def test_a_conserved_total_moves_the_wall_and_the_eliminated_species():
    def read(N, k):
        table = exact.closed_form({1: lambda x: k * (N - x), -1: lambda x: x}, 0, N)
        mean, x = table.expectation(table.counts["X"]), table.counts["X"]
        of_y = np.interp(N - counts, x, table.density)
        return mean, table.expectation((x - mean) ** 2), np.interp(counts, x, table.density), of_y

    counts, values = np.linspace(0.2, 4.8, 12), {"N": 5, "k": 1}
    network = Network([Reaction("Y <-> X", rate=("k", 1))], values, {"Y": "N - 2", "X": 2})
    s = safem.sensitivity(network, ["N", "k", "X"], tol=1e-3)
    for name, total in (("N", 1), ("k", 0)):
        mean, variance, of_x, of_y = differences(read, values, name, step=1e-4)
        assert s[name].mean == pytest.approx({"X": mean, "Y": total - mean}, rel=1e-3)
        assert s[name].variance["Y"] == pytest.approx(variance, abs=1e-3)
        assert s[name].pdf({"X": counts}) == pytest.approx(of_x, abs=2e-3 * of_x.max())
        assert s[name].pdf({"Y": counts}) == pytest.approx(of_y, abs=2e-3 * of_y.max())
    assert s["X"].mean == pytest.approx(s["N"].mean)
    with pytest.raises(safem.SafemError, match="fix a conserved total that N changes"):
        s.pdf({"X": 2, "Y": 3})


@few_molecules
@pytest.mark.slow
def test_an_oblique_wall_that_moves_matches_finite_differences():
    def read(N):
        p = plain.solve(network.replace(parameters={"N": N}), tol=1e-4)
        return np.array([*p.mean.values()]), p.covariance, p.marginal("C").pdf(counts)

    cycle = [Reaction(equation, rate=1) for equation in ("A -> B", "B -> C", "C -> A")]
    network = Network([*cycle, Reaction("B -> A", rate=0.3)], {"N": 9}, {"A": "N"})
    counts, s = {"C": np.linspace(0.3, 6, 12)}, plain.sensitivity(network, "N", tol=3e-3)
    mean, covariance, marginal = differences(read, {"N": 9}, "N", step=2e-2)
    assert [*s.mean.values()] == pytest.approx(mean, rel=3e-3)
    assert s.covariance == pytest.approx(covariance, rel=3e-3)
    assert s.pdf(counts) == pytest.approx(marginal, abs=1e-2 * marginal.max())


@pytest.mark.slow
def test_two_wells_of_two_species_match_finite_differences():
    def read(**values):
        p = safem.solve(network.replace(parameters=values), tol=1e-5)
        return np.array([*p.mean.values()]), p.covariance

    network = models.toggle_switch()
    s = safem.sensitivity(network, ["alpha_u", "K"])
    for name in s.parameters:
        mean, covariance = differences(read, dict(network.parameters), name, step=1e-3)
        assert [*s[name].mean.values()] == pytest.approx(mean, abs=1e-2 * np.abs(mean).max())
        assert s[name].covariance == pytest.approx(covariance, rel=1e-2)


def test_sbml_parameters_act_through_rules_and_initial_assignments(shared_tmp_path):
    path = shared_tmp_path / "binding.ant"
    if MPI.COMM_WORLD.rank == 0:
        path.write_text(
            "on: A -> B; kon * A * L\noff: B -> A; koff * B\nconst species L = 2\n"
            "kon = 1; Kd = 6; koff := Kd * kon; copies = 400; A = copies / 4; B = 3 * copies / 4\n"
        )
    MPI.COMM_WORLD.Barrier()
    network = safem.load_model(path, system_size=1)
    s = safem.sensitivity(network, ["copies", "Kd", "L", "kon"])
    # B is binomial: each of the copies is bound with probability L / (L + Kd) = 1/4.
    assert s.mean["B"] == pytest.approx([1 / 4, -12.5, 37.5, 0], rel=1e-3, abs=1e-4)
    assert s.mean["A"] == pytest.approx([3 / 4, 12.5, -37.5, 0], rel=1e-3, abs=1e-4)
    assert s.variance["A"] == pytest.approx([3 / 16, -6.25, 18.75, 0], rel=1e-2, abs=1e-4)


@pytest.mark.slow
def test_a_parameter_may_move_the_kink_of_a_law():
    def table(K):
        laws = {1: lambda x: 120 + 0 * x, -1: lambda x: np.minimum(x, K) + x / 5}
        return exact.closed_form(laws, 0, 400)

    reactions = [Reaction("-> X", rate=120), Reaction("X ->", propensity="min(X, K) + X / 5")]
    s = safem.sensitivity(Network(reactions, {"K": 100}, {"X": 100}), "K")
    assert_matches_table(s, table, {"K": 100}, step=1e-4)


@pytest.mark.parametrize(
    "parameters, message",
    [
        ("k11", "Unknown parameter 'k11'. Did you mean 'k1'"),
        (["k1", "rate"], "Unknown parameter 'rate'"),
        ("X", "X is not a parameter"),
        (3, "by its name"),
        ([], "no parameter"),
        (["k1", "k1"], "twice"),
        ({"k1", "k2"}, "as a list"),
    ],
)
def test_bad_parameters_are_refused(parameters, message):
    with pytest.raises(safem.SafemError, match=message):
        safem.sensitivity(models.birth_death(), parameters)


@pytest.mark.parametrize(
    "equation, law, value, message",
    [
        ("-> X", "100 + sqrt(k)", 0, "no derivative by k at 0"),
        ("-> X", "100 + abs(k - 1)", 1, "no derivative by k at 1"),
        ("-> X", "piecewise(120, X < k, 90)", 100, "k moves a threshold"),
    ],
)
def test_a_derivative_that_cannot_be_had_is_refused(equation, law, value, message):
    reactions = [Reaction(equation, propensity=law), Reaction("X ->", rate=1)]
    with pytest.raises(safem.SafemError, match=message):
        safem.sensitivity(Network(reactions, {"k": value}, {"X": 100}), "k")


def test_a_stoichiometry_has_no_derivative():
    reactions = [Reaction("-> {burst} X", rate=50), Reaction("X ->", rate=1)]
    with pytest.raises(safem.SafemError, match="no derivative by burst at 2"):
        safem.sensitivity(Network(reactions, {"burst": 2}, {"X": 100}), "burst")


@pytest.mark.slow
def test_equal_totals_have_a_derivative_unless_their_wall_holds_probability():
    network = Network([Reaction("A + B <-> C", rate=("k", 1))], {"k": 0.02}, {"A": 200, "B": 200})
    less, more = safem.sweep(network, "A", [199, 201], tol=1e-5)
    wanted = {name: (more.mean[name] - less.mean[name]) / 2 for name in "ABC"}
    assert safem.sensitivity(network, "A").mean == pytest.approx(wanted, rel=1e-3)
    with pytest.raises(safem.SafemError, match="two species reach zero at the same state"):
        safem.sensitivity(network.replace(parameters={"k": 20}), "A")


def test_a_tolerance_that_is_missed_warns():
    with pytest.warns(safem.AccuracyWarning, match="1e-06 at best"):
        s = safem.sensitivity(models.birth_death(), "k1", tol=1e-7)
    assert s.diagnostics.error_estimate > 1e-7 and s.diagnostics.warnings


def test_summary_and_plot(schloegl, feedback):
    assert "1.8089" in str(schloegl) and "error estimate" in str(schloegl)
    assert "1.8089</td>" in schloegl._repr_html_()
    ax = plt.figure().add_subplot()
    assert schloegl.plot(ax) is ax and ax.get_xlabel() == "X"
    x, y = ax.lines[-1].get_data()
    assert y == pytest.approx(schloegl.pdf({"X": x}))
    assert len(feedback.plot().get_legend().get_texts()) == len(feedback.parameters)
    plt.close("all")
    with pytest.raises(safem.SafemError, match="only by k1"):
        schloegl["k2"]


def test_the_command(capsys, shared_tmp_path):
    figure = shared_tmp_path / "derivative.png"
    assert main(["sensitivity", "schloegl", "k1", "k2", "--json", "-q", "-o", str(figure)]) == 0
    data = json.loads(MPI.COMM_WORLD.bcast(capsys.readouterr().out))
    assert data["derivatives"]["k1"]["mean"]["X"] == pytest.approx(1.8089, abs=1e-4)
    assert [*data["derivatives"]] == ["k1", "k2"] and figure.stat().st_size > 5000
    assert main(["sensitivity", "schloegl", "k9", "--no-figure"]) == 1
