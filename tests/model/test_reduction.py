"""Conservation laws, walls, and the checks on the laws."""

import math

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from safem_fenicsx import ModelError, Network, Reaction, SafemWarning, UnboundedGrowthError, models
from safem_fenicsx.model import check_laws, reduce, require_autonomous
from safem_fenicsx.model._conservation import rank_exceeds

pytestmark = pytest.mark.serial

SIDE = st.dictionaries(st.sampled_from("ABCDEF"), st.integers(1, 3), max_size=3)
PAIRS = st.tuples(SIDE, SIDE).filter(lambda pair: pair[0] != pair[1])


def reversible_network(pairs):
    def side(counts):
        return " + ".join(f"{count} {name}" for name, count in counts.items())

    reactions = [Reaction(f"{side(left)} <-> {side(right)}", (1, 2)) for left, right in pairs]
    names = sorted({name for pair in pairs for counts in pair for name in counts})
    network = Network(reactions, initial={n: 10 + 7 * i for i, n in enumerate(names)}, volume=20)
    changes = {n: np.array([b.get(n, 0) - a.get(n, 0) for a, b in pairs]) for n in names}
    return network, {name: row for name, row in changes.items() if row.any()}


def futile_cycle(**initial):
    reactions = [
        Reaction("S + E <-> C", (0.01, 1)),
        Reaction("C -> P + E", 1),
        Reaction("P + F <-> D", (0.01, 1)),
        Reaction("D -> S + F", 3),
    ]
    return Network(reactions, initial=initial)


@given(st.lists(PAIRS, min_size=1, max_size=6))
def test_conservation_laws_are_a_basis_of_what_is_conserved(pairs):
    network, changes = reversible_network(pairs)
    matrix, laws = np.array([*changes.values()]), network.conservation_laws
    weights = np.array([[law.coefficients.get(name, 0) for name in changes] for law in laws])
    columns = [tuple(zip(changes, column.tolist(), strict=True)) for column in matrix.T]
    columns = [tuple(entry for entry in column if entry[1]) for column in columns]
    assert rank_exceeds(changes, columns, 2) == (np.linalg.matrix_rank(matrix) > 2)
    assert len(laws) == len(changes) - np.linalg.matrix_rank(matrix)
    if laws:
        assert not (weights @ matrix).any()
        assert np.linalg.matrix_rank(weights) == len(laws)
        assert [law.total for law in laws] == [*weights @ [network.initial[n] for n in changes]]


@given(st.lists(PAIRS, min_size=1, max_size=6), st.integers(0, 1000))
def test_the_reduced_process_is_the_full_one(pairs, seed):
    network, changes = reversible_network(pairs)
    system, rng = reduce(network), np.random.default_rng(seed)
    matrix = np.array([changes[name] for name in system.species])
    assert system.dimension == np.linalg.matrix_rank(matrix)
    assert system.species_matrix @ system.jumps[::2].T == pytest.approx(matrix)
    assert system.counts(system.initial) == pytest.approx(
        [network.initial[n] for n in system.species]
    )
    points = system.initial + rng.uniform(-60, 60, (200, system.dimension))
    assert (system.allows(points) == (system.counts(points) >= 0).all(axis=1)).all()

    state = system.initial + rng.integers(-1, 2, len(system.jumps)) @ system.jumps
    assume(system.allows(state))
    counts = {**network.initial, **dict(zip(system.species, system.counts(state), strict=True))}
    expected = [
        rate
        * 20.0 ** (1 - sum(side.values()))
        * math.prod(math.perm(round(counts[name]), order) for name, order in side.items())
        for pair in pairs
        for rate, side in zip((1, 2), pair, strict=True)
    ]
    assert system.propensities(state) == pytest.approx(expected, abs=1e-9)


def test_an_enzyme_cycle_keeps_the_species_nearest_zero():
    network = futile_cycle(S=2000, E=100, F=300)
    laws = {str(law) for law in network.conservation_laws}
    assert laws == {"E + C = 100", "F + D = 300", "S + C + P + D = 2000"}
    # S starts as the most plentiful and stays so; E ends up almost all bound.
    system = reduce(network)
    assert set(system.coordinates) == {"E", "D", "P"}
    assert len(system.species) == 6
    assert len(system.wall_normals) == 1
    assert reduce(network, coordinates=["D", "S", "C"]).coordinates == ("D", "S", "C")
    with pytest.raises(ModelError, match="3 independent species, which E, C and S are not"):
        reduce(network, coordinates=["E", "C", "S"])


