"""The stated distance from the master equation, where the dynamics amplify a small cause."""

import dataclasses
import math

import lattice
import numpy as np
import plain
import pytest
from families import FAMILIES, Case
from scipy.stats import poisson

import safem_fenicsx as safem
from safem_fenicsx import ApproximationWarning, Network, Reaction, Settings, models
from safem_fenicsx.results import Trust

quietly = pytest.mark.filterwarnings("ignore::safem_fenicsx.ApproximationWarning")


def posed(name, values, start, upper=None, **others):
    """A network of one of the families, and the master equation's answer."""
    family, case = FAMILIES[name], Case(values, start, upper, **others)
    return family.network(case), family.reference(case)


def distance(p, law):
    values = p.pdf(dict(zip(p.network.species, law.states().T, strict=False)))
    return np.abs(values / values.sum() - law.table.ravel()).sum()


def low_weight(n, b, K):
    """P(X < K) of the Hill switch, by the product formula."""
    x = np.arange(2.0 * n)
    logs = np.append(0, np.cumsum(np.log(n * (b + x**4 / (K**4 + x**4))[:-1] / x[1:])))
    law = np.exp(logs - logs.max())
    return law[x < K].sum() / law.sum()


def hill_switch(n, K, name="hill_switch", start=None):
    values = {"n": n, "b": 0.1, "K": K, "k": 60, "g": 1}
    used = {key: values[key] for key in (values if "bystander" in name else "nbK")}
    return FAMILIES[name].network(Case(used, start or (n, 60)[: 1 + ("bystander" in name)]))


@pytest.mark.parametrize(
    "name", ["hill_switch", pytest.param("bystander_switch", marks=pytest.mark.slow)]
)
def test_the_weights_of_wells_are_judged_in_any_dimension(name):
    with pytest.warns(ApproximationWarning, match="rarely switching wells"):
        p = plain.solve(hill_switch(700, 354.3, name))
    true = 2 * abs(p.probability("X < K") - low_weight(700, 0.1, 354.3))
    assert true > 0.1 and p.diagnostics.trust.wells == pytest.approx(true, rel=0.1)


def test_a_well_that_only_the_diffusion_empties_is_named():
    with pytest.warns(safem.SafemWarning) as caught:
        p = plain.solve(hill_switch(1e6, 506_980))
    assert p.probability("X < K") < 1e-9 and low_weight(1e6, 0.1, 506_980) > 0.99
    assert p.diagnostics.trust.error == 2
    assert any("master equation's barriers" in str(w.message) for w in caught)


def test_a_saturated_enzyme_amplifies_the_wall():
    values = {"n": 150, "k": 144, "c": 0.2, "d": 1}
    network, law = posed("enzyme", values, (240, 144), others={"E": 6})
    with pytest.warns(ApproximationWarning, match="amplify"):
        p = plain.solve(network, tol=2e-3)  # what is measured on the mesh's states needs its tails
    values = p.pdf(dict(zip(FAMILIES["enzyme"].species, law.states().T, strict=True)))
    true = np.abs(values / values.sum() - law.table.ravel()).sum()
    assert p.diagnostics.trust.amplified == pytest.approx(true, rel=0.4)
    assert p.diagnostics.trust.measured == pytest.approx(true, rel=0.05)


def test_the_half_molecule_of_a_start_at_zero_fades_as_it_should():
    times, counts = np.array([0.2, 0.6, 2.0]), np.arange(300)
    with pytest.warns(ApproximationWarning, match="At time 0.2"):
        result = plain.evolve(models.birth_death(), times, start={"X": 0}, tol=1e-3)
    for p, mean in zip(result, -100 * np.expm1(-times), strict=True):
        true = np.abs(p.pdf({"X": counts}) - poisson.pmf(counts, mean)).sum()
        assert p.diagnostics.trust.error == pytest.approx(true, rel=0.2)


