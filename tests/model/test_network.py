"""Networks: the propensity convention, overrides, printing, saving and bad input."""

import json
import math
import pickle

import numpy as np
import pytest

from safem_fenicsx import ModelError, Network, Reaction, models
from safem_fenicsx.model import reduce
from safem_fenicsx.model._serial import from_dict, to_dict

pytestmark = pytest.mark.serial

DECAY = [Reaction("-> X", "k1"), Reaction("X ->", "k2")]


def full_network():
    return Network(
        [
            Reaction("A + 2 X <-> 3 X", rate=(0.1, "k / 3"), name="<b>$auto$"),
            Reaction("X ->", propensity="vmax * saturation"),
            Reaction("-> {burst} X", rate=1 / 3),
        ],
        parameters={"k": 0.7, "K": 50, "vmax": "100 * k", "burst": 2},
        initial={"A": 10, "X": "K / 2"},
        volume=3,
        combinatorial=True,
        walls={"X": (1, 900)},
        fixed="A",
        rules={"saturation": "X / (K + X)", "twice": "2 * X"},
        observables=["twice"],
        name="Überall",
    )


@pytest.mark.parametrize("combinatorial", [False, True])
def test_mass_action_counts_ordered_or_unordered_choices(combinatorial):
    reactions = [Reaction("3 X + 2 Y + 2 F ->", 7), Reaction("-> X", 2), Reaction("-> Y", 1)]
    network = Network(reactions, initial={"F": 5}, volume=4, combinatorial=combinatorial, fixed="F")
    ways = math.comb if combinatorial else math.perm
    for x, y in [(0, 5), (2, 5), (3, 1), (3, 2), (9, 6)]:
        expected = [7 * 4.0**-6 * ways(x, 3) * ways(y, 2) * ways(5, 2), 8, 4]
        assert reduce(network).propensities(np.array([x, y], float)) == pytest.approx(expected)


def test_a_falling_factorial_is_zero_below_its_last_root():
    x = np.array([[0.5], [1.5], [2.5]])
    assert reduce(models.schloegl()).propensities(x)[:, 3] == pytest.approx([0, 0, 2.5e-4 * 1.875])


def test_the_printed_propensities_are_the_ones_used():
    network = full_network()
    lines = str(network).splitlines()[2:6]
    names = {**network.parameters, "A": 10, "X": 20, "volume": 3, "max": max, "saturation": 2 / 7}
    printed = [eval(line.rpartition("   ")[2].replace("^", "**"), names) for line in lines]
    assert reduce(network).propensities(np.array([20.0])) == pytest.approx(printed)
    assert "Conserved: M + 2 D = 1000" in str(models.dimerisation())
    assert "&lt;b&gt;" in network._repr_html_()
    assert "<b>" not in network._repr_html_()


def test_replace_works_out_what_depends_on_the_override():
    network = full_network()
    changed = network.replace(parameters={"k": 2, "K": 10}, walls={"X": 2}, volume=5)
    assert (changed.parameters["vmax"], changed.initial["X"]) == (200, 5)
    assert (changed.walls["X"], changed.volume) == ((2, math.inf), 5)
    assert (
        changed.replace(parameters={"vmax": 1}).replace(parameters={"k": 9}).parameters["vmax"] == 1
    )
    assert network == full_network() != changed


def test_a_network_is_immutable():
    parameters = {"k1": 1, "k2": 1}
    network = Network(DECAY, parameters)
    parameters["k1"] = 5
    assert network.parameters["k1"] == 1
    with pytest.raises(TypeError):
        network.parameters["k1"] = 2
    with pytest.raises(AttributeError, match="replace"):
        network.volume = 2


def test_names_that_other_tools_reserve_are_ordinary():
    names = ["E", "I", "S", "N", "gamma", "lambda", "β", "t", "pi", "volume", "exp", "x0", "c0"]
    reactions = [Reaction("-> O", propensity=" + ".join(names)), Reaction("2 O ->", 8)]
    system = reduce(Network(reactions, dict.fromkeys(names, 2), volume=4))
    assert system.propensities(np.array([3.0])) == pytest.approx([26, 12])
    assert not system.depends_on_time


