"""Densities conditioned on survival, against the master equation and closed forms."""

import json

from mpi4py import MPI

import numpy as np
import one_step
import plain
import pytest
import scipy.optimize
import scipy.special

import safem_fenicsx as safem
from safem_fenicsx import Network, Reaction, models, quasi_stationary
from safem_fenicsx.cli import main


def test_logistic_growth_against_the_master_equation(shared_tmp_path):
    network, exact = one_step.logistic(600, birth=1.15)
    p = quasi_stationary(network, tol=1e-3)
    counts, law, rate = exact.master_survivors(400)
    assert np.abs(p.pdf({"X": counts}) - law).sum() < 0.01
    assert p.mean["X"] == pytest.approx(counts @ law, rel=5e-3)
    assert p.extinction_rate == pytest.approx(rate, rel=0.02)
    assert "uasi-stationary density" in repr(p) and "extinction rate" in repr(p)
    p.save(shared_tmp_path / "p.safem")
    assert safem.load_density(shared_tmp_path / "p.safem").extinction_rate == p.extinction_rate


def test_a_population_that_collapses_below_a_threshold():
    rates = {"2 X -> 3 X": 0.05, "3 X -> 2 X": 4e-4, "X ->": 1}
    p = quasi_stationary(
        Network([Reaction(r, rate=k) for r, k in rates.items()], initial={"X": 100})
    )
    exact = one_step.OneStep(
        lambda x: 0.05 * x * (x - 1), lambda x: x + 4e-4 * x * (x - 1) * np.maximum(x - 2, 0)
    )
    assert p.extinction_rate * exact.moments(250, 100, 0)[0] == pytest.approx(1, rel=1e-2)
    assert p.diagnostics.trust.verdict == "good"


def test_a_rate_far_below_rounding():
    network, exact = one_step.logistic(300)
    with pytest.warns(safem.ApproximationWarning, match="extinction rate may differ"):
        p = plain.quasi_stationary(network, tol=1e-3)
    lifetime = exact.moments(600, 300, 0)[0]
    assert lifetime > 1e38 and abs(p.extinction_rate * lifetime - 1) < 1e-3


@pytest.mark.filterwarnings("ignore:The Fokker-Planck density may be")
def test_certain_decline_has_an_exponential_law():
    network = Network(
        [Reaction("X -> 2 X", rate=0.9), Reaction("X ->", rate=1)], initial={"X": 500}
    )
    p, x = quasi_stationary(network, tol=1e-3), np.linspace(0.005, 200, 20_000)
    error = np.abs(p.pdf({"X": x}) - np.exp(-x / 9.5) / 9.5).sum() * 0.01
    assert error <= min(1e-3, 2 * p.diagnostics.error_estimate + 1e-6)
    assert p.extinction_rate == pytest.approx(0.1, rel=1e-3)


def test_a_second_species_that_plays_no_part():
    alone = one_step.logistic(600, birth=1.15)[0]
    reactions = [*alone.reactions, Reaction("-> Y", rate=100), Reaction("Y ->", rate=1)]
    p = quasi_stationary(Network(reactions, parameters=alone.parameters, initial={"X": 90}))
    q, x = quasi_stationary(alone, tol=1e-5), np.arange(0.5, 300)
    assert p.extinction_rate == pytest.approx(q.extinction_rate, rel=1e-2)
    assert np.abs(p.marginal("X").pdf({"X": x}) - q.pdf({"X": x})).sum() < 1e-2


@pytest.mark.parametrize("names", ["X", pytest.param("XYZ", marks=pytest.mark.slow)])
def test_an_absorbing_condition(names):
    # At this size it is an Ornstein-Uhlenbeck process, cut one standard deviation below its mean.
    p = quasi_stationary(one_step.independent(names, 1e8), absorbing="X <= 1e8 - 1e4")
    rate = scipy.optimize.brentq(lambda order: scipy.special.pbdv(order, -1.0)[0], 0.01, 0.99)
    assert p.extinction_rate == pytest.approx(rate, rel=1e-3)
    assert p.probability("X < 1e8 - 1e4") == pytest.approx(0, abs=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::safem_fenicsx.ApproximationWarning")
def test_the_rim_of_the_mesh_does_not_outlive_the_oregonator():
    options = {"absorbing": "X1 <= 1", "settings": safem.Settings(memory=4e9)}
    p, rough = (quasi_stationary(models.oregonator(), tol=tol, **options) for tol in (0.1, 0.9))
    assert p.diagnostics.error_estimate <= 0.1 and p.diagnostics.dofs > 2 * rough.diagnostics.dofs
    assert p.extinction_rate == pytest.approx(rough.extinction_rate, rel=0.1)


def test_solve_and_quasi_stationary_point_to_each_other():
    with pytest.raises(safem.ExtinctionError, match="quasi_stationary"):
        safem.solve(one_step.logistic(20, birth=0.5)[0])
    with pytest.raises(safem.SafemError, match="solve gives.*absorbing="):
        quasi_stationary(models.birth_death())


def test_command(capsys):
    line = ["quasi-stationary", "birth_death", "--absorbing", "X <= 70", "--json", "--no-figure"]
    assert main(line) == 0
    printed = capsys.readouterr().out
    if MPI.COMM_WORLD.rank == 0:
        lifetime = one_step.poisson(100).moments(200, 100, 70)[0]
        assert json.loads(printed)["extinction_rate"] == pytest.approx(1 / lifetime, rel=0.03)
