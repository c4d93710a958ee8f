"""Absorbing walls and lost species, in networks where they can be read off the reactions."""

import numpy as np
import pytest
from networks import chain, epidemic, laws, mass_action

from safem_fenicsx import Network, Reaction
from safem_fenicsx.meanfield import absorbing_sets, lost_species, phase_portrait, whole_states
from safem_fenicsx.meanfield._absorbing import losable_species
from safem_fenicsx.model import reduce

pytestmark = pytest.mark.serial


def emptied(system):
    """The species at zero in each absorbing set."""
    point = np.full((1, system.dimension), 10.0)
    return sorted(
        sorted(np.array(system.species)[np.abs(system.counts(found.nearest(point))[0]) < 1e-6])
        for found in absorbing_sets(system, point, np.zeros(1))
    )


@pytest.mark.parametrize("stages", [2, 12])
def test_an_epidemic_ends_only_when_every_stage_is_empty(stages):
    system, infected = reduce(epidemic(stages, 2.0)), sorted(f"I{i}" for i in range(stages))
    assert emptied(system) == [infected]
    assert sorted(losable_species(system, system.initial[None], [tuple(infected)])) == infected


def test_a_rate_that_is_a_sum_stops_only_with_all_its_terms():
    names = [f"X{i}" for i in range(10)]
    pairs = [(f"{a} -> {b}", a) for a, b in zip(names, [*names[1:], ""], strict=True)]
    network = laws(("-> X0", f"({' + '.join(names)}) / 20"), *pairs, initial={"X0": 50})
    assert emptied(reduce(network)) == [names]


def test_a_corner_of_a_conserved_total_is_named_once_and_only_if_it_absorbs():
    ring = [("A -> B", "A * (1 + D)"), ("B -> C", "B"), ("C -> D", "C"), ("D -> A", "D")]
    start = {"initial": {"A": 10, "B": 10, "C": 10, "D": 20}}
    assert emptied(reduce(laws(*ring, **start), coordinates=("A", "B", "C"))) == []
    ring[0] = ("A -> B", "A * D")
    assert emptied(reduce(laws(*ring, **start), coordinates=("A", "B", "C"))) == [["B", "C", "D"]]


def test_each_of_twenty_populations_can_die_out_alone():
    names = sorted(f"X{i}" for i in range(20))
    rates = {e: k for x in names for e, k in ((f"{x} -> 2 {x}", 1.0), (f"2 {x} ->", 0.01))}
    rates |= {f"{x} ->": 0.1 for x in names}
    system = reduce(mass_action(rates, initial=dict.fromkeys(names, 40)))
    assert emptied(system) == [[name] for name in names]
    assert sorted(losable_species(system, system.initial[None])) == names


def test_an_empty_pathway_with_a_source_has_lost_nothing():
    system = reduce(mass_action(chain(20)))
    empty = np.zeros((1, 20))
    assert (emptied(system), lost_species(system, empty)) == ([], [()])
    assert losable_species(system, empty) == ()


def test_a_threshold_absorbs_without_a_wall():
    pairs = ("-> X", "piecewise(30, X > 5, 0)"), ("X ->", "piecewise(X, X > 5, 0)")
    system = reduce(laws(*pairs, initial={"X": 30}))
    assert lost_species(system, np.array([[5.0], [6.0]])) == [("X",), ()]


def test_rounding_keeps_a_total_that_fifteen_species_share():
    ring = {f"X{i} -> X{(i + 1) % 16}": 1.0 for i in range(16)}
    system = reduce(mass_action(ring, initial={"X0": 10}))
    point = np.linspace(0.55, 0.75, 15)
    (state,) = whole_states(system, point[None])
    assert state.tolist() == [0] * 5 + [1] * 10


@pytest.mark.parametrize(
    ("making", "lost"),
    [
        ("90 * exp(-B / 400)", ()),
        ("90 / (1 + exp((B - 400) / 50))", ()),
        ("90 * (1 - B^4 / (400^4 + B^4))", ()),
        ("A * exp(-B / 400)", ("A",)),
        ("max(0, 90 - B)", ("A",)),
        ("90 * (1 - sqrt(B / 400))", ("A",)),
    ],
)
def test_a_rate_that_only_rounds_to_zero_loses_no_species(making, lost):
    reactions = [
        Reaction("-> A", propensity=making),
        Reaction("A -> B", rate=1),
        Reaction("A + B -> A", rate=5e-3),
    ]
    system = reduce(Network(reactions, initial={"A": 10, "B": 10}))
    assert lost_species(system, np.array([[0, 1e8]])) == [lost]
    portrait = phase_portrait(system)
    assert lost or (not portrait.doomed and portrait.wells.max() < 1e5)
