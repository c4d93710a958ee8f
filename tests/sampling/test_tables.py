"""The network as data: one set of compiled loops for all laws and any number of species."""

import itertools

import numpy as np
import pytest
from scipy import stats

from safem_fenicsx import Network, Reaction, models
from safem_fenicsx.kernels import kinetics_of, propensities
from safem_fenicsx.model import reduce
from safem_fenicsx.sampling import _costs, _runs, simulate, starting_points, steady_states
from safem_fenicsx.sampling._specialised import specialised_loop

pytestmark = pytest.mark.serial

SAMPLERS = ("gillespie", "tau", "langevin")
LAWS = [
    "X^2.5 / (40^2.5 + X^2.5) + (1 + X)^-2 + X^2 + (X / 3)^3 + (X + 1)^4",
    "exp(-X / 9) + log(1 + X) + abs(X - 7) + sqrt(X)",
    "min(X, 9, 2 * X - 3) + max(X, 20) + floor(X / 3) + ceil(X / 7)",
    "piecewise(1, X < 5, 2, X >= 9 && X != 12, 3) + piecewise(X, !(X > 30) || X == 40, 0)",
    "piecewise(sqrt(X - 20), X > 20, 1 / (30 - X))",
    "3 + sin(X) * cos(X) + tanh(X - 9) + atan(X) + tan(X / 50)",
    "sinh(X / 20) + cosh(X / 30) + asin(X / 60) + acos(X / 70)",
    "(X - 20) * (X - 30) * (40 - X) * X^2",
    "abs(" * 30 + "tan(" * 30 + "X / 1000" + ")" * 60,
]


def mass_action(*pairs, **options):
    return Network([Reaction(equation, rate=rate) for equation, rate in pairs], **options)


def binding():
    """Eliminated species, oblique walls, and more factors than a term holds."""
    reactions = [
        Reaction("A + B <-> C", rate=(0.1, 1)),
        Reaction("2 A + 2 B <-> D", rate=(1e-4, 1)),
        Reaction("C -> A + B", propensity="A * B * C / (5 + A + D)"),
    ]
    return Network(reactions, initial={"A": 20, "B": 14})


def chain(length, mean):
    """Its stationary law is a product of Poisson laws, with means ``mean / (1, 2, ...)``."""
    steps = [(f"X{i} -> X{i + 1}", i) for i in range(1, length)]
    return mass_action(("-> X1", mean), *steps, (f"X{length} ->", length))


@pytest.mark.parametrize("law", LAWS)
def test_every_operator_agrees_with_numpy(law):
    network = Network(
        [Reaction("-> X", propensity=law), Reaction("3X ->", rate=2)], initial={"X": 1}
    )
    system, points = reduce(network), np.arange(1.0, 60)[:, None]
    np.testing.assert_allclose(propensities(system, points), system.propensities(points), 1e-12)


@pytest.mark.parametrize("coordinates", [("C", "D"), ("A", "D")])
def test_laws_vanish_where_their_reactants_run_short(coordinates):
    system = reduce(binding(), coordinates=coordinates)
    points = np.random.default_rng(0).uniform(0, [22, 9], (2000, 2))
    expected = system.propensities(points)
    assert 0.1 < np.mean(expected == 0) < 0.9
    np.testing.assert_allclose(propensities(system, points), expected, 1e-9)


def test_mass_action_needs_no_instructions():
    assert len(kinetics_of(reduce(models.schloegl())).program) == 0


