"""Slow modes, against the exact spectra of linear networks and against passage times."""

import json

from mpi4py import MPI

import numpy as np
import one_step
import pytest
import scipy.optimize
from matplotlib.figure import Figure

import safem_fenicsx as safem
from safem_fenicsx import Network, Reaction, Settings, models, spectrum
from safem_fenicsx.cli import main


def assert_true_to_its_word(modes, exact, tol=1e-2, floor=1e-8):
    assert modes.eigenvalues[0] == 0 and modes.diagnostics.error_estimate <= tol
    errors = np.abs(modes.eigenvalues[1:] / exact - 1)
    assert errors.max() <= tol and (errors <= 2 * modes.errors[1:] + floor).all()


def test_schloegl():
    modes = spectrum(models.schloegl(), count=3, tol=1e-4)
    assert_true_to_its_word(modes, [-0.168001, -4.8634], 1e-4, floor=2e-5)
    assert modes.switching_rate == pytest.approx(1 / modes.relaxation_time)
    assert modes.period is None and modes.quality_factor is None


@pytest.mark.slow
def test_the_chain():
    modes = spectrum(models.linear_chain(), count=4)
    slow = (np.sqrt(101) - 11) / 2
    assert_true_to_its_word(modes, [slow, 2 * slow, -1])
    assert modes.switching_rate is None


@pytest.mark.parametrize("volume", [8, 40])
def test_rare_switching_is_the_sum_of_the_rates_either_way(volume):
    exact, low, high = one_step.schloegl(volume), 100 * volume, 400 * volume
    up, down = exact.moments(50 * volume, low, high)[0], exact.moments(550 * volume, high, low)[0]
    modes = spectrum(models.schloegl(volume), count=3, tol=1e-3)
    assert modes.switching_rate == pytest.approx(1 / up + 1 / down, rel=1e-3, abs=0)
    assert -6 < modes.eigenvalues[2] < -4


def test_multiple_eigenvalues_are_all_found():
    assert_true_to_its_word(spectrum(one_step.independent("XY", 100), 7), [-1, -1, -2, -2, -2, -3])


def test_equal_decay_rates_make_no_oscillation():
    equations = {"-> M": 100, "M ->": 1, "M -> M + P": 1, "P ->": 1}
    modes = spectrum(Network([Reaction(text, rate=k) for text, k in equations.items()]), 6)
    assert_true_to_its_word(modes, [-1, -1, -2, -2, -2])
    assert modes.period is None


def test_slow_oscillations_come_before_faster_real_modes():
    # The real modes -2, -4, ... are all nearer to zero than the oscillating pair.
    reactions = [
        Reaction("-> X", propensity="20000 - 10 * (Y - 1000)"),
        Reaction("X ->", propensity="19000 + X"),
        Reaction("-> Y", propensity="20000 + 10 * (X - 1000)"),
        Reaction("Y ->", propensity="19000 + Y"),
    ]
    initial, walls = {"X": 1000, "Y": 1000}, dict.fromkeys("XY", (1, 2500))
    modes = spectrum(Network(reactions, initial=initial, walls=walls), 3)
    assert_true_to_its_word(modes, [-1 + 10j, -1 - 10j])
    assert (modes.period, modes.quality_factor) == pytest.approx((np.pi / 5, 5), rel=1e-2)


def test_coarse_far_cells_add_no_mode():
    box = {"X": (0, 3000), "Y": (0, 3000)}
    settings = Settings(box=box, far_cells=True, H=7, degree=2, grading="linear")
    modes = spectrum(one_step.independent("XY", 400, (1, 2.5)), 4, settings=settings)
    assert modes.eigenvalues == pytest.approx([0, -1, -2, -2.5], rel=1e-2)


@pytest.mark.slow
def test_the_oregonator():
    modes = spectrum(models.oregonator(), 3)
    assert modes.diagnostics.error_estimate <= 1e-2
    assert modes.period == pytest.approx(60.4, rel=1e-2)
    # After one period, the slowest pair is all that is left of a run's autocorrelation.
    runs = {"T": 5e5, "Q": 0.5, "B": 1e3, "starts": [[100, 100, 24000]] * 2, "sampler": "gillespie"}
    counts = safem.sampling.simulate(models.oregonator(), **runs)["X3"]
    lags, centred = np.arange(30, 300), (counts - counts.mean()) / counts.std()
    correlation = [np.mean(centred[lag:] * centred[:-lag]) for lag in lags]
    (_, decay, frequency, _), _ = scipy.optimize.curve_fit(
        lambda t, size, decay, frequency, phase: (
            size * np.exp(-decay * t) * np.cos(frequency * t + phase)
        ),
        2.0 * lags,
        correlation,
        [1, 0.0056, 0.104, 0],
    )
    assert modes.eigenvalues[1].real == pytest.approx(-decay, rel=0.06)
    assert modes.eigenvalues[1].imag == pytest.approx(frequency, rel=0.015)


def test_eigenfunctions():
    network, x = one_step.independent("X", 100), np.linspace(40, 170, 1301)
    modes = spectrum(network, 2, tol=1e-3)
    p = safem.solve(network, tol=1e-4).pdf({"X": x})
    first = (x - 100) * p / (np.abs(x - 100) @ p * 0.1)
    assert np.abs(modes.eigenfunction(0, {"X": x}) - p).sum() * 0.1 < 1e-3
    found = modes.eigenfunction(1, {"X": x})
    assert min(np.abs(found - sign * first).sum() * 0.1 for sign in (1, -1)) < 1e-3
    assert modes.plot_eigenfunction(1, Figure()).get_xlabel() == "X"
    assert modes.plot(Figure()).lines[-1].get_xdata() == pytest.approx([0, -1], abs=1e-3)
    assert "relaxation time" in repr(modes) and "<table>" in modes._repr_html_()
    with pytest.raises(safem.SafemError, match="from 0 to 1"):
        modes.eigenfunction(2, {"X": x})


def test_refusals():
    with pytest.raises(safem.SafemError, match="count must be"):
        spectrum(models.schloegl(), count=0)
    with pytest.raises(safem.ExtinctionError, match="quasi_stationary"):
        spectrum(Network([Reaction("X ->", rate=1)], initial={"X": 50}))


def test_command(capsys):
    assert main("spectrum birth_death --count 3 --json --no-figure -q".split()) == 0
    printed = capsys.readouterr().out
    if MPI.COMM_WORLD.rank == 0:
        assert json.loads(printed)["relaxation_time"] == pytest.approx(1, rel=1e-2)


def test_forty_modes_keep_their_digits():
    s = spectrum(models.birth_death(), 40, discrete=[])
    assert (np.abs(s.eigenvalues[1:] / -np.arange(1, 40) - 1) < s.errors[1:] + 1e-4).all()
