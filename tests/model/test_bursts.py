"""Geometric bursts in equations, against the moments of the geometric law."""

import math
import pickle

import numpy as np
import pytest

from safem_fenicsx import ModelError, Network, Reaction, SafemWarning
from safem_fenicsx.model import class_count, from_dict, reduce, to_dict, varied
from safem_fenicsx.model._burst_sizes import sizes_and_chances


def geometric_moments(b):
    """The raw moments of orders 0 to 4."""
    return np.array(
        [1, b, b + 2 * b**2, b + 6 * b**2 + 6 * b**3, b + 14 * b**2 + 36 * b**3 + 24 * b**4]
    )


def bursty(equation="-> {geometric(b)} P", b=4.0, others=(), law=None, **keywords):
    reactions = [Reaction(equation, **(law or {"rate": 2.5})), Reaction("P ->", rate=1), *others]
    return Network(reactions, {"b": b}, **keywords)


def test_the_sizes_have_four_moments_and_positive_chances_at_every_mean():
    for b in [1e-12, *np.geomspace(0.01, 1e6, 1500)]:
        sizes, chances = np.array(sizes_and_chances(float(b))).T
        assert (chances > 0).all() and list(sizes[:2]) == [0, 1], b
        moments = chances @ sizes[:, None] ** np.arange(5)
        np.testing.assert_allclose(moments, geometric_moments(b), rtol=1e-13)


MAKES_M = [Reaction("-> M", rate=1)]
MAKES_A_AND_B = [Reaction("-> A", rate=1), Reaction("-> B", rate=1), Reaction("C ->", rate=1)]


@pytest.mark.parametrize(
    ("network", "state", "first", "rate"),
    [
        (bursty(volume=3), {"P": 7}, {}, 7.5),
        (bursty("G -> G + {geometric(b)} P", initial={"G": 2}), {"P": 7}, {}, 5),
        (bursty("M -> {geometric(b)} P", others=MAKES_M), {"M": 3, "P": 7}, {"M": -1}, 7.5),
        (bursty("P -> {geometric(b)} P"), {"P": 7}, {}, 17.5 * 0.8),  # the empty one stands apart
        (bursty("-> P + {geometric(b)} P"), {"P": 7}, {"P": 1}, 2.5),
        (bursty("{ geometric (sqrt(b^2)) } P <- 0"), {"P": 7}, {}, 2.5),
        (bursty(law={"propensity": "8 / (1 + P)"}), {"P": 7}, {}, 1),
        (bursty(walls={"P": (0, 8)}), {"P": 7}, {}, 2.5),
        (bursty("M -> {geometric(b)} P", initial={"M": 4}, fixed="M"), {"P": 7}, {}, 10),
        (
            bursty("A + B -> C + {geometric(b)} P", others=MAKES_A_AND_B, volume=2),
            {"A": 2, "B": 3, "C": 1, "P": 7},
            {"A": -1, "B": -1, "C": 1},
            7.5,
        ),
    ],
)
def test_the_record_and_the_stand_ins_describe_the_same_jump(network, state, first, rate):
    system = reduce(network, coordinates=list(state))
    (burst,) = system.bursts
    rates = system.propensities(np.array([*state.values()], dtype=float))[list(burst.stand_ins)]
    assert rates.sum() / burst.share == pytest.approx(rate, rel=1e-13)
    assert list(burst.first) == [first.get(name, 0) for name in state]
    assert list(burst.step) == [name == "P" for name in state]
    assert burst.mean == 4
    n, direction = np.arange(400), np.sqrt(np.arange(len(state)) + 2)
    true = (burst.first + n[:, None] * burst.step) @ direction
    standing = system.jumps[list(burst.stand_ins)] @ direction
    for order in range(1, 5):
        assert rates @ standing**order == pytest.approx(rate * 0.2 * 0.8**n @ true**order)


def test_a_burst_conserves_nothing_and_keeps_no_parity():
    cycle = [Reaction("M -> {geometric(1)} P", rate=1), Reaction("P -> M", rate=1)]
    assert Network(cycle, initial={"M": 5}).conservation_laws == ()
    for b in (2, 40, 1000):
        pairs = Network([Reaction(f"-> {{geometric({b})}} P", rate=1), Reaction("2 P ->", rate=1)])
        assert class_count(reduce(pairs).jumps) == 1
    gene = bursty("G -> H + {geometric(b)} P", others=[Reaction("H -> G", 1)], initial={"G": 1})
    assert [str(law) for law in gene.conservation_laws] == ["G + H = 1"]