def test_translation_amplifies_it():
    values = {"k": 24, "g": 1.5, "c": 3}
    network, laws = posed("gene_induction", values, (0, 0), (45, 130), times=(1.0, 4.0))
    with pytest.warns(ApproximationWarning, match="amplify"):
        result = plain.evolve(network, [1.0, 4.0])
    for p, law in zip(result, laws, strict=True):
        assert p.diagnostics.trust.error == pytest.approx(distance(p, law), rel=0.4)
    assert [p.diagnostics.trust.verdict for p in result] == ["poor", "good"]


def test_switching_at_the_wrong_rate_is_judged():
    family = FAMILIES["switching"]
    case = family.case(0)  # deep wells of near equal weight, followed for a switching time
    network, time, law = family.network(case), case.times[1], family.reference(case)[1]
    with pytest.warns(ApproximationWarning, match="rarely switching"):
        (p,) = plain.evolve(network, [time])
    assert p.diagnostics.trust.error == pytest.approx(distance(p, law), rel=0.5)


def test_the_last_molecule_before_extinction_is_misplaced_in_full():
    values = {"r": 0.9, "c": 1e-9}
    network, (law,) = posed("autocatalysis", values, (8,), (150,), times=(4.0,))
    with pytest.warns(ApproximationWarning, match="next to the wall"):
        (p,) = plain.evolve(network, [4])
    assert p.diagnostics.trust.error == pytest.approx(2 * abs(p.absorbed - law.absorbed), rel=0.3)


def test_a_slow_leak_from_a_shallow_well_raises_no_alarm():
    network, (law,) = posed(
        "switching", {"n": 70, "b": 0.15, "K": 39.7}, (10,), (135,), times=(50,)
    )
    (p,) = plain.evolve(network, [50])
    assert distance(p, law) < 0.01 and not p.diagnostics.warnings


@quietly
def test_an_epidemic_that_is_over_is_judged_by_its_final_size():
    steps = [Reaction("S + I -> 2 I", rate=0.025), Reaction("I -> R", rate=1)]
    (p,) = plain.evolve(Network(steps, initial={"S": 100, "I": 3}), [60])
    # The chain of jumps gives the chance of each state, from the most susceptible down.
    chances = np.zeros((101, 105))
    chances[100, 3] = 1
    for s in range(100, -1, -1):
        infection = 0.025 * s / (0.025 * s + 1)
        for i in range(103, 0, -1):
            chances[s, i - 1] += (1 - infection) * chances[s, i]
            chances[s - 1, i + 1] += infection * chances[s, i]
    found = p.marginal("S", absorbed=True).pdf({"S": np.arange(101)})
    # The diffusion also takes S above its start, and all that lies there is misplaced.
    beyond = p.probability("S > 100.5", absorbed=True)
    assert found.sum() + beyond == pytest.approx(1, abs=0.005)
    true = np.abs(found - chances[:, 0]).sum() + beyond
    assert p.diagnostics.trust.verdict != "good"
    assert true / 2 < p.diagnostics.trust.error < 3 * true


def test_a_strict_threshold_costs_one_more_step():
    counts, law = np.arange(100, 136), poisson(100)
    exact = np.sum(law.cdf(counts) / (100 * law.pmf(counts)))
    with pytest.warns(ApproximationWarning, match="passage may differ"):
        passage = plain.first_passage(models.birth_death(), {}, "X > 135")
    assert passage.model_error == pytest.approx(math.log(exact / passage.mean), rel=0.1)


def test_a_burst_overshoots_the_threshold():
    network, exact = posed("burst_threshold", {"k": 40, "goal": 260}, (200,), (300,))
    with pytest.warns(ApproximationWarning, match="passage may differ"):
        passage = plain.first_passage(network, {}, "X >= goal")
    assert passage.model_error == pytest.approx(abs(math.log(exact / passage.mean)), rel=0.3)