@pytest.mark.parametrize("clock", ["t", "time", "time()"])
def test_a_rate_may_depend_on_time(clock):
    system = reduce(Network([Reaction("-> X", 1), Reaction("X ->", f"2 + sin({clock})")]))
    assert system.propensities(np.array([5.0]), 1.0)[1] == pytest.approx(5 * (2 + math.sin(1)))


def test_saving_and_pickling_are_exact():
    for network in [full_network(), *(getattr(models, name)() for name in models.__all__)]:
        saved = from_dict(json.loads(json.dumps(to_dict(network), allow_nan=False)))
        for copy in (saved, pickle.loads(pickle.dumps(network))):
            assert copy == network
            assert (hash(copy), str(copy)) == (hash(network), str(network))


@pytest.mark.parametrize("junk", [None, 3, "x", [], [[]], [{}], {"a": []}, {"X": [1, 2, 3]}, True])
def test_damaged_saved_data_is_refused_or_still_a_network(junk):
    good = to_dict(full_network())
    refused = 0
    for data in [junk, {**good, "extra": 1}, *({**good, key: junk} for key in good)]:
        try:
            assert isinstance(from_dict(data), Network)
        except ModelError:
            refused += 1
    assert refused >= 6
    with pytest.raises(ModelError, match="newer"):
        from_dict({**good, "version": 99})


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"reactions": []}, "no reactions"),
        ({"reactions": ["X ->"]}, "not a Reaction"),
        ({"reactions": DECAY * 1001}, "limit is 2000"),
        ({"reactions": [Reaction("X ->", "k2 * X")]}, "as propensity="),
        ({"parameters": {"k1": 1, "K2": 1}}, "Unknown name 'k2'.*Did you mean 'K2'"),
        ({"parameters": {"k1": 1, "k2": -1}}, "rate of 'X -> 0' is negative"),
        ({"parameters": {"k1": 1, "k2": math.inf}}, "finite"),
        ({"parameters": {"k1": 1, "k2": None}}, "must be a number"),
        ({"parameters": {"k1": 0, "k2": "1 / k1"}}, "makes parameter k2 inf"),
        ({"parameters": {"k1": "k2", "k2": "k1"}}, "circle"),
        ({"parameters": {"k1": "X", "k2": 1}}, r"initial\(X\)"),
        ({"parameters": {"k1": "time", "k2": 1}}, "Time appears"),
        ({"parameters": {"k1": 1, "k2": 1, "X": 1}}, "both a species and a parameter"),
        ({"parameters": {"k 1": 1}}, "cannot name"),
        ({"parameters": [1, 2]}, "dictionary"),
        ({"initial": {"x": 1}}, "Unknown species 'x'.*'X'"),
        ({"initial": {"X": -1}}, "negative"),
        ({"initial": {"X": 1e20}}, "too many"),
        ({"walls": {"X": 1}}, "outside its walls"),
        ({"walls": {"X": (5, 2)}}, "lower < upper"),
        ({"walls": {"Y": 0}}, "Unknown species 'Y' in walls"),
        ({"fixed": ["Y"]}, "Unknown species 'Y' in fixed"),
        ({"fixed": {"X": 5}}, "list of names"),
        ({"volume": 0}, "positive"),
        ({"rules": {"r0": "X"} | {f"r{i + 1}": f"r{i} * r{i}" for i in range(40)}}, "10000 terms"),
    ],
)
def test_bad_networks_are_refused(changes, cause):
    with pytest.raises(ModelError, match=cause):
        Network(**{"reactions": DECAY, "parameters": {"k1": 1, "k2": 1}, **changes})


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"parameters": {"alpha_w": 1}}, "Did you mean 'alpha_v' or 'alpha_u'"),
        ({"parameters": {"U": 1}}, "initial="),
        ({"initial": {"K": 1}}, "parameters="),
        ({"initial": {"W": 1}}, "known names are U and V"),
    ],
)
def test_bad_overrides_are_refused(changes, cause):
    with pytest.raises(ModelError, match=cause):
        models.toggle_switch().replace(**changes)


def test_a_volume_that_would_be_ignored_is_refused():
    with pytest.raises(ModelError, match="would change nothing"):
        Network([Reaction("X ->", propensity="X")]).replace(volume=2)
    network = Network([Reaction("X ->", propensity="X / volume")]).replace(volume=2)
    assert reduce(network).propensities(np.array([6.0])) == [3]
