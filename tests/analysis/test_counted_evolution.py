"""Counted species over time, against closed forms and an independent master equation."""

import itertools

from mpi4py import MPI

import lattice
import numpy as np
import plain
import pytest
import scipy.linalg
from genes import beta_poisson, network, two_state
from scipy.stats import binom, nbinom, poisson

import safem_fenicsx as safem
from safem_fenicsx import Network, Reaction, Settings, models
from safem_fenicsx.analysis.evolution._lattice_march import march_on_lattices
from safem_fenicsx.analysis.evolution._schedule import Schedule
from safem_fenicsx.analysis.evolution._start import pose_evolution
from safem_fenicsx.fields import CountField, States

COUNTS = np.arange(2500)
FORK = network({"A -> B": 0.4, "A -> C": 0.6}, initial={"A": 60})


def counted(model, times, **options):
    return safem.evolve(model, times, discrete="all", **options)


def supplied(law, made="X", **options):
    return Network([Reaction(f"-> {made}", propensity=law), Reaction("X ->", rate=1)], **options)


def distance(p, name, exact):
    """In L1, from probabilities (n,) of the first counts, with whatever lies beyond those."""
    ours = p.marginal(name, absorbed=True).pdf({name: COUNTS[: len(exact)]})
    return np.abs(ours - exact).sum() + abs(1 - ours.sum())


def assert_bounded(p, error, tol=1e-2):
    """The error is within the stated one, but for the rounding of the reference."""
    assert error - 1e-11 <= p.diagnostics.error_estimate <= tol


def table_distance(p, names, law):
    ours = p.marginal(*names, absorbed=True).pdf(dict(zip(names, law.states().T, strict=True)))
    return np.abs(ours - law.table.ravel()).sum()


@pytest.mark.parametrize("tol", [1e-2, 1e-8])
def test_induction_is_poisson_at_every_time(tol):
    result = counted(supplied("2000"), [3, 0, 1e-4, 0.2, 1e3], tol=tol)
    for p in result:
        assert_bounded(p, distance(p, "X", poisson.pmf(COUNTS, -2000 * np.expm1(-p.time))), tol)
        assert p.diagnostics.trust.exact and not p.absorbed
    assert result[-1].diagnostics.states < 1700  # those on the way were dropped


def test_what_is_dropped_behind_counts_as_lost():
    asked = pose_evolution(
        network({"X ->": 1}, initial={"X": 2000}), [3], None, "all", None, 0, None, None
    )
    problem, origin = asked.problem, np.full((1, 1), 2000.0)
    start = CountField(States.among(origin), np.ones((1, 1)))
    schedule = Schedule.of(problem.system, origin, 3.0)
    (end,) = march_on_lattices(problem, schedule, start, asked.wanted)
    assert end.lost == pytest.approx(1 - end.field.integrals().sum(), rel=1e-3)


def test_death_is_binomial_until_all_is_absorbed():
    result = counted(network({"X ->": 1}, initial={"X": 50}), [1, 5, 1e4])
    for p in result:
        assert_bounded(p, distance(p, "X", binom.pmf(COUNTS, 50, np.exp(-p.time))))
        assert p.pdf({"X": COUNTS}).sum() == pytest.approx(1 - p.absorbed, abs=1e-12)
    np.testing.assert_allclose(result.absorbed, (-np.expm1(-result.times)) ** 50, atol=1e-9)
    np.testing.assert_allclose(result.mean["X"], 50 * np.exp(-result.times), atol=1e-7)


def test_one_molecule_founds_a_geometric_family():
    (p,) = counted(network({"X -> 2 X": 2, "X ->": 1}, initial={"X": 1}), [3])
    extinct = np.expm1(3) / (2 * np.exp(3) - 1)
    exact = np.append(extinct, (1 - extinct) * (1 - 2 * extinct) * (2 * extinct) ** COUNTS[:-1])
    assert_bounded(p, distance(p, "X", exact))
    assert p.variance["X"] == pytest.approx(3 * np.exp(3) * np.expm1(3), rel=1e-5)
    with pytest.warns(safem.SafemWarning, match="leaves out"):
        assert p.probability("X < 2") == pytest.approx(exact[1])
    assert p.probability("X == 0", absorbed=True) == pytest.approx(extinct)


