"""The three samplers against exact laws, and their refusals."""

import _thread
import threading

from mpi4py import MPI

import numpy as np
import pytest
from scipy import stats

from safem_fenicsx import models
from safem_fenicsx._errors import (
    ApproximationWarning,
    ExtinctionError,
    ModelError,
    SafemError,
    SafemWarning,
    UnboundedGrowthError,
)
from safem_fenicsx.kernels import kernel
from safem_fenicsx.meanfield._portrait import phase_portrait
from safem_fenicsx.model import Network, Reaction, reduce
from safem_fenicsx.sampling import simulate
from safem_fenicsx.sampling._ensemble import ensemble
from safem_fenicsx.sampling._explore import explore
from safem_fenicsx.sampling._random import exponential, normal_pair, poisson
from safem_fenicsx.sampling._run_state import RUN

SAMPLERS = ("gillespie", "tau", "langevin", "partitioned")


def mass_action(*pairs, **options):
    return Network([Reaction(equation, rate=rate) for equation, rate in pairs], **options)


def immigration(mean, **options):
    return mass_action(("-> X", mean), ("X ->", 1.0), **options)


def branching(birth, death, start):
    return mass_action(("X -> 2X", birth), ("X ->", death), initial={"X": start})


def assert_moments(samples, mean, variance, precision):
    """Within four standard errors, which are themselves below ``precision`` of the variance."""
    moments = samples.moments()
    assert moments.converged
    assert (np.abs(moments.mean - mean) < 4 * moments.mean_error).all()
    assert (np.abs(moments.variance - variance) < 4 * moments.variance_error).all()
    assert (moments.variance_error < precision * np.asarray(variance)).all()


def fit(counts, pmf):
    """The p-value of a chi-squared test of counts against probabilities of 0, 1, ..."""
    observed = np.bincount(counts.astype(int), minlength=len(pmf))[: len(pmf)]
    assert observed.sum() == len(counts)
    common = pmf * len(counts) > 5
    expected = pmf[common] / pmf[common].sum() * observed[common].sum()
    return stats.chisquare(observed[common], expected).pvalue


@kernel("random numbers")
def draw(run, mean, out):
    for i in range(out.shape[1]):
        out[0, i] = poisson(run, mean)
        out[1, i] = normal_pair(run)[i % 2]
        out[2, i], run.stream = exponential(run.stream)


@pytest.mark.serial
@pytest.mark.parametrize("mean", [0.3, 9.9, 10.0, 35.0, 4000.0])
def test_random_numbers_follow_their_laws(mean):
    out, run = np.empty((3, 200_000)), np.zeros(1, RUN)[0]
    run["stream"] = int(100 * mean)
    draw(run, mean, out)
    assert fit(out[0], stats.poisson.pmf(np.arange(5000), mean)) > 1e-3
    assert stats.kstest(out[1], "norm").pvalue > 1e-3
    assert fit(20 * out[2], np.diff(stats.expon.cdf(np.arange(1000) / 20))) > 1e-3


@pytest.mark.parametrize("sampler", ["gillespie", "tau"])
@pytest.mark.parametrize(("lower", "upper"), [(0, 60), (4, 7)])
def test_blocked_jumps_give_the_truncated_poisson_law(sampler, lower, upper):
    network = immigration(5, initial={"X": 5}, walls={"X": (lower, upper)})
    samples = simulate(network, T=40_000, Q=0.2, B=5, starts=[5, 6], sampler=sampler)
    x = np.arange(upper + 1)
    assert fit(samples["X"], stats.poisson.pmf(x, 5) * (x >= lower)) > 1e-3
    assert samples.minimum == lower and samples.maximum <= upper


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_the_chain_has_poisson_moments(sampler):
    samples = simulate(
        models.linear_chain(), T=2000, Q=1, sampler=sampler, starts=[[120, 100, 100]] * 2
    )
    assert_moments(samples, [120, 100, 100], [120, 100, 100], 0.05)
    assert samples.relaxation_time == pytest.approx(1 / 0.475062, rel=0.25)


