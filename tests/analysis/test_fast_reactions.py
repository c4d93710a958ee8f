"""Fast reactions, whose slow totals are the mesh's axes, in every analysis."""

import dynamics
import numpy as np
import plain
import pytest
import scipy.linalg
from scipy.stats import nbinom

import safem_fenicsx as safem
from safem_fenicsx import Settings


@pytest.mark.parametrize("fast", [1e2, 1e5, 1e9])
@pytest.mark.parametrize(
    ("model", "size"), [(dynamics.exchange, 100), (dynamics.dimerisation, 200)]
)
def test_the_law_is_poisson_on_a_small_mesh_at_any_speed(model, size, fast):
    p = plain.solve(model(fast))
    made = size / fast * (model is dynamics.exchange)
    found = p.diagnostics
    error = dynamics.from_poisson(p, A=size + made, B=size)
    assert error < found.error_estimate + found.trust.error < 0.015
    assert found.dofs < 3000


def test_on_the_species_axes_the_error_is_still_true():
    p = plain.solve(dynamics.exchange(1e7), settings=Settings(axes="species"))
    assert dynamics.from_poisson(p, A=100, B=100) < 0.01
    assert p.diagnostics.dofs > 3000


def test_a_third_species_follows_a_fast_pair():
    rates = {"-> A": 100, "A <-> B": (1e8, 1e8), "B -> C": 1, "C ->": 1}
    p = plain.solve(dynamics.network(rates, initial=dict.fromkeys("ABC", 100)))
    found = p.diagnostics
    assert dynamics.from_poisson(p, A=100, B=100, C=100) < found.error_estimate + found.trust.error
    assert found.dofs < 15_000


def test_a_wide_total_keeps_its_tail():
    p = plain.solve(dynamics.ridge())
    assert p.mean["X"] == pytest.approx(514.5, rel=3e-3)
    assert p.probability("X + Y > 1150.5") == pytest.approx(nbinom.sf(1150, 21, 0.02), abs=5e-3)


def test_the_spectrum_is_that_of_the_total():
    s = plain.spectrum(dynamics.ridge(), 3)
    assert s.eigenvalues[1:] == pytest.approx(dynamics.ridge_eigenvalues(3)[1:], rel=3e-3)
    assert s.diagnostics.dofs < 10_000


def test_a_passage_is_that_of_the_total():
    total = dynamics.network({"-> N": 100, "N ->": 0.5}, initial={"N": 200})
    wanted = safem.first_passage(total, target="N >= 240", discrete="all").mean
    found = plain.first_passage(dynamics.exchange(1e8), target="A + B >= 240")
    assert found.mean == pytest.approx(wanted, rel=0.01 + found.model_error)


def test_a_sensitivity_is_that_of_the_total():
    reactions = [safem.Reaction("-> A", rate="k"), *dynamics.exchange(1e8).reactions[1:]]
    s = plain.sensitivity(safem.Network(reactions, {"k": 100}), ["k"])
    assert (s.mean["B"][0], s.variance["B"][0]) == pytest.approx((1, 1), rel=0.01)


@pytest.mark.parametrize("fast", [1e3, 1e9])
def test_an_evolution_has_the_linear_moments(fast):
    (p,) = safem.evolve(dynamics.exchange(fast, start=0.2), [1.0])
    kept = scipy.linalg.expm(np.array([[-fast, fast], [fast, -fast - 1]]))[0]
    made = 100 * (1 + 1 / fast) - kept @ [100 * (1 + 1 / fast), 100]
    assert not p.discrete
    assert p.mean["A"] == pytest.approx(20 * kept.sum() + made, rel=1e-3)
    assert p.variance["A"] == pytest.approx(20 * kept @ (1 - kept) + made, rel=5e-3)


@pytest.mark.filterwarnings("ignore::safem_fenicsx.ApproximationWarning")
def test_a_fast_reaction_carries_runs_to_an_exit():
    network = dynamics.exchange(1e7, size=300)
    found, wanted = (
        safem.first_passage(network, target="B <= 230", discrete=d) for d in ([], "all")
    )
    gap = abs(np.log(found.mean / wanted.mean))
    assert gap == pytest.approx(found.model_error, rel=0.3) and gap < 0.1


def test_it_ends_the_survivors_too():
    # The rate is the master equation's, which takes a minute.
    p = safem.quasi_stationary(dynamics.exchange(1e6, size=300), absorbing="B <= 225", discrete=[])
    assert p.extinction_rate == pytest.approx(0.19546, rel=0.04)


def test_an_evolution_from_a_few_molecules_is_counted():
    assert safem.evolve(dynamics.exchange(4e5, size=24, start=0.35), [0.5, 2]).discrete