def test_bursts_have_their_moments_and_end_in_a_negative_binomial():
    result = counted(supplied("2.5", "{geometric(10)} X"), [0.3, 1, 40])
    gone = np.exp(-result.times)
    np.testing.assert_allclose(result.mean["X"], 25 * (1 - gone), rtol=1e-6)
    variance = 25 * (1 - gone) + 250 * (1 - gone**2)
    np.testing.assert_allclose(result.variance["X"], variance, rtol=1e-5)
    assert_bounded(result[-1], distance(result[-1], "X", nbinom.pmf(COUNTS, 2.5, 1 / 11)))


def test_bursts_of_a_hundred_are_counted():
    result = safem.evolve(network({"-> 100 X": 1, "X ->": 4}), [0.1, 2])
    gone = np.exp(-4 * result.times)
    np.testing.assert_allclose(result.mean["X"], 25 * (1 - gone), rtol=1e-6)
    variance = 25 * (1 - gone) + 1237.5 * (1 - gone**2)
    np.testing.assert_allclose(result.variance["X"], variance, rtol=1e-5)


def oscillating_mean(t):
    return 20 - 14 * np.exp(-t) + 2 * (np.sin(3 * t) - 3 * np.cos(3 * t))


@pytest.mark.parametrize(
    ("law", "mean"),
    [
        ("20 * (1 + sin(3 * t))", oscillating_mean),
        (
            "piecewise(1e6, t > 1.5 and t < 1.5001, 0)",
            lambda t: (t > 1.5) * 1e6 * np.expm1(1e-4) * np.exp(1.5 - t),
        ),
        (
            "piecewise(0, t < 1.5, 30 * (t - 1.5))",
            lambda t: (t > 1.5) * 30 * (t - 2.5 + np.exp(1.5 - t)),
        ),
    ],
    ids=["wave", "pulse", "ramp"],
)
def test_rates_may_change_and_jump(law, mean):
    for p in counted(supplied(law), [1, 3]):
        assert_bounded(p, distance(p, "X", poisson.pmf(COUNTS, mean(p.time))) - 1e-9)


def test_a_short_pulse_is_seen_long_afterwards():
    law = "piecewise(4e6, t > 1 and t < 1 + 1e-6, 0)"
    (p,) = counted(Network([Reaction("-> X", propensity=law)]), [1e9])
    assert p.mean["X"] == pytest.approx(4, rel=1e-6)


def test_a_smooth_pulse_is_seen_in_a_law_that_is_zero_at_the_start():
    law = "piecewise(5 * F * exp(-((t - 237) / 0.1)^2), X > 8, 0)"
    reactions = [Reaction("A -> X", rate=50), Reaction("F -> G", propensity=law)]
    (p,) = counted(Network(reactions, initial={"A": 10, "F": 1}), [300])
    assert p.mean["G"] == pytest.approx(-np.expm1(-np.sqrt(np.pi) / 2), rel=1e-3)


def test_bursts_may_come_at_a_rate_that_changes():
    result = counted(supplied("5 * (1 + sin(3 * t))", "{geometric(4)} X"), [1, 3])
    np.testing.assert_allclose(result.mean["X"], oscillating_mean(result.times), rtol=1e-4)