@pytest.mark.parametrize(("rates", "kept"), [((9, 1), "A"), ((1, 9), "B")])
def test_the_choice_follows_the_long_run_and_not_the_start(rates, kept):
    system = reduce(Network([Reaction("A <-> B", rates)], initial={"A": 100}))
    assert (system.coordinates, system.lower, system.upper) == ((kept,), [0], [100])


def test_walls_of_an_eliminated_species_bound_the_coordinate():
    system = reduce(models.dimerisation().replace(walls={"M": (100, 800)}), coordinates=["D"])
    assert (system.lower, system.upper) == ([100], [450])


def test_values_never_change_the_laws():
    def laws(k, n, literal, total):
        reactions = [
            Reaction("A -> B", propensity=f"k * A^n / ({literal} + A^n) + {literal} * A"),
            Reaction("B -> A", literal),
        ]
        return reduce(Network(reactions, {"k": k, "n": n}, {"A": total}), coordinates=["A"]).laws

    assert laws(1, 1, 1, 1) == laws(0, 2, 0.5, 100) == laws(3.7, 2.5, 2, 17.5)


def test_a_conserved_total_is_a_smooth_function_of_the_parameters():
    network = Network([Reaction("A <-> B", (1, 1))], {"total": 100}, {"A": "total"})
    step = reduce(network.replace(parameters={"total": 100.001}), coordinates=["A"])
    assert step.counts(np.array([40.0])) == pytest.approx([40, 60.001])
    assert step.initial == [100]


def test_an_accumulating_product_is_set_aside_unless_asked_for():
    network = Network([Reaction("-> X", 5), Reaction("X -> P", 1), Reaction("X -> X + P", 1)])
    for _ in range(2):
        with pytest.warns(SafemWarning, match="Set aside P"):
            system = reduce(network)
    assert (system.species, system.jumps.tolist()) == (("X",), [[1], [-1]])
    assert reduce(network, keep_products=True).species == ("X", "P")


def test_a_product_tied_by_a_conservation_law_is_still_reported():
    assert reduce(Network([Reaction("A -> B", 1)], initial={"A": 9})).species == ("A", "B")


def test_a_difference_may_be_conserved_at_zero():
    system = reduce(Network([Reaction("<-> A + B", (100, 0.01))]))
    assert system.counts(np.array([7.0])).tolist() == [7, 7]


def test_linear_observables_are_reported():
    network = Network(
        [Reaction("2 M <-> D", (1, 1))],
        {"c": 3},
        {"M": 100},
        rules={"signal": "c * (D + 1) - M / 2", "square": "M^2"},
        observables=["signal", "square"],
    )
    system = reduce(network, coordinates=["D"])
    assert system.species == ("M", "D", "signal")
    assert system.counts(np.array([10.0])) == pytest.approx([80, 10, -7])


@pytest.mark.parametrize(
    ("laws", "upper"),
    [
        (["(1 - X / 200) / (1.005 - X / 200)"], 200),
        (["(99 - 2 * X) * (100 - 2 * X)"], 50),
        (["(101 - 2 * X) * (100 - 2 * X)"], 50),
        (["3 * (50 - X)", "X * (1 - X / 50)"], 50),
        (["3 * (50 - X)", "1"], np.inf),
    ],
)
def test_a_pool_eliminated_by_hand_is_a_wall(laws, upper):
    reactions = [Reaction("-> X", propensity=law) for law in laws]
    assert reduce(Network([*reactions, Reaction("X ->", 1)])).upper == [upper]


def test_a_pool_shared_by_two_species_is_an_oblique_wall():
    births = [Reaction(f"-> {name}", propensity="2 * (30 - A - B)") for name in "AB"]
    system = reduce(Network([*births, Reaction("A ->", 1), Reaction("B ->", 1)]))
    assert system.allows(np.array([[10.0, 20], [11, 20]])).tolist() == [True, False]


