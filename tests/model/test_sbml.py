"""Each feature of SBML, on small models whose rates are worked out by hand."""

import math

import pytest
from sbml_writer import document, libsbml, rates, sbml, text
from sbml_writer import math as mathml

from safem_fenicsx import ModelError, SafemWarning, load_model
from safem_fenicsx.model import reduce
from safem_fenicsx.model._serial import from_dict, to_dict

pytestmark = pytest.mark.serial

LEVELS = [(2, 4), (3, 1), (3, 2)]
DECAY = [("", "X", "k"), ("X", "", "X")]


def decay(**options):
    return document(DECAY, {"X": 20}, {"k": 20}, **options)


def values(network, **counts):
    return list(rates(network, **counts).values())


@pytest.mark.parametrize("level", LEVELS)
def test_amounts_concentrations_and_compartments(level):
    species = {
        "A": {"concentration": 3},
        "B": {"amount": 5, "compartment": "nucleus"},
        "C": {"concentration": 7, "compartment": "nucleus", "substance_only": True},
    }
    reactions = [("A", "B", "cell * 2 * A^2"), ("B", "C", "3 * B"), ("C", "A", "C")]
    source = sbml(reactions, species, compartments={"cell": 2, "nucleus": 0.5}, level=level)
    network = load_model(source, system_size=10)
    assert network.initial == {"A": 60, "B": 50, "C": 35}
    assert values(network) == pytest.approx([10 * 2 * 2 * 9, 10 * 3 * 10, 35])
    larger = network.replace(parameters={"system_size": 20, "cell": 4})
    assert larger.initial == {"A": 240, "B": 100, "C": 70}
    assert values(larger) == pytest.approx([20 * 4 * 2 * 9, 20 * 3 * 10, 70])
    assert load_model(source, 10, initial={"A": 8}).initial == {"A": 8, "B": 50, "C": 35}


@pytest.mark.parametrize("level", LEVELS)
def test_local_parameters_shadow_global_ones(level):
    reactions = [("", "X", "k"), ("X", "", "k * X", {"local": {"k": 0.5}})]
    network = load_model(sbml(reactions, {"X": 10}, {"k": 7}, level=level))
    assert values(network) == [7, 5]
    assert values(network.replace(parameters={"k": 8})) == [8, 5]
    assert values(network.replace(parameters={"R2.k": 2})) == [7, 20]


def test_functions_rules_and_initial_assignments_follow_overrides():
    source = sbml(
        [("", "X", "hill(K, X) * drive"), ("X", "", "R1 + X / start")],
        {"X": 1, "Y": {"boundary": True}},
        {"a": 2, "K": None, "drive": None, "start": None, "half": None},
        compartments={"cell": 2},
        functions={"square": "lambda(K, K^2)", "hill": "lambda(X, K, K / (square(X) + K))"},
        assignments={"X": "5 * a", "K": "half + 1", "start": "Y + time"},
        rules={"drive": "Y + a", "Y": "3 * X", "half": "a / 2"},
    )

    def expected(a, x):
        first = x / ((a / 2 + 1) ** 2 + x) * (3 * x + a)
        return pytest.approx([first, first + x / (3 * x)])

    network = load_model(source, 1)
    assert (network.initial["X"], values(network)) == (20, expected(2, 10))
    for changed in (network.replace(parameters={"a": 4}), load_model(source, 1, {"a": 4})):
        assert (changed.initial["X"], values(changed)) == (40, expected(4, 20))
    assert values(network, X=6) == expected(2, 3)
    system = reduce(network)
    assert (system.species, system.counts(system.initial).tolist()) == (("X", "Y"), [20, 60])
    assert from_dict(to_dict(network)) == network


def test_boundary_and_constant_species_do_not_change():
    species = {"X": 10, "B": {"amount": 4, "boundary": True}, "C": {"amount": 3, "constant": True}}
    network = load_model(sbml([("B", "X", "B * C"), ("X", "B", "X")], species))
    assert (reduce(network).species, network.fixed) == (("X",), ("B", "C"))
    assert values(network, B=5) == [15, 10]


def test_a_compartment_may_grow_in_time():
    species = {"X": {"concentration": 10}, "C": {"concentration": 3, "constant": True}}
    source = sbml([("X", "", "C * X^2 * cell")], species, rules={"cell": "2 + time"})
    assert values(load_model(source), time=2.0) == pytest.approx([3 * 5**2 * 4])


