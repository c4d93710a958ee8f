"""The trust judgement, against exact solutions of the master equation."""

import dataclasses
import tracemalloc
import warnings

import numpy as np
import pytest
from known_densities import density_of, grid_mesh, interpolate, normal_field
from master_equation import closed_form_field, distance_from, master_law
from scipy.stats import multivariate_normal, poisson

import safem_fenicsx as safem
from safem_fenicsx import ApproximationWarning, Network, Reaction, models
from safem_fenicsx.model import reduce
from safem_fenicsx.sampling import Samples

pytestmark = pytest.mark.serial


def immigration(rate, decay, batch=1):
    return Network([Reaction(f"-> {batch} X", rate=rate), Reaction("X ->", rate=decay)])


def dimerisation(monomers, k1, k2):
    reactions = [Reaction("2 P -> X", rate=k1), Reaction("X -> 2 P", rate=k2)]
    return Network(reactions, initial={"P": monomers}, combinatorial=True)


def bursty_switch(gain):
    law = "(200 + gain * X^4 / (800^4 + X^4)) / 4"
    reactions = [Reaction("-> 4 X", propensity=law), Reaction("X ->", rate=1)]
    return Network(reactions, parameters={"gain": gain})


# The network, the counts that hold its probability, and the verdict.
ONE_SPECIES = {
    "DSMTS 20": (immigration(1, 0.1), 0, 60, "good"),
    "DSMTS 21": (immigration(10, 0.1), 30, 200, "good"),
    "DSMTS 23": (immigration(1000, 0.1), 9200, 10800, "good"),
    "DSMTS 30": (dimerisation(100, 0.001, 0.01), 10, 50, "good"),
    "DSMTS 31": (dimerisation(1000, 0.0002, 0.004), 380, 490, "good"),
    "DSMTS 37": (immigration(1, 0.2, 5), 0, 150, "poor"),
    "DSMTS 38": (immigration(1, 0.4, 10), 0, 250, "poor"),
    "DSMTS 39": (immigration(1, 4, 100), 0, 900, "poor"),
    "bursts of 5, mean 250": (immigration(10, 0.2, 5), 50, 550, "fair"),
    "Schlögl": (models.schloegl(), 10, 800, "good"),
    "bursty switch": (bursty_switch(1410), 50, 2000, "poor"),
}


def exact_density(network, lower, upper, **options):
    if network.parameters.get("gain"):  # only a solve gives the committors that weigh wells
        with warnings.catch_warnings():
            if options.get("quiet", True):
                warnings.simplefilter("ignore", ApproximationWarning)
            return safem.solve(network, discrete=[], tol=1e-4)
    field = closed_form_field(reduce(network, coordinates=["X"]), lower, upper)
    return density_of(field, network, "X", **options)


def independent_runs(*runs, sampler="gillespie"):
    """Samples whose runs hold independent draws."""
    points = np.concatenate(runs).astype(float)[:, None]
    return Samples(
        points=points,
        run=np.repeat(np.arange(len(runs)), len(runs[0])),
        times=np.tile(np.arange(len(runs[0]), dtype=float), len(runs)),
        minimum=points.min(axis=0),
        maximum=points.max(axis=0),
        starts=np.array([run[:1] for run in runs]),
        T=len(runs[0]),
        Q=1,
        B=0,
        sampler=sampler,
        events=len(points),
        relaxation_time=1,
        coordinates=("X",),
    )


@pytest.mark.parametrize("case", ONE_SPECIES)
def test_the_estimate_is_the_distance_from_the_master_equation(case):
    network, lower, upper, verdict = ONE_SPECIES[case]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        p = exact_density(network, lower, upper, quiet=False)
    trust, true = p.diagnostics.trust, distance_from(p, *master_law(p._system, [lower], [upper]))
    assert trust.verdict == verdict and verdict in str(p)
    assert [w.category for w in caught] == [ApproximationWarning] * (verdict == "poor")
    assert p.diagnostics.warnings == tuple(str(w.message) for w in caught)
    assert (true > 0.05) == (verdict == "poor")
    # It is a first-order estimate, which runs high when the error is of order one.
    assert 0.85 * true < trust.error < (1.15 * true + 2e-4 if true < 0.6 else 2.01)
    estimate = dataclasses.replace(trust, measured=None).error  # as on a mesh of many states
    assert 0.85 * true < estimate < (1.15 * true + 2e-4 if true < 0.6 else 2.01)