@pytest.mark.parametrize("tol", [1e-2, 1e-5])
def test_the_last_molecules_of_a_decay_are_judged_on_any_mesh(tol):
    network = Network([Reaction("X ->", rate=1)], initial={"X": 30})
    with pytest.warns(ApproximationWarning, match="passage may differ"):
        passage = plain.first_passage(network, {}, "X <= 0", tol=tol)
    true = math.log(passage.mean / sum(1 / np.arange(1, 31)))
    assert passage.model_error == pytest.approx(true, rel=0.4)


def test_a_rate_warns_from_a_tenth():
    network, (_, exact) = posed("survivors", {"r": 2, "c": 1 / 35}, (35,), (90,))
    with pytest.warns(ApproximationWarning, match="extinction rate may differ"):
        p = plain.quasi_stationary(network)
    true = math.log(p.extinction_rate / exact)
    assert 0.1 < true < 0.25 and p.diagnostics.model_error == pytest.approx(true, rel=0.3)


def test_a_coarse_mesh_does_not_blur_the_model_error_of_a_rate():
    family = FAMILIES["endemic"]
    case = family.case(3)
    p = plain.quasi_stationary(family.network(case))
    true = math.log(family.reference(case)[1] / p.extinction_rate)
    assert p.diagnostics.model_error == pytest.approx(true, rel=0.3)


def test_the_spectrum_finds_the_mode_of_a_well_that_has_just_vanished():
    values = {"n": 300, "b": 0.1, "K": 194}
    family = FAMILIES["hill_switch"]
    case = Case(values, (30,), (520,))
    assert len(safem.sampling.steady_states(family.network(case))) == 1
    exact = lattice.slowest_rate(family.process(case))
    assert -plain.spectrum(family.network(case), 2).eigenvalues[1] == pytest.approx(exact, rel=0.02)


def one_species(*steps, start, upper):
    """A network, and its process, from (jump, formula, function of X)."""
    reactions = [
        Reaction(f"-> {jump} X" if jump > 0 else f"{-jump} X ->", propensity=formula)
        for jump, formula, _ in steps
    ]
    channels = [((jump,), lambda s, f=f: f(s.X)) for jump, _, f in steps]
    return Network(reactions, initial={"X": start}), lattice.Process(
        ("X",), channels, {}, (start,), (upper,)
    )


DECAY = (-1, "X", lambda x: x)


def test_a_law_that_jumps_at_a_whole_count_is_judged():
    step = (1, "piecewise(40, X < 58, 80)", lambda x: np.where(x < 58, 40, 80))
    network, process = one_species(step, DECAY, start=40, upper=140)
    law = lattice.stationary(process)
    with pytest.warns(ApproximationWarning):
        p = plain.solve(network)
    assert p.diagnostics.trust.error == pytest.approx(distance(p, law), rel=0.01)
    assert p.diagnostics.trust.jumps == pytest.approx(distance(p, law), rel=0.3)


def test_a_rate_that_stops_at_once_is_no_amplifier():
    serve = (-1, "100 * X / (0.1 + X)", lambda x: 100 * x / (0.1 + x))
    network, process = one_species((1, "99", lambda x: 99), serve, start=50, upper=2000)
    p = plain.solve(network)
    assert distance(p, lattice.stationary(process)) < 0.01
    assert p.diagnostics.trust.verdict == "good" and p.diagnostics.trust.amplified < 0.01


@quietly
def test_a_faint_hill_does_not_inflate_the_jumps():
    family = FAMILIES["bursty_switch"]
    for K in (290, 295, 300, 305):
        case = Case({"n": 500, "b": 0.15, "K": K}, (75,), (950,))
        p = plain.solve(family.network(case))
        assert p.diagnostics.trust.jumps < 1.5 * distance(p, family.reference(case))


PAIRS = [(2, "100", lambda x: 100), (-2, "X * (X - 1) / 100", lambda x: x * (x - 1) / 100)]


