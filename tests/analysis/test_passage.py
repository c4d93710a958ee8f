"""First passages, against closed forms, the master equation and Gillespie runs."""

import json
import tracemalloc

from mpi4py import MPI

import numpy as np
import one_step
import plain
import pytest
from matplotlib.figure import Figure
from one_step import independent, poisson
from scipy.special import logsumexp

import safem_fenicsx as safem
from safem_fenicsx import Network, Reaction, models
from safem_fenicsx.cli import main
from safem_fenicsx.model import reduce
from safem_fenicsx.sampling._ensemble import ensemble

RARE = pytest.mark.filterwarnings("ignore::safem_fenicsx.ApproximationWarning")


def assert_true_to_its_word(passage, mean, std, tol=1e-2):
    error = max(abs(passage.mean / mean - 1), abs(passage.std / std - 1))
    assert error <= tol and passage.diagnostics.error_estimate <= tol
    assert error <= 2 * passage.diagnostics.error_estimate + 1e-6  # the quadrature's own error


@pytest.mark.parametrize(
    ("volume", "start", "target", "wall", "published"),
    [
        (1, 99.905, "X >= 310.8", 2, 11.4444),
        (1, 395.985, "X <= 162.76", 1000, 11.8714),
        (8, 800, "X >= 2500", 2, 2.8683e6),
    ],
)
def test_schloegl(volume, start, target, wall, published):
    passage = plain.first_passage(models.schloegl(volume), start={"X": start}, target=target)
    assert passage.mean == pytest.approx(published, rel=1e-3) and passage.probability == 1
    exact = one_step.schloegl(volume).moments(wall, start, float(target.split()[-1]))
    assert_true_to_its_word(passage, *exact)


def test_a_time_far_beyond_rounding():
    passage = plain.first_passage(models.schloegl(40), {"X": 4000}, "X >= 12000", tol=1e-4)
    mean, std = one_step.schloegl(40).moments(2500, 4000, 12000)
    assert mean > 1e30
    assert_true_to_its_word(passage, mean, std, 1e-4)


@RARE
def test_a_time_whose_square_is_beyond_floating_point():
    passage = plain.first_passage(independent("X", 100), target="X >= 600")
    assert passage.mean > 1e170
    # So rare a passage is exponential, and its mean is Kramers' integral, taken by logarithms.
    x = np.linspace(0, 600, 600_001)
    noise = (100 + x) / 2
    potential = np.cumsum((100 - x) / noise) * x[1]
    log_time = logsumexp(potential - np.log(noise)) + logsumexp(-potential[100_000:])
    assert passage.mean == pytest.approx(np.exp(log_time) * x[1] ** 2, rel=1e-2)
    assert passage.std == pytest.approx(passage.mean, rel=1e-2)


def test_a_start_outside_the_box_is_refused():
    settings = safem.Settings(box={"X": (90, 140)})
    with pytest.raises(safem.SafemError, match="outside the box"):
        plain.first_passage(independent("X", 100), {"X": 60}, "X >= 130", settings=settings)


def test_a_few_runs_that_fall_back_dominate_the_mean():
    passage = plain.first_passage(models.schloegl(8), {"X": 2350}, "X >= 2500")
    assert_true_to_its_word(passage, *one_step.schloegl(8).moments(2, 2350, 2500))
    assert passage.std > 30 * passage.mean


def test_other_starts_are_right_or_withheld():
    passage = plain.first_passage(models.schloegl(), {"X": 100}, "X >= 310")
    starts = np.linspace(2, 309, 25)
    exact = np.array([one_step.schloegl(1).moments(2, x, 310) for x in starts])
    for found, true in zip((passage.mean_from, passage.std_from), exact.T, strict=True):
        values = found({"X": starts})
        given = np.isfinite(values)
        assert given[starts > 65].all()
        assert values[given] == pytest.approx(true[given], rel=0.05)
    deep = plain.first_passage(models.schloegl(8), {"X": 800}, "X >= 2500")
    assert np.isnan(deep.mean_from({"X": 10}))
    assert passage.mean_from({"X": [310, 1e4]}).tolist() == [0, 0]


