"""The laws of a system: what cancels in them, their slopes, and their changes in time."""

import numpy as np
import pytest

from safem_fenicsx import Network, Reaction
from safem_fenicsx.model import (
    held_at,
    is_steady,
    polynomial_degree,
    rate_jumps,
    reduce,
    starting_at,
    switches,
)
from safem_fenicsx.model.formulas._evaluation import FUNCTIONS

pytestmark = pytest.mark.serial


def system_of(*laws):
    """The laws make 2 X from Y, and Z = 30 - X / 2 - Y."""
    reactions = [Reaction("Y -> 2 X", propensity=law) for law in laws]
    reactions += [Reaction("2 X -> Z", 1), Reaction("Z -> Y", 1)]
    network = Network(reactions, {"K": 4, "n": 2.5}, {"X": 20, "Y": 10, "Z": 10})
    return reduce(network, coordinates=["X", "Y"])


def inner_points(count):
    return np.random.default_rng(0).uniform(0.1, 19, (count, 2))


def differences(system, points, time=0.0, step=1e-5):
    ahead, behind = (
        np.einsum("nkk->nk", system.propensities(points[:, None] + side * system.jumps, time))
        for side in (step, -step)
    )
    return (ahead - behind) / (2 * step)


@pytest.mark.parametrize(
    "law",
    [
        *(f"3 + Y * {name}(X / 21)^2" for name in FUNCTIONS),
        "X^n / (K^n + X^n) * Y^3 / Z^2",
        "K^(X / Y / 50) + X^(Y / 9) + Y^-2",
        "min(X, Y, Z) + max(X * t, 12, 2 * Z) + abs(X - Y)",
        "piecewise(X * Y, X < 5 and not Y > 9, K, X < Y, 1 / X)",
        "X * Y - 80",
    ],
)
def test_slopes_are_the_derivatives_along_the_jumps(law):
    system, points = system_of(law), inner_points(200)
    rates, slopes = system.rates_and_slopes(points, 1.5)
    assert np.array_equal(rates, system.propensities(points, 1.5))
    assert slopes == pytest.approx(differences(system, points, 1.5), rel=1e-5, abs=1e-6)


def test_nothing_happens_outside_a_support():
    system = reduce(Network([Reaction("-> X", 1), Reaction("3 X ->", 1)]))
    rates, slopes = system.rates_and_slopes(np.array([[0.5], [1.5], [2.0], [3.0]]))
    assert rates[:, 1].tolist() == [0, 0, 0, 6]
    assert slopes[:, 1].tolist() == [0, 0, -3 * 2, -3 * 11]


@pytest.mark.parametrize(
    ("law", "point", "rate", "slope"),
    [
        ("X * Y", (0, 5), 0, 10),
        ("1 / (1 + K / X)", (0, 5), 0, 2 / 4),
        ("1 / (1 + K / Y)", (5, 0), 0, -1 / 4),
        ("exp(-K / X)", (0, 5), 0, 0),
        ("X^2 / (X * K)", (0, 5), 0, 2 / 4),
        ("X / sqrt(X) * X", (0, 5), 0, 0),
        ("Y * (X / K) / X", (0, 5), 5 / 4, -1 / 4),
        ("sqrt(X * Z)", (20, 20), 0, 0),
    ],
)
def test_on_a_wall_the_limit_is_meant(law, point, rate, slope):
    rates, slopes = system_of(law).rates_and_slopes(np.array(point, dtype=float))
    assert (rates[0], slopes[0]) == pytest.approx((rate, slope), abs=1e-8)


def test_a_conserved_sum_in_a_law_is_a_constant():
    reactions = [
        Reaction("S + I -> 2 I", propensity="3 * S * I / (S + I + R)"),
        Reaction("I -> R", propensity="piecewise(I, S + I + R >= 100, 0)"),
        Reaction("R -> S", 1),
    ]
    system = reduce(Network(reactions, initial={"S": 90, "I": 10}))
    assert [polynomial_degree(law) for law in system.laws[::2]] == [2, 1]
    assert not switches(system.laws[1])
    assert (system.propensities(inner_points(500))[:, 1] > 0).all()


def test_laws_of_one_shape_are_evaluated_together_as_they_are_alone():
    kinds = ["{0} * X^1.{0} / ({0} + Y)", "{0} * Y^1.{0} / ({0} + X)", "{0}", "{0} * t"]
    laws = [kind.format(i) for i in range(1, 10) for kind in kinds]
    points = inner_points(3000)
    together = system_of(*laws).rates_and_slopes(points.reshape(3, -1, 2), 2.0)
    for k, law in enumerate(laws):
        alone = system_of(law).rates_and_slopes(points, 2.0)
        for many, one in zip(together, alone, strict=True):
            np.testing.assert_allclose(many[..., k].ravel(), one[:, 0], rtol=1e-12, atol=1e-12)


def test_each_point_may_have_its_own_time():
    points, times = inner_points(40_000), np.linspace(0, 1, 40_000)
    rates = system_of("X * t").propensities(points, times)
    assert np.array_equal(rates[:, 0], points[:, 0] * times)


def test_the_clock_can_be_set_and_stopped():
    system, point = system_of("X * t^2"), np.array([3.0, 1.0])
    assert starting_at(system, 4).propensities(point, 1.0)[0] == 75
    assert held_at(system, 4).propensities(point, 1.0)[0] == 48
    assert not held_at(system, 4).depends_on_time


def test_rates_are_steady_between_their_jumps_unless_the_branch_taken_reads_time():
    system = system_of("piecewise(K, t < 1.5, t, t < 2 and X > 3, Y)", "floor(t / 3)")
    times = rate_jumps(system, 0.0, 5.0)
    assert times == pytest.approx([1.5, 2, 3])
    spans = zip([0, *times], [*times, 5], strict=True)
    assert [is_steady(system, *span) for span in spans] == [True, False, True, True]
