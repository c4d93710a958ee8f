"""Events as they are written, in Python, SBML and Antimony."""

import pickle

import genes
import pytest

import safem_fenicsx as safem
from safem_fenicsx import Event, ModelError
from safem_fenicsx.model import from_dict, phases, to_dict

SUPPLY = "-> X; k\nX -> ; g * X\nk = 5; g = 1; X = 0; T = 3\n"


def supply(*events, **parameters):
    values = {"k": 5, "g": 1, **parameters}
    return genes.network({"-> X": "k", "X ->": "g"}, values, initial={"X": 2}, events=events)


def timeline(text, size=1):
    return [(change.time, after) for change, after in phases(safem.load_model(text, size))]


def test_all_new_values_come_from_those_just_before():
    after = supply(Event(1, {"k": "g", "g": "k + t"})).after_events()
    assert dict(after.parameters) == {"k": 1, "g": 6} and not after.events


def test_events_happen_by_time_and_then_as_listed():
    events = Event(2, {"k": "k + 1"}), Event("T", {"k": "10 * k"}), Event(2, {"k": "2 * k"})
    assert supply(*events, T=1).after_events().parameters["k"] == 102


def test_formulas_follow_but_starting_values_do_not():
    network = supply(Event(1, {"k": 9, "X": 50}), a="2 * k", b="2 * initial(k) + initial(X)")
    assert [network.after_events().parameters[name] for name in "ab"] == [18, 12]
    assert network.before_events() == network.replace(events=[])


def test_a_fixed_species_and_the_volume_can_be_set():
    network = genes.network(
        {"S -> S + X": 1, "X ->": 1}, initial={"S": 3}, events=[Event(1, {"S": 7, "volume": 2})]
    )
    assert (network.after_events().initial["S"], network.after_events().volume) == (7, 2)


def test_events_are_shown_pickled_and_saved():
    network = supply(Event("T", {"k": "2 * k", "X": 0}, name="wash"), T=4)
    assert "Events: wash at time T (k = 2 * k, X = 0)" in str(network)
    assert pickle.loads(pickle.dumps(network)) == from_dict(to_dict(network)) == network
    assert network != network.before_events() and "events" not in to_dict(network.before_events())
    assert network.replace(parameters={"k": 1}).events == network.events


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Event(1, {}), "new values by name"),
        (lambda: Event(float("nan"), {"k": 1}), "finite"),
        (lambda: Event(1, {"k": None}), "must be a number"),
        (lambda: supply((1, {"k": 2})), "is not an Event"),
        (lambda: supply(Event(-1, {"k": 2})), "from 0 on"),
        (lambda: supply(Event("X", {"k": 2})), "Only events at set times"),
        (lambda: supply(Event(1, {"K": 2})), "Did you mean 'k'"),
        (lambda: supply(Event(1, {"k": "q"})), "Unknown name 'q'"),
        (lambda: supply(Event(1, {"k": "X"})), "differ from run to run"),
        (lambda: supply(Event(1, {"k": -1})).after_events(), "After the event"),
    ],
)
def test_an_unfit_event_is_refused(make, message):
    with pytest.raises(ModelError, match=message):
        make()


@pytest.mark.parametrize(
    ("trigger", "time"),
    [
        ("time >= 2", 2),
        ("2 < time", 2),
        ("time > T", 3),
        ("time == 2", 2),
        ("time > 0", 0),
        ("time / 60 - T >= 1", 240),
        ("time > 2 && time < 5", 2),
        ("time > 2 && time > T", 3),
        ("1.5 after (time > 2)", 3.5),
        ("time >= 0, t0=false", 0),
        ("time > 5 && time < 2", None),
        ("time > 1 && time < 1", None),
    ],
)
def test_a_trigger_gives_a_time(trigger, time):
    found = timeline(f"{SUPPLY}at {trigger}: k = 9\n")
    assert [(t, after.parameters["k"]) for t, after in found] == [(time, 9)] * (time is not None)


@pytest.mark.parametrize("trigger", ["time >= 0", "time < 4"])
def test_a_trigger_that_holds_from_the_start_is_warned_of(trigger):
    with pytest.warns(safem.SafemWarning, match="never acts"):
        assert not timeline(f"{SUPPLY}at {trigger}: k = 9\n")


def test_the_time_of_a_trigger_follows_its_parameter():
    network = safem.load_model(f"{SUPPLY}at time > T: k = 9\n", 1).replace(parameters={"T": 8})
    assert [change.time for change, _ in phases(network)] == [8]


def test_a_new_concentration_becomes_a_count():
    text = f"compartment c = 4; species X in c\n{SUPPLY}at time > 1: X = X + 2.5\n"
    ((_, after),) = timeline(text, 10)
    assert after.initial["X"] == 100


def test_a_rule_follows_an_event_but_an_initial_assignment_does_not():
    text = "-> X; a + b\nX -> ; X\nk = 5; a := 2 * k; b = 2 * k; X = 0\nat time > 1: k = 9\n"
    ((_, after),) = timeline(text)
    assert [after.parameters[name] for name in "ab"] == [18, 10]


@pytest.mark.parametrize(
    ("events", "message"),
    [
        ("full: at X > 9: X = 0", r"a species triggers \(full\)"),
        ("full: at time > 1 && X > 9: k = 0", r"a species triggers \(full\)"),
        ("dose: at time > T: T = T + 3, X = X + 5", "dose depends on a value that changes"),
        ("wave: at sin(time) > 0: k = 1", "wave is not a comparison of the time"),
        ("two: at time < 1 || time > 2: k = 1", "two is not one comparison"),
        ("late: at 1 after (time > 2): X = X + 1", "late has a delay"),
        ("a: at time > 3: k = 1\nb: at time > T: g = k", "a and b act at the same time"),
    ],
)
def test_other_events_are_refused_by_name(events, message):
    with pytest.raises(ModelError, match=message):
        safem.load_model(f"{SUPPLY}{events}\n", 1)