def test_a_law_that_jumps_is_continuous_between_whole_states():
    made = Reaction("-> X", propensity="piecewise(8, X + Y < 5, 2)")
    system = reduce(Network([made, Reaction("X -> Y", rate=1), Reaction("Y ->", rate=1)]))
    line = np.linspace([0.3, 1], [4, 3.6], 2000)
    rates = propensities(system, line)[:, 0]
    assert (rates[0], rates[-1]) == pytest.approx((8, 2)) and np.abs(np.diff(rates)).max() < 0.02
    assert propensities(system, np.array([[4.25, 0]]))[0, 0] == 6.5


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_chain_of_six_is_product_poisson(sampler):
    means = 600 / np.arange(1, 7)
    samples = simulate(chain(6, 600), T=300, Q=2, sampler=sampler, starts=[means] * 4)
    moments = samples.moments()
    assert (np.abs(moments.mean - means) < 4 * moments.mean_error).all()
    assert (np.abs(moments.variance - means) < 4 * moments.variance_error).all()
    assert (moments.variance_error < 0.05 * means).all()
    assert np.abs(np.corrcoef(samples.points.T) - np.eye(6)).max() < 0.1


def test_the_defaults_serve_twelve_species():
    network, means = chain(12, 60), 60 / np.arange(1, 13)
    (state,) = steady_states(network)
    assert state.stable and list(state.counts.values()) == pytest.approx(means - 0.5, abs=0.51)
    assert [len(start) for start in starting_points(network)] == [12]
    samples = simulate(network)
    assert samples.points.mean(axis=0) == pytest.approx(means, rel=0.05)
    zeros = np.mean(samples["X12"] <= 2)
    assert zeros == pytest.approx(stats.poisson.cdf(2, 5), abs=0.025)


def test_a_ring_of_five_repressors_is_sampled_round_its_cycle():
    made = [
        Reaction(f"-> P{i}", propensity=f"400 / (1 + (P{(i + 1) % 5} / 40)^3)") for i in range(5)
    ]
    network = Network([*made, *(Reaction(f"P{i} ->", rate=1) for i in range(5))])
    assert [state.stable for state in steady_states(network)] == [False]
    starts = np.array([list(start.values()) for start in starting_points(network)])
    assert (starts.min(axis=0) < 30).all() and (starts.max(axis=0) > 250).all()


@pytest.mark.parametrize("sampler", [*SAMPLERS, None])
def test_two_thousand_reactions_are_sampled(sampler):
    shares = np.linspace(0.5, 1.5, 500) / 500
    kinds = [("-> X", 80), ("X -> Y", 1), ("X ->", 1), ("Y ->", 2)]
    network = mass_action(*((e, k * share) for (e, k), share in itertools.product(kinds, shares)))
    options = {"T": 100, "Q": 2, "B": 0, "starts": [[40, 20]] * 2} if sampler else {}
    samples = simulate(network, sampler=sampler, **options)
    assert samples.points.mean(axis=0) == pytest.approx([40, 20], rel=0.06)
    assert samples.points.var(axis=0) == pytest.approx([40, 20], rel=0.3)


def walled():
    reactions = [Reaction("-> X", propensity=LAWS[3]), Reaction("2X ->", rate=0.02)]
    return Network(reactions, initial={"X": 15}, walls={"X": (12, 22)})


@pytest.mark.parametrize("network", [binding, walled])
def test_a_network_s_own_loop_gives_the_same_run(network, monkeypatch):
    starts, made = [reduce(network()).initial] * 3, []
    options = {"T": 500, "Q": 1, "B": 1, "starts": starts, "sampler": "gillespie"}
    monkeypatch.setattr(
        _runs, "specialised_loop", lambda *k: made.append(k) or specialised_loop(*k)
    )
    shared = simulate(network(), **options)
    assert not made
    monkeypatch.setattr(_costs, "_TELLING_EVENTS", 1)
    monkeypatch.setattr(_costs, "_REPAYING_EVENTS", shared.events / 2)
    own = simulate(network(), **options)
    assert len(made) == 1 and own.events == shared.events > 10_000
    for name in ("points", "minimum", "maximum"):
        np.testing.assert_array_equal(getattr(own, name), getattr(shared, name))


def test_a_new_network_compiles_nothing(capfd):
    for sampler in SAMPLERS:
        simulate(models.birth_death(), sampler=sampler)
    capfd.readouterr()
    for sampler, network in itertools.product(SAMPLERS, (binding(), chain(4, 50))):
        simulate(network, sampler=sampler, progress=True)
    assert "compiling" not in capfd.readouterr().err