def test_a_time_dependent_input_can_be_given_a_value():
    source = sbml([("", "X", "k - d * X")], {"X": 20}, {"k": 0, "d": 1}, rules={"k": "1 + time"})
    assert reduce(load_model(source)).depends_on_time
    for network in (
        load_model(source, 1, {"k": 5}),
        load_model(source).replace(parameters={"k": 5}),
    ):
        assert values(network, time=9.0) == [5, 20]


@pytest.mark.parametrize("level", [(2, 4), (3, 2)])
def test_stoichiometry_follows_its_formula(level):
    doc = decay(level=level)
    reference = doc.getModel().getReaction(0).getProduct(0)
    if level[0] == 2:
        reference.createStoichiometryMath().setMath(mathml("k / 4"))
    else:
        reference.setId("burst")
        assignment = doc.getModel().createInitialAssignment()
        assignment.setSymbol("burst")
        assignment.setMath(mathml("k / 4"))
    network = load_model(text(doc))
    assert reduce(network).jumps[0] == [5]
    assert reduce(network.replace(parameters={"k": 8})).jumps[0] == [2]
    with pytest.raises(ModelError, match="R1.* fractional stoichiometry"):
        load_model(text(doc), parameters={"k": 10})


def test_a_common_conversion_factor_scales_the_rates():
    doc = decay()
    doc.getModel().setConversionFactor("k")
    assert values(load_model(text(doc))) == [400, 400]


def test_the_models_names_come_before_ours():
    parameters = {"system_size": 2, "volume": 3, "t": 5}
    source = sbml([("X", "", "system_size * volume * t * X + time")], {"X": 1}, parameters)
    assert values(load_model(source, 10), time=1.0) == pytest.approx([310])


def test_unset_values_matter_only_if_a_reaction_needs_them():
    parameters = {"k": None, "spare": math.nan, "ratio": None, "output": None}
    source = sbml(
        DECAY, {"X": 0}, parameters, assignments={"ratio": "X / X"}, rules={"output": "spare"}
    )
    with pytest.raises(ModelError, match="no finite value to k\\."):
        load_model(source)
    assert values(load_model(source, parameters={"k": 3})) == [3, 0]


@pytest.mark.parametrize(
    ("formula", "exact"),
    [
        ("log(2, X) + log10(X) + ln(X)", 2 + math.log10(4) + math.log(4)),
        ("root(3, 2 * X) + sqrt(X) + factorial(3)", 10),
        ("sec(X)^2 + coth(X) + arccot(X)", math.cos(4) ** -2 + 1 / math.tanh(4) + math.atan(0.25)),
        ("exponentiale * pi + avogadro / 1e23 + 1.1e2", math.e * math.pi + 116.02214179),
        ("piecewise(1, X < 2, X, X >= 2)", 4),
        ("piecewise(1, xor(X > 1, X > 2), 2, implies(X > 9, false), 3)", 2),
        ("piecewise(5, lt(1, X, 9) && !(X == 3) && true, 1) + (X > 1)", 6),
        ("max(X, 1, 7) + min(X, 9) + rem(X, 3) + quotient(9, X) + abs(-X) + ceil(X / 3)", 20),
        (" + ".join(["X"] * 500), 2000),
    ],
    ids=range(9),
)
def test_mathematics(formula, exact):
    assert values(load_model(sbml([("X", "", formula)], {"X": 4}))) == pytest.approx([exact])


def test_declared_units_give_the_size_when_they_make_sense():
    def model(concentration, unit, litres=1.0):
        species = {"X": {"concentration": concentration}}
        return sbml(DECAY, species, {"k": 0}, unit=unit, compartments={"cell": litres})

    assert load_model(model(100, ("mole", -9), 1e-14)).initial["X"] == pytest.approx(602.214076)
    assert load_model(model(3, ("item", 0))).initial["X"] == 3
    for source, cause in [
        (model(1, ("mole", 0)), "6.02e\\+23 molecules"),
        (model(0, ("mole", -3)), "one unit is 6.02e\\+20"),
        (model(0.1, ("mole", -9), 1e-14), "fractions of a molecule"),
        (model(0.5, ("item", 0)), "fractions of a molecule"),
        (model(1, ("gram", 0)), "do not tell"),
    ]:
        with pytest.raises(ModelError, match=f"{cause}.*system_size"):
            load_model(source)
    with pytest.warns(SafemWarning, match="no species starts with more than 1e-11"):
        load_model(model(1, ("mole", -9), 1e-14), system_size=1000)
    for size in (0, -1, math.nan, "many"):
        with pytest.raises(ModelError, match="system_size"):
            load_model(model(1, ("mole", 0)), size)