def test_long_leaps_keep_the_variance():
    samples = simulate(immigration(1e6), T=20_000, Q=1, B=5, starts=[10**6] * 2, sampler="tau")
    assert samples.events < 5 * 40_000
    assert_moments(samples, 1e6, 1e6, 0.012)


@pytest.mark.parametrize("count", [1e2, 1e8])
def test_fast_binding_is_cheap_and_keeps_its_variances(count):
    slow = [("-> A", count), ("A ->", 1), ("-> B", count), ("B ->", 1)]
    samples = simulate(mass_action(*slow, ("A + B -> C", 1e6 / count), ("C -> A + B", 1e6)))
    assert samples.sampler == "langevin" and samples.events < 50_000
    assert_moments(samples, count, count, 0.05)  # detailed balance: a product of Poisson laws


def test_langevin_reflects_into_the_fokker_planck_density():
    network = immigration(120, initial={"X": 90}, walls={"X": (0, 110)})
    samples = simulate(network, T=2000, Q=2, sampler="langevin", starts=[100, 100])
    x = np.linspace(0, 110, 20_001)
    density = np.exp(np.cumsum(2 * (120 - x) / (120 + x)) * x[1]) / (120 + x)
    mean = np.average(x, weights=density)
    assert_moments(samples, mean, np.average((x - mean) ** 2, weights=density), 0.05)
    assert samples.maximum <= 110


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_no_species_goes_negative_at_an_oblique_wall(sampler):
    # Three molecules hop among three states. The first rate does not vanish with its reactant.
    reactions = [
        Reaction("A -> B", propensity="2 + A"),
        Reaction("B -> C", rate=1),
        Reaction("C -> A", rate=1),
    ]
    system = reduce(Network(reactions, initial={"A": 3}), coordinates=("B", "C"))
    states = ensemble(system, np.zeros((4, 2)), np.arange(500.0), sampler=sampler)
    assert system.counts(states).min() >= -1e-9
    assert system.counts(states).min(axis=(0, 1)).max() < 0.1


def test_extremes_count_every_event_after_the_burn_in():
    options = {"starts": [500], "sampler": "gillespie", "B": 20, "T": 500}
    samples = simulate(immigration(100), Q=0.01, **options)
    assert len(samples) == 5 and samples.times.tolist() == [120, 220, 320, 420, 520]
    assert 50 < samples.minimum < 78 and 125 < samples.maximum < 160
    assert samples.events == pytest.approx(200 * 520, rel=0.02)


@pytest.mark.parametrize("sampler", [*SAMPLERS, None])
def test_a_seed_gives_the_same_samples_on_any_number_of_ranks(sampler):
    network = immigration(300)
    together = simulate(network, sampler=sampler, seed=3)
    alone = simulate(network, sampler=sampler, seed=3, comm=MPI.COMM_SELF)
    np.testing.assert_array_equal(together.points, alone.points)
    assert (together.minimum, together.events) == (alone.minimum, alone.events)
    assert not np.array_equal(simulate(network, sampler=sampler).points[:50], alone.points[:50])


def test_standard_errors_are_calibrated():
    options = {"T": 300, "Q": 4, "B": 5, "starts": [20] * 4, "sampler": "gillespie"}
    moments = [simulate(immigration(20), seed=seed, **options).moments() for seed in range(20)]
    assert np.mean([m.mean_error for m in moments]) == pytest.approx(
        (2 * 20 / 1200) ** 0.5, rel=0.2
    )


def test_wells_that_no_run_leaves_are_each_covered():
    samples = simulate(models.schloegl(1000))
    for well in phase_portrait(reduce(models.schloegl(1000))).wells[:, 0]:
        near = samples["X"][np.abs(samples["X"] / well - 1) < 0.1]
        assert 4000 <= len(near) <= 20_000 and np.ptp(near) > 6 * near.std()
    assert not samples.moments().converged


@pytest.mark.parametrize("speed", [1e-9, 1e9])
def test_times_follow_the_model(speed):
    samples = simulate(mass_action(("-> X", 50 * speed), ("X ->", speed)), starts={"X": 10**4})
    assert samples.relaxation_time * speed == pytest.approx(1, rel=0.2)
    assert_moments(samples, 50, 50, 0.05)