def test_each_cause_is_named():
    for network, upper, cause in [
        (immigration(1, 0.2, 5), 150, "jumps are large"),
        (immigration(2, 1), 30, "next to the wall of X"),
        (dimerisation(100, 1, 0.15), 50, "next to the wall of P"),
        (bursty_switch(1420), 2000, "rarely switching wells"),
    ]:
        lower = {50: 40, 2000: 50}.get(upper, 0)
        assert cause in exact_density(network, lower, upper).diagnostics.trust.warning


def test_runs_that_agree_raise_no_alarm_and_others_do():
    network, draws = immigration(10, 0.1), np.random.default_rng(0)

    def trust(runs, **options):
        samples = independent_runs(*runs, **options)
        return exact_density(network, 30, 200, samples=samples).diagnostics.trust

    assert trust(draws.poisson(100, (4, 5000))).samples == 0
    shifted = draws.poisson(102, (4, 5000))
    true = np.abs(poisson(102).pmf(range(300)) - poisson(100).pmf(range(300))).sum()
    assert 0.7 * true < trust(shifted).samples < true
    assert "simulated runs" in trust(shifted).warning
    assert trust(shifted, sampler="langevin").samples is None
    assert trust(shifted[:, :20]).samples is None  # too short to tell


def test_runs_that_never_cross_are_not_compared():
    network, draws = models.schloegl(8).replace(parameters={"k1": 2177}), np.random.default_rng(0)
    counts = exact_density(network, 400, 4400).sample(20_000)["X"]
    low, high = counts[counts < 1800][:16_000].reshape(4, -1), draws.normal(3178, 130, (2, 4000))
    both = exact_density(network, 400, 4400, samples=independent_runs(*low, *high))
    assert both.diagnostics.trust.separate_wells and both.diagnostics.trust.samples is None
    # The faint well holds most of the variance, and these runs saw only one of the two.
    for runs in (low, high):
        trust = exact_density(network, 400, 4400, samples=independent_runs(*runs)).diagnostics.trust
        assert trust.verdict == "good"


def test_a_fast_exchange_does_not_hide_slow_bursts():
    bursts = [Reaction("-> 20 X", rate=10), Reaction("X ->", rate=1), Reaction("Y ->", rate=1)]
    network = Network([*bursts, Reaction("X <-> Y", rate=(1e5, 1e5))])
    field = normal_field(multivariate_normal([100, 100], [[575, 475], [475, 575]]), 40, reach=4)
    total = exact_density(immigration(10, 1, 20), 0, 700)  # the law of X + Y
    true = distance_from(total, *master_law(total._system, [0], [700]))
    assert density_of(field, network, "XY").diagnostics.trust.jumps == pytest.approx(true, rel=0.25)


def test_the_chain_is_judged_by_its_distance_from_the_poisson_law():
    p = safem.solve(models.linear_chain())
    assert p.diagnostics.trust.verdict == "good"
    assert p.diagnostics.trust.error == pytest.approx(1.076e-2, rel=0.2)


@pytest.mark.parametrize(("volume", "verdict"), [(0.2, "good"), (0.06, "poor")])
def test_a_scarce_messenger(volume, verdict):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ApproximationWarning)
        p = safem.solve(models.gene_expression(volume), discrete=[], tol=3e-3)
    true = distance_from(p, *master_law(p._system, [0, 0], [30, int(150 + 1000 * volume)]))
    assert p.diagnostics.trust.verdict == verdict
    assert true / 2 < p.diagnostics.trust.error < 2 * true


def test_the_toggle_switch_is_trusted():
    p = safem.solve(models.toggle_switch(), tol=1e-3)
    true = distance_from(p, *master_law(p._system, [10, 10], [280, 280]))
    assert p.diagnostics.trust.verdict == "good" and true / 2 < p.diagnostics.trust.error


def test_two_thousand_reactions_are_judged_like_their_sums_in_bounded_memory():
    def trust(copies):
        rates = {"-> X": 6, "X ->": 1, "-> Y": 9, "Y ->": 1}
        parts = [Reaction(equation, rate=rate / copies) for equation, rate in rates.items()]
        found = density_of(field, Network(parts * copies)).diagnostics.trust
        return found.jumps, found.walls, found.amplified

    mesh = grid_mesh([np.linspace(0, 30, 3), np.linspace(0, 40, 1201)])
    field = interpolate(lambda x: np.exp(-((x - [6, 9]) ** 2) @ [1 / 12, 1 / 18]), mesh, 6)
    few = trust(1)
    tracemalloc.start()
    many, peak = trust(500), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert min(few) > 1e-3 and many == pytest.approx(few, rel=1e-6)
    assert peak < 210e6  # with the rates at all points of the walls at once, 270 MB