def net(reactants, products, law, reversible, **options):
    species = {"A": 6, "B": 4, "Pool": {"amount": 9, "boundary": True}}
    parameters = {"kf": 2, "kr": 3, "K": 5, "v": None}
    reactions = [(reactants, products, law, {"reversible": reversible})]
    return load_model(sbml(reactions, species, parameters, **options), 1)


@pytest.mark.parametrize("flag", [False, True])
@pytest.mark.parametrize(
    ("reactants", "products", "law", "expected"),
    [
        ("A", "B", "cell * (kf * A - kr * B)", [12, 12]),
        ("A", "B", "-kr * B + kf * A", [12, 12]),
        ("A", "B", "-(kr * B + -1 * kf * A^2)", [72, 12]),
        ("A", "B", "kf * (A - B / K) / (1 + A + B)", [12 / 11, 1.6 / 11]),
        ("A", "B", "kf * A * (1 - B / (A * K))", [12, 1.6]),
        ("A", "B", "kf * B^2 / (K + B^2) * (A - B)", [64 * 3 / 21, 64 * 2 / 21]),
        ("A", "B", "kf * A * (K - B) - kr * B", [12, 12]),
        ("A", "B", "(1 - B / K) * (kf * A - B)", [2.4, 0.8]),
        ("A", "B", "kf * (A - B) + kr * (A - B)", [30, 20]),
        ("A", "B", "piecewise(kf * A - B, K > 1, 0)", [12, 4]),
        ("A A", "B", "kf * A * (A - 1) - kr * B", [60, 12]),
        ("A B", "B B", "kf * A * B - kr * B^2", [48, 48]),
        ("", "B", "kf - kr * B", [2, 12]),
        ("", "B", "10 - kr * B", [10, 12]),
        ("Pool", "B", "kf * (Pool - B)", [18, 8]),
        ("A", "", "kf * (A - K)", [12, 10]),
        # One direction, whatever the flag says.
        ("A", "B", "kf * A", [12]),
        ("A A", "B", "kf * A * (A - 1) / 2", [30]),
        ("A A", "", "kf * (A^2 - A)", [60]),
        ("A A", "A A A", "kf * A * (A - 1)", [60]),
        ("A A A", "A A", "A * (A - 1) * (A - 2)", [120]),
        ("A", "B", "kf * A * (K - B)", [12]),
        ("", "B", "(100 - 2 * B) * (99 - 2 * B)", [92 * 91]),
        ("", "B", "kf * (K - B) / (kr + K - B)", [0.5]),
    ],
)
def test_a_net_law_is_split_by_its_form(reactants, products, law, expected, flag):
    assert values(net(reactants, products, law, flag)) == pytest.approx(expected)


def test_a_net_law_is_found_inside_a_rule_or_a_function():
    assert values(net("A", "B", "2 * v", False, rules={"v": "kf * A - B"})) == [24, 8]
    assert values(net("A", "B", "f(A, B)", False, functions={"f": "lambda(x, y, x - y)"})) == [6, 4]
    kept = net("A", "B", "v * A - B", False, rules={"v": "1 + A"})
    assert values(kept.replace(parameters={"v": 10})) == [60, 4]
    with pytest.raises(ModelError, match="Unknown parameter 'v'"):
        net("A", "B", "v", False, rules={"v": "A - B"}).replace(parameters={"v": 1})


def test_a_law_with_a_minus_sign_runs_backwards():
    assert rates(net("", "A", "-kf * A", False)) == {"R1: A -> 0": 12}


@pytest.mark.parametrize(("flag", "expected"), [(True, [10, 8]), (False, [2])])
def test_the_flag_decides_with_a_warning_where_the_form_cannot(flag, expected):
    with pytest.warns(SafemWarning, match="reaction R1 may be forward minus backward"):
        assert values(net("", "B", "kf * (K - B)", flag)) == expected


def test_a_pool_that_another_species_draws_on_runs_one_way_unless_flagged():
    reactions = [("", "B", "A * (5 - B)", {"reversible": False}), ("A", "", "A")]
    assert values(load_model(sbml(reactions, {"A": 6, "B": 4}))) == [6, 6]
    reactions[0][3]["reversible"] = True
    with pytest.warns(SafemWarning, match="read as a net rate"):
        assert values(load_model(sbml(reactions, {"A": 6, "B": 4}))) == [30, 24, 6]


@pytest.mark.parametrize("flag", [False, True])
@pytest.mark.parametrize("law", ["kf * ln(A / B)", "(A - B)^3", "sinh(A - B)"])
def test_a_net_law_that_cannot_be_split_is_named(law, flag):
    with pytest.raises(ModelError, match="reaction R1 is a net rate that cannot be split"):
        net("A", "B", law, flag)


