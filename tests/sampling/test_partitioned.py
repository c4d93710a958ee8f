"""The runs of networks with a promoter or a few enzymes, against exact laws and moments."""

from mpi4py import MPI

import numpy as np
import pytest
from scipy import stats

from safem_fenicsx import Network, Reaction, Settings
from safem_fenicsx._errors import ApproximationWarning
from safem_fenicsx.meanfield import phase_portrait
from safem_fenicsx.meshing import survey
from safem_fenicsx.model import reduce
from safem_fenicsx.sampling import ensemble, simulate


def mass_action(*pairs, **initial):
    return Network([Reaction(equation, rate=rate) for equation, rate in pairs], initial=initial)


def gene(on, off, mrnas, proteins=0.0, decay=0.1):
    stages = [("Off <-> G", (on, off)), ("G -> G + M", mrnas), ("M ->", 1)]
    translation = [("M -> M + P", proteins * decay), ("P ->", decay)]
    return mass_action(*stages, *(translation if proteins else ()), Off=1)


def linear_moments(system):
    """The exact mean and variance of a network whose laws are linear, as a promoter's are."""
    from scipy.linalg import solve_continuous_lyapunov

    origin = np.zeros(system.dimension)
    J = (system.drift(np.eye(system.dimension)) - system.drift(origin)).T
    mean = np.linalg.solve(J, -system.drift(origin))
    return mean, np.diag(solve_continuous_lyapunov(J, -2 * system.diffusion(mean)))


def surveyed(network):
    system = reduce(network)
    samples = survey(system, Settings(), 1e-2, 0, MPI.COMM_WORLD).samples
    assert (samples.points % 1 == 0).all() and system.allows(samples.points).all()
    assert (samples.minimum <= samples.points).all() and (samples.points <= samples.maximum).all()
    return system, samples


def assert_moments(samples, mean, variance):
    moments = samples.moments()
    assert (np.abs(moments.mean - mean) < 4 * moments.mean_error).all()
    assert (moments.mean_error < 0.15 * np.sqrt(variance)).all()
    np.testing.assert_allclose(moments.variance, variance, rtol=0.3)


@pytest.mark.parametrize(
    "network",
    [
        *(gene(speed, 3 * speed, 1000) for speed in (1e-6, 1e-3, 1, 1e3, 1e6)),
        gene(1e6, 2e7, 1e8),
        *(gene(1, 1, 20, proteins) for proteins in (1e2, 1e4, 1e6)),
        gene(1e-3, 2e-3, 20, 1e4),
        gene(1e4, 3e4, 40, 1e4),
        gene(1, 1, 20, 1e4, decay=1e-4),
    ],
)
def test_a_gene_s_runs_have_its_moments_at_a_bounded_cost(network):
    system, samples = surveyed(network)
    assert samples.events < (2e6 if samples.sampler == "gillespie" else 1e5)
    assert_moments(samples, *linear_moments(system))


def test_a_slow_promoter_gives_a_mixture_of_poisson_laws():
    counts = surveyed(gene(1e-6, 1e-6, 1000))[1]["M"]
    on = counts[counts > 0]
    assert 0.4 < len(on) / len(counts) < 0.6
    assert stats.kstest(on, stats.norm(1000, 1000**0.5).cdf).statistic < 0.05


@pytest.mark.parametrize("mean", [8, 400, 1e6])
def test_fast_self_repression_has_the_linear_noise(mean):
    network = mass_action(
        ("G -> G + P", 2 * mean), ("P ->", 1), ("G + P <-> C", (1e7 / mean, 1e7)), G=1
    )
    system, samples = surveyed(network)
    counts = dict(zip(system.species, system.counts(samples.points).T, strict=True))
    # Binding is at equilibrium, so the total is a birth-death process.
    n = np.arange(max(int(mean - 10 * mean**0.5), 0), int(mean + 10 * mean**0.5) + 2)
    bound = n / (n + mean)
    law = np.exp(np.cumsum(np.log(np.append(1, 2 * mean * (1 - bound[:-1]) / (n - bound)[1:]))))
    centre, total = np.average(n, weights=law), counts["P"] + counts["C"]
    spread = np.sqrt(np.average((n - centre) ** 2, weights=law))
    assert samples.sampler == "partitioned"
    assert abs(total.mean() - centre) < 0.25 * spread
    assert total.std() == pytest.approx(spread, rel=0.15)
    assert counts["C"].mean() == pytest.approx(np.average(bound, weights=law), abs=0.05)