@pytest.mark.parametrize(
    ("network", "cause"),
    [
        (Network([Reaction("X ->", propensity="sign(" * 5 + "X" + ")" * 5)]), "32 cases"),
        (Network([Reaction("X ->", 1)], fixed="X"), "No reaction changes"),
        (futile_cycle(S=10, F=10), r"total is zero.*\(E \+ C = 0\)"),
        (futile_cycle(S=10, E=0.2, F=10), "less than one molecule"),
        (models.dimerisation().replace(walls={"M": 400, "D": 300}), "no room"),
        (
            futile_cycle(S=5, P=5, E=5, F=5).replace(walls={"S": 5, "P": 5}),
            "no room",
        ),
        (Network([Reaction("X ->", propensity="X / K")], {"K": 0}, {"X": 1}), "not finite"),
        (Network([Reaction("X ->", propensity="X * log(K)")], {"K": 0}), r"'log\(K\)' gives -inf"),
        (Network([Reaction("<-> X", propensity=(1, "k * X"))], {"k": -1}), "'X -> 0' is negative"),
        ("oregonator", "Expected a Network"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_reduced_is_refused(network, cause):
    with pytest.raises(ModelError, match=cause):
        reduce(network)


def test_pure_growth_is_refused_unless_followed_in_time():
    network = Network([Reaction("-> X", 1)])
    with pytest.raises(UnboundedGrowthError, match="X can only grow"):
        reduce(network)
    assert reduce(network, keep_products=True).dimension == 1


def test_a_fraction_of_a_molecule_is_not_lost_silently_in_time():
    with pytest.warns(SafemWarning, match="rounded to zero"):
        reduce(Network([Reaction("X -> 2 X", 1)], initial={"X": 0.2}), keep_products=True)


@pytest.mark.parametrize("stock", [0, 2])
def test_a_placeholder_for_nothing_is_refused_until_it_is_fixed(stock):
    reactions = [Reaction("ES -> X", propensity=40), Reaction("X -> ES", 1)]
    network = Network(reactions, initial={"ES": stock})
    with pytest.raises(ModelError, match=r"'ES -> X' consumes ES even at zero.*fixed=\['ES'\]"):
        reduce(network)
    assert reduce(network.replace(fixed="ES")).drift(np.array([40.0])) == [0]
    assert reduce(network.replace(initial={"ES": 1000})).species == ("ES", "X")


def test_time_dependence_is_refused_by_name():
    require_autonomous(reduce(models.schloegl()))
    system = reduce(Network([Reaction("-> X", "1 + t", name="feed"), Reaction("X ->", 1)]))
    with pytest.raises(ModelError, match="'feed: 0 -> X' depends on time"):
        require_autonomous(system)


@pytest.mark.parametrize(
    ("law", "cause"),
    [
        ("X - 5", "'X -> 0' is negative .* at X = 0"),
        ("sqrt(X - 5)", "'X -> 0' is not finite"),
        ("1 + X", "consumes X even at zero"),
    ],
)
def test_a_faulty_law_is_refused_only_where_the_probability_lies(law, cause):
    network = Network([Reaction("<-> X", propensity=(9, law))], initial={"X": 50})
    check_laws(reduce(network), np.linspace(20, 80, 100)[:, None])
    with pytest.raises(ModelError, match=cause):
        check_laws(reduce(network), np.linspace(0, 80, 100)[:, None])


def test_laws_that_are_negative_only_between_states_pass():
    points = np.linspace(0, 6, 100)[:, None]
    pairs = Network([Reaction("-> X", 1), Reaction("2 X ->", propensity="X * (X - 1)")])
    check_laws(reduce(pairs), points)
    reactions = [Reaction("2 M -> D", 1), Reaction("D -> 2 M", propensity="D * (D - 1)")]
    check_laws(reduce(Network(reactions, initial={"M": 6}), coordinates=["M"]), points)
    walled = Network([Reaction("<-> X", propensity=(1, 2))], walls={"X": 0})
    check_laws(reduce(walled), points)
    with pytest.raises(ModelError, match="consumes X even at zero"):
        reduce(Network(walled.reactions))