def add_event(model):
    event = model.createEvent()
    event.setId("pulse")
    event.createTrigger().setMath(mathml(f"{model.getSpecies(0).getId()} > 1"))
    assignment = event.createEventAssignment()
    assignment.setVariable("X")
    assignment.setMath(mathml("1"))


def add_rate_rule(model):
    rule = model.createRateRule()
    rule.setVariable("k")
    rule.setMath(mathml("1"))


def with_law(formula):
    return lambda model: model.getReaction(1).getKineticLaw().setMath(mathml(formula))


def with_stoichiometry(formula):
    def change(model):
        model.getReaction(0).getProduct(0).createStoichiometryMath().setMath(mathml(formula))

    return change


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (add_event, r"a species triggers \(pulse\)"),
        (add_rate_rule, r"rate rules \(for k\)"),
        (lambda m: m.createAlgebraicRule().setMath(mathml("k - X")), "algebraic rules"),
        (lambda m: m.getReaction(0).setFast(True), r"fast \(R1\)"),
        (with_law("delay(X, 2)"), "reaction R2: it has a delay"),
        (with_law("factorial(X)"), "'factorial' .* not supported"),
        (with_law("f(X)"), "'f' is not defined"),
        (with_law("kk * X"), "R2 uses 'kk'.*Did you mean 'k'"),
        (with_stoichiometry("X"), "stoichiometry of X in reaction R1 changes"),
        (lambda m: m.getReaction(0).getProduct(0).setStoichiometry(0.5), "fractional"),
        (lambda m: m.getReaction(0).unsetKineticLaw(), "R1 has no kinetic law"),
        (lambda m: m.getReaction(0).getProduct(0).setSpecies("Y"), "undeclared species Y"),
        (lambda m: m.getParameter(0).setId("X"), "defines X twice"),
        (lambda m: m.getSpecies(0).setBoundaryCondition(True), "nothing to solve"),
        (lambda m: m.getSpecies(0).setCompartment("nowhere"), "compartment of X"),
        (lambda m: m.getParameter(0).setValue(-1), "R1.* is negative"),
    ],
)
def test_what_is_not_a_jump_process_is_refused_by_name(change, cause):
    doc = decay(level=(2, 4))
    change(doc.getModel())
    with pytest.raises(ModelError, match=cause):
        load_model(text(doc))


def test_definitions_without_end_are_refused():
    doubling = {"f0": "lambda(x, x)"}
    doubling |= {f"f{i + 1}": f"lambda(x, f{i}(x) + f{i}(x))" for i in range(40)}
    for law, options, cause in [
        ("f40(X)", {"functions": doubling}, "terms and operations"),
        ("f(X)", {"functions": {"f": "lambda(x, f(x))"}}, "calls itself"),
        ("a", {"rules": {"a": "b", "b": "a"}}, "circle"),
    ]:
        with pytest.raises(ModelError, match=cause):
            load_model(sbml([("X", "", law)], {"X": 20}, {"a": 1, "b": 1}, **options))


def composed(copies):
    """A model made of submodels, with ``copies[i]`` of each level inside the next."""
    doc = decay(level=(3, 1))
    doc.enablePackage(libsbml.CompExtension.getXmlnsL3V1V1(), "comp", True)
    doc.setPackageRequired("comp", True)
    definitions = doc.getPlugin("comp")
    definitions.addModelDefinition(libsbml.ModelDefinition(doc.getModel()))
    inner = "test"
    for level, count in enumerate(copies, start=1):
        outer = doc.createModel() if level == len(copies) else definitions.createModelDefinition()
        outer.setId(f"level{level}")
        for i in range(count):
            submodel = outer.getPlugin("comp").createSubmodel()
            submodel.setId(f"part{i}")
            submodel.setModelRef(inner)
        inner = outer.getId()
    return doc


def test_submodels_in_the_same_file_are_merged_within_limits():
    assert load_model(text(composed([2]))).initial == {"part0__X": 20, "part1__X": 20}
    with pytest.raises(ModelError, match="expand to more than"):
        load_model(text(composed([5] * 15)))


def test_an_external_model_is_never_read(tmp_path):
    (tmp_path / "other.xml").write_text(text(decay()))
    doc = composed([1])
    external = doc.getPlugin("comp").createExternalModelDefinition()
    external.setId("other")
    external.setSource(str(tmp_path / "other.xml"))
    with pytest.raises(ModelError, match="imports are never followed"):
        load_model(text(doc))
