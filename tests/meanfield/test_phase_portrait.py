"""The phase portrait against polynomial roots, closed forms and an independent integrator."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from networks import laws
from numpy.polynomial import Polynomial
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from safem_fenicsx import models
from safem_fenicsx.meanfield._portrait import phase_portrait
from safem_fenicsx.model import Network, Reaction, reduce
from safem_fenicsx.sampling import starting_points, steady_states

pytestmark = pytest.mark.serial


def assert_joined(portrait, gap):
    """Wells and paths form one piece, with no step above ``gap`` in √x."""
    points = np.sqrt(np.vstack([portrait.wells, *portrait.paths]) + 1)
    tree = KDTree(points)
    assert connected_components(tree.sparse_distance_matrix(tree, gap))[0] == 1


@pytest.mark.parametrize("volume", [1, 1e6])
def test_the_chain_rests_half_a_molecule_below_its_mean(volume):
    (state,) = steady_states(models.linear_chain(volume))
    assert state.stable
    expected = volume * np.array([120, 100, 100]) - 0.5
    np.testing.assert_allclose(list(state.counts.values()), expected, rtol=1e-10)


@given(st.floats(1.5, 5), st.floats(0.02, 2), st.floats(0.02, 2), st.floats(-6, 6))
def test_every_root_of_a_cubic_is_found_at_any_scale(first, second, third, speed):
    a, b, c = 10 ** np.cumsum([first, second, third])
    k = 10**speed * np.array([a * b * c, a * b + a * c + b * c, a + b + c, 1]) / (a * c)
    equations = ("-> X", "X ->", "2X -> 3X", "3X -> 2X")
    network = Network([Reaction(e, rate=rate) for e, rate in zip(equations, k, strict=True)])
    x = Polynomial([0, 1])
    up, down = k[0] + k[2] * x * (x - 1), k[1] * x + k[3] * x * (x - 1) * (x - 2)
    v = up - down - (up + down).deriv() / 2
    roots = np.sort([root.real for root in v.roots() if abs(root.imag) < 1e-9 and root.real > 2])

    portrait = phase_portrait(reduce(network))
    np.testing.assert_allclose(portrait.steady_states[:, 0], roots, rtol=1e-5)
    np.testing.assert_array_equal(portrait.stable, v.deriv()(roots) < 0)
    np.testing.assert_allclose(portrait.wells[:, 0], roots[portrait.stable], rtol=1e-5)


def test_a_law_with_many_wells():
    def v(x):
        return 500 + 300 * np.sin(x / 10) - x - 15 * np.cos(x / 10) - 0.5

    grid = np.arange(1000.0)
    roots = [brentq(v, x, x + 1) for x in grid[v(grid) * v(grid + 1) < 0]]
    portrait = phase_portrait(reduce(laws(("-> X", "500 + 300 * sin(X / 10)"), ("X ->", "X"))))
    assert len(roots) > 15
    np.testing.assert_allclose(portrait.steady_states[:, 0], roots, rtol=1e-6)
    assert len(portrait.wells) == len(roots) // 2 + 1
    assert_joined(portrait, 0.3)


def test_three_rivals_give_three_wells_joined_through_saddles():
    pairs = [
        (f"-> {x}", f"5 + 500 / (1 + ({y}/80)^3 + ({z}/80)^3)") for x, y, z in "ABC BCA CAB".split()
    ]
    portrait = phase_portrait(reduce(laws(*pairs, *((f"{x} ->", x) for x in "ABC"))))
    assert sorted(portrait.wells.argmax(axis=1)) == [0, 1, 2]
    assert len(portrait.steady_states) == 7
    assert_joined(portrait, 0.3)
    on_paths = KDTree(np.vstack(portrait.paths))
    saddles = [x for x in portrait.steady_states[~portrait.stable] if np.ptp(x) > 1]
    assert on_paths.query(saddles)[0].max() < 1e-3


def test_wells_on_walls():
    network = laws(
        ("-> A", "100/(1 + B^2)"), ("-> B", "100/(1 + A^2)"), ("A ->", "A"), ("B ->", "B")
    )
    portrait = phase_portrait(reduce(network))
    np.testing.assert_allclose(portrait.wells, [[0, 99.5], [99.5, 0]], atol=1e-4)
    assert_joined(portrait, 0.3)


def test_a_law_that_jumps_gives_one_well_at_the_jump():
    network = laws(
        ("-> X", "piecewise(200, X < 100, 20)"), ("X ->", "X"), ("-> Y", "X"), ("Y ->", "Y / 10")
    )
    np.testing.assert_allclose(phase_portrait(reduce(network)).wells, [[100, 1000]], rtol=0.01)


def test_the_limit_cycle_agrees_with_scipy():
    volume = 1e6  # so that div D is negligible
    system = reduce(models.brusselator(volume))
    portrait = phase_portrait(system)
    (cycle,) = portrait.cycles
    assert not portrait.stable.any() and len(portrait.wells) == 1
    orbit = solve_ivp(
        lambda _, x: system.drift(x),
        (0, 14),
        cycle[0],
        rtol=1e-8,
        dense_output=True,
        method="DOP853",
    ).sol(np.linspace(7, 14, 20_000))
    assert KDTree(orbit.T).query(cycle)[0].max() < 2e-3 * volume
    assert KDTree(cycle).query(orbit.T)[0].max() < 2e-3 * volume
    speeds = np.linalg.norm(system.drift(cycle), axis=1)
    assert speeds[0] < 1.05 * speeds.min()
    assert len(starting_points(models.brusselator(volume))) == 9


def test_a_stable_state_inside_a_stable_cycle():
    # In polar coordinates about (1e6, 1e6), dr/dt = -r (r² - 1)(r² - 4) / 10, with r in 1e5.
    u, w = "(X/1e5 - 10)", "(Y/1e5 - 10)"
    growth = f"(-({u}^2 + {w}^2 - 1) * ({u}^2 + {w}^2 - 4) / 10)"
    pairs = []
    for name, v in (("X", f"1e5 * ({growth} * {u} - {w})"), ("Y", f"1e5 * ({growth} * {w} + {u})")):
        pairs += [
            (f"-> {name}", f"sqrt(1e10 + ({v})^2) + {v}"),
            (f"{name} ->", f"sqrt(1e10 + ({v})^2)"),
        ]
    walls = {"X": (5e5, 15e5), "Y": (5e5, 15e5)}
    portrait = phase_portrait(reduce(laws(*pairs, initial={"X": 10**6, "Y": 10**6}, walls=walls)))
    radii = np.linalg.norm(portrait.wells - 1e6, axis=1)
    np.testing.assert_allclose(np.sort(radii), [0, 2e5], atol=300)
    assert len(portrait.cycles) == 1
    assert_joined(portrait, 1.0)


def test_an_unstable_absorbing_state_is_exposed_and_is_no_start():
    reactions = [
        Reaction("X -> 2X", rate=2),
        Reaction("X ->", rate=1),
        Reaction("2X -> X", rate=0.005),
    ]
    portrait = phase_portrait(reduce(Network(reactions, initial={"X": 1})))
    assert (portrait.absorbing, portrait.doomed) == (("X",), ())
    assert portrait.starts.tolist() == [[198]]


def test_an_absorbing_state_that_cannot_be_reached_is_ignored():
    reactions = [Reaction("X -> 2X", rate=1), Reaction("2X -> X", rate=0.01)]
    portrait = phase_portrait(reduce(Network(reactions, initial={"X": 5})))
    assert portrait.absorbing == () and len(portrait.wells) == 1


@pytest.mark.parametrize("volume", [20, 50, 100, 200])
def test_the_kink_of_a_falling_factorial_makes_no_well(volume):
    portrait = phase_portrait(reduce(models.brusselator(volume)))
    assert (len(portrait.wells), len(portrait.cycles), portrait.unbounded) == (1, 1, ())