@pytest.mark.parametrize("settings", [None, Settings(solver="iterative")])
def test_binding_far_faster_than_decay(settings):
    rates = {"G + P -> B": 5e3, "B -> G + P": 1e5, "G -> G + P": 40, "P ->": 1}
    n = np.arange(70.0)
    free = 40 * np.eye(70, k=-1) + np.diag(n[1:], 1)
    A = np.block([[free, 1e5 * np.eye(70, k=-1)], [np.diag(5e3 * n[1:], 1), np.diag(n[1:], 1)]])
    A -= np.diag(A.sum(axis=0))
    for p in counted(network(rates, initial={"G": 1}), [0.2, 5], settings=settings):
        ours = p.marginal("B", "P").pdf({"B": [[0], [1]], "P": n}).ravel()
        assert_bounded(p, np.abs(ours - scipy.linalg.expm(A * p.time)[:, 0]).sum() - 1e-9)


def test_a_gene_that_starts_switched_off_is_not_absorbed():
    result = safem.evolve(two_state(0.5, 1, 60), [0.5, 40])
    assert not result.absorbed.any() and set(result.discrete) == {"F", "G", "M"}
    assert_bounded(result[1], distance(result[1], "M", beta_poisson(0.5, 1, 60, COUNTS[:200])))


def test_nor_is_one_that_opens_once_in_ages():
    (p,) = safem.evolve(two_state(1e-7, 1e-7, 100), [1e7])
    assert not p.absorbed and p.mean["G"] == pytest.approx(-np.expm1(-2) / 2, rel=1e-5)


@pytest.mark.filterwarnings("ignore::safem_fenicsx.ApproximationWarning")
@pytest.mark.parametrize(("discrete", "threshold"), [(["Y"], 60), ("all", 135)])
def test_nor_is_a_species_that_waits_for_a_threshold(discrete, threshold):
    made = Reaction("-> Y", propensity=f"piecewise(1, X > {threshold}, 0)")
    model = Network([Reaction("<-> X", rate=(100, 1)), made], initial={"X": 20})
    (p,) = safem.evolve(model, [3], discrete=discrete)
    assert p.mean["Y"] > 1e-6 and not p.absorbed


def test_five_species_are_independent_and_poisson():
    names = "ABCDE"
    steps = {f"{a} -> {b}": 1 for a, b in itertools.pairwise(names)}
    (p,) = safem.evolve(network({"-> A": 1, **steps, "E ->": 1}), [2])
    states, means = np.indices((12,) * 5).reshape(5, -1), poisson.sf(np.arange(5), 2)
    exact = poisson.pmf(states, means[:, None]).prod(axis=0)
    assert_bounded(p, np.abs(p.pdf(dict(zip(names, states, strict=True))) - exact).sum())


def test_ranks_that_share_the_states_agree_with_one(monkeypatch):
    monkeypatch.setattr("safem_fenicsx.lattice._crossing._SHARED", 30)
    for made in ("X", "{geometric(2)} X"):  # by each kind of step
        model, times = supplied("piecewise(20, t < 1 or t > 1.2, 20 * t)", made), [1, 1.2, 1e4]
        together, alone = counted(model, times), counted(model, times, comm=MPI.COMM_SELF)
        np.testing.assert_allclose(together.covariance, alone.covariance, rtol=1e-4)
        assert len(set(MPI.COMM_WORLD.allgather(together.covariance.tobytes()))) == 1


# The automatic choice.


def test_a_density_that_can_be_trusted_stays():
    ours, released = (f(models.birth_death(), [1, 2]) for f in (safem.evolve, plain.evolve))
    assert not ours.discrete and ours.covariance.tolist() == released.covariance.tolist()
    with pytest.warns(safem.ApproximationWarning):
        assert not safem.evolve(supplied("2"), [1], settings=Settings(H=5)).discrete


def test_a_messenger_from_zero_is_counted_with_its_protein():
    result = safem.evolve(network({"-> M": 20, "M ->": 1, "M -> M + P": 4, "P ->": 0.2}), [1, 2])
    exact = 400 + 100 * np.exp(-result.times) - 500 * np.exp(-0.2 * result.times)
    np.testing.assert_allclose(result.mean["P"], exact, rtol=1e-5)
    assert "scarce" in result.diagnostics.why_discrete
    assert result.diagnostics.why_discrete in repr(result)