def test_each_of_several_bursts_has_its_own_record():
    twice = Reaction("-> {geometric(b)} P", rate=2.5)
    other = [twice, Reaction("P -> P + {geometric(b / 8)} Q", rate=1), Reaction("Q ->", rate=1)]
    system = reduce(bursty(others=other))
    rates = system.propensities(np.array([3.0, 1.0]))
    found = [(b.mean, rates[list(b.stand_ins)].sum() / b.share, *b.step) for b in system.bursts]
    np.testing.assert_allclose(found, [(4, 2.5, 1, 0), (4, 2.5, 1, 0), (0.5, 3, 0, 1)])
    last = system.bursts[-1].stand_ins
    part = system.only(np.array([0, *last[::-1]]))
    (kept,) = part.bursts
    assert np.array_equal(part.jumps[list(kept.stand_ins)], system.jumps[list(last)])


def test_a_burst_that_changes_no_coordinate_leaves_an_ordinary_reaction():
    reactions = [Reaction("-> M", rate=6), Reaction("M -> {geometric(b)} P", rate=2)]
    with pytest.warns(SafemWarning, match="Set aside P"):
        aside = reduce(Network(reactions, {"b": 4}))
    held = reduce(Network(reactions, {"b": 4}, fixed="P"))
    empty = reduce(Network(reactions, {"b": 0}), keep_products=True)
    for system in (aside, held, empty):
        assert system.coordinates == ("M",) and system.bursts == ()
        assert system.drift(np.array([5.0])) == pytest.approx(-4)
        assert system.diffusion(np.array([5.0])) == pytest.approx(8)
    assert len(reduce(Network(reactions, {"b": 4}), keep_products=True).bursts) == 1


@pytest.mark.parametrize("b", [0.1, 0.25, 0.5, 1, 2, 3, 4, 5, 10, 20, 50, 100, 1000])
def test_nearby_means_differ_only_in_their_constants(b):
    network = bursty(b=b)
    low, middle, high = (reduce(varied(network, "b", b * (1 + h))) for h in (-1e-3, 0, 1e-3))
    assert low.laws == high.laws and np.array_equal(low.jumps, high.jumps)
    np.testing.assert_allclose(low.constants + high.constants, 2 * middle.constants, rtol=1e-4)


def test_a_burst_is_shown_saved_and_compared_as_written():
    network = bursty("G -> G + {geometric(2 * b)} P", initial={"G": 1})
    for text in (str(network), network._repr_html_().replace("&gt;", ">")):
        assert text.count("G -> G + {geometric(2 * b)} P") == 1
        assert "2 reactions" in text and "2.5 * G" in text
    assert network.reactions[0].products == {"G": 1, "P": "geometric(2 * b)"}
    assert Reaction("-> P + {geometric(2)} P", 1).label == "0 -> P + {geometric(2)} P"
    for copy in (from_dict(to_dict(network)), pickle.loads(pickle.dumps(network))):
        assert copy == network and reduce(copy).bursts[0].mean == 8
    assert network != bursty("G -> G + {2 * b} P", initial={"G": 1})
    named = Network([Reaction("-> {geometric} P", 1), Reaction("P ->", 1)], {"geometric": 3})
    assert reduce(named).jumps.tolist() == [[3], [-1]]


@pytest.mark.parametrize(
    ("equation", "message"),
    [
        ("{geometric(b)} P -> Q", "among its reactants"),
        ("Q <- {geometric(b)} P", "among its reactants"),
        ("Q <-> {geometric(b)} P", "Write each direction"),
        ("-> {geometric(b)} P + {geometric(b)} Q", "a reaction of its own"),
        ("-> {geometric(b)} P + {geometric(b)} P", "a reaction of its own"),
        ("-> {geometric(-b)} P", "is -4. Give it a value from 0"),
        ("-> {geometric(b / 0)} P", "is inf. Give it a value from 0"),
        ("-> {geometric(log(-b))} P", "is nan. Give it a value from 0"),
        ("-> {geometric(b * P)} P", "species P appears .* propensity vary instead"),
        ("-> {geometric(b * t)} P", "Time appears .* propensity vary instead"),
        ("-> {geometric(c)} P", "Unknown name 'c' in the mean burst"),
        *(
            (f"-> {count} P", "only one is a geometric burst")
            for count in (
                "{poisson(b)}",
                "{negative_binomial(2, b)}",
                "{Geometric(b)}",
                "{1 + geometric(b)}",
                "{geometric(b) * (2)}",
                "{geometric(geometric(b))}",
                "{geometric()}",
                "{geometric( )}",
                "{geometric(2, b)}",
                "geometric(b)",
            )
        ),
    ],
)
def test_what_is_no_geometric_burst_of_a_product_is_refused(equation, message):
    with pytest.raises(ModelError, match=message):
        bursty(equation)


def test_a_mean_of_zero_makes_nothing():
    system = reduce(bursty(b=0, others=[Reaction("-> P", rate=3)]))
    assert system.bursts == () and math.isclose(system.drift(np.array([1.0]))[0], 2)
