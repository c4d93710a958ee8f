"""Barriers between deep wells, against exact potentials."""

import numpy as np
import pytest
from scipy.integrate import quad

from safem_fenicsx import Network, Reaction, models
from safem_fenicsx.meanfield import barriers, rank_wells
from safem_fenicsx.meanfield._portrait import phase_portrait
from safem_fenicsx.model import reduce


def ranked(network):
    system = reduce(network)
    return rank_wells(system, phase_portrait(system))


def toggle(size, strength, **initial):
    values = {
        "basal": 20 * size,
        "alpha_u": 200 * size,
        "alpha_v": strength * size,
        "K": 100 * size,
    }
    return models.toggle_switch().replace(parameters=values, initial=initial)


@pytest.mark.parametrize("follower", [False, True])
def test_the_estimates_enclose_the_exact_barriers(follower):
    """A species that follows the switch bends the best way, but leaves its action unchanged."""
    size = 2000
    rates = {"-> X": 2250, "X ->": 37.5, "2 X -> 3 X": 0.18, "3 X -> 2 X": 2.5e-4}
    rates |= {"X -> X + Y": 20, "Y ->": 10} if follower else {}
    system = reduce(Network([Reaction(e, rate=k) for e, k in rates.items()], volume=size))
    portrait = phase_portrait(system)
    (saddle,) = portrait.steady_states[~portrait.stable, 0] / size

    def slope(x):
        up, down = 2250 + 0.18 * x**2, 37.5 * x + 2.5e-4 * x**3
        return 2 * size * (down - up) / (up + down)

    bounds = barriers(system, portrait, 0.0)
    assert len(bounds) == 2
    for (well, _), found in bounds.items():
        barrier = quad(slope, well.well[0] / size, saddle)[0]
        assert barrier / 2 < found.least < barrier * 1.002
        assert barrier * 0.998 < found.most < barrier * 1.1


def test_a_weightless_well_is_left_out_with_notice_if_the_start_is_in_it():
    heavy, light = (ranked(models.schloegl(2000).replace(initial={"X": x})) for x in (8e5, 2e5))
    for ranking in (heavy, light):
        assert ranking.decided
        assert ranking.portrait.wells.ravel() == pytest.approx([807170], rel=1e-5)
        assert not ranking.portrait.paths
    assert not heavy.notice
    assert "X = 211923, which has no weight" in light.notice


def test_wells_that_cannot_be_ranked_leave_the_one_of_the_start():
    ranking = ranked(toggle(1000, 200, U=0, V=1e5))
    assert not ranking.decided
    assert "too rarely" in ranking.notice
    assert np.diff(ranking.portrait.wells).item() > 1e5


@pytest.mark.parametrize("network", [models.schloegl(8), models.schloegl(100), toggle(6, 200)])
def test_wells_that_a_mesh_can_weigh_are_kept(network):
    ranking = ranked(network)
    assert (len(ranking.portrait.wells), ranking.notice) == (2, "")