def test_an_epidemic_that_may_fail_to_start_has_its_final_size(shared_tmp_path):
    size, first = 150, 6
    sir = network(
        {"S + I -> 2 I": 2.5 / size, "I -> R": 1}, initial={"S": size - first, "I": first}
    )
    chances = np.zeros((size + 1, size + 2))  # that the chain of jumps passes each state
    chances[size - first, first] = 1
    for s in range(size - first, -1, -1):
        infects = 2.5 * s / (2.5 * s + size)
        for i in range(size - s, 0, -1):
            chances[s, i - 1] += (1 - infects) * chances[s, i]
            chances[s - 1, i + 1] += infects * chances[s, i]
    safem.evolve(sir, [80])[0].save(shared_tmp_path / "end.safem")
    p = safem.load_density(shared_tmp_path / "end.safem")
    assert_bounded(p, distance(p, "S", chances[:, 0]))
    assert p.absorbed == pytest.approx(1) and not p.sample(50, absorbed=True)["I"].any()
    likelihood = p.log_likelihood({"R": [130]}, absorbed=True, outliers=0)
    assert likelihood == pytest.approx(np.log(chances[20, 0]), abs=1e-5)


def test_a_fast_exchange_of_few_molecules_is_counted():
    rates = {"-> A": 16, "A -> B": 1e6, "B -> A": 1e6, "A ->": 1, "B ->": 1}
    (p,) = safem.evolve(network(rates, initial={"A": 8, "B": 8}), [1])
    assert "too fast" in p.diagnostics.why_discrete
    assert p.variance["A"] == pytest.approx(8 - 4 * np.exp(-2), rel=1e-4)


def test_a_scarce_species_that_lives_on_is_counted():
    (p,) = safem.evolve(network({"A -> B": 1, "B ->": 0.2}, initial={"A": 40}), [14])
    assert_bounded(p, distance(p, "B", binom.pmf(COUNTS, 40, (np.exp(-2.8) - np.exp(-14)) / 0.8)))


def test_no_mesh_is_tried_for_a_molecule_or_two():
    result = safem.evolve(supplied("piecewise(1e6, t < 1e-5, 0)"), [1.7])
    assert result.discrete and "mesh" not in result.diagnostics.timings


def test_a_start_that_is_absorbed_is_counted():
    (p,) = safem.evolve(supplied("piecewise(0, t < 5, 1)", "Y", initial={"X": 40}), [0.5])
    assert_bounded(p, distance(p, "X", binom.pmf(COUNTS, 40, np.exp(-0.5))))


def test_an_absorbed_count_that_the_reactions_skip_has_no_likelihood():
    (p,) = counted(network({"A -> 2 B": 1, "A -> 2 C": 1}, initial={"A": 3}), [50])
    found = [p.log_likelihood({"B": [n]}, absorbed=True, outliers=0) for n in (2, 3)]
    assert found == pytest.approx([np.log(3 / 8), -np.inf])


# Starts.


def test_a_saved_start_goes_on_with_its_clock_and_what_it_absorbed(shared_tmp_path):
    first, direct = counted(FORK, [4, 6])
    first.save(shared_tmp_path / "p.safem")
    same, later = safem.evolve(FORK, [4, 6], start=safem.load_density(shared_tmp_path / "p.safem"))
    assert 0.1 < first.absorbed == pytest.approx(same.absorbed)
    np.testing.assert_allclose(later.covariance, direct.covariance, atol=1e-6)
    assert later.absorbed == pytest.approx((1 - np.exp(-6)) ** 60)


def test_absorbed_states_may_be_revived():
    (start,) = counted(network({"X ->": 1}, initial={"X": 3}), [1e3])
    (p,) = safem.evolve(supplied("4"), [1001], start=start)
    assert_bounded(p, distance(p, "X", poisson.pmf(COUNTS, -4 * np.expm1(-1))))