@RARE
@pytest.mark.parametrize("target", [230, 330])
@pytest.mark.parametrize("names", ["X", "XY"])
def test_one_target_before_another(names, target):
    total = " + ".join(names)
    network = independent(names, 200 / len(names))
    passage = plain.first_passage(network, target=f"{total} >= {target}", before=f"{total} <= 180")
    exact = poisson(200).chance(180, 200, target)
    assert abs(passage.probability / exact - 1) <= 2 * passage.diagnostics.error_estimate + 1e-6
    assert passage.diagnostics.error_estimate <= 1e-2
    ends = dict.fromkeys(names, np.array([100, 400]) / len(names))
    assert passage.probability_from(ends).tolist() == [0, 1]


def test_an_oblique_target_that_no_run_visits():
    passage = plain.first_passage(independent("XY", 100), target="X + Y >= 270")
    assert_true_to_its_word(passage, *poisson(200).moments(100, 200, 270))


@pytest.mark.slow
def test_three_species():
    passage = plain.first_passage(independent("XYZ", 100), target="X + Y + Z >= 345")
    assert_true_to_its_word(passage, *poisson(300).moments(150, 300, 345))


def test_three_species_along_the_drift():
    network, start = independent("XYZ", 100), dict.fromkeys("XYZ", 70)
    passage = plain.first_passage(network, start, "X + Y + Z >= 240", tol=0.05)
    assert_true_to_its_word(passage, *poisson(300).moments(100, 210, 240), tol=0.05)


@RARE
def test_both_ways_to_a_target_count():
    passage = plain.first_passage(independent("XY", 100), target="X >= 160 or Y >= 160")
    assert passage.mean == pytest.approx(poisson(100).moments(20, 100, 160)[0] / 2, rel=1e-2)


def test_a_curved_edge():
    # Where the noise is nearly constant, the radius is a diffusion of its own.
    mean, radius = 1e6, 2500
    network, circle = independent("XY", mean), f"(X - 1e6)^2 + (Y - 1e6)^2 >= {radius}^2"
    passage = plain.first_passage(network, target=circle)
    radial = one_step.OneStep(
        lambda r: mean + (mean / r - r) / 2, lambda r: mean - (mean / r - r) / 2
    )
    assert_true_to_its_word(passage, *radial.moments(0.01, 0.01, radius))


def test_a_target_smaller_than_a_cell_is_noticed():
    network, disc = independent("XY", 100), "(X - 130)^2 + (Y - 100)^2 <= {}^2"
    times = [plain.first_passage(network, target=disc.format(r), tol=0.05).mean for r in (3, 6)]
    square = plain.first_passage(
        network, target="abs(X - 130) <= 3 and abs(Y - 100) <= 3", tol=0.05
    )
    assert times[0] > square.mean > times[1]


@pytest.mark.parametrize("names", ["X", "XY"])
def test_a_nearly_certain_time_keeps_its_spread(names):
    network, start = independent(names, 2e6 / len(names)), dict.fromkeys(names, 0)
    passage = plain.first_passage(network, start, f"{' + '.join(names)} >= 1e6")
    assert (passage.mean, passage.std) == pytest.approx((np.log(2), 1e-3), rel=1e-2)


def test_extinction_as_the_target():
    network, exact = one_step.logistic(20)
    assert_true_to_its_word(
        plain.first_passage(network, target="X <= 0"), *exact.moments(150, 30, 0)
    )


def test_a_product_that_only_accumulates():
    network = Network([Reaction("-> P", rate=10)])
    passage = plain.first_passage(network, target="P >= 10000")
    assert (passage.mean, passage.std) == pytest.approx((1000, 10), rel=1e-2)


@pytest.mark.slow
def test_the_toggle_switch_agrees_with_gillespie_runs():
    values = {"basal": 4, "alpha_u": 40, "alpha_v": 39.6, "K": 20}
    network = models.toggle_switch().replace(parameters=values)
    passage = plain.first_passage(network, {"U": 40, "V": 8}, "V >= U + 10")
    # The time is nearly exponential. Runs stay long in the target, so few visits are missed.
    times = np.linspace(0, 6 * passage.mean, 1500)
    states = ensemble(reduce(network), np.tile([40, 8], (600, 1)), times, sampler="gillespie")
    there = states[..., 1] >= states[..., 0] + 10
    waits = np.where(there.any(axis=1), times[there.argmax(axis=1)], times[-1] + passage.mean)
    assert waits.mean() == pytest.approx(passage.mean, rel=3 / np.sqrt(len(waits)))
    assert waits.std() == pytest.approx(passage.std, rel=3 * np.sqrt(2 / len(waits)))