def test_a_parity_that_fades_slowly_is_judged():
    network, process = one_species(*PAIRS, (1, "0.01", lambda x: 0.01), start=100, upper=180)
    with pytest.warns(ApproximationWarning, match="At time 30"):
        (p,) = plain.evolve(network, [30])
    true = distance(p, lattice.transient(process, [30])[0])
    assert p.diagnostics.trust.error == pytest.approx(true, rel=0.05)
    with pytest.warns(ApproximationWarning, match="spectrum may differ"):
        modes = plain.spectrum(network, 2)
    assert modes.model_error == pytest.approx(math.log(-modes.eigenvalues[1] / 0.02), rel=0.01)


def test_only_reachable_states_end_a_passage():
    network, process = one_species(*PAIRS, start=100, upper=130)
    exact = lattice.mean_time(process._replace(ends=lambda s: s.X >= 121))
    with pytest.warns(ApproximationWarning):
        passage = plain.first_passage(network, {}, "X >= 121")
    assert passage.model_error == pytest.approx(math.log(exact / passage.mean), rel=0.2)


def test_a_strict_edge_shifts_a_quasi_stationary_density():
    process = one_species((1, "100", lambda x: 100), DECAY, start=110, upper=190)[1]
    law = lattice.quasi_stationary(process._replace(ends=lambda s: s.X < 100))[0]
    with pytest.warns(ApproximationWarning, match="in L1"):
        p = plain.quasi_stationary(models.birth_death(), absorbing="X < 100")
    assert p.diagnostics.trust.error == pytest.approx(distance(p, law), rel=0.3)


# Few states, and too many to sum.
@pytest.mark.parametrize("mean", [40, pytest.param(4000, marks=pytest.mark.slow)])
def test_a_fast_exchange_adds_no_noise_to_a_passage(mean):
    values = {"k": mean, "f": 1e6, "r": 1e6}
    goal = round(2 * mean + 4.5 * math.sqrt(2 * mean))
    network = FAMILIES["fast_exchange"].network(Case(values, (mean, mean)))
    counts, total = np.arange(2 * mean, goal), poisson(2 * mean)
    exact = np.sum(total.cdf(counts) / (mean * total.pmf(counts)))
    passage = plain.first_passage(network, {}, f"A + B >= {goal}")
    true = abs(math.log(exact / passage.mean))
    assert passage.model_error == pytest.approx(true, rel=0.5)


def test_switching_is_judged_under_rates_that_change():
    law = "n * (b + X^4 / (K^4 + X^4)) * piecewise(1.01, t < 1, 1)"
    family = FAMILIES["switching"]
    case = family.case(0)
    steps = [Reaction("-> X", propensity=law), Reaction("X ->", rate=1)]
    with pytest.warns(ApproximationWarning, match="rarely switching"):
        (p,) = plain.evolve(Network(steps, case.values, {"X": round(case.start[0])}), case.times[1])
    assert p.diagnostics.trust.wells == pytest.approx(
        distance(p, family.reference(case)[1]), rel=0.5
    )


def test_the_derivatives_are_not_called_good():
    result = plain.sensitivity(models.birth_death(), "k1")
    assert result.density.diagnostics.trust.verdict == "good"
    assert "derivatives" in str(result.diagnostics.trust)
    assert result.diagnostics.trust.verdict == "fair"


def test_no_verdict_is_good_on_a_part_that_was_not_judged():
    with pytest.warns(safem.SafemWarning, match="leaves out a well"):
        p = plain.solve(models.schloegl(8), settings=Settings(box={"X": (400, 1600)}))
    trust = p.diagnostics.trust
    assert trust.error < 0.02 and trust.verdict == "fair" and "left out" in str(trust)
    assert dataclasses.replace(trust, unjudged=None, separate_wells=False).verdict == "good"
    assert Trust(jumps=0.001, separate_wells=True).verdict == "fair"
