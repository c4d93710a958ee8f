"""Densities along a parameter: their accuracy, what is reused, failures, and the diagram."""

import csv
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

few_molecules = pytest.mark.filterwarnings("ignore::safem_fenicsx.ApproximationWarning")


def assert_true_errors(densities, tables, tol=1e-2):
    for p, table in zip(densities, tables, strict=True):
        assert table.l1_error(p) <= min(tol, 2 * p.diagnostics.error_estimate)
        assert p.diagnostics.error_estimate <= tol


def schloegl_states(k1):
    """The zeros of the drift, in increasing order."""
    x = np.polynomial.Polynomial([0, 1])
    roots = (k1 - 37.5 * x + 0.18 * x * (x - 1) - 2.5e-4 * x * (x - 1) * (x - 2)).roots()
    return np.sort(roots[roots.imag == 0].real)


@pytest.fixture(scope="module")
def through_the_folds():
    return safem.sweep(models.schloegl(), "k1", np.linspace(1500, 2700, 13))


def test_every_density_meets_the_tolerance_through_two_bifurcations(through_the_folds):
    w = through_the_folds
    assert len(w) == 13 and not w.failures and w[-1].network.parameters["k1"] == 2700
    assert_true_errors(w, (exact.schloegl_table(k1=k1) for k1 in w.values))
    assert w.mean["X"].tolist() == [p.mean["X"] for p in w]
    assert w.error_estimate == max(p.diagnostics.error_estimate for p in w)
    assert len(set(MPI.COMM_WORLD.allgather(w.std["X"].tobytes()))) == 1


def test_modes_are_the_peaks_of_the_exact_density(through_the_folds):
    assert [len(through_the_folds.modes[i]) for i in (0, 7, 8, 12)] == [1, 2, 2, 1]
    for k1, modes in zip(through_the_folds.values, through_the_folds.modes, strict=True):
        table = exact.schloegl_table(k1=k1)
        rising = np.diff(table.density) > 0
        peaks = table.counts["X"][1:-1][rising[:-1] & ~rising[1:]]
        for mode in modes:  # a top is flat, so tol bounds the height lost and not the distance
            x = mode.counts["X"], peaks[np.abs(peaks - mode.counts["X"]).argmin()]
            found, top = np.interp(x, table.counts["X"], table.density)
            assert found == pytest.approx(top, rel=1e-2)


def test_the_diagram_draws_modes_over_the_deterministic_branches(through_the_folds):
    ax = plt.figure().add_subplot()
    assert through_the_folds.plot(ax) is ax
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("k1", "X")
    assert sorted(line.get_linestyle() for line in ax.lines) == ["-", "-", "--"]
    for line in ax.lines:
        for k1, x in line.get_xydata():
            states = schloegl_states(k1)
            nearest = np.abs(states - x).argmin()
            assert x == pytest.approx(states[nearest], rel=1e-6)
            assert (line.get_linestyle() == "--") == (nearest == 1)
    unstable = next(line for line in ax.lines if line.get_linestyle() == "--").get_xdata()
    assert [len(schloegl_states(k1)) for k1 in (unstable[0] - 1, unstable[-1] + 1)] == [1, 1]
    assert len(ax.collections[-1].get_offsets()) == sum(map(len, through_the_folds.modes))
    with pytest.raises(safem.SafemError, match="'Y' is not a species"):
        through_the_folds.plot(species="Y")
    plt.close("all")


@few_molecules
def test_a_well_that_takes_over_far_from_the_mesh_is_found():
    w = safem.sweep(models.schloegl(8), "k1", [1500, 1600, 1700, 2215, 2250], tol=1e-3)
    assert_true_errors(w, (exact.schloegl_table(8, k1) for k1 in w.values), tol=1e-3)
    assert w[4].probability("X < 1804.92") == pytest.approx(7.153e-5, rel=1e-2)


def test_close_values_share_one_mesh_and_one_simulation():
    w = safem.sweep(models.gene_expression(), "translation", np.linspace(3.9, 4.1, 20))
    assert w.meshes == 1 and sum(p.samples is not None for p in w) == 1
    assert w.mean["P"] == pytest.approx(250 * w.values, rel=1e-4)
    jumps, reactants = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]]), np.array([-1, 0, 0, 1])
    table = exact.Linear(jumps, reactants, np.array([50, 4.1, 1, 0.2])).table()
    counts = dict(zip(("M", "P"), table.counts.values(), strict=True))
    assert_true_errors([w[-1]], [table._replace(counts=counts)])


def test_three_species_reuse_the_mesh_and_its_factors(chain_table):
    w = safem.sweep(models.linear_chain(), "k5", np.linspace(1, 1.03, 7))
    assert w.meshes == 1
    assert w[0].diagnostics.settings.solver == "iterative" and w[0].diagnostics.residual < 1e-8
    assert w.mean["X3"] == pytest.approx(100 / w.values, rel=2e-4)
    assert_true_errors([w[0]], [chain_table])


def test_a_density_that_moves_gets_new_meshes_in_any_order():
    values = [1e4, 100, 1e6, 100, 101]
    w = safem.sweep(models.birth_death(), "k1", values)
    assert w.values.tolist() == values and w.meshes == 3
    laws = ({1: lambda x, k=k: k + 0 * x, -1: lambda x: x} for k in values)
    spans = ((max(k - 9 * k**0.5, 0), k + 9 * k**0.5) for k in values)
    assert_true_errors(w, (exact.closed_form(a, *b) for a, b in zip(laws, spans, strict=True)))
    assert w.plot().get_xscale() == "log"
    plt.close("all")