def test_a_start_may_hold_classes_that_the_network_keeps_apart():
    (p,) = safem.evolve(network({"-> 2 X": 20}), [1], start=safem.solve(supplied("1")))
    pairs = np.where(COUNTS % 2, 0, poisson.pmf(COUNTS // 2, 20))[:200]
    assert distance(p, "X", np.convolve(pairs, poisson.pmf(COUNTS[:30], 1))[:200]) < 1e-6


@pytest.mark.parametrize(("before", "after"), [([], "all"), ("all", [])])
def test_a_density_may_start_counts_and_counts_a_density(before, after):
    start = safem.solve(supplied("400"), discrete=before, tol=1e-4)
    (p,) = safem.evolve(supplied("500"), [0.3], start=start, discrete=after)
    assert bool(p.discrete) == bool(after)
    assert distance(p, "X", poisson.pmf(COUNTS, 500 - 100 * np.exp(-0.3))) < 1e-2
    assert p.mean["X"] == pytest.approx(500 - 100 * np.exp(-0.3), abs=0.02)


def test_a_density_made_of_few_counts_is_not_trusted():
    start = safem.solve(supplied("0.5"))
    growing = Network([Reaction("-> X", rate=0.5), Reaction("X -> 2 X", rate=1)])
    with pytest.warns(safem.ApproximationWarning):
        (p,) = plain.evolve(growing, [4], start=start)
    assert p.diagnostics.trust.error > safem.distance(p, counted(growing, [4], start=start)[0]) / 2


@pytest.mark.filterwarnings("ignore::safem_fenicsx.ApproximationWarning")
def test_what_a_mesh_absorbed_is_counted_too():
    (start,) = plain.evolve(FORK, [5])
    (p,) = counted(FORK, [40], start=start)
    assert start.absorbed > 0.3
    assert distance(p, "B", binom.pmf(COUNTS, 60, 0.4)) < 0.06  # the diffusion's own error


# Limits.


def test_too_many_states_are_refused_with_the_counts():
    names = "ABCD"
    model = network({f"<-> {name}": (1e4, 1) for name in names}, initial=dict.fromkeys(names, 1e4))
    with pytest.raises(safem.MeshTooLargeError, match=r"states \(. from 9,\d+ to .*discrete="):
        counted(model, [1])
    with pytest.raises(safem.ModelError, match="4 are abundant"):
        safem.evolve(model, [1])


def test_a_lattice_without_room_says_what_it_lost(monkeypatch):
    monkeypatch.setattr("safem_fenicsx.lattice._windows.most_over_time", lambda problem: 32)
    with pytest.warns(safem.AccuracyWarning, match="do not fit in memory"):
        (p,) = counted(supplied("20"), [2], tol=1e-4)
    assert_bounded(p, distance(p, "X", poisson.pmf(COUNTS, -20 * np.expm1(-2))), 0.5)
    with pytest.raises(safem.MeshTooLargeError, match="outgrown"):
        counted(supplied("2000"), [2])


def test_a_variance_that_hinges_on_what_was_lost_is_warned_of():
    with pytest.warns(safem.AccuracyWarning, match="variance of X .* beyond the lattice"):
        counted(network({"-> 1000000 X": 1e-12}), [1])


def test_a_time_in_which_rounding_takes_all_is_refused():
    for evolve in (plain.evolve, counted):
        with pytest.raises(safem.SolverError, match="rounding does not let"):
            evolve(network({"-> X": 3, "X ->": 1}), [1e18])


def test_a_law_that_turns_negative_is_refused():
    with pytest.raises(safem.ModelError, match="negative"):
        counted(supplied("5 - t"), [8])


def test_products_are_set_aside_unless_all_is_counted():
    model = network({"-> A": 1, "A -> B": 1, "B -> C": 1, "C -> D": 1})
    with pytest.warns(safem.SafemWarning, match="Set aside D"):
        assert safem.evolve(model, [1]).species == ("A", "B", "C")
    assert counted(model, [1]).mean["D"] == pytest.approx(poisson.sf(np.arange(3, 30), 1).sum())


# Counted species beside continuous ones.


def expression(initial):
    return network({"-> M": 5, "M ->": 1, "M -> M + P": 10, "P ->": 0.5}, initial=initial)


def test_a_hybrid_is_as_near_the_master_equation_as_it_says():
    channels = [
        ((1, 0), lambda x: 5),
        ((-1, 0), lambda x: x.M),
        ((0, 1), lambda x: 10 * x.M),
        ((0, -1), lambda x: 0.5 * x.P),
    ]
    laws = lattice.transient(lattice.Process(("M", "P"), channels, {}, (2, 0), (25, 300)), [2, 4])
    start, *later = safem.evolve(expression({"M": 2}), [0, 2, 4], discrete=["M"])
    assert start.discrete == ("M",) and start.mean == {"M": 2, "P": 0}
    for p, law in zip(later, laws, strict=True):
        found = p.diagnostics
        assert table_distance(p, "MP", law) <= found.error_estimate + found.trust.error < 0.04
    (resumed,) = safem.evolve(expression({"M": 2}), [4], start=later[0], discrete="all")
    assert table_distance(resumed, "MP", laws[1]) < 0.01


def test_a_hybrid_remembers_errors_that_growth_multiplies():
    rates = {"F -> G": 2, "G -> F": 2, "G -> G + P": 3, "P -> 2 P": 1}
    model = network(rates, initial={"F": 1, "P": 6})
    with pytest.warns(safem.ApproximationWarning, match="amplify"):
        (p,) = safem.evolve(model, [4], discrete=["G"])
    true = safem.distance(p, counted(model, [4])[0])
    assert true <= p.diagnostics.trust.error <= 2 * true


@pytest.mark.filterwarnings("ignore::safem_fenicsx.ApproximationWarning")
def test_a_hybrid_remembers_the_errors_of_what_came_to_rest_early():
    sir = network({"S + I -> 2 I": 2 / 150, "I -> R": 1}, initial={"S": 145, "I": 3})
    (p,), (exact,) = safem.evolve(sir, [20], discrete=["I"]), counted(sir, [20])
    tails = [f"S > {count + 0.5}" for count in range(138, 145)]
    ours, true = ([q.probability(tail, absorbed=True) for tail in tails] for q in (p, exact))
    assert 2 * np.abs(np.subtract(ours, true)).max() <= p.diagnostics.trust.error < 0.1


def test_a_hybrid_keeps_the_density_of_what_is_absorbed(shared_tmp_path):
    model = network({"F -> G": 1, "G -> G + P": 200, "<-> P": (200, 1)}, initial={"F": 1, "P": 200})
    half, end = safem.evolve(model, [1, 30], discrete=["G"])
    assert (half.absorbed, end.absorbed) == pytest.approx((1 - np.exp(-1), 1), abs=1e-4)
    end.save(shared_tmp_path / "end.safem")
    p = safem.load_density(shared_tmp_path / "end.safem")
    assert distance(p, "P", poisson.pmf(COUNTS, 400)) < 1e-2
    (resumed,) = safem.evolve(model, [30], start=half, discrete=["G"])
    assert resumed.mean["P"] == pytest.approx(400, abs=1)


def test_a_protein_too_abundant_to_count_is_left_continuous():
    rates = {"F -> G": 1, "G -> F": 1, "G -> G + P": 1e9, "P ->": 0.01}
    with pytest.warns(safem.SafemWarning):  # it is still at zero in a third of the cells
        (p,) = safem.evolve(network(rates, initial={"F": 1}), [1], tol=0.3)
    assert set(p.discrete) == {"F", "G"}
    assert p.std["G"] == pytest.approx(np.sqrt(1 - np.exp(-4)) / 2, rel=1e-2)