@pytest.mark.parametrize(
    ("network", "name"),
    [
        (branching(0.1, 0.11, 10**8), "X is"),
        (mass_action(("X -> 2X", 2), ("X ->", 1), ("2X -> X", 0.2), initial={"X": 5}), "X is"),
        (mass_action(("-> X", 100), ("X ->", 1), ("X + Y -> X", 0.01), initial={"Y": 60}), "Y is"),
        (mass_action(("2X ->", 1), initial={"X": 101}), "X is"),
        (
            mass_action(
                *[("Y -> 2X", 8), ("2X -> X + Y", 1e-4), ("X + Y -> Y", 1e-4), ("X ->", 1.5)],
                initial={"X": 60_000, "Y": 45_000},
            ),
            "(Y and X|X and Y) are",
        ),
    ],
)
def test_extinction_names_the_species_and_the_remedies(network, name):
    with pytest.raises(ExtinctionError, match=f"^{name} lost.*quasi_stationary.*evolve.*walls="):
        simulate(network, sampler="tau")


def test_survivors_approach_the_quasi_stationary_law():
    system = reduce(branching(0.5, 1, 100))
    samples = explore(system, phase_portrait(system), survive=True, sampler="tau")
    assert samples["X"].min() == 1
    assert samples["X"].mean() == pytest.approx(2, rel=0.1)  # geometric, with ratio 1/2


def test_a_network_that_dies_out_is_followed_for_a_given_time():
    network = mass_action(("X -> Y", 1), initial={"X": 50})
    with pytest.warns(SafemWarning, match="dies out.*for the time T") as caught:
        samples = simulate(network, T=10, Q=2)
    left = reduce(network, keep_products=True).counts(samples.points)[:, 0].reshape(40, -1)
    mean = 50 * np.exp(-np.arange(1, 21) / 2)
    assert (np.abs(left.mean(axis=0) - mean) < 4 * np.sqrt((mean + 0.1) / 40)).all()
    assert len(caught) == 1 and not samples.moments().converged


@pytest.mark.parametrize("explicit", [{}, {"T": 1e6, "Q": 1e-3, "B": 0, "starts": [100]}])
def test_growth_without_bound_is_refused(explicit):
    with pytest.raises(UnboundedGrowthError, match="^X grows"):
        simulate(branching(2, 1, 100), sampler="tau", **explicit)


def test_growth_that_only_the_mean_field_shows_is_not_refused():
    # The mean field holds X below the two molecules that it takes to remove Y.
    assert np.median(simulate(models.brusselator(3), sampler="tau")["Y"]) < 100


def test_a_free_random_walk_is_refused():
    network = Network([Reaction("-> X", rate=1), Reaction("X ->", propensity="min(X, 1)")])
    with pytest.raises(UnboundedGrowthError, match="^X grows"):
        simulate(network, sampler="langevin")


def test_an_undefined_law_is_named():
    reactions = [Reaction("-> X", propensity="10 * sqrt(12.5 - X)"), Reaction("X ->", rate=0.1)]
    with pytest.raises(ModelError, match="-> X.*X = 13"):
        simulate(Network(reactions), T=100, Q=1, B=0, starts=[0], sampler="tau")


@pytest.mark.parametrize("sampler", ["tau", "langevin"])
def test_an_ensemble_follows_the_moments_of_a_dying_population(sampler):
    times = np.array([0, 1, 1, 10, 30])
    states = ensemble(
        reduce(branching(0.1, 0.2, 50)), np.full((2000, 1), 50), times, sampler=sampler
    )
    decay = np.exp(-0.1 * times)
    mean, variance = 50 * decay, 150 * decay * (1 - decay)
    assert (np.abs(states.mean(axis=0)[:, 0] - mean) <= 4 * np.sqrt(variance / 2000)).all()
    np.testing.assert_allclose(states.var(axis=0)[:, 0], variance, rtol=0.2)
    assert 0.1 < np.mean(states[:, -1] == 0) < 0.35  # exactly 0.274 for the jump process