@few_molecules
@pytest.mark.parametrize("totals", [[8, 9, 10], [1000, 1002, 1004]])
def test_a_conserved_total_moves_the_wall_and_the_eliminated_species(totals):
    network = Network([Reaction("Y <-> X", rate=(1, 1.5))], {"N": 8}, {"Y": "N"})
    w = safem.sweep(network, "N", totals)
    laws = ({1: lambda x, N=N: N - x, -1: lambda x: 1.5 * x} for N in totals)
    assert_true_errors(w, (exact.closed_form(a, 0, N) for a, N in zip(laws, totals, strict=True)))
    assert w.mean["X"] + w.mean["Y"] == pytest.approx(totals)
    assert w.meshes == (3 if totals[0] < 100 else 1)


def test_failing_values_do_not_lose_the_rest(shared_tmp_path):
    with pytest.warns(safem.SafemWarning, match="no density at k2 = ") as caught:
        w = safem.sweep(models.birth_death(), "k2", [1, -1, 0, 0.5])
    assert len(caught) == 2 and w[1] is None and w[2] is None
    assert w.mean["X"] == pytest.approx([100, np.nan, np.nan, 200], rel=1e-3, nan_ok=True)
    assert "negative" in str(w.failures[-1])
    assert isinstance(w.failures[0], safem.UnboundedGrowthError)
    assert w.modes[1] == [] and "failed" in str(w) and "failed</td>" in w._repr_html_()
    low, high = w.plot(log=True).get_ylim()
    assert low < 100 - 4 * 10 and high > 200 + 4 * 14  # out to four standard deviations
    plt.close("all")
    w.to_csv(shared_tmp_path / "sweep.csv")
    with open(shared_tmp_path / "sweep.csv") as file:
        rows = list(csv.DictReader(file))
    assert [row["mean of X"] == "nan" for row in rows] == [False, True, True, False]


@pytest.mark.slow
def test_a_population_dies_out_at_some_values_and_shares_a_mesh_at_others():
    reactions = [Reaction("X -> 2 X", rate="b"), Reaction("X ->", rate=1)]
    network = Network([*reactions, Reaction("2 X -> X", rate=0.005)], {"b": 3}, {"X": 100})
    with pytest.warns(safem.SafemWarning) as caught:
        w = safem.sweep(network, "b", [0.5, 2.98, 3, 3.02])
    assert isinstance(w.failures[0.5], safem.ExtinctionError) and w.meshes == 1
    assert "At b = 2.98, 3 and 3.02: X can be lost" in str(caught[-1].message)
    laws = ({1: lambda x, b=b: b * x, -1: lambda x: x + 0.005 * x * (x - 1)} for b in w.values[1:])
    assert_true_errors(w[1:], (exact.closed_form(law, 100, 700) for law in laws))


def test_a_doubt_is_raised_once_and_stays_with_its_densities():
    with pytest.warns(safem.ApproximationWarning, match="At k1 = 1 and 2 ") as caught:
        w = plain.sweep(models.birth_death(), "k1", [1, 2, 100])
    assert len(caught) == len(w.warnings) == 1
    assert [bool(p.diagnostics.warnings) for p in w] == [True, True, False]


@pytest.mark.slow
def test_a_hopf_bifurcation_shows_its_cycle():
    w = safem.sweep(models.brusselator(), "b", [1.5, 1.8, 2.3, 2.6])
    assert w.mean["X"] == pytest.approx(200, rel=1e-3)
    lines = {line.get_label(): line for line in w.plot(species="X").lines}
    # The steady state X = volume loses its stability at b = 1 + a^2, less the falling factorial's.
    assert lines["stable state"].get_xdata()[-1] == pytest.approx(2, abs=0.02)
    assert set(lines["extremes of a cycle"].get_xdata()) == {2.3, 2.6}
    plt.close("all")


@pytest.mark.parametrize(
    "parameter, values, message",
    [
        ("k3", [1], "Unknown parameter 'k3'"),
        (["k1", "k2"], [1], "by its name"),
        ("k1", [], "list of values"),
        ("k1", 5, "list of values"),
        ("k1", np.ones((2, 2)), "list of values"),
        ("k1", [1, np.nan], "finite"),
        ("k1", [1, "2"], "must be a number"),
        ("k1", [-1, -2], "No value of k1 has a density. At -2: .* negative"),
    ],
)
def test_bad_input_is_refused(parameter, values, message):
    with pytest.raises(safem.SafemError, match=message):
        safem.sweep(models.birth_death(), parameter, values)


def test_the_command(capsys, shared_tmp_path):
    figure = shared_tmp_path / "diagram.png"
    line = f"sweep birth_death volume --values 0:2:3 --json -q -o {figure}"
    assert main(line.split()) == 0
    data = json.loads(MPI.COMM_WORLD.bcast(capsys.readouterr().out))
    assert data["mean"]["X"][0] is None and data["failures"][0]["value"] == 0
    assert data["mean"]["X"][1:] == pytest.approx([100, 200], rel=1e-3)
    assert data["modes"][2][0]["counts"]["X"] == pytest.approx(199.5, abs=0.2)
    assert figure.stat().st_size > 5000