@pytest.mark.parametrize("target", [135, 150])
def test_the_model_error_is_that_of_the_master_equation(target):
    passage = plain.first_passage(independent("X", 100), target=f"X >= {target}")
    true = abs(np.log(poisson(100).master_time(100, target) / passage.mean))
    assert passage.model_error == pytest.approx(true, rel=0.3)


def test_a_large_model_error_warns():
    with pytest.warns(safem.ApproximationWarning, match="a factor of"):
        passage = plain.first_passage(independent("X", 100), target="X >= 200")
    assert poisson(100).master_time(100, 200) > 2 * passage.mean


def test_a_start_in_the_target_takes_no_time():
    passage = plain.first_passage(models.schloegl(), {"X": 400}, "X >= 310")
    assert (passage.mean, passage.std, passage.probability) == (0, 0, 1)
    assert (
        plain.first_passage(models.schloegl(), {"X": 9}, "X >= 310", before="X < 50").probability
        == 0
    )


DEATH = Network([Reaction("X ->", rate=1)], initial={"X": 100})
CLOSED = Network([Reaction("A <-> B", rate=(1, 1))], initial={"A": 100})
GROWTH = Network([Reaction("X -> 2 X", rate=1), Reaction("X ->", rate=0.5)], initial={"X": 100})


@pytest.mark.parametrize(
    ("network", "start", "target", "message"),
    [
        (models.birth_death(), None, "X < 0", "cannot be reached"),
        (DEATH, None, "X >= 200", "cannot be reached"),
        (CLOSED, None, "B >= 101", "cannot be reached"),
        (models.birth_death(), None, "X >= 1e5", "too rare"),
        (models.birth_death(), {"X": 100}, "X > 100", "on the edge"),
        (models.birth_death(), {"Q": 100}, "X > 120", "names 'Q'"),
        (models.birth_death(), {"X": -1}, "X > 120", "negative"),
        (models.birth_death(), 100, "X > 120", "dict of counts"),
        (models.birth_death(), None, "Q > 120", "Unknown name"),
        (models.birth_death(), None, None, "Give a target"),
        (one_step.logistic(20)[0], {"X": 3}, "X >= 40", "dies out before.*X <= 0"),
        (GROWTH, None, "X <= 90", "grows without bound"),
    ],
)
def test_refusals(network, start, target, message):
    with pytest.raises(safem.SafemError, match=message):
        plain.first_passage(network, start, target)


def test_summary_plot_and_command(capsys):
    passage = plain.first_passage(independent("XY", 100), target="X >= 120", before="Y >= 125")
    assert "X >= 120 before Y >= 125" in repr(passage) and "X &gt;= 120" in passage._repr_html_()
    axes = passage.plot(Figure())
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("X", "Y")
    line = ["first-passage", "schloegl", "--start", "X=99.905", "--target", "X >= 310.8"]
    assert main([*line, "--json", "--no-figure", "-q"]) == 0
    printed = capsys.readouterr().out
    if MPI.COMM_WORLD.rank == 0:
        assert json.loads(printed)["mean"] == pytest.approx(11.4444, rel=1e-3)


@RARE
@pytest.mark.serial
def test_many_reactions_are_judged_as_their_sum_in_little_memory():
    def passage(parts):
        laws = (("-> 2 X", 20), ("X ->", 1))
        reactions = [Reaction(text, rate / parts) for text, rate in laws for _ in range(parts)]
        return plain.first_passage(Network(reactions), {"X": 40}, "X > 60")

    whole = passage(1)
    tracemalloc.start()
    try:
        split, peak = passage(150), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert split.model_error == pytest.approx(whole.model_error, rel=1e-2)
    assert peak < 120e6
