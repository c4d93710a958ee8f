"""The mean field in more dimensions than a mesh has, against closed forms and SciPy."""

import numpy as np
import pytest
from networks import chain, epidemic, laws, mass_action
from scipy.integrate import quad, solve_ivp
from scipy.spatial import KDTree

from safem_fenicsx.meanfield import barriers, follow, inward, phase_portrait
from safem_fenicsx.meanfield._branches import branches
from safem_fenicsx.model import reduce
from safem_fenicsx.sampling import starting_points, steady_states

pytestmark = pytest.mark.serial

SWITCH = {"-> S": 2250, "S ->": 37.5, "2 S -> 3 S": 0.18, "3 S -> 2 S": 2.5e-4}


def switch_and_chain(length, volume, inflow=2250):
    return mass_action(SWITCH | {"-> S": inflow} | chain(length, "S -> S + X0", 1.0), volume=volume)


def switch_roots(inflow=2250):
    roots = np.roots([-2.5e-4, 0.18, -37.5, inflow])
    return np.sort(roots[np.isreal(roots)].real)


@pytest.mark.parametrize("length", [4, 20])
def test_a_long_chain_rests_half_a_molecule_below_its_means(length):
    network, means = mass_action(chain(length, inflow=1e4)), 1e4 / np.arange(1, length + 1)
    (state,) = steady_states(network)
    assert state.stable
    found = [state.counts[f"X{i}"] for i in range(length)]
    np.testing.assert_allclose(found, means - 0.5, rtol=1e-9)
    (start,) = starting_points(network)
    np.testing.assert_allclose([start[f"X{i}"] for i in range(length)], means, atol=1.01)


def test_a_point_in_a_sharp_corner_is_moved_clear_of_twenty_walls():
    system = reduce(epidemic(20, 2.0))
    counts = system.counts(inward(system, system.initial.astype(float), 1.0))
    np.testing.assert_allclose(np.sort(counts)[:19], 1.0)


def test_empty_stages_fill_so_that_a_dying_epidemic_does_not_flare_up():
    system = reduce(epidemic(20, 0.5))
    path = follow(system, system.initial.astype(float), 400)
    susceptible = system.counts(path.points)[:, system.species.index("S")]
    assert path.times[-1] > 30
    assert susceptible[path.times > 20].min() > 999.9


def test_a_chain_of_scarce_species_has_one_well_at_its_means():
    portrait = phase_portrait(reduce(mass_action(chain(8, inflow=2.0))))
    np.testing.assert_allclose(portrait.wells, [2 / np.arange(1, 9)], rtol=1e-6)


def test_a_switch_that_feeds_a_chain_keeps_its_states_and_its_barriers():
    volume, length = 2000, 5
    system = reduce(switch_and_chain(length, volume))
    portrait, roots = phase_portrait(system), switch_roots()
    assert system.coordinates[0] == "S"
    expected = volume * roots[:, None] / np.append(1, np.arange(1, length + 1))
    np.testing.assert_allclose(portrait.steady_states, expected, rtol=1e-4)
    assert portrait.stable.tolist() == [True, False, True]

    def slope(x):
        up, down = 2250 + 0.18 * x**2, 37.5 * x + 2.5e-4 * x**3
        return 2 * volume * (down - up) / (up + down)

    bounds = barriers(system, portrait, 0.0)
    assert len(bounds) == 2
    for (well, _), found in bounds.items():
        barrier = quad(slope, well.well[0] / volume, roots[1])[0]
        assert barrier / 2 < found.least < barrier * 1.002
        assert barrier * 0.998 < found.most < barrier * 1.1


def test_the_branches_of_a_switch_that_feeds_a_chain():
    found = branches(lambda inflow: reduce(switch_and_chain(5, 1e4, inflow)), [2150, 2200, 2250])
    found.sort(key=lambda branch: branch.counts[0, 0])
    assert [branch.stable for branch in found] == [True, False, True]
    expected = 1e4 * np.array([switch_roots(inflow) for inflow in (2150, 2200, 2250)])
    np.testing.assert_allclose([branch.counts[:, 0] for branch in found], expected.T, rtol=1e-4)


def test_the_repressilator_with_its_messengers_cycles_as_scipy_finds():
    size, pairs = 1e4, []
    for gene, repressor in ("AC", "BA", "CB"):
        pairs += [
            (f"-> m{gene}", f"{size} * (0.2 + 200 / (1 + ({repressor} / {size})^2))"),
            (f"m{gene} ->", f"m{gene}"),
            (f"-> {gene}", f"5 * m{gene}"),
            (f"{gene} ->", f"5 * {gene}"),
        ]
    system = reduce(laws(*pairs))
    portrait = phase_portrait(system)
    (cycle,) = portrait.living
    (state,) = portrait.steady_states / size
    assert not portrait.stable.any()
    np.testing.assert_allclose(0.2 + 200 / (1 + state**2), state, rtol=1e-4)

    def rising(_, x):
        return x[0] - size * state[0]

    rising.direction = 1
    orbit = solve_ivp(
        lambda _, x: system.drift(x),
        (0, 40),
        cycle.well,
        method="DOP853",
        rtol=1e-7,
        dense_output=True,
        events=rising,
    )
    assert cycle.period == pytest.approx(np.diff(orbit.t_events[0])[-1], rel=5e-3)
    late = orbit.sol(np.linspace(40 - 1.1 * cycle.period, 40, 20_000)).T
    assert KDTree(late).query(cycle.points)[0].max() < 5e-3 * np.ptp(late)
    assert KDTree(cycle.points).query(late)[0].max() < 5e-3 * np.ptp(late)


def test_three_toggle_switches_have_eight_wells_and_twelve_saddles_between_them():
    pairs = [
        pair
        for x, y in ("AB", "BA", "CD", "DC", "EF", "FE")
        for pair in ((f"-> {x}", f"20 + 500 / (1 + ({y} / 100)^3)"), (f"{x} ->", x))
    ]
    portrait = phase_portrait(reduce(laws(*pairs)))
    assert len({tuple(well > 200) for well in portrait.wells}) == len(portrait.wells) == 8
    assert len(portrait.saddle_paths) == 12


@pytest.mark.parametrize("infection", [0.5, 2.0])
def test_an_epidemic_of_many_stages_lasts_only_above_its_threshold(infection):
    system = reduce(epidemic(8, infection))
    portrait = phase_portrait(system)
    assert {*portrait.absorbing} == {f"I{i}" for i in range(8)}
    assert portrait.home is not None
    assert portrait.doomed == (portrait.absorbing if infection < 1 else ())
    susceptible = [system.counts(a.well)[system.species.index("S")] for a in portrait.living]
    assert susceptible == pytest.approx([1000 / infection] * (infection > 1), rel=0.02)


def test_an_antithetic_controller_has_one_well_although_its_excess_drains_slowly():
    controller = {"-> Z1": 10, "Y -> Y + Z2": 1, "Z1 + Z2 ->": 50, "Z1 -> Z1 + X": 1}
    system = reduce(mass_action(controller | {"X -> X + Y": 2, "X ->": 3, "Y ->": 2}))
    (well,) = system.counts(phase_portrait(system).wells)
    expected = {"Z1": 30, "Z2": 1 / 150, "X": 10, "Y": 10}
    assert dict(zip(system.species, well, strict=True)) == pytest.approx(expected, rel=1e-4)


def test_a_wall_may_hold_an_abundant_species_against_its_drift():
    network = mass_action(chain(4, "-> X0", 1e5)).replace(walls={"X0": (0, 5000)})
    (well,) = phase_portrait(reduce(network)).wells
    assert well[0] == pytest.approx(5000)