@pytest.mark.parametrize("sampler", [*SAMPLERS, None])
def test_an_ensemble_follows_rates_that_change(sampler):
    reactions = [Reaction("-> X", propensity="100 * (1 + sin(3 * time))"), Reaction("X ->", rate=1)]
    t = np.array([1.0, 2.5, 4.0])
    states = ensemble(reduce(Network(reactions)), np.zeros((300, 1)), t, sampler=sampler)[..., 0]
    mean = 100 - 70 * np.exp(-t) + 10 * np.sin(3 * t) - 30 * np.cos(3 * t)
    assert (np.abs(states.mean(axis=0) - mean) < 4 * np.sqrt(mean / 300)).all()


def test_starts_by_name_respect_conservation():
    network = mass_action(("A -> B", 1), ("B -> A", 1), initial={"A": 30})
    options = {"T": 1, "Q": 1, "B": 0, "sampler": "tau"}
    samples = simulate(network, starts=[{"A": 10}, {"B": 20}, {"A": 10, "B": 20}], **options)
    assert reduce(network).counts(samples.starts).tolist() == [[10, 20]] * 3
    with pytest.raises(SafemError, match="conservation"):
        simulate(network, starts={"A": 10, "B": 10}, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"T": -1}, "T must"),
        ({"Q": float("nan")}, "Q must"),
        ({"B": "long"}, "B must"),
        ({"T": 1, "Q": 0.1}, "no sample"),
        ({"T": 1e9, "Q": 1e9}, "memory"),
        ({"sampler": "euler"}, "'gillespie', 'tau', 'langevin'"),
        ({"seed": -1}, "seed"),
        ({"starts": {"Y": 1}}, "'Y'"),
        ({"starts": {"X": "many"}}, "count"),
        ({"starts": [[1, 2], [3, 4]]}, "shape"),
        ({"starts": []}, "one or more"),
        ({"starts": [-1]}, "negative"),
        ({"starts": [1.5]}, "whole"),
        ({"starts": [np.inf]}, "finite"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(SafemError, match=message):
        simulate(immigration(10), **options)


def test_a_sampler_that_cannot_finish_is_refused():
    with pytest.raises(SafemError, match="Leave the sampler unset"):
        simulate(immigration(1e9), sampler="gillespie")


@pytest.mark.serial
def test_ctrl_c_stops_an_endless_run():
    options = {"Q": 1e-15, "B": 0, "starts": [10], "sampler": "gillespie"}
    simulate(immigration(10), **options | {"T": 1, "Q": 1})  # compiles
    threading.Timer(0.1, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        simulate(immigration(10), T=1e15, **options)


def test_a_run_from_the_saddle_of_a_symmetric_switch_does_not_prolong_the_burn_in():
    reactions = []
    for gene, other in ("UV", "VU"):
        reactions += [
            Reaction(f"-> m{gene}", propensity=f"5 + 100 / (1 + ({other} / 200)^3)"),
            Reaction(f"m{gene} ->", rate=1),
            Reaction(f"m{gene} -> m{gene} + {gene}", rate=2),
            Reaction(f"{gene} ->", rate=0.3),
        ]
    samples = simulate(Network(reactions))
    assert samples.B < 300  # a hundred lifetimes of a protein


def test_a_single_gene_is_counted_in_the_long_run_however_busy_its_product():
    gene = [("Off -> On", 0.1), ("On -> Off", 0.2), ("On -> On + P", 1e9), ("P ->", 1e4)]
    samples = simulate(mass_action(*gene, initial={"Off": 1}))
    moments = samples.moments()
    assert samples.sampler == "partitioned" and moments.mean_error[1] < 0.1 * moments.mean[1]
    assert abs(moments.mean[1] - 1e5 / 3) < 4 * moments.mean_error[1]


def test_a_single_gene_is_diffused_in_the_long_run_only_with_a_warning():
    # A network that can lose a species is not partitioned, since an averaged one cannot be lost.
    gene = [("Off <-> On", (1e5, 2e5)), ("X -> 2 X", 2), ("X ->", 1), ("2 X -> X", 1e-6)]
    network = mass_action(*gene, initial={"Off": 1, "X": 10**6})
    with pytest.warns(ApproximationWarning, match="few molecules of Off and On"):
        assert simulate(network).sampler == "langevin"
    simulate(network, sampler="langevin")  # the caller's own choice needs none