@pytest.mark.parametrize("copies", [1, 10])
def test_a_few_enzymes_near_saturation_keep_up_with_their_substrate(copies):
    network = mass_action(
        ("-> S", 9 * copies), ("E + S <-> C", (0.1, 10)), ("C -> E", 10), E=copies
    )
    samples = surveyed(network)[1]
    # Michaelis and Menten's rate, with K = 200, gives a negative binomial law.
    law = stats.nbinom(201, 0.1)
    assert samples["S"].mean() == pytest.approx(law.mean(), abs=0.2 * law.std())
    assert samples["S"].std() == pytest.approx(law.std(), rel=0.15)
    free = np.bincount(samples["E"].astype(int), minlength=copies + 1) / len(samples)
    np.testing.assert_allclose(free, stats.binom.pmf(range(copies + 1), copies, 0.1), atol=0.03)


def test_both_wells_of_a_toggle_with_promoters_are_covered():
    pairs = []
    for own, other in ("AB", "BA"):
        pairs += [(f"G{own} -> G{own} + {own}", 1e4), (f"{own} ->", 1)]
        pairs.append((f"G{own} + 2 {other} <-> R{own}", (1e3 / 2000**2, 1e3)))
    samples = surveyed(mass_action(*pairs, GA=1, GB=1))[1]
    high = np.roots([1, -1e4, 2000**2]).max()  # the rate equations' wells are the two roots
    for own, other in ("AB", "BA"):
        well = samples[own][samples[own] > 5 * samples[other]]
        assert len(well) > 0.4 * len(samples) and well.mean() == pytest.approx(high, rel=0.01)


def test_a_slow_switch_is_followed_within_a_fast_one():
    pairs = [("Off <-> G", (1e-2, 2e-2)), ("G <-> B", (1e6, 1e6)), ("B -> B + P", 2e4), ("P ->", 1)]
    network = mass_action(*pairs, Off=1)
    system = reduce(network, coordinates=["G", "B", "P"])
    times = 25 * np.arange(8.0, 500)
    states = ensemble(system, np.zeros((4, 3)), times, sampler="partitioned").reshape(-1, 3)
    on = states[:, 0] + states[:, 1]
    assert set(on) == {0, 1} and on.mean() == pytest.approx(0.5, abs=0.08)
    assert np.median(states[on == 0, 2]) == 0
    assert np.median(states[on == 1, 2]) == pytest.approx(1e4, rel=0.003)


def test_an_ensemble_that_cannot_afford_leaps_still_counts_its_promoter():
    system = reduce(gene(1e7, 3e7, 4e6), coordinates=["G", "M"])
    states = ensemble(system, np.zeros((200, 2)), [1.0])[:, 0]
    assert set(states[:, 0]) == {0, 1}
    assert states[:, 1].mean() == pytest.approx(1e6 * (1 - np.exp(-1)), abs=300)


def test_averaged_species_are_named_and_the_same_on_any_number_of_ranks():
    network = gene(1e6, 3e6, 1000)
    with pytest.warns(ApproximationWarning, match="counts of G are scarce"):
        together = simulate(network)
        alone = simulate(network, comm=MPI.COMM_SELF)
    assert together.averaged == ("G",)
    np.testing.assert_array_equal(together.points, alone.points)


def test_a_promoter_that_is_seldom_on_has_one_well_at_its_mean():
    system = reduce(gene(100, 2000, 1e5))
    np.testing.assert_allclose(phase_portrait(system).wells, [linear_moments(system)[0]], rtol=1e-5)
